"""Smoothing at a given alpha, by either scheme."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smoothax import _banded
from smoothax._arrays._compile import compiled
from smoothax._arrays._tracing import is_readable
from smoothax._curves._curves import Curves
from smoothax._penalty import Penalty, stages, whittaker
from smoothax._smoothing._fills import exceeds

SCHEMES = ("simultaneous", "sequential")
CAUSAL = "causal"  # in place of a scheme, for `smooth_all`
SECOND_ORDER = whittaker(2)


def smooth_one(curve: Curves, penalty: Penalty, alpha: Array, scheme: str) -> Float[Array, " d"]:
    """`smooth` for one curve inside `Curves.map`."""
    if scheme == "simultaneous":
        # `y` marks its own gaps with no `stop_gradient`, which could not be transposed.
        system = curve.system(penalty, alpha).replace(gaps=curve.y if curve.gapped else None)
        return _banded.solve(system, curve.y)
    values = curve.y
    for _, stage in stages(penalty):
        smoothed = _banded.solve(curve.system(stage, alpha), values)
        # A stage of no strength cannot fill gaps, and leaves that to the others.
        values = jnp.where((stage.strengths[0] == 0) & jnp.isnan(smoothed), values, smoothed)
    return values


def _causal(curve: Curves, penalty: Penalty, alpha: Array) -> tuple[Array, Array]:
    return _banded.causal(curve.system(penalty, alpha), curve.y)


@compiled
def smooth_all(
    given: Curves, penalty: Penalty, alpha: Any, scheme: str, traced: bool
) -> tuple[Array, Bool[Array, " 2"]]:
    """The curves; whether any is not finite; and whether `any_far` could be true of them."""
    curves, alpha = given.at(alpha)
    if scheme == CAUSAL:
        values, gaps = curves.map(_causal, penalty, alpha)
        # The sweep ends at the last point, so whatever goes wrong anywhere shows there.
        flags = [~jnp.isfinite(values[..., -1]).all(), (gaps > 0).any()]
        return curves.restored(values), jnp.stack(flags)
    if traced or scheme == "sequential" or penalty.periodic:
        values = curves.map(functools.partial(smooth_one, scheme=scheme), penalty, alpha)
        suspect = jnp.array(curves.gapped or given.weights is not None)
    else:  # the kernel gives the ranges, which spares most calls another pass over the curves
        rank, in_place = given.y.ndim, given.places is None and given.hidden is None
        first = [-axis == rank > 1 and in_place for axis in (given.axis, given.caller_axis)]
        fill = functools.partial(_banded.fill, across=(first[0], first[1]))
        values, ranges = curves.map(lambda c, *args: fill(c.system(*args), c.y), penalty, alpha)
        suspect = exceeds(ranges).any()
    # The solve ends at the first point, so whatever goes wrong anywhere shows there.
    return curves.restored(values), jnp.stack([~jnp.isfinite(values[..., 0]).all(), suspect])


def smooth_hopefully(given: Curves, *args: Any) -> tuple[Array, Bool[Array, " 2"]]:
    """`smooth_all` for periodic curves. That they have no gaps is sooner tried than checked."""
    if given.gapped and is_readable(given, args):
        values, flags = smooth_all(given.replace(gapped=False), *args)
        if is_readable(flags) and not np.asarray(flags)[0]:
            return values, flags
    return smooth_all(given, *args)
