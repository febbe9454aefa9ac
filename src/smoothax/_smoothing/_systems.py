"""A curve's smoother and its noise, as the banded layer takes them."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from smoothax._arrays._shapes import Scalar
from smoothax._banded import System, Toeplitz
from smoothax._curves._curves import Curves
from smoothax._interface._storage import replaced
from smoothax._noise import AbstractNoise, as_one_model
from smoothax._penalty import Penalty, stages


def realise(noise: AbstractNoise, curves: Curves) -> Toeplitz:
    """Σ, as a short recurrence."""
    parts = as_one_model(noise)._realisation(curves.length)
    return Toeplitz(*(jnp.asarray(part, curves.y.dtype) for part in parts))


def systems(curve: Curves, penalty: Penalty, alpha: Scalar, scheme: str) -> list[System]:
    """The systems whose inverses, multiplied in this order, make up the smoother."""
    if scheme == "simultaneous":
        return [curve.system(penalty, alpha)]

    # A stage of no strength must pass the gaps on, where one of next to none fills them.
    def system(stage: Penalty) -> System:
        top = 1 if stage.profile is None else lax.stop_gradient(stage.profile.max())
        least = np.finfo(alpha.dtype).eps ** 2 / (alpha * jnp.where(top > 0, top, 1))
        return curve.system(replaced(stage, strengths=stage.strengths + least), alpha)

    return [system(stage) for _, stage in reversed(stages(penalty))]
