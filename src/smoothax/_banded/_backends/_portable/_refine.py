"""Iterative refinement, for uneven weights or grids, and long gaps.

In a basis of differences, a heavy point's term of the right-hand side has to cancel before the
light points are solved for. That costs the ratio of the heaviest weight to whatever holds the
lightest point: its weight, or in a gap the penalty. Solving again for the residual wins it back.

A long step beside a cluster of points cancels the cluster's steep differences in the same way,
and a long gap magnifies what is left.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from smoothax._banded import _sweeps
from smoothax._banded._system import Factor, Mode, System
from smoothax._linalg import product

_ROUNDS = 3
_UNEVEN = {4: 200, 8: 1e5}  # the ratio from which to refine, by the dtype's size in bytes


def refining(solve: Callable[..., Array], mode: Mode, parallel: bool) -> Callable[..., Array]:
    """`solve(system, factor, ..., rhs)` for one curve, redone with refinement where it needs it."""

    def refined(system: System, factor: Factor, *operands: Any) -> Array:
        plain = solve(system, factor, *operands)
        if system.gaps is None and system.steps is None and len(system.weights) == 1:
            return plain
        weights, rhs = system.masked(system.weights), jnp.atleast_2d(operands[-1])
        stiffness = _sweeps.least_stiffness(system)
        lightest = jnp.where(weights > 0, weights, stiffness).min()
        limit = _UNEVEN[weights.dtype.itemsize]
        needed = (weights.max() > limit * lightest) | (_sweeps.gap_loss(system) > 2 * limit)
        if system.steps is not None:
            shortest, longest = system.steps[:, :-1].min(0), system.steps[:, :-1].max(0)
            crowding = lightest * jnp.prod((shortest / longest)[:-1]) ** 2
            stiffness /= jnp.prod(longest) ** 2
            needed |= weights.max() > limit**2 * (crowding + stiffness)

        centre = _sweeps.begin(system, rhs[0], mode)[1]

        def improve(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            done, states = carry
            rough = system.profiled(_sweeps.roughness(system, system.rows, states))
            residual = jnp.pad(rhs, ((0, len(states) - len(rhs)), (0, 0)))
            residual -= product(system.rows.T * system.strengths, rough)
            first = rhs[0] - weights * states[0]
            if mode.weigh_in:
                first = weights * ((system.observed(rhs[0]) - centre) - states[0])
            change = _sweeps.solve(
                system, factor, residual.at[0].set(first), Mode(states=True), parallel
            )
            return done + 1, states + change

        def redo() -> Array:
            # Under `vmap` the `cond` runs both branches, and this loop still skips the work.
            start = jnp.int32(0), jnp.zeros((system.width + 1, system.length), rhs.dtype)
            states = lax.while_loop(lambda c: needed & (c[0] < _ROUNDS), improve, start)[1]
            states = states if mode.states else states[:1]
            return _sweeps.finish(system, factor, states, centre, mode).reshape(plain.shape)

        return lax.cond(needed, redo, lambda: plain)

    return refined
