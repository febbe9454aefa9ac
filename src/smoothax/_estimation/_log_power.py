"""A periodogram in logarithms, with its errors, and what a given spectrum would put in it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smoothax._arrays._linalg import matmul
from smoothax._estimation._periodogram import Periodogram, bands
from smoothax._estimation._shapes import FREQUENCIES

_ROUGHNESS = 0.08  # The error of any shape in a band on the plateau,
_ROUGHNESS_PER_DEPTH = 0.15  # and how it grows with the fall from there.
_LOW = (0.01, 0.07)  # Cycles per point. The fall is measured from the weakest band between.


class LogPower(NamedTuple):
    """The bands' log power, without the bias of a logarithm."""

    frequency: Float[np.ndarray, " bands"]  # in cycles per point
    value: Float[Array, " bands"]
    depth: Float[Array, " bands"]  # how far it has fallen from the low frequencies
    sampling: Float[Array, " bands"]  # the variance of its sampling error
    model: Float[Array, " bands"]  # that of the error with which a shape follows the true spectrum
    weight: Float[Array, " bands"]  # 1 over their sum


def log_power(found: Periodogram) -> LogPower:
    frequency = bands(found.response.shape[1])[1].astype(found.power.dtype)
    inverse = 1 / jnp.maximum(found.freedom, 1)
    value = jnp.log(found.power) + inverse + inverse**2 / 3
    slow = (frequency > _LOW[0]) & (frequency < _LOW[1])
    depth = jnp.maximum(value.min(where=slow, initial=np.inf) - value, 0)
    # The band before a cliff depends on where exactly the cliff is.
    ahead = jnp.append(depth[1:], depth[-1])
    model = (_ROUGHNESS + _ROUGHNESS_PER_DEPTH * jnp.maximum(depth, ahead / 2)) ** 2
    sampling = 2 * inverse * (1 + inverse)
    return LogPower(frequency, value, depth, sampling, model, 1 / (sampling + model))


def log_expected(
    found: Periodogram, autocorrelation: Float[Array | np.ndarray, "*shapes lags"]
) -> Float[Array, "*shapes bands"]:
    eps = float(jnp.finfo(found.power.dtype).eps)
    least = eps * autocorrelation[..., :1] * found.response[:, 0]
    return jnp.log(jnp.maximum(matmul(autocorrelation, found.response.T), least))


def log_expected_of(found: Periodogram, power: Float[Array, " frequencies"]) -> Array:
    waves = np.cos(2 * np.pi * np.outer(FREQUENCIES, np.arange(found.response.shape[1])))
    return log_expected(found, matmul(power, (waves / len(waves)).astype(power.dtype)))
