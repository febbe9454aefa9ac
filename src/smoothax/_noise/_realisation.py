"""A small linear recurrence that reproduces any given autocorrelation.

With autocorrelation(k) = c A^(k − 1) b, a sum over all lags becomes one pass along the curve.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smoothax._noise._parameters import nan_unless

Realisation = tuple[Float[Array, "q q"], Float[Array, " q"], Float[Array, " q"]]
Correlations = Callable[[Float[Array, " k"], int], Float[Array, " n"]]

_STATES = 24


def approximate_realisation(
    correlations: Correlations, theta: Float[Array, " k"], length: int
) -> Realisation:
    """(A, b, c) for lags 1 to length − 1 of `correlations(theta, n)`."""
    size = max(min(length - 1, _STATES), 1)
    values = correlations(theta, max(length, 2))[1:]
    inflow = nan_unless(jnp.all(jnp.abs(values[size:]) < 1e-3), values[:size])
    return jnp.eye(size, k=1, dtype=values.dtype), inflow, jnp.eye(size, dtype=values.dtype)[0]
