"""Smoothed curves between and beyond their points, and their derivatives, by local polynomials.

Where the positions are known and the curves have no gaps, the polynomials' weights are worked out
on the host in float64. Only their application to the values is compiled.
"""

import math
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from smoothax._arrays._compile import compiled
from smoothax._arrays._shapes import Mask, Reals
from smoothax._interpolation._offsets import Offsets

Indices = Int[Array | np.ndarray, "*#batch m"]


class Pieces(NamedTuple):
    """Which points have a value, and the first and the last point of the piece that each is in."""

    seen: Mask
    first: Indices
    last: Indices


class Windows(NamedTuple):
    """For each result, the points that it reads and their weights. A short one repeats its last."""

    start: Indices
    end: Indices
    weights: list[Reals]
    missing: Mask | None  # where there is no result


def interpolation(
    grid: Offsets, new: Offsets, slack: Reals, order: int, pieces: Pieces | None, xp: ModuleType
) -> Windows:
    """At new positions on a rising grid. One within `slack` of a piece's end counts as on it."""
    d, missing = grid.high.shape[-1], None
    left = xp.zeros(np.broadcast_shapes((*grid.high.shape[:-1], 1), new.high.shape), np.int32)
    for bit in reversed(range(d.bit_length())):  # bisection, since each curve may have its own grid
        trial = xp.minimum(left + 2**bit, d - 1)
        left = xp.where(new.minus(grid.at(trial, xp)) >= 0, trial, left)
    ahead, first, last = new.minus(grid.at(left, xp)), 0, d - 1
    outside = (ahead < 0) | ((left == d - 1) & (ahead > 0))
    if pieces is not None:
        right = xp.where(outside, left, xp.minimum(left + 1, d - 1))
        has_left, has_right = (xp.take_along_axis(pieces.seen, k, -1) for k in (left, right))
        anchor = xp.where(has_left, left, right)
        seen, first, last = (xp.take_along_axis(part, anchor, -1) for part in pieces)
        is_on_end = seen & (abs(new.minus(grid.at(anchor, xp))) <= slack)
        missing = ~((has_left & has_right) | is_on_end) | (last - first < min(order, d - 1))

    size = xp.minimum(xp.where(outside, np.int32(order), np.int32(2 * order)), last + 1 - first)
    start = xp.clip(left - (order - 1), first, last + 1 - size)
    nodes = _nodes(grid, left, start, size, min(2 * order, d), xp)
    return Windows(start, start + size - 1, lagrange(nodes, size, ahead, 0, xp), missing)


def differentiation(grid: Offsets, order: int, pieces: Pieces | None, xp: ModuleType) -> Windows:
    """For the derivative of this order at each point."""
    d, shape = grid.high.shape[-1], (*[1] * (grid.high.ndim - 1), -1)
    count, index = min((order + 2) | 1, d), xp.arange(d, dtype=np.int32).reshape(shape)
    first, last, size, missing = 0, d - 1, count, None
    if pieces is not None:
        seen, first, last = pieces
        size = xp.minimum(last + 1 - first, count)
        missing = ~seen | (size <= order)
    start = xp.clip(index - count // 2, first, last + 1 - size)
    nodes = _nodes(grid, index, start, size, count, xp)
    return Windows(start, start + size - 1, lagrange(nodes, size, 0, order, xp), missing)


def _nodes(
    grid: Offsets, origin: Indices, start: Indices, size: Any, count: int, xp: ModuleType
) -> list[Reals]:
    """The positions in each window, measured from a point nearby."""
    base = grid.at(origin, xp)
    return [grid.at(start + xp.minimum(k, size - 1), xp).minus(base) for k in range(count)]


def lagrange(nodes: list[Any], size: Any, at: Any, order: int, xp: ModuleType) -> list[Reals]:
    """The derivative of this order of each Lagrange polynomial of the first `size` nodes."""
    weights = []
    for j, own in enumerate(nodes):
        taylor = [1 + 0 * own] + [0.0] * order
        for k, other in enumerate(nodes):
            if k == j:
                continue
            used = size > max(j, k)
            apart = xp.where(used, own - other, 1)
            pairs = zip([0.0, *taylor[:-1]], taylor, strict=True)
            taylor = [xp.where(used, (a + (at - other) * b) / apart, b) for a, b in pairs]
        weights.append(xp.where(size > j, math.factorial(order) * taylor[-1], 0))
    return weights


@compiled
def combined(values: Array, windows: Windows, sum_to_one: bool, axis: int) -> Float[Array, "..."]:
    """Σ_k weights_k values[start + k], taken about one of the values to spare their offset."""
    values, (start, end, weights, missing) = jnp.moveaxis(values, axis, -1), windows
    points = [jnp.minimum(start + k, end) for k in range(len(weights))]
    if start.size == start.shape[-1]:
        window = [values[..., index.reshape(-1)] for index in points]
    else:
        window = [jnp.take_along_axis(values, index, -1) for index in points]
    middle = window[len(window) // 2]
    total = jnp.asarray(sum(w * (v - middle) for w, v in zip(weights, window, strict=True)))
    total = total + middle if sum_to_one else total
    return jnp.moveaxis(total if missing is None else jnp.where(missing, np.nan, total), -1, axis)


@compiled
def with_stencil(
    ends: Array, values: Array, quotient: Array, factor: Array, order: int, axis: int
) -> Float[Array, "..."]:
    """A normalised stencil is a weighted mean of conventional differences, by its quotient."""
    differences = jnp.diff(jnp.moveaxis(values, axis, -1), order)
    shares, size = (quotient / quotient.sum()).astype(values.dtype), len(quotient)
    inside = differences.shape[-1] - size + 1
    mean = sum(shares[k] * differences[..., k : k + inside] for k in range(size))
    interior = jnp.moveaxis(factor * mean, -1, axis)
    placed = lax.dynamic_update_slice_in_dim(ends, interior, (size + order) // 2, axis % ends.ndim)
    return jnp.where(jnp.isnan(placed), ends, placed)  # a curve may start late
