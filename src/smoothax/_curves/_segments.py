"""The segments that `max_gap` cuts a curve into, and the points that get no result."""

import datetime
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from smoothax._arrays._compile import compiled
from smoothax._arrays._indexing import gather, next_mark, previous_mark
from smoothax._arrays._shapes import Mask, Reals
from smoothax._curves._grid import Positions, offsets
from smoothax._interface._checks import checked, scalar


class MaxGap(NamedTuple):
    """`max_gap`. Positions, if any, are sums of two floats, so that float32 keeps their digits."""

    length: Reals
    positions: tuple[Reals, Reals] | None


def as_max_gap(max_gap: Any, x: Positions | None) -> MaxGap:
    """Check `max_gap` against the kind of `x`, and put it on the scale of `offsets`."""
    timed = x is not None and x.dtype.kind in "mM"
    if isinstance(max_gap, datetime.timedelta | np.timedelta64) != timed:
        wanted = 'a duration, such as `np.timedelta64(3, "D")`' if timed else "a number"
        measure = "counts points" if x is None else "is in the units of `x`"
        raise TypeError(f"`max_gap` {measure}, so it must be {wanted}. Got {max_gap!r}.")
    if timed:
        max_gap = offsets(duration := np.timedelta64(max_gap), 0 * duration)
    length = checked(scalar(max_gap, "max_gap"), lambda v: v >= 0, "`max_gap` must be at least 0.")
    if x is None:
        return MaxGap(length, None)
    positions = abs(offsets(x, x[..., :1]))
    if x.dtype.kind == "f":  # a gap that is longer only by the rounding of `x` is not longer
        rounding = 2 * np.finfo(x.dtype).eps * abs(x).max(-1, keepdims=True)
        length = length + rounding.astype(length.dtype)
    leading = positions.astype(np.float32).astype(positions.dtype)
    return MaxGap(length, (leading, positions - leading))


@compiled
def segments(
    seen: Bool[Array, "*#batch d"],
    count: Int[Array, "*#batch 1"] | int | None,
    limit: MaxGap | None,
    extrapolate: bool,
    width: int,
) -> tuple[Array | None, Mask | None]:
    """Each point's age as `System` takes it, and whether its result is hidden; or None."""
    d, ages, hidden = seen.shape[-1], None, None
    index, count = jnp.arange(d, dtype=np.int32), d if count is None else count
    before, after = previous_mark(seen, -1), next_mark(seen, count)
    if limit is not None:

        def is_long(first: Array, last: Array) -> Array:
            if limit.positions is None:
                return (last - first - 1).astype(limit.length.dtype) > limit.length
            high, low = (
                gather(p, jnp.minimum(last, d - 1)) - gather(p, first)
                for p in map(jnp.asarray, limit.positions)
            )
            return (high + low).astype(limit.length.dtype) > limit.length * (1 + 1e-6)

        starts = is_long(jnp.roll(before, 1, -1), after) | (index == 0) | (index >= count)
        ages = ages_of(starts, seen, width)
        hidden = (ages < 0) | jnp.isnan(limit.length)
    elif not isinstance(count, int):
        ages = jnp.where(index < count, index, -1)
    if not extrapolate:
        outside = (before < 0) | (after >= count)
        hidden = outside if hidden is None else hidden | outside
    return ages, hidden


def ages_of(starts: Array, seen: Bool[Array, "*#batch d"], width: int) -> Int[Array, "*#batch d"]:
    """A segment too short for the penalty falls apart, and its points pass unchanged."""
    d, index = seen.shape[-1], jnp.arange(seen.shape[-1], dtype=np.int32)
    first, last = previous_mark(starts, 0), next_mark(jnp.roll(starts, -1, -1), d - 1)
    total = jnp.cumsum(seen, -1, dtype=np.int32)
    inside = gather(total, last) - gather(total - seen.astype(np.int32), first)
    whole = (last - first >= width) & (inside >= width)
    return jnp.where(whole, index - first, jnp.where(seen, np.int32(0), np.int32(-1)))


def mirrored_ages(ages: Float[Array, "*#batch d"]) -> Float[Array, "*#batch d"]:
    """The ages of the same segments, on the curve read backwards."""
    index = jnp.arange(ages.shape[-1], dtype=np.int32)
    last = next_mark(jnp.roll(ages, -1, -1) <= 0, len(index) - 1)
    return jnp.flip(jnp.where(ages < 0, -1, (last - index).astype(ages.dtype)), -1)
