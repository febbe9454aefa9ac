"""From curves to their noise's size, and the order and profile of least risk.

A pilot of order 2 alternates with the noise's size. Each order then starts from the pilot twice:
with a flat profile, and with one that adapts. A batch first pools the noise's size, and holds that
contest for one profile. Each curve then starts from that size, and has one more candidate.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from smoothax import _loops
from smoothax._denoising._local import local_mean, mean, over_curves
from smoothax._denoising._passband import PILOT_ORDER, Passband
from smoothax._denoising._profile import Problem, adapt, at_order, examine
from smoothax._denoising._size import Size, noise_size
from smoothax._smoothing._curves import Curves
from smoothax._smoothing._layout import next_mark, previous_mark
from smoothax._smoothing._weight_rules import PerCurve, Points

# Rounds of the flat pilot and of the adaptive one: before the size is measured again, and after.
_PILOT_ROUNDS = np.array([[7, 6], [1, 3]], np.int32)
_POOLED_ROUNDS = 4, 18  # of the same two, for a batch
_FLAT_ROUNDS, _LOCAL_ROUNDS = 2, 7  # of a candidate
_POOLED_EFFORT = 2  # times as many rounds, since a batch has evidence for finer detail
_WIDER_THAN_SPIKES = 24  # points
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


class _Pilot(NamedTuple):
    """Profiles of the pilot's order. `local` is None or infinite until it has been adapted."""

    size: Size
    flat: Points
    local: Any


def search(curves: Curves, band: Passband, orders: tuple[int, ...], shared: Shared | None) -> Found:
    """Each standardised curve's choice."""
    plain = _plain(curves, band, orders)
    prior = jnp.ones_like(curves.y) * (1 if shared is None else shared.variance)
    pilot = _pilot(curves, plain, prior, _PILOT_ROUNDS)
    order, profile = _contest(_scaled(plain, pilot.size), pilot, shared)
    return Found(order, profile, pilot.size, pilot.flat[..., :1] ** 0.25)


def share(curves: Curves, band: Passband, orders: tuple[int, ...]) -> Shared:
    """The choice that standardised curves can share."""
    plain, axes = _plain(curves, band, orders), tuple(range(curves.y.ndim - 1))
    # Only a curve's own pilot keeps its features out of the noise, if they move between curves.
    own = _pilot(curves, plain, jnp.ones_like(curves.y), _PILOT_ROUNDS[:1])
    size = _measured(curves, plain, own, jnp.ones_like(own.flat.sum(axes, keepdims=True)), True)
    problem = _scaled(plain, size)._replace(pooled=True)
    start = jnp.exp(jnp.nanmean(jnp.log(own.flat), axes, keepdims=True))
    pilot = _adapted(problem, _Pilot(size, start, None), _POOLED_ROUNDS)
    order, profile = _contest(problem, pilot, None)
    return Shared(order.squeeze(), profile.squeeze(axes), size.shape.squeeze(axes))


def _pilot(curves: Curves, plain: Problem, prior: Points, rounds: np.ndarray) -> _Pilot:
    def step(pilot: _Pilot, rounds: Array) -> tuple[_Pilot, None]:
        size = _measured(curves, plain, pilot, prior, False)
        return _adapted(_scaled(plain, size), pilot._replace(size=size), rounds), None

    flat = plain.band.light * jnp.exp(jnp.log(plain.unit).mean(-1, keepdims=True))
    size, ones = Size(jnp.ones_like(curves.y[..., :1]), prior), jnp.ones_like(curves.y)
    return _loops.scan(step, _Pilot(size, flat * ones, np.inf * ones), rounds)[0]


def _measured(
    curves: Curves, plain: Problem, pilot: _Pilot, prior: Points, pooled: bool, finest: float = 0
) -> Size:
    """The noise's size, from a light smoother that gives way wherever the pilot does."""
    problem = _scaled(plain, pilot.size)
    light = jnp.minimum(plain.band.light * problem.unit, pilot.local)
    trial = examine(problem, plain.pilot_order, light)
    residuals = problem.residuals(trial) * jnp.sqrt(pilot.size.level)
    leverage = trial.leverage(problem.point_weights())
    return noise_size(curves, residuals, leverage, plain.band, prior, pooled, finest)


def _adapted(problem: Problem, pilot: _Pilot, rounds: Any) -> _Pilot:
    flat = adapt(problem, problem.pilot_order, pilot.flat, rounds[0], False, judged=False)[0]
    local = flat if pilot.local is None else jnp.where(jnp.isinf(pilot.local), flat, pilot.local)
    local = adapt(problem, problem.pilot_order, local, rounds[1], True, judged=False)[0]
    return _Pilot(pilot.size, flat, local)


