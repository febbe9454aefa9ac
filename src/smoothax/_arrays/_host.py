"""Copies of large NumPy arrays that cost no more than they must."""

import concurrent.futures
import os
from typing import Any

import numpy as np
from jaxtyping import Array

LARGE = 2**22  # bytes, from which NumPy asks for huge pages
_ALIGNMENT = 64  # bytes. On the CPU, JAX reads such an array where it lies.
_THREADS = 4  # at most, since a copy is bound by memory


def is_aligned(array: np.ndarray) -> bool:
    return array.flags.c_contiguous and array.ctypes.data % _ALIGNMENT == 0


def copied(source: Array | np.ndarray) -> np.ndarray:
    """A writeable copy in C order. A large one is aligned, and is made by several threads."""
    source = np.asarray(source)
    if source.nbytes < LARGE:
        return np.array(source, order="C")
    memory = np.empty(source.nbytes + _ALIGNMENT, np.uint8)
    start = -memory.ctypes.data % _ALIGNMENT
    result = memory[start : start + source.nbytes].view(source.dtype).reshape(source.shape)
    count = min(_THREADS, os.cpu_count() or 1, source.nbytes // LARGE)
    parts = (
        np.array_split(a, count, np.argmax(np.array(a.shape) >= count)) for a in (result, source)
    )
    try:
        with concurrent.futures.ThreadPoolExecutor(count) as pool:
            list(pool.map(np.copyto, *parts))
    except RuntimeError:  # Python starts no threads once it is shutting down
        np.copyto(result, source)
    return result


class _Spare:
    """The memory of a JAX array that nothing else refers to, and that may so be written."""

    def __init__(self, view: np.ndarray) -> None:
        self.view = view
        self.__array_interface__ = view.__array_interface__ | {"data": (view.ctypes.data, False)}


def taken_over(result: Array, given: np.ndarray) -> Array | np.ndarray:
    """A fresh result that no one else has seen, marked so that `writeable` need not copy it."""
    if result.nbytes < LARGE or np.may_share_memory(view := np.asarray(result), given):
        return result
    return np.asarray(_Spare(view))


def writeable(source: Any) -> np.ndarray:
    """An array for a container to own."""
    return source if isinstance(getattr(source, "base", None), _Spare) else copied(source)
