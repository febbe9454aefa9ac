"""The quantities behind calibration, each as a differentiable call.

They follow Vidal and Rosseel, "Noise-resilient penalty operators based on statistical
differentiation schemes". Everyday smoothing needs none of them.
"""

from smoothax._calibration._moments import gamma, moments, omega, sandwich
from smoothax._calibration._plugin_law import plugin_roughness_law
from smoothax._calibration._roughness import (
    Law,
    roughness,
    roughness_coordinates,
    roughness_law,
    stencil_correlation,
)
from smoothax._verbs._sensitivity import first_order_curve, integrated_plugin_risk, plugin_stderr

__all__ = [
    "Law",
    "first_order_curve",
    "gamma",
    "integrated_plugin_risk",
    "moments",
    "omega",
    "plugin_roughness_law",
    "plugin_stderr",
    "roughness",
    "roughness_coordinates",
    "roughness_law",
    "sandwich",
    "stencil_correlation",
]
