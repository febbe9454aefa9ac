"""The search for log alpha, for all curves at once.

A coarse lattice that the curves share, and so one factor per point of it, finds each curve's
basin. The criteria are analytic in log alpha, so a polynomial through a few more points then
finds the bottom. The cost is fixed, and no two points are close enough for rounding to mislead.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from smoothax import _banded, _loops
from smoothax._compile import constant, with_own_settings
from smoothax._linalg import partial_jvp, product
from smoothax._penalty import Penalty, spectrum, stages
from smoothax._smoothing._curves import Curves
from smoothax._smoothing._levels import has_zeros, stiffest, weakest
from smoothax._smoothing._precision import TOLERATED, amplification

PerCurve = Float[Array, "*#batch"]
Objective = Callable[[PerCurve, Any], PerCurve]

_STEP = 0.5  # in log alpha, per order of the penalty: the smoother's reach grows by 28%
_LIGHTEST = 0.1  # alpha times the penalty's largest eigenvalue, at the low end
_LEAST_SMOOTHING = 0.02  # the share of the degrees of freedom that this removes, at least
_HEAVIEST = 30.0  # the same for a half wave over the whole curve, at the high end
_SPAN = 50.0  # the log of the widest ratio within a profile that keeps the step as it is
_NODES = -np.cos(np.pi * np.array([0, 4, 8, 1, 2, 3, 5, 6, 7]) / 8)  # three are on the lattice


class Lattice(eqx.Module):
    """The values low + step · (0, 1, ..., last) of log alpha, with last < size."""

    low: PerCurve
    step: PerCurve
    last: PerCurve
    size: int = eqx.field(static=True)

    @property
    def high(self) -> PerCurve:
        return self.low + self.step * self.last

    def pooled(self) -> "Lattice":
        """One lattice that covers every curve's."""
        low, step = jnp.nanmin(self.low), jnp.nanmax(self.step)
        last = jnp.minimum(jnp.round((jnp.nanmax(self.high) - low) / step), self.size - 1)
        return Lattice(low, step, last, self.size)


class Choice(NamedTuple):
    alpha: PerCurve
    at_bound: Bool[Array, "*#batch"]


def lattice(curves: Curves, penalty: Penalty) -> Lattice:
    """From next to no smoothing, to next to a polynomial over each curve's observed stretch.

    With a profile, the first holds where that is greatest, and the second where it is least.
    """
    curves, penalty = constant((curves, penalty))
    d, dtype = curves.length, curves.y.dtype
    even = curves.spacing is None and curves.weights.shape[-1] == 1
    size = (2 * math.log(d) + 10 + (0 if even else 14 if curves.spacing is None else 28)) / _STEP
    size = math.ceil(size * min(len(penalty.orders), 2))
    if penalty.profile is not None:
        size += math.ceil(_SPAN / _STEP / min(penalty.orders))

    def level(curve: Curves) -> Array:
        """The log of a typical weight."""
        positive = curve.weights > 0
        logs = jnp.log(jnp.where(positive, curve.weights, 1))
        return logs.sum() / jnp.maximum(positive.sum().astype(dtype), 1)

    def start(curve: Curves, penalty: Penalty) -> tuple[Array, Array]:
        top = stiffest(penalty)
        largest = spectrum(top, jnp.linspace(0, 0.5, 33, dtype=dtype)).max()
        order = jnp.nanmean(jnp.where(top.strengths > 0, np.array(penalty.orders, dtype), np.nan))
        low, step = level(curve) + jnp.log(_LIGHTEST / largest), _STEP * order
        if penalty.profile is not None:
            span = jnp.nanmax(jnp.log(top.strengths) - jnp.log(weakest(penalty).strengths))
            step *= jnp.clip(span / _SPAN, 1, 2)
        if curve.spacing is not None:  # clustered points are rough on a finer scale
            low += 2 * order * jnp.maximum(jnp.log(curve.spacing).mean(), -14)
            low = jnp.maximum(low, 0.8 * math.log(np.finfo(dtype).tiny))
            low = _first_that_smooths(curve, penalty, low, step)
        return low, step

    def end(curve: Curves, penalty: Penalty, low: Array, step: Array) -> Array:
        stretch, used = jnp.asarray(d, dtype), curve.observed_weights() > 0
        if curve.spacing is None and (curve.gapped or len(curve.weights) > 1):
            stretch -= (jnp.argmax(used) + jnp.argmax(used[::-1])).astype(dtype)
        heaviest = jnp.log(curve.weights.max())
        high = heaviest + jnp.log(_HEAVIEST / _least_damping(penalty, 0.5 / stretch))
        points = low + step * np.arange(size, dtype=dtype)
        growth = amplification(penalty, jnp.exp(points - heaviest), d, "simultaneous", jnp)
        # Far beyond the point where a warning is due, rounding would make false minima.
        trusted = growth < max(10 * TOLERATED / float(np.finfo(dtype).eps), d)
        limit = 0.8 * math.log(np.finfo(dtype).max)
        if penalty.profile is not None:
            limit -= jnp.maximum(jnp.log(stiffest(penalty).strengths.max()), 0)
        allowed = (points < high + step) & trusted & (points < limit)
        return jnp.maximum(allowed.sum() - 1, 2).astype(dtype)

    low, step = curves.without_values().map(start, penalty)
    last = (curves if curves.gapped else curves.without_values()).map(end, penalty, low, step)
    return Lattice(low, step, last, size)


