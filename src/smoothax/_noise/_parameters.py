"""The parameters ϑ of a noise model, which are its floating-point leaves."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PyTree

from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import eagerly, is_traced
from smoothax._interface._checks import as_real

Model = TypeVar("Model")


def as_parameter(value: object, name: str, ndim: int) -> Reals:
    """`value` as a scalar or a vector to store in a model.

    Host values keep all their digits, and unless they are float32 stay in NumPy. A model built at
    import therefore starts no back end, and follows a later switch to float64.
    """
    array = as_real(value, name)
    if not isinstance(array, jax.Array) and not is_traced(value):
        host = np.asarray(value)
        array = _narrow(host) if host.dtype == np.float32 else host.astype(np.float64)
    if ndim == 1 and array.ndim == 0:
        array = array.reshape(1)
    if array.ndim != ndim:
        wanted = "a sequence of numbers" if ndim else "a scalar"
        raise ValueError(
            f"`{name}` must be {wanted}. Got shape {array.shape}. "
            "For several models, use `jax.vmap`."
        )
    return array


def _narrow(value: ArrayLike) -> Array:
    """A float32 parameter as a JAX array, since a model would store a NumPy one as float64."""
    with eagerly():
        return jnp.asarray(value, np.float32)


def _is_parameter(leaf: object) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def dtype_of(noise: PyTree) -> np.dtype:
    """The dtype a model computes in: float32 if its parameters are, or else JAX's default."""
    leaves = [leaf for leaf in jax.tree.leaves(noise) if _is_parameter(leaf) and np.size(leaf)]
    if leaves and all(getattr(leaf, "dtype", None) == np.float32 for leaf in leaves):
        return np.dtype(np.float32)
    return np.dtype(jax.dtypes.canonicalize_dtype(float))


def astype(noise: Model, dtype: DTypeLike | None = None) -> Model:
    """`noise` with every parameter an array of one dtype, so that `compiled` traces them all."""
    dtype = dtype_of(noise) if dtype is None else dtype

    def convert(leaf: ArrayLike) -> ArrayLike:
        if not _is_parameter(leaf):
            return leaf
        if isinstance(leaf, jax.Array):
            return leaf.astype(dtype)
        wide = jax.dtypes.canonicalize_dtype(float) == dtype
        return np.asarray(leaf, dtype) if wide else _narrow(leaf)

    return jax.tree.map(convert, noise)


def ravel(noise: Model) -> tuple[Float[Array, " k"], Callable[[Float[Array, " k"]], Model]]:
    """ϑ in field order, and the function that builds the same kind of model from another ϑ.

    The rebuilt model takes the dtype of the vector it is given, and its values are not checked.
    """
    leaves, structure = jax.tree.flatten(noise)
    dtype = dtype_of(noise)
    shapes = {i: np.shape(leaf) for i, leaf in enumerate(leaves) if _is_parameter(leaf)}
    parts = [jnp.asarray(leaves[i], dtype).ravel() for i in shapes]

    def unravel(theta: Float[Array, " k"]) -> Model:
        rebuilt, start = list(leaves), 0
        for i, shape in shapes.items():
            stop = start + int(np.prod(shape))
            rebuilt[i], start = theta[start:stop].reshape(shape), stop
        return jax.tree.unflatten(structure, rebuilt)

    return jnp.concatenate(parts) if parts else jnp.zeros(0, dtype), unravel
