"""The verb that keeps curves within bounds, or monotone."""

from typing import Literal

import numpy as np
from jaxtyping import Array

from smoothax._arrays._tracing import own_namespace, surely
from smoothax._constraining._constrain import Constrained, Limits, constrain_all
from smoothax._containers._call import verb
from smoothax._curves._arguments import along, as_points
from smoothax._curves._curves import Curves
from smoothax._curves._grid import Grid
from smoothax._curves._inspect import inspected
from smoothax._curves._prepare import laid_out, segments_of
from smoothax._interface._checks import as_real, checked, one_of
from smoothax._interface._roles import PER_CURVE, PER_POINT, POSITIONS, Axis, Like, Numbers, Plain
from smoothax._interface._status import Outcome, Status
from smoothax._penalty import Penalty, check_penalty
from smoothax._runtime._driver import driven
from smoothax._runtime._job import Job, Solve
from smoothax._smoothing._smooth import SECOND_ORDER
from smoothax._verbs._arguments import TOO_FEW_POINTS, as_alpha, as_stop

_DIRECTIONS = {"increasing": 1, "decreasing": -1}
_ERRORS = {Status.TOO_FEW_POINTS: TOO_FEW_POINTS + "or a positive `alpha`."}


@verb(
    Constrained, alpha=PER_CURVE, lower=PER_POINT, upper=PER_POINT, weights=PER_POINT, x=POSITIONS
)
@driven(waits_once=True)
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
    x: object = None,
    max_gap: object = None,
    extrapolate: bool = True,
    axis: Axis = None,
) -> Job[Constrained[Like]]:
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
        max_iterations: The most steps, of one or two solves each. A curve that active sets do not
            settle gets as many again by interior points.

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
    check_penalty(penalty)
    if monotone is not None:
        one_of(monotone, _DIRECTIONS, "monotone")
        if penalty.periodic:
            raise ValueError(
                "`monotone` does not work with `periodic=True`: only a constant would be both. "
                "Leave one of them out."
            )
    given, grid = as_points(y, weights, x, axis)
    curves = inspected(laid_out(given, grid, penalty, max_gap, extrapolate))
    strength, direction, pieces = as_alpha(alpha, curves, penalty), None, None
    if monotone is not None:
        direction = _direction(given, grid, _DIRECTIONS[monotone])
        if max_gap is not None and given.length > 1:
            pieces, _ = segments_of(curves, grid, max_gap, True, width=1)
    elif lower is None and upper is None:
        lower = -np.inf
    limits = Limits(_bound(lower, "lower", given), _bound(upper, "upper", given), direction, pieces)
    if tolerance is None:
        tolerance = 1e-8 if given.y.dtype == np.float64 else 1e-5

    def blame(_: Job, outcome: Outcome) -> None:
        if surely(outcome.findings):
            raise ValueError(
                "No curve meets these constraints: `lower` exceeds `upper` at some point"
                + (", or at a point that `monotone` puts above it." if monotone else ".")
            )

    arguments, solve = (strength, limits, as_stop(tolerance, max_iterations)), Solve(strength)
    return Job(constrain_all, curves, penalty, arguments, solve=solve, errors=_ERRORS, blame=blame)


def _bound(value: object, name: str, given: Curves) -> Array | None:
    """With the rank of `y`, and its points last."""
    if value is None:
        return None
    array = along(as_real(value, name), given.y.shape, given.layout.axis, name)
    message = f"`{name}` must not be NaN. Use an infinity where there is no bound."
    array = checked(array, lambda v: v == v, message)
    array = array.reshape((1,) * (given.y.ndim - array.ndim) + array.shape)
    return own_namespace(array).moveaxis(array, given.layout.axis, -1)


def _direction(given: Curves, grid: Grid | None, sign: int) -> Array:
    """Along the grid, which may run against `x`."""
    falls = (
        np.zeros((1,) * given.y.ndim, bool) if grid is None else grid.x[..., -1:] < grid.x[..., :1]
    )
    return own_namespace(falls).where(falls, -sign, sign)
