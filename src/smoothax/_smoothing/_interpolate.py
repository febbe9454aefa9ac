"""Smoothed curves between and beyond their points, and their derivatives, by local polynomials.

Where the positions are known, the polynomials' weights are worked out on the host in float64. Only
their application to the values is compiled.
"""

import datetime
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from smoothax._checks import Reals, as_real, is_readable, positive_integer
from smoothax._compile import compiled
from smoothax._noise import AbstractNoise, check_noise
from smoothax._smoothing._curves import as_curves
from smoothax._smoothing._grid import as_positions, offsets, relative_spacing
from smoothax._stencils import check_order, quotients

Indices = Int[Array | np.ndarray, "*#batch m"]


def evaluate(
    values: Float[ArrayLike, "..."],
    at: Any,
    *,
    x: Any = None,
    order: int = 2,
    axis: int | None = None,
) -> Float[Array, "..."]:
    """Smoothed curves at new positions.

    Between two points this is the polynomial through the `order` points on either side, of degree
    2 `order` − 1. Beyond an end it is the polynomial through the last `order` points, which is how
    `smooth` with `whittaker(order)` continues into a gap there. It is differentiable in `values`
    and `at`.

    Args:
        values: Smoothed curves, with no gaps left.
        at: The new positions, of the same kind as `x` and in any order: a scalar, a vector, or an
            array like `values` with any length along `axis`.
        x: The positions of `values`, as for `smooth`. The default is 0, 1, 2, ...
        order: The order of the penalty that gave `values`. With 1 the interpolation is linear.
        axis: The axis along the curves. The default is the last.

    Returns:
        An array like `values`, with `at` along `axis`. A scalar `at` removes that axis.

    Examples:
        >>> import smoothax as sx
        >>> print(*(f"{v:.2f}" for v in sx.evaluate([0, 1, 4, 9], [15, 40], x=[0, 10, 20, 30])))
        2.25 14.00
    """
    _check_order(order)
    values, axis = _as_values(values, axis, max(order, 2))
    x = _as_grid(x, values.shape, axis)
    at = as_positions(at, "at") if is_readable(at) else as_real(at, "at")
    scalar = at.ndim == 0
    at = _curves_last(at.reshape(-1) if scalar else at, values.shape, axis, "at")
    if _kind(at) != _kind(x):
        raise TypeError(f"`at` holds {_kind(at)}, so `x` must too. It holds {_kind(x)}.")
    if is_readable(at) and not np.isfinite(at).all():
        raise ValueError("`at` must be finite, with none missing.")

    grid, origin = _from_first(x, values.dtype), x[..., :1]
    if is_readable(x, at):
        xp, new = np, offsets(at, origin)
    else:
        xp, grid = jnp, jnp.asarray(grid, values.dtype)
        new = jnp.asarray(at, values.dtype) - jnp.asarray(origin, values.dtype)
    direction = xp.sign(grid[..., -1:])
    start, weights = _interpolation(grid * direction, new * direction, order, xp)
    result = _combine(values, start, _narrowed(weights, values.dtype), True, axis)
    return result.squeeze(axis) if scalar else result


