"""The alpha that gives a curve the degrees of freedom that were asked for."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from smoothax import _banded
from smoothax._arrays import _loops
from smoothax._arrays._compile import compiled
from smoothax._arrays._shapes import PerCurve
from smoothax._curves._curves import Curves
from smoothax._interface._status import Outcome, Status, any_status
from smoothax._penalty import Penalty
from smoothax._selection._lattice import lattice
from smoothax._selection._search import bisect

_MARGIN = 12.0  # in log alpha, beyond the range that `fit` searches


@compiled
def solve_for_edf(given: Curves, penalty: Penalty, target: ArrayLike) -> Outcome[PerCurve]:
    """It is `INVALID` if no curve can reach its target."""
    curves, unit = given.normalised()
    curves = curves if curves.gapped else curves.without_values()

    def one(curve: Curves, penalty: Penalty, target: Array, low: Array, high: Array) -> Array:
        def excess(log_alpha: Array) -> Array:
            return _banded.invert(curve.system(penalty, jnp.exp(log_alpha))).trace - target

        def search(function: Callable[[Array], Array], _: Array) -> Array:
            return bisect(lambda t: ~(function(t) > 0), low, high, np.finfo(low.dtype).nmant + 2)

        def divide(slope: Callable[[Array], Array], b: Array) -> Array:
            rate = slope(jnp.ones_like(b))
            return b / jnp.where(rate < 0, rate, -1)  # 0 would spoil the other curves' gradients

        reached = (excess(low) > 0) & (excess(high) < 0)
        root = lax.custom_root(excess, _loops.varying_with(low, reached), search, divide)
        return jnp.where(reached, jnp.exp(root), np.nan)

    points = lattice(curves, penalty)
    alpha = curves.map(one, penalty, target, points.low - _MARGIN, points.high + _MARGIN)
    alpha = jnp.broadcast_to(alpha * unit, given.batch)
    return Outcome(alpha, any_status((jnp.isnan(alpha).all() & bool(alpha.size), Status.INVALID)))
