"""Filled-in values that lie far outside the data, as a polynomial does in a long gap."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from smoothax._arrays._compile import compiled
from smoothax._arrays._indexing import gather
from smoothax._curves._curves import Curves

REMEDY = "Pass `extrapolate=False` or `max_gap` to leave them NaN, or use a lower order."
REMEDY_WITHOUT_CUTS = "Mask them, or use a lower order."


def exceeds(ranges: Float[Array, "*batch 4"]) -> Bool[Array, "*batch"]:
    """Whether the second range passes the first by more than the first's own extent."""
    low, high, least, most = jnp.moveaxis(ranges, -1, 0)
    margin = 1.001 * (high - low) + float(np.finfo(low.dtype).eps) ** 0.5 * jnp.abs(high)
    return (least < low - margin) | (most > high + margin)


def is_far(given: Curves, values: Float[Array, "..."]) -> Bool[Array, "*batch"]:
    """For `restored` values. Two points have no range to speak of, and give only a line."""
    curves = given.arranged()
    values, seen = jnp.moveaxis(values, given.layout.caller_axis, -1), curves.observed_weights() > 0
    filled = ~gather(seen, curves.layout.places) & ~jnp.isnan(values)
    ends = *_range(curves.y, seen), *_range(values, filled)
    enough = seen.sum(-1, dtype=values.dtype) > 2
    return exceeds(jnp.stack(jnp.broadcast_arrays(*ends), -1)) & enough


def _range(values: Array, mask: Array) -> tuple[Array, Array]:
    """The least and the greatest of those in the mask, in one pass."""
    far = np.array(np.inf, values.dtype), np.array(-np.inf, values.dtype)
    masked = tuple(jnp.where(mask, lax.stop_gradient(values), fill) for fill in far)

    def widen(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.min(a[0], b[0]), lax.max(a[1], b[1])

    return lax.reduce(masked, far, widen, [values.ndim - 1])


@compiled
def any_far(curves: Curves, values: Float[Array, "..."]) -> Bool[Array, ""]:
    return is_far(curves, values).any()
