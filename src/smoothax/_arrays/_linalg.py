"""Small numerical pieces. No product drops to an accelerator's reduced precision."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, PyTree

NORMAL_QUARTILE = 0.6744897501960817  # the median absolute value of a standard normal

matmul = functools.partial(jnp.matmul, precision="highest")


def total(terms: Iterable[Any]) -> Any:
    """`sum`, without its first addition of 0."""
    terms = list(terms)
    return sum(terms[1:], terms[0]) if terms else 0


def product(left: Any, *rest: Any) -> Any:
    """A product of small NumPy or JAX matrices, as sums, which fuse with their neighbours."""
    for right in rest:
        left = (left * right).sum(-1) if right.ndim == 1 else (left[..., None] * right).sum(-2)
    return left


def square_root(value: Array) -> Array:
    """√value, with a derivative of 0 at 0."""
    return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))


def partial_jvp(function: Callable[..., PyTree], tree: PyTree, tangents: PyTree) -> tuple[Any, Any]:
    """`jax.jvp` in those leaves whose tangent is neither None nor a symbolic zero."""
    leaves, structure = jax.tree.flatten(tree)
    dots = enumerate(structure.flatten_up_to(tangents))
    moving = {i: dot for i, dot in dots if not isinstance(dot, SymbolicZero | None)}

    def restricted(moved: dict[int, Array]) -> PyTree:
        return function(structure.unflatten(moved.get(i, a) for i, a in enumerate(leaves)))

    return jax.jvp(restricted, ({i: leaves[i] for i in moving},), (moving,))