def _contest(
    problem: Problem, pilot: _Pilot, shared: Shared | None
) -> tuple[Int[Array, "*batch 1"], Points]:
    """The order and the profile of least risk."""
    _, flat, local = pilot

    def contend(best: tuple[Array, Array, Points], entry: Array) -> tuple[Any, None]:
        order, rounds, kind = entry
        # A higher order starts half way: a cusp at a peak is one thing to order 2, and would be
        # overdone with more derivatives.
        seed = jnp.where(order > PILOT_ORDER, jnp.sqrt(flat) * jnp.sqrt(local), local)
        profile = at_order(jnp.where(kind == _LOCAL, seed, flat), order)
        if shared is not None:
            profile = jnp.where(kind == _SHARED, shared.profile, profile)
        profile, risk = adapt(problem, order, profile, rounds, kind == _LOCAL)
        if problem.pooled:
            risk = over_curves(jnp.where(jnp.isnan(risk), 1e6, risk))
        new = risk, order, profile
        return jax.tree.map(lambda a, b: jnp.where(risk < best[0], a, b), new, best), None

    rounds = _LOCAL_ROUNDS * (_POOLED_EFFORT if problem.pooled else 1)
    entries = [(r, 0 if r == problem.pilot_order else _FLAT_ROUNDS, _FLAT) for r in problem.orders]
    entries += [(r, 1 if r == problem.pilot_order else rounds, _LOCAL) for r in problem.orders]
    table = jnp.array(entries, np.int32)
    if shared is not None:
        table = jnp.vstack([table, jnp.array([shared.order, 0, _SHARED], np.int32)])
    nothing = jnp.full_like(flat[..., :1], np.inf), jnp.ones_like(flat[..., :1], np.int32), flat
    return _loops.scan(contend, nothing, table)[0][1:]


def _plain(curves: Curves, band: Passband, orders: tuple[int, ...]) -> Problem:
    """The problem as if the given weights were right."""
    bare = curves.replace(places=None, hidden=None, ties=None)
    unit = _unit(curves)
    return Problem(bare, unit, unit.min(-1, keepdims=True), band, orders, pooled=False)


def _scaled(plain: Problem, size: Size) -> Problem:
    y, weights = plain.curves.y / jnp.sqrt(size.level), plain.curves.weights / size.shape
    curves, unit = plain.curves.replace(y=y, weights=weights), plain.unit / size.shape
    return plain._replace(curves=curves, unit=unit, least_unit=unit.min(-1, keepdims=True))


def first_size(curves: Curves, band: Passband) -> Size:
    """The noise's size in each standardised curve, with no pilot to tell it from features."""
    plain = _plain(curves, band, (min(PILOT_ORDER, curves.length - 1),))
    ones = jnp.ones_like(curves.y)
    blank = _Pilot(Size(ones[..., :1], ones), ones, np.inf)
    return _measured(curves, plain, blank, ones, pooled=False, finest=_WIDER_THAN_SPIKES)


def _unit(curves: Curves) -> Points:
    """As in `Problem`, for the given weights."""
    d, dtype = curves.length, curves.y.dtype
    if curves.spacing is None and curves.weights.shape[-1] == 1 and not curves.gapped:
        return curves.weights * jnp.ones_like(curves.y, shape=d)
    seen = jnp.broadcast_to(curves.observed_weights() > 0, curves.y.shape)
    logs = jnp.log(jnp.where(seen, curves.weights, 1))
    if curves.spacing is not None:
        steps = jnp.pad(curves.spacing, [(0, 0)] * (seen.ndim - 1) + [(1, 1)], "edge")
        logs += 2 * PILOT_ORDER * jnp.log((steps[..., 1:] + steps[..., :-1]) / 2)
    # Among scattered gaps the reach must span the observations. One long gap does not count.
    index = jnp.arange(d, dtype=np.int32)
    back = (index - jnp.roll(previous_mark(seen, -d), 1, -1)) % d
    ahead = (jnp.roll(next_mark(seen, 2 * d), -1, -1) - index) % d
    apart = jnp.minimum(back + ahead, 6 * jnp.minimum(back, ahead) - 4).astype(dtype) / 2
    sparse, mass = jnp.log(jnp.maximum(apart, 1)), seen.astype(dtype)
    logs += (2 * PILOT_ORDER - 1) * sparse
    typical = local_mean(logs, mass, 4 * jnp.exp(mean(sparse, mass)))[0]
    limit = 0.3 * float(np.log(np.finfo(dtype).max))
    return jnp.exp(jnp.clip(jnp.nan_to_num(typical), -limit, limit))
