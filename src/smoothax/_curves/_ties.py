"""Points that share a position, pooled into one."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from smoothax._arrays import _loops
from smoothax._arrays._compile import compiled
from smoothax._arrays._indexing import gather, previous_mark
from smoothax._arrays._shapes import Places, Points, Reals
from smoothax._arrays._tracing import anywhere


class Ties(NamedTuple):
    """What pooling takes from the caller's points, and the criteria still count."""

    y: Points
    deviations: Points  # from the pooled value at their place
    weights: Points  # 0 in the gaps


@compiled
def pool_ties(y: Points, weights: Reals, places: Places, length: int) -> tuple[Array, Array, Ties]:
    """The weighted mean and the total weight at each place. The mean is NaN where that is 0."""
    weights = jnp.where(jnp.isnan(y), 0, weights)
    weights = jnp.where(((places < 0) | jnp.isinf(y)) & (weights > 0), np.nan, weights)
    y = jnp.where(weights > 0, y, 0)

    @functools.partial(jnp.vectorize, signature="(n),(n),(n)->(d),(d),(n)")
    def one(y: Array, weights: Array, places: Array) -> tuple[Array, Array, Array]:
        places, used = jnp.maximum(places, 0), weights > 0
        total = jax.ops.segment_sum(weights, places, length)
        # Measured from one of the values, so that a lone point keeps every digit.
        top = jax.ops.segment_max(jnp.where(used, lax.stop_gradient(y), -np.inf), places, length)
        above = jnp.where(used, y - top[places], 0)
        shares = weights / jnp.where(total > 0, total, 1)[places]
        shift = jax.ops.segment_sum(shares * above, places, length)
        return top + shift, total, jnp.where(used, above - shift[places], 0)

    if y.shape[-1] == length:  # a traced grid is most often in order, and a scatter is slow
        moved = anywhere(places != np.arange(length, dtype=np.int32))
        found = _loops.cond(moved, lambda: one(y, weights, places), lambda: (y, weights, 0 * y))
    else:
        found = one(y, weights, places)
    return jnp.where(found[1] == 0, np.nan, found[0]), found[1], Ties(y, found[2], weights)


def profile_on_grid(profile: Points, places: Places, length: int) -> Float[Array, "*batch d"]:
    """The mean at each place, and at an empty one that of the place before, on a ring."""
    means = pool_ties(profile, (places >= 0).astype(profile.dtype), places, length)[0]
    before = previous_mark(~jnp.isnan(means), -1)
    means = gather(means, jnp.where(before < 0, before[..., -1:], before))
    return means + 0 * lax.stop_gradient(profile).sum(-1, keepdims=True)  # a NaN is no gap here
