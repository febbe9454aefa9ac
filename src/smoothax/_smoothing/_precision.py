"""Where rounding error starts to show in a smoothed curve."""

import os
import sys
import warnings
from typing import Any

import jax
import numpy as np

from smoothax._compile import is_readable
from smoothax._penalty import DEEPEST_ADAPTED, Penalty, is_conventional, stages
from smoothax._smoothing._curves import Curves

TOLERATED = 1e-3  # relative to the curve's largest value
TRUSTED_TRACES = 1e-2  # in degrees of freedom, at each heavy point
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


def weight_ratio(curves: Curves, alpha: Any, xp: Any) -> Any:
    """For arranged curves, the heaviest weight over what holds the lightest point in place.

    Traces lose this factor times epsilon. Smoothed values, which are refined, lose epsilon less.
    """
    weights = xp.where(xp.isnan(curves.y), 0, curves.weights) if curves.gapped else curves.weights
    with np.errstate(all="ignore"):
        return weights.max(-1) / (weights.min(-1) + alpha)


def warn_if_imprecise(
    curves: Curves, penalty: Penalty, alpha: Any, scheme: str, traces: bool = False
) -> None:
    """Warn if the result will have few right digits. Traced values cannot be judged."""
    length, dtype = curves.length, curves.y.dtype
    eps = float(np.finfo(dtype).eps)
    ratio = TRUSTED_TRACES / eps if traces else TOLERATED / (30 * eps**2)
    strengths = penalty.strengths
    # The commonest call is cleared first, since the rest takes as long as a short solve.
    if curves.weights is None and type(alpha) is type(strengths) is np.ndarray:
        plain = alpha.size == strengths.size == 1 and length * eps < TOLERATED
        if plain and alpha.item() * strengths.item() * ratio > 1 and is_conventional(penalty):
            return
    if not is_readable(alpha, strengths, penalty.eta, curves.weights) or curves.y.size == 0:
        return
    alpha, heaviest = np.asarray(alpha, float), 1.0
    if curves.weights is not None:
        with jax.ensure_compile_time_eval():
            heaviest = float(curves.weights.max()) or 1.0
    strength = alpha * np.asarray(strengths).sum(-1)
    if float(strength.min()) * ratio < heaviest and is_readable(curves.y):
        with jax.ensure_compile_time_eval():
            host = jax.tree.map(np.asarray, curves.arranged())
        if ((weight_ratio(host, strength, np) > ratio) & (strength > 0)).any():
            return warn_imprecise(dtype)
    if is_conventional(penalty) and length * eps < TOLERATED:
        return
    growth = amplification(penalty, np.asarray(alpha / heaviest), length, scheme, np)
    if (eps * growth > TOLERATED).any():
        warn_imprecise(dtype)


def warn_imprecise(dtype: Any) -> None:
    """Warn at the user's line, however many of the package's frames lie between."""
    remedy = "Use a less extreme `alpha` or `weights`, or `sx.whittaker`."
    if dtype == np.float32:
        remedy = 'Use float64 data, after `jax.config.update("jax_enable_x64", True)`.'
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    message = f"At this `alpha`, {np.dtype(dtype)} may give fewer than 3 right digits. {remedy}"
    warnings.warn(message, RuntimeWarning, stacklevel=level)
