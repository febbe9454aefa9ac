"""The plain check of an automatic choice of alpha, and the alpha to fall back on."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from smoothax._arrays._compile import compiled
from smoothax._arrays._shapes import Flags, PerCurve, Points
from smoothax._arrays._tracing import anywhere, constant
from smoothax._curves._chunks import chunked
from smoothax._curves._curves import Curves
from smoothax._penalty import Penalty
from smoothax._selection._criteria import Assessment
from smoothax._selection._jointly import shares_what_was_removed
from smoothax._selection._leftover import hum, is_mostly_flat, staircase
from smoothax._selection._removed import judge_removed
from smoothax._selection._search import bisect
from smoothax._smoothing._smooth import smooth_one

_SAFE = 0.25  # the share of the white noise's variance that the fallback removes
_SPAN, _HALVINGS = 50.0, 9  # of the search, in log alpha
_ROUGH = 0.2  # A curve that keeps less of its degrees of freedom has no hum left.
_smoothed = functools.partial(smooth_one, scheme="simultaneous")


class Guard(NamedTuple):
    weights: Points  # what is known of the noise's size
    # How far log alpha may rise. It is None where the network chose, which sees a batch in chunks,
    # and knows of hum, of staircases and of what the curves share.
    highest: PerCurve | None = None


class Suspicion(NamedTuple):
    """What a quick look at the residuals shows."""

    doubtful: Flags
    lost: Flags  # whether signal was removed
    suspect: Flags  # that, or whether noise may be left
    white: PerCurve  # a bound on the variance of white noise, where signal was lost
    of_any: Bool[Array, ""]  # whether any curve is suspect


def suspected(curves: Curves, first: Assessment, guard: Guard) -> Suspicion:
    """Of standardised curves, and the `first` choice for them."""
    curves, first, guard = constant((curves, first, guard))
    y = _observed(curves, guard)
    doubtful, lost, white = judge_removed(y, guard.weights, first)
    suspect = lost
    if guard.highest is not None:
        suspect |= is_mostly_flat(y, first.points) | (first.edf > _ROUGH * first.points)
        doubtful |= shares_what_was_removed(y, first.values, curves.layout.paired)
    return Suspicion(doubtful, lost, suspect, white, anywhere(suspect))


@compiled
def corrected(
    curves: Curves,
    penalty: Penalty,
    alpha: PerCurve,
    first: Assessment,
    guard: Guard,
    suspicion: Suspicion,
) -> tuple[PerCurve, Flags, Bool[Array, ""]]:
    """A safe alpha; where it is not the given one; and whether that is so anywhere."""
    curves, penalty, first, guard = constant((curves, penalty, first, guard))
    (weights, highest), (_, lost, suspect, white, _) = guard, suspicion
    y, start = _observed(curves, guard), jnp.log(constant(alpha))

    def voted(flags: Flags) -> Flags:
        """A shared alpha moves if most curves need it, and a complex curve's if a part does."""
        if curves.layout.paired and alpha.ndim:
            return jnp.broadcast_to(flags.any(0, keepdims=True), alpha.shape)
        return flags if flags.ndim == alpha.ndim else 2 * flags.sum() > (first.edf > 0).sum()

    left = [] if highest is None else [staircase(y, first.points), hum(y)]
    left = [(found & suspect & ~test(first.values), test) for found, test in left]
    lower = voted(lost)
    moved = functools.reduce(jnp.logical_or, (voted(found) for found, _ in left), lower)

    def is_too_smooth(log_alpha: PerCurve) -> Flags:
        values = curves.map(_smoothed, penalty, jnp.exp(log_alpha), over=chunked(curves))
        too_smooth = jnp.nanmean(weights * (y - values) ** 2, -1) > _SAFE * white
        for found, test in left:
            too_smooth = jnp.where(found & ~lost, test(values), too_smooth)
        return voted(too_smooth)

    top = start if highest is None else jnp.maximum(highest, start)
    ends = jnp.where(lower, start - _SPAN, start), jnp.where(lower, start, top)
    any_moved = anywhere(moved)
    safe = bisect(is_too_smooth, *ends, jnp.where(any_moved, _HALVINGS, 0))
    return jnp.where(moved, jnp.exp(safe), alpha), moved, any_moved


def _observed(curves: Curves, guard: Guard) -> Points:
    """With NaN where there is no weight."""
    weights = guard.weights
    return curves.y if weights.shape[-1] == 1 else jnp.where(weights > 0, curves.y, np.nan)
