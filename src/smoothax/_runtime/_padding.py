"""One compilation for a range of lengths, so that a loop over files does not compile for each.

The padding is cut off from the curve as a split would cut it, and no estimate reads it. So it
changes only the rounding.
"""

import numpy as np
from jaxtyping import PyTree

from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import known
from smoothax._curves._curves import Curves
from smoothax._curves._inspect import inspected
from smoothax._interface._storage import replaced
from smoothax._noise import AR1, AbstractNoise, Spectral, White
from smoothax._penalty import Penalty, is_conventional
from smoothax._runtime._job import Job, Padding
from smoothax._selection._result import Fit

_SHORTEST = 96  # below this, the noise's windows depend on the length
# The periodogram's window changes after the first and third. Past the last, the length would enter
# the bound on float32's rounding.
_LENGTHS = (255, 1024, 1535, 4096, 8192, 16384, 32768)


def padded(job: Job, in_list: bool) -> Curves:
    """The job's curves; at the next of a few lengths, if they are one even curve in NumPy."""
    curves = job.curves
    if job.padding is Padding.NEVER or (job.padding is Padding.IN_LISTS and not in_list):
        return curves
    if job.padding is Padding.IN_LISTS:  # the look at `y` is cheap beside compiling for gaps
        curves = inspected(curves)
    if not (_is_paddable(curves) and _ignores_length(job.penalty, job.noise)):
        return curves
    y, weights, d = np.asarray(curves.y), curves.weights, curves.length
    index = np.arange(next(length for length in _LENGTHS if length >= d))

    def extended(array: np.ndarray, fill: float) -> np.ndarray:
        return np.concatenate([array, np.full(len(index) - d, fill, array.dtype)])

    curves = curves.replace(
        y=extended(y, np.nan if curves.gapped else y[-1]),
        weights=None if weights is None else extended(weights, 0),
    )
    ages = np.where(index < d, index, -1).astype(y.dtype)
    return curves.with_layout(ages=ages, hidden=index >= d, count=np.int32(d))


def _is_paddable(curves: Curves) -> bool:
    y, weights = curves.y, curves.weights
    if type(y) is not np.ndarray or y.ndim != 1 or not _SHORTEST <= len(y) <= _LENGTHS[-1]:
        return False
    return curves.layout.is_plain and (
        weights is None or (type(weights) is np.ndarray and weights.shape == y.shape)
    )


def _ignores_length(penalty: Penalty, noise: AbstractNoise | None) -> bool:
    """Other models have tolerances, or approximations, that depend on the length."""
    plain = is_conventional(penalty) and len(penalty.orders) == 1 and penalty.profile is None
    return plain and not penalty.periodic and type(noise) in (type(None), White, AR1, Spectral)


def unpadded(result: PyTree, given: Curves) -> PyTree:
    """The values or the `Fit` of a padded batch, as those of the `given` curves."""
    d = given.length
    if not isinstance(result, Fit):
        return _cut(result, d)
    weights = result._design.weights
    design = replaced(
        result._design,
        weights=_cut(weights, d) if len(weights) > 1 else weights,
        gaps=np.isnan(given.y) if given.gapped else None,
        length=d,
        ages=None,
        hidden=None,
    )
    return replaced(result, values=_cut(result.values, d), _design=design)


def _cut(array: Reals, length: int) -> Reals:
    """On the host if it can be, where no length has to be compiled."""
    return (array if (host := known(array)) is None else host)[:length]
