"""The verb that smooths through outliers, or finds baselines."""

import numpy as np

from smoothax._arrays._shapes import Reals
from smoothax._containers._call import verb
from smoothax._curves._curves import Curves
from smoothax._curves._prepare import prepare
from smoothax._interface._checks import as_real, checked, one_of
from smoothax._interface._roles import PER_CURVE, PER_POINT, POSITIONS, Axis, Like, Numbers, Plain
from smoothax._interface._status import Status
from smoothax._penalty import Penalty
from smoothax._reweighting._reweight import THRESHOLDS, Reweighted, reweight_all
from smoothax._runtime._driver import driven
from smoothax._runtime._job import Job, Later, Solve
from smoothax._smoothing._smooth import SECOND_ORDER
from smoothax._verbs._arguments import TOO_FEW_POINTS, as_alpha, as_stop

_METHODS = ("bisquare", "huber", "asls", "arpls")
_BASELINE_P = 0.01
_ERRORS = {Status.TOO_FEW_POINTS: TOO_FEW_POINTS + "a positive `alpha`, or a larger `threshold`."}


@verb(Reweighted, alpha=PER_CURVE, weights=PER_POINT, x=POSITIONS, p=PER_CURVE, threshold=PER_CURVE)
@driven(waits_once=True)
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
    x: object = None,
    max_gap: object = None,
    extrapolate: bool = True,
    axis: Axis = None,
) -> Job[Reweighted[Like]]:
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
    curves = prepare(y, penalty, weights, x, axis, max_gap, extrapolate)
    strength, stop = as_alpha(alpha, curves, penalty), as_stop(tolerance, max_iterations)
    arguments = strength, method, _check_setting(method, p, threshold, curves), stop, Later.TRACED
    return Job(reweight_all, curves, penalty, arguments, solve=Solve(strength), errors=_ERRORS)


def _check_setting(method: str, p: object, threshold: object, curves: Curves) -> Reals:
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
    curves.check_per_curve(value.shape, name)
    return checked(value, lambda v: (v > 0) & (v < limit), f"`{name}` must be {bounds}.")
