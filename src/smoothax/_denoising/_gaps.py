"""Calm fills. A penalty of high order continues a polynomial into a long gap, and runs away.

Far from any observation it is therefore weakened. And in a long gap or a missing end the penalty
of order 1 becomes the prior of a random walk that strays, over the gap's length, as far as two
points of the curve typically differ. The fill levels off, and its band widens to the data's spread.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from smoothax._arrays._indexing import gather, next_mark, previous_mark
from smoothax._arrays._shapes import Points
from smoothax._curves._curves import Curves
from smoothax._denoising._network import Chosen
from smoothax._denoising._pyramid import Length, mean

_NEAREST = 2.0  # points: a fill as close as this to an observation is never far
_SHARE = 0.02  # of the curve's length: one that is further away always is


def calmed(
    curves: Curves, chosen: Chosen, length: Length
) -> tuple[Points, Points, Bool[Array, "*batch 1"]]:
    """The logs of the profile and of that of order 1; and whether each curve has a long gap.

    If it has, order 1 is to have a strength of 1.
    """
    d, dtype = curves.length, curves.y.dtype
    points = d if length is None else length
    seen = jnp.broadcast_to(curves.observed_weights() > 0, curves.y.shape)
    x = jnp.arange(d, dtype=dtype).reshape(*[1] * (seen.ndim - 1), d)
    if curves.layout.spacing is not None:
        x = jnp.pad(curves.layout.spacing.cumsum(-1), [(0, 0)] * (seen.ndim - 1) + [(1, 0)])
    before, after = previous_mark(seen, -1), next_mark(seen, d)
    left, right = (gather(x, jnp.clip(index, 0, points - 1)) for index in (before, after))
    distance = jnp.minimum(
        jnp.where(before < 0, jnp.inf, x - left), jnp.where(after == d, jnp.inf, right - x)
    )
    powers, mass = 2 * np.arange(1, chosen.strengths.shape[-1] + 1, dtype=dtype), seen.astype(dtype)
    size = jnp.asarray(points, dtype)
    density, furthest = mass.sum(-1, keepdims=True) / size, jnp.maximum(_SHARE * size, 0.5)
    typical = chosen.strengths + mean(chosen.profile, mass) - jnp.log(density)
    reach = jnp.clip(jnp.exp((typical / powers).max(-1, keepdims=True)), 0.5, furthest)
    near = jnp.maximum(reach, _NEAREST)
    at_end = (before < 0) | (after == d)
    long = ~seen & ((right - left > 2 * near) | at_end)
    if curves.layout.ages is not None:
        long &= curves.layout.ages >= 0
    far = long & (distance > jnp.where(at_end, reach / 2, near))

    # A step of the walk has twice the curve's variance, over the gap's length.
    walk = jnp.log((right - left) / 2) + jnp.fmin(2 * chosen.size[..., None], 0)
    loose = (powers * jnp.log(reach) - chosen.strengths)[..., 1:].min(-1, keepdims=True, initial=99)
    # Nothing holds the far side of a missing end, so there the slope dies away within the reach.
    loose += jnp.where(at_end, jnp.minimum(walk - 2 * jnp.log(reach), 0), 0)
    profile = jnp.where(far, jnp.minimum(chosen.profile, loose), chosen.profile)
    own = chosen.strengths[..., :1] + chosen.profile
    first = jnp.where(far, walk, jnp.where(long, jnp.logaddexp(own, walk), own))
    any_long = long.any(-1, keepdims=True)
    return profile, jnp.where(any_long, first, profile), any_long
