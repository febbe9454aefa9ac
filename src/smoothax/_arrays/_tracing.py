"""What can be known of a value that may be traced, on another host, or still being computed."""

import contextlib
import contextvars
from collections.abc import Iterator
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, PyTree

Tree = TypeVar("Tree")

_DEFERRED = contextvars.ContextVar("deferred", default=False)
with eval_context():
    _UNTRACED = get_opaque_trace_state()


def in_transformation() -> bool:
    """Whether `jit`, `grad` or the like is at work. That is quicker to tell than `is_traced`."""
    return get_opaque_trace_state() != _UNTRACED


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a tracer, whose value cannot be looked at."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def is_key(value: object) -> bool:
    return isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)


def as_key(key: object) -> PRNGKeyArray:
    """One typed key, also from a raw one."""
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.ndim == 1:
            with contextlib.suppress(TypeError):
                return jax.random.wrap_key_data(jnp.asarray(key))
        if isinstance(key, jax.Array) and is_key(key) and not key.ndim:
            return key
    raise TypeError(f"`key` must be one random key, such as `jax.random.key(0)`. Got {key!r}.")


def is_readable(*trees: PyTree) -> bool:
    """Whether this process can read every leaf: none is traced, or spread over other hosts.

    While reads are deferred, no JAX array is.
    """
    unreadable = jax.Array if _DEFERRED.get() else Tracer
    return all(
        type(leaf) is np.ndarray
        or (not isinstance(leaf, unreadable) and getattr(leaf, "is_fully_addressable", True))
        for leaf in jax.tree.leaves(trees)
    )


def known(value: PyTree) -> np.ndarray | None:
    """An array's value in NumPy, if there is one and it can be read."""
    if type(value) is np.ndarray:
        return value
    return np.asarray(value) if value is not None and is_readable(value) else None


def surely(flags: Bool[ArrayLike, "..."] | None) -> bool:
    """Whether some flag is known to be true."""
    return (host := known(flags)) is not None and bool(host.any())


def possibly(flags: Bool[ArrayLike, "..."] | None) -> bool:
    """Whether some flag is true, or may be."""
    return flags is not None and ((host := known(flags)) is None or bool(host.any()))


def namespace(*trees: PyTree) -> ModuleType:
    """NumPy for values that can be read, which then compile nothing. Otherwise `jax.numpy`."""
    return np if is_readable(*trees) else jnp


def own_namespace(array: ArrayLike) -> ModuleType:
    """The one that leaves an array where it is, on the host or on its device."""
    return jnp if isinstance(array, jax.Array) else np


@contextlib.contextmanager
def deferring() -> Iterator[None]:
    """Treats arrays on the device as if they were traced, so that nothing waits for it."""
    token = _DEFERRED.set(True)
    try:
        yield
    finally:
        _DEFERRED.reset(token)


def eagerly(*trees: PyTree) -> contextlib.AbstractContextManager[object]:
    """Inside another's trace, keeps what is computed from these readable, if they are."""
    return (
        eval_context() if in_transformation() and is_readable(*trees) else contextlib.nullcontext()
    )


def constant(tree: Tree) -> Tree:
    """`stop_gradient` on the traced leaves of any pytree."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


@jax.custom_batching.custom_vmap
def anywhere(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`any`, over the axes of enclosing `vmap`s too, so that a `cond` on it runs one branch."""
    return flags.any()


@anywhere.def_vmap
def _anywhere_vmap(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(flags), False


def fetch(*trees: PyTree) -> None:
    """Bring arrays to the host in one wait. JAX keeps those copies for later reads."""
    jax.device_get([leaf for leaf in jax.tree.leaves(trees) if is_readable(leaf)])
