"""Working on some of a batch's curves at a time."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from smoothax import _banded
from smoothax._arrays._compile import Output
from smoothax._curves._curves import Curves, Mapper

_POINTS, _FEWEST_CURVES = 2**17, 8  # in a chunk
_GPU_POINTS, _GPU_CHUNKS = 2**22, 12  # in a chunk at least; in all at most
_DEVICES = 24  # a multiple of their usual numbers


def by_chunks(
    function: Callable[..., Output], given: Curves, finer: float = 1, *others: PyTree
) -> Output:
    """`function(curves, *others)` in bounded memory. It gets two batch axes, and must return them.

    Only the second is cut, so that a chunk of a sharded batch has curves on every device. The
    chunks are `finer` times smaller than usual; on a CPU, never larger.
    """
    return _in_chunks(function, given, finer)(given.arranged().with_layout(caller_axis=-1), *others)


def chunked(curves: Curves) -> Mapper:
    """For `curves.map`: a chunk stays in the cache, and leaves a loop as soon as it is done."""
    return lambda function, _: _in_chunks(_banded.over_batch(function, 2), curves)


def _in_chunks(
    function: Callable[..., Output], given: Curves, finer: float = 1
) -> Callable[..., Output]:
    batch, count = given.batch, math.prod(given.batch)
    lead = 2 if given.layout.paired else math.gcd(count, _DEVICES)  # the parts stay together
    size = int(max(_POINTS // given.length, _FEWEST_CURVES) / max(finer, 1))
    if _banded.is_accelerated(given.y):  # there each chunk costs its launches
        rows = math.ceil(count / lead / (_GPU_CHUNKS * min(finer, 3)))
        size = max(_GPU_POINTS // given.length, rows * lead)

    if (used := given.layout.rows) is not None:  # chunks of padding alone are left as zeros
        lead, size = 1, min(size, max(count // 8, _FEWEST_CURVES))

    def run(*args: PyTree) -> Output:
        args = _regrouped(args, batch, lead, count // lead)
        results = _banded.in_chunks(function, 2, size, axis=1, used=used)(*args)
        return jax.tree.map(lambda a: a.reshape(batch + a.shape[2:]), results)

    return run


def sample_of(given: Curves, wanted: int) -> Curves:
    """Some curves from all over the batch, with two batch axes."""
    index = spread_indices(count := math.prod(given.batch), wanted, given.layout.rows)
    curves = _regrouped(given.arranged().with_layout(caller_axis=-1), given.batch, 1, count)
    return jax.tree.map(lambda a: a[:, index] if a.shape[1] > len(index) else a, curves)


def spread_indices(
    count: int, wanted: int, used: Int[Array, ""] | None = None
) -> Int[np.ndarray | Array, " n"]:
    """All, unless that is over twice too many. The golden ratio lets no period resonate.

    They are then among the first that are `used`.
    """
    if count <= 2 * wanted:
        return np.arange(count)
    fractions = np.arange(wanted) * (math.sqrt(5) - 1) / 2 % 1
    if used is not None:
        edges = np.arange(wanted + 1, dtype=np.int32) * used // wanted
        steps = fractions.astype(np.float32) * jnp.diff(edges).astype(np.float32)
        return edges[:-1] + steps.astype(np.int32)
    edges = np.linspace(0, count, wanted + 1).astype(int)
    return edges[:-1] + (fractions * np.diff(edges)).astype(int)


def _regrouped(tree: PyTree, batch: tuple[int, ...], *shape: int) -> PyTree:
    def regroup(array: Array) -> Array:
        if math.prod(array.shape[: len(batch)]) == 1:
            return array.reshape(*[1] * len(shape), *array.shape[len(batch) :])
        core = array.shape[len(batch) :]
        return jnp.broadcast_to(array, (*batch, *core)).reshape(*shape, *core)

    return jax.tree.map(regroup, tree)
