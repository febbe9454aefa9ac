"""Many small calls of one function, run as a few large ones."""

import collections
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from smoothax._compile import Output, Skeleton, compiled, eagerly, is_readable, split

FEWEST = 6  # calls that are worth a chunk
_CHUNK = 32  # calls. It is fixed, so that their number compiles nothing.
_LARGEST = 2**15  # entries in an argument
_TINY = 8  # entries


def together(function: Callable[..., Output], calls: list[tuple[Any, ...]]) -> list[Output]:
    """`function(*args)` for each. Alike calls go through `vmap`, and their results are NumPy's."""
    if len(calls) < FEWEST or not is_readable(calls):
        return [function(*args) for args in calls]
    groups, results = collections.defaultdict(list), {}
    for k, args in enumerate(calls):
        arrays, skeleton = split(args)
        types = tuple((a.shape, a.dtype) for a in arrays if a is not None)
        groups[skeleton, types].append((k, arrays))
    for (skeleton, types), group in groups.items():
        if len(group) < FEWEST or max(np.prod(shape) for shape, _ in types) > _LARGEST:
            results |= {k: function(*calls[k]) for k, _ in group}
            continue
        chunks = [group[start : start + _CHUNK] for start in range(0, len(group), _CHUNK)]
        # All are started before any is read, so that they run while the next is put together.
        started = [_mapped(function, _stacked(chunk), skeleton) for chunk in chunks]
        for chunk, found in zip(chunks, started, strict=True):
            arrays, layout = jax.device_get(found)
            for row, (k, _) in enumerate(chunk):
                results[k] = layout.filled([a if a is None else a[row, ...] for a in arrays])
    return [results[k] for k in range(len(calls))]


def on_device(result: Output) -> Output:
    """With its NumPy arrays moved to JAX. A compiled call moves the tiny ones ten times as fast."""
    leaves, tree = jax.tree.flatten(result)
    host = {k: leaf for k, leaf in enumerate(leaves) if type(leaf) is np.ndarray}
    tiny = {k: leaf for k, leaf in host.items() if leaf.size <= _TINY}
    with eagerly():
        moved = _same(tiny) if tiny else {}
        moved |= {k: jax.device_put(leaf) for k, leaf in host.items() if k not in tiny}
    return tree.unflatten(moved.get(k, leaf) for k, leaf in enumerate(leaves))


@compiled
def _same(arrays: Output) -> Output:
    return arrays


def _stacked(chunk: list[tuple[int, list[Any]]]) -> list[Any]:
    """The arguments along a new first axis, with the last repeated to fill the chunk."""
    rows = [arrays for _, arrays in chunk] + [chunk[-1][1]] * (_CHUNK - len(chunk))
    return [None if column[0] is None else np.array(column) for column in zip(*rows, strict=True)]


@compiled
def _mapped(function: Callable[..., Any], arrays: list[Any], skeleton: Skeleton) -> Any:
    return jax.vmap(lambda arrays: split(function(*skeleton.filled(arrays))))(arrays)
