"""For sampling: innovations, linear recurrences, and Gaussian curves of any covariance."""

import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from smoothax._arrays import _loops
from smoothax._arrays._compile import compiled
from smoothax._arrays._linalg import matmul
from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import known
from smoothax._interface._checks import nan_unless, one_of, positive, require
from smoothax._noise._parameters import as_parameter

Samples = Float[Array, "*batch d"]

_LONGEST_DENSE = 512
_MOST_DOUBLINGS = 6
_NOT_A_COVARIANCE = (
    "`autocorrelation` must be finite, 1 at lag 0 and positive definite. Check its formula and "
    "its parameters."
)


class Innovations(eqx.Module):
    """A law with mean 0 and variance 1."""

    name: str = eqx.field(static=True)
    df: Reals

    @classmethod
    def named(cls, name: str, df: ArrayLike | None) -> Self:
        one_of(name, ("gaussian", "laplace", "student-t"), "innovations")
        if df is not None and name != "student-t":
            raise ValueError('`df` applies only with `innovations="student-t"`.')
        return cls(name, positive(as_parameter(5.0 if df is None else df, "df", 0), "df", above=2))

    def draw(self, key: PRNGKeyArray, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        if self.name == "gaussian":
            return jax.random.normal(key, shape, dtype)
        if self.name == "laplace":
            return jax.random.laplace(key, shape, dtype) * math.sqrt(0.5)
        # One coordinate of a bivariate t, whose radius has an explicit quantile function. Unlike
        # a ratio with a gamma variate, this needs no rejection loop.
        df = jnp.asarray(self.df, dtype)
        radial, angular = jax.random.uniform(key, (2, *shape), dtype)
        radius = jnp.sqrt((df - 2) * jnp.expm1(-2 * jnp.log1p(-radial) / df))
        return radius * jnp.cos(2 * math.pi * angular)


def run_recurrence(
    transition: Float[Array, "q q"], inputs: Float[Array, "q *batch d"]
) -> Float[Array, "q *batch d"]:
    """The states s[t] = transition @ s[t − 1] + inputs[t] from s[−1] = 0, in log₂ d steps."""
    d = inputs.shape[-1]
    columns = (slice(None), *[None] * (inputs.ndim - 1))

    def double(carry: tuple[Array, Array], reach: Array) -> tuple[tuple[Array, Array], None]:
        power, states = carry
        padded = jnp.concatenate([jnp.zeros_like(states), states], axis=-1)
        earlier = jax.lax.dynamic_slice_in_dim(padded, d - reach, d, axis=-1)
        for column, state in zip(power.T, earlier, strict=True):
            states = states + column[columns] * state
        return (matmul(power, power), states), None

    reaches = 2 ** np.arange((d - 1).bit_length())
    return _loops.scan(double, (transition, inputs), jnp.asarray(reaches))[0][1]


def sample_gaussian(
    correlations: Callable[[int], Float[Array, " n"]], key: PRNGKeyArray, shape: tuple[int, ...]
) -> Float[Array, "*batch d"]:
    """Gaussian curves with the autocorrelation that `correlations(n)` gives for the first n lags.

    Short curves use a Cholesky factor. Long ones are cut from a periodic process, which is exact
    if its spectrum is not negative. The period is doubled until that holds. Under a trace it
    cannot be, so a failure there is NaN.
    """
    d = shape[-1]
    if d <= _LONGEST_DENSE:
        factor = _cholesky(correlations(d))
        require(np.isfinite, factor, message=_NOT_A_COVARIANCE)
        white = jax.random.normal(key, shape, factor.dtype)
        return matmul(white, factor.T)

    for doubling in range(_MOST_DOUBLINGS + 1):
        half_period = 2 ** ((d - 1).bit_length() + 1 + doubling)
        gain = _circulant_root(correlations(half_period + 1))
        if (found := known(gain)) is None or np.isfinite(found).all():
            white = jax.random.normal(key, (*shape[:-1], 2 * half_period), gain.dtype)
            spectrum = jnp.fft.rfft(white)
            return jnp.fft.irfft(spectrum * gain.astype(spectrum.dtype))[..., :d]
    raise ValueError(
        f"{_NOT_A_COVARIANCE} If those are right, it decays too slowly to sample {d} points "
        f"exactly: ask for at most {_LONGEST_DENSE}."
    )


@compiled
def _cholesky(correlations: Float[Array, " d"]) -> Float[Array, "d d"]:
    d = len(correlations)
    index = jnp.arange(d)
    # Smooth noise is singular to rounding, which moves an eigenvalue by up to d · eps.
    jitter = 2 * d * float(jnp.finfo(correlations.dtype).eps)
    factor = jnp.linalg.cholesky(correlations.at[0].add(jitter)[jnp.abs(index[:, None] - index)])
    return nan_unless(jnp.isfinite(factor).all(), factor)


@compiled
def _circulant_root(correlations: Float[Array, " n"]) -> Float[Array, " n"]:
    spectrum = jnp.fft.hfft(correlations)[: len(correlations)]
    # The mean of what is clipped bounds the error in every covariance.
    exact = jnp.mean(jnp.maximum(-spectrum, 0)) <= 1000 * float(jnp.finfo(spectrum.dtype).eps)
    positive = spectrum > 0
    return nan_unless(exact, jnp.where(positive, jnp.sqrt(jnp.where(positive, spectrum, 1)), 0))
