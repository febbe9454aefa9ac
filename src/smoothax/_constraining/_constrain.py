"""Smoothing under bounds and a direction, with derivatives at the active set."""

import functools
from typing import Any, ClassVar, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from smoothax import _banded
from smoothax._arrays import _loops
from smoothax._arrays._compile import compiled
from smoothax._arrays._shapes import Curve, Flags
from smoothax._arrays._tracing import anywhere, constant
from smoothax._banded import System
from smoothax._constraining._constraints import Constraints, Rows, each, stiffness_of
from smoothax._constraining._interior import Programme, rises_of
from smoothax._constraining._pooling import can_pool, pool
from smoothax._curves._chunks import chunked
from smoothax._curves._curves import Curves
from smoothax._interface._roles import PER_CURVE, VALUES, Held, Result
from smoothax._interface._status import Outcome, Status, first_status
from smoothax._interface._storage import public
from smoothax._interface._summaries import iterated, summarising
from smoothax._penalty import Penalty
from smoothax._smoothing._fills import is_far
from smoothax._smoothing._iteration import Stop
from smoothax._smoothing._precision import amplification

_ROUNDINGS = 8  # of a solve, below which no step can fall


@public
class Constrained(Result, Generic[Held]):
    """The result of `constrain`.

    Attributes:
        values: The smoothed curves, like `y`.
        iterations: How many steps each curve took. It is 0 if `smooth` meets the constraints.
        status: Each curve's `Status`. With `NOT_CONVERGED` the curve meets the constraints, but is
            not the best that does. With `TOO_FEW_POINTS` or `INVALID` it is NaN.
    """

    values: Held
    iterations: Any
    status: Any
    _roles: ClassVar = {"values": VALUES, "iterations": PER_CURVE, "status": PER_CURVE}

    @summarising
    def __repr__(self) -> str:
        return iterated("Constrained", self)


class Limits(NamedTuple):
    """The constraints as a verb checks them, with the rank of `y` and their points last.

    Attributes:
        lower: At the caller's points, or one for all; or None. So is `upper`.
        direction: 1 or −1 along the grid, or None.
        pieces: Each point's age with no piece counted as too short, if the curves may be split.
    """

    lower: Array | None
    upper: Array | None
    direction: Array | None
    pieces: Array | None


class _Solution(NamedTuple):
    values: Curve
    active: Rows
    iterations: Array
    moving: Bool[Array, ""]
    feasible: Bool[Array, ""]


@compiled
def constrain_all(
    given: Curves, penalty: Penalty, alpha: ArrayLike, limits: Limits, stop: Stop
) -> Outcome[Constrained]:
    """Its finding is whether any curve's constraints contradict each other."""
    curves, unit = given.normalised()
    alpha = jnp.asarray(alpha, unit.dtype) / unit
    tolerance = jnp.asarray(stop.tolerance, unit.dtype)
    limits = _on_grid(limits, curves)

    def minimised(curve: Curves, penalty: Penalty, alpha: Array, limits: Limits) -> _Solution:
        relative = alpha / curve.weights.max()
        growth = jnp.maximum(amplification(penalty, relative, curve.length, "simultaneous", jnp), 1)
        least = jnp.maximum(constant(tolerance), _ROUNDINGS * np.finfo(alpha.dtype).eps * growth)
        return _minimise(curve, curve.system(penalty, alpha), limits, least, stop.iterations)

    def held(
        curve: Curves, penalty: Penalty, alpha: Array, limits: Limits, active: Rows
    ) -> tuple[Curve, Flags]:
        system, active = curve.system(penalty, alpha), each(lambda a: a > 0, active)
        values = _at_active_set(system, curve.y, _constraints(curve, limits), active)
        return values, curve.has_invalid_input(system)

    fixed = constant((curves, penalty, alpha, limits))
    found = fixed[0].map(minimised, *fixed[1:], over=chunked(curves))
    arguments = penalty, alpha, limits, found.active
    surrogate, invalid = curves.map(jax.checkpoint(held), *arguments, over=chunked(curves))
    for part in jax.tree.leaves(limits):
        invalid |= jnp.isnan(part).any(-1)
    invalid |= ~found.feasible | jnp.isnan(tolerance)
    values = _moving_as(found.values, surrogate)
    values = curves.layout.restored(jnp.where(invalid[..., None], np.nan, values))
    status = first_status(
        (invalid, Status.INVALID),
        (~jnp.isfinite(found.values[..., 0]), Status.TOO_FEW_POINTS),
        (found.moving, Status.NOT_CONVERGED),
        (given.may_have_gaps and is_far(curves, values), Status.EXTRAPOLATED),
    )
    return Outcome(Constrained(values, found.iterations, status), status, ~found.feasible.all())


def _on_grid(limits: Limits, curves: Curves) -> Limits:
    """Where points are pooled, the tightest of their bounds holds."""

    @functools.partial(jnp.vectorize, signature="(n),(n)->(d)")
    def greatest(values: Array, places: Array) -> Array:
        return jax.ops.segment_max(values, places, curves.length)  # which drops place −1

    def carried(lower: Array) -> Array:
        if curves.layout.places is None:
            return jnp.broadcast_to(lower, (*lower.shape[:-1], curves.length))
        return greatest(*jnp.broadcast_arrays(lower, curves.layout.places))

    lower, upper, *rest = jax.tree.map(lambda a: jnp.asarray(a, curves.y.dtype), limits)
    return Limits(jax.tree.map(carried, lower), jax.tree.map(lambda u: -carried(-u), upper), *rest)


