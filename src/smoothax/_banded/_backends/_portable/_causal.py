"""The one-sided smoother: at each point, the last point of the solve up to it.

After point j the factor's triangle holds all that the points so far say about the state, and its
first row is about the value alone. So each row carries its target through the rotations, and the
first row's target is the result. That is a Kalman filter in square-root information form.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from smoothax._banded._backends._portable import _steps
from smoothax._banded._backends._portable._lanes import Lanes, Step, Vector
from smoothax._banded._backends._portable._steps import Triangle
from smoothax._banded._system import Point


def causal(lanes: Lanes, y: Array) -> tuple[Array, Array]:
    """The values, or NaN while the points so far do not determine them; and the gaps' count."""
    system, p = lanes.system, lanes.width
    floor = jnp.maximum(system.floor, np.finfo(y.dtype).tiny)

    def step(carry: tuple[Triangle, Vector, Array, Array], point: Point, value: Array) -> Step:
        (triangle, targets, observed, centre), seen = carry, point.weight > 0
        centre = jnp.where(seen & (observed == 0), value, centre)  # subtracted, to round less
        targets = [jnp.where(seen, value - centre, 0), *targets]
        (pivots, rows), targets = _steps.absorbed(lanes, triangle, point, targets)
        observed = jnp.where(seen, observed + 1, observed)
        known = seen | ((observed >= system.nullity) & (pivots[0] >= floor))
        state = Triangle(pivots[:p], rows[:p]), targets[:p], observed, centre
        gap = ~seen & (point.position >= 0)
        return Step(state, [jnp.where(known, targets[0] + centre, np.nan)], [gap])

    _, values, (gaps,) = lanes.sweep(step, (Triangle.empty(p), [0] * p, 0, 0), lanes.along(y))
    return lanes.restored(values).squeeze(-2), gaps
