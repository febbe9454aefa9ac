"""The contents of any container, as an array that the layers below take."""

import datetime
import functools
import sys
from typing import Any

import jax
import numpy as np
from jax.core import Tracer

from smoothax._arrays._tracing import is_traced
from smoothax._containers._kinds import kind, library
from smoothax._containers._units import carries_unit, magnitude
from smoothax._interface._roles import Result
from smoothax._penalty import Penalty

# By library, and by whether it is for a table or for one column.
_TEXT_TO_GAPS: dict[tuple[str | None, bool], str] = {
    ("pandas", True): '{}.apply(pd.to_numeric, errors="coerce")',
    ("pandas", False): 'pd.to_numeric({}, errors="coerce")',
    ("polars", True): "{}.cast(pl.Float64, strict=False)",
    ("polars", False): "{}.cast(pl.Float64, strict=False)",
}


@functools.cache
def _is_wrapped(cls: type) -> bool:
    builtin = list, tuple, np.ma.MaskedArray, datetime.date, datetime.timedelta
    if issubclass(cls, builtin) or library(cls) is not None:
        return True
    if carries_unit(cls) or hasattr(cls, "mask"):
        return True
    foreign = not issubclass(cls, np.ndarray | np.generic | jax.Array | Tracer)
    return foreign and (hasattr(cls, "__array__") or is_table(cls))


def is_table(value: object) -> bool:
    """Its curves would run down its columns, and NumPy would hand them over in rows."""
    return any(hasattr(value, name) for name in ("columns", "column_names", "__dataframe__"))


def is_plain(*values: object) -> bool:
    """Whether nothing needs unwrapping. Every call of a verb passes through here."""
    for value in values:
        if value.dtype.hasobject if type(value) is np.ndarray else _is_wrapped(type(value)):
            return False
        if is_lazy_penalty(value):
            return False
    return True


def is_labelled(value: object) -> bool:
    return library(type(value)) is not None and hasattr(value, "loc")


def is_lazy(value: object) -> bool:
    return library(type(value)) == "dask"


def is_lazy_penalty(value: object) -> bool:
    """Whether it is a penalty that holds dask arrays, as that of a lazy result may."""
    if type(value) is not Penalty or "dask.array" not in sys.modules:
        return False
    return any(map(is_lazy, jax.tree.leaves((value.strengths, value.eta, value.profile))))


def loaded(penalty: Penalty) -> Penalty:
    """A lazy penalty with its arrays in memory, computed together."""
    leaves, tree = jax.tree.flatten(penalty)
    return tree.unflatten(sys.modules["dask"].compute(*leaves, traverse=False))


def numbers(value: Any, name: str) -> Any:
    """`value` without labels, and with NaN for whatever it marks as missing."""
    if is_plain(value) or isinstance(value, Result):  # `as_real` says what is wrong with that
        return value
    given = value
    if hasattr(module := kind(value), "contents"):
        value = module.contents(value, name)
    value = _with_numpy_mask(magnitude(value))
    if isinstance(value, list | tuple):
        if any(_is_wrapped(cls) and cls not in (list, tuple) for cls in set(map(type, value))):
            value = [numbers(row, name) for row in value]
        try:
            value = np.asarray(value)
        except (TypeError, ValueError):  # traced or ragged, which the layers below deal with
            return value
    if isinstance(value, np.ma.MaskedArray):
        exact = value.astype(float) if value.dtype.kind in "biu" else value
        value = np.ma.filled(exact, np.nan) if exact.dtype.kind in "fcO" else exact.data
    array = np.asarray(value)
    return _from_objects(array, name, given) if array.dtype.kind == "O" else array


def positions(value: Any, name: str) -> Any:
    """`value` as numbers, or as NumPy dates or durations. Dates with a time zone go to UTC."""
    if is_plain(value) or (isinstance(value, list | tuple) and is_traced(value)):
        return value
    value = _with_numpy_mask(magnitude(value))
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        timed = value.dtype.kind in "mM"
        value = (
            value.filled(np.array("NaT", value.dtype).flat[0]) if timed else numbers(value, name)
        )
    if np.ndim(value) == 1 and library(type(value)) == "pandas":
        index = sys.modules["pandas"].Index(value)
        index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
        value = index.tz_convert(None) if getattr(index, "tz", None) else index
    array = np.asarray(value)
    if array.dtype.kind != "O" or not array.size:
        return array
    first = _instant(next((item for item in array.flat if item is not None), None))
    if not isinstance(first, np.datetime64 | np.timedelta64):
        return _from_objects(array, name)
    items = [
        np.array("NaT", first.dtype)[()] if item is None else _instant(item) for item in array.flat
    ]
    return np.array(items).reshape(array.shape)


def has_zone(value: object) -> bool:
    """Whether these are dates with a time zone."""
    if is_plain(value) or is_lazy(value) or is_traced(value):
        return False
    if (dtype := getattr(value, "dtype", None)) is not None and str(dtype) != "object":
        dtype = getattr(dtype, "pyarrow_dtype", dtype)
        return any(getattr(dtype, name, None) for name in ("tz", "time_zone"))
    return any(getattr(item, "tzinfo", None) for item in np.asarray(value, object).flat[:1])


def _with_numpy_mask(value: Any) -> Any:
    """Other kinds of masked array, such as astropy's, as NumPy's."""
    if isinstance(value, np.ma.MaskedArray) or not hasattr(type(value), "mask"):
        return value
    if value.mask is None or callable(value.mask):
        return value
    if not hasattr(value, "data"):  # netCDF4's `mask` is a switch, and its array has the mask
        return np.asanyarray(value)
    data = np.asarray(value.unmasked if hasattr(value, "unmasked") else value.data)
    return np.ma.masked_array(data, np.broadcast_to(value.mask, data.shape))


def _instant(item: Any) -> Any:
    item = item.to_timestamp() if hasattr(item, "to_timestamp") else item
    if hasattr(item, "to_numpy"):
        return item.to_numpy()
    if isinstance(item, datetime.datetime) and item.tzinfo is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    if isinstance(item, datetime.date):
        return np.datetime64(item)
    return np.timedelta64(item) if isinstance(item, datetime.timedelta) else item


def _from_objects(array: np.ndarray, name: str, source: object = None) -> np.ndarray:
    """`source` is the container that `array` came from, for an error to refer to."""
    missing = getattr(sys.modules.get("pandas"), "NA", None)

    def number(k: int, item: Any) -> float:
        if item is None or item is missing or item is np.ma.masked:
            return np.nan
        if isinstance(item, list | tuple) or np.ndim(item):
            raise TypeError(
                f"`{name}` holds a sequence in each entry. Stack them into one array, or pass a "
                "plain list of curves, in which lengths may differ and none is missing."
            )
        if isinstance(item, str | complex) or not hasattr(item, "__float__"):
            raise TypeError(_not_a_number(item, k, name, source))
        return float(item)

    found = map(number, range(array.size), array.flat)
    return np.fromiter(found, float, array.size).reshape(array.shape)


def _not_a_number(item: object, k: int, name: str, source: Any) -> str:
    """The error for the kth item of `source`, counted along its rows."""
    message, fix = f"`{name}` must hold real numbers, and holds {item!r}", "Select or convert them."
    conversion = _TEXT_TO_GAPS.get((library(type(source)), is_table(type(source))))
    if conversion and is_table(type(source)):
        message += f" in column {list(source.columns)[k % len(source.columns)]!r}"
        fix = "Leave that column out, or convert it."
    if conversion and isinstance(item, str):
        fix += f" `{conversion.format(name)}` reads numbers, and makes other text a gap."
    return f"{message}. {fix}"
