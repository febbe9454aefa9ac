"""A look at the values of a batch, where one can be had. It spares compiling the code for gaps."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smoothax._arrays._compile import compiled
from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import eagerly, is_readable, is_traced, known
from smoothax._curves._curves import Curves


def inspected(curves: Curves) -> Curves:
    """The curves, marked if they have no NaN. An infinity raises, unless its weight is 0."""
    if is_readable(curves.y):
        with eagerly():
            if _reader(curves.y).isfinite(curves.y).all():
                return curves.replace(gapped=False)
    return without_infinities(curves)


def without_infinities(curves: Curves, name: str = "y") -> Curves:
    """With 0 for those that have no weight. Any other raises, if `y` can be read."""
    if curves.weights is not None:
        with eagerly(curves):
            curves = curves.replace(y=_zero_if_unweighted(curves.y, curves.weights))
    if (y := known(curves.y)) is not None and (infinite := np.isinf(y)).any():
        place = np.unravel_index(
            np.moveaxis(infinite, curves.layout.axis, -1).argmax(), (*curves.batch, curves.length)
        )
        *curve, point = map(int, place[curves.layout.paired :])
        which = f" of curve {', '.join(map(str, curve))}" if curve else ""
        raise ValueError(
            f"`{name}` must be finite, and point {point}{which} is infinite. Use NaN for a gap: "
            f"`np.where(np.isinf({name}), np.nan, {name})`, or in pandas and xarray "
            f"`{name}.where(np.isfinite({name}))`, which keeps the labels. Points and curves are "
            "counted from 0, as by `iloc`."
        )
    return curves


def weight_range(weights: Reals) -> Reals | None:
    """The least weight, the least positive one, and the greatest; or None if they are traced."""
    if is_traced(weights):
        return None
    if not is_readable(weights) or _reader(weights) is jnp:
        with eagerly(weights):
            return _weight_range_on_device(weights)
    weights = np.asarray(weights)
    least, most = weights.min(initial=np.inf), weights.max(initial=0)
    lightest = least if least > 0 else weights.min(where=weights > 0, initial=np.inf)
    return np.array([least, lightest, most], float)


def _reader(array: Reals) -> ModuleType:
    """On one CPU device NumPy reads an array in place, with nothing to compile."""
    devices = list(array.devices()) if isinstance(array, jax.Array) else []
    return jnp if len(devices) > 1 or any(d.platform != "cpu" for d in devices) else np


@compiled
def _weight_range_on_device(weights: Array) -> Float[Array, " 3"]:
    lightest = weights.min(where=weights > 0, initial=np.inf)
    return jnp.stack([weights.min(initial=np.inf), lightest, weights.max(initial=0)])


@compiled
def _zero_if_unweighted(y: Array, weights: Array) -> Array:
    return jnp.where(jnp.isinf(y) & (weights == 0), 0, y)
