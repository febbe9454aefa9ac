"""Affine recurrences, point by point or in low sequential depth."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PyTree

from smoothax._arrays import _loops
from smoothax._arrays._linalg import product

T = TypeVar("T")
Step = Callable[[PyTree, PyTree], tuple[PyTree, PyTree]]

_LARGEST_STATE = 48  # a chunk's transition matrix has the square of this many entries


def chunks(xs: T, size: int) -> T:
    """Split the leading axis into chunks. The last is padded with zeros, or −1 for integers."""

    def split(x: Array) -> Array:
        padding = [(0, -len(x) % size)] + [(0, 0)] * (x.ndim - 1)
        padded = jnp.pad(x, padding, constant_values=-1 if x.dtype.kind == "i" else 0)
        return padded.reshape(len(padded) // size, size, *x.shape[1:])

    return jax.tree.map(split, xs)


def joined(ys: T, length: int) -> T:
    """The inverse of `chunks`."""
    return jax.tree.map(lambda y: y.reshape(len(y) * y.shape[1], *y.shape[2:])[:length], ys)


def prefixes(join: Callable[[T, T], T], items: T) -> T:
    """The running `join(earlier, later)` along the leading axis, by doubling.

    Unlike `lax.associative_scan`, this compiles `join` once and not twice per level.
    """
    count = len(jax.tree.leaves(items)[0])

    def join_if(wanted: Array, earlier: T, later: T) -> T:
        return jax.tree.map(lambda a, b: jnp.where(wanted, a, b), join(earlier, later), later)

    def double(later: T, reach: Array) -> tuple[T, None]:
        sources = jnp.arange(count, dtype=reach.dtype) - reach
        earlier = jax.tree.map(lambda a: a[jnp.maximum(sources, 0)], later)
        return jax.vmap(join_if)(sources >= 0, earlier, later), None

    return _loops.scan(double, items, 2 ** jnp.arange((count - 1).bit_length(), dtype=np.int32))[0]


def recur(step: Step, start: T, xs: PyTree, chunk: int, reverse: bool = False) -> tuple[T, PyTree]:
    """`lax.scan` for a step that is affine in its carry.

    Unless the length of a `chunk` is 0, it finds the affine map of every chunk at once, composes
    those maps by doubling, and then sweeps every chunk from its true start.
    """
    length = len(jax.tree.leaves(xs)[0])
    if not chunk or ravel_pytree(start)[0].size > _LARGEST_STATE:
        return _loops.scan(step, start, xs, reverse=reverse)
    if reverse:
        end, ys = recur(step, start, jax.tree.map(lambda x: x[::-1], xs), chunk)
        return end, jax.tree.map(lambda y: y[::-1], ys)
    flat, unravel = ravel_pytree(start)

    def padded_step(carry: Array, item: tuple[Array, PyTree]) -> tuple[Array, PyTree]:
        new, y = step(unravel(carry), item[1])
        return jnp.where(item[0] < 0, carry, ravel_pytree(new)[0]), y

    def sweep(carry: Array, part: PyTree) -> tuple[Array, PyTree]:
        return _loops.scan(padded_step, carry, part)

    def affine_map(part: PyTree) -> tuple[Array, Array]:
        return jax.jacfwd(lambda c: (sweep(c, part)[0],) * 2, has_aux=True)(jnp.zeros_like(flat))

    parts = chunks((jnp.arange(length), xs), chunk)
    matrices, offsets = prefixes(_compose, jax.vmap(affine_map)(parts))
    ends = product(matrices, flat) + offsets
    starts = jnp.concatenate([flat[None], ends[:-1]])
    return unravel(ends[-1]), joined(jax.vmap(sweep)(starts, parts)[1], length)


def _compose(first: tuple[Array, Array], then: tuple[Array, Array]) -> tuple[Array, Array]:
    return product(then[0], first[0]), product(then[0], first[1]) + then[1]
