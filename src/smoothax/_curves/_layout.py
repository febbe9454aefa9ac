"""From the caller's points to the grid that is smoothed: ties pooled, and long gaps cut out.

Everything here runs along the last axis.
"""

import datetime
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from smoothax._arrays import _loops
from smoothax._arrays._compile import compiled
from smoothax._arrays._shapes import Places, Points
from smoothax._arrays._tracing import anywhere
from smoothax._curves._grid import offsets
from smoothax._interface._checks import checked, scalar


class Ties(NamedTuple):
    """What pooling takes from the caller's points, and the criteria still count."""

    y: Points
    deviations: Points  # from the pooled value at their place
    weights: Points  # 0 in the gaps


class Limit(NamedTuple):
    """`max_gap`. Positions, if any, are sums of two floats, so that float32 keeps their digits."""

    length: Any
    positions: tuple[Any, Any] | None


def gather(values: Float[Array, "*#batch d"], places: Places | None) -> Array:
    """Values on the grid, at the caller's points."""
    return values if places is None else jnp.take_along_axis(values, jnp.maximum(places, 0), -1)


def restored(values: Float[Array, "*batch d"], places: Any, hidden: Any, axis: int) -> Array:
    """A result on the grid as the caller had the curves, with NaN where none is wanted."""
    values = gather(values if hidden is None else jnp.where(hidden, np.nan, values), places)
    return jnp.moveaxis(
        values if places is None else jnp.where(places < 0, np.nan, values), -1, axis
    )


@compiled
def pool(y: Points, weights: Any, places: Places, length: int) -> tuple[Array, Array, Ties]:
    """The weighted mean and the total weight at each place. The mean is NaN where that is 0."""
    weights = jnp.where(jnp.isnan(y), 0, weights)
    weights = jnp.where(((places < 0) | jnp.isinf(y)) & (weights > 0), np.nan, weights)
    y = jnp.where(weights > 0, y, 0)

    @functools.partial(jnp.vectorize, signature="(n),(n),(n)->(d),(d),(n)")
    def one(y: Array, weights: Array, places: Array) -> tuple[Array, Array, Array]:
        places, used = jnp.maximum(places, 0), weights > 0
        total = jax.ops.segment_sum(weights, places, length)
        # Measured from one of the values, so that a lone point keeps every digit.
        top = jax.ops.segment_max(jnp.where(used, lax.stop_gradient(y), -np.inf), places, length)
        above = jnp.where(used, y - top[places], 0)
        shares = weights / jnp.where(total > 0, total, 1)[places]
        shift = jax.ops.segment_sum(shares * above, places, length)
        return top + shift, total, jnp.where(used, above - shift[places], 0)

    if y.shape[-1] == length:  # a traced grid is most often in order, and a scatter is slow
        moved = anywhere(places != np.arange(length, dtype=np.int32))
        found = _loops.cond(moved, lambda: one(y, weights, places), lambda: (y, weights, 0 * y))
    else:
        found = one(y, weights, places)
    return jnp.where(found[1] == 0, np.nan, found[0]), found[1], Ties(y, found[2], weights)


def profile_on_grid(profile: Points, places: Places, length: int) -> Float[Array, "*batch d"]:
    """The mean at each place, and beyond the last place that of the last."""
    means = pool(profile, (places >= 0).astype(profile.dtype), places, length)[0]
    last = places.max(-1, keepdims=True)
    means = jnp.where(jnp.arange(length, dtype=np.int32) > last, gather(means, last), means)
    return means + 0 * lax.stop_gradient(profile).sum(-1, keepdims=True)  # a NaN is no gap here


def as_limit(max_gap: Any, x: Any) -> Limit:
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
        return Limit(length, None)
    positions = abs(offsets(x, x[..., :1]))
    if x.dtype.kind == "f":  # a gap that is longer only by the rounding of `x` is not longer
        length = length + (2 * np.finfo(x.dtype).eps * abs(x).max(-1, keepdims=True)).astype(
            length.dtype
        )
    leading = positions.astype(np.float32).astype(positions.dtype)
    return Limit(length, (leading, positions - leading))


@compiled
def segments(
    seen: Bool[Array, "*#batch d"], count: Any, limit: Limit | None, extrapolate: bool, width: int
) -> tuple[Any, Any]:
    """Each point's age as `System` takes it, and whether its result is hidden; or None."""
    d, ages, hidden = seen.shape[-1], None, None
    index, count = jnp.arange(d, dtype=np.int32), d if count is None else count
    before, after = previous_mark(seen, -1), next_mark(seen, count)
    if limit is not None:

        def is_long(first: Array, last: Array) -> Array:
            if limit.positions is None:
                return (last - first - 1).astype(limit.length.dtype) > limit.length
            high, low = (
                gather(p, jnp.minimum(last, d - 1)) - gather(p, first) for p in limit.positions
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


def shifted(values: Array, by: int, fill: float = 0) -> Array:
    """The value `by` points on, and `fill` beyond the ends."""
    widths = [(0, 0, 0)] * (values.ndim - 1) + [(max(-by, 0), max(by, 0), 0)]
    padded = lax.pad(values, np.asarray(fill, values.dtype), widths)
    return padded[..., max(by, 0) :][..., : values.shape[-1]]


def previous_mark(marks: Bool[Array, "*batch d"], default: Any) -> Int[Array, "*batch d"]:
    """The index of the nearest mark at or before each point."""
    index = jnp.arange(marks.shape[-1], dtype=np.int32)
    return lax.cummax(jnp.where(marks, index, default), marks.ndim - 1)


def next_mark(marks: Bool[Array, "*batch d"], default: Any) -> Int[Array, "*batch d"]:
    index = jnp.arange(marks.shape[-1], dtype=np.int32)
    return lax.cummin(jnp.where(marks, index, default), marks.ndim - 1, reverse=True)
