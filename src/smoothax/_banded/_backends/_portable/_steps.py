"""One point of the factor and of the covariance, in lanes. The kernel has the same arithmetic."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from smoothax._arrays._linalg import total
from smoothax._banded import _sweeps
from smoothax._banded._backends._portable._lanes import Lanes, Matrix, Vector, dot
from smoothax._banded._system import Point, Steps


@jax.custom_jvp
def reciprocal(pivot: Array) -> Array:
    """1 / pivot, and 0 where nothing has been absorbed."""
    return jnp.where(pivot < jnp.finfo(pivot.dtype).tiny, 0, 1 / pivot)


@reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = reciprocal(*primals)
    return inverse, -inverse * (inverse * tangents[0])


class Triangle(NamedTuple):
    """Σ_k scales_k u_k u_kᵀ, for the unit lower-triangular matrix whose row k is (rows_k, 1).

    In a factor u_k is that matrix's row k, and in a covariance its column k.
    """

    scales: Vector
    rows: Matrix

    @staticmethod
    def empty(size: int) -> "Triangle":
        return Triangle([0] * size, [[0] * k for k in range(size)])


def factor_step(lanes: Lanes, old: Triangle, point: Point) -> tuple[Triangle, Vector]:
    """Take in one point's rows, and give off the gains and the variance of its row of R."""
    p, ((pivots, rows), _) = lanes.width, absorbed(lanes, old, point, [])
    band = [jnp.where(point.position < p, 0, a) for a in (*rows[p], reciprocal(pivots[p]))]
    return Triangle(pivots[:p], rows[:p]), band


def absorbed(lanes: Lanes, old: Triangle, point: Point, targets: Vector) -> tuple[Triangle, Vector]:
    """The triangle of a point's extended state, with that point's rows taken in.

    If there are `targets`, they are the values that the point and the old rows are to have.
    """
    h, targets = point.steps, list(targets)
    pivots, rows = [point.weight if h is None else jnp.where(h[-1] < 0, 1, point.weight)], [[]]
    for pivot, row in zip(*old, strict=True):
        *row, lead = _sweeps.advance(lanes.depth, [*row, 1], h)
        if h is not None and len(row) <= lanes.depth:
            pivot, row = pivot * lead * lead, [entry * (1 / lead) for entry in row]
            if targets:
                targets[len(row)] *= 1 / lead
        pivots.append(pivot)
        rows.append(row)

    for r, (_, high) in enumerate(lanes.system.spans):
        new, strength, wanted = list(lanes.rows[r, : high + 1]), lanes.strength(point, r), 0
        for k in range(high, -1, -1):
            moment = strength * new[k]
            inverse = reciprocal(grown := pivots[k] + moment * new[k])
            cosine, sine = jnp.where(inverse == 0, 1, pivots[k] * inverse), moment * inverse
            if targets:
                held = targets[k]
                targets[k], wanted = cosine * held + sine * wanted, wanted - new[k] * held
            pairs = list(zip(new[:k], rows[k], strict=True))
            rows[k] = [cosine * held + sine * entry for entry, held in pairs]
            new = [entry - new[k] * held for entry, held in pairs]
            pivots[k], strength = grown, strength * cosine
    return Triangle(pivots, rows), targets


def tangent_step(
    lanes: Lanes, change: Matrix, point: Point, band: Vector, moves: Matrix, weight_dot: Array
) -> tuple[Matrix, Vector]:
    """A step of `_sweeps.factor_tangent`, for the lower triangle of the change."""
    p, advance = lanes.width, functools.partial(_sweeps.advance, lanes.depth, h=point.steps)
    wide = [advance(list(column)) for column in zip(*map(advance, symmetric(change)), strict=True)]
    wide[0][0] += weight_dot
    for r, (low, high) in enumerate(lanes.system.spans):
        for k, n in itertools.product(range(low, high + 1), range(p + 1)):
            wide[k][n] += (term := lanes.rows[r, k] * moves[r][n])
            wide[n][k] += term
    *reduced, last = ([row[n] - row[p] * band[n] for n in range(p)] for row in wide)
    change = [[row[n] - band[k] * last[n] for n in range(k + 1)] for k, row in enumerate(reduced)]
    return change, [band[p] * entry for entry in (*last, -band[p] * wide[p][p])]


