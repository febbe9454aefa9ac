"""Damped BFGS in a trust region, within bounds, for a few coordinates such as log strengths.

Each step costs one value and gradient, and has no inner loop. So under `vmap` no problem waits for
the line search of another. A refused point still teaches the model its curvature.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smoothax._arrays._linalg import product
from smoothax._arrays._shapes import Scalar

Vector = Float[Array, " k"]

_WIDEST, _SHORTEST = 4.0, 1e-4  # of a step in any coordinate
_DAMPING = 0.2  # Powell's: the least share of the curvature along a step that an update keeps
_FLAT, _FALLEN = 1e-6, 1e-3  # the last slope over the value, and over the steepest slope met


class Model(NamedTuple):
    """The best point so far, and the quadratic around it that is trusted within the `radius`."""

    point: Vector
    value: Scalar
    gradient: Vector
    hessian: Float[Array, "k k"]
    radius: Scalar
    steepest: Scalar

    @staticmethod
    def empty(point: Vector) -> "Model":
        zero = jnp.zeros_like(point[0])
        return Model(point, zero + np.inf, 0 * point, jnp.diag(0 * point), zero + 1, zero)

    def updated(self, trial: Vector, value: Scalar, gradient: Vector) -> "Model":
        """The model after the loss has been evaluated at one more point."""
        step, first = trial - self.point, self.value == np.inf
        valid = jnp.isfinite(value) & jnp.isfinite(gradient).all()
        hessian = _bfgs(self.hessian, step, gradient - self.gradient)
        hessian = jnp.where(valid & jnp.isfinite(hessian).all(), hessian, self.hessian)
        # Where a strength fades in or out the loss is like exp(±u), and this is its curvature.
        hessian = jnp.where(first & valid, jnp.diag(jnp.abs(gradient)), hessian)
        length, slope = jnp.abs(step).max(), jnp.abs(gradient).max()
        radius = jnp.clip(2 * length, self.radius, _WIDEST)
        taken = Model(trial, value, gradient, hessian, radius, jnp.maximum(self.steepest, slope))
        refused = self._replace(hessian=hessian, radius=length / 2)
        return jax.tree.map(
            lambda a, b: jnp.where(valid & (value < self.value), a, b), taken, refused
        )

    def proposal(self, low: Vector, high: Vector) -> tuple[Vector, Bool[Array, ""]]:
        """The point to try next, and whether the search has converged instead."""
        # A start may lie outside the bounds.
        low, high = jnp.minimum(low, self.point), jnp.maximum(high, self.point)
        held = jnp.where(self.gradient > 0, self.point <= low, self.point >= high)
        gradient = jnp.where(held, 0, self.gradient)
        slope = jnp.abs(gradient).max()
        # Each coordinate is held back by its own slope, so that a faint one moves as far as any.
        ridge = jnp.abs(gradient) / self.radius + float(np.finfo(gradient.dtype).eps) ** 2
        hessian = jnp.where(held | held[:, None], 0, self.hessian) + jnp.diag(ridge)
        step = -jnp.linalg.solve(hessian, gradient)
        length = jnp.abs(step).max()
        goes_on = slope > jnp.minimum(_FLAT * jnp.abs(self.value), _FALLEN * self.steepest)
        goes_on &= jnp.minimum(length, self.radius) > _SHORTEST
        step *= jnp.minimum(1, self.radius / length)
        return jnp.clip(self.point + jnp.where(goes_on, step, 0), low, high), ~goes_on


def _bfgs(hessian: Float[Array, "k k"], step: Vector, change: Vector) -> Float[Array, "k k"]:
    expected = product(hessian, step)
    modelled, seen = product(step, expected), product(step, change)
    share = jnp.where(seen < _DAMPING * modelled, (1 - _DAMPING) * modelled / (modelled - seen), 1)
    change = share * change + (1 - share) * expected
    gained, lost = (jnp.outer(v, v / product(step, v)) for v in (change, expected))
    return hessian + gained - lost
