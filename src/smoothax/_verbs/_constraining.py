"""The verb that keeps curves within bounds, or monotone."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import is_readable
from smoothax._constraining._constrain import Constrained, Limits, constrain_all
from smoothax._containers._call import verb
from smoothax._curves._curves import Curves
from smoothax._curves._prepare import along, as_curves, grid_of, prepare
from smoothax._interface._checks import (
    as_real,
    checked,
    non_negative,
    one_of,
    positive_integer,
    scalar,
)
from smoothax._interface._roles import PER_CURVE, PER_POINT, POSITIONS, Axis, Like, Numbers, Plain
from smoothax._penalty import Penalty, whittaker
from smoothax._smoothing._smooth import SECOND_ORDER
from smoothax._verbs._arguments import prepare_at, report_iteration, waiting_once

_DIRECTIONS = {"increasing": 1, "decreasing": -1}
_FIRST_ORDER = whittaker(1)


@verb(
    Constrained, alpha=PER_CURVE, lower=PER_POINT, upper=PER_POINT, weights=PER_POINT, x=POSITIONS
)
def constrain(
    y: Like | Plain,
    alpha: Numbers,
    penalty: Penalty = SECOND_ORDER,
    *,
    lower: Numbers | None = None,
    upper: Numbers | None = None,
    monotone: Literal["increasing", "decreasing"] | None = None,
    tolerance: float | None = None,
    max_iterations: int = 100,
    weights: Numbers | None = None,
    x: Any = None,
    max_gap: Any = None,
    extrapolate: bool = True,
    axis: Axis = None,
) -> Constrained[Like]:
    """Smooth curves within bounds, or so that they only rise or only fall.

    This minimises what `smooth` does, over the curves that meet the constraints. Those hold
    exactly at every point that is returned, in the gaps too. Derivatives, in the bounds as well,
    are those of the solution with its active constraints held as equalities.

    Args:
        y: Curves, as for `smooth`; so are `alpha`, `penalty`, `weights`, `x`, `max_gap`,
            `extrapolate` and `axis`.
        lower: The least value. It broadcasts against `y`, and is −inf at a point that has none.
        upper: The greatest value, likewise. Where the two are equal, the curve passes through them.
        monotone: `"increasing"` or `"decreasing"`, as `x` rises. The curve may stay level. Each
            piece that `max_gap` leaves is monotone on its own.
        tolerance: A curve stops once its next step is below this, relative to its range. The
            default is 1e-8 in float64 and 1e-5 in float32.
        max_iterations: The most steps. Each costs two solves.

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> y = np.repeat([0.0, 1.0], 10)
        >>> print(f"{sx.smooth(y, 5.0).min():.2f}")
        -0.03
        >>> z = sx.constrain(y, 5.0, lower=0, upper=1, monotone="increasing").values
        >>> print(z.min(), z.max(), np.diff(z).min())
        0.0 1.0 0.0
    """
    positive_integer(max_iterations, "max_iterations")
    if monotone is not None:
        one_of(monotone, _DIRECTIONS, "monotone")
        if isinstance(penalty, Penalty) and penalty.periodic:
            raise ValueError(
                "`monotone` does not work with `periodic=True`: only a constant would be both. "
                "Leave one of them out."
            )

    def prepared() -> tuple[Curves, Reals, Limits, Reals]:
        curves, strength = prepare_at(y, alpha, penalty, weights, x, axis, max_gap, extrapolate)
        given, direction, pieces = as_curves(y, None, axis), None, None
        if monotone is not None:
            direction = _direction(given, x, _DIRECTIONS[monotone])
            if max_gap is not None and given.length > 1:
                pieces = _pieces(prepare(y, _FIRST_ORDER, weights, x, axis, max_gap), curves.length)
        bounds = _bound(lower, "lower", given), _bound(upper, "upper", given)
        if monotone is None and lower is None and upper is None:
            bounds = _bound(-np.inf, "lower", given), None
        default = 1e-8 if given.y.dtype == np.float64 else 1e-5
        close = scalar(default if tolerance is None else tolerance, "tolerance")
        limits = Limits(*bounds, direction, pieces)
        return curves.inspected(), strength, limits, non_negative(close, "tolerance")

    with waiting_once([y], [x], alpha, weights, penalty, lower, upper, tolerance) as deferred:
        curves, strength, *settings = prepared()
        result, clash = constrain_all(
            curves, penalty, strength, *settings, np.int32(max_iterations)
        )
    remedy, problem = "or a positive `alpha`", (curves, penalty, strength)
    report_iteration(result.status, problem, deferred and prepared, remedy, clash)
    if is_readable(clash) and np.asarray(clash):
        raise ValueError(
            "No curve meets these constraints: `lower` exceeds `upper` at some point"
            + (", or at a point that `monotone` puts above it." if monotone else ".")
        )
    return result


def _bound(value: Any, name: str, given: Curves) -> Reals | None:
    """With the rank of `y`, and its points last."""
    if value is None:
        return None
    array = along(as_real(value, name), given.y.shape, given.axis, name)
    message = f"`{name}` must not be NaN. Use an infinity where there is no bound."
    array = checked(array, lambda v: v == v, message)
    array = array.reshape((1,) * (given.y.ndim - array.ndim) + array.shape)
    xp: Any = jnp if isinstance(array, jax.Array) else np
    return xp.moveaxis(array, given.axis, -1)


def _direction(given: Curves, x: Any, sign: int) -> Any:
    """Along the grid, which may run against `x`."""
    if (grid := grid_of(x, given)) is None:
        return np.full((1,) * given.y.ndim, sign)
    xp = np if is_readable(grid.x) else jnp
    return xp.where(grid.x[..., -1:] < grid.x[..., :1], -sign, sign)


def _pieces(curves: Curves, length: int) -> Any:
    return jnp.pad(curves.ages, [(0, 0)] * (curves.y.ndim - 1) + [(0, length - curves.length)])