def symmetric(lower: Matrix) -> Matrix:
    return [[lower[max(k, n)][min(k, n)] for n in range(len(lower))] for k in range(len(lower))]


def root_of(last: Triangle) -> Matrix:
    """The lower triangle of C, with C Cᵀ the inverse of a factor's last triangle."""
    root: Matrix = []
    for k, (pivot, row) in enumerate(zip(*last, strict=True)):
        below = [-total(row[i] * root[i][n] for i in range(n, k)) for n in range(k)]
        root.append([*below, jnp.sqrt(reciprocal(pivot))])
    return root


def whitened(root: Matrix, form: Vector) -> Vector:
    return [total(root[k][n] * form[k] for k in range(n, len(root))) for n in range(len(root))]


def last_covariance(root: Matrix) -> Triangle:
    deviations = [row[-1] for row in root]
    inverses = [reciprocal(deviation) for deviation in deviations]
    rows = [[a * b for a, b in zip(row[:-1], inverses, strict=False)] for row in root]
    return Triangle([deviation**2 for deviation in deviations], rows)


def extended(state: Triangle, band: Vector) -> Triangle:
    """A point's extended state, with its innovation as one more source."""
    p = len(state.rows)
    oldest = [
        -band[n] - total(band[k] * state.rows[k][n] for k in range(n + 1, p)) for n in range(p)
    ]
    return Triangle([*state.scales, band[p]], [*state.rows, oldest])


class Rotation(NamedTuple):
    """Sources k and k + 1 become one that is row k's own, and one that is independent of it."""

    lead: Array | int
    reach: Array | int
    cosine: Array
    sine: Array

    def apply(self, k: int, row: Vector) -> Vector:
        x, y = row[k : k + 2]
        turned = x * self.cosine + y * self.sine, y * self.lead - x * self.reach
        return [*row[:k], *turned, *row[k + 2 :]]


def retreated(lanes: Lanes, state: Triangle, h: Steps) -> tuple[Triangle, list[Rotation]]:
    """From the extended state to the previous point's state, and how its sources were turned."""
    p, variances, rotations = lanes.width, list(state.scales), []
    whole = [[*row, 1, *[0] * (p - k)] for k, row in enumerate(state.rows)]
    columns = [_sweeps.retreat(lanes.depth, list(column), h) for column in zip(*whole, strict=True)]
    rows = [list(row) for row in zip(*columns, strict=True)]
    for k in range(p):
        lead, reach = rows[k][k], h[k] if h is not None and k < lanes.depth else 1
        first, second = lead * variances[k], reach * variances[k + 1]
        inverse = reciprocal(merged := lead * first + reach * second)
        rotations.append(Rotation(lead, reach, first * inverse, second * inverse))
        variances[k : k + 2] = merged, variances[k] * (variances[k + 1] * inverse)
        rows[k + 1 :] = [rotations[k].apply(k, row) for row in rows[k + 1 :]]
    return Triangle(variances[:p], [row[:k] for k, row in enumerate(rows)]), rotations


def rewritten(row: Vector, rotations: list[Rotation]) -> Vector:
    """Loads on a point's sources, as loads on those of the point before."""
    row = [*row, 0]
    for k, rotation in enumerate(rotations):
        row = rotation.apply(k, row)
    return row[:-1]


def filtered(transition: Array, inflow: Array, cross: Matrix, size: Array) -> Matrix:
    """The state of a Toeplitz matrix's realisation, one point on. `size` enters column 0."""
    moved = [[dot(row, column) for column in zip(*cross, strict=True)] for row in transition]
    return [[row[0] + size * gain, *row[1:]] for row, gain in zip(moved, inflow, strict=True)]
