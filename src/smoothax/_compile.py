"""How the verbs are compiled."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from smoothax._checks import is_traced

Result = TypeVar("Result")

_ARRAYS = (np.ndarray, np.generic, jax.Array)


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jit` with arrays traced and every other leaf static.

    This is `equinox.filter_jit` without its overhead, which is most of a call on a short curve.
    """

    def merged(arrays: list[Any], static: tuple[Any, ...], tree: Any) -> Result:
        def apply(arrays: list[Any]) -> Result:
            leaves = (s if a is None else a for a, s in zip(arrays, static, strict=True))
            return function(*tree.unflatten(leaves))

        return _with_automatic_sharding(apply, arrays)

    merged.__name__ = function.__name__
    traced = jax.jit(merged, static_argnums=(1, 2))

    @functools.wraps(function)
    def call(*args: Any) -> Result:
        leaves, tree = jax.tree.flatten(args)
        static = [None] * len(leaves)
        for i, leaf in enumerate(leaves):
            if type(leaf) is np.ndarray:
                # JAX remembers an array's dtype by its identity, even after x64 has been switched.
                leaves[i] = leaf.view()
            elif not isinstance(leaf, _ARRAYS):
                leaves[i], static[i] = None, leaf
        return traced(leaves, tuple(static), tree)

    return call


def _with_automatic_sharding(function: Callable[[Any], Result], arrays: Any) -> Result:
    """`function(arrays)`, leaving explicitly sharded mesh axes to the compiler until it returns.

    A result's axis is then split as the largest argument's axis of the same size was.
    """
    types = [jax.typeof(array) for array in jax.tree.leaves(arrays)]
    split = [t for t in types if any(t.sharding.spec)]
    if not split:
        return function(arrays)
    model = max(split, key=lambda t: t.size)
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


def constant(tree: Result) -> Result:
    """`stop_gradient` on the traced leaves of any pytree."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)
