"""The verb that chooses a strength for every point."""

from typing import Any

import numpy as np

from smoothax._compile import is_readable
from smoothax._containers._call import verb
from smoothax._denoising._denoise import candidates, denoise_all, learn, with_calmed_gaps
from smoothax._denoising._spikes import without_spikes
from smoothax._noise import AbstractNoise, check_noise
from smoothax._roles import PER_POINT, POSITIONS, Axis, Like, Numbers, Plain
from smoothax._selection._fit import report
from smoothax._selection._read_back import read_back
from smoothax._selection._result import Fit
from smoothax._selection._unresolved import mark_unresolved
from smoothax._smoothing._curves import Curves
from smoothax._smoothing._prepare import as_curves, prepare
from smoothax._status import Status
from smoothax._verbs._arguments import waiting_once

_MOSTLY_KEPT = 0.2  # of the degrees of freedom. Filtered noise that passes for signal takes more.


@verb(Fit, weights=PER_POINT, x=POSITIONS)
def denoise(
    y: Like | Plain,
    *,
    noise: AbstractNoise | None = None,
    robust: bool = False,
    weights: Numbers | None = None,
    x: Any = None,
    max_gap: Any = None,
    extrapolate: bool = True,
    axis: Axis = None,
) -> Fit[Like]:
    """Remove noise with a strength that varies along the curve: sharp at features, calm elsewhere.

    It estimates the noise's spectrum, and how its size changes along the curve. For each curve it
    then chooses an order from 1 to 4, and a profile: a flat one, the curve's own, or one that the
    batch shares. So pass repeats, or curves with like features, together. Long gaps and missing
    ends are filled with a curve that levels off, inside a wide band.

    The result is one banded solve, which `smooth(y, r.alpha, r.penalty, weights=r.weights)` repeats
    given the same `x`, `max_gap`, `extrapolate` and `axis`; for a list of unequal length, curve by
    curve. Derivatives are those of that solve: what was chosen counts as a constant.

    Args:
        y: Curves, as for `smooth`; so are `x`, `max_gap`, `extrapolate` and `axis`.
        noise: Its correlation, as from `calibrate`. The default is estimated as in `fit`.
        robust: Whether to remove spikes first, as `reweight` finds them. They get a weight of 0.
            A peak under about 5 points wide at half height counts as one. Without this, a spike is
            a feature, and is kept.
        weights: What is known of the points' inverse variances. Zero is a gap.

    Returns:
        A `Fit`. The noise at a point has the size `scale / sqrt(weights)`. `penalty.strengths` is 1
        for each curve's order, and `alpha` is its typical strength. `penalty.profile` has the
        points on its last axis. Where there are long gaps, and always under a trace, it is a dict
        by order, in which order 1 also calms those gaps.

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> truth = np.repeat([0.0, 5.0, 2.0], 100)
        >>> y = truth + np.random.default_rng(0).normal(0, 0.5, 300)
        >>> error = lambda result: np.mean((result.values - truth) ** 2)
        >>> bool(error(sx.denoise(y)) < error(sx.fit(y)) / 5)
        True
    """
    if noise is not None:
        check_noise(noise)
    if not isinstance(robust, bool | np.bool_):
        raise TypeError(f"`robust` must be True or False, and static. Got {robust!r}.")
    penalty = candidates(as_curves(y, None, axis).length)

    def prepared(weights: Any = weights) -> Curves:
        return prepare(y, penalty, weights, x, axis, max_gap, extrapolate).inspected()

    with waiting_once([y], [x], weights, noise) as deferred:
        curves = prepared()
        for _ in range(2 if robust else 0):  # a wide spike's flanks stand out once its top is gone
            curves = prepared(without_spikes(curves))
        model, shared, ambiguous = learn(curves, penalty, noise)
        result, gaps = denoise_all(curves, penalty, model, shared)
        result = mark_unresolved(result, curves, ambiguous, _MOSTLY_KEPT)
    if deferred:
        result = read_back(result, prepared, noise is None, gaps.any_long)
    if not curves.batch and is_readable(result.status) and result.status == Status.TOO_FEW_POINTS:
        raise ValueError("`y` needs at least 2 points, outside its gaps and zero `weights`.")
    report(result, curves, penalty)
    return with_calmed_gaps(result, gaps)
