"""A⁻¹ as the covariance of the curve, by a recursion from the last point backwards.

Each point's state is held as a unit lower-triangular *loading* times independent *sources*, of
which the first is the value itself. The covariance matrix itself would not do: at a heavy point it
cancels down to a tiny variance, and loses the ratio of the weights. This square-root form loses
epsilon times less, as the refined solve does.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smoothax._arrays import _loops
from smoothax._arrays._linalg import product, square_root
from smoothax._arrays._shapes import Curve
from smoothax._banded._scans import chunks, joined, prefixes, recur
from smoothax._banded._system import Factor, Steps, System, Toeplitz

_Item = tuple[Array, Steps]  # a point's row of the factor's band, and its steps
_WIDEST_PARALLEL = 6  # a chunk's own innovations have to span the state


class _Gaussian(NamedTuple):
    loading: Float[Array, "p n"]
    variances: Float[Array, " n"]

    def triangular(self) -> tuple["_Gaussian", Float[Array, "p n"]]:
        """The same on p new sources, by weighted Gram–Schmidt; and those in terms of the old."""
        rows, found = self.loading, []
        for k in range(len(rows)):
            covariances = product(rows, rows[k] * self.variances)
            column = covariances / _nonzero(covariances[k])
            found.append((column, covariances[k], rows[k]))
            rows = rows - column[:, None] * rows[k : k + 1]
        columns, variances, sources = (jnp.stack(part) for part in zip(*found, strict=True))
        return _Gaussian(jnp.tril(columns.T), variances), sources


_Summary = tuple[Array, _Gaussian]  # a chunk multiplies the state, and adds independent noise


def chain(system: System, factor: Factor, chunk: int) -> tuple[Curve, Float[Array, "d p p"]]:
    """diag(A⁻¹), and at each point the regression of the previous point's sources on its own."""
    p, deviations = system.width, jnp.diag(factor.root)
    last = _Gaussian(factor.root / _nonzero(deviations)[None], deviations**2)
    items = jax.tree.map(lambda a: a[::-1], (factor.band, system.steps))

    def step(state: _Gaussian, item: _Item) -> tuple[_Gaussian, tuple[Array, Array]]:
        extended = _extended(state, item[0])
        earlier = extended._replace(loading=system.retreat(extended.loading.T, item[1]).T)
        new, sources = earlier.triangular()
        return new, (extended.variances[0], sources[:, :-1])

    def sweep(start: _Gaussian, items: _Item) -> tuple[Array, Array]:
        return _loops.scan(step, start, items)[1]

    if chunk and p <= _WIDEST_PARALLEL:
        parts = chunks(items, chunk)
        found = joined(jax.vmap(sweep)(_boundaries(system, last, parts), parts), system.length)
    else:
        found = sweep(last, items)
    return jax.tree.map(lambda a: a[::-1], found)


def invert(
    system: System, factor: Factor, toeplitz: Toeplitz, chunk: int
) -> tuple[Float[Array, " 3"], Curve]:
    """(log det A, tr A⁻¹W, tr A⁻¹√W T √W), and the diagonal of A⁻¹.

    The log-determinant leaves out the part that depends on the steps alone.
    """
    p, weights = system.width, system.masked(system.weights)
    amplitudes, (diagonal, regressions) = square_root(weights), chain(system, factor, chunk)

    def step(later: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        # `later` is the covariance of the later points, filtered through T, with the sources.
        moved = product(toeplitz.transition, later).at[:, 0].add(item[0] * toeplitz.inflow)
        return product(moved, item[1].T), product(toeplitz.outflow, later[:, 0])

    start = jnp.zeros_like(diagonal, shape=(len(toeplitz.inflow), p))
    later = recur(step, start, (amplitudes * diagonal, regressions), chunk, reverse=True)[1]

    trace = jnp.sum(weights * diagonal)
    variances = jnp.concatenate([factor.band[p:, p], jnp.diag(factor.root) ** 2])
    logdet = -jnp.log(jnp.where(factor.singular, 1, variances)).sum()
    totals = jnp.stack([logdet, trace, trace + 2 * jnp.sum(amplitudes * later)])
    return jax.tree.map(lambda a: jnp.where(factor.singular, np.nan, a), (totals, diagonal))


def _nonzero(divisor: Array) -> Array:
    """Sources before the first point, and those of a singular system, have no variance."""
    return jnp.where(divisor < jnp.finfo(divisor.dtype).tiny, 1, divisor)


def _extended(state: _Gaussian, band: Float[Array, " p+1"]) -> _Gaussian:
    """A point's extended state, with its innovation as one more source."""
    oldest = jnp.append(-product(band[:-1], state.loading), jnp.ones_like(band[-1]))
    extended = jnp.concatenate([jnp.pad(state.loading, ((0, 0), (0, 1))), oldest[None]])
    return _Gaussian(extended, jnp.append(state.variances, band[-1]))


def _boundaries(system: System, last: _Gaussian, parts: _Item) -> _Gaussian:
    """The state that the sequential sweep would carry into each chunk, in logarithmic depth."""
    p = system.width

    def summarise(part: _Item) -> _Summary:
        def extend(loading: Array, item: tuple[_Item, Array]) -> tuple[Array, None]:
            (band, steps), impulse = item
            oldest = impulse - product(band[:-1], loading)
            return system.retreat(jnp.concatenate([loading, oldest[None]]).T, steps).T, None

        impulses = jnp.eye(p + len(part[0]), dtype=last.loading.dtype)
        wide = _loops.scan(extend, impulses[:p], (part, impulses[p:]))[0]
        return wide[:, :p], _Gaussian(wide[:, p:], part[0][:, p]).triangular()[0]

    def join(first: _Summary, then: _Summary) -> _Summary:
        passed = first[1]._replace(loading=product(then[0], first[1].loading))
        both = jax.tree.map(lambda a, b: jnp.concatenate([a, b], axis=-1), passed, then[1])
        return product(then[0], first[0]), both.triangular()[0]

    start = jnp.zeros_like(last.loading), last
    summaries = jax.vmap(summarise)(jax.tree.map(lambda a: a[:-1], parts))
    return prefixes(join, jax.tree.map(lambda a, b: jnp.append(a[None], b, 0), start, summaries))[1]
