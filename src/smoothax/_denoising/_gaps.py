"""Calm fills. A penalty of high order continues a polynomial into a long gap, and runs away.

Far from any observation it is therefore weakened. And in a long gap or a missing end a penalty of
order 1 joins it: the prior of a random walk that strays, over the gap's length, as far as two
points of the curve typically differ. The fill levels off, and its band widens to the data's spread.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from smoothax._denoising._local import mean
from smoothax._denoising._search import Found
from smoothax._smoothing._curves import Curves
from smoothax._smoothing._layout import gather, next_mark, previous_mark
from smoothax._smoothing._weight_rules import Points

_NEAREST = 2.0  # points: a fill as close as this to an observation is never far
_SHARE = 0.02  # of the curve's length: one that is further away always is


def calmed(curves: Curves, found: Found) -> tuple[Points, Points, Bool[Array, "*batch 1"]]:
    """The profile of the chosen order; that of order 1; and whether there is any long gap."""
    d, dtype = curves.length, curves.y.dtype
    seen = jnp.broadcast_to(curves.observed_weights() > 0, curves.y.shape)
    x = jnp.arange(d, dtype=dtype).reshape(*[1] * (seen.ndim - 1), d)
    if curves.spacing is not None:
        x = jnp.pad(curves.spacing.cumsum(-1), [(0, 0)] * (seen.ndim - 1) + [(1, 0)])
    before, after = previous_mark(seen, -1), next_mark(seen, d)
    left, right = (gather(x, jnp.clip(index, 0, d - 1)) for index in (before, after))
    distance = jnp.minimum(
        jnp.where(before < 0, jnp.inf, x - left), jnp.where(after == d, jnp.inf, right - x)
    )
    reach = jnp.minimum(found.reach, _SHARE * d)
    near = jnp.maximum(reach, _NEAREST)
    at_end = (before < 0) | (after == d)
    long = ~seen & ((right - left > 2 * near) | at_end)
    if curves.ages is not None:
        long &= curves.ages >= 0

    # Standardised curves are centred. A step of the walk has a variance of 2 · spread / length.
    spread = mean(curves.y**2, seen.astype(dtype))
    walk = found.size.level * (right - left) / (2 * jnp.maximum(spread, found.size.level))
    loose = jnp.minimum(found.profile, reach ** (2 * found.order.astype(dtype)))
    # Nothing holds the far side of a missing end, so there the slope dies away within the reach.
    loose = jnp.where(at_end, loose * jnp.minimum(walk / reach**2, 1), loose)
    loose = jnp.where(found.order == 1, walk, loose)
    profile = jnp.where(
        long & (distance > jnp.where(at_end, reach / 2, near)), loose, found.profile
    )
    any_long = long.any(-1, keepdims=True)
    first = jnp.where(any_long & (found.order > 1), jnp.where(long, walk, 0), profile)
    return profile, first, any_long
