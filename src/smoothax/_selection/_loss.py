"""A user's loss as a static argument, which is compiled again when its meaning has changed."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smoothax._checks import Scalar
from smoothax._compile import is_traced
from smoothax._smoothing._curves import Curves


@dataclasses.dataclass(frozen=True)
class Loss:
    """Equal to another if both lower to the same program, whatever globals they read."""

    function: Callable[[Array], Any] = dataclasses.field(compare=False)
    key: Any

    def __call__(self, values: Float[Array, "..."]) -> Scalar:
        try:
            value = jnp.asarray(self.function(values))
        except TypeError:
            if values.dtype != np.float64:
                raise
            # A container's float64 has met the float32 of the user's own program.
            value = jnp.asarray(self.function(values.astype(np.float32)))
        if value.shape:
            raise ValueError(f"`loss` must return a scalar. Got shape {value.shape}.")
        return value.astype(values.dtype)


def as_loss(function: Any, curves: Curves) -> Loss:
    if not callable(function):
        raise TypeError(f"`loss` must be a function of the smoothed curves. Got {function!r}.")
    unique = Loss(function, object())
    if is_traced(curves):
        return unique
    like = jax.eval_shape(lambda curves: curves.restored(curves.arranged().y), curves)
    traced = jax.jit(jax.value_and_grad(lambda values: unique(values))).trace(like)
    if is_traced(traced.jaxpr.consts) or traced.jaxpr.effects:
        return unique
    text = traced.lower().as_text()
    # The text shows neither the target of a callback, nor a constant that JAX passes separately.
    if "callback" in text or "jax.const" in text:
        return unique
    return Loss(function, hashlib.sha256(text.encode()).digest())
