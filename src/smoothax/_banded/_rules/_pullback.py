"""The gradients of what `invert` gives, for a batch, from a back end's `slopes`."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from smoothax._arrays._linalg import total
from smoothax._banded._backends import BackEnd
from smoothax._banded._batch import over_batch, shared_unless_gapped
from smoothax._banded._system import System, Toeplitz, Wanted

Arguments = tuple[System, Toeplitz]

_RESULTS = "logdet", "trace", "toeplitz_trace", "diagonal"


def pullback(
    back_end: BackEnd, args: Arguments, cotangents: dict[int, Array], moving: Arguments, rank: int
) -> list[Array] | None:
    """The gradient in each leaf that is not None in `moving`. None if the back end has no sweep."""
    system, toeplitz = args
    if not back_end.has_slopes(system, toeplitz, rank=rank):
        return None
    channels = int(moving[0].weights is not None)
    channels = channels if moving[0].profile is None else 1 + len(system.spans)
    noise = bool(jax.tree.leaves((moving[0].rows, moving[1])))
    identity = Toeplitz.identity(system.rows.dtype)
    identity = jax.tree.map(lambda a: jnp.expand_dims(a, range(rank)), identity)

    def term(result: str, cotangent: Array) -> list[Array]:
        # Curves that share a system share the slopes of a scalar, and scale them afterwards.
        own = toeplitz if result == "toeplitz_trace" else identity
        given, scale = (cotangent, 1) if result == "diagonal" else (None, cotangent)
        wanted = Wanted(result == "logdet", noise, channels)

        def slopes(system: System) -> tuple[Array, ...]:
            return tuple(back_end.slopes(system, own, given, wanted=wanted, rank=rank))

        found = shared_unless_gapped(slopes, system, (own, given), rank)
        scale = jnp.expand_dims(jnp.ones((), system.rows.dtype), range(rank)) * scale
        return over_batch(functools.partial(_gradients, moving), rank)(args, scale, *found)

    terms = [term(_RESULTS[k], c) for k, c in cotangents.items() if c.size]
    return [total(parts) for parts in zip(*terms, strict=True)] or None


def _gradients(
    moving: Arguments, args: Arguments, scale: Array, sums: Array, points: Array
) -> list[Array]:
    """One curve's slopes, sorted into the leaves that move."""
    (system, toeplitz), (found, of_toeplitz) = args, jax.tree.map(jnp.zeros_like, args)
    of_rows, rest = sums[: system.rows.size].reshape(system.rows.shape), sums[system.rows.size :]
    strengths, q = system.strengths[:, None], len(toeplitz.inflow)
    found = found.replace(rows=strengths * of_rows.at[:, 0].set(0), strengths=of_rows[:, 0])
    if len(points):
        weights = system.masked(points[0])
        found = found.replace(weights=weights.reshape(len(system.weights), -1).sum(1))
    if len(points) > 1:
        found = found.replace(profile=strengths * points[1:])
    if len(rest):
        of_toeplitz = Toeplitz(rest[: q * q].reshape(q, q), rest[q * q : -q], rest[-q:])
    leaves, structure = jax.tree.flatten((found, of_toeplitz))
    flags = structure.flatten_up_to(moving)
    return [scale * leaf for leaf, flag in zip(leaves, flags, strict=True) if flag is not None]
