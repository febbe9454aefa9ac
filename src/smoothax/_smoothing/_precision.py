"""Where rounding error starts to show in a smoothed curve."""

import os
import sys
import warnings
from typing import Any

import numpy as np

from smoothax._checks import is_readable
from smoothax._penalty import DEEPEST_ADAPTED, Penalty, is_conventional, stages
from smoothax._smoothing._curves import Curves

TOLERATED = 1e-3  # relative to the curve's largest value
_PACKAGE = os.path.dirname(os.path.dirname(__file__))


def amplification(penalty: Penalty, alpha: Any, length: int, scheme: str, xp: Any) -> Any:
    """About how many times the dtype's epsilon the relative error of `smooth` is.

    Errors pile up over the smoother's reach, the number of points it averages. Orders above the
    depth of the state lose a further factor of the reach each, and a blind penalty loses √alpha.
    `benchmarks/accuracy.py` shows where the warning falls, beside the true error.
    """
    if scheme == "sequential":
        parts = (amplification(stage, alpha, length, "", xp) for _, stage in stages(penalty))
        return sum(parts)
    strengths = alpha[..., None] * xp.asarray(penalty.strengths, alpha.dtype)
    orders = np.array(penalty.orders, strengths.dtype)
    reach = xp.clip(strengths ** (0.5 / orders), 1, length)
    if is_conventional(penalty):
        return reach.max(-1) / 4
    lost = xp.maximum(reach / 4, reach ** (orders - DEEPEST_ADAPTED)).max(-1)
    active = strengths > 0
    blind = (active.sum(-1) == 1) | ~(active & (orders % 2 == 0)).any(-1)
    return lost + xp.where(
        blind & (xp.asarray(penalty.eta) == 1), 2 * xp.sqrt(strengths.max(-1)), 0
    )


def warn_if_imprecise(curves: Curves, penalty: Penalty, alpha: Any, scheme: str) -> None:
    """Warn if the result will have few right digits. Traced values cannot be judged."""
    length, dtype = curves.length, curves.y.dtype
    eps = float(np.finfo(dtype).eps)
    if is_conventional(penalty) and length * eps < TOLERATED:
        return
    if not is_readable(alpha, penalty.strengths, penalty.eta, curves.weights):
        return
    heaviest = 1 if curves.weights is None else np.max(np.asarray(curves.weights), initial=0) or 1
    relative = np.asarray(np.asarray(alpha, float) / heaviest)
    if (eps * amplification(penalty, relative, length, scheme, np) > TOLERATED).any():
        warn_imprecise(dtype)


def warn_imprecise(dtype: Any) -> None:
    """Warn at the user's line, however many of the package's frames lie between."""
    remedy = "Use a smaller `alpha`, or `sx.whittaker`, which is accurate at any `alpha`."
    if dtype == np.float32:
        remedy = 'Use float64 data, after `jax.config.update("jax_enable_x64", True)`.'
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    message = f"At this `alpha`, {np.dtype(dtype)} may give fewer than 3 right digits. {remedy}"
    warnings.warn(message, RuntimeWarning, stacklevel=level)
