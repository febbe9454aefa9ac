"""When a pandas index, or an xarray coordinate, serves as `x`.

A regular calendar, such as month ends or business days, counts as even. It is mapped to durations
that advance by its mean step, so that derivatives and new dates are on the scale of the smoothing.
"""

from typing import Any, cast

import numpy as np
import pandas as pd

from smoothax._containers._contents import positions
from smoothax._containers._units import magnitude
from smoothax._curves._grid import offsets

_NAMES = ("string", "bytes", "boolean", "empty")  # labels with no distance between them
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "integer-na")
_TIMES = ("datetime64", "datetime", "date", "period", "timedelta64", "timedelta")
_BREAK = 1.2  # times the shortest step. Months, and days with a clock change, differ by less.


def grid(
    index: Any, at: pd.Index | None = None, keep_phase: bool = False
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The `x` that an index stands for, or None; and the new labels `at` on the same scale.

    To `keep_phase` within a duration, a calendar with breaks, such as weekends, stays as it is.
    """
    index = _ordinary(index)
    new = None if at is None else positions(at, "at")
    default = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (0, 1)
    if default or index.inferred_type in _NAMES:
        return None, new
    if index.inferred_type not in _NUMBERS + _TIMES:
        raise ValueError(
            f"The labels along the curves, a {type(index).__name__}, give no positions. Pass `x`, "
            f"such as `x=range({len(index)})` for even spacing, or unstack the curves first."
        )
    x, calendar = positions(index, "x"), _calendar(index)
    if calendar is None:
        return x, new
    dates = positions(calendar, "x")
    if keep_phase and np.diff(dates).max() / np.diff(dates).min() > _BREAK:
        return x, new
    step = (dates[-1] - dates[0]).astype("m8[us]") // (len(dates) - 1)
    if new is not None:
        if new.dtype.kind != "M" or np.isnat(new).any():
            raise ValueError("`at` must hold dates, as the index does, with none missing.")
        new = _count(calendar, new) * step
    missing = np.timedelta64("NaT", "us")
    return np.where(np.isnat(x), missing, np.searchsorted(dates, x) * step), new


def new_labels(index: pd.Index | None, at: Any) -> pd.Index:
    """`at` as an index that can be compared with `index`: strings are read, and zones matched."""
    at = magnitude(at.data if hasattr(at, "dims") else at)
    at = at[()] if isinstance(at, np.ndarray) else at
    new = pd.Index(at if np.ndim(at) else [at])
    new = _ordinary(new) if isinstance(new.dtype, pd.ArrowDtype) else new
    if index is None:
        return new
    index, new = _ordinary(index), new.rename(index.name)
    text = new.inferred_type == "string"
    if isinstance(index, pd.PeriodIndex) and text:
        return pd.PeriodIndex(new, freq=index.freq, name=index.name)
    if isinstance(index, pd.TimedeltaIndex) and text:
        return pd.to_timedelta(new)
    if isinstance(index, pd.DatetimeIndex) and (text or new.inferred_type in _TIMES[:3]):
        new = pd.DatetimeIndex(new)
        if new.tz is None:
            return new.tz_localize(index.tz) if index.tz else new
    if getattr(new, "tz", None) and not getattr(index, "tz", None):
        raise ValueError("`at` has a time zone, and the index has none. Use `tz_localize` on one.")
    return new


def matching(given: pd.Index, wanted: pd.Index, name: str) -> slice | np.ndarray:
    """Where each wanted label is among those of the argument `name`."""
    if given.equals(wanted):
        return slice(None)
    if not given.is_unique or ((found := given.get_indexer(wanted)) < 0).any():
        raise ValueError(
            f"`{name}` must have each label of the curves exactly once. Reindex it, or pass "
            f"`{name}.to_numpy()` to match by position."
        )
    return found


def _ordinary(index: pd.Index) -> pd.Index:
    if isinstance(index, pd.CategoricalIndex):
        index = index.astype(index.categories.dtype)
    if isinstance(index.dtype, pd.ArrowDtype) and index.dtype.kind in "mM":
        arrow = cast(Any, index.array).__arrow_array__()
        return pd.Index(arrow.to_pandas(date_as_object=False), name=index.name)
    if isinstance(index, pd.IntervalIndex):
        return index.mid
    if index.inferred_type in ("date", "datetime") and getattr(index[0], "tzinfo", None) is None:
        return pd.DatetimeIndex(index)
    return index


def _calendar(index: Any) -> pd.DatetimeIndex | None:
    """The rising regular dates that the index lies on, or None if its own dates will do."""
    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return None
    index = index[::-1] if index.is_monotonic_decreasing else index
    if not (index.is_monotonic_increasing and index.is_unique):
        index = index.dropna().unique().sort_values()
    if len(index) < 2:
        return None
    if isinstance(index, pd.PeriodIndex):
        if index.freq.rule_code[0] not in "YQMB":
            return None
        dates = pd.period_range(index[0], index[-1], freq=index.freq.base).to_timestamp()
        offset = pd.offsets.BDay() if index.freq.rule_code[0] == "B" else _months(dates)
    else:
        dates = index
        offset = index.freq or pd.DatetimeIndex(index.copy(deep=True), freq="infer").freq
        offset = offset or _months(index)
    if offset is None or (isinstance(offset, pd.offsets.Tick) and offset.rule_code != "D"):
        return None
    calendar = pd.date_range(dates[0], periods=len(dates), freq=offset)
    return calendar if (calendar == dates).all() else None


def _months(dates: pd.DatetimeIndex) -> pd.DateOffset | None:
    """The offset of dates on one day of the month, which pandas does not infer."""
    steps = np.unique(np.diff(12 * dates.year + dates.month))
    regular = len(steps) == 1 and steps[0] > 0 and (dates.day == dates[0].day).all()
    return pd.DateOffset(months=int(steps[0])) if regular else None


def _count(calendar: pd.DatetimeIndex, new: np.ndarray) -> np.ndarray | np.float64:
    """How many steps after the calendar's first date each new one is, continuing it both ways."""
    dates, new = positions(calendar, "x").astype("M8[us]"), new.astype("M8[us]")
    first, last, extra = calendar[0].as_unit("us"), calendar[-1].as_unit("us"), 1
    while True:
        before = positions(pd.date_range(end=first, periods=extra, freq=calendar.freq), "x")
        after = positions(pd.date_range(start=last, periods=extra, freq=calendar.freq), "x")
        if ((before[0] <= new) & (new <= after[-1])).all():
            break
        extra *= 2
    whole = np.concatenate([before[:-1], dates, after[1:]])
    known, wanted = (offsets(part, dates[0]) for part in (whole, new))
    return np.interp(wanted, known, np.arange(len(whole)) - (extra - 1))
