"""Warnings that labels which stand in for `x` may not mean what the caller wants."""

import re
from typing import Any

import numpy as np

from smoothax._containers._container import Container
from smoothax._curves._grid import Grid, as_positions, is_monotone, relative_spacing
from smoothax._interface._checks import warn

_UNBROKEN = 0.6  # Dropping a few rows leaves most steps at 1. Two mixed groups leave half at most.
_NEAR_ZERO = 10  # mean steps, within which a group's first row lies
_ROUGHER = 1.5  # times the mean step between values, by which an order plainly scrambles a curve
_SAMPLE = 100  # labels that are read as text

_NUMBER = r"[-+]?(\d+[.,]?\d*|\.\d+)(e[-+]?\d+)?"
_CLOCK = r"\d+:\d\d(:\d\d)?([.,]\d+)?"
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(r?uary|ch|il|e|y|ust|t|t?[eo]m?ber)?"
_DATE = rf"\d{{4}}-?(\d\d|q\d)|\d+[-/.]\d+[-/.]\d+|(\d+[- ]?)?{_MONTH}[- ]?\d+(,? \d+)?"
# What each of pandas' conversions is for. The first that fits is named.
_CONVERSIONS = {
    "to_numeric": _NUMBER,
    "to_timedelta": rf"(-?\d+ days?,? )?[-+]?{_CLOCK}|{_NUMBER} ?(ms|s|sec|min|h|hr|hours?|days?)",
    "to_datetime": rf"({_DATE})([t, ]+{_CLOCK}.*)?|{_CLOCK} ?[ap]m",
}


def advise(container: Container, x: np.ndarray, arguments: dict[str, Any]) -> None:
    """`x` is what the container's index stands for, in a call with these arguments."""
    # Only these results change with the length or the direction of an even step.
    measures = "at" in arguments or "unit" in arguments or arguments.get("max_gap") is not None
    is_phase = getattr(arguments.get("penalty"), "periodic", False)  # such as the day of the year
    if (
        container.index.name in (None, "index")  # as pandas and xarray name one that has none
        and x.dtype.kind in "iu"
        and ((not is_phase and _are_row_numbers(x, measures)) or _scrambles(x, container))
    ):
        warn(
            "The index serves as `x`, but looks like row numbers left over from sorting, joining "
            "or grouping. Pass the positions as `x=`, or call `reset_index(drop=True)` for even "
            "steps. If the index does hold the positions, give it a name."
        )
    elif arguments.get("causal") and is_monotone(x) and not is_even(x):
        warn(
            "The index is uneven, so `alpha` refers to its mean step. Later dates set that too, "
            "and so move earlier results. With `causal=True`, put the values on a regular grid "
            f"with NaN in the gaps, as `asfreq` does, or pass `x=range({len(x)})`."
        )


def warn_if_text(index: Any) -> None:
    """For a derivative that is per step, since its labels gave no `x`."""
    if index is None or getattr(index, "categories", index).inferred_type != "string":
        return
    labels = [str(label).strip() for label in index[:_SAMPLE].dropna()]
    for conversion, pattern in _CONVERSIONS.items():
        if labels and all(re.fullmatch(pattern, label, re.IGNORECASE) for label in labels):
            return warn(
                f"The labels along the curves are text, such as {labels[0]!r}, so the derivative "
                f"is per step. Convert them with `pd.{conversion}` before smoothing, or pass "
                f"`x=range({len(index)})` to count steps."
            )


def is_even(x: np.ndarray) -> bool:
    try:
        return relative_spacing(Grid(as_positions(x)), must_be_even=False) is None
    except ValueError:
        return False


def _are_row_numbers(x: np.ndarray, measures: bool) -> bool:
    """Years and wavelengths start far from 0, and row numbers do not."""
    if len(x) < 2 or x.min() < 0:
        return False
    steps, first, extent = np.diff(x.astype(np.int64)), int(x.min()), int(np.ptp(x))
    if not is_monotone(x):
        return first <= extent
    mean = extent / len(steps)
    if first >= _NEAR_ZERO * mean or np.mean((steps if measures else abs(steps)) == 1) >= _UNBROKEN:
        return False
    # Rows that are picked at random leave geometric steps, whose variance is mean (mean − 1).
    return measures or bool(steps.var() > mean * (mean - 1) / 2)


def _scrambles(x: np.ndarray, container: Container) -> bool:
    """Whether the first curve is far rougher in the order of a distinct `x` than in its own."""
    data = container.data
    if is_monotone(x) or not isinstance(data, np.ndarray) or data.dtype.kind not in "fc":
        return False
    if not data.size or len(np.unique(x)) < len(x):
        return False
    curve = np.moveaxis(data, container.axis, -1)[(0,) * (data.ndim - 1)]
    x, curve = x[np.isfinite(curve)], curve[np.isfinite(curve)]
    own, ordered = (abs(np.diff(values)).sum() for values in (curve, curve[np.argsort(x)]))
    return bool(ordered > _ROUGHER * own)
