"""Filled-in values that lie far outside the data, as a polynomial does in a long gap."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smoothax._checks import warn
from smoothax._compile import compiled
from smoothax._smoothing._curves import Curves
from smoothax._smoothing._layout import gather

REMEDY = "Pass `extrapolate=False` or `max_gap` to leave them NaN, or use a lower order."


def exceeds(ranges: Float[Array, "*batch 4"]) -> Bool[Array, "*batch"]:
    """Whether the second range passes the first by more than the first's own extent."""
    low, high, least, most = jnp.moveaxis(ranges, -1, 0)
    margin = 1.001 * (high - low) + float(np.finfo(low.dtype).eps) ** 0.5 * jnp.abs(high)
    return (least < low - margin) | (most > high + margin)


def is_far(given: Curves, values: Float[Array, "..."]) -> Bool[Array, "*batch"]:
    """For `restored` values. Two points have no range to speak of, and give only a line."""
    curves = given.arranged()
    values, seen = jnp.moveaxis(values, given.caller_axis, -1), curves.observed_weights() > 0
    filled = ~gather(seen, curves.places) & ~jnp.isnan(values)
    ends = [
        reduce(jnp.where(mask, array, initial), -1)
        for array, mask in ((curves.y, seen), (values, filled))
        for reduce, initial in ((jnp.min, np.inf), (jnp.max, -np.inf))
    ]
    return exceeds(jnp.stack(jnp.broadcast_arrays(*ends), -1)) & (seen.sum(-1) > 2)


@compiled
def any_far(curves: Curves, values: Float[Array, "..."]) -> Bool[Array, ""]:
    return is_far(curves, values).any()


def warn_extrapolated() -> None:
    warn(f"Gaps were filled with values far outside the range of the data. {REMEDY}")
