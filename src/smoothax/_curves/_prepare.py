"""The checks that turn a verb's arguments into `Curves`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smoothax._arrays._compile import compiled
from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import eagerly, is_readable, is_traced
from smoothax._curves._curves import Curves, broadcasts
from smoothax._curves._grid import Grid, as_grid, as_positions, relative_spacing
from smoothax._curves._layout import as_limit, pool, segments
from smoothax._curves._rounding import warn_if_rounded
from smoothax._interface._checks import USE_FLOAT64, as_real, flag, nan_unless, non_negative
from smoothax._penalty import Penalty, check_penalty, rows_of, width_of

_LARGE = 2**16


def as_curves(y: Any, weights: Any, axis: Any) -> Curves:
    """Check curves on an even grid."""
    array = as_real(y, "y")
    axis = _check_axis(axis, array.ndim)
    if weights is None:
        return Curves(array, None, None, axis)
    weights = _as_weights(weights, array.shape, axis)
    ends = _extremes(weights) if is_readable(weights) else np.full(3, np.nan)
    if not (ends[0] >= 0 and ends[2] < np.inf):
        with eagerly(array, weights):  # a weight may be missing where `y` is
            weights = non_negative(_zero_in_gaps(array, weights), "weights")
    # Rescaling a large batch of weights takes longer than smoothing it, and only overflow needs it.
    moderate = weights.size > _LARGE and not (ends[1] < 2**-20 or ends[2] > 2**20)
    extremes = ends[1:]
    if not (is_readable(weights) or is_traced(weights)):  # they can be read later
        extremes = _extremes_on_device(weights)
    return Curves(array, weights, None, axis, extremes=extremes, moderate=moderate)


def as_rates(counts: Any, exposure: Any, weights: Any, axis: Any) -> tuple[Reals, Reals | None]:
    """The counts over their exposure; and that times the weights, or None if both are 1.

    Under a trace an impossible count gives an infinite rate, since NaN would pass for a gap.
    """
    curves, size = as_curves(counts, weights, axis), np.ones(())
    if exposure is not None:
        size = along(as_real(exposure, "exposure"), curves.y.shape, curves.axis, "exposure")
        with eagerly(curves.y, size):
            size = non_negative(_zero_in_gaps(curves.y, size), "exposure")
    xp: Any = np if is_readable(curves, size) else jnp
    given = curves.y, 1 if weights is None else curves.weights, size
    y, mass, size = (xp.asarray(array, curves.y.dtype) for array in given)
    negative, unexposed = (y < 0) & (mass > 0), (y > 0) & (mass > 0) & (size == 0)
    if xp is np and negative.any():
        raise ValueError(
            'With `likelihood="poisson"`, `y` must hold counts of at least 0. Use NaN for a '
            f"gap. Got {y[negative][0]}."
        )
    if xp is np and unexposed.any():
        raise ValueError("`exposure` is 0 at a point that has counts. Mask `y` there too.")
    rates = xp.where(xp.isnan(y), 0, y) / xp.where(size == 0, 1, size)  # no NaN in a gradient
    rates = xp.where(negative | unexposed, np.inf, xp.where(xp.isnan(y), np.nan, rates))
    mass = mass * size if xp is np or exposure is None else xp.where(unexposed, np.nan, mass * size)
    return rates, None if weights is None and exposure is None else mass


def prepare(
    y: Any,
    penalty: Penalty,
    weights: Any,
    x: Any,
    axis: Any,
    max_gap: Any = None,
    extrapolate: Any = True,
    differentiable: bool = False,
) -> Curves:
    """Check the arguments that every smoothing verb takes. It may be `differentiable` in `x`."""
    check_penalty(penalty)
    extrapolate = flag(extrapolate, "extrapolate")
    curves = as_curves(y, weights, axis)
    curves.per_curve(penalty.strengths.shape[:-1], "strengths")
    curves.per_curve(getattr(penalty.eta, "shape", ()), "eta")
    for profile in jax.tree.leaves(penalty.profile):
        _check_profile_shape(profile.shape, curves)
    adapted = x is not None and (not is_readable(penalty.eta) or bool(np.any(penalty.eta)))
    grid = grid_of(x, curves, differentiable and not (adapted or penalty.periodic))
    warn_if_rounded(y, curves, grid)
    if penalty.periodic:
        refuse_cuts("`periodic=True`", max_gap, extrapolate)
        return _on_ring(curves, penalty, grid)
    spacing, width = grid and relative_spacing(grid, must_be_even=adapted), width_of(penalty)
    length = curves.length if grid is None else grid.x.shape[-1]
    if length <= width:
        _check_can_pad(curves, penalty, length)
    elif (grid is None or grid.places is None) and max_gap is None and extrapolate:
        return curves if spacing is None else curves.replace(spacing=_to_axis(spacing, curves.axis))

    curves = _on_grid(curves, grid, spacing, max(length, width + 1))
    limit = None if max_gap is None else as_limit(max_gap, grid and _padded(grid.x, curves.length))
    count = grid and grid.size
    if limit is None and count is None and extrapolate:
        return curves
    ages, hidden = segments(_observed(curves), count, limit, extrapolate, width)
    return curves.replace(ages=ages, hidden=hidden)


def grid_of(x: Any, curves: Curves, differentiable: bool = False) -> Grid | None:
    """For the curves as the caller gave them."""
    return None if x is None else as_grid(_along_last(as_positions(x, "x", differentiable), curves))


def refuse_cuts(option: str, max_gap: Any, extrapolate: bool) -> None:
    if max_gap is not None or not extrapolate:
        culprit = "`max_gap`" if max_gap is not None else "`extrapolate=False`"
        raise ValueError(
            f"{option} does not work with {culprit}. Leave that out, and mask the result where the "
            "gaps are too long."
        )


def spoilt_unless(valid: Bool[Array, "*#batch 1"], curves: Curves) -> Curves:
    """Arranged curves, with NaN for the weights of those that a traced check refuses."""
    curves = curves.arranged()
    return curves.replace(weights=nan_unless(valid, curves.weights))


def _on_ring(curves: Curves, penalty: Penalty, grid: Grid | None) -> Curves:
    """Periodic curves, which can be neither padded nor uneven: no position gives the period."""
    length = curves.length if grid is None else grid.x.shape[-1]
    if length <= width_of(penalty):
        _refuse_short(curves, penalty, length)
    if grid is None:
        return curves
    spacing = relative_spacing(grid, must_be_even=not is_readable(grid.x))
    if is_readable(grid.x) and (spacing is not None or grid.size is not None):
        raise ValueError(
            "`periodic=True` needs `x` to be evenly spaced over one period, with as many positions "
            "in each curve. Put the values on a regular grid, with NaN in the gaps, or pass "
            "`x=range(n)` to count them as even."
        )
    curves = curves if grid.places is None else _on_grid(curves, grid, None, length)
    if spacing is None:
        return curves
    return spoilt_unless(~jnp.isnan(spacing[..., :1]) & (grid.size == length), curves)


def _check_profile_shape(shape: tuple[int, ...], curves: Curves) -> None:
    if shape[-1:] != (curves.length,):
        raise ValueError(
            f"`profile` must have a value for each of the {curves.length} points of `y`, along its "
            f"last axis whatever `axis` is. Got shape {shape}."
        )
    curves.per_curve(shape[:-1], "profile")


def _as_weights(weights: Any, shape: tuple[int, ...], axis: int) -> Reals:
    array = as_real(weights, "weights")
    on_host = array.dtype == np.float32 and isinstance(array, np.ndarray)
    if on_host and array.max(initial=0) < 1e-35 and np.any(np.asarray(weights) > 0):
        raise ValueError(f"`weights` are too small for float32. Rescale them, or {USE_FLOAT64}")
    return along(array, shape, axis, "weights")


def _extremes(weights: Reals) -> Float[np.ndarray, " 3"]:
    """The least weight, the least positive one, and the greatest."""
    with eagerly():
        if isinstance(weights, jax.Array) and all(d.platform == "cpu" for d in weights.devices()):
            weights = np.asarray(weights)  # read in place, and sooner than by XLA
        least, most = weights.min(initial=np.inf), weights.max(initial=0)
        lightest = least if least > 0 else weights.min(where=weights > 0, initial=np.inf)
        return np.array([least, lightest, most], float)


@compiled
def _extremes_on_device(weights: Array) -> Float[Array, " 2"]:
    return jnp.stack([weights.min(where=weights > 0, initial=np.inf), weights.max(initial=0)])


@compiled
def _zero_in_gaps(y: Array, weights: Array) -> Array:
    """Shared weights stay shared, so a missing one needs a gap in every curve."""
    shape = (1,) * (y.ndim - weights.ndim) + weights.shape
    gaps = jnp.isnan(y).all([k for k in range(y.ndim) if shape[k] == 1]).reshape(weights.shape)
    return jnp.where(gaps & jnp.isnan(weights), 0, weights)


def _along_last(x: Any, curves: Curves) -> Any:
    """`x` with the rank of the curves, and its points along the last axis."""
    shape, axis = curves.y.shape, curves.axis
    x = x.reshape(-1, *[1] * (-1 - axis)) if x.ndim == 1 else x
    if x.ndim < -axis or x.shape[axis] != shape[axis] or not broadcasts(x.shape, shape):
        raise ValueError(
            f"`x` must have one position for each of the {shape[axis]} points, shared or in "
            f"the shape of `y`, {shape}. Got shape {np.squeeze(x).shape}."
            + " If the curves run along another axis, set `axis`."
            * (x.size in shape)
        )
    return _module(x).moveaxis(x.reshape((1,) * (len(shape) - x.ndim) + x.shape), axis, -1)


def _to_axis(array: Any, axis: int) -> Any:
    return _module(array).moveaxis(array, -1, axis)


def _module(array: Any) -> Any:
    return jnp if isinstance(array, jax.Array) else np


def _padded(array: Any, length: int) -> Any:
    widths = [(0, 0)] * (array.ndim - 1) + [(0, length - array.shape[-1])]
    return _module(array).pad(array, widths, mode="edge")


def _check_can_pad(curves: Curves, penalty: Penalty, length: int) -> None:
    """A short curve is padded with gaps. A batch that short has more likely the wrong axis."""
    rows = rows_of(penalty)
    needed = rows[0].width if len(rows) == 1 else min(penalty.orders)
    if length < needed or (curves.y.ndim > 1 and curves.length <= width_of(penalty)):
        _refuse_short(curves, penalty, length)


def _refuse_short(curves: Curves, penalty: Penalty, length: int) -> None:
    points = "points" if length == curves.length else "distinct positions in `x`"
    raise ValueError(
        f"`y` has {length} {points} along axis {curves.axis + curves.y.ndim}, and the penalty's "
        f"widest stencil needs {width_of(penalty) + 1}. Use a lower order, or set `axis` to the "
        "one along the curves."
    )


def _on_grid(given: Curves, grid: Grid | None, spacing: Any, length: int) -> Curves:
    """The curves along the last axis, on a grid of this length."""
    places, shape = grid and grid.places, (*[1] * (given.y.ndim - 1), -1)
    if places is None and given.length < length:
        places = np.arange(given.length, dtype=np.int32).reshape(shape)
    with eagerly(given, places):
        curves = _arranged(given)
        if places is not None:
            given.inspected()  # pooling would hide an infinity
            y, weights, ties = pool(curves.y, curves.weights, places, length)
            if is_readable(weights) and np.isnan(weights).any():
                raise ValueError("`x` is missing at a point that has a value. Mask `y` there too.")
            curves = curves.replace(y=y, weights=weights, places=places, ties=ties)
        elif given.weights is None:
            curves = curves.replace(weights=None)
    return curves.replace(spacing=None if spacing is None else _padded(spacing, length - 1))


_arranged = compiled(Curves.arranged)


@compiled
def _observed(curves: Curves) -> Bool[Array, "*#batch d"]:
    return curves.arranged().observed_weights() > 0


def _check_axis(axis: Any, rank: int) -> int:
    if rank == 0:
        raise ValueError("`y` must have an axis along the curve. Got a scalar.")
    if axis is None:
        return -1
    if not isinstance(axis, int | np.integer):
        raise TypeError(f"`axis` must be an integer for an array. Got {axis!r}.")
    if not -rank <= axis < rank:
        raise ValueError(f"`axis` must be from {-rank} to {rank - 1} for this `y`. Got {axis}.")
    return int(axis) % rank - rank


def along(array: Reals, shape: tuple[int, ...], axis: int, name: str) -> Reals:
    """`array` broadcastable against `shape`. A vector that fits only `axis` runs along it."""
    if array.shape == (shape[axis],) and axis != -1:
        if shape[-1] == shape[axis]:
            raise ValueError(
                f"`{name}` fits both `axis` and the last axis of `y`. Give it as many axes as `y`."
            )
        return array.reshape(-1, *[1] * (-1 - axis))
    if not broadcasts(array.shape, shape):
        raise ValueError(
            f"`{name}` must broadcast to the shape of `y`, {shape}. Got {array.shape}."
        )
    return array
