"""Mehrotra's interior-point method, for one curve under `Constraints`.

A constraint with slack s and multiplier λ acts as a weight λ / s, so each step is two solves with
a reweighted system. It solves for the step and not for the curve, which keeps those weights out
of the right-hand side. The slacks are variables of their own, since they end far below the
rounding of the curve. So are the rises across the short steps of an uneven grid.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from smoothax import _banded
from smoothax._arrays._shapes import Curve, FlagColumn, Scalar
from smoothax._banded import System
from smoothax._constraining._constraints import Constraints, Rows, each
from smoothax._smoothing._iteration import Settled, settle

Step = tuple[Curve, Curve | None]  # of the values, and of any rises

_TO_THE_BOUNDARY = 0.995
_FIRST_SLACK = Rows(1.0, 1.0, 0.1)
_SHORT = 0.05  # of the mean step. Across a longer one, the values keep enough digits of the rise.


class Iterate(NamedTuple):
    """A constraint that is absent keeps a slack of 1 and a multiplier of 0."""

    z: Curve
    slack: Rows
    multipliers: Rows
    left: Scalar  # the share that is left of the first C z − b − s
    level: Scalar  # what the mean of s λ would be, had no slack been kept from 0
    active: Rows  # whether the slack heads for 0, and not the multiplier
    rises: Curve | None  # z_j − z_{j−1}, if the curve has a direction and its grid may be uneven


class Programme(NamedTuple):
    """One curve's problem, scaled so that the first iterate breaks the constraints by about 1."""

    system: System
    constraints: Constraints
    y: Curve
    limits: Rows  # b
    infeasibility: Rows  # the first C z − b − s
    imbalance: Rows | None  # the first λ, if the curve is evenly weighted and starts free
    weight: Scalar  # of a typical observation
    extent: Scalar  # of the first iterate, and at least 1
    multiplicity: Curve  # about how many constraints bear on each point: 1, or more in a gap
    compliance: Curve  # about how far they could move it, with multipliers of 1

    @staticmethod
    def starting(
        system: System,
        constraints: Constraints,
        y: Curve,
        z: Curve,
        rises: Curve | None,
        room: Rows,
    ) -> tuple["Programme", Iterate]:
        """From `z`, whose slack is `room`."""
        present, far = constraints.present(), 1 / np.finfo(z.dtype).eps
        weights = system.masked(system.weights)
        weight = weights.mean(where=weights > 0)
        room = each(lambda on, room: jnp.where(on, jnp.minimum(room, far), 1), present, room)
        slack = each(lambda room, more: jnp.maximum(room, 0) + more, room, _FIRST_SLACK.like(room))
        multipliers = each(lambda on, s: jnp.where(on, weight / s, 0), present, slack)
        primal = each(lambda on, room, s: jnp.where(on, room - s, 0), present, room, slack)
        limits = each(jnp.subtract, constraints.apply(z, rises), room)
        imbalance = multipliers if system.is_uniform else None
        variances = _banded.invert(system, diagonal=True).diagonal
        multiplicity, extent = (
            jnp.clip(variances * weight, 1, len(z)),
            jnp.maximum(jnp.abs(z).max(), 1),
        )
        none = each(jnp.zeros_like, present)
        first = Iterate(z, slack, multipliers, jnp.ones((), z.dtype), weight, none, rises)
        return Programme(
            system,
            constraints,
            y,
            limits,
            primal,
            imbalance,
            weight,
            extent,
            multiplicity,
            variances * multiplicity,
        ), first

    def solved(
        self, first: Iterate, wanted: Bool[Array, ""], tolerance: Scalar, most: Int[ArrayLike, ""]
    ) -> Settled[Iterate]:
        """After at `most` so many steps, or none if it is not `wanted`."""

        def step(old: Iterate, _: FlagColumn, allowed: Array) -> tuple[Iterate, FlagColumn]:
            new, pending = self._advance(old)
            moving = wanted & ~(pending <= jnp.minimum(tolerance, 0.5 / self.extent))
            taken = moving & allowed & jnp.isfinite(pending)
            return jax.tree.map(functools.partial(jnp.where, taken), new, old), moving[None]

        return settle(step, first, wanted[None], most)

    def touching(self, last: Iterate, tolerance: Scalar) -> Rows:
        """The active constraints that are met as equalities, within the tolerance."""
        near = 2 * tolerance * self.extent
        return each(lambda on, slack: on & (slack <= near), last.active, last.slack)

    def _advance(self, old: Iterate) -> tuple[Iterate, Scalar]:
        """The next iterate; and the old one's relative error, roughly, or NaN on failure.

        A step straight at the solution predicts where a second, corrected one should aim.
        """
        (system, constraints), (z, slack, multipliers, left, level, _, rises) = self[:2], old
        present, eps = constraints.present(), float(np.finfo(z.dtype).eps)
        stiffness = each(jnp.divide, multipliers, slack)
        stiffened = constraints.stiffened(system, stiffness)
        behind = each(lambda first: left * first, self.infeasibility)

        def growth(step: Step) -> Rows:
            """Of each slack, relative to itself."""
            moves = constraints.apply(*step)
            return each(
                lambda on, a, b, s: jnp.where(on, a + b, 0) / s, present, moves, behind, slack
            )

        # Where a slack grows by u, the prediction has its multiplier fall by 1 + u.
        prediction = self._prediction(stiffened, old, each(jnp.multiply, stiffness, behind))
        predicted, grown = prediction[0], growth(prediction)

        def vanishes(u: Array, s: Array, k: Array) -> Array:
            rigid = (s < 4 * eps) & (k * eps**0.5 > self.weight)  # there `u` is rounding
            return (u < -0.5) | rigid

        active, size = each(vanishes, grown, slack, stiffness), jnp.abs(predicted).max()
        # Two bounds can hold a point in a gap between them, which the prediction would not show.
        held = each(lambda s, m: jnp.minimum(s, m * self.compliance), slack, multipliers)
        held = held._replace(slope=None if held.slope is None else held.slope * self.multiplicity)
        distance = _over_all(jnp.maximum, (jnp.abs(predicted), None if system.is_uniform else held))
        pending = jnp.maximum(
            jnp.max(distance / jnp.maximum(jnp.abs(z), self.extent)), left / self.extent
        )

        fall = _over_all(jnp.maximum, each(lambda u: jnp.abs(u + 0.5), grown)).max() + 0.5
        bends = each(lambda m, u: m * u * (1 + u), multipliers, grown)
        length, gap = 1 / jnp.maximum(fall, 1), _gap(slack, multipliers)
        shrinks = jnp.maximum(1 - length - length**2 * _gap(slack, bends) / gap, 0)
        count = sum(on.sum(dtype=z.dtype) for on in jax.tree.leaves(present))
        mean = jnp.minimum(gap / count, 2 * level)
        target, least = shrinks**3 * mean, size * eps**0.5
        # A slack that sank below the rounding of the steps would leave its multiplier to chance.
        short = 1 if system.steps is None else jnp.minimum(system.steps[:, 0], 1)
        floors = Rows(least, least, least * short / len(z) ** 0.5).like(present)

        def aimed(on: Array, floor: Array, s: Array, m: Array, bend: Array) -> Array:
            return jnp.where(on, jnp.maximum(target, floor * m) / s + bend, 0)

        forces = each(aimed, present, floors, slack, multipliers, bends)
        dz, more = jax.tree.map(jnp.add, prediction, self._response(stiffened, forces, None, rises))
        grown = growth((dz, more))
        dm = each(lambda f, m, u: f - m * (1 + u), forces, multipliers, grown)
        falls = each(jnp.negative, grown), each(_fall, dm, multipliers)
        fall = _over_all(jnp.maximum, falls).max()
        length = 1 / jnp.maximum(fall / _TO_THE_BOUNDARY, 1)
        z, left, level = z + length * dz, left * (1 - length), mean + length * (target - mean)
        rises = None if rises is None else rises_of(system, z, rises + length * more)

        def renewed(s: Array, value: Array, limit: Array, first: Array) -> Array:
            """A slack drifts from the curve as that roams in a gap, unless it is read off anew."""
            read = value - limit - left * first
            return jnp.where(jnp.abs(read - s) < 1e-3 * s, read, s)

        slack = each(lambda s, u: s * (1 + length * u), slack, grown)
        if not system.is_uniform:
            slack = each(
                renewed, slack, constraints.apply(z, rises), self.limits, self.infeasibility
            )
        new = Iterate(z, slack, _moved(multipliers, dm, length), left, level, active, rises)
        return new, pending + 0 * length * dz[0]

    def _prediction(self, stiffened: System, old: Iterate, pulls: Rows) -> Step:
        """Newton's step at s λ = 0. Without loose points its residual is known, which is faster."""
        if self.imbalance is None:
            return self._response(stiffened, each(jnp.negative, pulls), old.z, old.rises)
        forces = each(lambda a, b, c: old.left * a - b - c, self.imbalance, pulls, old.multipliers)
        return self._response(stiffened, forces, None, old.rises)

    def _response(
        self, stiffened: System, forces: Rows, z: Curve | None, rises: Curve | None
    ) -> Step:
        """The step that Cᵀ `forces` make, together with the objective's own force at any `z`."""
        system, constraints, rows = self.system, self.constraints, len(self.system.spans)
        misfit = 0 if z is None else system.masked(system.weights) * (self.y - z)
        if rises is None:
            return _banded.respond(stiffened, misfit + constraints.force(forces), z, rows), None
        force = misfit + constraints.force(forces._replace(slope=jnp.zeros_like(rises)))
        pulls = constraints.direction * forces.slope
        return _banded.respond_with_rises(stiffened, force, pulls, z, rows, rises)


def rises_of(system: System, z: Curve, tracked: Curve) -> Curve:
    """The differences of `z`; and across short steps those that were `tracked` apart from it."""
    is_short = cast(Array, system.steps)[:, 0] < _SHORT
    return jnp.where(is_short, tracked, jnp.diff(z, prepend=z[:1]))


def _moved(values: Rows, changes: Rows, length: Scalar) -> Rows:
    return each(lambda value, change: value + length * change, values, changes)


def _fall(change: Array, value: Array) -> Array:
    return -change / jnp.where(value > 0, value, 1)


def _gap(slack: Rows, multipliers: Rows) -> Scalar:
    return _over_all(jnp.add, each(jnp.multiply, slack, multipliers)).sum()


def _over_all(combine: Callable[[Array, Array], Array], rows: PyTree) -> Float[Array, " d"]:
    return functools.reduce(combine, jax.tree.leaves(rows))
