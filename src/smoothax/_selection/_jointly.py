"""Doubts about an automatic choice that only a whole batch shows. They change no value."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from smoothax._arrays import _loops
from smoothax._arrays._indexing import shifted
from smoothax._arrays._shapes import Points, Scalar
from smoothax._interface._status import Status

_MOST_SHARED = 0.5  # Beyond this, more signal than noise was removed.
_RELATED = 0.25  # the correlation of curves that have a quarter of their variance in common
_SIGNIFICANT = 4  # standard errors
_COPY = 1e-6  # the share of a copy's roughness that the original does not explain
_MOST_DOUBTFUL = 0.25  # of the curves


def shares_what_was_removed(y: Points, values: Points, paired: bool) -> Bool[Array, ""]:
    """Whether the curves' residuals are alike, as those of independent noise are not. NaN is a gap.

    The curves themselves must be alike too: what unrelated ones share is more likely noise from a
    common source. Copies of one curve do not count, and nor do a complex curve's two parts.
    """
    axes = tuple(range(paired, y.ndim - 1))
    if math.prod(y.shape[paired:-1]) < 2:
        return jnp.array(False)
    removed = _normalised(y - values)
    correlation, count = _mean_correlation(removed, axes)
    whole = removed.sum(axes, keepdims=True)
    # Smooth residuals are more easily alike by chance.
    rho = jnp.sum(whole * shifted(whole, 1)) / jnp.sum(whole**2)
    points = jnp.sum(whole != 0, -1, dtype=np.float32).max()
    freedom = points * (1 - rho**2) / (1 + rho**2) * (count - 1)
    alike = (correlation > _MOST_SHARED) & (correlation**2 * freedom > _SIGNIFICANT**2)

    def are_repeats() -> Bool[Array, ""]:
        kept = jnp.where(jnp.isnan(y), np.nan, values)
        shapes = _normalised(kept - jnp.nanmean(kept, -1, keepdims=True))
        related = _mean_correlation(shapes, axes)[0] > _RELATED
        return related & ~_has_copies(y, removed * whole, axes)

    return _loops.cond(alike, are_repeats, lambda: alike)


def _normalised(terms: Points) -> Points:
    """Each curve with norm 1, or 0 if it has nothing. A gap becomes 0."""
    terms = jnp.nan_to_num(terms).astype(np.float32)  # for quicker sums
    sizes = jnp.linalg.norm(terms, axis=-1, keepdims=True)
    return terms / jnp.where(sizes > 0, sizes, np.inf)


def _mean_correlation(terms: Points, axes: tuple[int, ...]) -> tuple[Scalar, Scalar]:
    """Over all pairs of normalised curves that are not 0; and the number of such curves."""
    count = jnp.any(terms != 0, -1).sum(axes, np.float32)
    products = jnp.sum(terms.sum(axes) ** 2) - count.sum()
    return products / jnp.sum(count * (count - 1)), count.max()


def _has_copies(y: Points, likeness: Points, axes: tuple[int, ...]) -> Bool[Array, ""]:
    """Of the curve that is most like the others, but for units, an offset and gaps."""
    bends, likeness = jnp.diff(y, 2), likeness.sum(-1, keepdims=True)
    original = bends.sum(axes, keepdims=True, where=likeness == likeness.max(axes, keepdims=True))

    def total(terms: Points) -> Float[Array, "*batch 1"]:
        return terms.sum(-1, keepdims=True, where=~jnp.isnan(bends * original))

    left = bends - original * total(bends * original) / total(original**2)
    return jnp.any(jnp.sum(total(left**2) < _COPY * total(bends**2), axes) > 1)


def with_common_doubt(status: Int[Array, "*batch"], paired: bool) -> Int[Array, "*batch"]:
    """Where many curves are `UNRESOLVED`, the others have likely passed by chance."""
    doubtful, passed = status == Status.UNRESOLVED, status <= Status.AT_BOUND
    many, others = (
        jnp.sum(f.any(0) if paired else f, dtype=np.float32) for f in (doubtful, passed)
    )
    spreads = (many > 1) & (many > _MOST_DOUBTFUL * (many + others))
    return jnp.where(spreads & passed, np.int32(Status.UNRESOLVED), status)
