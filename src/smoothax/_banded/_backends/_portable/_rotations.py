"""The factor, by square-root-free Givens rotations of the stacked rows [√W; √strength D]."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from smoothax._arrays._linalg import product
from smoothax._banded._backends._portable._rank import lacks_rank
from smoothax._banded._backends._portable._steps import reciprocal
from smoothax._banded._scans import chunks, joined, prefixes
from smoothax._banded._sweeps import is_singular, least_stiffness
from smoothax._banded._system import Factor, Point, System


class Triangle(NamedTuple):
    """The matrix Σ_k pivots_k rows_k rows_kᵀ, with unit lower-triangular rows."""

    pivots: Float[Array, " n"]
    rows: Float[Array, "n n"]

    @staticmethod
    def empty(n: int, like: Array) -> "Triangle":
        return Triangle(
            jnp.zeros_like(like, shape=n),
            jnp.zeros_like(like, shape=(n, n)) + np.eye(n, dtype=like.dtype),
        )

    def absorb(self, rows: Float[Array, "r n"], weights: Float[Array, " r"]) -> "Triangle":
        """Add Σ weight · row rowᵀ.

        The new rows file through the triangle from its last row to its first, one behind the
        other, and in each wave every row of the triangle is rotated against the one beside it.
        """
        n = len(self.pivots)
        below = np.tri(n, k=-1, dtype=bool)

        def wave(carry: tuple[Triangle, Triangle], new: tuple[Array, Array]) -> tuple[Any, None]:
            (pivots, rows), passing = carry
            weights = jnp.append(passing.pivots[1:], new[1])
            beside = jnp.concatenate([passing.rows[1:], new[0][None]])
            lead = jnp.where(np.eye(n, dtype=bool), beside, 0).sum(1)
            totals = pivots + weights * lead * lead
            inverse = reciprocal(totals)
            cosine, sine = jnp.where(inverse == 0, 1, pivots * inverse), weights * lead * inverse
            rotated = jnp.where(below, cosine[:, None] * rows + sine[:, None] * beside, rows)
            left = Triangle(weights * cosine, beside - lead[:, None] * rows)
            return (Triangle(totals, rotated), left), None

        queue = jnp.pad(rows, ((0, n - 1), (0, 0))), jnp.pad(weights, (0, n - 1))
        return lax.scan(wave, (self, jax.tree.map(jnp.zeros_like, self)), queue)[0][0]

    def root(self) -> Float[Array, "n n"]:
        """The lower-triangular C with C Cᵀ the inverse of this matrix."""
        scales = jnp.diag(jnp.sqrt(reciprocal(self.pivots)))
        below = jnp.tril(self.rows, -1)  # each pass of the substitution settles one more row
        return lax.fori_loop(1, len(scales), lambda _, root: scales - product(below, root), scales)


def factorise(system: System, chunk: int) -> Factor:
    """The factor of a system without gaps: in low depth, unless `chunk` is 0."""
    p, points = system.width, system.points()

    def sweep(start: Triangle, points: Point) -> tuple[Triangle, Array]:
        return lax.scan(lambda t, point: _step(system, t, point), start, points)

    if chunk and not system.split:
        parts = chunks(points, chunk)
        last, band = jax.vmap(sweep)(_boundaries(system, parts), parts)
        last, band = jax.tree.map(lambda a: a[-1], last), joined(band, system.length)
    else:
        last, band = sweep(Triangle.empty(p, points.weight), points)

    singular = is_singular(system, last.pivots) | (band[p:, p] == 0).any()
    if system.profile is not None:
        singular |= lacks_rank(system)
    return Factor(band, jnp.where(singular, 0, last.root()))


def _step(system: System, old: Triangle, point: Point) -> tuple[Triangle, Float[Array, " p+1"]]:
    """Take in one point's rows, and give off the row of R for the window's oldest point."""
    p = system.width
    pivots, rows, weight = old.pivots, system.advance(old.rows, point.steps), point.weight
    if point.steps is not None:
        lead, weight = jnp.diagonal(rows, 1), jnp.where(point.steps[-1] < 0, 1, weight)
        pivots, rows = pivots * lead**2, rows / lead[:, None]
    first = np.eye(1, p + 1, dtype=rows.dtype)
    new = Triangle(jnp.append(weight, pivots), jnp.concatenate([first, rows]))

    new = new.absorb(system.rows, system.strengths_at(point))
    band = jnp.append(new.rows[p, :p], reciprocal(new.pivots[p]))
    kept = Triangle(new.pivots[:p], new.rows[:p, :p])
    # Position −1 pads the last chunk, and changes nothing.
    kept = jax.tree.map(lambda a, b: jnp.where(point.position < 0, a, b), old, kept)
    return kept, jnp.where(point.position < p, 0, band)


class _Stretch(NamedTuple):
    """What the rows of a stretch of points say, taken alone.

    Read as a Gaussian, they give the last state this `information`. Given that state, the state
    before the stretch has mean `transfer` times it, and covariance `spread`.
    """

    information: Triangle
    transfer: Float[Array, "p p"]
    spread: Triangle


def _boundaries(system: System, parts: Point) -> Triangle:
    """The triangle that the sequential sweep would carry into each chunk, in logarithmic depth."""
    p, info = system.width, jnp.finfo(system.rows.dtype)
    # A chunk must tie down the state before it, even if its widest row has been switched off.
    faint = np.array([info.eps**2 * (high == p) for _, high in system.spans], info.dtype)
    if parts.profile is None:
        least = faint * system.strengths.max()
        system = system.replace(strengths=jnp.maximum(system.strengths, least))
    else:
        lightest = parts.weight.min(where=parts.weight > 0, initial=np.inf)
        least = faint * jnp.minimum(lightest, least_stiffness(system))
        parts = parts._replace(profile=jnp.maximum(system.strengths * parts.profile, least))
        system = system.replace(strengths=jnp.ones_like(system.strengths))

    def extend(stretch: _Stretch, point: Point) -> tuple[_Stretch, None]:
        information, band = _step(system, stretch.information, point)
        wide = system.advance(stretch.transfer, point.steps)
        spread = stretch.spread.absorb(wide[None, :, p], band[p:])
        return _Stretch(information, wide[:, :p] - wide[:, p:] * band[:p], spread), None

    empty = Triangle.empty(p, parts.weight)
    start = _Stretch(empty, empty.rows, empty)
    stretches = jax.vmap(lambda part: lax.scan(extend, start, part)[0])(parts)
    ends = prefixes(_join, stretches).information
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b[:-1]]), empty, ends)


def _join(earlier: _Stretch, later: _Stretch) -> _Stretch:
    """Two stretches as one. The state between them is transfer · last + noise · ξ, with ξ white."""
    p, dtype = len(later.transfer), later.transfer.dtype
    noise = later.spread.rows.T * jnp.sqrt(later.spread.pivots)
    between = jnp.concatenate([later.transfer, noise], axis=1)  # in terms of (last, ξ)
    joint = Triangle(
        jnp.pad(later.information.pivots, (0, p), constant_values=1),
        jax.scipy.linalg.block_diag(later.information.rows, np.eye(p, dtype=dtype)),
    ).absorb(product(earlier.information.rows, between), earlier.information.pivots)

    # Given the last state, ξ is no longer white: its rows of `joint` say what it is.
    white = Triangle(jnp.ones_like(joint.pivots[p:]), joint.rows[p:, p:])
    noise = product(noise, white.root())
    transfer = later.transfer - product(noise, joint.rows[p:, :p])
    return _Stretch(
        Triangle(joint.pivots[:p], joint.rows[:p, :p]),
        product(earlier.transfer, transfer),
        earlier.spread.absorb(product(earlier.transfer, noise).T, 1 / joint.pivots[p:]),
    )
