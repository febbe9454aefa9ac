"""How each method of `reweight` turns residuals into factors on the weights.

A rule takes the residuals and the factors that gave them. It returns new factors, and for each
curve a measure of how far they moved.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from smoothax._arrays import _loops
from smoothax._arrays._linalg import NORMAL_QUARTILE
from smoothax._arrays._shapes import Column, Points


class Bias(NamedTuple):
    """Where the fit has strayed from the curve's outline, and what to go by there instead."""

    found: Bool[Array, "*batch d"]
    departure: Points  # of a spike from the outline, and 0 for any other point
    noise: Column


class Residuals(NamedTuple):
    """√w (y − z), with 0 in the gaps, in units of the curve's typical √w |y|."""

    values: Points
    observed: Bool[Array, "*#batch d"]
    rounding: Column  # below this a residual may be the error of the solve
    bias: Bias | None = None

    def unbiased(self) -> Points:
        """The residuals, from the outline where the fit is biased. Outliers are judged by these."""
        if self.bias is None:
            return self.values
        return jnp.where(self.bias.found, self.bias.departure, self.values)

    def total(self, terms: Points) -> Column:
        return jnp.where(self.observed, terms, 0).sum(-1, keepdims=True)


Rule = Callable[[Residuals, Points], tuple[Points, Column]]


def asls(p: Column, residuals: Residuals, old: Points) -> tuple[Points, Column]:
    new = jnp.where(residuals.values > 0, p, 1 - p)
    return new, _relative_change(residuals, old, new)


def arpls(residuals: Residuals, old: Points) -> tuple[Points, Column]:
    r = residuals.values
    below = residuals._replace(observed=r < 0)
    count = below.total(jnp.ones_like(r))
    mean = below.total(r) / count
    spread = jnp.sqrt(below.total((r - mean) ** 2) / (count - 1))
    new = jnp.where(spread > 0, jax.nn.sigmoid(2 * (2 * spread - mean - r) / spread), old)
    return new, _relative_change(residuals, old, new)


def huber(threshold: Column, residuals: Residuals, old: Points) -> tuple[Points, Column]:
    scale = robust_scale(residuals)
    new = jnp.minimum(1, threshold / jnp.abs(residuals.unbiased() / scale))
    return new, _change_in_pull(residuals, scale, old, new)


def bisquare(
    threshold: Column, scale: Column, residuals: Residuals, old: Points
) -> tuple[Points, Column]:
    new = jnp.maximum(0, 1 - (residuals.unbiased() / scale / threshold) ** 2) ** 2
    return new, _change_in_pull(residuals, scale, old, new)


def robust_scale(residuals: Residuals) -> Column:
    """The median absolute residual, scaled to be the standard deviation of normal noise."""
    size = jnp.abs(residuals.values)
    if residuals.bias is not None:  # a biased residual counts as a typical one of the noise
        size = jnp.where(residuals.bias.found, NORMAL_QUARTILE * residuals.bias.noise, size)
    size = jnp.where(residuals.observed, size, np.inf)
    middle = residuals.observed.sum(-1, keepdims=True, dtype=np.int32) // 2
    return jnp.maximum(order_statistic(size, middle) / NORMAL_QUARTILE, residuals.rounding)


def order_statistic(values: Points, rank: Array) -> Column:
    """Entry `rank` of the sorted non-negative `values`, found bit by bit to spare XLA's sort."""
    bits = 8 * values.dtype.itemsize
    keys = lax.bitcast_convert_type(values, np.dtype(f"int{bits}"))

    def decide(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, bit = state
        smaller = (keys < (found | bit)).sum(-1, keepdims=True, dtype=np.int32)
        return jnp.where(smaller <= rank, found | bit, found), bit >> 1

    start = jnp.zeros_like(keys[..., :1]), jnp.asarray(1 << (bits - 2), keys.dtype)
    return lax.bitcast_convert_type(_loops.fori_loop(0, bits - 1, decide, start)[0], values.dtype)


def _moved(residuals: Residuals, old: Points, new: Points) -> Points:
    """A residual that is mere rounding has no say in whether to go on."""
    return jnp.where(jnp.abs(residuals.values) > residuals.rounding, new - old, 0)


def _relative_change(residuals: Residuals, old: Points, new: Points) -> Column:
    """‖new − old‖ / ‖old‖."""
    return jnp.sqrt(residuals.total(_moved(residuals, old, new) ** 2) / residuals.total(old**2))


def _change_in_pull(residuals: Residuals, scale: Column, old: Points, new: Points) -> Column:
    """The RMS change of factor · residual. A tiny factor still matters on a huge outlier."""
    squares = residuals.total((_moved(residuals, old, new) * residuals.values / scale) ** 2)
    return jnp.sqrt(squares / residuals.total(jnp.ones_like(old)))
