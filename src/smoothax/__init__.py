"""Differentiable smoothing of curves on their own grid."""

from smoothax import research
from smoothax._banded import backend
from smoothax._inference._calibrate import calibrate
from smoothax._inference._calibration import Calibration
from smoothax._inference._criteria import score
from smoothax._inference._estimate_noise import NoiseEstimate, estimate_noise
from smoothax._inference._fit import fit
from smoothax._inference._result import Fit
from smoothax._inference._sensitivity import plugin_risk, sensitivity
from smoothax._inference._targets import alpha_for_edf, alpha_for_period
from smoothax._inference._tune import tune
from smoothax._noise import AR1, ARMA, AbstractNoise, Matern, White
from smoothax._penalty import Penalty, whittaker
from smoothax._smoothing import smooth
from smoothax._status import Status
from smoothax._stencils import stencils

__all__ = [
    "AR1",
    "ARMA",
    "AbstractNoise",
    "Calibration",
    "Fit",
    "Matern",
    "NoiseEstimate",
    "Penalty",
    "Status",
    "White",
    "alpha_for_edf",
    "alpha_for_period",
    "backend",
    "calibrate",
    "estimate_noise",
    "fit",
    "plugin_risk",
    "research",
    "score",
    "sensitivity",
    "smooth",
    "stencils",
    "tune",
    "whittaker",
]
