"""The verb that chooses a strength for every point."""

import math

import numpy as np
from jaxtyping import PyTree

from smoothax._arrays._tracing import known
from smoothax._containers._call import verb
from smoothax._curves._arguments import as_points
from smoothax._curves._curves import Curves
from smoothax._curves._inspect import inspected
from smoothax._curves._prepare import laid_out
from smoothax._denoising._denoise import Denoised, candidates, denoise_all, finished
from smoothax._denoising._network import trained
from smoothax._denoising._spikes import without_spikes
from smoothax._interface._checks import flag
from smoothax._interface._roles import PER_POINT, POSITIONS, Axis, Like, Numbers, Plain
from smoothax._interface._status import Outcome, Status
from smoothax._noise import AbstractNoise, astype, check_noise
from smoothax._penalty import Penalty
from smoothax._runtime._driver import driven
from smoothax._runtime._job import Job
from smoothax._runtime._padding import DENOISED
from smoothax._selection._result import Fit
from smoothax._verbs._arguments import OUT_OF_RANGE

_ERRORS = {
    Status.TOO_FEW_POINTS: "`y` needs at least 2 points, outside its gaps and zero `weights`.",
    Status.INVALID: OUT_OF_RANGE,
}


@verb(Fit, weights=PER_POINT, x=POSITIONS)
@driven(waits_once=True)
def denoise(
    y: Like | Plain,
    *,
    noise: AbstractNoise | None = None,
    robust: bool = False,
    weights: Numbers | None = None,
    x: object = None,
    max_gap: object = None,
    extrapolate: bool = True,
    axis: Axis = None,
) -> Job[Fit[Like]]:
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
        y: Curves, as for `smooth`; so are `x`, `max_gap`, `extrapolate` and `axis`. The parts of a
            complex curve share all that is chosen, and a feature in either is kept.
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
    given, grid = as_points(y, weights, x, axis, takes_complex=True)
    penalty = candidates(given.length)
    curves = inspected(laid_out(given, grid, penalty, max_gap, extrapolate))
    # A wide spike's flanks stand out once its top is gone. New gaps may cut the curves anew.
    for _ in range(2 if flag(robust, "robust") else 0):
        kept = without_spikes(curves)
        kept = kept.min(0, keepdims=True) if given.layout.paired else kept
        given = given.replace(weights=kept, weight_range=None)
        curves = inspected(laid_out(given, grid, penalty, max_gap, extrapolate))
    return denoising(curves, penalty, noise, peers=curves)._replace(points=(given, grid))


def denoising(
    curves: Curves, penalty: Penalty, noise: AbstractNoise | None, peers: Curves | None
) -> Job[Fit]:
    """The job in which each of the curves consults the `peers`."""
    arguments = noise and astype(noise), peers if peers and math.prod(peers.batch) > 1 else None
    ladder = DENOISED if peers is curves else None
    return Job(
        _denoised, curves, penalty, arguments, ladder, noise, errors=_ERRORS, finish=finished
    )


def _denoised(curves: Curves, penalty: Penalty, *arguments: PyTree) -> Outcome[Denoised]:
    """High orders can lose their digits on a clustered grid. Then all curves try lower ones."""
    found = denoise_all(curves, penalty, *arguments, trained())
    if curves.layout.spacing is None or len(penalty.orders) == 1 or not _lost(found):
        return found
    lower = Penalty(penalty.orders[: len(penalty.orders) // 2], eta=0)
    return min(found, _denoised(curves, lower, *arguments), key=_lost)


def _lost(outcome: Outcome) -> int:
    """How many curves are known to have lost their digits."""
    status = known(outcome.status)
    return 0 if status is None else int(np.isin(status, (Status.IMPRECISE, Status.INVALID)).sum())
