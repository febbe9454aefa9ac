"""The values of log alpha that a search tries first."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from smoothax import _banded
from smoothax._arrays import _loops
from smoothax._arrays._shapes import PerCurve
from smoothax._arrays._tracing import constant
from smoothax._curves._curves import Curves
from smoothax._penalty import Penalty, spectrum, stages
from smoothax._penalty._levels import has_zeros, stiffest, weakest
from smoothax._smoothing._precision import TOLERATED, amplification

_STEP = 0.5  # in log alpha, per order of the penalty: the smoother's reach grows by 28%
_LIGHTEST = 0.1  # alpha times the penalty's largest eigenvalue, at the low end
_LEAST_SMOOTHING = 0.02  # the share of the degrees of freedom that this removes, at least
_HEAVIEST = 30.0  # the same for a half wave over the whole curve, at the high end
_SPAN = 50.0  # the log of the widest ratio within a profile that keeps the step as it is


class Lattice(eqx.Module):
    """The values low + step · (0, 1, ..., last) of log alpha, with last < size."""

    low: PerCurve
    step: PerCurve
    last: PerCurve
    size: int = eqx.field(static=True)

    @property
    def high(self) -> PerCurve:
        return self.low + self.step * self.last

    def shared(self) -> "Lattice":
        """One lattice that covers every curve's."""
        low, step = jnp.nanmin(self.low), jnp.nanmax(self.step)
        last = jnp.minimum(jnp.round((jnp.nanmax(self.high) - low) / step), self.size - 1)
        return Lattice(low, step, last, self.size)


def lattice(curves: Curves, penalty: Penalty, shared: bool = False) -> Lattice:
    """From next to no smoothing, to next to a polynomial over each curve's observed stretch.

    With a profile, the first holds where that is greatest, and the second where it is least.
    """
    curves, penalty = constant((curves, penalty))
    d, dtype = curves.length, curves.y.dtype
    even = curves.layout.spacing is None and curves.weights.shape[-1] == 1
    size = (
        2 * math.log(d) + 10 + (0 if even else 14 if curves.layout.spacing is None else 28)
    ) / _STEP
    size = math.ceil(size * min(len(penalty.orders), 2))
    if penalty.profile is not None:
        size += math.ceil(_SPAN / _STEP / min(penalty.orders))

    def level(curve: Curves) -> Array:
        """The log of a typical weight."""
        positive = curve.weights > 0
        logs = jnp.log(jnp.where(positive, curve.weights, 1))
        return logs.sum() / jnp.maximum(positive.sum().astype(dtype), 1)

    def start(curve: Curves, penalty: Penalty) -> tuple[Array, Array]:
        top = stiffest(penalty)
        largest = spectrum(top, jnp.linspace(0, 0.5, 33, dtype=dtype)).max()
        order = jnp.nanmean(jnp.where(top.strengths > 0, np.array(penalty.orders, dtype), np.nan))
        low, step = level(curve) + jnp.log(_LIGHTEST / largest), _STEP * order
        if penalty.profile is not None:
            span = jnp.nanmax(jnp.log(top.strengths) - jnp.log(weakest(penalty).strengths))
            step *= jnp.clip(span / _SPAN, 1, 2)
        if curve.layout.spacing is not None:  # clustered points are rough on a finer scale
            low += 2 * order * jnp.maximum(jnp.log(curve.layout.spacing).mean(), -14)
            low = jnp.maximum(low, 0.8 * math.log(np.finfo(dtype).tiny))
            low = _first_that_smooths(curve, penalty, low, step)
        return low, step

    def end(curve: Curves, penalty: Penalty, low: Array, step: Array) -> Array:
        stretch, used = jnp.asarray(d, dtype), curve.observed_weights() > 0
        if curve.layout.spacing is None and (curve.gapped or len(curve.weights) > 1):
            stretch -= (jnp.argmax(used) + jnp.argmax(used[::-1])).astype(dtype)
        heaviest = jnp.log(curve.weights.max())
        slowest = jnp.asarray(1 / d, dtype) if penalty.periodic else 0.5 / stretch
        high = heaviest + jnp.log(_HEAVIEST / _least_damping(penalty, slowest))
        points = low + step * np.arange(size, dtype=dtype)
        growth = amplification(penalty, jnp.exp(points - heaviest), d, "simultaneous", jnp)
        # Far beyond the point where a warning is due, rounding would make false minima.
        trusted = growth < max(10 * TOLERATED / float(np.finfo(dtype).eps), d)
        limit = 0.8 * math.log(np.finfo(dtype).max)
        if penalty.profile is not None:
            limit -= jnp.maximum(jnp.log(stiffest(penalty).strengths.max()), 0)
        allowed = (points < high + step) & trusted & (points < limit)
        return jnp.maximum(allowed.sum() - 1, 2).astype(dtype)

    low, step = curves.without_values().map(start, penalty)
    if curves.layout.paired:  # the parts have the same gaps and weights
        low, step = low[:1], step[:1]
    last = (curves if curves.gapped else curves.without_values()).map(end, penalty, low, step)
    points = Lattice(low, step, last[:1] if curves.layout.paired else last, size)
    return points.shared() if shared else points


def _least_damping(penalty: Penalty, frequency: Array) -> Array:
    """The `spectrum` where the profile is least. Beside its zeros, any order may be alone."""
    if penalty.profile is None:
        return spectrum(penalty, frequency)
    each = jnp.stack([spectrum(stage, frequency) for _, stage in stages(weakest(penalty))])
    return jnp.where(has_zeros(penalty), each.min(where=each > 0, initial=np.inf), each.sum())


def _first_that_smooths(curve: Curves, penalty: Penalty, low: Array, step: Array) -> Array:
    """Skip the points at which the fit all but interpolates, where a few clusters set the score."""
    most = (1 - _LEAST_SMOOTHING) * jnp.sum(curve.observed_weights() > 0, dtype=low.dtype)

    def leap(low: Array, steps: Array) -> tuple[Array, None]:
        system = curve.system(penalty, jnp.exp(trial := low + steps * step))
        return jnp.where(_banded.invert(system).trace > most, trial, low), None

    return _loops.scan(leap, low, 2.0 ** jnp.arange(5, -1, -1, dtype=low.dtype))[0]