def derivative(
    values: Float[ArrayLike, "..."],
    order: int = 1,
    *,
    x: Any = None,
    unit: str | np.timedelta64 | datetime.timedelta | None = None,
    stencil: AbstractNoise | None = None,
    axis: int | None = None,
) -> Float[Array, "..."]:
    """The derivative of smoothed curves at each of their points, in the units of `x`.

    It is that of the polynomial through the nearest `order` + 2 points, or one more to make their
    number odd. The error is O(h²) in the spacing h, at the ends and on uneven grids too. Smooth
    with a penalty of higher order than the derivative's.

    Args:
        values: Smoothed curves, with no gaps left.
        order: Which derivative, from 1 to 6.
        x: The positions of `values`, as for `smooth`. The default is 0, 1, 2, ...
        unit: For dates, and only for them, the time that the rate is per: a duration, or one of
            NumPy's codes such as `"s"`, `"h"`, `"D"` and `"Y"` (365.2425 days).
        stencil: A noise model. The result is then Σ_j w_j z_(i+j) / (c hʳ), with w the stencil of
            order r adapted to that noise and c = Σ_j w_j jʳ / r!. This needs an even `x`. Near the
            ends, where the stencil does not fit, the polynomial stands in.
        axis: The axis along the curves. The default is the last.

    Examples:
        >>> import smoothax as sx
        >>> print(*(f"{v:.2f}" for v in sx.derivative([1, 4, 16, 25], x=[1, 2, 4, 5])))
        2.00 4.00 8.00 10.00
    """
    _check_order(order)
    values, axis = _as_values(values, axis, order + 1)
    x, d = _as_grid(x, values.shape, axis), values.shape[axis]
    xp: Any = np if is_readable(x) else jnp
    grid = _from_first(x, values.dtype, stencil is not None) / _seconds(unit, x)

    count = min((order + 2) | 1, d)
    start = np.clip(np.arange(d) - count // 2, 0, d - count).reshape(*[1] * (x.ndim - 1), d)
    nodes = [xp.take_along_axis(grid, start + k, -1) for k in range(count)]
    weights = _narrowed(_lagrange(nodes, grid, order), values.dtype)
    result = _combine(values, start, weights, False, axis)
    if stencil is None:
        return result

    check_noise(stencil, "stencil")
    quotient = quotients(stencil, order, "mizuta")[order]
    if d < len(quotient) + order:
        raise ValueError(
            f"`values` has {d} points, and this `stencil` needs {len(quotient) + order}. "
            "Leave `stencil` out."
        )
    (factor,) = _narrowed([(grid[..., -1:] / (d - 1)) ** -order], values.dtype)
    return _with_stencil(result, values, quotient, factor, order, axis)


def _check_order(order: Any) -> None:
    positive_integer(order, "order")
    check_order(order, "order")


def _as_values(values: Any, axis: Any, needed: int) -> tuple[Reals, int]:
    curves = as_curves(as_real(values, "values"), None, axis)
    if curves.length < needed:
        raise ValueError(
            f"`values` has {curves.length} points, and this `order` needs {needed}. Use a lower "
            "one, or set `axis` to the one along the curves."
        )
    if is_readable(curves.y):
        finite = np.isfinite(np.asarray(curves.y))
        # A curve that is NaN throughout is one that `smooth` gave up on, and stays so.
        if not finite.all() and (finite.any(curves.axis) != finite.all(curves.axis)).any():
            raise ValueError("`values` has gaps or infinities. Fill gaps with `sx.smooth` first.")
    return curves.y, curves.axis


def _as_grid(x: Any, shape: tuple[int, ...], axis: int) -> Any:
    x = _curves_last(np.arange(shape[axis]) if x is None else as_positions(x), shape, axis, "x")
    if x.shape[-1] != shape[axis]:
        raise ValueError(
            f"`x` must have one position for each of the {shape[axis]} points. Got {x.shape[-1]}."
        )
    return x


def _curves_last(positions: Any, shape: tuple[int, ...], axis: int, name: str) -> Any:
    """Shared or per-curve positions with the rank of `shape`, running along the last axis."""
    given = positions.shape
    if len(given) == 1:
        return positions.reshape(*[1] * (len(shape) - 1), *given)
    full = (1,) * (len(shape) - len(given)) + given
    others = [k for k in range(-len(shape), 0) if k != axis]
    if not -axis <= len(given) <= len(shape) or any(full[k] not in (1, shape[k]) for k in others):
        raise ValueError(
            f"`{name}` must be a vector, or have the batch axes of `values`, whose shape is "
            f"{shape}. Got shape {given}."
        )
    return positions.reshape(full).transpose(*others, axis)


def _kind(positions: Any) -> str:
    return {"M": "dates", "m": "durations"}.get(positions.dtype.kind, "numbers")


def _from_first(x: Any, dtype: Any, must_be_even: bool = False) -> Reals:
    """The checked positions less the first. An even grid is rid of its rounding, as in `smooth`."""
    spacing, grid = relative_spacing(x, -1, must_be_even=False), offsets(x, x[..., :1])
    if not is_readable(x):
        usable = ~jnp.isnan(relative_spacing(x, -1, must_be_even)[..., :1])  # pyright: ignore[reportOptionalSubscript]
        return jnp.where(usable, grid, np.nan).astype(dtype)
    if spacing is None:
        return grid[..., -1:] / (x.shape[-1] - 1) * np.arange(x.shape[-1])
    if must_be_even:
        raise ValueError("`x` is uneven, and stencils need an even grid. Leave `stencil` out.")
    return grid


def _seconds(unit: Any, x: Any) -> float:
    """The length of `unit` on the scale of `offsets`."""
    if _kind(x) == "numbers":
        if unit is not None:
            raise ValueError("`unit` is for dates, and `x` holds numbers. Leave `unit` out.")
        return 1.0
    message = f'With dates, `unit` must be the time that the rate is per, as in "D". Got {unit!r}.'
    if not isinstance(unit, str | np.timedelta64 | datetime.timedelta):
        raise ValueError(message)
    try:
        duration = np.timedelta64(1, unit) if isinstance(unit, str) else np.timedelta64(unit)  # pyright: ignore[reportCallIssue, reportArgumentType]
    except TypeError:
        raise ValueError(message) from None
    seconds = float(offsets(duration, 0 * duration))
    if not seconds > 0:
        raise ValueError(message)
    return seconds


def _interpolation(grid: Any, new: Any, order: int, xp: Any) -> tuple[Indices, list[Reals]]:
    """For each new position on a rising grid, the first point of its window and their weights."""
    d = grid.shape[-1]
    left = xp.zeros(np.broadcast_shapes((*grid.shape[:-1], 1), new.shape), np.int32)
    for bit in reversed(range(d.bit_length())):  # bisection, since each curve may have its own grid
        trial = xp.minimum(left + 2**bit, d - 1)
        left = xp.where(xp.take_along_axis(grid, trial, -1) <= new, trial, left)

    count = min(2 * order, d)
    start = xp.clip(left - (order - 1), 0, d - count)
    nodes = [xp.take_along_axis(grid, start + k, -1) for k in range(count)]
    before, after = new < 0, new > grid[..., -1:]
    # Far outside, the inner polynomial would overflow and spoil gradients.
    inner = _lagrange(nodes, xp.where(before | after, nodes[0], new), 0)
    unused = [0.0] * (count - order)
    first = _lagrange(nodes[:order], new, 0) + unused
    last = unused + _lagrange(nodes[-order:], new, 0)
    choices = zip(first, inner, last, strict=True)
    return start, [xp.where(before, a, xp.where(after, c, b)) for a, b, c in choices]


def _lagrange(nodes: list[Any], at: Any, order: int) -> list[Any]:
    """The derivative of this order of each of the nodes' Lagrange polynomials."""
    weights = []
    for j, own in enumerate(nodes):
        taylor = [1 + 0 * own] + [0.0] * order
        for other in nodes[:j] + nodes[j + 1 :]:
            pairs = zip([0.0, *taylor[:-1]], taylor, strict=True)
            taylor = [(lower + (at - other) * same) / (own - other) for lower, same in pairs]
        weights.append(math.factorial(order) * taylor[-1])
    return weights


def _narrowed(arrays: list[Any], dtype: Any) -> list[Reals]:
    return [as_real(array, "x").astype(dtype) for array in arrays]


@compiled
def _combine(
    values: Array, start: Indices, weights: list[Array], sum_to_one: bool, axis: int
) -> Float[Array, "..."]:
    """Σ_k weights_k values[start + k], taken about one of them so that an offset costs nothing."""
    values = jnp.moveaxis(values, axis, -1)
    if start.size == start.shape[-1]:
        window = [values[..., start.reshape(-1) + k] for k in range(len(weights))]
    else:
        window = [jnp.take_along_axis(values, start + k, -1) for k in range(len(weights))]
    middle = window[len(window) // 2]
    total = jnp.asarray(sum(w * (v - middle) for w, v in zip(weights, window, strict=True)))
    return jnp.moveaxis(total + middle if sum_to_one else total, -1, axis)


@compiled
def _with_stencil(
    ends: Array, values: Array, quotient: Array, factor: Array, order: int, axis: int
) -> Float[Array, "..."]:
    """A normalised stencil is a weighted mean of conventional differences, by its quotient."""
    differences = jnp.diff(jnp.moveaxis(values, axis, -1), order)
    shares, size = (quotient / quotient.sum()).astype(values.dtype), len(quotient)
    inside = differences.shape[-1] - size + 1
    mean = sum(shares[k] * differences[..., k : k + inside] for k in range(size))
    interior = jnp.moveaxis(factor * mean, -1, axis)
    return lax.dynamic_update_slice_in_dim(ends, interior, (size + order) // 2, axis % ends.ndim)
