"""Matérn noise of half-integer smoothness."""

import math
import numbers
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from smoothax._arrays._compile import compiled
from smoothax._arrays._shapes import Reals
from smoothax._interface._checks import nan_unless, positive
from smoothax._interface._storage import public, widening
from smoothax._noise._base import AbstractNoise, Lags
from smoothax._noise._parameters import as_parameter, dtype_of, ravel
from smoothax._noise._realisation import Realisation
from smoothax._noise._sampling import Innovations, Samples, run_recurrence

# The autocorrelation as a combination of x^j exp(−x) / j!.
_COEFFICIENTS = {0.5: (1.0,), 1.5: (1.0, 1.0), 2.5: (1.0, 1.0, 2 / 3)}
_FAR = 1000.0  # exp(−x) is 0 from here on, and a cap keeps the polynomial finite


@public
@widening("lengthscale")
class Matern(AbstractNoise):
    """Matérn noise. With x = √(2 nu) |k| / lengthscale, autocorrelation(k) is

    - exp(−x) for nu = 0.5, which is `AR1(exp(−1 / lengthscale))`;
    - (1 + x) exp(−x) for nu = 1.5;
    - (1 + x + x² / 3) exp(−x) for nu = 2.5.

    Args:
        lengthscale: The range of the correlation, in grid points.
        nu: The smoothness. It is fixed, not estimated.

    Examples:
        >>> import smoothax as sx
        >>> round(float(sx.Matern(2.0, nu=1.5).autocorrelation(1)), 4)
        0.7849
    """

    lengthscale: Reals
    nu: float = eqx.field(static=True)
    _most_axes = 0

    def __init__(self, lengthscale: Float[ArrayLike, ""], nu: float = 1.5) -> None:
        if not isinstance(nu, numbers.Real) or nu not in _COEFFICIENTS:
            raise ValueError(f"`nu` must be the number 0.5, 1.5 or 2.5. Got {nu!r}.")
        self.nu = float(nu)
        self.lengthscale = positive(as_parameter(lengthscale, "lengthscale", 0), "lengthscale")

    def autocorrelation(self, lags: Lags) -> Float[Array, "..."]:
        """The autocorrelation at `lags`."""
        rate = self._rate()
        x = jnp.minimum(rate * jnp.abs(jnp.asarray(lags, rate.dtype)), _FAR)
        polynomial = jnp.zeros_like(x)
        for j, coefficient in reversed(list(enumerate(_COEFFICIENTS[self.nu]))):
            polynomial = polynomial * x + coefficient / math.factorial(j)
        return polynomial * jnp.exp(-x)

    def _rate(self) -> Float[Array, ""]:
        """The step in x between neighbouring points."""
        lengthscale = jnp.asarray(self.lengthscale, dtype_of(self))
        rate = math.sqrt(2 * self.nu) / jnp.maximum(lengthscale, 1 / _FAR)
        return nan_unless((lengthscale > 0) & (lengthscale < jnp.inf), rate)

    @compiled
    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...], law: Innovations) -> Samples:
        # The noise is the last of a chain of identical first-order filters on continuous white
        # noise. Their state gains the covariance ∫ x^(i + j) exp(−2x) / (i! j!) dx, over one step
        # between points and over all x before the first.
        transition = self._realisation(0)[0]
        size, dtype = len(transition), transition.dtype
        stationary = np.array(
            [[math.comb(i + j, i) / 2 ** (i + j) for j in range(size)] for i in range(size)]
        )
        stationary = (stationary / stationary[-1, -1]).astype(dtype)
        powers = np.add.outer(np.arange(size), np.arange(size)).astype(dtype)
        step = stationary * jax.lax.igamma(powers + 1, jnp.full_like(powers, 2 * self._rate()))
        white = law.draw(key, (size, *shape), dtype)
        inputs = jnp.tensordot(jnp.linalg.cholesky(step), white, 1, precision="highest")
        start = jnp.tensordot(np.linalg.cholesky(stationary), white[..., 0], 1, precision="highest")
        values = run_recurrence(transition, inputs.at[..., 0].set(start))[-1]
        return nan_unless(jnp.isfinite(self._rate()), values)

    def _unconstrained(self) -> Float[Array, " 1"]:
        return jnp.log(ravel(self)[0])

    def _constrained(self, u: Float[Array, " 1"]) -> Self:
        return ravel(self)[1](jnp.exp(u))

    def _realisation(self, length: int) -> Realisation:
        # The state is x^j exp(−x) / j!, whose entries all lie in [0, 1].
        rate = self._rate()
        outflow = jnp.asarray(_COEFFICIENTS[self.nu], rate.dtype)
        size = len(outflow)
        inflow = jnp.stack([rate**j / math.factorial(j) for j in range(size)]) * jnp.exp(-rate)
        below = np.subtract.outer(np.arange(size), np.arange(size))
        return jnp.tril(inflow[np.abs(below)]), inflow, outflow
