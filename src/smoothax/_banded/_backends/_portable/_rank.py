"""Whether a profile's zeros leave some points undetermined, found by counting.

The pivots cannot tell. Where several rows meet, a redundant one leaves a residue of rounding, which
takes the place of a pivot that should be 0. So the rotations are replayed on the rows' pattern. A
row is known by its lowest coordinate alone: 0 for a weight, and −1 if there is no row. When two
meet, a combination of them leaves that is as low as the lower, and so the higher one stays.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from smoothax._arrays._tracing import anywhere
from smoothax._banded._system import System


def lacks_rank(system: System) -> Bool[Array, ""]:
    """For a system with a profile, and its gaps as zero weights."""
    p, points = system.width, system.points()
    active, on = system.active(points), system.strengths_at(points) > 0
    held = points.weight > 0
    held = held if system.steps is None else held | (system.steps[:, -1] < 0)
    cut = (active & ~on & (system.strengths > 0)).any()

    def step(state: Int[Array, " p"], item: tuple[Array, Array]) -> tuple[Array, Int[Array, ""]]:
        slots = [item[0], *state]
        for passing, (_, high) in zip(item[1], system.spans, strict=True):
            for k in range(high, -1, -1):
                entering = jnp.where(passing > k, -1, passing)
                slots[k], passing = jnp.maximum(slots[k], entering), jnp.minimum(slots[k], entering)
        return jnp.stack(slots[:p]), slots[p]

    def count() -> Bool[Array, ""]:
        lows = np.array([low for low, _ in system.spans], np.int32)
        items = held.astype(np.int32) - 1, jnp.where(on, lows, -1)
        last, oldest = lax.scan(step, jnp.full(p, -1, np.int32), items)
        return cut & (jnp.append(oldest[p:], last) < 0).any()

    with jax.named_scope("singularity"):
        return lax.cond(anywhere(cut & ~held.all()), count, lambda: jnp.array(False))
