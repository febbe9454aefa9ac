"""Loops and branches that also work inside `shard_map`.

There a value's type says along which mesh axes it varies. A carry that starts as a constant, or a
branch that returns one, must be marked as varying like the values that it meets.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from smoothax._arrays._compile import compiled
from smoothax._arrays._tracing import Tree, known


def varying_alike(arrays: list[Array]) -> list[Array]:
    """Each array marked as varying along every mesh axis that any does."""
    union = frozenset().union(*map(_axes, arrays))
    return [_marked(array, union) for array in arrays]


def scan(step: Callable[..., PyTree], start: PyTree, xs: PyTree = None, **options: Any) -> PyTree:
    if not _is_manual():
        return lax.scan(step, start, xs, **options)
    first = jax.tree.map(lambda x: x[0], xs)
    start = _settled(lambda carry: step(carry, first)[0], start)

    def marked_step(carry: Tree, x: PyTree) -> tuple[Tree, PyTree]:
        new, y = step(carry, x)
        return _like(new, carry), y

    return lax.scan(marked_step, start, xs, **options)


def while_loop(goes_on: Callable[[Tree], Array], step: Callable[[Tree], Tree], start: Any) -> Tree:
    if not _is_manual():
        return lax.while_loop(goes_on, step, start)
    start = _settled(lambda carry: varying_with(step(carry), goes_on(carry)), start)
    return lax.while_loop(goes_on, lambda carry: _like(step(carry), carry), start)


def fori_loop(low: int, high: int | Array, step: Callable[..., Tree], start: Tree) -> Tree:
    if not _is_manual():
        return lax.fori_loop(low, high, step, start)
    if isinstance(high, int):
        return scan(lambda carry, i: (step(i, carry), None), start, np.arange(low, high))[0]
    return while_loop(lambda c: c[0] < high, lambda c: (c[0] + 1, step(*c)), (low, start))[1]


def cond(holds: ArrayLike, then: Callable[[], PyTree], otherwise: Callable[[], PyTree]) -> PyTree:
    return lax.cond(holds, *_agreeing(holds, [then, otherwise]))


def if_needed(needed: ArrayLike, function: Callable[..., Tree], args: tuple, default: Tree) -> Tree:
    """A `cond` for a rare, `@compiled` function. An eager call compiles it once it is needed."""
    if (host := known(needed)) is None:
        return _seldom(needed, function, args, default)
    return function(*args) if host else default


@compiled
def _seldom(needed: Array, function: Callable[..., Tree], args: tuple, default: Tree) -> Tree:
    return cond(needed, lambda: function(*args), lambda: default)


def _agreeing(choice: ArrayLike, branches: list[Callable[[], Tree]]) -> list[Callable[[], Tree]]:
    """The branches, each result marked as varying wherever `choice` or another result does."""
    if not _is_manual():
        return branches
    every = jax.eval_shape(
        lambda: varying_with(functools.reduce(_like, (branch() for branch in branches)), choice)
    )
    return [lambda branch=branch: _like(branch(), every) for branch in branches]


def varying_with(tree: Tree, other: PyTree) -> Tree:
    axes = frozenset().union(*map(_axes, jax.tree.leaves(other)))
    return jax.tree.map(lambda leaf: _marked(leaf, axes), tree)


def _is_manual() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _axes(array: ArrayLike) -> frozenset[Hashable]:
    return jax.typeof(array).manual_axis_type.varying


def _marked(array: Array, axes: frozenset[Hashable]) -> Array:
    missing = tuple(axes - _axes(array))
    return lax.pcast(array, missing, to="varying") if missing else array


def _like(tree: Tree, model: PyTree) -> Tree:
    return jax.tree.map(varying_with, tree, model)


def _settled(step: Callable[[Tree], Tree], carry: Tree) -> Tree:
    """`carry`, marked as varying along every mesh axis that repeated steps make it vary along."""
    while True:
        marked = _like(carry, jax.eval_shape(step, carry))
        if jax.tree.leaves(jax.tree.map(_axes, marked)) == jax.tree.leaves(
            jax.tree.map(_axes, carry)
        ):
            return marked
        carry = marked
