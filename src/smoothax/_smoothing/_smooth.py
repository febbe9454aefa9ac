"""Smoothing at a given alpha, by either scheme, or causally."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from smoothax import _banded
from smoothax._arrays._compile import compiled
from smoothax._arrays._shapes import Flags, PerCurve, Points
from smoothax._curves._curves import Curves
from smoothax._interface._status import Outcome, Status, any_status
from smoothax._penalty import Penalty, stages, whittaker
from smoothax._smoothing._fills import exceeds

SCHEMES = ("simultaneous", "sequential")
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


@compiled
def smooth_all(
    given: Curves, penalty: Penalty, alpha: ArrayLike, scheme: str, traced: bool
) -> Outcome[Array]:
    """`EXTRAPOLATED` is only suspected, for `any_far` to confirm."""
    curves, alpha = given.at(alpha)
    if traced or scheme == "sequential" or penalty.periodic:
        values = curves.map(functools.partial(smooth_one, scheme=scheme), penalty, alpha)
        suspect = jnp.array(curves.may_have_gaps)
    else:  # the kernel gives the ranges, which spares most calls another pass over the curves
        layout = given.layout
        in_place = given.y.ndim > 1 and layout.places is None and layout.hidden is None
        first = [in_place and -axis == given.y.ndim for axis in (layout.axis, layout.caller_axis)]
        fill = functools.partial(_banded.fill, across=(first[0], first[1]))
        values, ranges = curves.map(lambda c, *args: fill(c.system(*args), c.y), penalty, alpha)
        suspect = exceeds(ranges)
    # The solve ends at the first point, so whatever goes wrong anywhere shows there.
    return _outcome(curves, values, values[..., 0], suspect)


@compiled
def filter_all(given: Curves, penalty: Penalty, alpha: ArrayLike) -> Outcome[Array]:
    """`smooth_all` with no later value in any result. Its sweep ends at the last point."""
    curves, alpha = given.at(alpha)
    values, gaps = curves.map(lambda c, *args: _banded.causal(c.system(*args), c.y), penalty, alpha)
    return _outcome(curves, values, values[..., -1], gaps > 0)


def _outcome(curves: Curves, values: Points, end: PerCurve, suspect: Flags) -> Outcome[Array]:
    status = any_status((~jnp.isfinite(end), Status.INVALID), (suspect, Status.EXTRAPOLATED))
    return Outcome(curves.layout.restored(values), status)
