"""A solve as matrix products, for a system that many curves share."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from smoothax._arrays._linalg import matmul
from smoothax._arrays._shapes import Curve
from smoothax._banded import _sweeps
from smoothax._banded._system import Factor, Mode, Steps, System

BLOCK = 40  # a power of two would make the blocks collide in the cache

Blocks = Float[Array, "blocks p+n p+n"]


def by_dense(mode: Mode, system: System, matrices: tuple[Array, Array], rhs: Curve) -> Curve:
    """The solve with all of A⁻¹, and whether A is singular."""
    (inverse, singular), (rhs, centre) = matrices, _sweeps.begin(system, rhs, mode)
    return _sweeps.finish(system, singular, matmul(rhs, inverse)[None], centre, mode)[0]


def blocks(system: System, factor: Factor) -> tuple[Blocks, Blocks, Factor]:
    """Both substitutions, as a matrix on (state, values) for each block of points."""
    p, impulses = system.width, jnp.eye(system.width + BLOCK, dtype=factor.band.dtype)

    def forward(impulse: Array, band: Array, steps: Array | None) -> Array:
        step = functools.partial(_sweeps.eliminate, system.depth)
        form, innovations = lax.scan(step, list(impulse[:p]), (impulse[p:, None], band, steps))
        return jnp.append(jnp.stack(form), innovations)

    def backward(impulse: Array, band: Array, steps: Array | None) -> Array:
        def step(state: list[Array], item: tuple[Array, Array, Steps]) -> tuple[list[Array], Array]:
            state, e = _sweeps.substitute(system.depth, state, item)
            return state, e[0]

        state, values = lax.scan(step, list(impulse[:p]), (impulse[p:], band, steps), reverse=True)
        return jnp.append(jnp.stack(state), values)

    items = jax.tree.map(_split, (factor.band, system.steps))
    over = (jax.vmap(jax.vmap(f, (0, None, None)), (None, 0, 0)) for f in (forward, backward))
    return next(over)(impulses, *items), next(over)(impulses, *items), factor._replace(band=None)


def by_blocks(
    mode: Mode, system: System, matrices: tuple[Blocks, Blocks, Factor], rhs: Curve
) -> Curve:
    """The solve with those matrices: a few large steps in place of many small ones."""
    p, (rhs, centre) = system.width, _sweeps.begin(system, rhs, mode)

    def carry(state: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        return matmul(state, item[0]) + item[1], state

    # First the states between the blocks, from what each block's own values add to them.
    forward, backward, factor = matrices
    through = matmul(forward[:, :, p:], backward[:, p:])  # (form, values) to (state, results)
    parts = _split(rhs)
    pushes = _each(parts, jnp.concatenate([forward[:, p:, :p], through[:, p:, :p]], axis=2))
    form, forms = lax.scan(carry, jnp.zeros_like(rhs, shape=p), (forward[:, :p, :p], pushes[:, :p]))
    pulls = pushes[:, p:] + _each(forms, through[:, :p, :p])
    states = lax.scan(carry, factor.last(form), (backward[:, :p, :p], pulls), reverse=True)[1]

    ends = jnp.concatenate([through[:, :p, p:], backward[:, :p, p:]], axis=1)
    parts = _each(parts, through[:, p:, p:]) + _each(jnp.append(forms, states, axis=1), ends)
    values = parts.reshape(1, -1)[:, -system.length :]
    return _sweeps.finish(system, factor.singular, values, centre, mode)[0]


def _each(vectors: Float[Array, "blocks n"], matrices: Float[Array, "blocks n m"]) -> Array:
    return jnp.einsum("bn,bnm->bm", vectors, matrices, precision=lax.Precision.HIGHEST)


def _split(values: Array) -> Array:
    """Into blocks, padded in front, where the forward substitution has nothing to carry yet."""
    padded = jnp.pad(values, [(-len(values) % BLOCK, 0)] + [(0, 0)] * (values.ndim - 1))
    return padded.reshape(-1, BLOCK, *values.shape[1:])
