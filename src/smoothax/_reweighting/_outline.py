"""The outline of a curve: where its points run, by running medians that no penalty bends.

`reweight` holds its fit against the outline to tell smoothing bias from outliers. Each function
here takes one curve. The private ones take its observed points, moved to the front of the array.
"""

import functools
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Shaped

from smoothax._arrays import _loops
from smoothax._arrays._shapes import Column, Places, Points
from smoothax._curves._curves import Curves
from smoothax._curves._ties import Ties
from smoothax._penalty import Penalty
from smoothax._penalty._levels import typical
from smoothax._reweighting._rules import Residuals, robust_scale

Series = Float[Array, " n"]
Count = Int[Array, ""]

_WIDEST_SPIKE = 3  # in points; the running median has as many on each side
_SHORTEST_LEVEL = 8  # in points; fewer between two jumps are a burst at any alpha
_NOISE_ALLOWANCE = 4  # in noise standard deviations
_SLOPE_ALLOWANCE = 2  # in the steepest change per point nearby
_NEARBY = 5  # in points on each side
_STAIRS = 4  # the most by which two jumps of one staircase differ
_SLOPE_CAP = 4  # in the steepest slope nearby once the spikes are gone


class Outline(NamedTuple):
    """It follows bursts, and is no guide there. Heights are in the units of `Residuals`."""

    departure: Points  # of each point from the outline, which passes through sharp tops
    regular: Bool[Array, "*batch d"]  # the observed points that are in neither a spike nor a burst
    burst: Bool[Array, "*batch d"]  # short stretches between jumps
    noise: Column  # its standard deviation, from differences between neighbours


def find_outline(
    curve: Curves, penalty: Penalty, alpha: Array, unit: Array, least_noise: Array
) -> Outline:
    """The outline of one curve inside `Curves.map`, whose points are distinct."""
    weights, index = curve.observed_weights(), jnp.arange(curve.length, dtype=np.int32)
    observed = weights > 0
    count, rank = observed.sum(dtype=np.int32), observed.cumsum(dtype=np.int32) - 1
    target = jnp.where(observed, rank, curve.length)
    source = jnp.zeros_like(rank).at[target].set(index, mode="drop")
    x = index if curve.layout.spacing is None else jnp.pad(curve.layout.spacing.cumsum(), (1, 0))
    y, gain = curve.y[source], jnp.sqrt(weights[source]) / unit
    run = jnp.diff(x[source]).astype(y.dtype)
    run = jnp.where(run > 0, run, 1)  # beyond the observed points

    # With its slope taken out, a peak is flat, and a running median leaves its top alone.
    despiked = _running_median(y, count, passes=3)
    slope = _slope(y, despiked, run, count - 1)
    rise = slope * run
    flattened = y - jnp.pad(rise.cumsum(), (1, 0))
    level = _running_median(flattened, count, passes=2)
    departure = (flattened - level) * gain

    # The median slope is often the step's own, so the noise shows only against its neighbours'.
    before, _, after = _window(slope, count - 1, 1)
    scatter = (jnp.diff(y) - run * (before + after) / 2) / jnp.hypot(1 / gain[1:], 1 / gain[:-1])
    least_gain = gain.min(where=index < count, initial=np.inf)
    floor = jnp.maximum(least_noise, _quantisation_noise(despiked, count) * least_gain)
    noise = robust_scale(Residuals(scatter, index[1:] < count, floor))
    by_noise = _NOISE_ALLOWANCE * noise
    by_slope = _SLOPE_ALLOWANCE * _largest_nearby(rise, count - 1, _NEARBY)
    change = jnp.abs(jnp.diff(level))
    jumps = (change * jnp.minimum(gain[1:], gain[:-1]) > by_noise) & (change > by_slope)

    # The median falls short at a sharp top and beside a jump. There the point is its own outline.
    beside_jump = jnp.pad(_largest_nearby(jumps, count - 1, _WIDEST_SPIKE), (0, 1), "edge")
    allowance = jnp.where(beside_jump, 1.5 * by_noise, by_noise)
    allowance = jnp.maximum(allowance, jnp.pad(by_slope, (0, 1), "edge") * gain)
    fitting = (jnp.abs(departure) <= allowance) & (index < count)
    departure = jnp.where(fitting & (jnp.abs(departure) > by_noise), 0, departure)

    # A long burst needs sharper edges than a short one, since a mistake about it costs more.
    sharp = jumps & (change > 2 * by_slope)
    burst = _count_between(jumps, fitting) < _SHORTEST_LEVEL
    burst |= _count_between(sharp, fitting) < _shortest_level(penalty, alpha, weights, count)
    burst &= ~_is_stair(jumps, jnp.diff(level))
    regular = observed & (fitting & ~burst)[rank]
    return Outline(jnp.where(observed, departure[rank], 0), regular, burst[rank], noise)


