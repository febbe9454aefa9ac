"""polars' Series and DataFrames. Their rows have no labels, so positions come from `x`."""

import numpy as np
import polars as pl

from smoothax._arrays._host import writeable
from smoothax._arrays._shapes import Reals
from smoothax._containers._container import NO_AXIS, Container
from smoothax._containers._contents import numbers
from smoothax._interface._roles import PER_CURVE, PER_PARAMETER, Axis, Numbers, Role


def container(curves: object, axis: Axis, name: str) -> Container:
    if not isinstance(curves, pl.Series | pl.DataFrame):
        raise TypeError(
            f"`{name}` must be a polars Series or DataFrame, not a {type(curves).__name__}. "
            "Call `.collect()` or `.select()` first."
        )
    return Frame(curves, axis, name)


def contents(value: pl.Series | pl.DataFrame, name: str) -> np.ndarray:
    if not hasattr(value, "to_numpy"):  # a scalar, or no table at all
        return np.asarray(value)
    dtypes = value.dtypes if isinstance(value, pl.DataFrame) else [value.dtype]
    if all(dtype.is_numeric() or dtype in (pl.Boolean, pl.Null) for dtype in dtypes):
        single = all(dtype == pl.Float32 for dtype in dtypes)
        return value.cast(pl.Float32 if single else pl.Float64).to_numpy()
    if isinstance(value, pl.Series) and isinstance(value.dtype, pl.Array):
        return value.to_numpy()
    return np.array(value.rows() if isinstance(value, pl.DataFrame) else value.to_list(), object)


class Frame(Container):
    """A Series or a DataFrame, whose curves run down the columns unless `axis` is 1.

    A Series of lists or arrays has a curve in each row.
    """

    def __init__(self, table: pl.Series | pl.DataFrame, axis: Axis, name: str) -> None:
        data, chosen = numbers(table, name), axis is not None and axis is not NO_AXIS
        self.nested = data.ndim > len(table.shape) and not chosen
        if self.nested and isinstance(table, pl.DataFrame):
            raise TypeError(f"`{name}` has columns of lists. Pass one such column at a time.")
        super().__init__(data, axis if chosen else -1 if self.nested else 0)
        self.stored_axis = None if self.nested else self.axis
        self.names = table.columns if isinstance(table, pl.DataFrame) else [table.name]

    def argument(self, value: object, name: str, role: Role) -> Numbers:
        if isinstance(value, pl.DataFrame) and self.data.ndim == 2:
            if missing := [column for column in self.names if column not in value.columns]:
                raise ValueError(
                    f"`{name}` must have each column of the curves, and lacks {missing[0]!r}. "
                    f"Pass `{name}.to_numpy()` to match by position."
                )
            value = value.select(self.names)
            value = numbers(value, name).ravel() if role is PER_CURVE else value
        return super().argument(value, name, role)

    def curve_labels(self) -> list[list[str]]:
        is_table = self.axis == 0 and self.data.shape[1:] == (len(self.names),)
        return [self.names] if is_table else []

    def label(self, array: Reals, role: Role, index: object = None) -> Numbers:
        array, names = writeable(array), self.names
        if role is PER_CURVE:
            return pl.Series(array) if array.ndim else array
        if self.nested:
            return pl.Series(names[0], array)
        if role is PER_PARAMETER:
            names = [f"{name}_{k}" for name in names for k in range(array.shape[-1])]
            array = array.reshape(len(array), -1)
        if array.ndim == 1:
            return pl.Series(names[0], array)
        return pl.DataFrame(array, names if len(names) == array.shape[1] else None, orient="row")
