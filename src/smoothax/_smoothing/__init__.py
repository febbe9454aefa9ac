"""Smoothing at a given alpha."""

from smoothax._smoothing._curves import Curves, as_curves, prepare
from smoothax._smoothing._precision import (
    TOLERATED,
    TRUSTED_TRACES,
    amplification,
    imbalance,
    warn_if_imprecise,
    warn_imprecise,
)
from smoothax._smoothing._smooth import SCHEMES, SECOND_ORDER, smooth, smooth_one

__all__ = [
    "SCHEMES",
    "SECOND_ORDER",
    "TOLERATED",
    "TRUSTED_TRACES",
    "Curves",
    "amplification",
    "as_curves",
    "imbalance",
    "prepare",
    "smooth",
    "smooth_one",
    "warn_if_imprecise",
    "warn_imprecise",
]
