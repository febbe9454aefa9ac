"""The spectra that a periodogram is compared with: AR(1), and white noise behind common filters."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

FREQUENCIES = (np.arange(256) + 0.5) / 512  # cycles per point
LOWEST_FLOOR = 1e-5  # Over the variance. Below this, float32 cannot work out a band's power.


class Shapes(NamedTuple):
    """Candidate spectra of unit variance."""

    log_power: Float[np.ndarray, "shapes frequencies"]  # at `FREQUENCIES`
    autocorrelation: Float[np.ndarray, "shapes lags"]
    knee: Float[np.ndarray, " shapes"]  # where the power, or a drift's slow part, has halved
    is_ar1: Bool[np.ndarray, " shapes"]  # or white
    is_drift: Bool[np.ndarray, " shapes"]  # slow noise under as much white noise, or more


@functools.cache
def shapes(lags: int) -> Shapes:
    """The table, with the autocorrelation at so many `lags`."""
    f, knees = FREQUENCIES, np.geomspace(0.008, 0.4, 18)
    x = (f / knees[:, None]) ** 2
    widths = np.array([2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20])[:, None]
    averaged = (np.sinc(widths * f) / np.sinc(f)) ** 2
    poles = [(1 + (2 ** (1 / count) - 1) * x) ** -count for count in (1, 2)]
    bessel = 1 / np.polyval([0.0362, 0.0811, 0.2442, 0.6385, 1], x)  # of four poles
    butterworth = [1 / (1 + x**count) for count in (2, 4, 8)]
    interpolated = averaged**2
    low_pass = np.concatenate([*poles, bessel, *butterworth, averaged, interpolated])
    low_pass /= low_pass.mean(1, keepdims=True)
    floored = np.concatenate([low_pass + floor for floor in (0, 3e-4, 3e-3, 0.015, 0.06, 0.25)])

    def first_order(coefficients: np.ndarray) -> np.ndarray:
        return np.abs(1 - coefficients[:, None] * np.exp(2j * np.pi * f)) ** 2

    differenced = first_order(np.linspace(0.3, 1, 8))
    ar1 = 1 / first_order(np.tanh(np.arange(-40, 51) / 20))
    ringing = [1 / ((1 - x) ** 2 + x / quality**2) for quality in (1.2, 2.2)]
    drifting = np.concatenate(
        [poles[0] / poles[0].mean(1, keepdims=True) + floor for floor in (0.5, 1, 2, 4)]
    )
    power = np.concatenate([drifting, floored, *ringing, differenced, ar1])
    power = power / power.mean(1, keepdims=True) + LOWEST_FLOOR
    power /= power.mean(1, keepdims=True)
    autocorrelation = power @ np.cos(2 * np.pi * np.outer(f, np.arange(lags))) / len(f)
    knee = np.where(power < power[:, :1] / 2, f, 0.5).min(1)
    knee[: len(drifting)] = np.resize(knees, len(drifting))
    index = np.arange(len(power))
    return Shapes(
        np.log(power), autocorrelation, knee, index[::-1] < len(ar1), index < len(drifting)
    )
