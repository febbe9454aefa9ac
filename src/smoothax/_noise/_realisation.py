"""A small linear recurrence that reproduces any given autocorrelation.

With autocorrelation(k) = c A^(k − 1) b, a sum over all lags becomes one pass along the curve.

The shifts of such a sequence span a space of few dimensions, on which shifting acts as a matrix.
A and c come from that space, and are held fixed. Only b depends on ϑ, and it is linear in the
autocorrelation. Derivatives are right because the space holds those of the autocorrelation too.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from smoothax._arrays import _loops
from smoothax._arrays._compile import compiled
from smoothax._arrays._linalg import matmul
from smoothax._interface._checks import nan_unless

Realisation = tuple[Float[Array, "q q"], Float[Array, " q"], Float[Array, " q"]]
Correlations = Callable[[Float[Array, " k"], int], Float[Array, " n"]]

_STATES = 24
_TOLERANCE = 1e-3  # The largest error allowed at any lag.
_DAMPING = 3.0  # The sequence is damped by exp(−3) over the lags that are needed,
_HORIZON = 4  # and followed for this many times as long, by when it has died away.
_WEIGHTS = (1.0, 3e-2, 1e-3)  # Of the autocorrelation and its first two derivatives.


@compiled
def realised(realisation: Realisation, lags: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    """c A^(lags − 1) b by repeated squaring, and 1 at lag 0."""
    transition, inflow, outflow = realisation

    def square(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, ...], None]:
        power, states, bits = carry
        advanced = jnp.sum(power * states[..., None, :], -1)
        states = jnp.where((bits & 1 == 1)[..., None], advanced, states)
        return (jnp.sum(power[:, :, None] * power, 1), states, bits >> 1), None

    states = jnp.broadcast_to(inflow, (*lags.shape, len(inflow)))
    carry = transition, states, jnp.maximum(lags, 1) - 1
    states = _loops.scan(square, carry, length=31)[0][1]
    values = jnp.where(lags == 0, 1, jnp.sum(states * outflow, -1))
    return nan_unless(jnp.isfinite(inflow).all(), values)


def approximate_realisation(
    correlations: Correlations, theta: Float[Array, " k"], length: int
) -> Realisation:
    """(A, b, c) for lags 1 to length − 1 of `correlations(theta, n)`, or NaN if the fit is poor."""
    n = max(length - 1, 1)
    values = correlations(theta, n + 1)[1:]
    dtype = values.dtype
    if n <= _STATES:  # a shift register is exact
        return jnp.eye(n, k=1, dtype=dtype), values, jnp.eye(n, dtype=dtype)[0]

    rate = _DAMPING / n
    transition, outflow = _dynamics(correlations, lax.stop_gradient(theta), _HORIZON * n, rate)
    transition = transition * math.exp(rate)
    modes = _modes(transition, outflow, n)

    # Some states may be all but invisible over these lags, so the least squares are regularised.
    left, singular, right = jnp.linalg.svd(jnp.nan_to_num(modes), full_matrices=False)
    floor = 4 * float(jnp.finfo(dtype).eps) * singular[0]
    gains = singular / (singular**2 + floor**2)
    inflow = matmul(gains * matmul(values, left), right)
    close = jnp.all(jnp.abs(matmul(modes, inflow) - values) <= _TOLERANCE)
    return transition, nan_unless(close, inflow), outflow


def _dynamics(
    correlations: Correlations, theta: Float[Array, " k"], horizon: int, rate: float
) -> tuple[Float[Array, "q q"], Float[Array, " q"]]:
    """A and c for the autocorrelation times exp(−rate · lag). A is a contraction, so stable."""
    # Consecutive shifts capture short memory, and ever sparser ones long memory.
    far = np.geomspace(_STATES, max(horizon // 2, 2 * _STATES), _STATES // 2).astype(int)
    shifts = np.concatenate([np.arange(_STATES), far])
    size = horizon + int(shifts[-1])

    # The derivatives along one generic direction have the modes of all the partial derivatives.
    direction = np.sqrt(np.arange(2, len(theta) + 2), dtype=theta.dtype) * (0.1 + jnp.abs(theta))

    def slope(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda t: jax.jvp(function, (t,), (direction,))[1]

    def sequence(t: Array) -> Array:
        return correlations(t, size + 1)[1:]

    sequences = jnp.stack([sequence(theta), slope(sequence)(theta), slope(slope(sequence))(theta)])
    sequences *= jnp.exp(-rate * jnp.arange(size, dtype=theta.dtype))
    sequences = jnp.where(jnp.isfinite(sequences), sequences, 0)
    norms = jnp.linalg.norm(sequences, axis=1, keepdims=True)
    sequences *= np.array(_WEIGHTS, theta.dtype)[:, None] / jnp.where(norms > 0, norms, 1)

    hankel = jax.vmap(lambda shift: lax.dynamic_slice_in_dim(sequences, shift, horizon, 1))(shifts)
    basis = jnp.linalg.svd(hankel.reshape(-1, horizon).T, full_matrices=False)[0][:, :_STATES]
    return matmul(basis[:-1].T, basis[1:]), basis[0]


def _modes(
    transition: Float[Array, "q q"], outflow: Float[Array, " q"], n: int
) -> Float[Array, "n q"]:
    """The rows c A^k, step by step as they will be used, so that the check sees that rounding."""
    return _loops.scan(lambda row, _: (matmul(row, transition), row), outflow, length=n)[1]
