"""Which points `robust=True` leaves out."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from smoothax._compile import compiled, constant
from smoothax._denoising._local import at_points, on_grid, weighted
from smoothax._denoising._passband import passband
from smoothax._denoising._search import first_size
from smoothax._denoising._size import is_stuck
from smoothax._noise import White
from smoothax._penalty import whittaker
from smoothax._selection._criteria import standardised
from smoothax._smoothing._chunks import by_chunks
from smoothax._smoothing._curves import Curves
from smoothax._smoothing._layout import gather
from smoothax._smoothing._reweight import THRESHOLDS, reweight_all
from smoothax._smoothing._weight_rules import Points

_AMONG_SPIKES = 200.0  # the strength that spikes stand out at. It halves a period of 24 points.
_AGREES = 3.5  # noise sizes: a point this near to the curve, or to a good neighbour, is no spike


@compiled
def without_spikes(given: Curves) -> Array:
    """The weights at the caller's points, with 0 for what robust smoothing rejects outright."""

    def kept(part: Curves) -> Points:
        return jnp.where(_is_spike(standardised(constant(part))[0]), 0, at_points(part))

    return jnp.moveaxis(by_chunks(kept, given), -1, given.caller_axis)


def _is_spike(curves: Curves) -> Bool[Array, "*batch n"]:
    dtype, places = curves.y.dtype, curves.places
    size = first_size(curves, passband(White(), dtype))
    curves, y = weighted(curves, 1 / size.shape), curves.unpooled().y
    # Stuck points would set the robust scale to 0, and make a spike of every other.
    moving = weighted(curves, (~is_stuck(curves)).astype(dtype))
    settings = np.asarray(THRESHOLDS["bisquare"], dtype), (np.asarray(1e-2, dtype), 20)
    penalty = whittaker(min(2, curves.length - 1))
    found = reweight_all(moving, penalty, _AMONG_SPIKES, *settings, "bisquare", False)

    def agrees(values: Points) -> Bool[Array, "*batch n"]:
        return at_points(curves) * (y - values) ** 2 < _AGREES**2 * size.level

    rejected = (found.weights == 0) & (at_points(moving) > 0) & ~agrees(found.values)
    # The first point of a step is far from the curve too, but belongs to one side.
    good = (on_grid(curves, rejected.astype(dtype)) == 0) & (curves.observed_weights() > 0)
    widths = [(0, 0)] * (y.ndim - 1) + [(1, 1)]
    sides = jnp.pad(jnp.where(good, curves.y, np.nan), widths, constant_values=np.nan)
    before, after = (gather(side, places) for side in (sides[..., :-2], sides[..., 2:]))
    return rejected & ~agrees(before) & ~agrees(after)
