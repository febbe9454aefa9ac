"""Whether a plateau in the spectrum is filtered noise, or signal.

The spectrum alone cannot say. But noise is neither sparse, nor periodic, nor shared by a batch.
To remove signal does far more harm than to leave noise, so what stays in doubt is mostly kept.
"""

import math

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from smoothax._estimation._log_power import LogPower, log_expected_of
from smoothax._estimation._periodogram import Periodogram
from smoothax._estimation._shapes import FREQUENCIES

Power = Float[Array, " frequencies"]  # at `FREQUENCIES`, in the units of the periodogram

# Frequencies are in cycles per point.
_KURTOSIS = (2.1, 4.0)  # A cycle has less than Gaussian noise's 3, and spikes have more.
_CYCLE = 2.2  # Standard errors by which a band must exceed twice a slower one.
_NARROWEST = 0.07  # Above a white floor, a lower knee is as likely that of well-sampled peaks.
_NARROWEST_GAPPED = 0.055  # The same where the floor may be only what the gaps leak.
_TOP = 0.3  # A floor is looked for above this.
_SOME_FREEDOM, _MUCH_FREEDOM = 40, 80  # On the plateau.


def judge_plateau(
    found: Periodogram, logs: LogPower, power: Power, knee: Array, freedom: Array, fits_best: Array
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether to smooth the plateau away as noise, and whether that choice is in doubt.

    The fitted `power` has fallen to half at the `knee`, below which lie so many degrees of
    `freedom`. It `fits_best` if no spectrum that rises with no plateau fits better.
    """
    near_knee = jnp.exp(-4 * jnp.log(logs.frequency / (0.8 * knee)) ** 2)
    shared = jnp.exp(jnp.average(jnp.log(found.shared), weights=near_knee))
    # Where shared signal fills the plateau the best alpha keeps all of it, and GCV would not.
    is_signal = (shared > 3) | (_has_cycle(logs) & (knee < 0.45))
    is_signal |= (found.kurtosis < _KURTOSIS[0]) | (found.kurtosis > _KURTOSIS[1])

    # Smooth random signal has a plateau too. That is less likely if some other signal stands out,
    # by its size or since the curves agree on it, and least likely if they are repeats.
    prominence = found.variance / power.mean()
    agree = (found.agreement > jnp.maximum(0.2, 4 / jnp.sqrt(freedom + 1))) & (shared < 1.3)
    stands_out = (prominence > 2) | agree
    repeats = agree & are_repeats(found)

    # Such signal usually lies above a floor of white noise, so a floor calls for more evidence.
    floor = _has_floor(found, logs, power)
    wide = jnp.where(_is_leak(found, logs, power), knee > _NARROWEST_GAPPED, knee > _NARROWEST)
    is_noise = jnp.where(
        floor,
        stands_out & fits_best & (freedom > _SOME_FREEDOM) & (wide | repeats),
        stands_out | (freedom > _MUCH_FREEDOM),
    )
    is_certain = is_noise & jnp.where(floor, wide, agree | (prominence > 1.25))
    return is_noise & ~is_signal, ~is_certain & ~is_signal


def are_repeats(found: Periodogram) -> Bool[Array, ""]:
    """Whether long curves share most of what they hold, and differ by something Gaussian."""
    return (found.agreement > 0.5) & (found.kurtosis < 3.4) & (found.response.shape[1] > 64)


def _has_cycle(logs: LogPower) -> Bool[Array, ""]:
    """Whether the power rises with frequency somewhere that a low-pass filter leaves flat."""
    variance = logs.sampling + logs.model
    rise = (logs.value[:, None] - logs.value - math.log(2)) / jnp.sqrt(variance[:, None] + variance)
    slower, faster = logs.frequency, logs.frequency[:, None]
    return rise.max(where=(slower > 0.02) & (slower < faster) & (faster < 0.25), initial=0) > _CYCLE


def _has_floor(found: Periodogram, logs: LogPower, power: Power) -> Bool[Array, ""]:
    """Whether the highest bands are flat, or none is nearly empty: there may be white noise."""
    top = logs.frequency > _TOP
    values = logs.value - jnp.log(found.response[:, 0] * power.mean())
    weights = 1 / (logs.sampling[top] + 0.15**2)
    unevenness = jnp.mean(weights * (values[top] - jnp.average(values[top], weights=weights)) ** 2)
    return (unevenness < 2.5) | (values.min() > math.log(0.03))


def _is_leak(found: Periodogram, logs: LogPower, power: Power) -> Bool[Array, ""]:
    """Whether the highest bands hold little more than the gaps leak into them from the rest."""
    leak = log_expected_of(found, jnp.where(FREQUENCIES < 0.25, power, 0))
    return jnp.mean((logs.value - leak)[logs.frequency > _TOP]) < math.log(4)