def _least_damping(penalty: Penalty, frequency: Array) -> Array:
    """The `spectrum` where the profile is least. Beside its zeros, any order may be alone."""
    if penalty.profile is None:
        return spectrum(penalty, frequency)
    each = jnp.stack([spectrum(stage, frequency) for _, stage in stages(weakest(penalty))])
    return jnp.where(has_zeros(penalty), each.min(where=each > 0, initial=np.inf), each.sum())


def _first_that_smooths(curve: Curves, penalty: Penalty, low: Array, step: Array) -> Array:
    """Skip the points at which the fit all but interpolates, where a few clusters set the score."""
    most = (1 - _LEAST_SMOOTHING) * jnp.sum(curve.observed_weights() > 0, dtype=low.dtype)

    def leap(low: Array, steps: Array) -> tuple[Array, None]:
        system = curve.system(penalty, jnp.exp(trial := low + steps * step))
        return jnp.where(_banded.invert(system).trace > most, trial, low), None

    return _loops.scan(leap, low, 2.0 ** jnp.arange(5, -1, -1, dtype=low.dtype))[0]


def on_grid(objective: Objective, args: PyTree, alphas: Float[Array, "n *#batch"]) -> Choice:
    """The best of some given alphas, for `objective(alpha, args)`."""
    args, grid = constant(args), lax.stop_gradient(alphas)
    if len(grid) == 1:
        return Choice(alphas[0], jnp.array(False))
    values = lax.map(lambda alpha: lax.stop_gradient(objective(alpha, args)), grid)
    best = jnp.argmin(jnp.where(jnp.isnan(values), np.inf, values), axis=0)
    each = jnp.expand_dims(alphas, range(1, 1 + values.ndim - alphas.ndim))
    chosen = jnp.where(jnp.isnan(grid).any(), np.nan, jnp.take_along_axis(each, best[None], 0)[0])
    return Choice(chosen, (chosen == grid.min(0)) | (chosen == grid.max(0)))