def _shown(curve: Curves) -> Bool[Array, " d"]:
    index = jnp.arange(curve.length, dtype=np.int32)
    shown = index <= (curve.length if curve.layout.places is None else curve.layout.places.max())
    shown &= True if curve.layout.hidden is None else ~curve.layout.hidden
    return shown if curve.layout.ages is None else shown & (curve.layout.ages >= 0)


def _constraints(curve: Curves, limits: Limits, pieces: Array | None = None) -> Constraints:
    """They hold at the points that are shown, so that what is hidden bends nothing."""
    index, shown = jnp.arange(curve.length, dtype=np.int32), _shown(curve)
    lower = None if limits.lower is None else jnp.where(shown, limits.lower, -np.inf)
    upper = None if limits.upper is None else jnp.where(shown, limits.upper, np.inf)
    if limits.direction is None:
        return Constraints(lower, upper, None, None)
    first, last = jnp.argmax(shown).astype(np.int32), index.max(where=shown, initial=0)
    inside = (first <= index) & (index <= last)
    ages = curve.layout.ages if pieces is None else pieces
    linked = inside & jnp.roll(inside, 1) & ((index if ages is None else ages) > 0)
    return Constraints(lower, upper, limits.direction, linked)


def _minimise(
    curve: Curves, system: System, limits: Limits, tolerance: Array, most: Int[ArrayLike, ""]
) -> _Solution:
    constraints, free = _constraints(curve, limits), _banded.solve(system, curve.y)
    whole = _constraints(curve, limits, limits.pieces)
    lower, upper = whole.tightened()
    feasible = ~jnp.any((lower > upper) | (lower == np.inf) | (upper == -np.inf))
    start, shown = _clipped(system, curve.y, free), _shown(curve)
    centre = start[jnp.argmax(system.masked(system.weights))]
    extent = jnp.abs(start - centre).max(where=shown, initial=0)
    breach, clipped = (jnp.abs(constraints.enforced(z) - z).max() for z in (free, start))
    needed = feasible & (breach > tolerance * extent + np.finfo(free.dtype).tiny ** 0.5)
    breach = jnp.where((shown & (start != free)).any(), jnp.maximum(clipped, extent), clipped)
    # A power of two. Otherwise XLA may round the result in two ways, and so break a tie.
    unit = jnp.where(needed & (breach > 0), breach / jnp.frexp(breach)[0], 1)
    rises = None
    if constraints.direction is not None and curve.layout.spacing is not None:
        exact = jnp.where(start == free, _banded.solve_rises(system, curve.y), 0)
        rises = rises_of(system, start, exact)
    room, rises = jax.tree.map(lambda a: a / unit, (constraints.slack(start, rises), rises))
    y, z = ((values - centre) / unit for values in (system.observed(curve.y), start))

    def restored(z: Curve) -> Curve:
        return jnp.where(needed, centre + unit * z, free)

    def by_interior_points(wanted: Array) -> _Solution:
        programme, first = Programme.starting(system, constraints, y, z, rises, room)
        last, iterations, moving = programme.solved(first, wanted, tolerance, most)
        touching = programme.touching(last, tolerance)
        values = constraints.pinned(restored(last.z), touching)
        return _Solution(values, last.active, iterations[0], moving[0], feasible)

    if can_pool(system, constraints):
        pooled, solved = pool(system, constraints, y, z, needed, tolerance, most)
        active, left = Rows(None, None, solved & pooled.level), needed & ~solved
        quick = _Solution(
            restored(pooled.z), active, jnp.where(solved, pooled.steps, 0), left, feasible
        )

        def completed() -> _Solution:
            return jax.tree.map(functools.partial(jnp.where, left), by_interior_points(left), quick)

        found = _loops.cond(anywhere(left), completed, lambda: quick)
    else:
        found = by_interior_points(needed)
    return found._replace(
        values=jnp.where(jnp.isnan(free[0]), np.nan, whole.enforced(found.values))
    )


def _clipped(system: System, y: Curve, free: Curve) -> Curve:
    """The free curve, cut off where it runs far from the data in a gap."""
    if system.is_uniform:
        return free
    seen = system.masked(system.weights) > 0
    low, high = y.min(where=seen, initial=np.inf), y.max(where=seen, initial=-np.inf)
    return jnp.clip(free, low - (high - low), high + (high - low))


def _at_active_set(system: System, y: Curve, constraints: Constraints, active: Rows) -> Curve:
    """The minimiser with the active constraints as equalities, by weights that dwarf all others."""
    heavy = stiffness_of(system).like(active)
    margin = float(np.finfo(y.dtype).eps) ** -0.5
    stiffness = each(lambda on, k: jnp.where(on, margin * k, 0), active, constant(heavy))
    stiffened = constraints.stiffened(system, stiffness)
    return _banded.solve(stiffened, constraints.pinned(system.observed(y), active))


@jax.custom_jvp
def _moving_as(values: Array, surrogate: Array) -> Array:
    """`values`, with the derivatives of `surrogate`, which is computed only for those."""
    return values


@_moving_as.defjvp
def _moving_as_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    return _moving_as(*primals), tangents[1]
