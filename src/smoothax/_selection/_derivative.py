"""`Derivative`: a derivative of fitted curves, and how sure it is."""

from typing import TYPE_CHECKING, ClassVar, Generic, cast

import equinox as eqx
from jaxtyping import Array, PRNGKeyArray

from smoothax._interface._roles import PER_POINT, Held, Result
from smoothax._interface._storage import public
from smoothax._uncertainty import _asking
from smoothax._uncertainty._bands import standard_errors
from smoothax._uncertainty._posterior import Fitted
from smoothax._uncertainty._slopes import Slope

if TYPE_CHECKING:
    from smoothax._selection._result import Fit


@public
class Derivative(Result, Generic[Held]):
    """The result of `Fit.derivative`.

    Attributes:
        values: The derivative at each point, like the fit's values.
        order: Which derivative it is.
    """

    values: Held
    order: int = eqx.field(static=True)
    _unit: float = eqx.field(static=True)
    _fit: "Fit"
    _roles: ClassVar = {"values": PER_POINT, "stderr": PER_POINT}
    _queries: ClassVar = ("band", "sample")

    def stderr(self) -> Held:
        """Pointwise standard errors of `values`, in O(d). They allow for bias, as the fit's do.

        They also allow for the rounding of the fit's values, which `sample` does not.
        """
        return cast(Held, standard_errors(*self._parts()))

    def band(self, level: float = 0.95, *, simultaneous: bool = False) -> tuple[Held, Held]:
        """The lower and upper edge of a confidence band; see `Fit.band`.

        Where a simultaneous band for the slope lies above 0, the curve surely rises.
        """
        return cast(tuple[Held, Held], _asking.band(*self._parts(), level, simultaneous, False))

    def sample(self, key: PRNGKeyArray, shape: _asking.Shape = ()) -> Array:
        """The derivatives of the curves that `Fit.sample` draws for the same key and shape."""
        return _asking.sample(*self._parts(), key, shape)

    def _parts(self) -> tuple[Fitted, Slope]:
        return self._fit._fitted(), _asking.as_slope(self.order, self._unit)

    def __repr__(self) -> str:
        return f"Derivative(order={self.order}, shape={getattr(self.values, 'shape', None)})"
