"""Differentiable smoothing of curves on their own grid."""

import importlib as _importlib
import typing as _typing

from smoothax import research
from smoothax._adapters import adapted as _adapted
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
from smoothax._smoothing._interpolate import derivative, evaluate
from smoothax._smoothing._reweight import Reweighted, reweight
from smoothax._status import Status
from smoothax._stencils import stencils

if _typing.TYPE_CHECKING:
    from smoothax import plot as plot
    from smoothax import sklearn as sklearn

# The exported verbs also take lists, masked arrays, and pandas, xarray and dask containers.
alpha_for_edf = _adapted(alpha_for_edf)
calibrate = _adapted(calibrate)
derivative = _adapted(derivative)
estimate_noise = _adapted(estimate_noise)
evaluate = _adapted(evaluate)
fit = _adapted(fit)
plugin_risk = _adapted(plugin_risk)
reweight = _adapted(reweight)
score = _adapted(score)
sensitivity = _adapted(sensitivity)
smooth = _adapted(smooth)
tune = _adapted(tune)

__all__ = [
    "AR1",
    "ARMA",
    "AbstractNoise",
    "Calibration",
    "Fit",
    "Matern",
    "NoiseEstimate",
    "Penalty",
    "Reweighted",
    "Status",
    "White",
    "alpha_for_edf",
    "alpha_for_period",
    "backend",
    "calibrate",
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
    if name in ("plot", "sklearn"):
        return _importlib.import_module(f"smoothax.{name}")
    raise AttributeError(f"module 'smoothax' has no attribute {name!r}")
