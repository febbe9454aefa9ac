"""One compilation for a range of lengths, so that a loop over files does not compile for each.

The padding is cut off from the curve as a split would cut it, and no estimate reads it. So it
changes only the rounding.
"""

from typing import Any

import numpy as np

from smoothax._arrays._tracing import is_readable
from smoothax._curves._curves import Curves
from smoothax._noise import AR1, AbstractNoise, Spectral, White
from smoothax._penalty import Penalty, is_conventional

_SHORTEST = 96  # below this, the noise's windows depend on the length
# The periodogram's window changes after the first and third. Past the last, the length would enter
# the bound on float32's rounding.
_LENGTHS = (255, 1024, 1535, 4096, 8192, 16384, 32768)


def padded(curves: Curves, penalty: Penalty, noise: AbstractNoise | None = None) -> Curves:
    """One evenly spaced curve in NumPy, at the next of a few lengths. Others stay as they are."""
    y, weights, d = curves.y, curves.weights, curves.length
    plain = curves.spacing is curves.ages is curves.places is curves.hidden is None
    plain &= type(y) is np.ndarray and y.ndim == 1 and _SHORTEST <= d <= _LENGTHS[-1]
    plain &= weights is None or (type(weights) is np.ndarray and weights.shape == y.shape)
    # Other models have tolerances, or approximations, that depend on the length.
    plain &= is_conventional(penalty) and len(penalty.orders) == 1 and penalty.profile is None
    if penalty.periodic or not (plain and type(noise) in (type(None), White, AR1, Spectral)):
        return curves
    index = np.arange(next(length for length in _LENGTHS if length >= d))

    def extended(array: np.ndarray, fill: Any) -> np.ndarray:
        return np.concatenate([array, np.full(len(index) - d, fill, array.dtype)])

    return curves.replace(
        y=extended(y, np.nan if curves.gapped else y[-1]),
        weights=None if weights is None else extended(weights, 0),
        ages=np.where(index < d, index, -1).astype(y.dtype),
        hidden=index >= d,
        count=np.int32(d),
    )


def cut(array: Any, length: int) -> Any:
    """Without the padding. That is done on the host, where no length has to be compiled."""
    return (np.asarray(array) if is_readable(array) else array)[:length]
