"""Iterative refinement, for uneven weights or grids, long gaps, and cliffs in a profile.

In a basis of differences, a heavy point's term of the right-hand side has to cancel before the
light points are solved for. That costs the ratio of the heaviest weight to whatever holds the
lightest point: its weight, or in a gap the penalty. Solving again for the residual wins it back.

A long step beside a cluster of points cancels the cluster's steep differences in the same way,
and a long gap magnifies what is left.

Where a profile falls steeply, back substitution enters the stiff stretch with differences that
have the rounding of the loose one, and sums them up along its length. Refinement cures that too.
But with several rows, the residual multiplies that rounding by the strength, and the rounds may
converge slowly or not at all. So with a profile they are watched, and dropped if they fail.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from smoothax._banded import _sweeps
from smoothax._banded._sweeps import CLIFF
from smoothax._banded._system import Factor, Mode, System
from smoothax._linalg import product

_ROUNDS, _MOST_ROUNDS = 3, 8  # solves in all; with a profile, at most
_UNEVEN = {4: 200, 8: 1e5}  # the ratio from which to refine, by the dtype's size in bytes
_SETTLED = 32  # the correction, in epsilons, that needs no other after it
_USABLE = 1e-2  # the largest last correction, relative to the solution, that may be kept


def refining(solve: Callable[..., Array], mode: Mode, parallel: bool) -> Callable[..., Array]:
    """`solve(system, factor, ..., rhs)` for one curve, redone with refinement where it needs it."""

    def refined(system: System, factor: Factor, *operands: Any) -> Array:
        plain, flat = solve(system, factor, *operands), system.profile is None
        if flat and system.gaps is None and system.steps is None and len(system.weights) == 1:
            return plain
        weights, rhs = system.masked(system.weights), jnp.atleast_2d(operands[-1])
        needed, centre = _is_needed(system), _sweeps.begin(system, rhs[0], mode)[1]

        def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            done, states, sizes = carry
            rough = system.profiled(_sweeps.roughness(system, system.rows, states))
            residual = jnp.pad(rhs, ((0, len(states) - len(rhs)), (0, 0)))
            residual -= product(system.rows.T * system.strengths, rough)
            first = rhs[0] - weights * states[0]
            if mode.weigh_in:
                first = weights * ((system.observed(rhs[0]) - centre) - states[0])
            change = _sweeps.solve(
                system, factor, residual.at[0].set(first), Mode(states=True), parallel
            )
            # The sizes of the plain solution, of the first correction and of the latest.
            fresh = done <= np.array([0, 1, _MOST_ROUNDS], np.int32)
            sizes = jnp.where(fresh, abs(change[0]).max(), sizes)
            return done + 1, states + change, sizes

        def is_settled(sizes: Array) -> Array:
            return sizes[2] <= _SETTLED * np.finfo(sizes.dtype).eps * sizes[0]

        def unfinished(carry: tuple[Array, Array, Array]) -> Array:
            done, _, sizes = carry
            return needed & (done < _ROUNDS if flat else (done < _MOST_ROUNDS) & ~is_settled(sizes))

        def redo() -> Array:
            # Under `vmap` the `cond` runs both branches, and this loop still skips the work.
            states = jnp.zeros((system.width + 1, system.length), rhs.dtype)
            start = jnp.int32(0), states, jnp.ones(3, rhs.dtype)
            _, states, sizes = lax.while_loop(unfinished, improve, start)
            states = states if mode.states else states[:1]
            result = _sweeps.finish(system, factor, states, centre, mode).reshape(plain.shape)
            if flat:
                return result
            converging = sizes[2] < jnp.minimum(sizes[1] / 16, _USABLE * sizes[0])
            return jnp.where(is_settled(sizes) | converging, result, plain)

        return lax.cond(needed, redo, lambda: plain)

    return refined


def _is_needed(system: System) -> Bool[Array, ""]:
    weights, stiffness = system.masked(system.weights), _sweeps.least_stiffness(system)
    heaviest, lightest = weights.max(), jnp.where(weights > 0, weights, stiffness).min()
    limit = _UNEVEN[weights.dtype.itemsize]
    needed = (heaviest > limit * lightest) | (_sweeps.gap_loss(system) > 2 * limit)
    if system.profile is not None and system.depth > 1:
        below = system.profile[:, CLIFF:] + lightest / system.strengths[:, None]
        needed |= (system.profile[:, :-CLIFF] > (limit * lightest / heaviest) ** 2 * below).any()
    if system.steps is not None:
        shortest, longest = system.steps[:, :-1].min(0), system.steps[:, :-1].max(0)
        crowding = lightest * jnp.prod((shortest / longest)[:-1]) ** 2
        needed |= heaviest > limit**2 * (crowding + stiffness / jnp.prod(longest) ** 2)
    return needed
