"""Differentiable smoothing of curves on their own grid."""

from smoothax._status import Status

__all__ = ["Status"]
