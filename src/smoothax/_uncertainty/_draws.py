"""The core of `sample`.

G (√W ε + √(c α) Dᵀ η) has the covariance V, if ε is the fit's noise and η is white. So a draw is
one solve.
"""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray

from smoothax import _banded
from smoothax._arrays._compile import compiled
from smoothax._arrays._linalg import square_root
from smoothax._arrays._shapes import Curve, Points, Scalar
from smoothax._curves._curves import Curves
from smoothax._noise import AbstractNoise, astype
from smoothax._noise._sampling import Innovations
from smoothax._penalty import Penalty
from smoothax._uncertainty._bands import joined
from smoothax._uncertainty._differences import passed_power
from smoothax._uncertainty._posterior import Fitted, Posterior, is_stacked
from smoothax._uncertainty._slopes import Slope, differentiated

_POINTS, _GPU_POINTS = 2**17, 2**24  # that are drawn at a time, unless one draw has more


class _Normal(Innovations):
    """Drawn in float32, which takes half the time, and gives both dtypes the same draws."""

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        return jax.random.normal(key, shape, jnp.float32).astype(dtype)


@compiled
def draws(fit: Fitted, slope: Slope | None, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    found = _stacked_draws(fit, slope, key, math.prod(shape))
    return found.reshape(shape + fit.values.shape)


def _stacked_draws(fit: Fitted, slope: Slope | None, key: PRNGKeyArray, count: int) -> Array:
    if not count * fit.values.size:
        return jnp.zeros((count, *fit.values.shape), fit.values.dtype)
    if is_stacked(fit):
        each = eqx.filter_vmap(_stacked_draws, in_axes=(eqx.if_array(0), None, 0, None), out_axes=1)
        return each(fit, slope, jax.random.split(key, len(fit.values)), count)
    posterior = Posterior.of(fit)
    likelihood, kernel, size = posterior.likelihood, posterior.kernel, posterior.size
    centres = posterior.on_grid()
    powers = posterior.map(lambda c, *args: passed_power(c.system(*args), kernel))

    def part(key: PRNGKeyArray, centre: Points) -> Array:
        keys = jax.random.split(key, centre.shape[:-1])
        errors = size * posterior.map(functools.partial(_error, posterior.noise), powers, keys)
        if slope is None:
            return posterior.shown(likelihood.inverse(centre + errors))
        if posterior.has_link:
            return differentiated(posterior, slope, likelihood.inverse(centre + errors))
        # Apart, so that the curve's level does not round the errors' differences away.
        return differentiated(posterior, slope, centre) + differentiated(posterior, slope, errors)

    def one(key: PRNGKeyArray) -> Array:
        return joined(jax.vmap(part)(jax.random.split(key, len(centres)), centres))

    points = _GPU_POINTS if _banded.is_accelerated(fit.values) else _POINTS
    in_chunks = _banded.in_chunks(jax.vmap(one), 1, max(points // centres.size, 1))
    return in_chunks(jax.random.split(key, count))


def _error(
    noise: AbstractNoise,
    curve: Curves,
    penalty: Penalty,
    alpha: Scalar,
    power: Scalar,
    key: PRNGKeyArray,
) -> Curve:
    """One curve's draw from V, at unit scale."""
    system, law = curve.system(penalty, alpha), _Normal("gaussian", jnp.zeros(()))
    first, second = jax.random.split(key)
    passed = astype(noise)._sample(first, (curve.length,), law).astype(alpha.dtype)
    white = law.draw(second, (len(system.spans), curve.length), alpha.dtype)
    force = square_root(curve.observed_weights()) * passed
    return _banded.push(system, force, square_root(power) * white)
