"""DataArrays."""

from typing import Any

import jax
import numpy as np
import xarray as xr

from smoothax._arrays._host import writeable
from smoothax._containers._container import Container
from smoothax._containers._contents import is_lazy, numbers
from smoothax._containers._index import matching
from smoothax._containers._units import magnitude
from smoothax._interface._roles import PER_CURVE, PER_PARAMETER, VALUES, Axis, Numbers, Role

_FILL_VALUES = ("nodata", "nodatavals", "_FillValue", "missing_value")  # attributes that name gaps
_WEIGHTS = ("weights", "exposure")  # in which 0 makes a gap


def container(curves: object, axis: Axis, name: str) -> Container | None:
    return Cube(curves, axis, name) if hasattr(curves, "loc") else None


def contents(value: Any, name: str) -> Any:
    """A DataArray's data, which stay lazy, with a gap for a fill value that was not decoded."""
    if not isinstance(value, xr.DataArray):
        return value
    data = value.data if is_lazy(value.data) else numbers(value.data, name)
    marks = [mark for key in _FILL_VALUES for mark in np.ravel(value.attrs.get(key, ()))]
    marks = [mark for mark in marks if isinstance(mark, np.integer | np.floating) and mark == mark]
    if not marks or data.dtype.kind not in "iufc":
        return data
    if data.dtype.kind in "iu":
        data = data.astype(np.result_type(data.dtype, jax.dtypes.canonicalize_dtype(float)))
    with np.errstate(over="ignore"):
        is_gap = np.isin(data, np.array(marks).astype(data.dtype))
    return np.where(is_gap, data.dtype.type(0 if name in _WEIGHTS else np.nan), data)


class Cube(Container):
    """A DataArray, whose curves run along the dimension that `axis` names."""

    labelled = True

    def __init__(self, cube: object, axis: Axis, name: str) -> None:
        if not isinstance(cube, xr.DataArray):
            raise TypeError(
                f"`{name}` must be a DataArray, not a {type(cube).__name__}. Select a variable, or "
                "use `dataset.map`."
            )
        if axis in cube.dims:
            axis = cube.get_axis_num(axis)
        elif isinstance(axis, str) or (axis is None and cube.ndim > 1):
            raise ValueError(
                f"`axis` must name the dimension along the curves, one of {cube.dims}. "
                f"Got {axis!r}."
            )
        super().__init__(contents(cube, name), axis)
        self.cube, self.dim = cube, cube.dims[self.axis]
        self.index: Any = _labels(cube, self.dim)
        self.batch = tuple(dim for dim in cube.dims if dim != self.dim)

    def aligned(self, value: object, name: str, per_curve: bool) -> Numbers:
        if not isinstance(value, xr.DataArray):
            return super().aligned(value, name, per_curve)
        dims = self.batch if per_curve else self.cube.dims
        if not set(value.dims) <= set(dims):
            raise ValueError(f"`{name}` may have the dimensions {dims} only. Got {value.dims}.")
        for dim in value.dims:
            given, wanted = _labels(value, dim), _labels(self.cube, dim)
            if given is not None and wanted is not None:
                value = value.isel({dim: matching(given, wanted, name)})
            elif value.sizes[dim] != self.cube.sizes[dim]:
                raise ValueError(
                    f"`{name}` must have {self.cube.sizes[dim]} entries along {dim!r}. "
                    f"Got {value.sizes[dim]}."
                )
        data = contents(value, name) if name in _WEIGHTS else value.data
        data = data if is_lazy(data) else np.asarray(magnitude(data))
        data = data.transpose([value.dims.index(dim) for dim in dims if dim in value.dims])
        return data[tuple(slice(None) if dim in value.dims else None for dim in dims)]

    def curve_labels(self) -> list[Any]:
        return [self.cube[dim].to_numpy() for dim in self.batch]

    def label(self, array: Any, role: Role, index: Any = None) -> Numbers:
        dims, coords = self.cube.dims, self.cube.coords
        if role is PER_CURVE or index is not None:
            along = [name for name, coord in coords.items() if self.dim in coord.dims]
            coords = self.cube.drop_vars(along).coords
        if role is PER_CURVE:
            if array.ndim < len(self.batch):  # shared by the batch
                return array
            dims = self.batch
        elif role is PER_PARAMETER:
            dims = (*dims, "parameter")
        data = array if is_lazy(array) else writeable(array)
        result = xr.DataArray(data, coords, dims)
        result.name = self.cube.name  # the constructor would take a dask array's own
        result.attrs = dict(self.cube.attrs) if role is VALUES else {}
        if index is None or role is PER_CURVE:
            return result
        return result.assign_coords({self.dim: index.rename(self.dim)})


def _labels(cube: xr.DataArray, dim: Axis) -> Any:
    """The pandas index of one dimension, or None. Other kinds of index may have no such form."""
    if dim not in cube.xindexes:
        return None
    try:
        return cube.xindexes[dim].to_pandas_index()
    except TypeError:
        return cube[dim].variable.to_index()
