"""How everything is compiled, and what can be known of a value meanwhile."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.core import Tracer, eval_context

from smoothax import _programs

Output = TypeVar("Output")
Function = TypeVar("Function", bound=Callable[..., Any])

_ARRAYS = (np.ndarray, np.generic, jax.Array)
_DEFERRED = contextvars.ContextVar("deferred", default=False)


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a tracer, whose value cannot be looked at."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def is_readable(*trees: Any) -> bool:
    """Whether this process can read every leaf: none is traced, or spread over other hosts.

    While reads are deferred, no JAX array is.
    """
    if _DEFERRED.get():
        return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees))
    return all(
        type(leaf) is np.ndarray
        or (not isinstance(leaf, Tracer) and getattr(leaf, "is_fully_addressable", True))
        for leaf in jax.tree.leaves(trees)
    )


@contextlib.contextmanager
def deferring() -> Iterator[bool]:
    """Treats arrays on the device as if they were traced, so that nothing waits for it."""
    token = _DEFERRED.set(True)
    try:
        yield True
    finally:
        _DEFERRED.reset(token)


def fetch(*trees: Any) -> None:
    """Bring arrays to the host in one wait. JAX keeps those copies for later reads."""
    jax.device_get([leaf for leaf in jax.tree.leaves(trees) if is_readable(leaf)])


def eagerly(*trees: Any) -> contextlib.AbstractContextManager[Any]:
    """Inside another's trace, keeps what is computed from these readable, if they are."""
    return eval_context() if is_readable(*trees) else contextlib.nullcontext()


@jax.tree_util.register_static
class Skeleton(tuple):
    """A pytree without its arrays: its structure, and its other leaves."""

    def filled(self, arrays: list[Any]) -> Any:
        tree, *static = self
        return tree.unflatten([s if a is None else a for a, s in zip(arrays, static, strict=True)])


def split(tree: Any) -> tuple[list[Any], Skeleton]:
    leaves, structure = jax.tree.flatten(tree)
    static = [None] * len(leaves)
    for i, leaf in enumerate(leaves):
        if type(leaf) is np.ndarray:
            # JAX remembers an array's dtype by its identity, even after x64 has been switched.
            leaves[i] = leaf.view()
        elif not isinstance(leaf, _ARRAYS):
            leaves[i], static[i] = None, leaf
    return leaves, Skeleton((structure, *static))


def own_settings() -> contextlib.AbstractContextManager[Any]:
    """Undoes the switches with which users debug their own code, and that ours cannot run under."""
    config: Any = jax.config
    if not config.jax_disable_jit and config.jax_numpy_rank_promotion == "allow":
        return contextlib.nullcontext()
    stack = contextlib.ExitStack()
    stack.enter_context(jax.disable_jit(False))
    stack.enter_context(jax.numpy_rank_promotion("allow"))
    return stack


def with_own_settings(function: Function) -> Function:
    """For what JAX calls later, such as a derivative rule, and for uncompiled array code."""

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with own_settings():
            return function(*args, **kwargs)

    return cast(Function, call)


def compiled(function: Callable[..., Output]) -> Callable[..., Output]:
    """`jit` with arrays traced and every other leaf static.

    This is `equinox.filter_jit` without its overhead, which is most of a call on a short curve.
    It compiles under `jax.disable_jit` too, as a primitive does.
    """

    def flat(arrays: list[Any], skeleton: Skeleton) -> tuple[list[Any], Skeleton]:
        nonlocal traces
        traces += 1
        return _with_automatic_sharding(lambda a: split(function(*skeleton.filled(a))), arrays)

    flat.__name__ = function.__name__
    traced, traces = jax.jit(flat, static_argnums=1), 0

    @functools.wraps(function)
    def call(*args: Any) -> Output:
        given, before = split(args), traces
        with own_settings():
            arrays, skeleton = traced(*given)
            if traces > before and not is_traced(given, arrays):
                _programs.note(traced, *given)
        return skeleton.filled(arrays)

    return call


def _with_automatic_sharding(function: Callable[[Any], Output], arrays: Any) -> Output:
    """`function(arrays)`, leaving explicitly sharded mesh axes to the compiler until it returns.

    A result's axis is then split as the largest argument's axis of the same size was.
    """
    types = [jax.typeof(array) for array in jax.tree.leaves(arrays)]
    sharded = [t for t in types if any(t.sharding.spec)]
    if not sharded:
        return function(arrays)
    model = max(sharded, key=lambda t: t.size)
    mesh = model.sharding.mesh

    def sharding(result: Any) -> jax.NamedSharding:
        spec = [None] * result.ndim
        for axis, (size, names) in enumerate(zip(model.shape, model.sharding.spec, strict=True)):
            fits = [i for i, n in enumerate(result.shape) if n == size and spec[i] is None]
            if names and fits:
                spec[axis if axis in fits else fits[0]] = names
        return jax.NamedSharding(mesh, jax.P(*spec))

    plain = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), arrays)
    shardings = jax.tree.map(sharding, jax.eval_shape(function, plain))
    with jax.sharding.use_abstract_mesh(mesh):
        automatic: Any = jax.sharding.auto_axes(function, out_sharding=shardings)
        return automatic(arrays)


def constant(tree: Output) -> Output:
    """`stop_gradient` on the traced leaves of any pytree."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


@jax.custom_batching.custom_vmap
def anywhere(flags: Any) -> Any:
    """`any`, over the axes of enclosing `vmap`s too, so that a `cond` on it runs one branch."""
    return flags.any()


@anywhere.def_vmap
def _anywhere_vmap(size: int, batched: list[bool], flags: Any) -> tuple[Any, bool]:
    return anywhere(flags), False
