"""How much of some stationary noise a smoother passes, given only its leverage at a point.

A profile changes slowly on the scale of the smoother's own reach. So each point is treated as if
the whole curve were smoothed as it is, and sums over frequency become polynomials in √leverage.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smoothax._checks import Scalar
from smoothax._linalg import matmul
from smoothax._noise import AbstractNoise, correlations
from smoothax._smoothing._weight_rules import Points

PILOT_ORDER = 2  # of the smoother that measures the noise, and finds the features first
WHITE_DEPENDENCE = 1.7  # a smoother correlates the residuals of white noise too
_LAGS, _NODES, _DEGREE = 96, 40, 9
_LIGHT = 0.7  # the share of the noise's variance that a light smoother passes


class Passband(NamedTuple):
    """Noise of unit variance, as smoothers see it.

    Attributes:
        passed: The polynomial for `power`.
        left: The polynomial for `residual`.
        light: The strength at which the pilot leaves some of the noise, and next to no signal.
        dependence: How many squared residuals are worth one independent square, generously.
    """

    passed: Float[Array, " terms"]
    left: Float[Array, " terms"]
    light: Scalar
    dependence: Scalar

    def power(self, leverage: Points) -> Points:
        """tr(SΣ) / tr S: the mean power at the frequencies that pass. White noise has 1."""
        return jnp.maximum(_at(self.passed, leverage), 0.02)

    def residual(self, leverage: Points) -> Points:
        """The variance that the pilot leaves in the residual."""
        return jnp.maximum(_at(self.left, leverage), 0.003)


def passband(noise: AbstractNoise, dtype: Any) -> Passband:
    rho = correlations(noise, _LAGS).astype(dtype)
    passed, left, traces, logs = (table.astype(dtype) for table in _tables())
    light = jnp.exp(jnp.asarray(logs)[jnp.argmax(matmul(traces, rho) > _LIGHT)])
    dependence = WHITE_DEPENDENCE + 5 * jnp.sum(rho[1:] ** 2)
    return Passband(matmul(passed, rho), matmul(left, rho), light, dependence)


def _at(polynomial: Float[Array, " terms"], leverage: Points) -> Points:
    x = 2 * jnp.sqrt(jnp.clip(leverage, 0, 1)) - 1
    return functools.reduce(lambda total, term: total * x + term, polynomial)


@functools.cache
def _tables() -> tuple[np.ndarray, ...]:
    """Linear maps from the autocorrelation: to the two polynomials, and to tr(SΣ) at log alphas."""
    angles, lags = np.pi * (np.arange(2048) + 0.5) / 2048, np.arange(_LAGS)
    waves = np.cos(np.outer(angles, lags)) * np.where(lags, 2, 1) / len(angles)
    waves *= np.cos(np.pi / 2 * lags / _LAGS) ** 0.5  # so that a long memory is not cut off short

    def gains(order: int, logs: np.ndarray) -> np.ndarray:
        return 1 / (1 + np.exp(logs)[:, None] * (2 * np.sin(angles / 2)) ** (2 * order))

    def at_nodes(order: int) -> np.ndarray:
        logs = np.linspace(12 * order, -10, 150)
        return gains(order, np.interp((nodes + 1) ** 2 / 4, gains(order, logs).mean(1), logs))

    nodes = np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)
    typical, logs = at_nodes(3), np.linspace(16, -6, 200)
    passed = np.polyfit(nodes, typical @ waves / typical.mean(1, keepdims=True), _DEGREE)
    left = np.polyfit(nodes, (1 - at_nodes(PILOT_ORDER)) ** 2 @ waves, _DEGREE)
    return passed, left, gains(PILOT_ORDER, logs) @ waves, logs
