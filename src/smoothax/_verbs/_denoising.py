"""The verb that chooses a strength for every point."""

from typing import Any

from smoothax._arrays._tracing import is_readable
from smoothax._containers._call import verb
from smoothax._curves._curves import Curves
from smoothax._curves._prepare import as_curves, prepare
from smoothax._denoising._denoise import candidates, denoise_all, with_calmed_gaps
from smoothax._denoising._spikes import without_spikes
from smoothax._interface._checks import flag
from smoothax._interface._roles import PER_POINT, POSITIONS, Axis, Like, Numbers, Plain
from smoothax._interface._status import Status
from smoothax._noise import AbstractNoise, check_noise
from smoothax._selection._fit import report
from smoothax._selection._read_back import read_back
from smoothax._selection._result import Fit
from smoothax._verbs._arguments import waiting_once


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

    A small network, trained on simulated curves, chooses each curve's mix of the orders 1 to 4, its
    profile, and the noise's size along it. It consults the other curves of the batch, so pass
    repeats, or curves with like features, together. Long gaps and missing ends are filled with a
    curve that levels off, inside a wide band.

    Unless `noise` is given, a plain check then asks whether what was removed could be noise, and
    lowers alpha if it could not. That, or the network's own doubt, gives the status `UNRESOLVED`.

    The result is one banded solve, which `smooth(y, r.alpha, r.penalty, weights=r.weights)` repeats
    given the same `x`, `max_gap`, `extrapolate` and `axis`; for a list of unequal length, curve by
    curve. Derivatives are those of that solve: what was chosen counts as a constant.

    Args:
        y: Curves, as for `smooth`; so are `x`, `max_gap`, `extrapolate` and `axis`.
        noise: Its correlation, as from `calibrate`. By default the network estimates it.
        robust: Whether to remove spikes first, as `reweight` finds them. They get a weight of 0.
            A peak under about 5 points wide at half height counts as one. Without this, a spike is
            a feature, and is kept.
        weights: What is known of the points' inverse variances. Zero is a gap.

    Returns:
        A `Fit`. The noise at a point has the size `scale / sqrt(weights)`; the network's estimate
        counts in `scale` by the share edf / n. A curve's greatest strength is 1, and `alpha` is
        its typical one. `penalty.profile` has the points last. With long gaps, and always under a
        trace, it is a dict by order, in which order 1 also calms those gaps.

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
    robust = flag(robust, "robust")
    penalty = candidates(as_curves(y, None, axis).length)

    def prepared(weights: Any = weights) -> Curves:
        return prepare(y, penalty, weights, x, axis, max_gap, extrapolate).inspected()

    with waiting_once([y], [x], weights, noise):
        curves = prepared()
        for _ in range(2 if robust else 0):  # a wide spike's flanks stand out once its top is gone
            curves = prepared(without_spikes(curves))
        result, gaps = denoise_all(curves, penalty, noise, peers=curves)
    result = read_back(result, prepared, noise is None, gaps[1])
    if not curves.batch and is_readable(result.status) and result.status == Status.TOO_FEW_POINTS:
        raise ValueError("`y` needs at least 2 points, outside its gaps and zero `weights`.")
    report(result, curves, penalty)
    return with_calmed_gaps(result, gaps)
