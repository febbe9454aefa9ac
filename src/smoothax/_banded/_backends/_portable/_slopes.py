"""The derivatives of what `invert` gives, in lanes. The kernel has the same arithmetic.

With G = A⁻¹, log det A moves by tr(G dA), and tr(G N) by −tr(G N G dA). So each needs one block of
a covariance matrix at each point: that of the extended state under G, or under G N G.

The second is the covariance of G n, for noise n of covariance N. On a point's sources, G n is what
the noise so far shares with them (`past`), plus their variances times how the later noise loads on
them (`future`). Both turn with the sources, so a sweep each way gives their second moments.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from smoothax._arrays._linalg import square_root, total
from smoothax._banded._backends._portable import _steps
from smoothax._banded._backends._portable._lanes import Lanes, Matrix, Parts, Step, Vector, dot
from smoothax._banded._backends._portable._side_by_side import forward
from smoothax._banded._backends._portable._steps import Rotation, Triangle
from smoothax._banded._system import Pair, Point, Toeplitz, Wanted


class _Side(NamedTuple):
    """A vector with an entry for each source, which the noise on one side of a point gives.

    Attributes:
        moments: The lower triangle of its covariance, with the sign of the derivative.
        cross: Its covariance with the state of T's realisation.
    """

    moments: Matrix
    cross: Matrix

    def added(
        self, variance: Array, size: Array, transition: Array, read: Array, write: Array
    ) -> tuple["_Side", Array]:
        """With one point's noise on the first source; and what that shares with the first entry."""
        shared = [dot(read, [row[k] for row in self.cross]) for k in range(len(self.moments))]
        moments = [
            [row[0] - size * a, *row[1:]] for row, a in zip(self.moments, shared, strict=True)
        ]
        moments[0][0] -= variance + size * shared[0]
        return _Side(moments, _steps.filtered(transition, write, self.cross, size)), shared[0]

    def turned(self, turns: list[tuple[int, Rotation]]) -> "_Side":
        """On the sources of an extended state, after these rotations."""

        def turn(row: Vector) -> Vector:
            return functools.reduce(lambda row, t: t[1].apply(t[0], row), turns, [*row, 0])

        columns = zip(*map(turn, _steps.symmetric(self.moments)), strict=True)
        moments = [turn(list(column))[: k + 1] for k, column in enumerate(columns)]
        return _Side(moments, [turn(row) for row in self.cross])

    def of_state(self) -> "_Side":
        return _Side(self.moments[:-1], [row[:-1] for row in self.cross])


