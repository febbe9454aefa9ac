"""Many small calls of one function, run as a few large ones."""

import collections
import math
from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np
from jaxtyping import PyTree

from smoothax._arrays._compile import Output, compiled
from smoothax._arrays._skeleton import Leaves, Skeleton, split
from smoothax._arrays._tracing import eagerly

FEWEST_CALLS = 6  # calls that are worth a chunk
_CHUNK = 32  # calls. It is fixed, so that their number compiles nothing.
_LARGEST = 2**15  # entries in an argument
_TINY = 8  # entries


def together(function: Callable[..., Output], calls: list[tuple[PyTree, ...]]) -> Iterable[Output]:
    """`function(*args)` for each. Alike calls go through `vmap`, and their results are NumPy's.

    The arguments must be readable. All are started at once, and each is read when it is asked for.
    So the later ones run while the caller deals with the earlier.
    """
    groups, sources = collections.defaultdict(list), {}
    for k, args in enumerate(calls):
        arrays, skeleton = split(args)
        types = tuple((a.shape, a.dtype) for a in arrays if a is not None)
        groups[skeleton, types].append((k, arrays))
    for (skeleton, types), group in groups.items():
        if len(group) < FEWEST_CALLS or max(math.prod(shape) for shape, _ in types) > _LARGEST:
            sources |= {k: iter([function(*calls[k])]) for k, _ in group}
            continue
        for chunk in _chunks(group):
            columns = zip(*(arrays for _, arrays in _filled_up(chunk)), strict=True)
            stacked = [None if column[0] is None else np.array(column) for column in columns]
            rows = _rows(_mapped(function, stacked, skeleton))
            sources |= {k: rows for k, _ in chunk}
    return (next(sources[k]) for k in range(len(calls)))


def _rows(found: PyTree) -> Iterator[PyTree]:
    arrays, skeleton = jax.device_get(split(found))
    for row in range(_CHUNK):
        yield skeleton.filled([a if a is None else a[row, ...] for a in arrays])


def on_device(results: Output) -> Output:
    """With their NumPy arrays moved to JAX. A compiled call moves tiny ones six times as fast.

    Call it once all else has been read: XLA queues few calls, and more would wait for the others.
    """
    leaves, tree = jax.tree.flatten(results)
    host = {k: leaf for k, leaf in enumerate(leaves) if type(leaf) is np.ndarray}
    tiny, moved = collections.defaultdict(list), {}
    for k, leaf in host.items():
        if leaf.size <= _TINY:
            tiny[leaf.shape, leaf.dtype].append(k)
    with eagerly():
        for keys in (keys for alike in tiny.values() for keys in _chunks(alike)):
            if len(keys) >= FEWEST_CALLS:
                arrays = _same(_filled_up([host.pop(k) for k in keys]))
                moved.update(zip(keys, arrays, strict=False))
        moved |= jax.device_put(host)
    return tree.unflatten(moved.get(k, leaf) for k, leaf in enumerate(leaves))


@compiled
def _same(arrays: Output) -> Output:
    return arrays


def _chunks(items: list[Output]) -> list[list[Output]]:
    return [items[start : start + _CHUNK] for start in range(0, len(items), _CHUNK)]


def _filled_up(chunk: list[Output]) -> list[Output]:
    return chunk + chunk[-1:] * (_CHUNK - len(chunk))


@compiled
def _mapped(function: Callable[..., Output], arrays: Leaves, skeleton: Skeleton) -> Output:
    found, skeleton = jax.vmap(lambda arrays: split(function(*skeleton.filled(arrays))))(arrays)
    return skeleton.filled(found)
