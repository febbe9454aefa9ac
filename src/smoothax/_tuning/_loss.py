"""A user's loss as an argument, which is compiled again only when its code has changed."""

import dataclasses
import hashlib
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jaxtyping import Array, ArrayLike, Float

from smoothax._arrays._shapes import Scalar
from smoothax._arrays._tracing import is_traced
from smoothax._curves._curves import Curves

Values = Float[Array, "..."]


@dataclasses.dataclass(frozen=True)
class _Program:
    """Equal to another if both lower to the same text, whatever globals they read."""

    function: Callable[[list[Array], Values], Scalar] = dataclasses.field(compare=False)
    key: object = dataclasses.field(default_factory=object)


class Loss(eqx.Module):
    """The arrays that the loss reads, such as its targets, stand apart from its code."""

    arrays: list[Array]
    program: _Program = eqx.field(static=True)

    def __call__(self, values: Values) -> Scalar:
        return self.program.function(self.arrays, values)


@jax.custom_vjp
def without_nan_slopes(values: Values) -> Values:
    """A loss that skips a missing target, as `nanmean` does, still has a NaN slope there."""
    return values


without_nan_slopes.defvjp(
    lambda values: (values, None), lambda _, slopes: (jnp.where(jnp.isnan(slopes), 0, slopes),)
)


def as_loss(function: Callable[[Values], ArrayLike], curves: Curves) -> Loss:
    if not callable(function):
        raise TypeError(f"`loss` must be a function of the smoothed curves. Got {function!r}.")

    def checked(values: Values) -> Scalar:
        try:
            value = jnp.asarray(function(values))
        except TypeError:
            if values.dtype != np.float64:
                raise
            # A container's float64 has met the float32 of the user's own program.
            value = jnp.asarray(function(values.astype(np.float32)))
        if value.shape:
            raise ValueError(f"`loss` must return a scalar. Got shape {value.shape}.")
        return value.astype(values.dtype)

    unique = Loss([], _Program(lambda _, values: checked(values)))
    if not jax.sharding.get_abstract_mesh().empty:  # its types there are not those in `compiled`
        return unique
    like = jax.eval_shape(lambda curves: curves.layout.restored(curves.arranged().y), curves)
    like = jax.ShapeDtypeStruct(like.shape, like.dtype)
    traced = jax.make_jaxpr(checked)(like)
    jaxpr, types = traced.jaxpr, [jax.typeof(array) for array in traced.consts]
    if jaxpr.effects or any(any(t.sharding.spec) for t in types):
        return unique

    def replayed(arrays: list[Array], values: Values) -> Scalar:
        return eval_jaxpr(jaxpr, arrays, values)[0]

    shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
    both = jax.jit(jax.value_and_grad(replayed, 1), keep_unused=True).trace(shapes, like)
    if is_traced(both.jaxpr.consts):  # which a custom derivative rule has closed over
        return unique
    # The text shows neither the target of a callback, nor a constant that JAX passes separately.
    if "callback" in (text := both.lower().as_text()) or "jax.const" in text:
        return unique
    key = hashlib.sha256(text.encode()).digest()
    return Loss([jnp.asarray(array) for array in traced.consts], _Program(replayed, key))
