"""Positions folded by a period, onto an even ring."""

import datetime

import numpy as np
from jaxtyping import Float, Int

from smoothax._curves._grid import Grid, Step, offsets

_OFF_STEP = 0.1  # of a step, by which a position may miss a point of the ring and still be on it
_FINE = 256  # points. On such a ring no position moves by more than 0.2% of the period.
_LARGEST, _EMPTIEST = 2**20, 100  # a ring may have so many points, or so many for each position


def folded(
    grid: Grid | None, rank: int, length: int, period: float | datetime.timedelta
) -> tuple[Int[np.ndarray, "*#batch n"], int, Step]:
    """The nearest point of the ring to each of the caller's, or −1; and its length and step.

    The ring has the step of the positions if that divides the period. Otherwise it is at least as
    fine, and has at least `_FINE` points.
    """
    grid = grid or Grid(np.arange(length).reshape(*[1] * (rank - 1), -1))
    if not grid.is_known:
        raise TypeError("With a `period`, `x` sets the size of the ring. Close over it in `jit`.")
    timed, x = grid.x.dtype.kind in "mM", np.asarray(grid.x)
    if isinstance(period, datetime.timedelta) and not timed:
        raise TypeError("`period` is a duration, so `x` must hold dates. Or give it as a number.")
    positions = np.nan_to_num(offsets(x, np.fmin.reduce(x, axis=None)))
    steps = np.abs(np.diff(positions))
    steps = steps[steps > 0] if steps.any() else np.ones(1)
    if isinstance(period, datetime.timedelta):
        period = period.total_seconds()
    elif timed:
        period *= float(steps.min())

    turns, typical = positions / period % 1, round(period / float(np.median(steps)))
    sizes = round(period / float(steps.min())), typical
    most = max(_LARGEST, _EMPTIEST * length)
    size = next((n for n in sizes if 0 < n <= most and _is_on(turns * n)), max(typical, _FINE))
    if size > most:
        raise ValueError(
            f"`period` spans {size:,} steps of `x`, and the most for these curves is {most:,}. "
            "Give it in the units of `x`."
        )
    places = (np.round(turns * size) % size).astype(np.int32)
    if grid.places is not None:
        on_grid = np.asarray(grid.places)
        places = np.where(on_grid < 0, -1, np.take_along_axis(places, on_grid, -1))
    return places, size, Step(np.full((1,) * rank, period / size), timed)


def _is_on(points: Float[np.ndarray, "..."]) -> bool:
    return bool(np.all(np.abs(points - np.round(points)) <= _OFF_STEP))
