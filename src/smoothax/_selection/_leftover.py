"""Noise that a criterion may leave, since it takes it for signal: roughness, steps and hum."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from smoothax._arrays import _loops
from smoothax._arrays._indexing import minus, shifted
from smoothax._arrays._shapes import Flags, PerCurve, Points
from smoothax._arrays._tracing import anywhere, constant
from smoothax._curves._curves import Curves

Finding = tuple[Flags, Callable[[Points], Flags]]  # who has it; whether smoothed values go too far

_MOST_KEPT = 0.4  # of the degrees of freedom. A short curve is allowed a parabola's three more.
_SMOOTH = 1e-3  # A curve has no noise to speak of if its fourth differences are this share of it.
_FEWEST_STEPS = 4
_BEYOND = 2e-4  # the mean square by which a curve may miss the rounding intervals, in steps
_SLOWEST_HUM = 0.14  # cycles per point. A slower wave is sampled well enough to be signal.
_HUM_LEFT = 0.1  # of its amplitude
_LAGS = range(20, 26)  # Filtered noise has lost its phase by then.


def is_unresolved(
    curves: Curves, edf: Array, ambiguous: Bool[ArrayLike, ""] | None
) -> Array | bool:
    """Whether the noise is `ambiguous`, or a rough curve was hardly smoothed. None marks none."""
    if ambiguous is None:
        return False
    used = curves.observed_weights() > 0
    kept = edf > _MOST_KEPT * used.sum(-1, dtype=edf.dtype) + 3

    def is_rough() -> Array:
        y = jnp.where(used, constant(curves.y), jnp.nan)
        size = jnp.nanmax(y, axis=-1) / 2 - jnp.nanmin(y, axis=-1) / 2
        # Where gaps leave no five points in a row this is NaN, and the curve may be noisy.
        return ~(jnp.nanmean(jnp.abs(jnp.diff(y, 4, axis=-1)), axis=-1) <= _SMOOTH * size)

    with jax.named_scope("hardly_smoothed"):
        return ambiguous | _loops.cond(anywhere(kept), lambda: kept & is_rough(), lambda: kept)


def is_mostly_flat(y: Points, count: PerCurve) -> Flags:
    return 2 * jnp.sum(y[..., 1:] == y[..., :-1], -1, dtype=np.float32).astype(y.dtype) > count


def staircase(y: Points, count: PerCurve) -> Finding:
    """A slow reading in steps of one size. Every curve that rounds to it fits it. NaN is a gap."""
    steps = jnp.abs(minus(y[..., 1:], y[..., :-1]))
    size = steps.min(-1, keepdims=True, where=steps > 0, initial=np.inf)
    single = (steps > 0) & (steps < 1.5 * size)
    alone = jnp.sum(single[..., 1:] & (steps[..., :-1] == 0), -1)
    span = (jnp.nanmax(y, -1) - jnp.nanmin(y, -1)) / size[..., 0]
    found = (span > _FEWEST_STEPS - 0.5) & (2 * alone > jnp.sum(steps > 0, -1))

    def too_smooth(values: Points) -> Flags:
        beyond = jnp.maximum(jnp.abs(y - values) / size - 0.5, 0)
        return ~(jnp.nanmean(beyond**2, -1) < _BEYOND)

    return found & is_mostly_flat(y, count), too_smooth


def hum(y: Points) -> Finding:
    """A fast, steady wave that makes most of a curve's roughness, and not most of the curve."""

    def bends(values: Points) -> Points:
        return jnp.nan_to_num(jnp.diff(jnp.where(jnp.isnan(y), np.nan, values), 2))

    known = bends(y) != 0
    clipped = jnp.tanh(bends(y) / (4 * jnp.mean(jnp.abs(bends(y)), -1, where=known, keepdims=True)))
    later = [shifted(clipped, k) for k in _LAGS]
    rho = jnp.stack([jnp.sum(clipped * each, -1) for each in later]) / jnp.sum(clipped**2, -1)
    # A wave's autocorrelation obeys ρ(k − 1) + ρ(k + 1) = 2 cos ω ρ(k).
    middle, sides = rho[1:-1], (rho[:-2] + rho[2:]) / 2
    power = jnp.sum(middle**2, 0)
    cosine = jnp.sum(middle * sides, 0) / power
    steady = (power > 0.6) & (jnp.sum((sides - cosine * middle) ** 2, 0) < 0.02 * power)
    variance = jnp.mean(bends(y) ** 2, -1, where=known) / (2 - 2 * cosine) ** 2
    found = steady & (jnp.arccos(cosine.clip(-1)) > 2 * np.pi * _SLOWEST_HUM)
    found &= (known.sum(-1) > 4 * _LAGS.stop) & (2 * variance < jnp.nanvar(y, -1))
    wave = sum(each * weight[..., None] for each, weight in zip(later, rho, strict=True))

    def amplitude(values: Points) -> PerCurve:
        return jnp.sum(wave * bends(values), -1)

    def too_smooth(values: Points) -> Flags:
        is_modest = jnp.nanmean((y - values) ** 2, -1) < 1.5 * variance
        return ~(is_modest & (amplitude(values) > _HUM_LEFT * amplitude(y)))

    return found, too_smooth
