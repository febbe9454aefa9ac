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

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from smoothax._arrays._linalg import product
from smoothax._banded import _sweeps
from smoothax._banded._batch import batch_shape, over_batch
from smoothax._banded._sweeps import CLIFF
from smoothax._banded._system import Factor, Mode, System

_ROUNDS, _MOST_ROUNDS = 3, 8  # solves in all; with a profile, at most
_UNEVEN = {4: 200, 8: 1e5}  # the ratio from which to refine, by the dtype's size in bytes
_SETTLED = 32  # the correction, in epsilons, that needs no other after it
_USABLE = 1e-2  # the largest last correction, relative to the solution, that may be kept


def is_needed(system: System, rank: int) -> Bool[Array, "*#batch"] | None:
    """Which curves of a batch need it, or None if none could."""
    even = system.profile is system.gaps is system.steps is None and system.weights.shape[-1] == 1
    return None if even else over_batch(_is_needed, rank)(system)


def solve(form: Any, system: System, factor: Factor, rhs: Array, mode: Mode) -> tuple[Array, Array]:
    """A batch's refined solve, and for which curves it is better than the plain one."""
    rank, flat, dtype = form.rank, system.profile is None, rhs.dtype
    shape = batch_shape((system, rhs), rank)
    centre = over_batch(lambda system, rhs: _sweeps.begin(system, rhs[0], mode)[1], rank)(
        system, rhs
    )

    def residual(system: System, rhs: Array, centre: Array, states: Array) -> Array:
        weights = system.masked(system.weights)
        rough = system.profiled(_sweeps.roughness(system, system.rows, states))
        rest = jnp.pad(rhs, ((0, len(states) - len(rhs)), (0, 0)))
        rest -= product(system.rows.T * system.strengths, rough)
        first = rhs[0] - weights * states[0]
        if mode.weigh_in:
            first = weights * ((system.observed(rhs[0]) - centre) - states[0])
        return rest.at[0].set(first)

    def is_settled(sizes: Array) -> Array:
        return sizes[..., 2] <= _SETTLED * np.finfo(dtype).eps * sizes[..., 0]

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        done, states, sizes = carry
        rest = over_batch(residual, rank)(system, rhs, centre, states)
        change = form.solve(system, factor, rest, mode=Mode(states=True))
        moving = flat | ~is_settled(sizes)[..., None]  # a curve must not feel the others
        # The sizes of the plain solution, of the first correction and of the latest.
        fresh = moving & (done <= np.array([0, 1, _MOST_ROUNDS], np.int32))
        sizes = jnp.where(fresh, abs(change[..., :1, :]).max(-1), sizes)
        return done + 1, states + jnp.where(moving[..., None], change, 0), sizes

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        done, _, sizes = carry
        return done < _ROUNDS if flat else (done < _MOST_ROUNDS) & ~is_settled(sizes).all()

    states = jnp.zeros((*shape, system.width + 1, system.length), dtype)
    start = jnp.int32(0), states, jnp.ones((*shape, 3), dtype)
    _, states, sizes = lax.while_loop(unfinished, improve, start)
    finish = over_batch(functools.partial(_sweeps.finish, mode=mode), rank)
    result = finish(system, factor.singular, states if mode.states else states[..., :1, :], centre)
    converging = sizes[..., 2] < jnp.minimum(sizes[..., 1] / 16, _USABLE * sizes[..., 0])
    return result, flat | is_settled(sizes) | converging


def norms(rough: bool, form: Any, system: System, y: Array) -> tuple[Array, Array]:
    mode = Mode(weigh_in=True, states=rough)
    states, better = solve(form, system, form.factorise(system), y[..., None, :], mode)
    return over_batch(_sweeps.norms, form.rank)(system, y, states), better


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
