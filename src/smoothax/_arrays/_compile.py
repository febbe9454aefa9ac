"""How everything is compiled."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
from jaxtyping import PyTree

from smoothax._arrays import _notice, _programs
from smoothax._arrays._skeleton import Leaves, Skeleton, split
from smoothax._arrays._store import Programs
from smoothax._arrays._tracing import is_traced

Output = TypeVar("Output")
Params = ParamSpec("Params")


def own_settings() -> contextlib.AbstractContextManager[object]:
    """Undoes the switches with which users debug their own code, and that ours cannot run under."""
    config: Any = jax.config
    debugging = config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs
    if not debugging and config.jax_numpy_rank_promotion == "allow":
        return contextlib.nullcontext()
    stack = contextlib.ExitStack()
    stack.enter_context(jax.disable_jit(False))
    stack.enter_context(jax.debug_nans(False))  # NaN marks gaps, and infinity a missing bound
    stack.enter_context(jax.debug_infs(False))
    stack.enter_context(jax.numpy_rank_promotion("allow"))
    return stack


def with_own_settings(function: Callable[Params, Output]) -> Callable[Params, Output]:
    """For what JAX calls later, such as a derivative rule, and for uncompiled array code."""

    @functools.wraps(function)
    def call(*args: Params.args, **kwargs: Params.kwargs) -> Output:
        with own_settings():
            return function(*args, **kwargs)

    return call


def compiled(function: Callable[..., Output]) -> Callable[..., Output]:
    """`jit` with arrays traced and every other leaf static.

    This is `equinox.filter_jit` without its overhead, which is most of a call on a short curve.
    It compiles under `jax.disable_jit` too, as a primitive does. An eager call's program is stored
    for later processes.
    """

    def flat(arrays: Leaves, skeleton: Skeleton) -> tuple[Leaves, Skeleton]:
        nonlocal traces
        traces += 1
        _notice.start(flat)
        return _with_automatic_sharding(lambda a: split(function(*skeleton.filled(a))), arrays)

    flat.__name__ = function.__name__
    traced, traces = jax.jit(flat, static_argnums=1), 0
    stored = Programs(function, traced)

    @functools.wraps(function)
    def call(*args: PyTree) -> Output:
        given, before = split(args), traces
        with own_settings():
            try:
                program = stored.find(*given)
                arrays, skeleton = traced(*given) if program is None else program(given[0])
            finally:
                if traces > before:
                    _notice.stop(flat)
            if traces > before and program is None and not is_traced(given, arrays):
                _programs.note(stored, _programs.size(traced.trace(*given).jaxpr))
        return skeleton.filled(arrays)

    return call


def _with_automatic_sharding(function: Callable[[Leaves], Output], arrays: Leaves) -> Output:
    """`function(arrays)`, leaving explicitly sharded mesh axes to the compiler until it returns.

    A result's axis is then split as the largest argument's axis of the same size was.
    """
    types = [jax.typeof(array) for array in jax.tree.leaves(arrays)]
    sharded = [t for t in types if any(t.sharding.spec)]
    if not sharded:
        return function(arrays)
    model = max(sharded, key=lambda t: t.size)
    mesh = model.sharding.mesh

    def sharding(result: jax.ShapeDtypeStruct) -> jax.NamedSharding:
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
