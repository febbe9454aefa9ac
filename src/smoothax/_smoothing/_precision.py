"""Where rounding error starts to show in a smoothed curve."""

from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from smoothax import _banded
from smoothax._arrays._tracing import constant
from smoothax._curves._curves import Curves
from smoothax._penalty import Penalty, is_conventional, stages, width_of
from smoothax._penalty._levels import has_zeros, stiffest
from smoothax._penalty._system import DEEPEST_ADAPTED
from smoothax._smoothing._smooth import smooth_one

TOLERATED = 1e-3  # relative to the curve's largest value
REFINABLE = 0.05  # the relative error of a plain solve from which refinement may not recover


def amplification(penalty: Penalty, alpha: Any, length: int, scheme: str, xp: ModuleType) -> Any:
    """About how many times the dtype's epsilon the relative error of `smooth` is.

    Errors pile up over the smoother's reach, the number of points it averages. Orders above the
    depth of the state lose a further factor of the reach each, and a blind penalty loses √alpha.
    A profile counts with its greatest value.
    `benchmarks/accuracy.py` shows where the warning falls, beside the true error.
    """
    if scheme == "sequential":
        parts = (amplification(stage, alpha, length, "", xp) for _, stage in stages(penalty))
        return sum(parts)
    strengths = alpha[..., None] * xp.asarray(stiffest(penalty, xp).strengths, alpha.dtype)
    orders = np.array(penalty.orders, strengths.dtype)
    reach = xp.clip(strengths ** (0.5 / orders), 1, length)
    if is_conventional(penalty):
        return reach.max(-1) / 4
    lost = xp.maximum(reach / 4, reach ** (orders - DEEPEST_ADAPTED)).max(-1)
    active = strengths > 0
    blind = (active.sum(-1) == 1) | ~(active & (orders % 2 == 0)).any(-1)
    unseen = (8 if penalty.periodic else 2) * xp.sqrt(strengths.max(-1))
    return lost + xp.where(blind & (xp.asarray(penalty.eta) == 1), unseen, 0)


def is_inexact(curves: Curves, penalty: Penalty, alpha: Array, scheme: str, traces: bool) -> Array:
    """Whether normalised curves, smoothed once forwards and once backwards, disagree.

    No formula foresees the error on clustered grids and very uneven weights, and this measures it.
    """

    def solved(curve: Curves, penalty: Penalty, alpha: Array) -> tuple[Array, Array]:
        edf = (
            _banded.invert(curve.system(penalty, alpha)).trace if traces else jnp.zeros_like(alpha)
        )
        values = smooth_one(curve, penalty, alpha, scheme)
        # A solve that failed for all its points has underflowed.
        if curve.layout.spacing is not None:
            enough = jnp.sum(curve.observed_weights() > 0) > width_of(penalty)
            enough &= ~has_zeros(penalty)
            edf = jnp.where(enough & (alpha > 0) & jnp.isnan(values[0]), np.inf, edf)
        ages = curve.layout.ages
        return (values if ages is None else jnp.where(ages < 0, np.nan, values)), edf

    curves, penalty, alpha = constant((curves, penalty, alpha))
    (one, edf), (other, again) = (
        c.map(solved, p, alpha) for c, p in ((curves, penalty), curves.mirrored(penalty))
    )
    other, eps = jnp.flip(other, -1), float(np.finfo(one.dtype).eps)
    extent = jnp.nanmax(one, -1) - jnp.nanmin(one, -1)
    # A flat result has no extent to speak of, and is known no better than its noise allows.
    weights = curves.observed_weights()
    noise = jnp.nansum(weights * jnp.abs(curves.y - one), -1) / weights.sum(-1)
    extent = jnp.fmax(extent, noise / jnp.sqrt(jnp.sum(weights > 0, -1, dtype=noise.dtype)))
    allowed = TOLERATED / 2 * extent + 2 * eps * jnp.nanmax(jnp.abs(one), -1)
    differ = (jnp.abs(one - other) > allowed[..., None]) | (jnp.isnan(one) != jnp.isnan(other))
    return (
        differ.any(-1)
        | jnp.isinf(edf)
        | (jnp.abs(edf - again) > TOLERATED / 2 * jnp.maximum(edf, 10))
    )
