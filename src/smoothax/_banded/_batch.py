"""Batches whose arrays all have the same number of leading axes, of size 1 where shared."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from smoothax import _loops
from smoothax._banded._system import System


def batch_shape(tree: PyTree, rank: int) -> tuple[int, ...]:
    return np.broadcast_shapes(*(leaf.shape[:rank] for leaf in jax.tree.leaves(tree)))


def batch_size(tree: PyTree, rank: int) -> int:
    return math.prod(batch_shape(tree, rank))


def over_batch(function: Callable[..., Any], rank: int) -> Callable[..., Any]:
    """`function` of one curve, mapped over `rank` axes. What is shared is computed once."""

    def mapped(*args: Any) -> Any:
        inner = over_batch(function, rank - 1)
        leaves, structure = jax.tree.flatten(args)
        axes = [None if len(leaf) == 1 else 0 for leaf in leaves]
        leaves = [leaf.squeeze(0) if len(leaf) == 1 else leaf for leaf in leaves]
        if 0 not in axes:
            return jax.tree.map(lambda a: a[None], inner(*structure.unflatten(leaves)))
        return jax.vmap(lambda *each: inner(*structure.unflatten(each)), axes)(*leaves)

    return mapped if rank else function


def in_chunks(
    function: Callable[..., Any],
    rank: int,
    curves: int,
    side_by_side: int = 1,
    axis: int | None = None,
) -> Callable[..., Any]:
    """A batched `function`, run on about `curves` curves at a time along `axis`, or the longest.

    Each round takes `side_by_side` such chunks, which XLA is free to run on separate threads.
    """

    def looped(*args: Any) -> Any:
        shape = batch_shape(args, rank)
        if math.prod(shape) <= 2 * curves:
            return function(*args)
        along = int(np.argmax(shape)) if axis is None else axis
        size = max(1, curves * shape[along] // math.prod(shape))
        cut = functools.partial(lax.dynamic_slice_in_dim, slice_size=size, axis=along)

        once = jax.jit(function, inline=True)  # the shapes and the loop share its trace

        def compute(start: Any) -> Any:
            return once(*jax.tree.map(lambda a: a if a.shape[along] == 1 else cut(a, start), args))

        def step(i: Array, results: Any) -> Any:
            # A chunk beyond the end is moved back to fit, and repeats a few curves.
            starts = [(i * side_by_side + k) * size for k in range(side_by_side)]
            for start, part in zip(starts, list(map(compute, starts)), strict=True):
                paste = functools.partial(
                    lax.dynamic_update_slice_in_dim, start_index=start, axis=along
                )
                results = jax.tree.map(paste, results, part)
            return results

        def whole(part: Any) -> Array:
            lengths = [
                shape[along] if k == along and n == size else n for k, n in enumerate(part.shape)
            ]
            return jnp.zeros(lengths, part.dtype)

        blank = jax.tree.map(whole, jax.eval_shape(compute, np.int32(0)))
        return _loops.fori_loop(0, -(-shape[along] // (size * side_by_side)), step, blank)

    return looped


def by_gaps(
    system: System, gapped: Callable[[], Any], whole: Callable[[], Any], shape: tuple[int, ...]
) -> Any:
    """`whole()` if no curve has a gap, so that the curves can share work, or else `gapped()`."""

    def filled(function: Callable[[], Any]) -> Callable[[], Any]:
        rank = len(shape)
        return lambda: jax.tree.map(
            lambda a: jnp.broadcast_to(a, shape + a.shape[rank:]), function()
        )

    if system.gaps is None:
        return filled(whole)()
    return lax.cond(jnp.isnan(system.gaps).any(), filled(gapped), filled(whole))


def shared_unless_gapped(
    function: Callable[[System], Any], system: System, operands: PyTree, rank: int
) -> Any:
    """A batched `function(system)` that needs no curve's values, run once for all who share it."""
    bare, shape = system.replace(gaps=None), batch_shape((system, operands), rank)
    if batch_shape((bare, operands), rank) == shape:
        return function(system)
    return by_gaps(system, lambda: function(system), lambda: function(bare), shape)