def continuous(
    objective: Objective, args: PyTree, points: Lattice, interior: bool, lanes: int = 1
) -> Choice:
    """The minimiser of `objective(alpha, args)`, differentiable in `args` to any order.

    Args:
        objective: Gives a value per curve, or one for all. Its traced inputs come through `args`.
        args: A pytree.
        points: Where to look.
        interior: Whether to prefer any local minimum to the low end of the lattice.
        lanes: How many alphas to try at once.
    """
    arrays, static = eqx.partition(args, eqx.is_array)

    def function(log_alpha: PerCurve, arrays: PyTree) -> PerCurve:
        return objective(jnp.exp(log_alpha), eqx.combine(arrays, static))

    @jax.custom_jvp
    def solve(arrays: PyTree, points: Lattice) -> tuple[PerCurve, PerCurve]:
        return descend(lambda t: function(t, arrays), points, interior, lanes)

    @functools.partial(solve.defjvp, symbolic_zeros=True)
    @with_own_settings
    def implicit_jvp(primals: Any, tangents: Any) -> Any:
        t, at_bound = solve(*primals)

        def slope(t: PerCurve, arrays: PyTree) -> PerCurve:
            return jax.jvp(lambda t: function(t, arrays), (t,), (jnp.ones_like(t),))[1]

        curvature = jax.jvp(lambda t: slope(t, primals[0]), (t,), (jnp.ones_like(t),))[1]
        forcing = partial_jvp(lambda arrays: slope(t, arrays), primals[0], tangents[0])[1]
        free = (at_bound == 0) & (curvature > 0)
        t_dot = jnp.where(free, -forcing / jnp.where(free, curvature, 1), 0)
        return (t, at_bound), (t_dot, jnp.zeros_like(at_bound))

    log_alpha, at_bound = solve(arrays, points)
    return Choice(jnp.exp(log_alpha), at_bound > 0)


def descend(
    function: Callable[[PerCurve], PerCurve], points: Lattice, interior: bool, lanes: int = 1
) -> tuple[PerCurve, PerCurve]:
    """The minimiser of a function of log alpha, and as a float whether it is at an end."""
    function = jax.jit(function)  # traced once for each shape of its argument
    dtype, shape = points.low.dtype, jax.eval_shape(function, points.low).shape

    def at_point(i: Array) -> Array:
        value = function(points.low + points.step * i.astype(dtype))
        return jnp.where((i.astype(dtype) <= points.last) & ~jnp.isnan(value), value, np.inf)

    def record(turn: Array, values: Array) -> Array:
        first = turn * lanes
        found = (
            at_point(first)[None]
            if lanes == 1
            else jax.vmap(at_point)(first + np.arange(lanes, dtype=np.int32))
        )
        return lax.dynamic_update_slice_in_dim(values, found, first, 0)

    turns = points.last.max(initial=0).astype(np.int32) // lanes + 1
    blank = jnp.full((math.ceil(points.size / lanes) * lanes, *shape), np.inf, dtype)
    values = _loops.fori_loop(np.int32(0), turns, record, blank)
    candidates = values
    if interior:
        fallen = jnp.cumsum(jnp.diff(values, axis=0, prepend=values[:1]) < 0, axis=0) > 0
        candidates = jnp.where(fallen | ~fallen[-1], values, np.inf)
    best = jnp.argmin(candidates, axis=0).astype(np.int32)
    middle = jnp.clip(best, 1, points.last.astype(np.int32) - 1)

    centre = points.low + points.step * middle.astype(dtype)
    known = jnp.take_along_axis(values, jnp.stack([middle - 1, middle, middle + 1]), axis=0)
    nodes, together = _NODES[3:].astype(dtype), len(_NODES[3:]) if lanes > 1 else None
    more = lax.map(lambda node: function(centre + node * points.step), nodes, batch_size=together)
    offset = _bottom(jnp.moveaxis(jnp.concatenate([known, more]) - known[1], 0, -1))
    position = middle.astype(dtype) + jnp.where(
        jnp.isnan(offset), (best - middle).astype(dtype), offset
    )
    # The criteria level off at the high end, where rounding alone would pick the lowest point.
    end = jnp.take_along_axis(
        values, jnp.broadcast_to(points.last.astype(np.int32), shape)[None], 0
    )[0]
    level = end - known.min(0) <= 8 * np.finfo(dtype).eps * jnp.abs(known.min(0))
    position = jnp.where(level, points.last, position)
    at_bound = (position <= 0) | (position >= points.last)
    return points.low + points.step * position, at_bound.astype(dtype)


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