def find_tied_outline(
    grid: Curves, penalty: Penalty, alpha: Array, unit: Array, least_noise: Array
) -> Outline:
    """The outline through the median at each place of `grid`, for the points that share them."""
    y, _, weights = cast(Ties, grid.ties)
    places = jnp.maximum(cast(Places, grid.layout.places), 0)
    used = weights > 0
    ranked = y[jnp.lexsort((y, jnp.where(used, places, grid.length)))]
    counts = jax.ops.segment_sum(used.astype(np.int32), places, grid.length)
    lower, upper = (ranked.at[counts.cumsum() - (counts + k) // 2].get(mode="clip") for k in (2, 1))
    # Of two in the middle, take the one that is nearer to the neighbours.
    sums = jnp.pad(lower + upper, 1, mode="reflect")
    medians = jnp.where(sums[:-2] + sums[2:] > 2 * sums[1:-1], upper, lower)
    # A median is worth fewer points than a mean is, and that of two is one of them.
    inefficiency = jnp.where(counts == 2, 2, jnp.where(counts > 2, 1.4, 1))
    worth = grid.weights / inefficiency.astype(unit.dtype)
    found = find_outline(grid.replace(y=medians, weights=worth), penalty, alpha, unit, least_noise)
    deviation = jnp.where(used, y - medians[places], 0) * jnp.sqrt(weights) / unit
    of_median = found.departure[places] * jnp.sqrt(weights / worth[places])
    departure = deviation + jnp.where(used, of_median, 0)
    fitting = jnp.abs(jnp.where(found.regular[places], deviation, departure))
    regular = used & ~found.burst[places] & (fitting <= 1.5 * _NOISE_ALLOWANCE * found.noise)
    return Outline(departure, regular, found.burst[places], found.noise)


def _is_stair(jumps: Bool[Array, " n-1"], change: Series) -> Bool[Array, " n"]:
    """Between two like jumps, as where each value is held. A burst goes back the way it came."""
    stretch = jnp.pad(jumps.cumsum(dtype=np.int32), (1, 0))
    into = jax.ops.segment_sum(jnp.where(jumps, change, 0), stretch[1:], len(stretch) + 1)
    ratio = into[stretch] / into[stretch + 1]
    return (ratio > 1 / _STAIRS) & (ratio < _STAIRS)


def _slope(y: Series, despiked: Series, run: Series, count: Count) -> Series:
    """The median slope. A crowd of spikes can feign one, so that of `despiked` caps it."""
    cautious = _running_median(jnp.diff(despiked) / run, count)
    cap = _SLOPE_CAP * _largest_nearby(cautious, count, 2 * _NEARBY)
    return jnp.clip(_running_median(jnp.diff(y) / run, count, passes=2), -cap, cap)


def _quantisation_noise(despiked: Series, count: Count) -> Float[Array, ""]:
    """The rounding noise of a curve that climbs in many equal steps, which are then no jumps."""
    inside = jnp.arange(despiked.size, dtype=np.int32) < count
    steps = jnp.abs(jnp.diff(despiked))
    steps = jnp.where(inside[1:] & (steps > 0), steps, np.inf)
    quantum, span = steps.min(), jnp.ptp(jnp.where(inside, despiked, despiked[0]))
    repeated = (steps < 1.5 * quantum).sum() >= _SHORTEST_LEVEL
    return jnp.where(repeated & (span > 2.5 * quantum), quantum / 12**0.5, 0)


def _count_between(jumps: Bool[Array, " n-1"], counted: Bool[Array, " n"]) -> Int[Array, " n"]:
    """For each point, how many are counted from the jump before it to the jump after it."""
    stretch = jnp.pad(jumps.cumsum(dtype=np.int32), (1, 0))
    return jax.ops.segment_sum(counted.astype(np.int32), stretch, len(stretch))[stretch]


def _shortest_level(penalty: Penalty, alpha: Array, weights: Series, count: Count) -> Count:
    """A third of the period that the smoother halves, but at most a quarter of the curve."""
    strengths = alpha * typical(penalty).strengths / (weights.sum() / count.astype(weights.dtype))
    period = 2 * np.pi * (strengths ** (0.5 / np.array(penalty.orders, weights.dtype))).max()
    points = jnp.minimum(period / 3, (count // 4).astype(weights.dtype)).astype(np.int32)
    # Without a penalty nothing could fill a point's place, so everything counts as a burst.
    return jnp.where(period > 0, points, count + 1)


def _running_median(values: Series, count: Count, passes: int = 1) -> Series:
    """Further passes remove what a crowd of spikes leaves after the first."""

    def one_pass(_: Array, values: Series) -> Series:
        window = _window(values, count, _WIDEST_SPIKE)
        for _pass in range(_WIDEST_SPIKE):  # drop the largest
            largest, *rest = window
            window = []
            for other in rest:
                window.append(jnp.minimum(largest, other))
                largest = jnp.maximum(largest, other)
        return functools.reduce(jnp.maximum, window)

    return _loops.fori_loop(0, passes, one_pass, values)


def _largest_nearby(values: Shaped[Array, " n"], count: Count, side: int) -> Shaped[Array, " n"]:
    return functools.reduce(jnp.maximum, _window(jnp.abs(values), count, side))


def _window(values: Shaped[Array, " n"], count: Count, side: int) -> list[Shaped[Array, " n"]]:
    """The first `count` values, mirrored at their ends, at each shift from −`side` to `side`."""
    index = jnp.abs(jnp.arange(-side, values.size + side, dtype=np.int32))
    mirrored = values.at[jnp.abs(jnp.minimum(index, 2 * (count - 1) - index))].get(mode="clip")
    mirrored = lax.optimization_barrier(mirrored)  # or XLA computes `values` anew for each shift
    return [mirrored[shift : shift + values.size] for shift in range(2 * side + 1)]
