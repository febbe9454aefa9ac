"""The variances of smoothed noise, in lanes. The kernel's `variances.h` explains the two sweeps."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from smoothax._banded._backends._portable import _steps
from smoothax._banded._backends._portable._lanes import Lanes, Matrix, Parts, Step, Vector, dot
from smoothax._banded._backends._portable._side_by_side import forward
from smoothax._banded._system import Point, Toeplitz


class _Side(NamedTuple):
    """How one direction's noise loads on a point's sources.

    Attributes:
        white: The lower triangle of the loads' covariance.
        correlated: The same under T.
        cross: Their covariance with the state of T's realisation.
    """

    white: Matrix
    correlated: Matrix
    cross: Matrix

    def added(self, size: Array, transition: Array, read: Array, write: Array) -> "_Side":
        """With `size` times one more point's noise on the first source."""
        shared = [dot(read, [row[k] for row in self.cross]) for k in range(len(self.white))]
        shared[0] = 2 * shared[0] + size
        correlated = [
            [row[0] + size * a, *row[1:]] for row, a in zip(self.correlated, shared, strict=True)
        ]
        white = [[self.white[0][0] + size * size], *self.white[1:]]
        return _Side(white, correlated, _steps.filtered(transition, write, self.cross, size))

    def moved(self, move: Matrix) -> "_Side":
        def sandwich(lower: Matrix) -> Matrix:
            half = [[dot(row, column) for column in _steps.symmetric(lower)] for row in move]
            return [[dot(row, other) for other in move[: k + 1]] for k, row in enumerate(half)]

        cross = [[dot(row, loads) for row in move] for loads in self.cross]
        return _Side(sandwich(self.white), sandwich(self.correlated), cross)


def variances(lanes: Lanes, toeplitz: Toeplitz) -> Array:
    """The diagonals of G, G W G and G √W T √W G, with G = A⁻¹."""
    p, found = lanes.width, forward(lanes, None, [], variance=True)
    transition, inflow, outflow = map(lanes.fixed, toeplitz)
    nothing = [[0] * (k + 1) for k in range(p)]
    silent = _Side(nothing, nothing, [[0] * p] * len(inflow))

    def later(carry: tuple[_steps.Triangle, _Side], point: Point, item: Parts) -> Step:
        (old, side), band = carry, found.unpacked(item)[0]
        new, rotations = _steps.retreated(lanes, _steps.extended(old, band), point.steps)
        columns = [_steps.rewritten(unit, rotations) for unit in np.eye(p, dtype=int).tolist()]
        own = old.scales[0]
        stored = [own, own * side.white[0][0] * own, own * side.correlated[0][0] * own]
        stored += [entry for column in columns for entry in column]
        stored += [own * row[0] for row in side.cross]
        side = side.added(jnp.sqrt(point.weight), transition, outflow, inflow)
        return Step((new, side.moved([list(row) for row in zip(*columns, strict=True)])), stored)

    def earlier(side: _Side, point: Point, item: Vector) -> Step:
        own, white, correlated, *rest = item
        side = side.moved([rest[k * p : (k + 1) * p] for k in range(p)])
        side = side.added(own * jnp.sqrt(point.weight), transition.swapaxes(0, 1), inflow, outflow)
        both = dot([row[0] for row in side.cross], rest[p * p :])
        return Step(
            side, [own, white + side.white[0][0], correlated + side.correlated[0][0] + 2 * both]
        )

    start = _steps.last_covariance(found.root), silent
    kept = lanes.sweep(later, start, found.items, reverse=True)[1]
    result = lanes.restored(lanes.sweep(earlier, silent, kept)[1])
    return jnp.where(found.singular[..., None, None], np.nan, result)
