"""Complex curves as pairs of real ones, along a new first axis."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from smoothax._arrays._compile import compiled
from smoothax._arrays._tracing import own_namespace


def is_complex(value: object) -> bool:
    return isinstance(value, np.ndarray | jax.Array) and value.dtype.kind == "c"


def as_parts(y: Any) -> Float[Array | np.ndarray, "2 *shape"]:
    """The real and the imaginary part. A gap in one is a gap in both."""
    xp = own_namespace(y)
    return xp.where(xp.isnan(y)[None], np.nan, xp.stack([y.real, y.imag]))


@compiled
def joined(parts: Float[Array, "2 *shape"]) -> Complex[Array, "*shape"]:
    return jax.lax.complex(*parts)
