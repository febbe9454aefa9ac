"""Bare dask arrays. `_lazy.py` runs a verb on the chunks of any container."""

from typing import Any

from smoothax._containers._container import Container


def container(curves: Any, axis: Any, name: str) -> Container:
    if not hasattr(curves, "chunks"):
        raise TypeError(f"`{name}` is a dask table or task. Load it with `.compute()`.")
    return Container(curves, axis)
