"""From curves to their noise's size, and the order and profile of least risk.

A pilot of order 2 alternates with the noise's size. Each order then starts from the pilot twice:
with a flat profile, and with one that adapts. A batch first does all that with one profile for all
its curves, and each curve then has that as one more candidate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from smoothax import _loops
from smoothax._denoising._local import local_mean, over_curves
from smoothax._denoising._passband import PILOT_ORDER, Passband
from smoothax._denoising._profile import Problem, adapt, at_order, examine
from smoothax._denoising._size import Size, noise_size
from smoothax._smoothing._curves import Curves
from smoothax._smoothing._weight_rules import PerCurve, Points

# Rounds of the flat pilot and of the adaptive one: before the size is measured again, and after.
_PILOT_ROUNDS = np.array([[7, 6], [1, 3]], np.int32)
_FLAT_ROUNDS, _LOCAL_ROUNDS = 2, 7
_POOLED_EFFORT = 2  # times as many rounds, since a batch has evidence for finer detail
_FLAT, _LOCAL, _SHARED = range(3)


class Found(NamedTuple):
    """What a search found. The profile is for weights of given weight / `size.shape`.

    Attributes:
        reach: That of the flat pilot, in mean steps.
    """

    order: Int[Array, "*batch 1"]
    profile: Points
    size: Size
    reach: PerCurve


class Shared(NamedTuple):
    """What the curves of a batch have in common, on their grid."""

    order: Int[Array, ""]
    profile: Float[Array, " d"]
    variance: Float[Array, " d"]  # the noise's, relative to its typical one


def search(
    curves: Curves, band: Passband, orders: tuple[int, ...], shared: Shared | None, pooled: bool
) -> Found:
    """For standardised curves: each one's choice, or if `pooled`, one that they can share."""
    unit, effort = _unit(curves), _POOLED_EFFORT if pooled else 1
    shape = jnp.ones_like(curves.y[(slice(1),) * (curves.y.ndim - 1)] if pooled else curves.y)
    prior = shape if shared is None else shared.variance * shape
    order = min(PILOT_ORDER, orders[-1])

    def problem_at(size: Size) -> Problem:
        y, weights = curves.y / jnp.sqrt(size.level), curves.weights / size.shape
        bare = curves.replace(y=y, weights=weights, places=None, hidden=None, ties=None)
        return Problem(bare, unit / size.shape, band, orders, pooled)

    def pilot(state: tuple[Size, Points, Points], rounds: Array) -> tuple[Any, None]:
        size, flat, local = state
        first = rounds[0] == _PILOT_ROUNDS[0, 0]
        problem = problem_at(size)
        light = jnp.minimum(band.light * problem.unit, jnp.where(first, np.inf, local))
        trial = examine(problem, order, light)
        residuals = trial.residuals * jnp.sqrt(size.level)
        size = noise_size(curves, residuals, trial.leverage, band, prior, pooled)
        problem = problem_at(size)
        flat = adapt(problem, order, flat, rounds[0], False)[0]
        local = adapt(problem, order, jnp.where(first, flat, local), effort * rounds[1], True)[0]
        return (size, flat, local), None

    start = band.light * jnp.exp(jnp.log(unit).mean(None if pooled else -1, keepdims=True)) * shape
    state = Size(jnp.ones_like(curves.y[..., :1]), prior), start, start
    size, flat, local = _loops.scan(pilot, state, _PILOT_ROUNDS)[0]
    problem = problem_at(size)

    def contend(best: tuple[Array, Array, Points], entry: Array) -> tuple[Any, None]:
        order, rounds, kind = entry
        # A higher order starts half way: a cusp at a peak is one thing to order 2, and would be
        # overdone with more derivatives.
        seed = jnp.where(order > PILOT_ORDER, jnp.sqrt(flat) * jnp.sqrt(local), local)
        profile = at_order(jnp.where(kind == _LOCAL, seed, flat), order)
        if shared is not None:
            profile = jnp.where(kind == _SHARED, shared.profile, profile)
        profile, risk = adapt(problem, order, profile, rounds, kind == _LOCAL)
        if pooled:
            risk = over_curves(jnp.where(jnp.isnan(risk), 1e6, risk))
        new = risk, order, profile
        return jax.tree.map(lambda a, b: jnp.where(risk < best[0], a, b), new, best), None

    entries = [(r, _FLAT_ROUNDS, _FLAT) for r in orders]
    entries += [(r, 1 if r == order else effort * _LOCAL_ROUNDS, _LOCAL) for r in orders]
    table = jnp.array(entries, np.int32)
    if shared is not None:
        table = jnp.vstack([table, jnp.array([shared.order, 0, _SHARED], np.int32)])
    nothing = jnp.full_like(shape[..., :1], np.inf), jnp.ones_like(shape[..., :1], np.int32), flat
    _, chosen, profile = _loops.scan(contend, nothing, table)[0]
    return Found(chosen, profile, size, flat[..., :1] ** 0.25)


def first_size(curves: Curves, band: Passband) -> Size:
    """The noise's size in each standardised curve, with no pilot to tell it from features."""
    unit = _unit(curves)
    bare = curves.replace(places=None, hidden=None, ties=None)
    order = min(PILOT_ORDER, curves.length - 1)
    trial = examine(Problem(bare, unit, band, (order,), False), order, band.light * unit)
    return noise_size(curves, trial.residuals, trial.leverage, band, jnp.ones_like(unit), False, 24)


def _unit(curves: Curves) -> Points:
    """As in `Problem`, for the given weights."""
    if curves.spacing is None and curves.weights.shape[-1] == 1:
        return curves.weights * jnp.ones_like(curves.y, shape=curves.length)
    seen = (jnp.broadcast_to(curves.observed_weights(), curves.y.shape) > 0).astype(curves.y.dtype)
    logs = jnp.log(jnp.where(seen > 0, curves.weights, 1))
    if curves.spacing is not None:
        steps = jnp.pad(curves.spacing, [(0, 0)] * (seen.ndim - 1) + [(1, 1)], "edge")
        logs += 2 * PILOT_ORDER * jnp.log((steps[..., 1:] + steps[..., :-1]) / 2)
    limit = 0.3 * float(np.log(np.finfo(logs.dtype).max))
    return jnp.exp(
        jnp.clip(jnp.nan_to_num(local_mean(logs, seen, jnp.full_like(seen, 4))[0]), -limit, limit)
    )
