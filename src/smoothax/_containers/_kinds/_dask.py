"""Bare dask arrays. `_lazy_call.py` runs a verb on the chunks of any container."""

from smoothax._containers._container import Container
from smoothax._interface._roles import Axis


def container(curves: object, axis: Axis, name: str) -> Container:
    if not hasattr(curves, "chunks"):
        raise TypeError(f"`{name}` is a dask table or task. Load it with `.compute()`.")
    return Container(curves, axis)
