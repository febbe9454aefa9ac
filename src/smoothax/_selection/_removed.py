"""Whether what a smoother removed could be noise.

White noise shows in full in the fourth differences of a curve, so they bound its variance. More
may be removed only if it looks like correlated noise: it wiggles often, and all along the curve.
"""

import jax
import jax.numpy as jnp
import numpy as np

from smoothax._arrays import _loops
from smoothax._arrays._indexing import shifted
from smoothax._arrays._linalg import total
from smoothax._arrays._shapes import Flags, PerCurve, Points
from smoothax._arrays._tracing import anywhere
from smoothax._selection._criteria import Assessment

_LOG_CHI_SQUARED = -1.27  # the mean log of a squared standard normal
_TAPS = {-2: 1, -1: -4, 0: 6, 1: -4, 2: 1}
_MOST_RISK = 1.3  # Stein's estimate of the error, over the raw data's
_MANY, _PEAKED = 28, 7  # wiggles, from which it may be noise; kurtosis, from which it may not


def judge_removed(y: Points, weights: Points, found: Assessment) -> tuple[Flags, Flags, PerCurve]:
    """Which standardised curves are in doubt; which have lost signal; and the white noise's bound.

    NaN is a gap. The bound is for weight 1, and is worked out only if some curve needs it.
    """
    scaled = (jnp.sqrt(weights) * (y - found.values)).astype(np.float32)  # for quicker sums
    count, eps = jnp.sum(~jnp.isnan(scaled), -1, dtype=np.float32), float(np.finfo(y.dtype).eps)
    steps = shifted(scaled, 1, np.nan) - scaled
    terms = scaled * shifted(scaled, 1), scaled**2, scaled**4, steps**2, steps**4
    lagged, removed, fourth, *of_steps = (
        (jnp.nansum(term, -1) / count).astype(y.dtype) for term in terms
    )
    count = count.astype(y.dtype)
    kurtosis = fourth / removed**2
    # Frequent edges show only in the steps. So do rare ones in filtered noise, so alpha stays.
    peaked, edged = kurtosis > _PEAKED, of_steps[1] > _PEAKED * of_steps[0] ** 2
    # Rice's number of zero crossings. Where a few places hold most of it, only those count.
    wiggles = count * jnp.arccos(lagged / removed) / np.pi / jnp.fmax(kurtosis / 3, 1)

    def bounds() -> tuple[PerCurve, PerCurve]:
        """One that passes over sharp places, and one that takes those removed for wild points."""
        squares, lost = (_squared_differences(v, weights) for v in (y, y - found.values))
        white = jnp.mean(local_variance(squares, 15), -1, where=squares > eps**2) + eps
        return white, jnp.mean(lost, -1, where=lost > 0)

    def exceeds(variance: PerCurve) -> Flags:
        return removed / variance - 1 + 2 * found.edf / count > _MOST_RISK

    odd = peaked | edged | (wiggles < _MANY)
    white, rough = _loops.cond(anywhere(odd), bounds, lambda: (removed, removed))
    sharp = rough > 3 * white
    doubtful = exceeds(white) & (((peaked | edged) & sharp) | (wiggles < _MANY))
    return doubtful, doubtful & exceeds(rough) & ((peaked & sharp) | (wiggles < _MANY / 2)), white


def _squared_differences(values: Points, weights: Points) -> Points:
    """Of order 4, over their variance under white noise. They are 0 where they meet a gap."""
    weights = jnp.broadcast_to(weights, values.shape)
    variance = total(tap**2 / shifted(weights, k) for k, tap in _TAPS.items())
    differences = total(tap * (shifted(values, k) - values) for k, tap in _TAPS.items() if k)
    return jnp.nan_to_num(differences**2 / variance)


def local_variance(squares: Points, width: int) -> Points:
    """From the geometric mean of the positive squares within `width`, an odd multiple of 3.

    It follows the size of the noise, and a feature hardly moves it.
    """

    def window_sums(values: Points) -> Points:
        for lags in ((-1, 0, 1), range(1 - width // 2, width // 2, 3)):
            values = jax.lax.optimization_barrier(values)  # or each lag would take the log anew
            values = total(shifted(values, k) for k in lags)
        return values

    known = squares > float(np.finfo(squares.dtype).eps) ** 2
    logs = window_sums(jnp.where(known, jnp.log(squares) - _LOG_CHI_SQUARED, 0))
    return jnp.exp(logs / jnp.maximum(window_sums(known.astype(squares.dtype)), 1))
