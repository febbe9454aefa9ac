"""The derivative of fitted curves, by the polynomials of `sx.derivative`, and its variance."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from smoothax import _banded
from smoothax._arrays._indexing import next_mark, previous_mark
from smoothax._arrays._linalg import square_root, total
from smoothax._arrays._shapes import Curve, Mask, Points, Reals, Scalar
from smoothax._curves._curves import Curves
from smoothax._curves._layout import Layout
from smoothax._interpolation._polynomials import lagrange
from smoothax._penalty import Penalty
from smoothax._uncertainty import _differences
from smoothax._uncertainty._posterior import Posterior


class Slope(NamedTuple):
    """A derivative, per a `unit` on the scale of `x`."""

    order: int
    unit: Reals

    def factor(self, posterior: Posterior) -> Array:
        return (jnp.asarray(self.unit, posterior.scale.dtype) / posterior.step) ** self.order


class Windows(NamedTuple):
    """What the derivative at each point of one curve reads, from the last such point backwards."""

    points: list[Int[Array, " d"]]  # a short window repeats its first, with no weight
    nodes: list[Curve]  # their positions, from the point itself
    weights: list[Curve]
    missing: Bool[Array, " d"]  # where the piece of the curve is too short

    @staticmethod
    def of(layout: Layout, like: Curve, order: int, periodic: bool) -> "Windows":
        d, index = len(like), jnp.arange(len(like), dtype=np.int32)
        count, (seen, starts) = min((order + 2) | 1, d), pieces(layout, d, periodic)
        size, end = jnp.full(d, count, np.int32), index + (count - 1) // 2
        if not periodic:
            first, last = 0, d - 1
            if layout.ages is not None or layout.hidden is not None or layout.places is not None:
                first, last = previous_mark(starts, 0), next_mark(jnp.roll(starts, -1), d - 1)
            size = jnp.minimum(size, last + 1 - first)
            end = jnp.clip(index - count // 2 + size - 1, first + size - 1, last)
        points = [(end - jnp.minimum(m, size - 1)) % d for m in range(count)]

        # Sums of a few steps keep the digits that positions on a long grid would lose.
        if layout.spacing is None:
            nodes = [(end - m - index).astype(like.dtype) for m in range(count)]
        else:
            steps = [layout.spacing[jnp.maximum(point - 1, 0)] for point in points[:-1]]
            ahead = [(end - q > index).astype(like.dtype) for q in range(count - 1)]
            nodes = [
                total(step * (ahead[q] - float(q < m)) for q, step in enumerate(steps))
                for m in range(count)
            ]
        weights = [jnp.asarray(w) for w in lagrange(nodes, size, 0, order, jnp)]
        return Windows(points, nodes, weights, ~seen | (size <= order))

    def applied(self, values: Curve) -> Curve:
        return total(
            w * (values[k] - values) for w, k in zip(self.weights, self.points, strict=True)
        )

    def on_differences(self, gains: Curve | None) -> list[Curve]:
        """The same for `gains` times a curve, as a form in the differences at the window's end."""
        terms, form = self.weights, []
        if gains is not None:
            terms = [w * gains[k] for w, k in zip(terms, self.points, strict=True)]
        for k, node in enumerate(self.nodes):  # Newton's form of the polynomial
            form.append(total(terms[k:]) / math.factorial(k))
            terms = [term * (node - other) for term, other in zip(terms, self.nodes, strict=True)]
        return form


def pieces(layout: Layout, d: int, periodic: bool) -> tuple[Mask, Mask]:
    """Which points of one curve's grid have a result, and where each run of them starts."""
    index, seen = jnp.arange(d, dtype=np.int32), jnp.ones(d, bool)
    if layout.places is not None and not periodic:
        seen &= index <= layout.places.max()
    if layout.hidden is not None:
        seen &= ~layout.hidden
    starts = index == 0 if layout.ages is None else layout.ages <= 0
    return seen, starts | ~seen | ~jnp.roll(seen, 1)


def differentiated(posterior: Posterior, slope: Slope, values: Points) -> Array:
    """The derivative of `values` on the grid, as the caller had the curves."""

    def one(layout: Layout, values: Curve) -> tuple[Curve, Mask]:
        windows = Windows.of(layout, values, slope.order, posterior.penalty.periodic)
        return windows.applied(values), windows.missing

    found, missing = _banded.over_batch(one, values.ndim - 1)(posterior.curves.layout, values)
    return posterior.shown(found * slope.factor(posterior), missing)


def slope_errors(posterior: Posterior, slope: Slope) -> Array:
    """The derivative's standard errors. For a rate or a probability, by the delta method.

    They include the rounding of the stored values, which differences magnify.
    """
    likelihood, gains, kernel = posterior.likelihood, posterior.stretch, posterior.kernel
    size = 1
    if posterior.has_link:
        gains = jnp.asarray(likelihood.variance(likelihood.inverse(posterior.on_grid()[0])))
        gains /= (size := jax.lax.stop_gradient(gains.max(-1, keepdims=True)))
    level = None if gains is None else posterior.deviations**2

    def one(
        curve: Curves, penalty: Penalty, alpha: Scalar, gains: Curve | None, level: Curve | None
    ) -> tuple[Curve, Curve, Mask]:
        windows = Windows.of(curve.layout, curve.y, slope.order, penalty.periodic)
        orders = range(slope.order if level is None else 1, len(windows.points))
        own = _differences.variances(curve, penalty, alpha, kernel, orders)
        if level is not None:
            own, orders = jnp.concatenate([level[None], own]), range(orders.stop)
        form = windows.on_differences(gains)[orders.start :]
        bands = _differences.covariances(own, _differences.steps(curve, orders[:-1]))
        variance = total(
            (2 if n else 1) * form[a] * form[a + n] * covariance[windows.points[0]]
            for n, band in enumerate(bands)
            for a, covariance in enumerate(band)
        )
        magnification = functools.reduce(jnp.hypot, windows.weights)
        return square_root(jnp.maximum(variance, 0)), magnification, windows.missing

    found, magnification, missing = posterior.map(one, gains, level)
    values = abs(likelihood.inverse(posterior.on_grid())).max(0)
    # Floats lie at most epsilon times their size apart, and the error is uniform over that step.
    rounding = float(np.finfo(values.dtype).eps) / math.sqrt(12) * values * magnification
    errors = jnp.hypot(found * size * posterior.scale, jax.lax.stop_gradient(rounding))
    return posterior.shown(errors * abs(slope.factor(posterior)), missing)
