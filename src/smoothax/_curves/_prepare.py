"""From the caller's points to the grid that a penalty is applied on."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from smoothax._arrays._compile import compiled
from smoothax._arrays._shapes import Mask, Reals
from smoothax._arrays._tracing import eagerly, known, own_namespace
from smoothax._curves._arguments import as_points
from smoothax._curves._curves import Curves
from smoothax._curves._folding import folded
from smoothax._curves._grid import Grid, Positions, Step, relative_spacing
from smoothax._curves._inspect import inspected
from smoothax._curves._segments import as_max_gap, segments
from smoothax._curves._ties import pool_ties
from smoothax._interface._checks import flag, nan_unless, require
from smoothax._penalty import Penalty, check_penalty, rows_of, width_of


def prepare(
    y: object,
    penalty: Penalty,
    weights: object,
    x: object,
    axis: object,
    max_gap: object = None,
    extrapolate: bool = True,
) -> Curves:
    """Check the arguments that every smoothing verb takes."""
    check_penalty(penalty)
    return inspected(laid_out(*as_points(y, weights, x, axis), penalty, max_gap, extrapolate))


def laid_out(
    given: Curves, grid: Grid | None, penalty: Penalty, max_gap: object, extrapolate: bool
) -> Curves:
    """The caller's curves on the penalty's grid: sorted, pooled, and cut at long gaps."""
    extrapolate = flag(extrapolate, "extrapolate")
    _check_shapes(penalty, given)
    if penalty.periodic:
        refuse_cuts("`period`" if penalty.period else "`periodic=True`", max_gap, extrapolate)
        return _on_ring(given, penalty, grid)
    spacing, width = grid and relative_spacing(grid, needs_even_grid(penalty)), width_of(penalty)
    length = given.length if grid is None else grid.x.shape[-1]
    if length <= width:
        # A short curve is extended with gaps. A batch that short has more likely the wrong axis.
        is_batch = given.y.ndim > 1 + given.layout.paired
        if length < fewest_points(penalty) or (is_batch and given.length <= width):
            _refuse_short(given, penalty, length)
    elif (grid is None or grid.places is None) and max_gap is None and extrapolate:
        if spacing is None:
            return given
        spacing = own_namespace(spacing).moveaxis(spacing, -1, given.layout.axis)
        return given.with_layout(spacing=spacing)

    curves = _on_grid(given, grid and grid.places, spacing, max(length, width + 1))
    if max_gap is None and (grid is None or grid.size is None) and extrapolate:
        return curves
    ages, hidden = segments_of(curves, grid, max_gap, extrapolate, width)
    return curves.with_layout(ages=ages, hidden=hidden)


def step_of(given: Curves, grid: Grid | None, penalty: Penalty) -> Step | None:
    """That of the grid which they are `laid_out` on, or None if it counts the points."""
    if penalty.period is not None:
        return folded(grid, given.y.ndim, given.length, penalty.period)[2]
    return grid and grid.mean_step()


def segments_of(
    curves: Curves, grid: Grid | None, max_gap: object, extrapolate: bool, width: int
) -> tuple[Array | None, Mask | None]:
    """The `ages` and `hidden` of curves on their grid, for a stencil of `width` + 1 points."""
    positions = grid and _extended(grid.x, curves.length)
    limit = None if max_gap is None else as_max_gap(max_gap, positions)
    return segments(_observed(curves), grid and grid.size, limit, extrapolate, width)


def needs_even_grid(penalty: Penalty) -> bool:
    """Adapted stencils exist on no other, and no position would give the period of a ring."""
    eta = known(penalty.eta)
    return penalty.periodic or eta is None or bool(eta.any())


def fewest_points(penalty: Penalty) -> int:
    """How many it takes to determine a curve."""
    rows = rows_of(penalty)
    return rows[0].width if len(rows) == 1 else min(penalty.orders)


def refuse_cuts(option: str, max_gap: object, extrapolate: bool) -> None:
    if max_gap is not None or not extrapolate:
        culprit = "`max_gap`" if max_gap is not None else "`extrapolate=False`"
        raise ValueError(
            f"{option} does not work with {culprit}. Leave that out, and mask the result where the "
            "gaps are too long."
        )


def spoilt_unless(valid: Bool[ArrayLike, "*#batch 1"], curves: Curves) -> Curves:
    """Arranged curves, with NaN for the weights of those that a traced check refuses."""
    curves = curves.arranged()
    return curves.replace(weights=nan_unless(valid, curves.weights))


def _on_ring(curves: Curves, penalty: Penalty, grid: Grid | None) -> Curves:
    """Periodic curves, which can be neither extended nor uneven. A `period` folds them."""
    if penalty.period is not None:
        places, length, _ = folded(grid, curves.y.ndim, curves.length, penalty.period)
        if length <= width_of(penalty):
            raise ValueError(
                f"`period` spans {length} points, and the penalty's widest stencil needs "
                f"{width_of(penalty) + 1}. Use a lower order, or give it in the units of `x`."
            )
        return _on_grid(curves, places, None, length)
    length = curves.length if grid is None else grid.x.shape[-1]
    if length <= width_of(penalty):
        _refuse_short(curves, penalty, length)
    if grid is None:
        return curves
    spacing = relative_spacing(grid, must_be_even=not grid.is_known)
    if grid.is_known and (spacing is not None or grid.size is not None):
        raise ValueError(
            "`periodic=True` needs `x` to be evenly spaced over one period, with as many positions "
            "in each curve. Give the `period`, or pass `x=range(n)` to count them as even."
        )
    curves = curves if grid.places is None else _on_grid(curves, grid.places, None, length)
    if spacing is None:
        return curves
    return spoilt_unless(~jnp.isnan(spacing[..., :1]) & (grid.size == length), curves)


def _check_shapes(penalty: Penalty, curves: Curves) -> None:
    curves.check_per_curve(penalty.strengths.shape[:-1], "strengths")
    curves.check_per_curve(getattr(penalty.eta, "shape", ()), "eta")
    for profile in jax.tree.leaves(penalty.profile):
        if profile.shape[-1:] != (curves.length,):
            raise ValueError(
                f"`profile` must have a value for each of the {curves.length} points of `y`, along "
                f"its last axis whatever `axis` is. Got shape {profile.shape}."
            )
        curves.check_per_curve(profile.shape[:-1], "profile")


def _extended(array: Positions, length: int) -> Positions:
    widths = [(0, 0)] * (array.ndim - 1) + [(0, length - array.shape[-1])]
    return own_namespace(array).pad(array, widths, mode="edge")


def _refuse_short(curves: Curves, penalty: Penalty, length: int) -> None:
    axis = curves.layout.axis + curves.y.ndim
    points = "points" if length == curves.length else "distinct positions in `x`"
    raise ValueError(
        f"`y` has {length} {points} along axis {axis}, and the penalty's "
        f"widest stencil needs {width_of(penalty) + 1}. Use a lower order, or set `axis` to the "
        "one along the curves."
    )


def _on_grid(given: Curves, places: Positions | None, spacing: Reals | None, length: int) -> Curves:
    """The curves along the last axis, on a grid of this length."""
    shape = (*[1] * (given.y.ndim - 1), -1)
    if places is None and given.length < length:
        places = np.arange(given.length, dtype=np.int32).reshape(shape)
    with eagerly(given, places):
        curves = _arranged(given)
        if places is not None:
            inspected(given)  # pooling would hide an infinity
            y, weights, ties = pool_ties(curves.y, curves.weights, places, length)
            message = "`x` is missing at a point that has a value. Mask `y` there too."
            require(lambda weights: ~np.isnan(weights), weights, message=message)
            curves = curves.replace(y=y, weights=weights, ties=ties).with_layout(places=places)
        elif given.weights is None:
            curves = curves.replace(weights=None)
    return curves.with_layout(spacing=None if spacing is None else _extended(spacing, length - 1))


_arranged = compiled(Curves.arranged)


@compiled
def _observed(curves: Curves) -> Bool[Array, "*#batch d"]:
    return curves.arranged().observed_weights() > 0
