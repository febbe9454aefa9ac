"""A solve as matrix products, for a system that many curves share."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from smoothax._banded import _sweeps
from smoothax._banded._system import Factor, Mode, System

BLOCK = 16

Blocks = Float[Array, "blocks p+n p+n"]
Curve = Float[Array, " d"]

_matmul = functools.partial(jnp.matmul, precision=lax.Precision.HIGHEST)


def dense(parallel: bool, system: System, factor: Factor) -> Float[Array, "d d"]:
    """All of A⁻¹."""
    impulses = jnp.eye(system.length, dtype=factor.band.dtype)[:, None]
    return jax.vmap(lambda rhs: _sweeps.solve(system, factor, rhs, Mode(), parallel)[0])(impulses)


def by_dense(mode: Mode, system: System, factor: Factor, inverse: Array, rhs: Curve) -> Curve:
    rhs, centre = _sweeps.begin(system, rhs, mode)
    return _sweeps.finish(system, factor, _matmul(rhs, inverse)[None], centre, mode)[0]


def blocks(system: System, factor: Factor) -> tuple[Blocks, Blocks]:
    """Both substitutions, as a matrix on (state, values) for each block of points."""
    p, impulses = system.width, jnp.eye(system.width + BLOCK, dtype=factor.band.dtype)

    def forward(impulse: Array, band: Array, steps: Any) -> Array:
        step = functools.partial(_sweeps.eliminate, system.depth)
        form, innovations = lax.scan(step, list(impulse[:p]), (impulse[p:, None], band, steps))
        return jnp.append(jnp.stack(form), innovations)

    def backward(impulse: Array, band: Array, steps: Any) -> Array:
        step = functools.partial(_sweeps.substitute, system.depth, False)
        state, values = lax.scan(step, list(impulse[:p]), (impulse[p:], band, steps), reverse=True)
        return jnp.append(jnp.stack(state), values)

    items = jax.tree.map(_split, (factor.band, system.steps))
    over = (jax.vmap(jax.vmap(f, (0, None, None)), (None, 0, 0)) for f in (forward, backward))
    return next(over)(impulses, *items), next(over)(impulses, *items)


def by_blocks(
    mode: Mode, system: System, factor: Factor, matrices: tuple[Blocks, Blocks], rhs: Curve
) -> Curve:
    """The solve with those matrices: a few large steps in place of many small ones."""
    p, (rhs, centre) = system.width, _sweeps.begin(system, rhs, mode)

    def step(state: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        both = _matmul(jnp.append(state, item[0]), item[1])
        return both[:p], both[p:]

    parts = _split(rhs)
    form, parts = lax.scan(step, jnp.zeros_like(parts, shape=p), (parts, matrices[0]))
    parts = lax.scan(step, factor.last(form), (parts, matrices[1]), reverse=True)[1]
    return _sweeps.finish(system, factor, parts.reshape(1, -1)[:, -system.length :], centre, mode)[
        0
    ]


def _split(values: Array) -> Array:
    """Into blocks, padded in front, where the forward substitution has nothing to carry yet."""
    padded = jnp.pad(values, [(-len(values) % BLOCK, 0)] + [(0, 0)] * (values.ndim - 1))
    return padded.reshape(-1, BLOCK, *values.shape[1:])
