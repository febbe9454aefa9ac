"""Smoothed curves between and beyond their points, and their derivatives, by local polynomials.

Where the positions are known, the polynomials' weights are worked out on the host in float64. Only
their application to the values is compiled.
"""

import math
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from smoothax._arrays._compile import compiled
from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import constant, is_traced

Indices = Int[Array | np.ndarray, "*#batch m"]


class Stretch(NamedTuple):
    """The first and the last point that each curve has a value at."""

    first: Int[np.ndarray, "*#batch 1"]
    last: Int[np.ndarray, "*#batch 1"]

    def window(self, start: Indices, count: int, d: int, xp: ModuleType = np) -> Indices:
        """The nearest start of so many points. Where they do not fit, they take in a NaN."""
        return xp.clip(xp.clip(start, self.first, self.last + 1 - count), 0, d - count)


def interpolation(
    grid: Reals, new: Reals, order: int, stretch: Stretch, xp: ModuleType
) -> tuple[Indices, list[Reals]]:
    """For each new position on a rising grid, the first point of its window and their weights."""
    d = grid.shape[-1]
    left = xp.zeros(np.broadcast_shapes((*grid.shape[:-1], 1), new.shape), np.int32)
    for bit in reversed(range(d.bit_length())):  # bisection, since each curve may have its own grid
        trial = xp.minimum(left + 2**bit, d - 1)
        left = xp.where(xp.take_along_axis(grid, trial, -1) <= new, trial, left)

    count = min(2 * order, d)
    start = stretch.window(left - (order - 1), count, d, xp)
    nodes = [xp.take_along_axis(grid, start + k, -1) for k in range(count)]
    before, after = new < 0, new > grid[..., -1:]
    # Far outside, the inner polynomial would overflow and spoil gradients.
    inner = lagrange(nodes, xp.where(before | after, nodes[0], new), 0)
    unused = [0.0] * (count - order)
    first = lagrange(nodes[:order], new, 0) + unused
    last = unused + lagrange(nodes[-order:], new, 0)
    choices = zip(first, inner, last, strict=True)
    weights = [xp.where(before, a, xp.where(after, c, b)) for a, b, c in choices]
    low, high = (xp.take_along_axis(grid, end, -1) for end in stretch)
    slack = 1e-9 * grid[..., -1:]  # an even grid was rid of its rounding
    missing = ((stretch.first > 0) & (new < low - slack)) | (
        (stretch.last < d - 1) & (new > high + slack)
    )
    return start, [xp.where(missing, np.nan, weights[0]), *weights[1:]]


def lagrange(nodes: list[Any], at: Any, order: int) -> list[Any]:
    """The derivative of this order of each of the nodes' Lagrange polynomials."""
    weights = []
    for j, own in enumerate(nodes):
        taylor = [1 + 0 * own] + [0.0] * order
        for other in nodes[:j] + nodes[j + 1 :]:
            pairs = zip([0.0, *taylor[:-1]], taylor, strict=True)
            taylor = [(lower + (at - other) * same) / (own - other) for lower, same in pairs]
        weights.append(math.factorial(order) * taylor[-1])
    return weights


def combine(
    values: Reals, start: Indices, weights: list[Reals], sum_to_one: bool, axis: int
) -> Float[Array, "..."]:
    """Σ_k weights_k values[start + k]. A NaN among them stays out of the weights' gradient."""
    if not is_traced(weights):
        return _combined(values, start, weights, sum_to_one, axis)
    known = _combined(jnp.where(jnp.isnan(values), 0, values), start, weights, sum_to_one, axis)
    plain = _combined(constant(values), start, constant(weights), sum_to_one, axis)
    return jnp.where(jnp.isnan(plain), np.nan, known)


@compiled
def _combined(
    values: Array, start: Indices, weights: list[Array], sum_to_one: bool, axis: int
) -> Float[Array, "..."]:
    """The sum is taken about one of the values, so that an offset costs nothing."""
    values = jnp.moveaxis(values, axis, -1)
    if start.size == start.shape[-1]:
        window = [values[..., start.reshape(-1) + k] for k in range(len(weights))]
    else:
        window = [jnp.take_along_axis(values, start + k, -1) for k in range(len(weights))]
    middle = window[len(window) // 2]
    total = jnp.asarray(sum(w * (v - middle) for w, v in zip(weights, window, strict=True)))
    return jnp.moveaxis(total + middle if sum_to_one else total, -1, axis)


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
