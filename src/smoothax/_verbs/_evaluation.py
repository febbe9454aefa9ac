"""The verbs that read smoothed curves: at new positions, and their derivatives."""

import datetime
from typing import Any, Protocol, overload

import jax.numpy as jnp
import numpy as np

from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import constant, is_traced, known, namespace
from smoothax._containers._call import verb
from smoothax._curves._arguments import as_curves
from smoothax._curves._grid import Grid, Positions, as_grid, as_positions, offsets, relative_spacing
from smoothax._curves._layout import Layout
from smoothax._curves._rounding import warn_if_differences_round
from smoothax._curves._ties import pool_ties
from smoothax._interface._checks import as_real, positive_integer, require
from smoothax._interface._roles import (
    NEW_POSITIONS,
    PER_POINT,
    POSITIONS,
    VALUES,
    Axis,
    Like,
    Numbers,
    Plain,
)
from smoothax._interpolation._polynomials import (
    Stretch,
    combine,
    interpolation,
    lagrange,
    with_stencil,
)
from smoothax._noise import AbstractNoise, check_noise
from smoothax._penalty._stencils import check_order, quotients


class Vector(Protocol):
    """Anything with a length but a string, which is one date."""

    def __len__(self) -> int: ...
    def __contains__(self, item: object, /) -> bool: ...


