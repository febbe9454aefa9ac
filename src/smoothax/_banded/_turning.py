"""Where to cut a ring open, and how to keep the noise's order all the same.

An open system extrapolates into a gap at either end, and closing the ring would have to cancel
that. So the ring is turned until its ends are well observed.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from smoothax._arrays._linalg import product
from smoothax._banded._backends._portable._curve_by_curve import CurveByCurve
from smoothax._banded._rules._late import Recurrence
from smoothax._banded._scans import recur
from smoothax._banded._system import Pair, System, Toeplitz

Vectors = Float[Array, "n d"]
Cut = Int[Array, ""]


def best_cut(system: System) -> Cut:
    """The point with the most data on its worse side, both next to it and further off."""
    weights, d = system.masked(system.weights), system.length
    totals = jnp.cumsum(jnp.tile(weights > 1e-3 * weights.mean(), 3), dtype=np.int32)

    def held(reach: int) -> Array:
        before, here, after = (totals[d - 1 + k : 2 * d - 1 + k] for k in (-reach, 0, reach))
        return jnp.minimum(here - before, after - here).astype(weights.dtype) + 0.1

    near, far = min(2 * system.width, d - 1), d // 8 + 1
    return jnp.argmax(held(near) * held(far)).astype(np.int32)


def correlated(system: System, toeplitz: Toeplitz, vectors: Vectors) -> Vectors:
    """Each vector times T."""
    if not len(toeplitz.inflow):
        return vectors
    args = system, toeplitz, vectors
    return vectors + Recurrence.of(_off_diagonal, args)([vectors], *args)[0]


def reordering(system: System, toeplitz: Toeplitz, cut: Cut) -> tuple[Vectors, Vectors]:
    """U and V, for which T of the caller's order is T + UᵀV + VᵀU in the turned one.

    The two differ only between the points before the caller's first and those from it on.
    """
    d, like = system.length, jnp.zeros((len(toeplitz.inflow), system.length))
    out, into = Recurrence.of(_powers, (system, toeplitz))([like, like], system, toeplitz)
    into, early = into[:, ::-1], jnp.arange(d, dtype=np.int32) < d - cut
    left = jnp.concatenate([out, -jnp.roll(into, -cut, -1)])
    right = jnp.concatenate([into, jnp.roll(out, -cut, -1)])
    return jnp.where(early, left, 0), jnp.where(early, 0, right)


def _off_diagonal(
    form: CurveByCurve, _: System, toeplitz: Toeplitz, vectors: Vectors
) -> list[Vectors]:
    def step(state: Array, values: Array) -> tuple[Array, Array]:
        moved = product(toeplitz.transition, state) + toeplitz.inflow[:, None] * values
        return moved, product(toeplitz.outflow, state)

    both = jnp.concatenate([vectors, vectors[:, ::-1]])
    start = jnp.zeros_like(both, shape=(len(toeplitz.inflow), len(both)))
    earlier, later = jnp.split(recur(step, start, both.T, form.chunk)[1].T, 2)
    return [earlier + later[:, ::-1]]


def _powers(form: CurveByCurve, system: System, toeplitz: Toeplitz) -> list[Vectors]:
    """outflow · transitionⁿ and transitionⁿ · inflow, for each n below the length."""

    def step(pair: Pair, _: Array) -> tuple[Pair, Pair]:
        return (product(pair[0], toeplitz.transition), product(toeplitz.transition, pair[1])), pair

    start, points = (toeplitz.outflow, toeplitz.inflow), jnp.zeros(system.length, np.int32)
    return [powers.T for powers in recur(step, start, points, form.chunk)[1]]
