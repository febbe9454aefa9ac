"""The search for log alpha, for all curves at once.

A coarse lattice that the curves share, and so one factor per point of it, finds each curve's
basin. The criteria are analytic in log alpha, so a polynomial through a few more points then
finds the bottom. The cost is bounded, and no two points are close enough for rounding to mislead.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from smoothax._arrays import _loops
from smoothax._arrays._compile import with_own_settings
from smoothax._arrays._linalg import partial_jvp, product
from smoothax._arrays._shapes import Flags, PerCurve, Reals
from smoothax._arrays._tracing import anywhere, constant
from smoothax._selection._lattice import Lattice

# The values, and a floor under those at any greater alpha.
Objective = Callable[[PerCurve, PyTree], tuple[PerCurve, PerCurve]]
OfLogAlpha = Callable[[PerCurve], tuple[PerCurve, PerCurve | float]]
# The same from an iteration's start, which is an array of points or None; and the next start.
Attempt = Callable[[PerCurve, PyTree], tuple[PerCurve, PerCurve | float, PyTree]]
Values = Float[Array, "size *batch"]  # on a lattice

_NODES = -np.cos(np.pi * np.array([0, 4, 8, 1, 2, 3, 5, 6, 7]) / 8)  # three are on the lattice
_MARGIN = 1e-3  # by which a floor must be above the best value, lest rounding end the search


class Search(NamedTuple):
    """How alpha is chosen."""

    criterion: str
    scheme: str
    shared: bool
    grid: Reals | None = None  # of the values to choose from
    guarded: bool = False  # whether a simultaneous choice must pass a plain check


class Choice(NamedTuple):
    alpha: PerCurve
    at_bound: Bool[Array, "*#batch"]
    doubtful: Bool[Array, "*#batch"] | bool = False


class _Walked(NamedTuple):
    done: Int[Array, ""]  # points of the lattice
    goes_on: Bool[Array, ""]
    least: PerCurve  # of the values so far
    latest: PyTree  # the result of the last attempt
    values: Values
    best: PyTree  # the result of the attempt with the least value


def on_grid(objective: Objective, args: PyTree, alphas: Float[Array, "n *#batch"]) -> Choice:
    """The best of some given alphas, for `objective(alpha, args)`."""
    args, grid = constant(args), lax.stop_gradient(alphas)
    if len(grid) == 1:
        return Choice(alphas[0], jnp.array(False))
    values = lax.map(lambda alpha: lax.stop_gradient(objective(alpha, args)[0]), grid)
    best = jnp.argmin(jnp.where(jnp.isnan(values), np.inf, values), axis=0)
    each = jnp.expand_dims(alphas, range(1, 1 + values.ndim - alphas.ndim))
    chosen = jnp.where(jnp.isnan(grid).any(), np.nan, jnp.take_along_axis(each, best[None], 0)[0])
    return Choice(chosen, (chosen == grid.min(0)) | (chosen == grid.max(0)))


def continuous(
    objective: Objective,
    args: PyTree,
    points: Lattice,
    interior: bool,
    lanes: int = 1,
    rough: Values | None = None,
) -> Choice:
    """The minimiser of `objective(alpha, args)`, differentiable in `args` to any order.

    Args:
        objective: Gives a value per curve, or one for all. Its traced inputs come through `args`.
        args: A pytree.
        points: Where to look.
        interior: Whether to prefer any local minimum to the low end of the lattice.
        lanes: How many alphas to try at once.
        rough: Approximate values from an earlier `walk`, which then decide the basin.
    """
    arrays, static = eqx.partition(args, eqx.is_array)

    def function(log_alpha: PerCurve, arrays: PyTree) -> tuple[PerCurve, PerCurve]:
        return objective(jnp.exp(log_alpha), eqx.combine(arrays, static))

    @jax.custom_jvp
    def solve(arrays: PyTree, points: Lattice, rough: Values | None) -> tuple[PerCurve, PerCurve]:
        return descend(lambda t: function(t, arrays), points, interior, lanes, rough)

    @functools.partial(solve.defjvp, symbolic_zeros=True)
    @with_own_settings
    def implicit_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
        t, at_bound = solve(*primals)

        def slope(t: PerCurve, arrays: PyTree) -> PerCurve:
            return jax.jvp(lambda t: function(t, arrays)[0], (t,), (jnp.ones_like(t),))[1]

        curvature = jax.jvp(lambda t: slope(t, primals[0]), (t,), (jnp.ones_like(t),))[1]
        forcing = partial_jvp(lambda arrays: slope(t, arrays), primals[0], tangents[0])[1]
        free = (at_bound == 0) & (curvature > 0)
        t_dot = jnp.where(free, -forcing / jnp.where(free, curvature, 1), 0)
        return (t, at_bound), (t_dot, jnp.zeros_like(at_bound))

    log_alpha, at_bound = solve(arrays, points, rough)
    return Choice(jnp.exp(log_alpha), at_bound > 0)


def descend(
    function: OfLogAlpha,
    points: Lattice,
    interior: bool,
    lanes: int = 1,
    rough: Values | None = None,
) -> tuple[PerCurve, PerCurve]:
    """The minimiser of a function of log alpha, and as a float whether it is at an end."""
    function = jax.jit(function)  # traced once for each shape of its argument
    if rough is None:
        values, _ = walk(lambda t, _: (*function(t), None), None, points, interior, lanes)
    else:
        values = rough
    dtype, last = values.dtype, points.last.astype(np.int32)
    best = jnp.argmin(_candidates(values, interior), axis=0).astype(np.int32)
    middle = jnp.clip(best, 1, last - 1)
    wanted = jnp.stack(jnp.broadcast_arrays(middle - 1, middle, middle + 1, last))
    found = jnp.take_along_axis(values, wanted, axis=0)
    known, end, centre = found[:3], found[3], points.low + points.step * middle.astype(dtype)
    reused = 3 if rough is None else 0  # rough values would bend the polynomial
    nodes = _NODES[reused:].astype(dtype)
    together = len(nodes) if lanes >= len(_NODES[3:]) else None
    more = lax.map(
        lambda node: function(centre + node * points.step)[0], nodes, batch_size=together
    )
    offset = _bottom(jnp.moveaxis(jnp.concatenate([known[:reused], more]) - known[1], 0, -1))
    position = middle.astype(dtype) + jnp.where(
        jnp.isnan(offset), (best - middle).astype(dtype), offset
    )
    # The criteria level off at the high end, where rounding alone would pick the lowest point.
    least = known.min(0)
    position = jnp.where(
        end - least <= 8 * np.finfo(dtype).eps * jnp.abs(least), points.last, position
    )
    at_bound = (position <= 0) | (position >= points.last)
    return points.low + points.step * position, at_bound.astype(dtype)


def bisect(
    is_beyond: Callable[[PerCurve], Flags], low: PerCurve, high: PerCurve, halvings: int | Array
) -> PerCurve:
    """The greatest value between the ends that is not yet beyond, within so many halvings."""

    def halve(_: Array, ends: tuple[PerCurve, PerCurve]) -> tuple[PerCurve, PerCurve]:
        middle = (ends[0] + ends[1]) / 2
        beyond = is_beyond(middle)
        return jnp.where(beyond, ends[0], middle), jnp.where(beyond, middle, ends[1])

    return _loops.fori_loop(0, halvings, halve, (low, high))[0]


def walk(
    attempt: Attempt, start: PyTree, points: Lattice, interior: bool, lanes: int = 1
) -> tuple[Values, PyTree]:
    """The values as far as any curve could still improve, and infinity beyond.

    Each attempt starts from the one before, and the best one's result is returned too. That takes
    a single lane.
    """
    attempt = jax.jit(attempt, inline=True)  # the shape and the loop share its trace
    dtype, shape = points.low.dtype, jax.eval_shape(attempt, points.low, start)[0].shape

    def at(i: Array, start: PyTree) -> tuple[Array, Array, PyTree]:
        value, floor, start = attempt(points.low + points.step * i, start)
        inside = (i <= points.last) & ~jnp.isnan(value)
        return jnp.where(inside, value, np.inf), jnp.where(i < points.last, floor, np.inf), start

    def record(old: _Walked) -> _Walked:
        if lanes == 1:
            value, floor, latest = at(old.done.astype(dtype), old.latest)
            found, floors = value[None], floor[None]
        else:
            places = old.done.astype(dtype) + np.arange(lanes, dtype=dtype)
            found, floors, latest = jax.vmap(at)(places, None)
        values = lax.dynamic_update_slice_in_dim(old.values, found, old.done, 0)
        if start is None:
            least, best = jnp.minimum(old.least, found.min(0)), None
        else:
            least = _candidates(values, interior).min(0)
            best = jnp.where((found[0] == least)[..., None], latest, old.best)
        done = old.done + lanes
        goes_on = (done < 3) | anywhere(~(floors[-1] >= least + _MARGIN * abs(least)))
        return _Walked(done, goes_on, least, latest, values, best)

    blank = jnp.full((math.ceil(points.size / lanes) * lanes, *shape), np.inf, dtype)
    first = _Walked(jnp.int32(0), jnp.array(True), blank[0], start, blank, start)
    with jax.named_scope("lattice"):
        last = _loops.while_loop(lambda state: state.goes_on, record, first)
    return last.values, last.best


def _candidates(values: Values, interior: bool) -> Values:
    """With `interior`, infinity in place of the values before the first fall, if there is one."""
    if not interior:
        return values
    fallen = jnp.cumsum(jnp.diff(values, axis=0, prepend=values[:1]) < 0, axis=0) > 0
    return jnp.where(fallen | ~fallen[-1], values, np.inf)


def _bottom(values: Float[Array, "*batch 9"]) -> Float[Array, "*batch"]:
    """Where in [−1, 1] the polynomial through the values at `_NODES` is lowest."""
    dtype, trials = values.dtype, np.linspace(-1, 1, 17)
    fit = np.linalg.inv(np.vander(_NODES)).T
    heights = product(values, (fit @ np.vander(trials, len(_NODES)).T).astype(dtype))
    polynomial = product(values, fit.astype(dtype))
    powers = np.arange(len(_NODES) - 1, 0, -1, dtype=dtype)
    slope = polynomial[..., :-1] * powers
    bend = slope[..., :-1] * powers[1:]
    start = jnp.asarray(trials, dtype)[jnp.argmin(heights, axis=-1)]

    def newton(_: Array, t: Array) -> Array:
        first, second = (jnp.polyval(jnp.moveaxis(c, -1, 0), t) for c in (slope, bend))
        moved = t - jnp.where(second > 0, first / second, 0)
        return jnp.clip(moved, jnp.maximum(start - 0.125, -1), jnp.minimum(start + 0.125, 1))

    return jnp.where(jnp.isfinite(values).all(-1), _loops.fori_loop(0, 3, newton, start), np.nan)
