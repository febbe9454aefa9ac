"""Positions, measured from a curve's first, that keep their digits in float32."""

from types import ModuleType
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from smoothax._arrays._shapes import Reals
from smoothax._curves._grid import Positions, offsets

_FAR = 8  # An origin that is so many spans from 0 costs three bits, which subtracting would save.


class Offsets(NamedTuple):
    """Each is `high`, plus any `low`."""

    high: Reals
    low: Reals | None = None

    def narrowed(self, dtype: np.dtype) -> "Offsets":
        """In the dtype of the values, with what that rounds away on the host kept in `low`."""
        high = self.high.astype(dtype)
        is_rounded = isinstance(high, np.ndarray) and high.dtype != self.high.dtype
        low = self.high - high if is_rounded else self.low
        return Offsets(high, None if low is None else low.astype(dtype))

    def at(self, index: Int[Array | np.ndarray, "*#batch m"], xp: ModuleType) -> Self:
        return jax.tree.map(lambda part: xp.take_along_axis(part, index, -1), self)

    def minus(self, other: "Offsets") -> Reals:
        lows = (0 if part is None else part for part in (self.low, other.low))
        return (self.high - other.high) + (next(lows) - next(lows))


def traced_offsets(at: Array, x: Positions, dtype: np.dtype) -> Offsets:
    """Traced positions, less the first of a known `x`. They are NaN if JAX has rounded them off."""
    origin, span = x[..., :1], abs(offsets(x[..., -1:], x[..., :1]))
    if jnp.issubdtype(at.dtype, np.integer):
        at, whole = (
            at.astype(int),
            np.floor(origin).astype(np.int64) if x.dtype.kind == "f" else origin,
        )
        # If JAX has wrapped them, the difference is still right, as long as it fits.
        steps, fraction = at - whole.astype(at.dtype), offsets(whole, origin)
        high = steps.astype(dtype)
        low = (steps - high.astype(at.dtype)).astype(dtype) + fraction.astype(dtype)
        is_lost = span > np.iinfo(at.dtype).max / 2
        high, low = high + low, low - ((high + low) - high)
    else:
        leading = origin.astype(at.dtype)
        high = ((at - leading) - offsets(origin, leading).astype(at.dtype)).astype(dtype)
        rounding, low = np.spacing(abs(leading)), None
        is_lost = (abs(leading) > _FAR * span) & (rounding * (x.shape[-1] - 1) > span)
    return Offsets(jnp.where(is_lost, np.nan, high), low)
