"""Whether a model from the moments, which see only high frequencies, describes the whole blank."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smoothax._arrays._compile import compiled
from smoothax._arrays._shapes import Reals, Scalar
from smoothax._calibration._result import Calibration
from smoothax._interface._checks import warn
from smoothax._noise import correlations

_LAGS = (1, 2, 3, 4, 6, 8, 16, 32)
_MATTERS = 1.4  # a ratio of variances
_ERRORS = 4  # standard errors of the blank's own statistic, allowed on top of that


def warn_if_contradicted(samples: Reals, calibration: Calibration) -> None:
    """Compare the variance about each record's mean, and half the mean square step at some lags."""
    d = samples.shape[-1]
    lags = [lag for lag in _LAGS if lag <= d // 2]
    found, counts = map(np.asarray, _statistics(samples, calibration.scale, tuple(lags)))
    model = np.asarray(correlations(calibration.noise, d), float)
    in_the_mean = (2 * np.sum((1 - np.arange(d) / d) * model) - 1) / d
    with np.errstate(all="ignore"):
        ratios = found / (1 - np.array([in_the_mean, *model[lags]]))
        memory = np.array([np.clip(2 * found[0] / found[1], 1, d), *lags])
        excess = np.abs(np.log(ratios)) - _ERRORS * np.sqrt(2 * memory / counts)
    wrong = np.flatnonzero(excess > np.log(_MATTERS))
    if wrong.size:
        k = wrong[0]
        what = f"the variance of their steps at lag {lags[k - 1]}" if k else "their variance"
        warn(
            f"The model that the moments give contradicts `samples`: {what} is {ratios[k]:.2g} "
            "times the model's. The moments see only high frequencies. Unless the blanks drift, "
            'use `sx.calibrate(samples, sx.Spectral(), method="spectrum")`.'
        )


@compiled
def _statistics(
    samples: Float[Array, "*n d"], scale: Scalar, lags: tuple[int, ...]
) -> tuple[Float[Array, " lags+1"], Float[Array, " lags+1"]]:
    centred = (samples - jnp.nanmean(samples, -1, keepdims=True)) / scale
    squares = [centred**2, *((centred[..., k:] - centred[..., :-k]) ** 2 / 2 for k in lags)]
    counts = [jnp.sum(~jnp.isnan(square), dtype=samples.dtype) for square in squares]
    return jnp.stack([jnp.nanmean(square) for square in squares]), jnp.stack(counts)
