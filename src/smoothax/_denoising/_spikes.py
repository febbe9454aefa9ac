"""Which points `robust=True` leaves out, and which are exact."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from smoothax._arrays._compile import compiled
from smoothax._arrays._indexing import gather, minus, next_mark, previous_mark, shifted
from smoothax._arrays._shapes import Column, Points
from smoothax._arrays._tracing import constant
from smoothax._curves._chunks import by_chunks
from smoothax._curves._curves import Curves
from smoothax._curves._ties import profile_on_grid
from smoothax._penalty import whittaker
from smoothax._reweighting._reweight import THRESHOLDS, reweight_all
from smoothax._selection._criteria import standardised
from smoothax._selection._removed import local_variance
from smoothax._smoothing._iteration import Stop

_AMONG_SPIKES = 200.0  # the strength that spikes stand out at. It halves a period of 24 points.
_AGREES = 3.5  # noise sizes: a point this near to the curve, or to a good neighbour, is no spike
_EDGE = range(-1, 3)  # the points around an exact step that are left free
_RANGE = 63  # points over which the noise's size is averaged


@compiled
def without_spikes(given: Curves) -> Array:
    """The weights at the caller's points, with 0 for what robust smoothing rejects outright."""

    def kept(part: Curves) -> Points:
        return jnp.where(_is_spike(standardised(constant(part))[0]), 0, part.weights_at_points())

    return jnp.moveaxis(by_chunks(kept, given), -1, given.layout.caller_axis)


def _is_spike(curves: Curves) -> Bool[Array, "*batch n"]:
    dtype, places = curves.y.dtype, curves.layout.places
    noisy, step = _noise_and_step(curves.y)
    variance = jnp.where(noisy, local_variance(_squared_steps(curves), _RANGE), (step / 4) ** 2)
    curves, y = curves.weighted(1 / variance), curves.unpooled().y
    # Stuck points would set the robust scale to 0, and make a spike of every other.
    moving = curves.weighted((~(noisy & _is_stuck(curves))).astype(dtype))
    threshold, stop = np.asarray(THRESHOLDS["bisquare"], dtype), Stop(np.asarray(1e-2, dtype), 20)
    penalty = whittaker(min(2, curves.length - 1))
    found = reweight_all(moving, penalty, _AMONG_SPIKES, "bisquare", threshold, stop, False).result

    def agrees(values: Points) -> Bool[Array, "*batch n"]:
        return curves.weights_at_points() * (y - values) ** 2 < _AGREES**2

    rejected = (found.weights == 0) & (moving.weights_at_points() > 0) & ~agrees(found.values)
    # The first point of a step is far from the curve too, but belongs to one side.
    marks = rejected.astype(dtype)
    marks = marks if places is None else profile_on_grid(marks, places, curves.length)
    good = (marks == 0) & (curves.observed_weights() > 0)
    sides = jnp.where(good, curves.y, np.nan)
    before, after = (gather(shifted(sides, k, np.nan), places) for k in (-1, 1))
    return rejected & ~agrees(before) & ~agrees(after)


def _squared_steps(curves: Curves) -> Points:
    """From one observation to the next, over their variance under white noise."""
    weights = jnp.broadcast_to(curves.observed_weights(), curves.y.shape)
    before = shifted(previous_mark(weights > 0, -1), -1, -1)
    variances = 1 / weights + 1 / gather(weights, before)
    return jnp.where(before < 0, 0, minus(curves.y, gather(curves.y, before)) ** 2 / variances)


def exact_edges(y: Points) -> Bool[Array, "*batch d"]:
    """Where a curve without noise changes, unless most of its changes are one step of rounding.

    If the edges would leave no flat stretch between them, it is noise that is sampled and held.
    """
    (noisy, step), rise = _noise_and_step(y), jnp.abs(_rise_and_fall(y)[0])
    changes = (rise > 0).sum(-1)
    exact = 2 * (rise > 1.5 * step).sum(-1) >= changes
    exact &= (len(_EDGE) + 1) * changes <= jnp.isfinite(rise).sum(-1)
    edges = jnp.any(jnp.stack([shifted(rise, k) > 0 for k in _EDGE]), 0)
    return ~noisy & exact[..., None] & edges


def _rise_and_fall(y: Points) -> tuple[Points, Points]:
    """Above each neighbour."""
    return minus(y, shifted(y, -1, np.nan)), minus(y, shifted(y, 1, np.nan))


def _noise_and_step(y: Points) -> tuple[Bool[Array, "*batch 1"], Column]:
    """A curve has no noise if it is mostly flat and seldom turns. With that, its least step."""
    rise, fall = _rise_and_fall(y)
    step = jnp.abs(rise).min(-1, where=jnp.abs(rise) > 0, initial=1e3, keepdims=True)
    turns = (rise * fall > 0) & ((rise != fall) | (jnp.abs(rise) < 1.5 * step))  # not a lone spike
    noisy = (2 * jnp.sum(rise == 0, -1) < jnp.isfinite(rise).sum(-1)) | (turns.sum(-1) > 4)
    return noisy[..., None], step


def _is_stuck(curves: Curves) -> Bool[Array, "*batch d"]:
    """Runs of one value, as from clipping, padding, rounding or low counts, of weighted curves.

    A run that the curve jumps into and out of may be a fill value, and is judged like any burst.
    """
    weights = curves.observed_weights()
    rise, fall = _rise_and_fall(curves.y)
    first, last = previous_mark(rise != 0, 0), next_mark(fall != 0, curves.length - 1)
    jumps = (weights * gather(step, end) ** 2 for step, end in ((rise, first), (fall, last)))
    return (rise == 0) & (fall == 0) & ~(jnp.fmin(*jumps) > 2 * _AGREES**2)
