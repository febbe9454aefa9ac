"""The alpha that gives a curve the degrees of freedom that were asked for."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from smoothax import _banded
from smoothax._arrays import _loops
from smoothax._arrays._compile import compiled
from smoothax._curves._curves import Curves
from smoothax._penalty import Penalty
from smoothax._selection._lattice import lattice

_MARGIN = 12.0  # in log alpha, beyond the range that `fit` searches


@compiled
def solve_for_edf(given: Curves, penalty: Penalty, target: Any) -> Array:
    curves, unit = given.normalised()
    curves = curves if curves.gapped else curves.without_values()

    def one(curve: Curves, penalty: Penalty, target: Array, low: Array, high: Array) -> Array:
        def excess(log_alpha: Array) -> Array:
            return _banded.invert(curve.system(penalty, jnp.exp(log_alpha))).trace - target

        def bisect(function: Any, _: Array) -> Array:
            def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
                middle = (ends[0] + ends[1]) / 2
                rough = function(middle) > 0
                return jnp.where(rough, middle, ends[0]), jnp.where(rough, ends[1], middle)

            return _loops.fori_loop(0, np.finfo(low.dtype).nmant + 2, halve, (low, high))[0]

        def divide(slope: Any, b: Array) -> Array:
            rate = slope(jnp.ones_like(b))
            return b / jnp.where(rate < 0, rate, -1)  # 0 would spoil the other curves' gradients

        reached = (excess(low) > 0) & (excess(high) < 0)
        root = lax.custom_root(excess, _loops.varying_with(low, reached), bisect, divide)
        return jnp.where(reached, jnp.exp(root), np.nan)

    points = lattice(curves, penalty)
    alpha = curves.map(one, penalty, target, points.low - _MARGIN, points.high + _MARGIN)
    return jnp.broadcast_to(alpha * unit, given.batch)
