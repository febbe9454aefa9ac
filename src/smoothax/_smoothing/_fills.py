"""Filled-in values that lie far outside the data, as a polynomial does in a long gap."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smoothax._checks import warn
from smoothax._smoothing._curves import Curves

REMEDY = "Pass `extrapolate=False` or `max_gap` to leave them NaN, or use a lower order."


def exceeds(ranges: Float[Array, "*batch 4"]) -> Bool[Array, "*batch"]:
    """Whether the second range passes the first by more than the first's own extent."""
    low, high, least, most = jnp.moveaxis(ranges, -1, 0)
    margin = 1.001 * (high - low) + float(np.finfo(low.dtype).eps) ** 0.5 * jnp.abs(high)
    return (least < low - margin) | (most > high + margin)


def is_far(curves: Curves, values: Float[Array, "*batch d"]) -> Bool[Array, "*batch"]:
    """For arranged curves. Two points have no range to speak of, and give only a line."""
    y, seen = curves.y, curves.observed_weights() > 0
    shown = ~seen if curves.hidden is None else ~seen & ~curves.hidden
    if curves.ages is not None:
        shown &= curves.ages >= 0
    if curves.places is not None:
        shown &= jnp.arange(curves.length, dtype=np.int32) <= curves.places.max(-1, keepdims=True)
    ends = [
        reduce(jnp.where(mask, array, initial), -1)
        for array, mask in ((y, seen), (values, shown))
        for reduce, initial in ((jnp.min, np.inf), (jnp.max, -np.inf))
    ]
    return exceeds(jnp.stack(jnp.broadcast_arrays(*ends), -1)) & (seen.sum(-1) > 2)


def warn_extrapolated() -> None:
    warn(f"Gaps were filled with values far outside the range of the data. {REMEDY}")
