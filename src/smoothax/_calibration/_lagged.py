"""The small statistic through which calibration sees its samples.

A stencil that sums to zero acts on the first differences inside its window, which no offset
enters. An odd stencil sees only the sums of mirrored differences, and an even one only their
differences. The products among each of those two sets give the mean square of every stencil.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from smoothax._arrays._compile import compiled


class Lagged(eqx.Module):
    """Products of differences, summed over blocks of consecutive complete windows."""

    sums: Float[Array, "n blocks products"]  # in units of `unit` squared
    counts: Float[Array, "n blocks"]  # of the windows in each block
    mean: Float[Array, " products"]  # the products of an average window
    count: Float[Array, ""]  # of all windows
    unit: Float[Array, ""]  # a typical difference, to keep fourth powers in range; no derivative
    peak: Float[Array, ""]  # the largest magnitude among the samples


@compiled
def lagged_products(samples: Float[Array | np.ndarray, "*n d"], half_width: int) -> Lagged:
    """Sum over every window of 2 `half_width` + 1 points that has no gap.

    Of N windows in all, a block holds about √N, or else a whole sample. Blocks so grow both in
    number and in length, and their sums are nearly independent.
    """
    samples = jnp.asarray(samples).reshape(-1, samples.shape[-1])
    n, d = samples.shape
    dtype, windows = samples.dtype, d - 2 * half_width
    blocks = max(1, math.isqrt(windows // n))
    length = -(-windows // blocks)

    peak = _peak(lax.stop_gradient(samples))
    largest = jnp.finfo(dtype).maxexp - 3
    power = jnp.ldexp(jnp.ones_like(peak), jnp.clip(jnp.frexp(peak)[1], -largest, largest))
    padded = jnp.pad(samples, ((0, 0), (0, blocks * length - windows)), constant_values=np.nan)
    points = [
        padded[:, i : i + blocks * length].reshape(n, blocks, length)
        for i in range(2 * half_width + 1)
    ]
    steps = [(points[i + 1] - points[i]) * (1 / power) for i in range(2 * half_width)]
    pairs = list(zip(steps[half_width:], steps[half_width - 1 :: -1], strict=True))
    odd, even = [a + b for a, b in pairs], [a - b for a, b in pairs]
    complete = ~jnp.isnan(sum(odd))

    terms = [complete.astype(dtype)]
    for part in odd, even:
        part = [jnp.where(complete, value, 0) for value in part]
        terms += [part[i] * part[j] for i, j in zip(*np.triu_indices(half_width), strict=True)]
    counts, *sums = _sum_each(terms)
    sums = jnp.stack(sums, axis=-1)

    count = counts.sum()
    mean = sums.sum((0, 1)) / jnp.maximum(count, 1)
    level = lax.stop_gradient(mean.max())
    level = jnp.where(level > 0, level, 1)
    return Lagged(sums / level, counts, mean / level, count, power * jnp.sqrt(level), peak)


def coefficients(contrasts: Float[Array, "rows taps"]) -> Float[Array, "rows products"]:
    """What multiplies the products to give (wᵀx)², for each row w that sums to zero.

    For a row that is neither even nor odd, the result is averaged with its mirror image.
    """
    half_width = contrasts.shape[1] // 2
    left = -jnp.cumsum(contrasts[:, :half_width], axis=1)[:, ::-1]
    right = jnp.cumsum(contrasts[:, :half_width:-1], axis=1)[:, ::-1]
    i, j = np.triu_indices(half_width)
    share = np.where(i == j, 0.25, 0.5).astype(contrasts.dtype)
    return jnp.hstack([share * part[:, i] * part[:, j] for part in (right + left, right - left)])


def mean_squares(
    mean: Float[Array, " products"], contrasts: Float[Array, "rows taps"]
) -> Float[Array, " rows"]:
    """The average of (wᵀx)² over the windows, for each row w."""
    return jnp.sum(coefficients(contrasts) * mean, axis=1)


def variogram(mean: Float[Array, " products"], half_width: int) -> Float[Array, " lags"]:
    """Half the mean square of x[t + lag] − x[t] in a window, for lags 1 to 2 `half_width`."""
    points = np.eye(2 * half_width + 1, dtype=mean.dtype)
    first, second = np.triu_indices(len(points), 1)
    at_lag = second - first == np.arange(1, len(points))[:, None]
    average = (at_lag / at_lag.sum(1, keepdims=True)).astype(mean.dtype)
    squares = mean_squares(mean, jnp.asarray(points[second] - points[first]))
    return jnp.sum(average * squares, axis=1) / 2


def _peak(samples: Float[Array, "n d"]) -> Float[Array, ""]:
    values = jnp.where(jnp.isnan(samples), 0, samples)
    zero = np.zeros((), samples.dtype)
    high, low = lax.reduce(
        (values, values), (zero, zero), lambda a, b: (lax.max(a[0], b[0]), lax.min(a[1], b[1])), [1]
    )
    return jnp.maximum(high, -low).max()


@jax.custom_jvp
def _sum_each(terms: list[Float[Array, "n blocks length"]]) -> list[Float[Array, "n blocks"]]:
    """Sums over the last axis in one joint reduction, which XLA fuses with the products.

    Separate sums store every product first, and took four times as long on a CPU.
    """
    zeros = [np.zeros((), term.dtype) for term in terms]
    return lax.reduce(terms, zeros, lambda a, b: list(map(lax.add, a, b)), [2])


@_sum_each.defjvp
def _sum_each_jvp(primals: tuple, tangents: tuple) -> tuple[list[Array], list[Array]]:
    return _sum_each(*primals), [tangent.sum(2) for tangent in tangents[0]]
