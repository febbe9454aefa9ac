"""The paper does not print the strengths behind Table 1 and Figure 2. Here are two candidates."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize_scalar

import smoothax as sx
from benchmarks.paper import printed
from benchmarks.paper.common import ORDERS, RHO, adapted, key, sinusoid

D, SCALE = 100, 0.2


def noisy_sinusoids(label: str, count: int) -> jax.Array:
    return sinusoid(D) + SCALE * sx.AR1(RHO).sample(key(label), (count, D))


@jax.jit
def discrepancy(estimates: jax.Array, rho: float, strengths: jax.Array) -> jax.Array:
    """‖S(estimate) − S(ρ)‖² / d in the Frobenius norm, for each estimate."""

    def smoother(rho: jax.Array) -> jax.Array:
        return sx.smooth(jnp.eye(D), 1.0, adapted(rho, strengths))

    exact = smoother(rho)
    return jax.lax.map(lambda value: jnp.sum((smoother(value) - exact) ** 2) / D, estimates)


@functools.cache
def oracle() -> np.ndarray:
    """What the paper describes: the least mean squared error at ρ = 0.6, here on the sinusoid."""
    y = noisy_sinusoids("oracle strengths", printed.REPLICATIONS)
    fit = sx.tune(y, adapted(RHO), loss=lambda z: jnp.mean((z - sinusoid(D)) ** 2), progress=False)
    return np.asarray(fit.alpha * fit.penalty.strengths)


@functools.cache
def fitted() -> np.ndarray:
    """One strength for all orders, fitted by least squares to Table 1's white column alone."""

    def misfit(exponent: float) -> float:
        strengths = np.full(len(ORDERS), 10**exponent)
        return sum(
            (np.log10(discrepancy(np.zeros(1), rho, strengths).item()) - white) ** 2
            for rho, (_, white, _) in printed.TABLE_1.items()
            if white is not None
        )

    return np.full(len(ORDERS), 10 ** minimize_scalar(misfit, bounds=(-6, 0)).x)


CANDIDATES = {"fitted": fitted, "oracle": oracle}


def describe() -> str:
    return "\n".join(
        f"- The {name} strengths are {', '.join(f'{value:.3g}' for value in candidate())}."
        for name, candidate in CANDIDATES.items()
    )
