"""Moving values and finding marks, along the last axis."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from smoothax._arrays._shapes import Places


def gather(values: Float[Array, "*#batch d"], places: Places | None) -> Array:
    """Values on the grid, at the caller's points."""
    return values if places is None else jnp.take_along_axis(values, jnp.maximum(places, 0), -1)


def shifted(values: Array, by: int, fill: float = 0) -> Array:
    """The value `by` points on, and `fill` beyond the ends."""
    widths = [(0, 0, 0)] * (values.ndim - 1) + [(max(-by, 0), max(by, 0), 0)]
    padded = lax.pad(values, np.asarray(fill, values.dtype), widths)
    return padded[..., max(by, 0) :][..., : values.shape[-1]]


def minus(first: Array, second: Array) -> Array:
    """Exactly 0 for ties. XLA may fuse a plain difference with a scaling, and round one side."""
    return jnp.where(first == second, 0, first - second)


def previous_mark(marks: Bool[Array, "*batch d"], default: int | Array) -> Int[Array, "*batch d"]:
    """The index of the nearest mark at or before each point."""
    index = jnp.arange(marks.shape[-1], dtype=np.int32)
    return lax.cummax(jnp.where(marks, index, default), marks.ndim - 1)


def next_mark(marks: Bool[Array, "*batch d"], default: int | Array) -> Int[Array, "*batch d"]:
    index = jnp.arange(marks.shape[-1], dtype=np.int32)
    return lax.cummin(jnp.where(marks, index, default), marks.ndim - 1, reverse=True)


def with_rank(array: Array, rank: int) -> Array:
    """With leading axes of size 1."""
    return jnp.expand_dims(array, range(rank - array.ndim))


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, full) for size, full in pairs)
