"""Large curves in NumPy, handed to JAX with as few copies as can be."""

import jax
import numpy as np

from smoothax._arrays import _host
from smoothax._curves._curves import Curves


def in_memory_order(curves: Curves) -> Curves:
    """So that JAX neither copies nor transposes them. The kernel takes either end axis."""
    y, axis = curves.y, curves.layout.axis
    if type(y) is not np.ndarray or y.nbytes < _host.LARGE or jax.default_backend() != "cpu":
        return curves
    if curves.weights is curves.layout.spacing is None and not y.flags.c_contiguous:
        for end in (-1, -y.ndim):
            if (moved := np.moveaxis(y, axis, end)).flags.c_contiguous:
                y, curves = moved, curves.with_layout(axis=end)
                break
    return curves.replace(y=y if _host.is_aligned(y) else _host.copied(y))
