"""Mehrotra's interior-point method, for one curve under `Constraints`.

A constraint with slack s and multiplier λ acts as a weight λ / s, so each step is two solves with
a reweighted system. The steps are solved for, and never the curve itself. What is left of the
first residuals is then known without forming A z, which a stiff penalty would fill with rounding.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smoothax import _banded
from smoothax._banded import System
from smoothax._smoothing._constraints import Constraints, Curve, Rows, each

_TO_THE_BOUNDARY = 0.995
_FIRST_SLACK = Rows(1.0, 1.0, 0.1)


class Iterate(NamedTuple):
    """The free curve is 0, and the most by which it breaks the constraints is near 1.

    A constraint that is absent keeps a slack of 1 and a multiplier of 0.
    """

    z: Curve
    slack: Rows
    multipliers: Rows
    left: Float[Array, ""]  # the share of the first residuals
    active: Rows  # whether the slack heads for 0, and not the multiplier


class Residuals(NamedTuple):
    """Those of the first iterate: C z − b − s, and Cᵀλ − A z."""

    primal: Rows
    dual: Curve


def start(system: System, constraints: Constraints, room: Rows) -> tuple[Iterate, Residuals]:
    """From the free curve, whose slack is `room`."""
    present, weights = constraints.present(), system.masked(system.weights)
    far = 1 / np.finfo(weights.dtype).eps
    room = each(lambda on, room: jnp.where(on, jnp.minimum(room, far), 1), present, room)
    slack = each(lambda room, more: jnp.maximum(room, 0) + more, room, _FIRST_SLACK.like(room))
    multipliers = each(lambda on, s: jnp.where(on, weights.mean() / s, 0), present, slack)
    primal = each(lambda on, room, s: jnp.where(on, room - s, 0), present, room, slack)
    first = Iterate(
        jnp.zeros_like(weights),
        slack,
        multipliers,
        jnp.ones((), weights.dtype),
        each(jnp.zeros_like, present),
    )
    return first, Residuals(primal, constraints.force(multipliers))


def advance(
    system: System, constraints: Constraints, first: Residuals, old: Iterate
) -> tuple[Iterate, Float[Array, ""]]:
    """The next iterate; and about how far the old one is from the solution, or NaN on failure.

    A step straight at the solution predicts where a second, corrected one should aim.
    """
    present, (_, slack, multipliers, left, _) = constraints.present(), old
    stiffness = each(jnp.divide, multipliers, slack)
    stiffened = constraints.stiffened(system, stiffness)

    def direction(aims: Rows) -> tuple[Curve, Rows, Rows, Array]:
        """Newton's step towards s λ = `aims`, and the longest that keeps both positive."""
        pulls = each(lambda aim, s, m: aim / s - m, aims, slack, multipliers)
        forces = each(lambda pull, k, r: pull - k * (left * r), pulls, stiffness, first.primal)
        dz = _banded.respond(stiffened, left * first.dual + constraints.force(forces))
        changes = constraints.apply(dz)
        ds = each(lambda on, c, r: jnp.where(on, c + left * r, 0), present, changes, first.primal)
        dm = each(lambda pull, k, ds: pull - k * ds, pulls, stiffness, ds)
        falls = each(
            lambda ds, s, dm, m: -jnp.minimum(ds / s, dm / jnp.where(m > 0, m, 1)),
            ds,
            slack,
            dm,
            multipliers,
        )
        return dz, ds, dm, _over_all(jnp.maximum, falls).max()

    def moved(values: Rows, changes: Rows, length: Array) -> Rows:
        return each(lambda value, change: value + length * change, values, changes)

    predicted, ds, dm, fall = direction(each(jnp.zeros_like, slack))
    eps, weight = float(np.finfo(left.dtype).eps), system.masked(system.weights).mean()

    def vanishes(ds: Array, s: Array, k: Array) -> Array:
        return (ds < -s / 2) | ((s < 4 * eps) & (k * eps**0.5 > weight))  # there `ds` is rounding

    active = each(vanishes, ds, slack, stiffness)
    pending, length = jnp.maximum(jnp.abs(predicted).max(), left), 1 / jnp.maximum(fall, 1)
    gap, count = _gap(slack, multipliers), _count(present, left.dtype)
    shrinks = _gap(moved(slack, ds, length), moved(multipliers, dm, length)) / gap
    # A slack that sank below the rounding of the steps would leave its multiplier to chance.
    least = pending * eps**0.5
    floors = Rows(least, least, least / system.length**0.5).like(present)

    def aim(on: Array, floor: Array, multiplier: Array, ds: Array, dm: Array) -> Array:
        central = jnp.maximum(shrinks**3 * gap / count, floor * multiplier)
        return jnp.where(on, central - ds * dm, 0)

    dz, ds, dm, fall = direction(each(aim, present, floors, multipliers, ds, dm))
    length = 1 / jnp.maximum(fall / _TO_THE_BOUNDARY, 1)
    slack, multipliers = moved(slack, ds, length), moved(multipliers, dm, length)
    new = Iterate(old.z + length * dz, slack, multipliers, left * (1 - length), active)
    return new, pending + 0 * length


def _count(present: Rows, dtype: Any) -> Any:
    return sum(on.sum(dtype=dtype) for on in jax.tree.leaves(present))


def _gap(slack: Rows, multipliers: Rows) -> Array:
    return _over_all(jnp.add, each(jnp.multiply, slack, multipliers)).sum()


def _over_all(combine: Any, rows: Rows) -> Curve:
    return functools.reduce(combine, jax.tree.leaves(rows))
