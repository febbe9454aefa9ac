"""The quantities behind calibration, each as a differentiable call.

They follow Vidal and Rosseel, "Noise-resilient penalty operators based on statistical
differentiation schemes". Everyday smoothing needs none of them.
"""

from smoothax._inference._moments import gamma, moments, omega, sandwich
from smoothax._inference._plugin_law import plugin_roughness_law
from smoothax._inference._roughness import (
    roughness,
    roughness_coordinates,
    roughness_law,
    stencil_correlation,
)
from smoothax._inference._sensitivity import (
    first_order_curve,
    integrated_plugin_risk,
    plugin_stderr,
)

__all__ = [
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
