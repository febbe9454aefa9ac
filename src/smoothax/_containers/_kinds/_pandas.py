"""Series and DataFrames."""

from typing import Any

import numpy as np
import pandas as pd

from smoothax._arrays._host import writeable
from smoothax._arrays._shapes import Reals
from smoothax._containers._container import NO_AXIS, Container
from smoothax._containers._contents import numbers
from smoothax._containers._index import matching
from smoothax._interface._roles import PER_CURVE, PER_PARAMETER, VALUES, Axis, Numbers, Role


def container(curves: object, axis: Axis, name: str) -> Container | None:
    return Table(curves, axis, name) if isinstance(curves, pd.Series | pd.DataFrame) else None


def contents(value: Any, name: str) -> np.ndarray:
    if not hasattr(value, "to_numpy"):  # a scalar, or no table at all
        return np.asarray(value)
    dtypes = set(value.dtypes) if value.ndim == 2 else {value.dtype}
    dtypes = {d.subtype if isinstance(d, pd.SparseDtype) else d for d in dtypes}
    if all(dtype.kind in "biuf" for dtype in dtypes):
        single = all(dtype.kind == "f" and dtype.itemsize <= 4 for dtype in dtypes)
        return value.to_numpy(dtype=np.float32 if single else np.float64, na_value=np.nan)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in dtypes):
        return value.to_numpy(dtype=np.result_type(*dtypes))
    return value.to_numpy(dtype=object)


class Table(Container):
    """A Series or a DataFrame, whose curves run down the index unless `axis` says otherwise."""

    labelled = True

    def __init__(self, table: pd.Series | pd.DataFrame, axis: Axis, name: str) -> None:
        axis = {None: 0, NO_AXIS: 0, "index": 0, "columns": 1}.get(axis, axis)
        super().__init__(numbers(table, name), axis)
        self.axes, self.attrs = table.axes, table.attrs
        self.index, self.name = table.axes[self.axis], table.name if table.ndim == 1 else None

    def aligned(self, value: Any, name: str, per_curve: bool) -> Numbers:
        wanted = self.axes
        if per_curve:
            wanted = self.curve_labels()
        elif value.ndim == 1:
            wanted = [self.index]
        if not isinstance(value, pd.Series | pd.DataFrame) or value.ndim != len(wanted):
            return super().aligned(value, name, per_curve)
        pairs = zip(value.axes, wanted, strict=True)
        for axis, (given, labels) in enumerate(pairs):
            found = matching(given, labels, name)
            value = value.iloc[:, found] if axis else value.iloc[found]  # pyright: ignore[reportCallIssue, reportArgumentType]
        return value

    def label(self, array: Reals, role: Role, index: pd.Index | None = None) -> Numbers:
        if role is PER_CURVE:
            return pd.Series(np.array(array), self.curve_labels()[0]) if array.ndim else array
        array, axes = writeable(array), list(self.axes)
        axes[self.axis] = self.index if index is None else index
        if role is PER_PARAMETER:
            columns = pd.RangeIndex(array.shape[-1], name="parameter")
            if len(axes) == 2:
                outer = axes[1].repeat(len(columns))
                levels = [outer.get_level_values(k) for k in range(outer.nlevels)]
                inner = pd.Index(np.tile(columns, len(axes[1])), name=columns.name)
                columns = pd.MultiIndex.from_arrays([*levels, inner])
            return pd.DataFrame(array.reshape(len(array), -1), axes[0], columns)
        if len(axes) == 1:
            table = pd.Series(array, axes[0], name=self.name, copy=False)
        else:
            table = pd.DataFrame(array, axes[0], axes[1], copy=False)
        table.attrs = self.attrs if role is VALUES else {}
        return table

    def curve_labels(self) -> list[pd.Index]:
        return [labels for k, labels in enumerate(self.axes) if k != self.axis]
