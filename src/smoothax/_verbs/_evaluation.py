"""The verbs that read smoothed curves: at new positions, and their derivatives."""

from typing import Any, Protocol, cast, overload

import jax
import jax.numpy as jnp
import numpy as np

from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import constant, is_traced, known, namespace
from smoothax._containers._call import verb
from smoothax._curves._arguments import as_curves
from smoothax._curves._grid import (
    Grid,
    Positions,
    Unit,
    as_grid,
    as_positions,
    is_monotone,
    offsets,
    relative_spacing,
    seconds,
)
from smoothax._curves._inspect import without_infinities
from smoothax._curves._layout import Layout
from smoothax._curves._parts import joined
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
from smoothax._interpolation._beyond import warn_if_far_beyond
from smoothax._interpolation._offsets import Offsets, known_offsets, traced_offsets
from smoothax._interpolation._pieces import piecewise
from smoothax._interpolation._polynomials import differentiation, interpolation, with_stencil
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
    `at` and `x`. It warns if a result far beyond an end lies far outside the range of `values`.

    Args:
        values: Smoothed curves, real or complex. NaN splits one into pieces, as `max_gap` leaves
            them. Each is read on its own, and positions in a gap get NaN.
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
    data, layout = _as_values(values, x, axis, needed := max(order, 2))
    along = layout.axis
    data, x, _ = _in_order(data, _as_grid(x, data.shape, along, True), along, needed)
    at = as_positions(at, "at", differentiable=True)
    scalar = at.ndim == 0
    at = _curves_last(at.reshape(-1) if scalar else at, data.shape, along, "at")
    if _kind(at) != _kind(x):
        raise TypeError(f"`at` holds {_kind(at)}, so `x` must too. It holds {_kind(x)}.")
    require(np.isfinite, at, message="`at` must be finite, with none missing.")

    grid, xp = _from_first(x, data.dtype), namespace(x, at)
    if isinstance(at, jax.Array) and isinstance(x, np.ndarray):
        new = traced_offsets(at, x, data.dtype)
    else:
        new = known_offsets(at, x)
    direction = namespace(x).sign(grid[..., -1:])
    grid = Offsets(grid * direction)
    new = jax.tree.map(lambda part: part * direction.astype(part.dtype), new)
    # An even grid was rid of its rounding, and a traced position has its own.
    slack = 1e-9 * grid.high[..., -1:] if xp is np else _rounding(at, x, grid, data.dtype)
    result = piecewise(interpolation, (grid, new, slack, order), data, True, along)
    warn_if_far_beyond(data, result, new.high, grid.high[..., -1:], along)
    result = result.squeeze(along) if scalar else result
    return joined(result) if layout.paired else result


@verb(PER_POINT, x=POSITIONS)
def derivative(
    values: Like | Plain,
    order: int = 1,
    *,
    x: Any = None,
    unit: Unit = None,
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
    data, layout = _as_values(values, x, axis, order + 1)
    along = layout.axis
    x = _as_grid(x, data.shape, along, differentiable=stencil is None)
    data, x, places = _in_order(data, x, along, order + 1)
    d, grid = data.shape[along], _from_first(x, data.dtype, stencil is not None)
    grid = grid / seconds(unit, _kind(x) != "numbers")
    result: Any = piecewise(differentiation, (Offsets(grid), order), data, False, along)
    if stencil is not None:
        check_noise(stencil, "stencil")
        quotient = quotients(stencil, order, "mizuta")[order]
        if d < len(quotient) + order:
            raise ValueError(
                f"`values` has {d} points, and this `stencil` needs {len(quotient) + order}. "
                "Leave `stencil` out."
            )
        factor = as_real((grid[..., -1:] / (d - 1)) ** -order, "x").astype(data.dtype)
        result = with_stencil(result, data, quotient, factor, order, along)
    if namespace(data, grid, result) is np:
        weights = differentiation(Offsets(grid), order, None, np).weights
        warn_if_differences_round(data, weights, result, along, abs(grid[..., -1]) ** order)
    if places is not None:
        result = Layout(-1, along, places=places).restored(jnp.moveaxis(result, along, -1))
    return cast(Like, joined(result) if layout.paired else result)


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
    if is_traced(x):  # the same positions, with their derivative
        grid = grid._replace(x=pool_ties(x, np.ones((), x.dtype), grid.places, grid.x.shape[-1])[0])
    return jnp.moveaxis(means, -1, axis), grid.x, grid.places


def _check_order(order: object) -> None:
    positive_integer(order, "order")
    check_order(order, "order")


def _as_values(values: object, x: object, axis: object, needed: int) -> tuple[Reals, Layout]:
    curves = as_curves(values, None, axis, x, takes_complex=True, name="values")
    if curves.length < needed:
        raise ValueError(
            f"`values` has {curves.length} points, and this `order` needs {needed}. Use a lower "
            "one, or set `axis` to the one along the curves."
        )
    without_infinities(curves, "values")
    return curves.y, curves.layout


def _rounding(at: Positions, x: Positions, grid: Offsets, dtype: np.dtype) -> Reals:
    """About the most by which a traced position may miss the point that it stands for."""
    floats = [a for a in (at, x) if isinstance(a, jax.Array) and a.dtype.kind == "f"]
    largest = (
        abs(a).max(-1, keepdims=True).astype(dtype) * np.finfo(a.dtype).eps.item() for a in floats
    )
    span = jnp.asarray(grid.high[..., -1:], dtype)
    return constant(jnp.minimum(sum(largest) + 1e-9 * span, span / x.shape[-1] / 100))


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
    grid = offsets(x, x[..., :1])
    if not Grid(x).is_known:
        usable = ~jnp.isnan(relative_spacing(Grid(x), must_be_even)[..., :1])  # pyright: ignore[reportOptionalSubscript]
        # Integers that have wrapped still have even steps.
        usable &= jnp.expand_dims(is_monotone(grid), -1)
        return jnp.where(usable, grid, np.nan).astype(dtype)
    if relative_spacing(Grid(x), must_be_even=False) is None:
        return grid[..., -1:] / (x.shape[-1] - 1) * np.arange(x.shape[-1])
    if must_be_even:
        raise ValueError("`x` is uneven, and stencils need an even grid. Leave `stencil` out.")
    return grid
