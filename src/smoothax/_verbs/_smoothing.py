"""The verb that smooths at a given alpha."""

import jax
import numpy as np

from smoothax._arrays._tracing import constant, known
from smoothax._banded import backend
from smoothax._containers._call import verb
from smoothax._curves._arguments import as_points
from smoothax._curves._curves import Curves
from smoothax._curves._grid import Grid
from smoothax._curves._inspect import inspected
from smoothax._curves._prepare import (
    fewest_points,
    laid_out,
    needs_even_grid,
    refuse_cuts,
    spoilt_unless,
)
from smoothax._interface._checks import checked, flag, one_of
from smoothax._interface._roles import (
    PER_CURVE,
    PER_POINT,
    POSITIONS,
    VALUES,
    Axis,
    Like,
    Numbers,
    Plain,
)
from smoothax._interface._storage import replaced
from smoothax._penalty import Penalty, check_penalty, rows_of, whittaker
from smoothax._penalty._stencils import MAX_ORDER
from smoothax._runtime._driver import driven
from smoothax._runtime._job import Job, Later, Solve
from smoothax._runtime._memory import in_memory_order
from smoothax._runtime._padding import IN_LISTS
from smoothax._smoothing._fills import any_far
from smoothax._smoothing._smooth import SCHEMES, SECOND_ORDER, filter_all, smooth_all
from smoothax._verbs._arguments import as_alpha, blame_solve


@verb(VALUES, alpha=PER_CURVE, weights=PER_POINT, x=POSITIONS)
@driven(waits_once=True)
def smooth(
    y: Like | Plain,
    alpha: Numbers,
    penalty: Penalty = SECOND_ORDER,
    *,
    weights: Numbers | None = None,
    x: object = None,
    max_gap: object = None,
    extrapolate: bool = True,
    scheme: str = "simultaneous",
    causal: bool = False,
    axis: Axis = None,
) -> Job[Like]:
    """Smooth curves: the z that minimises Σ w (y − z)² + alpha zᵀPz, with P the penalty.

    It is differentiable to any order in `y`, `alpha`, `weights` and the penalty's parameters, and
    in `x` wherever that may be uneven. It needs no `jit` for full speed. A curve whose points do
    not determine z comes out as NaN, and leaves the rest of its batch alone.

    Args:
        y: Curves, real or complex, with any batch axes. NaN marks a gap, which is filled in.
        alpha: The overall strength, at least 0: a scalar, or one per curve. It may be NaN for a
            curve with gaps, as `fit` gives where too few points are left. That curve is then NaN.
        penalty: What counts as rough, and with a `profile`, where.
        weights: At least 0, and broadcast against `y`. Zero is a gap, whatever `y` holds there.
        x: The points' positions, as numbers or dates: one vector, or an array like `y`. They may
            come in any order, and equal ones are pooled by their weights. Their unit does not
            matter. Uneven ones need `eta=0`.
        max_gap: The curve is split at longer gaps, which stay NaN. It counts missing points; or
            with `x`, it is the distance between the observations on either side, and a duration
            for dates. A piece that is too short for the penalty passes unchanged.
        extrapolate: If False, the result is NaN before the first observation and after the last.
        scheme: `"simultaneous"` solves once with the sum of all orders. `"sequential"` smooths
            with one order after another from the highest, each time with the same weights.
        causal: Use no later value: point j is the last point of smoothing `y[: j + 1]`, and NaN
            while that is undetermined. With the default penalty this is the one-sided
            Hodrick–Prescott filter. Any `x` must rise strictly, and alpha refers to the
            mean spacing of all of it.
        axis: The axis along the curves. The default is the last.

    Returns:
        An array like `y`, in single or double precision.

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> np.asarray(sx.smooth([1, 2, np.nan, 4, 5], 10.0)).round(3).tolist()
        [1.0, 2.0, 3.0, 4.0, 5.0]
    """
    one_of(scheme, SCHEMES, "scheme")
    check_penalty(penalty)
    if flag(causal, "causal"):
        penalty = _as_causal(penalty, scheme, max_gap)
    differentiable = x is not None and not needs_even_grid(penalty)
    given, grid = as_points(y, weights, x, axis, differentiable, takes_complex=True)
    if given.y.ndim == 1 + given.layout.paired:
        penalty = _short_enough(penalty, given.length)
    curves = laid_out(given, grid, penalty, max_gap, extrapolate)
    strength = as_alpha(alpha, curves, penalty)
    if causal and grid is not None:
        curves = _in_time_order(curves, constant(grid))
    # The kernel finds gaps by itself. Other code for them is slow to compile or to run.
    if penalty.periodic or backend() == "portable":
        curves = inspected(curves)
    return Job(
        filter_all if causal else smooth_all,
        in_memory_order(curves),
        penalty,
        (strength,) if causal else (strength, scheme, Later.TRACED),
        ladder=IN_LISTS,
        solve=Solve(strength, scheme),
        blame=blame_solve,
        confirm=any_far,
        may_cut=not causal,
    )


def _short_enough(penalty: Penalty, length: int) -> Penalty:
    """A lone curve with too few points passes unchanged, as it does with one order for each."""
    is_short = 0 < length <= MAX_ORDER and length < fewest_points(penalty)
    return whittaker(length) if is_short and not penalty.periodic else penalty


def _as_causal(penalty: Penalty, scheme: str, max_gap: object) -> Penalty:
    refuse_cuts("`causal=True`", max_gap, extrapolate=True)
    if penalty.periodic or scheme == "sequential":
        culprit = "`periodic=True`" if penalty.periodic else '`scheme="sequential"`'
        raise ValueError(f"`causal=True` does not work with {culprit}. Leave one of them out.")
    if len(rows_of(penalty)) == 1:
        return penalty
    # Rounding would hide what the zeros of several stencils leave undetermined.
    message = "With `causal=True` and several stencils, `profile` must be above 0."
    profile = jax.tree.map(lambda p: checked(p, lambda v: v > 0, message), penalty.profile)
    return replaced(penalty, profile=profile)


def _in_time_order(curves: Curves, grid: Grid) -> Curves:
    """Sorting, pooling or a falling `x` would let a later value into an earlier result."""
    valid = grid.x[..., :1] <= grid.x[..., -1:]
    if grid.places is not None:
        index = np.arange(grid.places.shape[-1], dtype=np.int32)
        valid &= (grid.places == index).all(-1, keepdims=True)
    if (rises := known(valid)) is None:
        return spoilt_unless(valid, curves)
    if not rises.all():
        raise ValueError(
            "`causal=True` needs `x` to rise, with none repeated or missing. Sort the values by "
            "it, and average those that share a position."
        )
    return curves
