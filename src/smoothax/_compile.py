"""How the verbs are compiled."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from smoothax._checks import is_traced

Result = TypeVar("Result")


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """`jit` with arrays traced and every other leaf static.

    This is `equinox.filter_jit` without its overhead, which is most of a call on a short curve.
    """

    def merged(arrays: list[Any], static: tuple[Any, ...], tree: Any) -> Result:
        leaves = (s if a is None else a for a, s in zip(arrays, static, strict=True))
        return function(*tree.unflatten(leaves))

    merged.__name__ = function.__name__
    traced = jax.jit(merged, static_argnums=(1, 2))

    @functools.wraps(function)
    def call(*args: Any) -> Result:
        leaves, tree = jax.tree.flatten(args)
        arrays = [a if isinstance(a, np.ndarray | np.generic | jax.Array) else None for a in leaves]
        static = tuple(s if a is None else None for a, s in zip(arrays, leaves, strict=True))
        return traced(arrays, static, tree)

    return call


def constant(tree: Result) -> Result:
    """`stop_gradient` on the traced leaves of any pytree."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)
