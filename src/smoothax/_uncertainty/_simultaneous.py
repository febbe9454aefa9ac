"""How many standard errors wide a band must be, to hold a whole curve.

The standardised error leaves the band either at the start of a piece, or between two neighbours.
The chance of the second depends on the angle between them, which is the arccosine of their
correlation; see Efron (1997), "The length heuristic for simultaneous hypothesis tests". For a
smooth curve these chances add up to Hotelling's tube formula. They are combined as if each point
depended on the one before alone, so that a curve which leaves twice does not count twice.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf, ndtr, ndtri
from jaxtyping import Array

from smoothax._arrays import _loops
from smoothax._arrays._linalg import square_root
from smoothax._arrays._shapes import Column, Curve, Mask, Scalar
from smoothax._curves._curves import Curves
from smoothax._penalty import Penalty
from smoothax._uncertainty import _differences
from smoothax._uncertainty._posterior import Posterior
from smoothax._uncertainty._slopes import pieces

_STEPS = 5


def critical_values(posterior: Posterior, order: int, tail: Scalar) -> Column:
    """For the curves, or for a derivative, which moves as their differences of its order do."""
    kernel = posterior.kernel
    level = None if order else posterior.deviations

    def one(curve: Curves, penalty: Penalty, alpha: Scalar, level: Curve | None) -> Array:
        d, index = curve.length, jnp.arange(curve.length, dtype=np.int32)
        seen, starts = pieces(curve.layout, d, penalty.periodic)
        if d <= order + 1:
            return -ndtri(tail / 2)[None]
        own = _differences.variances(curve, penalty, alpha, kernel, range(order or 1, order + 2))
        size = square_root(jnp.maximum(own[0], 0)) if level is None else level
        change = _differences.steps(curve, range(order, order + 1))[0] ** 2 * own[-1]
        follows = seen & (index >= 0 if penalty.periodic else _follows(starts, order))
        before = jnp.where(follows, jnp.roll(size, 1), 1)
        angles = _angles(jnp.where(follows, size, 1), before, change)
        count = jnp.sum(starts & seen, dtype=size.dtype)
        return _solved(jnp.where(follows, angles, 0), jnp.maximum(count, 1), tail)[None]

    return posterior.map(one, level)


def _follows(starts: Mask, order: int) -> Mask:
    """Where a difference of this order ends, and another of its piece ends just before."""
    return ~jnp.stack([jnp.roll(starts, k) for k in range(order + 1)]).any(0)


def _angles(one: Curve, other: Curve, change: Curve) -> Curve:
    """From two standard deviations, and the variance of the difference. The sign is ignored."""
    product = one * other
    squared_sine = (change - (one - other) ** 2) / (4 * jnp.where(product > 0, product, 1))
    return 2 * jnp.arcsin(square_root(jnp.clip(jnp.minimum(squared_sine, 1 - squared_sine), 0)))


def _solved(angles: Curve, starts: Scalar, tail: Scalar) -> Scalar:
    """Newton's method in log c, on the log of the hazard −log(chance of staying inside)."""

    def excess(log_c: Scalar) -> Scalar:
        c = jnp.exp(log_c)
        outside = 2 * ndtr(-c)
        density = jnp.exp(-(c**2) / 2) / math.sqrt(2 * math.pi)
        crossings = 2 * density / c * erf(c * angles / math.sqrt(8)).sum()
        hazard = crossings / (1 - outside) - starts * jnp.log1p(-outside)
        return jnp.log(hazard / -jnp.log1p(-tail))

    def step(_: Array, log_c: Scalar) -> Scalar:
        value, slope = jax.jvp(excess, (log_c,), (jnp.ones_like(log_c),))
        return log_c - value / slope

    start = jnp.log(independent(starts + angles.sum(), tail))
    return jnp.exp(_loops.fori_loop(0, _STEPS, step, start))


def independent(count: Array, tail: Scalar) -> Array:
    """Šidák's value for so many points. It holds for any correlation, and is exact for none."""
    return -ndtri(-jnp.expm1(jnp.log1p(-tail) / count) / 2)
