"""Averages along a curve and over a batch, and weights on the grid and at the caller's points."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from smoothax import _banded
from smoothax._penalty import system, whittaker
from smoothax._smoothing._curves import Curves
from smoothax._smoothing._layout import gather
from smoothax._smoothing._weight_rules import PerCurve, Points

_FIRST_ORDER = whittaker(1)


def local_mean(values: Points, mass: Points, stiffness: Points) -> tuple[Points, Points]:
    """A weighted mean whose weights fall off exponentially, and 1 / the mass that it rests on.

    It is smoothing of order 1. Between a point and the one before it, the weights fall by about
    exp(−√(mass / stiffness)).
    """

    def one(values: Array, mass: Array, stiffness: Array) -> tuple[Array, Array]:
        plain = system(_FIRST_ORDER, jnp.ones((), mass.dtype), mass, None, None, None, len(mass))
        found = _banded.posterior(plain.replace(profile=stiffness[None]), values)
        return found.values, found.variances / 2

    return _banded.over_batch(one, values.ndim - 1)(*jnp.broadcast_arrays(values, mass, stiffness))


def mean(values: Points, mass: Points) -> PerCurve:
    """The weighted mean of each curve, or 0 if it has no mass."""
    total = jnp.broadcast_to(mass, values.shape).sum(-1, keepdims=True)
    summed = jnp.where(mass > 0, mass * values, 0).sum(-1, keepdims=True)
    return summed / jnp.maximum(total, np.finfo(values.dtype).tiny)


def over_curves(values: Points) -> Points:
    """The sum over a batch, as a batch of one. Curves that cannot be fitted have no say."""
    finite = jnp.where(jnp.isfinite(values), values, 0)
    return finite.sum(tuple(range(values.ndim - 1)), keepdims=True)


def on_grid(curves: Curves, values: Points) -> Points:
    """The sum over the caller's points at each place."""
    if curves.places is None:
        return values
    grid = jnp.zeros_like(values, shape=curves.y.shape)
    return jax.vjp(lambda grid: gather(grid, curves.places), grid)[1](values)[0]


def weighted(curves: Curves, factors: Points) -> Curves:
    """Arranged curves, with their weights multiplied by a factor for each place on the grid."""
    ties = curves.ties
    ties = ties and ties._replace(weights=ties.weights * gather(factors, curves.places))
    return curves.replace(weights=curves.weights * factors, ties=ties)


def at_points(curves: Curves) -> Points:
    """The weights at the caller's points, with 0 in the gaps."""
    points = curves.unpooled()
    return jnp.broadcast_to(points.observed_weights(), points.y.shape)
