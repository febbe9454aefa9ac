"""Smoothing at a given alpha, by either scheme."""

import functools
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from smoothax import _banded
from smoothax._compile import compiled
from smoothax._penalty import Penalty, stages, whittaker
from smoothax._smoothing._curves import Curves

SCHEMES = ("simultaneous", "sequential")
SECOND_ORDER = whittaker(2)


def smooth_one(curve: Curves, penalty: Penalty, alpha: Array, scheme: str) -> Float[Array, " d"]:
    """`smooth` for one curve inside `Curves.map`."""
    if scheme == "simultaneous":
        return _banded.solve(curve.system(penalty, alpha), curve.y)
    values = curve.y
    for _, stage in stages(penalty):
        smoothed = _banded.solve(curve.system(stage, alpha), values)
        # A stage of no strength cannot fill gaps, and leaves that to the others.
        values = jnp.where((stage.strengths[0] == 0) & jnp.isnan(smoothed), values, smoothed)
    return values


@compiled
def smooth_all(curves: Curves, penalty: Penalty, alpha: Any, scheme: str) -> tuple[Array, Array]:
    values = curves.map(functools.partial(smooth_one, scheme=scheme), penalty, alpha)
    # The solve ends at the first point, so whatever goes wrong anywhere shows there.
    return curves.restored(values), ~jnp.isfinite(values[..., 0]).all()
