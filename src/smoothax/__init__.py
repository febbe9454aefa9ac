"""Differentiable smoothing of curves on their own grid."""

import importlib as _importlib
import typing as _typing

from smoothax import _migrations as _migrations
from smoothax import research
from smoothax._banded import backend
from smoothax._calibration._result import Calibration
from smoothax._constraining._constrain import Constrained
from smoothax._estimation._estimate import NoiseEstimate
from smoothax._interface._status import Status
from smoothax._noise import AR1, ARMA, AbstractNoise, Matern, Spectral, White
from smoothax._penalty import Penalty, whittaker
from smoothax._penalty._stencils import stencils
from smoothax._reweighting._reweight import Reweighted
from smoothax._selection._derivative import Derivative
from smoothax._selection._result import Fit
from smoothax._verbs._calibration import calibrate
from smoothax._verbs._constraining import constrain
from smoothax._verbs._denoising import denoise
from smoothax._verbs._estimation import estimate_noise
from smoothax._verbs._evaluation import derivative, evaluate
from smoothax._verbs._fitting import fit
from smoothax._verbs._layer import Layer
from smoothax._verbs._reweighting import reweight
from smoothax._verbs._scoring import alpha_for_edf, alpha_for_period, score
from smoothax._verbs._sensitivity import plugin_risk, sensitivity
from smoothax._verbs._smoothing import smooth
from smoothax._verbs._tuning import tune

if _typing.TYPE_CHECKING:
    from smoothax import plot as plot
    from smoothax import sklearn as sklearn

__all__ = [
    "AR1",
    "ARMA",
    "AbstractNoise",
    "Calibration",
    "Constrained",
    "Derivative",
    "Fit",
    "Layer",
    "Matern",
    "NoiseEstimate",
    "Penalty",
    "Reweighted",
    "Spectral",
    "Status",
    "White",
    "alpha_for_edf",
    "alpha_for_period",
    "backend",
    "calibrate",
    "constrain",
    "denoise",
    "derivative",
    "estimate_noise",
    "evaluate",
    "fit",
    "plugin_risk",
    "research",
    "reweight",
    "score",
    "sensitivity",
    "smooth",
    "stencils",
    "tune",
    "whittaker",
]


def __getattr__(name: str) -> _typing.Any:
    """Import the submodules that need an extra when they are first used."""
    if name == "__version__":
        return _importlib.import_module("importlib.metadata").version("smoothax")
    if name in ("plot", "sklearn"):
        return _importlib.import_module(f"smoothax.{name}")
    raise AttributeError(f"module 'smoothax' has no attribute {name!r}")
