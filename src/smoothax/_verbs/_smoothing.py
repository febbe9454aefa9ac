"""The verbs that are given alpha."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import constant, fetch, is_readable, is_traced
from smoothax._banded import backend
from smoothax._containers._call import verb
from smoothax._curves._curves import Curves
from smoothax._curves._grid import Grid
from smoothax._curves._prepare import as_curves, grid_of, refuse_cuts, spoilt_unless
from smoothax._interface._checks import (
    as_real,
    checked,
    flag,
    non_negative,
    one_of,
    positive_integer,
    scalar,
)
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
from smoothax._penalty import Penalty, check_penalty, recheck_penalty, rows_of
from smoothax._reweighting._reweight import THRESHOLDS, Reweighted, reweight_all
from smoothax._runtime._padding import cut, padded
from smoothax._runtime._together import on_device, together
from smoothax._smoothing._fills import any_far, warn_extrapolated
from smoothax._smoothing._precision import warn_if_imprecise
from smoothax._smoothing._smooth import CAUSAL, SCHEMES, SECOND_ORDER, smooth_all, smooth_hopefully
from smoothax._verbs._arguments import prepare_at, report_iteration, waiting_once

_METHODS = ("bisquare", "huber", "asls", "arpls")
_BASELINE_P = 0.01


def _smooth_each(
    about: Callable[[int], Any],
    y: list[Any],
    alpha: list[Any],
    weights: list[Any],
    x: list[Any],
    penalty: Penalty,
    max_gap: Any,
    extrapolate: bool,
    scheme: str,
    causal: bool,
    axis: Axis,
) -> list[Any]:
    """`smooth` of each `y`. The context `about(k)` names the kth in an error."""
    one_of(scheme, SCHEMES, "scheme")
    if flag(causal, "causal"):
        _check_causal(penalty, scheme, max_gap)

    def prepared(k: int) -> tuple[Curves, Reals]:
        options = axis, max_gap, extrapolate, True
        curves, strength = prepare_at(y[k], alpha[k], penalty, weights[k], x[k], *options)
        if causal:
            curves = _in_time_order(curves, grid_of(constant(x[k]), as_curves(y[k], None, axis)))
        return curves, strength

    given, calls, results = [], [], []
    with waiting_once(y, x, alpha, weights, penalty) as deferred:
        for k in range(len(y)):
            with about(k):
                curves, strength = prepared(k)
                # Without the kernel, a look at `y` is cheap beside compiling the code for gaps.
                ready = curves.inspected() if len(y) > 1 or backend() == "portable" else curves
            ready = ready.in_memory_order() if len(y) == 1 else padded(ready, penalty)
            given.append(curves)
            traced = is_traced(curves, penalty, strength)
            calls.append((ready, penalty, strength, CAUSAL if causal else scheme, traced))
        found = together(smooth_hopefully if penalty.periodic else smooth_all, calls)
    for k, (values, flags) in enumerate(found):
        ready, _, strength, *_ = calls[k]
        if deferred:
            fetch(flags, strength, penalty.strengths, penalty.eta, ready.extremes)
        failed, suspect = np.asarray(flags) if is_readable(flags) else (False, False)
        if failed:
            with about(k):
                _blame(*prepared(k), penalty)
        imprecise = warn_if_imprecise(given[k], penalty, strength, scheme)
        if suspect and not imprecise and any_far(ready, values):
            warn_extrapolated(can_cut=not (causal or penalty.periodic))
        values = values if ready.count is None else cut(values, given[k].length)
        results.append(on_device(values) if type(values) is np.ndarray else values)
    return results


@verb(VALUES, listed=_smooth_each, alpha=PER_CURVE, weights=PER_POINT, x=POSITIONS)
def smooth(
    y: Like | Plain,
    alpha: Numbers,
    penalty: Penalty = SECOND_ORDER,
    *,
    weights: Numbers | None = None,
    x: Any = None,
    max_gap: Any = None,
    extrapolate: bool = True,
    scheme: str = "simultaneous",
    causal: bool = False,
    axis: Axis = None,
) -> Like:
    """Smooth curves: the z that minimises Σ w (y − z)² + alpha zᵀPz, with P the penalty.

    It is differentiable to any order in `y`, `alpha`, `weights` and the penalty's parameters, and
    in `x` wherever that may be uneven. It needs no `jit` for full speed. A curve whose points do
    not determine z comes out as NaN, and leaves the rest of its batch alone.

    Args:
        y: Curves, with any number of batch axes. NaN marks a gap, which is filled in.
        alpha: The overall strength, at least 0: a scalar, or one per curve.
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
        An array like `y`, in float32 or float64.

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> np.asarray(sx.smooth([1, 2, np.nan, 4, 5], 10.0)).round(3).tolist()
        [1.0, 2.0, 3.0, 4.0, 5.0]
    """
    options = penalty, max_gap, extrapolate, scheme, causal, axis
    return _smooth_each(contextlib.nullcontext, [y], [alpha], [weights], [x], *options)[0]


@verb(
    Reweighted,
    alpha=PER_CURVE,
    weights=PER_POINT,
    x=POSITIONS,
    p=PER_CURVE,
    threshold=PER_CURVE,
)
def reweight(
    y: Like | Plain,
    alpha: Numbers,
    penalty: Penalty = SECOND_ORDER,
    *,
    method: str = "bisquare",
    p: Numbers | None = None,
    threshold: Numbers | None = None,
    tolerance: float = 1e-3,
    max_iterations: int = 50,
    weights: Numbers | None = None,
    x: Any = None,
    max_gap: Any = None,
    extrapolate: bool = True,
    axis: Axis = None,
) -> Reweighted[Like]:
    """Smooth through outliers, or find a baseline or an envelope, by iterated reweighting.

    Each point's weight w is multiplied by a factor that depends on its residual r = √w (y − z):

    | `method` | Factor | For |
    |---|---|---|
    | `"bisquare"` | max(0, 1 − (r / cs)²)² | Ignoring outliers |
    | `"huber"` | min(1, cs / abs(r)) | Limiting their pull |
    | `"asls"` | p above the curve, 1 − p below | Baselines and envelopes |
    | `"arpls"` | 1 / (1 + exp(2 (r + m − 2σ) / σ)) | Baselines under noise |

    Here c is `threshold`, s is the median of abs(r) over 0.6745, and m and σ are the mean and the
    standard deviation of the negative r. Bisquare starts from Huber's solution and keeps its s.

    Bisquare and Huber do not take smoothing bias for outliers. They hold z against an outline of
    the data made of running medians. Where the two part by more than 2.5 noise standard deviations,
    as at a peak or a step, r is a spike's distance from the outline, and other points keep their
    full weight. A peak under about 5 points wide at half height counts as a spike, and a burst of
    more than 3 points counts as signal unless it starts and ends with a jump.

    Derivatives are those of `smooth` with the last factors held fixed. For `"asls"`, whose factors
    are piecewise constant, that is the exact derivative in `y`, `alpha` and `weights`.

    Args:
        y: Curves, as for `smooth`; so are `alpha`, `penalty`, `weights`, `x`, `max_gap`,
            `extrapolate` and `axis`.
        method: A name from the table.
        p: For `"asls"`, between 0 and 1. The default, 0.01, gives a baseline, and 0.99 an upper
            envelope. It may be given per curve, as may `threshold`.
        threshold: The default is 4.685 for `"bisquare"` and 1.345 for `"huber"`.
        tolerance: A curve stops once the relative change of its factors is below this; for the
            first two methods, once the RMS change of factor · r / s is.
        max_iterations: The most changes of weights. Bisquare has as many again for its start.

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> y = np.arange(20) + 0.1 * (-1) ** np.arange(20)
        >>> y[10] = 500
        >>> result = sx.reweight(y, 100.0)
        >>> print(f"{result.values[10]:.1f} {result.weights[10]:.1f}")
        10.0 0.0
    """
    one_of(method, _METHODS, "method")
    positive_integer(max_iterations, "max_iterations")

    def prepared() -> tuple[Curves, Reals, Reals, Any]:
        curves, strength = prepare_at(y, alpha, penalty, weights, x, axis, max_gap, extrapolate)
        curves = curves.inspected()
        limits = non_negative(scalar(tolerance, "tolerance"), "tolerance"), np.int32(max_iterations)
        return curves, strength, _check_setting(method, p, threshold, curves), limits

    with waiting_once([y], [x], alpha, weights, penalty, p, threshold, tolerance) as deferred:
        curves, strength, setting, limits = prepared()
        traced = is_traced(curves, penalty, strength, setting, limits)
        result = reweight_all(curves, penalty, strength, setting, limits, method, traced)
    remedy = "a positive `alpha`, or a larger `threshold`"
    report_iteration(result.status, (curves, penalty, strength), deferred and prepared, remedy)
    return result


def _check_causal(penalty: Penalty, scheme: str, max_gap: Any) -> None:
    check_penalty(penalty)
    refuse_cuts("`causal=True`", max_gap, extrapolate=True)
    if penalty.periodic or scheme == "sequential":
        culprit = "`periodic=True`" if penalty.periodic else '`scheme="sequential"`'
        raise ValueError(f"`causal=True` does not work with {culprit}. Leave one of them out.")
    if len(rows_of(penalty)) > 1:  # rounding would hide what their zeros leave undetermined
        message = "With `causal=True` and several stencils, `profile` must be above 0."
        jax.tree.map(lambda p: checked(p, lambda v: v > 0, message), penalty.profile)


def _in_time_order(curves: Curves, grid: Grid | None) -> Curves:
    """Sorting, pooling or a falling `x` would let a later value into an earlier result."""
    if grid is None:
        return curves
    valid = grid.x[..., :1] <= grid.x[..., -1:]
    if grid.places is not None:
        index = np.arange(grid.places.shape[-1], dtype=np.int32)
        valid &= (grid.places == index).all(-1, keepdims=True)
    if not is_readable(valid):
        return spoilt_unless(valid, curves)
    if not valid.all():
        raise ValueError(
            "`causal=True` needs `x` to rise, with none repeated or missing. Sort the values by "
            "it, and average those that share a position."
        )
    return curves


def _check_setting(method: str, p: Any, threshold: Any, curves: Curves) -> Reals:
    """The method's own parameter. One that it would ignore is refused."""
    if p is not None and method != "asls":
        raise ValueError(f'`p` is for `method="asls"`, not {method!r}. Change one or drop `p`.')
    if threshold is not None and method not in THRESHOLDS:
        raise ValueError(f'`threshold` is for "huber" and "bisquare", not {method!r}. Drop it.')
    if method in THRESHOLDS:
        name, limit, bounds = "threshold", np.inf, "finite and above 0"
        value = THRESHOLDS[method] if threshold is None else threshold
    else:
        name, limit, bounds = "p", 1, "between 0 and 1"
        value = _BASELINE_P if p is None else p
    value = as_real(value, name)
    curves.per_curve(value.shape, name)
    return checked(value, lambda v: (v > 0) & (v < limit), f"`{name}` must be {bounds}.")


def _blame(curves: Curves, alpha: Any, penalty: Penalty) -> None:
    """Raise if an argument is why a curve is NaN, and not its lack of points."""
    curves.refuse_infinities()
    recheck_penalty(penalty)
    if not (np.any(alpha) and np.any(penalty.strengths)):
        raise ValueError(
            "`alpha` times `strengths` is 0, which leaves nothing to fill gaps and zero weights "
            "with. To interpolate, use a small `alpha`, such as 1e-4."
        )
