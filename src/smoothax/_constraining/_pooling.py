"""A primal-dual active-set method, for one curve that has a direction and no bounds.

Each step holds some rises at 0 with one solve. It then holds those that went the wrong way too,
and frees those whose multipliers are negative. That is cheap but may cycle, so a result counts
only if it meets the conditions for a minimum.

The rises are held by an augmented Lagrangian. A weight heavy enough to do it alone would leave
nothing of them from which to read the multipliers.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from smoothax import _banded
from smoothax._arrays._indexing import shifted
from smoothax._arrays._shapes import Curve, FlagColumn, Scalar
from smoothax._banded import System
from smoothax._constraining._constraints import Constraints, Rows, stiffness_of
from smoothax._smoothing._iteration import settle

_MOST_STEPS = 24  # which take about half as long as the interior-point method
_MARGIN = 10  # of the weight over the curve's own stiffness. A step then gains about two digits.
_COARSEST = 1e-5  # rounding of the multipliers, beyond which their signs are seldom all clear
# Above order 2, a stiff curve is level only at single points, and the steps tend to cycle.
_STIFFEST = 1e7  # that is tried, relative to the weights
_BOLD_STEPS = 8  # after these, only the worst of neighbouring faults is mended


class Pooled(NamedTuple):
    z: Curve
    level: Bool[Array, " d"]  # the rises that are held at 0
    multipliers: Curve
    steps: Int[Array, ""]


def can_pool(system: System, constraints: Constraints) -> bool:
    """The multipliers would be rounding in float32, or across an uneven grid's short steps."""
    unbounded = constraints.lower is None and constraints.upper is None
    return unbounded and system.steps is None and system.weights.dtype == np.float64


def pool(
    system: System,
    constraints: Constraints,
    y: Curve,
    start: Curve,
    needed: Bool[Array, ""],
    tolerance: Scalar,
    most: Int[ArrayLike, ""],
) -> tuple[Pooled, Bool[Array, ""]]:
    """The last iterate, and whether that is the minimiser."""
    weights, eps, own = system.masked(system.weights), np.finfo(y.dtype).eps, stiffness_of(system)
    stiffness, linked = _MARGIN * own.slope, constraints.present().slope
    extent = jnp.abs(start).max()
    tried = needed & (eps * stiffness < _COARSEST * weights.max())
    if not system.is_uniform:  # no step corrects the last one's rounding, which a gap magnifies
        loosest = _banded.invert(system, diagonal=True).diagonal.max()
        tried &= eps * loosest * weights.max() < tolerance
    if system.depth > 2:
        tried &= own.lower < _STIFFEST * weights.max()
    # Errors in the rises add up. A multiplier moves no point by more than itself over a weight.
    small_rise, small_force = tolerance * extent / len(y), tolerance * extent * weights.min()

    def step(old: Pooled, _: FlagColumn, allowed: Array) -> tuple[Pooled, FlagColumn]:
        held = constraints.stiffened(system, Rows(None, None, jnp.where(old.level, stiffness, 0)))
        z = _banded.respond(
            held, weights * y + constraints.force(Rows(None, None, old.multipliers))
        )
        rises = jnp.where(linked, constraints.apply(z).slope, np.inf)
        multipliers = old.multipliers - stiffness * rises
        rounding = 2 * eps * stiffness * jnp.maximum(jnp.abs(z), extent)
        fault = jnp.where(old.level, rounding - small_force - multipliers, -small_rise - rises)
        met = (fault <= 0) & (~old.level | (jnp.abs(rises) <= small_rise))
        moving = tried & ~met.all()
        mended = fault > 0
        if system.depth > 2:
            worst = (fault >= shifted(fault, -1)) & (fault >= shifted(fault, 1))
            mended &= worst | (old.steps < _BOLD_STEPS)
        level = old.level ^ mended
        multipliers, taken = jnp.where(level & old.level, multipliers, 0), moving & allowed
        return Pooled(
            z,
            jnp.where(taken, level, old.level),
            jnp.where(taken, multipliers, old.multipliers),
            old.steps + taken.astype(np.int32),
        ), moving[None]

    falls = linked & (constraints.apply(start).slope < 0)
    first = Pooled(start, falls, jnp.zeros_like(start), jnp.int32(1))
    found = settle(step, first, tried[None], jnp.minimum(most, _MOST_STEPS) - 1)
    return found.state, tried & ~found.moving[0]
