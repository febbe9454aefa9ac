"""Finding the basin of a criterion with rough fits, each of which starts from the one before."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from smoothax._arrays import _loops
from smoothax._arrays._shapes import Flags, PerCurve, Points
from smoothax._arrays._tracing import anywhere
from smoothax._selection._lattice import Lattice

# From alpha and a first θ: the scores, a floor under those at any greater alpha, and the next θ.
Attempt = Callable[[PerCurve, Points], tuple[PerCurve, PerCurve, Points]]

_MARGIN = 1e-3  # by which a floor must be above the best score, lest rounding end the walk


class _Visit(NamedTuple):
    place: PerCurve
    score: PerCurve
    theta: Points


class _Walk(NamedTuple):
    latest: _Visit
    best: _Visit
    fallen: Flags  # whether any score was below the one before
    goes_on: Bool[Array, ""]


def basin(
    attempt: Attempt, start: Points, points: Lattice, interior: bool
) -> tuple[Lattice, Points]:
    """A few points around the best one, and θ there.

    The scores have the shape of `points.last`. With `interior`, any local minimum is preferred to
    the low end.
    """
    eps, zero = np.finfo(start.dtype).eps, jnp.zeros_like(points.last)

    def step(old: _Walk) -> _Walk:
        place, least = old.latest.place + 1, old.best.score
        score, floor, theta = attempt(jnp.exp(points.low + points.step * place), old.latest.theta)
        score = jnp.where((place <= points.last) & ~jnp.isnan(score), score, np.inf)
        falls = score < old.latest.score

        # The criteria level off at the high end, where rounding alone would pick the lowest point.
        level = (place == points.last) & (score - least <= 8 * eps * jnp.abs(least))
        better = (score < least) | level | (interior & falls & ~old.fallen)
        best = _Visit(
            jnp.where(better, place, old.best.place),
            jnp.where(better, score, least),
            jnp.where(better[..., None], theta, old.best.theta),
        )
        hopeful = (place < points.last) & ~(floor >= best.score + _MARGIN * jnp.abs(best.score))
        return _Walk(_Visit(place, score, theta), best, old.fallen | falls, anywhere(hopeful))

    before, worst = _Visit(zero - 1, zero - np.inf, start), _Visit(zero, zero + np.inf, start)
    first = _Walk(before, worst, zero > 0, jnp.array(True))
    with jax.named_scope("lattice"):
        best = _loops.while_loop(lambda walk: walk.goes_on, step, first).best
    # Two points follow it, since a search takes its last point as it is if that is the lowest.
    skipped = jnp.clip(best.place - 1, 0, points.last - 2)
    low, last = points.low + points.step * skipped, jnp.minimum(points.last - skipped, 3)
    return Lattice(low, points.step, last, 4), best.theta
