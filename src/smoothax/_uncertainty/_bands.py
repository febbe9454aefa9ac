"""The cores of `stderr`, `band` and `derivative`."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array

from smoothax._arrays._compile import compiled
from smoothax._arrays._indexing import gather, next_mark, previous_mark
from smoothax._arrays._shapes import Places, Points, Reals
from smoothax._uncertainty._posterior import Posterior, unstacked
from smoothax._uncertainty._simultaneous import critical_values, independent
from smoothax._uncertainty._slopes import Slope, differentiated, slope_errors


@compiled
@unstacked
def derivative_values(posterior: Posterior, slope: Slope) -> Array:
    return joined(_derivative(posterior, slope))


@compiled
@unstacked
def standard_errors(posterior: Posterior, slope: Slope | None) -> Array:
    return _errors(posterior, slope)


@compiled
@unstacked
def edges(
    posterior: Posterior, slope: Slope | None, level: Reals, simultaneous: bool, prediction: bool
) -> tuple[Array, Array]:
    tail, axis = (1 - jnp.asarray(level)).astype(posterior.scale.dtype), posterior.axis
    values, likelihood, quantile = posterior.values, posterior.likelihood, -ndtri(tail / 2)
    sizes = jnp.moveaxis(_errors(posterior, slope), axis, -1)
    missing = jnp.isnan(sizes)
    sizes = jnp.where(missing, 0, sizes)
    if simultaneous and prediction:
        quantile = independent(jnp.sum(~missing, -1, tail.dtype, keepdims=True).clip(1), tail)
    elif simultaneous:
        order = slope.order if slope else 0
        quantile = jnp.fmax(critical_values(posterior, order, tail), quantile)
        if posterior.penalty.profile is None:
            bias = jnp.where(missing, 0, jnp.moveaxis(_bias(posterior, slope), axis, -1))
            sizes = jnp.hypot(sizes, bias)

    if slope is not None:
        values = jnp.moveaxis(_derivative(posterior, slope), axis, -1)
        found = values - quantile * sizes, values + quantile * sizes
    elif prediction:
        scale = posterior.scale * jnp.sqrt(posterior.unit)
        found = likelihood.predicted(values, sizes, scale, _new_weights(posterior), quantile)
    else:
        found = likelihood.interval(values, quantile * sizes)
    low, high = (jnp.moveaxis(joined(jnp.where(missing, np.nan, a)), -1, axis) for a in found)
    return low, high


def joined(parts: Array) -> Array:
    return jax.lax.complex(*parts) if len(parts) == 2 else parts[0]


def _errors(posterior: Posterior, slope: Slope | None) -> Array:
    if slope is not None:
        return slope_errors(posterior, slope)
    found = posterior.shown(posterior.size * posterior.deviations)
    if not posterior.has_link:
        return found
    gains = jnp.moveaxis(posterior.likelihood.variance(posterior.values[0]), -1, posterior.axis)
    return jnp.where(jnp.isnan(found), np.nan, jnp.nan_to_num(found) * gains)


def _derivative(posterior: Posterior, slope: Slope) -> Array:
    values = posterior.likelihood.inverse(posterior.on_grid())
    return jax.vmap(functools.partial(differentiated, posterior, slope))(values)


def _bias(posterior: Posterior, slope: Slope | None) -> Array:
    """Tukey's twicing. The errors allow for bias on average, but one strength for a whole curve
    leaves most of it at the sharpest features, and there a simultaneous band fails first."""

    def of_part(eta: Points) -> Array:
        inverse = posterior.likelihood.inverse
        lost = inverse(eta) - inverse(posterior.resmoothed(eta))
        return posterior.shown(lost) if slope is None else differentiated(posterior, slope, lost)

    return jax.vmap(of_part)(posterior.on_grid())


def _new_weights(posterior: Posterior) -> Points:
    """The weight of one more observation at each of the caller's points.

    Pooled points take their mean weight. A gap takes the mean variance of the points beside it.
    """
    likelihood, own = posterior.likelihood, posterior.weights
    places = posterior.curves.layout.places
    weights = posterior.curves.observed_weights() * posterior.unit
    if posterior.has_link:
        variance = likelihood.variance(likelihood.inverse(posterior.on_grid()[0]))
        weights = jnp.where(variance > 0, weights / jnp.where(variance > 0, variance, 1), 0)
    if places is not None:
        weights /= _multiplicities(places, weights.shape[-1]).astype(weights.dtype).clip(1)
    seen, d = weights > 0, weights.shape[-1]
    before, after = previous_mark(seen, -1), next_mark(seen, d)
    sides = jnp.where(before < 0, after, before), jnp.where(after == d, before, after)
    variances = [gather(1 / jnp.where(seen, weights, 1), side.clip(0, d - 1)) for side in sides]
    weights = gather(2 / (variances[0] + variances[1]), places)
    return weights if own is None else jnp.where(own > 0, own, weights)


def _multiplicities(places: Places, length: int) -> Array:
    def count(places: Array) -> Array:
        return jax.ops.segment_sum(jnp.ones_like(places), places, length)  # which drops −1

    return jnp.vectorize(count, signature="(n)->(d)")(places)
