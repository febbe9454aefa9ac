"""Batches whose arrays all have the same number of leading axes, of size 1 where shared."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from smoothax._arrays import _loops
from smoothax._banded._system import System

T = TypeVar("T")


def batch_shape(tree: PyTree, rank: int) -> tuple[int, ...]:
    return np.broadcast_shapes(*(leaf.shape[:rank] for leaf in jax.tree.leaves(tree)))


def batch_size(tree: PyTree, rank: int) -> int:
    return math.prod(batch_shape(tree, rank))


def largest_batch(tree: PyTree, rank: int) -> int:
    """The most curves that any one array holds."""
    return max(batch_size(leaf, rank) for leaf in jax.tree.leaves(tree))


def over_batch(function: Callable[..., T], rank: int) -> Callable[..., T]:
    """`function` of one curve, mapped over `rank` axes. What is shared is computed once."""

    def mapped(*args: PyTree) -> T:
        inner = over_batch(function, rank - 1)
        leaves, structure = jax.tree.flatten(args)
        axes = [None if len(leaf) == 1 else 0 for leaf in leaves]
        leaves = [leaf.squeeze(0) if len(leaf) == 1 else leaf for leaf in leaves]
        if 0 not in axes:
            return jax.tree.map(lambda a: a[None], inner(*structure.unflatten(leaves)))
        return jax.vmap(lambda *each: inner(*structure.unflatten(each)), axes)(*leaves)

    return mapped if rank else function


def in_chunks(
    function: Callable[..., T],
    rank: int,
    curves: int,
    side_by_side: int = 1,
    axis: int | None = None,
    used: Array | None = None,
) -> Callable[..., T]:
    """A batched `function`, run on about `curves` curves at a time along `axis`, or the longest.

    Each round takes `side_by_side` such chunks, which XLA is free to run on separate threads.
    Chunks beyond the first so many `used` entries of the axis are left as zeros.
    """

    def looped(*args: PyTree) -> T:
        cuts = _Cuts.of(batch_shape(args, rank), curves, axis)
        if cuts.parts == 1:
            return function(*args)
        once = jax.jit(function, inline=True)  # the shapes and the loop share its trace

        def step(i: Array, results: T) -> T:
            indices = [i * side_by_side + k for k in range(side_by_side)]
            for k, part in zip(indices, [once(*cuts.part(args, k)) for k in indices], strict=True):
                results = cuts.pasted(results, part, k)
            return results

        blank = jax.tree.map(cuts.blank, jax.eval_shape(lambda: once(*cuts.part(args, 0))))
        parts = cuts.parts if used is None else -(-used // cuts.size)
        return _loops.fori_loop(0, -(-parts // side_by_side), step, blank)

    return looped


def redone(
    function: Callable[..., Any], rank: int, curves: int, old: Array, needed: Array, *args: Any
) -> Array:
    """`old`, with new results for the curves that need them, about `curves` at a time.

    The batched `function(*args)` gives those, and which of them are any better.
    """
    cuts = _Cuts.of(old.shape[:rank], curves)

    def step(i: Array, results: Array) -> Array:
        def anew() -> Array:
            new, better = function(*cuts.part(args, i))
            return jnp.where(jnp.expand_dims(better & wanted, range(rank, new.ndim)), new, part)

        part, wanted = cuts.part((results, needed), i)
        return cuts.pasted(results, lax.cond(wanted.any(), anew, lambda: part), i)

    # Unlike a `cond`, a loop of no rounds leaves `old` where it lies.
    with jax.named_scope("refinement"):
        return lax.fori_loop(np.int32(0), cuts.parts * needed.any().astype(np.int32), step, old)


class _Cuts(NamedTuple):
    """Equal parts of a batch. The last is moved back to fit, and may repeat a few curves."""

    parts: int
    axis: int = 0
    size: int = 0
    total: int = 0

    @staticmethod
    def of(shape: tuple[int, ...], curves: int, axis: int | None = None) -> "_Cuts":
        if math.prod(shape) <= curves:
            return _Cuts(1)
        axis = int(np.argmax(shape)) if axis is None else axis
        count = -(-shape[axis] // max(1, curves * shape[axis] // math.prod(shape)))
        return _Cuts(count, axis, -(-shape[axis] // count), shape[axis])

    def part(self, tree: PyTree, index: Array | int) -> PyTree:
        def cut(array: Array) -> Array:
            if self.parts == 1 or array.shape[self.axis] == 1:
                return array
            return lax.dynamic_slice_in_dim(array, index * self.size, self.size, self.axis)

        return jax.tree.map(cut, tree)

    def pasted(self, tree: PyTree, part: PyTree, index: Array | int) -> PyTree:
        def paste(whole: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(whole, part, index * self.size, self.axis)

        return part if self.parts == 1 else jax.tree.map(paste, tree, part)

    def blank(self, part: jax.ShapeDtypeStruct) -> Array:
        shape = list(part.shape)
        shape[self.axis] = self.total if shape[self.axis] == self.size else 1
        return jnp.zeros(shape, part.dtype)


def by_gaps(
    system: System, gapped: Callable[[], T], whole: Callable[[], T], shape: tuple[int, ...]
) -> T:
    """`whole()` if no curve has a gap, so that the curves can share work, or else `gapped()`."""

    def filled(function: Callable[[], T]) -> Callable[[], T]:
        rank = len(shape)
        return lambda: jax.tree.map(
            lambda a: jnp.broadcast_to(a, shape + a.shape[rank:]), function()
        )

    if system.gaps is None:
        return filled(whole)()
    with jax.named_scope("gaps"):
        return lax.cond(jnp.isnan(system.gaps).any(), filled(gapped), filled(whole))


def shared_unless_gapped(
    function: Callable[[System], T], system: System, operands: PyTree, rank: int
) -> T:
    """A batched `function(system)` that needs no curve's values, run once for all who share it."""
    bare, shape = system.replace(gaps=None), batch_shape((system, operands), rank)
    if batch_shape((bare, operands), rank) == shape:
        return function(system)
    return by_gaps(system, lambda: function(system), lambda: function(bare), shape)
