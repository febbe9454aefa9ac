"""The checks of `y`, `weights`, `x` and `axis`, which need no penalty."""

import functools
import operator
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from smoothax._arrays._compile import compiled
from smoothax._arrays._indexing import broadcasts
from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import eagerly, known, namespace, own_namespace
from smoothax._curves._curves import Curves
from smoothax._curves._grid import Grid, Positions, as_grid, as_positions
from smoothax._curves._inspect import weight_range
from smoothax._curves._layout import Layout
from smoothax._curves._parts import as_parts, is_complex
from smoothax._curves._rounding import warn_if_rounded
from smoothax._interface._checks import USE_FLOAT64, as_real, check_fixed, non_negative, warn

_LARGE = 2**16  # weights
_FEW_COLUMNS = 7


def as_points(
    y: object,
    weights: object,
    x: object,
    axis: object,
    differentiable: bool = False,
    takes_complex: bool = False,
) -> tuple[Curves, Grid | None]:
    """The caller's curves, and their grid if there is an `x`, which may be `differentiable`."""
    curves, grid = as_curves(y, weights, axis, x, takes_complex), None
    if x is not None:
        grid = as_grid(_along_last(as_positions(x, "x", differentiable), curves))
    warn_if_rounded(y, curves, grid)
    return curves, grid


def as_curves(
    y: object,
    weights: object,
    axis: object,
    x: object = None,
    takes_complex: bool = False,
    name: str = "y",
) -> Curves:
    """Check curves on an even grid. An `x`, like an `axis`, shows which way they run."""
    paired = takes_complex and is_complex(y)
    values = cast(Array, as_real(as_parts(y) if paired else y, name))
    shape = values.shape[paired:]
    if type(values) is not np.ndarray:
        check_fixed(shape, f"`{name}`")
    if axis is None and x is None and len(shape) == 2:
        warn_if_across(shape, name)
    axis = _check_axis(axis, len(shape))
    layout = Layout(axis, axis, paired=paired)
    if weights is None:
        return Curves(values, None, layout)
    weights = _as_weights(weights, shape, axis)
    ends = known(extremes := weight_range(weights))
    if ends is None or not (ends[0] >= 0 and ends[2] < np.inf):
        with eagerly(values, weights):  # a weight may be missing where `y` is
            weights = non_negative(_zero_in_gaps(values, weights), "weights")
        ends = known(extremes := weight_range(weights))
    # Rescaling a large batch of weights takes longer than smoothing it, and only overflow needs it.
    moderate = weights.size > _LARGE and (ends is None or (ends[1] >= 2**-20 and ends[2] <= 2**20))
    return Curves(values, weights, layout, weight_range=extremes, moderate=bool(moderate))


def as_rates(
    counts: object, exposure: object, weights: object, axis: object, likelihood: str
) -> tuple[Reals, Reals | None]:
    """The counts over their exposure; and that times the weights, or None if both are 1.

    Under a trace an impossible count gives an infinite rate, since NaN would pass for a gap.
    """
    curves, size = as_curves(counts, weights, -1 if axis is None else axis), np.ones(())
    if exposure is not None:
        size = along(as_real(exposure, "exposure"), curves.y.shape, curves.layout.axis, "exposure")
        with eagerly(curves.y, size):
            size = non_negative(_zero_in_gaps(curves.y, size), "exposure")
    xp = namespace(curves, size)
    given = curves.y, 1 if weights is None else curves.weights, size
    y, mass, size = (xp.asarray(array, curves.y.dtype) for array in given)
    negative, unexposed = (y < 0) & (mass > 0), (y > 0) & (mass > 0) & (size == 0)
    if xp is np and negative.any():
        raise ValueError(
            f'With `likelihood="{likelihood}"`, `y` must hold counts of at least 0. Use NaN for a '
            f"gap. Got {y[negative][0]}."
        )
    impossible = negative | unexposed
    if likelihood == "binomial":
        weighted = exposure is None and weights is not None  # as R takes proportions
        seen = (mass > 0) & ~xp.isnan(y)
        impossible = impossible | _not_binomial(y, size, seen, curves.layout.axis, weighted)
    if xp is np and unexposed.any():
        raise ValueError("`exposure` is 0 at a point that has counts. Mask `y` there too.")
    rates = xp.where(xp.isnan(y), 0, y) / xp.where(size == 0, 1, size)  # no NaN in a gradient
    rates = xp.where(impossible, np.inf, xp.where(xp.isnan(y), np.nan, rates))
    mass = mass * size if xp is np or exposure is None else xp.where(unexposed, np.nan, mass * size)
    return rates, None if weights is None and exposure is None else mass


