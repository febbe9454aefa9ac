"""Spikes in blank recordings: points that stand out from their neighbours on both sides."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from smoothax._arrays import _loops
from smoothax._arrays._compile import compiled
from smoothax._arrays._indexing import shifted
from smoothax._arrays._shapes import Points, Scalar
from smoothax._curves._chunks import spread_indices

_LAGS = (1, 4)  # The second finds the middle of a burst of up to so many points.
_SHORTEST = 32  # points of a blank in which a burst can be told from heavy tails
_LEAST = 4.0  # standard deviations. More points raise it to where noise gives about one spike.
_CLIP, _ROUNDS = 3.5, 10  # of the sigma clipping
_ENOUGH = 2**15  # points for a standard deviation, within 0.5%
# Shares of the roughness from which spikes matter: any, and those at three times the threshold.
# Student's noise with 5 degrees of freedom has about a third of either.
_MATTERS, _MATTERS_IF_GROSS = 0.2, 0.02


@compiled
def without_spikes(samples: Float[Array, "*n d"]) -> Float[Array, "*n d"]:
    """With a gap for each spike. An infinity stays, to be refused."""
    spikes = jnp.stack([_bends(samples, lag)[1] for lag in _LAGS]).any(0)
    spikes |= _is_ill_predicted(jnp.where(spikes, np.nan, lax.stop_gradient(samples)))
    return jnp.where(spikes & ~jnp.isinf(samples), np.nan, samples)


@compiled
def spikes_matter(samples: Float[Array, "*n d"]) -> Bool[Array, ""]:
    """Whether they make so much of the roughness that they would mislead an estimate."""

    def matter(lag: int) -> Bool[Array, ""]:
        heights, is_spike = _bends(samples, lag)
        # A jump bends the points on either side alike, and leaving them out would not mend it.
        beside = (shifted(heights, by, 0.0) for by in (-lag, lag))
        is_spike &= jnp.maximum(*beside) < 0.75 * heights
        squares = jnp.minimum(heights, 1e9) ** 2
        total = squares.sum() / 1.5  # a spike bends its two neighbours by half as much
        any_, gross = (squares.sum(where=is_spike & (heights > least)) for least in (1, 3))
        return (any_ > _MATTERS * total) | (gross > _MATTERS_IF_GROSS * total)

    lags = _LAGS if samples.shape[-1] >= _SHORTEST else _LAGS[:1]
    return jnp.stack([matter(lag) for lag in lags]).any()


def _bends(samples: Float[Array, "*n d"], lag: int) -> tuple[Points, Bool[Array, "*n d"]]:
    """How many thresholds each point stands out by, or 0 if unknown; and whether it is a spike.

    It is compared with the mean of the points `lag` before and after, or beside a gap with one.
    """
    y = lax.stop_gradient(samples)
    before, after = (y - shifted(y, by, np.nan) for by in (-lag, lag))
    bend, threshold = before / 2 + after / 2, _threshold(y)
    step = jnp.fmax(jnp.abs(before), jnp.abs(after)) / _deviation(before)
    one_sided = jnp.isnan(bend)
    heights = jnp.where(one_sided, step, jnp.abs(bend) / _deviation(bend)) / threshold
    is_peak = jnp.minimum(jnp.abs(before), jnp.abs(after)) > jnp.abs(bend) / 4
    is_peak &= (before > 0) == (after > 0)
    heights = jnp.where(jnp.isfinite(heights), heights, 0)
    return heights, (heights > 1) & (one_sided | is_peak)


def _is_ill_predicted(y: Points) -> Bool[Array, "*n d"]:
    """Smaller spikes, once the large ones are gone, by the best mix of near and further points."""
    near, *further = (
        y - shifted(y, -k, np.nan) / 2 - shifted(y, k, np.nan) / 2 for k in (1, 2, 3, 4)
    )
    far = sum(further) / len(further)
    near, far = (bend / _deviation(near) for bend in (near, far))
    share = jnp.nanmean(far * (far - near)) / jnp.nanmean((far - near) ** 2)
    errors = far + share * (near - far)
    return jnp.abs(errors) > _threshold(y) * _deviation(errors)


def _threshold(y: Points) -> float:
    return max(_LEAST, math.sqrt(2 * math.log(y.size)))


def _deviation(values: Points) -> Scalar:
    """The standard deviation of the Gaussian bulk, by clipping their mean absolute value.

    Noise in a few coarse steps is mostly 0, and then nothing is clipped.
    """
    sizes = jnp.abs(values).reshape(-1)[spread_indices(values.size, _ENOUGH)]

    def below(limit: Array | float) -> Scalar:
        return math.sqrt(math.pi / 2) * sizes.mean(where=sizes < limit)

    plain = below(np.inf)
    clipped = _loops.fori_loop(0, _ROUNDS, lambda _, size: below(_CLIP * size), plain)
    return jnp.where(clipped > 0, clipped, plain)
