"""Positions, measured from a curve's first, that keep their digits in float32."""

from types import ModuleType
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from smoothax._arrays._shapes import Reals
from smoothax._curves._grid import Positions, offsets
from smoothax._interface._checks import warn

_FAR = 8  # An origin that is so many spans from 0 costs three bits, which subtracting would save.


class Offsets(NamedTuple):
    """Positions as a sum: `high`, and the digits that it lost to rounding, if any."""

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
        own, others = (0 if part is None else part for part in (self.low, other.low))
        return (self.high - other.high) + (own - others)


def traced_offsets(at: Array, x: Positions, dtype: np.dtype) -> Offsets:
    """Traced positions, less the first of a known `x`. They are NaN if JAX has rounded them off."""
    origin, span = x[..., :1], abs(offsets(x[..., -1:], x[..., :1]))
    if jnp.issubdtype(at.dtype, np.integer):
        at = at.astype(int)
        is_wide = span > np.iinfo(at.dtype).max / 2  # so that a difference may overflow
        if is_wide.any() and _holds(at.dtype, x):
            return traced_offsets(at.astype(dtype), x, dtype)
        whole = np.floor(origin).astype(np.int64) if x.dtype.kind == "f" else origin
        # If JAX has wrapped them, the difference is still right, as long as it fits.
        steps, fraction = at - whole.astype(at.dtype), offsets(whole, origin)
        high = steps.astype(dtype)
        low = (steps - high.astype(at.dtype)).astype(dtype) + fraction.astype(dtype)
        high, low, is_lost = high + low, low - ((high + low) - high), is_wide
    else:
        leading = origin.astype(at.dtype)
        high = ((at - leading) - offsets(origin, leading).astype(at.dtype)).astype(dtype)
        low, is_lost = None, _rounds_off(at.dtype, x)
    return Offsets(jnp.where(is_lost, np.nan, high), low)


def known_offsets(at: Positions, x: Positions) -> Offsets:
    """Positions less the first of `x`, with a warning if their dtype cannot tell `x` apart."""
    is_narrower = isinstance(x, np.ndarray) and at.dtype.itemsize == 4 < x.dtype.itemsize
    is_float = at.dtype.kind == "f"
    if is_narrower and (_rounds_off(at.dtype, x).any() if is_float else not _holds(at.dtype, x)):
        warn(
            f"`at` has too few digits in {at.dtype} for the steps of `x`. Subtract an origin from "
            "both before it becomes a JAX array, or pass NumPy's 64 bits."
        )
    return Offsets(offsets(at, x[..., :1]))


def _holds(integer: np.dtype, x: Positions) -> bool:
    return bool(np.iinfo(integer).min <= x.min() and x.max() <= np.iinfo(integer).max)


def _rounds_off(real: np.dtype, x: Positions) -> Bool[np.ndarray, "*#batch 1"]:
    """Whether `x` lies so far from 0 that this dtype has fewer numbers there than it has points."""
    leading, span = abs(x[..., :1].astype(real)), abs(offsets(x[..., -1:], x[..., :1]))
    return np.asarray((leading > _FAR * span) & (np.spacing(leading) * (x.shape[-1] - 1) > span))