def _not_binomial(y: Reals, trials: Reals, seen: Reals, axis: int, weighted: bool) -> Reals:
    """Where `y` cannot be the successes in so many trials. On the host that raises.

    Successes need not be whole. But a curve with fractions and nothing above 1 holds proportions,
    which only `weighted` curves may.
    """
    xp = namespace(y, trials, seen)
    y = xp.where(seen, y, 0)
    small = (y <= 1).all(axis, keepdims=True) & (not weighted)
    faults = {
        "`exposure` must hold whole numbers of trials. For effective numbers, pass proportions "
        "with `weights`.": seen & (trials != xp.floor(trials)),
        "`y` must not exceed `exposure`, which is 1 by default. Pass the number of trials there.": y
        > trials,
        "`y` must hold successes, not proportions. Multiply it by the number of trials, and pass "
        "that as `exposure`.": small & (y != xp.floor(y)),
    }
    for rule, broken in faults.items():
        if xp is np and broken.any():
            got, of = (np.broadcast_to(a, y.shape)[broken][0] for a in (y, trials))
            raise ValueError(f'With `likelihood="binomial"`, {rule} Got {got} out of {of}.')
    return functools.reduce(operator.or_, faults.values())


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


def warn_if_across(shape: tuple[int, ...], name: str) -> None:
    """The longer the rows, the more of them it takes to look like the columns of a table."""
    count, length = shape
    if length <= _FEW_COLUMNS and count >= max(length, 3) ** 3:
        warn(
            f"`{name}` is taken as {count:,} curves of {length} points. If each column is a "
            "curve, pass `axis=0`. If each row is, `axis=-1` says so."
        )


def _check_axis(axis: object, rank: int) -> int:
    if rank == 0:
        raise ValueError("`y` must have an axis along the curve. Got a scalar.")
    if axis is None:
        return -1
    if not isinstance(axis, int | np.integer):
        raise TypeError(f"`axis` must be an integer for an array. Got {axis!r}.")
    if not -rank <= axis < rank:
        raise ValueError(f"`axis` must be from {-rank} to {rank - 1} for this `y`. Got {axis}.")
    return int(axis) % rank - rank


def _as_weights(weights: object, shape: tuple[int, ...], axis: int) -> Reals:
    array = as_real(weights, "weights")
    on_host = array.dtype == np.float32 and isinstance(array, np.ndarray)
    if on_host and array.max(initial=0) < 1e-35 and np.any(np.asarray(weights) > 0):
        raise ValueError(f"`weights` are too small for float32. Rescale them, or {USE_FLOAT64}")
    return along(array, shape, axis, "weights")


@compiled
def _zero_in_gaps(y: Array, weights: Array) -> Array:
    """Shared weights stay shared, so a missing one needs a gap in every curve."""
    shape = (1,) * (y.ndim - weights.ndim) + weights.shape
    gaps = jnp.isnan(y).all([k for k in range(y.ndim) if shape[k] == 1]).reshape(weights.shape)
    return jnp.where(gaps & jnp.isnan(weights), 0, weights)


def _along_last(x: Positions, curves: Curves) -> Positions:
    """`x` with the rank of the curves, and its points along the last axis."""
    shape, axis = curves.y.shape, curves.layout.axis
    x = x.reshape(-1, *[1] * (-1 - axis)) if x.ndim == 1 else x
    if x.ndim < -axis or x.shape[axis] != shape[axis] or not broadcasts(x.shape, shape):
        hint = " If the curves run along another axis, set `axis`." if x.size in shape else ""
        raise ValueError(
            f"`x` must have one position for each of the {shape[axis]} points, shared or in "
            f"the shape of `y`, {shape}. Got shape {np.squeeze(x).shape}.{hint}"
        )
    return own_namespace(x).moveaxis(x.reshape((1,) * (len(shape) - x.ndim) + x.shape), axis, -1)
