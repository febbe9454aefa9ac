"""Mark the curves whose noise `fit` may have taken for signal, or the reverse."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from smoothax._compile import compiled, constant, is_readable
from smoothax._selection._result import Fit
from smoothax._smoothing._curves import Curves
from smoothax._status import Status

_SMOOTH = 1e-3  # A curve has no noise to speak of if its fourth differences are this share of it.


def mark_unresolved(
    result: Fit, curves: Curves, ambiguous: Bool[Array, ""] | None, share: float = 0.4
) -> Fit:
    """Set `UNRESOLVED` where the noise is `ambiguous`, or a rough curve was hardly smoothed.

    That is one that keeps more than this `share` of its degrees of freedom. If `ambiguous` is
    None, the noise was given, and nothing is marked.
    """
    if ambiguous is None:
        return result
    design = result._design
    if is_readable(result.edf, ambiguous, design):  # The usual case compiles nothing.
        used = np.asarray(design.weights) > 0
        used = used if design.gaps is None else used & ~np.asarray(design.gaps)
        points = used.sum(-1) * (design.length // used.shape[-1])
        if not (ambiguous or (np.asarray(result.edf) > _most_edf(points, share)).any()):
            return result
    status = _statuses(result.status, *constant((result.edf, curves)), ambiguous, share)
    return dataclasses.replace(result, status=status)


def _most_edf(points: Any, share: float) -> Any:
    """Beyond this a curve is hardly smoothed. A short one is allowed a parabola's three."""
    return share * points + 3


@compiled
def _statuses(
    status: Int[Array, "*batch"],
    edf: Float[Array, "*batch"],
    given: Curves,
    ambiguous: Bool[Array, ""],
    share: float,
) -> Int[Array, "*batch"]:
    curves = given.arranged()
    used = jnp.broadcast_to(curves.observed_weights() > 0, curves.y.shape)
    y = jnp.where(used, curves.y, jnp.nan)
    size = jnp.nanmax(y, axis=-1) / 2 - jnp.nanmin(y, axis=-1) / 2
    # Where gaps leave no five points in a row this is NaN, and the curve may be noisy.
    roughness = jnp.nanmean(jnp.abs(jnp.diff(y, 4, axis=-1)), axis=-1)
    kept = (edf > _most_edf(used.sum(-1, dtype=edf.dtype), share)) & ~(roughness <= _SMOOTH * size)
    usable = (status == Status.OK) | (status == Status.AT_BOUND)
    return jnp.where(usable & (kept | ambiguous), jnp.int32(Status.UNRESOLVED), status)
