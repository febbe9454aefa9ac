"""A batch laid out with its curves side by side, and a loop over their points.

Every number of the one-curve arithmetic is here an array with an entry for each curve. Vectors and
matrices are Python lists of those, so that a step is purely elementwise. XLA can then run several
steps in one kernel, with the state in registers.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from smoothax._arrays._linalg import total
from smoothax._banded._batch import batch_shape
from smoothax._banded._system import Point, System

Vector = list[Any]  # of arrays, and of plain numbers where an entry is known to be 0 or 1
Matrix = list[Vector]
Parts = tuple[Array | None, ...]  # what forward sweeps stored, at one point or at all of them

_FULL_STATE = 14  # numbers. A larger state takes fewer points to a turn, or XLA splits the kernel.


class Step(NamedTuple):
    """What one point gives: the next state, numbers to store, and terms of some sums."""

    state: PyTree
    stored: Sequence[Array | float] = ()
    terms: Sequence[Array | float] = ()


class Lanes:
    """A batch of systems. It is padded in front to whole turns, with points that hold nothing."""

    def __init__(self, system: System, operands: PyTree, rank: int, unroll: int) -> None:
        self.rank, self.shape = rank, batch_shape((system, operands), rank)
        self.unroll = min(unroll, 2 ** (system.length.bit_length() - 1))
        self.padding = -system.length % self.unroll
        self.system, self.width, self.depth = system, system.width, system.depth
        self.zero = jnp.zeros(self.shape, system.rows.dtype)
        self.rows, self.strengths = self.fixed(system.rows), self.fixed(system.strengths)

    def in_turns_of(self, most: int) -> "Lanes":
        """With the same padding. `most` is a power of 2."""
        lanes = copy.copy(self)
        lanes.unroll = min(self.unroll, most)
        return lanes

    def fixed(self, array: Array) -> Array:
        """With the batch axes last."""
        return jnp.moveaxis(array, range(self.rank), range(-self.rank, 0))

    def leading(self, array: Array) -> Array:
        """The inverse of `fixed`."""
        return jnp.moveaxis(array, range(-self.rank, 0), range(self.rank))

    def along(self, array: Array, axis: int = -1, mode: str = "constant") -> Array:
        """To sweep over: with the points, which are on `axis`, first, and the batch axes last."""
        array = self.fixed(jnp.moveaxis(array, axis, self.rank))
        return jnp.pad(array, [(self.padding, 0)] + [(0, 0)] * (array.ndim - 1), mode)

    def restored(self, stored: Array) -> Array:
        """What a sweep stored, as (*batch, numbers, d)."""
        return self.leading(stored[self.padding :].swapaxes(0, 1))

    def stacked(self, numbers: Sequence[Array | float]) -> Array:
        return jnp.stack([self.full(number) for number in numbers], -1)

    def full(self, number: Array | float) -> Array:
        return jnp.broadcast_to(jnp.asarray(number, self.zero.dtype), self.shape)

    def strength(self, point: Point, row: int) -> Array:
        strength = self.strengths[row]
        strength = strength if point.profile is None else strength * point.profile[row]
        return self.if_active(point, row, strength)

    def if_active(self, point: Point, row: int, value: Array) -> Array:
        """`value` where the row exists, and otherwise 0."""
        age = point.position if point.steps is None else point.steps[-1]
        return jnp.where(age >= self.system.spans[row][1], value, 0)

    def applied(self, row: int, state: Vector) -> Array:
        """A row times an extended state."""
        low, high = self.system.spans[row]
        return total(self.rows[row, k] * state[k] for k in range(low, high + 1))

    def sweep(
        self, step: Callable[[Any, Point, Any], Step], start: Any, items: Any, reverse: bool = False
    ) -> tuple[PyTree, Array, Vector]:
        """The last state; what was stored, as (points, numbers, *batch); and the sums."""
        system, start = self.system, jax.tree.map(self.full, start)
        weights = self.fixed(system.weights)[0] if system.weights.shape[-1] == 1 else None
        items = (
            self.along(system.weights) if weights is None else None,
            None if system.steps is None else self.along(system.steps, -2, "edge"),
            None if system.profile is None else self.along(system.profile),
            None if system.gaps is None else self.along(system.gaps),
            items,
        )

        @functools.partial(jax.jit, inline=True)  # traced once
        def one(state: PyTree, position: Array, item: PyTree) -> Step:
            if self.unroll > 1:  # or XLA would launch a kernel for each step on what is shared
                item = jax.tree.map(lambda a: self._unshared(a, position), item)
            weight, steps, profile, gap, own = item
            if weights is not None:
                weight = jnp.where(position < 0, 0, weights) if self.padding else weights
            if gap is not None:  # 0 * weight, so that a NaN weight still gives NaN in a gap
                weight = jnp.where(jnp.isnan(gap), 0 * weight, weight)
            found = step(state, Point(position, weight, steps, profile), own)
            return jax.tree.map(self.full, found)

        first = jnp.zeros(self.shape if self.unroll > 1 else (), np.int32)
        like = jax.eval_shape(one, start, first, jax.tree.map(lambda a: a[0], items))
        size = max(1, _FULL_STATE * self.unroll // len(jax.tree.leaves(start)))
        size = min(self.unroll, 2 ** (size.bit_length() - 1))
        turns = (self.padding + system.length) // size

        def turn(carry: tuple[Array, Any], block: PyTree) -> tuple[Any, Array | None]:
            first, (state, sums), found = carry[0], tree.unflatten(list(carry[1])), {}
            for k in range(size)[:: -1 if reverse else 1]:
                found[k] = one(state, first + k, jax.tree.map(lambda a, k=k: a[k], block))
                state = found[k].state
            stored = [number for k in range(size) for number in found[k].stored]
            terms = zip(*(each.terms for each in found.values()), strict=True)
            sums = [_add(*old, total(new)) for old, new in zip(sums, terms, strict=True)]
            if self.unroll > 1:  # or XLA would redo the steps for each number that it stores
                state, sums, stored = lax.optimization_barrier((state, sums, stored))
            carry = first + (-size if reverse else size), pack(jax.tree.leaves((state, sums)))
            return carry, jnp.stack(stored) if stored else None

        numbers, tree = jax.tree.flatten((start, [(self.zero, self.zero)] * len(like.terms)))
        # A large state takes several kernels, and XLA would then copy its numbers one by one.
        pack = jnp.stack if size < self.unroll else list
        redoing = jax.checkpoint(turn, prevent_cse=False)  # a gradient keeps only the states
        first += system.length - size if reverse else -self.padding
        blocks = jax.tree.map(lambda a: a.reshape(turns, size, *a.shape[1:]), items)
        (_, numbers), stored = lax.scan(redoing, (first, pack(numbers)), blocks, turns, reverse)
        end, sums = tree.unflatten(list(numbers))
        shape = turns * size, len(like.stored), *self.shape
        stored = jnp.zeros(shape, self.zero.dtype) if stored is None else stored.reshape(shape)
        return end, stored, [value for value, _ in sums]

    def _unshared(self, array: Array, position: Array) -> Array:
        """Broadcast over the batch, in a way that XLA cannot see through."""
        shared = array.shape[array.ndim - self.rank :] != self.shape
        return jnp.where(position >= -self.padding, array, 0) if shared else array


def dot(first: Any, second: Any) -> Any:
    """As far as the shorter goes."""
    return total(a * b for a, b in zip(first, second, strict=False))


def _add(value: Array, lost: Array, term: Array) -> tuple[Array, Array]:
    """A compensated sum, whose error does not grow with the number of terms."""
    term -= lost
    return (new := value + term), (new - value) - term
