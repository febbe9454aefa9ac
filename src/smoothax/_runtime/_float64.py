"""Computing in float64 for one call, whatever JAX's global switch says."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from smoothax._arrays._compile import Output, compiled
from smoothax._arrays._tracing import is_traced


def in_dtype_of(data: np.ndarray, function: Callable[[], Output]) -> Output:
    """`function()`, with x64 on meanwhile if the host array `data` is in double precision.

    What it then returns is moved to NumPy, since JAX would narrow it at its next use. Inside a
    trace, the caller's own setting stands.
    """
    narrowed = data.dtype.kind in "fc" and jax.dtypes.canonicalize_dtype(data.dtype) != data.dtype
    if not narrowed or is_traced(_probe()):
        return function()
    with jax.enable_x64():
        return jax.tree.map(lambda a: np.asarray(a) if eqx.is_array(a) else a, function())


@compiled
def _probe() -> Array:
    return jnp.zeros(0)