@overload
def evaluate(
    values: Like | Plain, at: Vector, *, x: Any = ..., order: int = ..., axis: Axis = ...
) -> Like: ...
@overload
def evaluate(
    values: Numbers, at: Any, *, x: Any = ..., order: int = ..., axis: Axis = ...
) -> Any: ...
@verb(VALUES, at=NEW_POSITIONS, x=POSITIONS)
def evaluate(values: Numbers, at: Any, *, x: Any = None, order: int = 2, axis: Axis = None) -> Any:
    """Smoothed curves at new positions.

    Between two points this is the polynomial through the `order` points on either side, of degree
    2 `order` − 1. Beyond an end it is the polynomial through the last `order` points, which is how
    `smooth` with `whittaker(order)` continues into a gap there. It is differentiable in `values`,
    `at` and `x`.

    Args:
        values: Smoothed curves. Where one starts or ends with NaN, so does its result. Other gaps
            must have been filled.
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
    data, along = _as_values(values, axis, max(order, 2))
    data, x, _ = _in_order(data, _as_grid(x, data.shape, along, True), along, max(order, 2))
    at = as_real(at, "at") if is_traced(at) else as_positions(at, "at")
    scalar = at.ndim == 0
    at = _curves_last(at.reshape(-1) if scalar else at, data.shape, along, "at")
    if _kind(at) != _kind(x):
        raise TypeError(f"`at` holds {_kind(at)}, so `x` must too. It holds {_kind(x)}.")
    require(np.isfinite, at, message="`at` must be finite, with none missing.")

    grid, origin, xp = _from_first(x, data.dtype), x[..., :1], namespace(x, at)
    if xp is np:
        new = offsets(at, origin)
    else:
        grid = jnp.asarray(grid, data.dtype)
        new = jnp.asarray(at, data.dtype) - jnp.asarray(origin, data.dtype)
    direction = xp.sign(grid[..., -1:])
    stretch = _stretch(data, along)
    start, weights = interpolation(grid * direction, new * direction, order, stretch, xp)
    result = combine(data, start, _narrowed(weights, data.dtype), True, along)
    return result.squeeze(along) if scalar else result


@verb(PER_POINT, x=POSITIONS)
def derivative(
    values: Like | Plain,
    order: int = 1,
    *,
    x: Any = None,
    unit: str | np.timedelta64 | datetime.timedelta | None = None,
    stencil: AbstractNoise | None = None,
    axis: Axis = None,
) -> Like:
    """The derivative of smoothed curves at each of their points, in the units of `x`.

    It is that of the polynomial through the nearest `order` + 2 points, or one more to make their
    number odd. The error is O(h²) in the spacing h, at the ends and on uneven grids too. Smooth
    with a penalty of higher order than the derivative's. It is differentiable in `values`, and
    without a `stencil` in `x`.

    Args:
        values: Smoothed curves, as for `evaluate`.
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
    data, along = _as_values(values, axis, order + 1)
    x = _as_grid(x, data.shape, along, differentiable=stencil is None)
    data, x, places = _in_order(data, x, along, order + 1)
    d = data.shape[along]
    xp = namespace(x)
    grid = _from_first(x, data.dtype, stencil is not None) / _seconds(unit, x)

    count = min((order + 2) | 1, d)
    stretch, index = _stretch(data, along), np.arange(d)
    start, outside = (
        stretch.window(index - count // 2, count, d),
        (index < stretch.first) | (index > stretch.last),
    )
    nodes = [xp.take_along_axis(grid, start + k, -1) for k in range(count)]
    weights = _narrowed(lagrange(nodes, grid, order), data.dtype)
    weights[0] = xp.where(outside, np.nan, weights[0])
    result: Any = combine(data, start, weights, False, along)
    if stencil is not None:
        check_noise(stencil, "stencil")
        quotient = quotients(stencil, order, "mizuta")[order]
        if d < len(quotient) + order:
            raise ValueError(
                f"`values` has {d} points, and this `stencil` needs {len(quotient) + order}. "
                "Leave `stencil` out."
            )
        (factor,) = _narrowed([(grid[..., -1:] / (d - 1)) ** -order], data.dtype)
        result = with_stencil(result, data, quotient, factor, order, along)
    warn_if_differences_round(data, weights, result, along, abs(grid[..., -1]) ** order)
    if places is not None:
        result = Layout(-1, along, places=places).restored(jnp.moveaxis(result, along, -1))
    return result


def _in_order(values: Reals, x: Positions, axis: int, needed: int) -> tuple[Reals, Positions, Any]:
    """The values at the distinct positions, those positions, and the places of the given ones."""
    host = known(constant(x))  # which plain `grad` can still read
    if host is None or (grid := as_grid(host)).places is None:
        return values, x, None
    if grid.size is not None or grid.x.shape[-1] < needed or (grid.places < 0).any():
        raise ValueError(
            f"`x` must have none missing, and in each curve the same number of distinct positions: "
            f"at least {needed}. Pass the curves one at a time."
        )
    last = jnp.moveaxis(values, axis, -1)
    means = pool_ties(last, np.ones((), last.dtype), grid.places, grid.x.shape[-1])[0]
    x = (
        pool_ties(x, np.ones((), x.dtype), grid.places, grid.x.shape[-1])[0]
        if is_traced(x)
        else grid.x
    )
    return jnp.moveaxis(means, -1, axis), x, grid.places


def _check_order(order: object) -> None:
    positive_integer(order, "order")
    check_order(order, "order")


def _as_values(values: object, axis: object, needed: int) -> tuple[Reals, int]:
    curves = as_curves(as_real(values, "values"), None, axis)
    if curves.length < needed:
        raise ValueError(
            f"`values` has {curves.length} points, and this `order` needs {needed}. Use a lower "
            "one, or set `axis` to the one along the curves."
        )
    return curves.y, curves.layout.axis


def _stretch(values: Reals, axis: int) -> Stretch:
    """It is taken to be whole if the values are traced. A NaN then spoils its neighbours."""
    d, ones = values.shape[axis], np.ones((1,) * values.ndim, np.int32)
    if (host := known(values)) is None or (finite := np.isfinite(host)).all():
        return Stretch(0 * ones, (d - 1) * ones)
    finite = np.moveaxis(finite, axis, -1)
    first, after = (ends.argmax(-1, keepdims=True) for ends in (finite, finite[..., ::-1]))
    count = finite.sum(-1, keepdims=True)  # 0 for a curve that `smooth` gave up on, which stays NaN
    if ((count > 0) & (first + count + after < d)).any() or np.isinf(host).any():
        raise ValueError(
            "`values` has gaps between its points, or infinities. Fill them with `sx.smooth`, with "
            "no `max_gap`, or pass each piece on its own."
        )
    return Stretch(first.astype(np.int32), (d - 1 - after).astype(np.int32))


def _as_grid(x: object, shape: tuple[int, ...], axis: int, differentiable: bool) -> Positions:
    x = np.arange(shape[axis]) if x is None else as_positions(x, "x", differentiable)
    x = _curves_last(x, shape, axis, "x")
    if x.shape[-1] != shape[axis]:
        raise ValueError(
            f"`x` must have one position for each of the {shape[axis]} points. Got {x.shape[-1]}."
        )
    return x


def _curves_last(positions: Positions, shape: tuple[int, ...], axis: int, name: str) -> Positions:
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


def _kind(positions: Positions) -> str:
    return {"M": "dates", "m": "durations"}.get(positions.dtype.kind, "numbers")


def _from_first(x: Positions, dtype: np.dtype, must_be_even: bool = False) -> Reals:
    """The checked positions less the first. An even grid is rid of its rounding, as in `smooth`."""
    spacing, grid = relative_spacing(Grid(x), must_be_even=False), offsets(x, x[..., :1])
    if not Grid(x).is_known:
        usable = ~jnp.isnan(relative_spacing(Grid(x), must_be_even)[..., :1])  # pyright: ignore[reportOptionalSubscript]
        return jnp.where(usable, grid, np.nan).astype(dtype)
    if spacing is None:
        return grid[..., -1:] / (x.shape[-1] - 1) * np.arange(x.shape[-1])
    if must_be_even:
        raise ValueError("`x` is uneven, and stencils need an even grid. Leave `stencil` out.")
    return grid


def _seconds(unit: object, x: Positions) -> float:
    """The length of `unit` on the scale of `offsets`."""
    if _kind(x) == "numbers":
        if unit is not None:
            raise ValueError("`unit` is for dates, and `x` holds numbers. Leave `unit` out.")
        return 1.0
    message = (
        'With dates, `unit` must be the time that the rate is per: a duration, or "s", "m" '
        f'(minutes), "h", "D", "W", "M" (months) or "Y". Got {unit!r}.'
    )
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


def _narrowed(arrays: list[Reals], dtype: np.dtype) -> list[Reals]:
    return [as_real(array, "x").astype(dtype) for array in arrays]