def slopes(lanes: Lanes, toeplitz: Toeplitz, given: Array | None, wanted: Wanted) -> Pair:
    """As `Portable.slopes` describes them."""
    p, q, channels = lanes.width, toeplitz.inflow.shape[-1], wanted.channels
    found = forward(lanes, None, [], variance=True)
    transition, inflow, outflow = map(lanes.fixed, toeplitz)
    silent = _Side([[0] * (k + 1) for k in range(p)], [[0] * p] * q)

    def later(carry: tuple[Triangle, Any], point: Point, item: tuple[Parts, Array | None]) -> Step:
        (old, future), (band, noise) = carry, item
        state = _steps.extended(old, found.unpacked(band)[0])
        new, rotations = _steps.retreated(lanes, state, point.steps)
        if wanted.logdet:
            diagonal = [[*[0] * k, variance] for k, variance in enumerate(state.scales)]
            return Step((new, None), *_block(lanes, point, state.rows, diagonal, wanted))

        scales, size = old.scales, square_root(point.weight)
        rows = zip(scales, future.moments, strict=True)
        moments = [[a * m * b for m, b in zip(row, scales, strict=False)] for a, row in rows]
        stored, terms = _block(lanes, point, state.rows, [*moments, [0] * (p + 1)], wanted)
        variance = point.weight if noise is None else noise[0]
        side, shared = future.added(variance, size, transition, outflow, inflow)
        if channels and noise is None:
            stored[0] += scales[0] * (1 + shared * _steps.reciprocal(size))
        stored += [*scales, *_flat(old.rows), *_flat(future.cross)]
        terms += [size * scales[0] * row[0] for row in future.cross] * wanted.noise
        return Step((new, side.turned(list(enumerate(rotations))).of_state()), stored, terms)

    def earlier(past: _Side, point: Point, item: tuple[Array, Parts, Array | None]) -> Step:
        (numbers, band, noise), sizes = item, (channels, p, *range(p), *[p] * q)
        numbers = iter(numbers)
        so_far, scales, *parts = ([next(numbers) for _ in range(size)] for size in sizes)
        # Working out the rotations again takes less than storing them. They come transposed.
        state, future = (
            _steps.extended(Triangle(scales, parts[:p]), found.unpacked(band)[0]),
            parts[p:],
        )
        rotations = enumerate(_steps.retreated(lanes, state, point.steps)[1])
        turns = [(k, r._replace(reach=-r.sine, sine=-r.reach)) for k, r in rotations][::-1]

        past, size, own = past.turned(turns), square_root(point.weight), scales[0]
        of_toeplitz = [dot(a, b) for a in past.cross for b in future]
        of_toeplitz += [size * row[0] for row in past.cross]
        variance = own**2 * (point.weight if noise is None else noise[0])
        past, shared = past.added(variance, size * own, transition.swapaxes(0, 1), inflow, outflow)
        moments = past.moments
        for a, loads in zip(past.cross, future, strict=True):
            b = [*map(jnp.multiply, scales, loads), 0]
            moments = [
                [m - a[k] * b[n] - a[n] * b[k] for n, m in enumerate(row)]
                for k, row in enumerate(moments)
            ]
        stored, terms = _block(lanes, point, state.rows, moments, wanted)
        if channels:
            stored[0] += shared * _steps.reciprocal(size)
        return Step(
            past.of_state(), list(map(jnp.add, stored, so_far)), terms + of_toeplitz * wanted.noise
        )

    noise = None if given is None else lanes.along(given[..., None, :])
    start = _steps.last_covariance(found.root), None if wanted.logdet else silent
    _, stored, sums = lanes.sweep(later, start, (found.items, noise), reverse=True)
    if not wanted.logdet:
        # XLA would split a longer turn into kernels that each read all its inputs.
        _, stored, more = lanes.in_turns_of(4).sweep(earlier, silent, (stored, found.items, noise))
        count = len(sums) - q * wanted.noise
        sums = [*map(jnp.add, sums[:count], more[:count]), *more[count:], *sums[count:]]
    sums, used = iter(sums), [_entries(span, wanted) for span in lanes.system.spans]
    rows = [next(sums) if k in entries else 0 for entries in used for k in range(p + 1)]
    rest = [next(sums, 0) for _ in range(q * (q + 2))]
    sums, points = 2 * lanes.stacked(rows + rest), lanes.restored(stored)
    singular = found.singular[..., None]
    return jnp.where(singular, 0, sums), jnp.where(singular[..., None], 0, points)


def _block(
    lanes: Lanes, point: Point, below: Matrix, moments: Matrix, wanted: Wanted
) -> tuple[Vector, Vector]:
    """What a point's block of the derivative in A gives: its channels, and halves of its sums.

    The block is L · moments · Lᵀ, where L has a unit diagonal and `below` under it.
    """
    loading, moments = [[*row, 1] for row in below], _steps.symmetric(moments)
    stored, terms = [moments[0][0]], []
    for r, (low, high) in enumerate(lanes.system.spans):
        loads = [
            total(lanes.rows[r, k] * loading[k][n] for k in range(max(low, n), high + 1))
            for n in range(high + 1)
        ]
        moved = [lanes.if_active(point, r, dot(row, loads)) for row in moments[: high + 1]]
        profile = 1 if point.profile is None else point.profile[r]
        stored.append(dot(loads, moved))
        own = [stored[-1] / 2, *(dot(row, moved) for row in loading[1:])]
        terms += [profile * own[k] for k in _entries((low, high), wanted)]
    return stored[: wanted.channels], terms


def _entries(span: tuple[int, int], wanted: Wanted) -> list[int]:
    """Which of a row's sums are not 0. No row uses the value, so its place serves the strength."""
    return [0, *range(span[0], span[1] + 1)] if wanted.noise else [0]


def _flat(matrix: Matrix) -> Vector:
    return [entry for row in matrix for entry in row]
