"""Differences of a curve at every octave, with no unit, offset, sign or direction left in them.

The resolution is halved again and again. At each level, divided differences of orders 1 to 4 are
scaled so that white noise gives them all about one size, whatever the gaps, weights and spacing.
The levels lie end to end in one array, so that the program does not grow with their number.
"""

import itertools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from smoothax._arrays._indexing import gather, next_mark, previous_mark, shifted
from smoothax._arrays._linalg import matmul, total

Rows = Float[Array, "#curves n"]
PerRow = Float[Array, "#curves 1"]
ByOrder = Float[Array, "4 #curves n"]
Length = Int[Array, ""] | None  # the true one, of padded curves

_COARSEST, _FEWEST_LEVELS = 16, 3  # points on the last level, at most
_NODES = (1, -1, 2, -2)  # the neighbour that each further order takes in


class Samples(NamedTuple):
    """Standardised curves. A weight of 0 is a gap, where `y` is 0."""

    y: Rows
    weights: Rows
    offsets: Rows  # each point's position, less its index


@jax.tree_util.register_static
class Levels(tuple[int, ...]):
    """The lengths of the levels, finest first. Two or three empty places follow each."""

    @property
    def starts(self) -> list[int]:
        return [0, *itertools.accumulate(n + n % 2 + 2 for n in self)]

    def joined(self, parts: list[Rows]) -> Rows:
        padded = [jnp.pad(part, ((0, 0), (0, part.shape[1] % 2 + 2))) for part in parts]
        count = max(map(len, parts))  # Offsets that the curves share at first may come to differ.
        return jnp.concatenate([jnp.broadcast_to(p, (count, p.shape[1])) for p in padded], -1)

    def spread(self, values: Float[Array, "*batch levels"]) -> Float[Array, "*batch n"]:
        """Each level's value, at all of its places."""
        return matmul(values, self.members(values.dtype))

    def sums(self, values: Float[Array, "*batch n"]) -> Float[Array, "*batch levels"]:
        return matmul(values, self.members(values.dtype).T)

    def members(self, dtype: np.dtype | type) -> Shaped[Array, "levels n"]:
        edges = np.array(self.starts, np.int32)[:, None]
        index = jax.lax.optimization_barrier(jnp.arange(self.starts[-1], dtype=np.int32))
        return ((edges[:-1] <= index) & (index < edges[1:])).astype(dtype)


class Pyramid(NamedTuple):
    """Some curves at all resolutions."""

    levels: Levels
    values: Rows
    weights: Rows
    steps: Rows  # the mean distance to the two nearest observations
    differences: ByOrder  # over `unit`; 0 where there is none
    known: ByOrder  # 1 where there is one
    unit: PerRow  # the typical size of the finest third differences
    rounding: PerRow  # what the readings' offset adds to the error of any value
    length: Length


def inside(values: Array, length: Length, fill: Array | float = 0) -> Array:
    """With `fill` beyond the true length, which runs along the second axis."""
    if length is None:
        return values
    return jnp.where(jax.lax.broadcasted_iota(np.int32, values.shape, 1) < length, values, fill)


def half(length: Length) -> Length:
    """That of the next level."""
    return None if length is None else (length + 1) // 2


def mean(values: Rows, weights: Rows) -> PerRow:
    return (weights * values).sum(-1, keepdims=True) / weights.sum(-1, keepdims=True).clip(1e-6)


def as_samples(y: Rows, weights: Rows, spacing: Rows | None) -> tuple[Samples, PerRow]:
    """Curves in units of their own, and the log of the typical step, which is the unit of x."""
    seen = weights > 0
    typical = jnp.exp(mean(jnp.log(jnp.where(seen, weights, 1)), seen.astype(y.dtype)))
    weights = jnp.minimum(weights / typical, 1e12)
    shares, y = jnp.minimum(weights, 1), jnp.where(seen, y, 0)
    y = jnp.where(seen, y - mean(y, shares), 0)
    size = mean(jnp.abs(y), shares)
    y = y / jnp.where(size > 0, size, 1)
    if spacing is None:
        return Samples(y, weights, jnp.zeros_like(y[:1])), jnp.zeros_like(y[:1, :1])
    # Over four steps at a time, so that neither near ties nor long steps decide.
    span = min(4, spacing.shape[-1])
    steps = sum(spacing[:, k : spacing.shape[-1] - span + k + 1] for k in range(span)) / span
    step = jnp.log(steps).mean(-1, keepdims=True)
    excess = jnp.minimum(spacing / jnp.exp(step), 1e3) - 1
    return Samples(y, weights, jnp.pad(excess.cumsum(-1), ((0, 0), (1, 0)))), step


def lean(samples: Samples, length: Length = None) -> PerRow:
    """A statistic of each curve that changes its sign with the curve's direction alone."""
    ramp = jnp.linspace(-1, 1, samples.y.shape[-1], dtype=samples.y.dtype)
    if length is not None:
        ramp = (ramp + 1) * (len(ramp) - 1) / (length - 1).astype(ramp.dtype) - 1
    return (ramp * samples.y**2).mean(-1, keepdims=True)


def oriented(
    samples: Samples, backwards: Bool[Array, "#curves 1"], length: Length = None
) -> Samples:
    """Read in the direction given, and with the longer tail up.

    The network sees only this form, so its choice does not depend on sign or direction.
    """
    y, weights, offsets = samples
    y = jnp.where((y**3).sum(-1, keepdims=True) < 0, -y, y)
    offsets = jnp.where(backwards, -offsets, offsets)
    return Samples(*(turned(values, backwards, length) for values in (y, weights, offsets)))


