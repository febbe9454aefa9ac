"""The one loop of solves, which outliers, baselines, constraints and counts all run on."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from smoothax._arrays import _loops
from smoothax._arrays._shapes import FlagColumn, Reals

State = TypeVar("State")


class Stop(NamedTuple):
    """When an iteration ends."""

    tolerance: Reals
    iterations: Int[ArrayLike, ""]  # the most


class Settled(NamedTuple, Generic[State]):
    state: State
    iterations: Int[Array, "*batch 1"]  # how many steps each curve took
    moving: FlagColumn  # whether it wanted another


def settle(
    step: Callable[[State, FlagColumn, Bool[Array, ""]], tuple[State, FlagColumn]],
    start: State,
    restless: FlagColumn,
    limit: Int[ArrayLike, ""],
) -> Settled[State]:
    """Repeat a step for a batch until no curve moves, or `limit` times.

    Args:
        step: Takes the state, the curves that must move, and whether any still may. It gives the
            new state, and the curves that want to move. It must leave the others as they were, so
            that no curve feels how long its neighbours take.
        start: The first state.
        restless: The curves that must take the first step.
        limit: The most steps. One more call then finds who is still moving.
    """

    def once(carry: tuple[Array, Array, Settled[State]]) -> tuple[Array, Array, Settled[State]]:
        count, _, old = carry
        state, moving = step(old.state, restless & (count == 0), allowed := count < limit)
        moved = moving & allowed
        return (
            count + 1,
            moved.any(),
            Settled(state, old.iterations + moved.astype(np.int32), moving),
        )

    first = Settled(start, jnp.zeros_like(restless, np.int32), restless)
    with jax.named_scope("reweighting"):
        return _loops.while_loop(lambda c: c[1], once, (jnp.int32(0), jnp.array(True), first))[2]
