"""Warnings that the data themselves have too few digits, before any is lost in a solve."""

import numpy as np
from jaxtyping import ArrayLike, Float

from smoothax._arrays._linalg import NORMAL_QUARTILE
from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import is_readable
from smoothax._curves._curves import Curves
from smoothax._curves._grid import Grid, offsets
from smoothax._curves._parts import as_parts
from smoothax._interface._checks import USE_FLOAT64, warn

_RIVAL = 0.25  # the rounding's standard deviation over the noise's
_SHORT, _LEAST_LEFT = 16, 0.1  # Smoothing d points may leave √(_SHORT / d) of the noise, or this.
_STEPS = 0.1  # the rounding over a smooth curve's mean step, from which it then shows
_COARSE = 0.01  # the largest rounding error over a curve's range
_MOST_CURVES, _MOST_POINTS = 128, 256  # to look at closely


def warn_if_rounded(given: object, curves: Curves, grid: Grid | None) -> None:
    """Warn if narrowing host data to float32 rounds them by about as much as their noise."""
    if type(curves.y) is not np.ndarray or curves.y.dtype != np.float32 or not curves.y.size:
        return
    host = np.asarray(given)
    if np.can_cast(host.dtype, np.complex64) or not is_readable(grid, curves.weights):
        return
    host = np.asarray(as_parts(host)) if curves.layout.paired else host
    host, weights = _as_rows(host, curves), None
    if curves.weights is not None:
        weights = _as_rows(np.broadcast_to(curves.weights, curves.y.shape), curves)
    if (is_plain := _is_plainly_noisy(host, weights, grid)).all():
        return
    suspects = np.argwhere(~is_plain)
    rows = tuple(suspects[:: -(-len(suspects) // _MOST_CURVES)].T)
    used = weights is None or weights[rows] > 0
    y = np.where(used & np.isfinite(host[rows]), host[rows], np.nan)
    x = np.arange(y.shape[-1]) if grid is None else offsets(grid.x, grid.x[..., :1])
    if grid is not None and grid.places is not None:
        x = np.take_along_axis(x, np.asarray(grid.places), -1)
    if _is_lost(y, np.broadcast_to(x, host.shape)[rows]).any():
        warn(
            "float32 rounds `y` by about as much as its noise or its variation. Subtract the "
            f"level or the trend, or {USE_FLOAT64}"
        )


def _as_rows(array: np.ndarray, curves: Curves) -> np.ndarray:
    return array[None] if array.ndim == 1 else np.moveaxis(array, curves.layout.axis, -1)


def _is_plainly_noisy(y: np.ndarray, weights: np.ndarray | None, grid: Grid | None) -> np.ndarray:
    """From two short windows, which spares nearly every curve a closer look."""
    d = y.shape[-1]
    if grid is not None or d < 12:
        return np.zeros(y.shape[:-1], bool)
    points = np.array([[d // 4], [d - 1 - d // 4]]) + np.arange(-3, 4)
    windows = y[..., points].astype(float)
    with np.errstate(invalid="ignore"):
        least = 1e-5 / _left(d) * np.abs(windows).max((-2, -1))[..., None]
        noisy = np.abs(windows @ [1, -6, 15, -20, 15, -6, 1]) > least
    return noisy.all(-1) & (weights is None or (weights[..., points] > 0).all((-2, -1)))


def _is_lost(y: Float[np.ndarray, "curves d"], x: Float[np.ndarray, "curves d"]) -> np.ndarray:
    """Noise shows as differences that grow with their order, where a smooth signal's shrink."""
    count = np.isfinite(y).sum(-1, keepdims=True)
    with np.errstate(all="ignore"):
        error = np.nan_to_num(y.astype(np.float32) - y)
        rounding = np.sqrt((error**2).sum(-1) / count[:, 0])
        extent = np.fmax.reduce(y, -1) - np.fmin.reduce(y, -1)
        coarse = (np.abs(error).max(-1) > _COARSE * extent) & (extent > 1e-6 * rounding)
        if y.shape[-1] < 12:
            return coarse
        order = np.argsort(np.where(np.isnan(y), np.inf, x), -1, kind="stable")
        starts = (np.linspace(0, 1, min(y.shape[-1], _MOST_POINTS)) * (count - 7)).astype(int)
        windows = [np.take_along_axis(order, np.maximum(starts, 0) + k, -1) for k in range(7)]
        values, places = ([np.take_along_axis(a, w, -1) for w in windows] for a in (y, x))
        fifth, sixth = (_contrast(values[:n], places[:n]) for n in (6, 7))
        noisy = (sixth > 0.6 * fifth) & (sixth > 1e-6 * rounding) & (count[:, 0] >= 12)
        left = np.where(rounding * count[:, 0] > _STEPS * extent, _left(count[:, 0]), 1)
        return coarse | (noisy & (rounding > _RIVAL * left * sixth))


def _left(count: ArrayLike) -> np.ndarray:
    """About the least share of the noise that smoothing leaves."""
    return np.sqrt(_SHORT / np.asarray(count)).clip(_LEAST_LEFT, 1)


def _contrast(values: list[np.ndarray], x: list[np.ndarray]) -> np.ndarray:
    """The size of white noise that would give these windows' divided differences."""
    taps = [1 / np.prod([a - b for b in x if b is not a], axis=0) for a in x]
    total = sum(tap * (value - values[0]) for tap, value in zip(taps, values, strict=True))
    sizes = np.abs(total) / np.sqrt(sum(tap**2 for tap in taps))
    sizes = np.sort(sizes, -1)  # a window with a tie is NaN, and goes last
    middle = np.isfinite(sizes).sum(-1, keepdims=True) // 2
    return np.take_along_axis(sizes, middle, -1)[:, 0] / NORMAL_QUARTILE


def warn_if_differences_round(
    values: Reals, weights: list[Reals], result: Reals, axis: int, span: ArrayLike
) -> None:
    """Warn if a derivative is mostly the rounding of `values`, which its weights magnify.

    `span` is each curve's length to the power of the order, and sets the scale of a derivative
    that happens to vanish.
    """
    if not result.size:
        return
    values, result = (np.moveaxis(np.asarray(a), axis, -1) for a in (values, result))
    with np.errstate(all="ignore"):
        gain = np.sqrt(np.square(weights, dtype=float).sum(0).mean(-1))
        high, low = np.fmax.reduce(values, -1).astype(float), np.fmin.reduce(values, -1)
        rounding = 0.2 * np.finfo(values.dtype).eps * np.maximum(high, -low) * gain
        size = np.sqrt(np.nansum(np.square(result, dtype=float), -1) / result.shape[-1])
        if ((rounding > 0.1 * np.maximum(size, (high - low) / span)) & (size > 0)).any():
            remedy = USE_FLOAT64 if values.dtype == np.float32 else "use fewer points."
            warn(
                f"The {values.dtype} rounding of `values` rivals this derivative. Subtract their "
                f"level before smoothing, or {remedy}"
            )