def turned(values: Rows, backwards: Bool[Array, "#curves 1"], length: Length = None) -> Rows:
    flipped = jnp.flip(values, -1)
    if length is not None:
        flipped = jnp.roll(flipped, length - values.shape[-1], -1)
    return jnp.where(backwards, flipped, values)


def pyramid(
    samples: Samples, gapped: bool, length: Length = None, rounding: PerRow | float = 0.0
) -> Pyramid:
    """Only if the curves may be `gapped` are their points' neighbours looked for."""
    parts = [jax.lax.optimization_barrier(samples)]  # or XLA spends seconds folding constants
    left = length
    while parts[-1].y.shape[-1] > _COARSEST or len(parts) < _FEWEST_LEVELS:
        parts.append(_halved(parts[-1], left := half(left)))
    levels = Levels(part.y.shape[-1] for part in parts)
    whole = Samples(*(levels.joined(list(field)) for field in zip(*parts, strict=True)))
    near = _observed_neighbours(whole, levels) if gapped else _neighbours(whole)
    differences, known = _differences(near)
    # Where the readings' steps are hardly larger than their rounding, they are still no ties.
    rounding = jnp.minimum(rounding, least_step(differences, levels, 1) / 64)
    unit = _unit(differences[2, :, : levels[0]], rounding)
    steps = (near[1].offsets - near[-1].offsets) / 2
    differences /= unit
    return Pyramid(
        levels, whole.y, whole.weights, steps, differences, known, unit, rounding, length
    )


def least_step(differences: ByOrder, levels: Levels, most: float) -> PerRow:
    """Between neighbours that differ. For rounded readings it is their quantum."""
    finest = jnp.abs(differences[0, :, : levels[0]])
    return finest.min(-1, keepdims=True, where=finest > 0, initial=most)


def _halved(samples: Samples, length: Length) -> Samples:
    """Weighted means of four points at every other, under a filter that lets little alias."""

    def filtered(values: Rows, taps: tuple[float, ...] = (1, 3, 3, 1)) -> Rows:
        padded, end = jnp.pad(values, ((0, 0), (1, 2))), values.shape[-1]
        terms = (tap / 4 * padded[:, k : k + end : 2] for k, tap in enumerate(taps))
        return inside(total(terms), length)

    y, weights, offsets = samples
    mass, lever = filtered(weights), filtered(weights, (-1.5, -1.5, 1.5, 1.5))
    divisor = jnp.where(mass > 0, mass, 1)
    offsets = (filtered(weights * offsets) + lever) / divisor / 2
    return jax.lax.optimization_barrier(Samples(filtered(weights * y) / divisor, mass, offsets))


def _neighbours(samples: Samples) -> dict[int, Samples]:
    """The points up to two places on either side, with their distances for offsets."""
    moved = {k: Samples(*(shifted(values, k) for values in samples)) for k in (0, *_NODES)}
    return {k: s._replace(offsets=k + s.offsets - samples.offsets) for k, s in moved.items()}


def _observed_neighbours(samples: Samples, levels: Levels) -> dict[int, Samples]:
    """As `_neighbours`, passing over the gaps."""
    y, weights, offsets = samples
    n, seen, labels = y.shape[-1], weights > 0, levels.members(np.int32).argmax(0)[None]
    before, after = shifted(previous_mark(seen, -1), -1, -1), shifted(next_mark(seen, n), 1, n)
    found = {0: Samples(y, weights, jnp.zeros_like(offsets))}
    for side, nearest in ((-1, before), (1, after)):
        for k, place in ((side, nearest), (2 * side, gather(nearest, jnp.minimum(nearest, n - 1)))):
            at = jnp.clip(place, 0, n - 1)
            there = (at == place) & (gather(labels, at) == labels)
            distance = (at - jnp.arange(n, dtype=np.int32)).astype(y.dtype)
            distance += gather(offsets, at) - offsets
            found[k] = Samples(gather(y, at), jnp.where(there, gather(weights, at), 0), distance)
    return found


def _differences(near: dict[int, Samples]) -> tuple[ByOrder, ByOrder]:
    """Newton's divided differences, over their standard deviations; and where they exist."""
    taps, known = {0: jnp.ones_like(near[0].weights)}, near[0].weights > 0
    differences, knowns = [], []
    for new in _NODES:
        for k in taps:
            distance = jnp.clip(jnp.abs(near[k].offsets - near[new].offsets), 1e-3, 1e3)
            taps[k] /= distance if k > new else -distance
        taps[new] = -sum(taps.values(), jnp.zeros_like(taps[0]))
        known &= near[new].weights > 0
        variance = sum(tap**2 / jnp.maximum(near[k].weights, 1e-12) for k, tap in taps.items())
        factor = jnp.where(known, jax.lax.rsqrt(variance), 0)
        differences.append(factor * sum(taps[k] * (near[k].y - near[0].y) for k in taps if k))
        knowns.append(known.astype(factor.dtype))
    return jnp.stack(differences), jnp.stack(knowns)


def _unit(differences: Rows, rounding: PerRow) -> PerRow:
    """About their standard deviation, from a geometric mean that features hardly move.

    Ties, even within rounding, have no say, so for a quantised curve this is near one step.
    """
    least = 16 * float(np.finfo(differences.dtype).eps)
    squares = differences**2 + (least + 4 * rounding) ** 2
    say = (differences**2 / squares) ** 4
    logs = (say * jnp.log(squares)).sum(-1, keepdims=True) + 2e-3 * math.log(least)
    return 2 * jnp.exp(logs / (say.sum(-1, keepdims=True) + 1e-3) / 2)
