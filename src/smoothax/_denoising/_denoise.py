"""Search, smooth and diagnose, a few curves at a time."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from smoothax._compile import compiled, constant, is_readable
from smoothax._denoising._gaps import calmed
from smoothax._denoising._local import at_points, weighted
from smoothax._denoising._passband import passband
from smoothax._denoising._search import Found, Shared, search, share
from smoothax._noise import AbstractNoise
from smoothax._penalty import Penalty
from smoothax._selection._criteria import standardised
from smoothax._selection._fit import assumed_noise, diagnose
from smoothax._selection._result import Design, Fit
from smoothax._selection._search import Choice
from smoothax._smoothing._chunks import by_chunks, sample_of
from smoothax._smoothing._curves import Curves
from smoothax._smoothing._layout import gather
from smoothax._smoothing._weight_rules import Points
from smoothax._status import Status
from smoothax._storage import replaced

_HIGHEST_ORDER = 4
_SAMPLE = 32  # curves that a shared profile is learnt from
_DIAGNOSED = ("values", "alpha", "edf", "score", "scale", "status")


class Gaps(NamedTuple):
    """If there may be gaps: the profile of order 1, and whether any gap is long."""

    profile: Points | None
    any_long: Bool[Array, ""] | None


def candidates(d: int) -> Penalty:
    """The orders that curves of d points choose from."""
    return Penalty(range(1, max(1, min(_HIGHEST_ORDER, d - 2)) + 1), eta=0)


def learn(
    given: Curves, penalty: Penalty, noise: AbstractNoise | None
) -> tuple[AbstractNoise, Shared | None, Any]:
    """What is pooled over a batch, and whether its signal and noise are ambiguous."""
    [(noise, ambiguous)] = assumed_noise(noise, [given], "gcv", for_profile=True)
    return noise, _share(given, penalty, noise) if math.prod(given.batch) > 1 else None, ambiguous


@compiled
def _share(given: Curves, penalty: Penalty, noise: AbstractNoise) -> Shared:
    some = standardised(sample_of(constant(given), _SAMPLE))[0]
    return share(some, passband(constant(noise), some.y.dtype), penalty.orders)


def denoise_all(
    given: Curves, penalty: Penalty, noise: AbstractNoise, shared: Shared | None
) -> tuple[Fit, Gaps]:
    """Each curve's fit with the best of the orders of `penalty`, whatever the other curves are."""
    result, gaps = _fit_all(given, penalty, noise, shared)
    # On a clustered grid, a low order loses its digits in the wide band of a high one.
    if given.spacing is not None and len(penalty.orders) > 1 and (lost := _imprecise(result)):
        lower = Penalty(penalty.orders[: len(penalty.orders) // 2], eta=0)
        again = denoise_all(given, lower, noise, shared and _share(given, lower, noise))
        if _imprecise(again[0]) < lost:
            return again
    return result, gaps


def with_calmed_gaps(result: Fit, gaps: Gaps) -> Fit:
    """With a profile by order, if it needs one. A compiled function would copy it for each."""
    if gaps.profile is None or (is_readable(gaps.any_long) and not gaps.any_long):
        return result
    profile = _by_order(result.penalty, result.penalty.profile, gaps.profile)
    return dataclasses.replace(result, penalty=replaced(result.penalty, profile=profile))


@compiled
def _fit_all(
    given: Curves, penalty: Penalty, noise: AbstractNoise, shared: Shared | None
) -> tuple[Fit, Gaps]:
    band = passband(constant(noise), given.y.dtype)

    def finish(part: Curves) -> tuple[dict[str, Array], Any, Any, Any]:
        curves, units = standardised(constant(part))
        found = search(curves, band, penalty.orders, shared)
        may_fill = given.gapped or given.weights is not None
        profile, first, long_gap = (
            calmed(curves, found) if may_fill else (found.profile, None, None)
        )
        typical = jnp.exp(jnp.log(profile).mean(-1, keepdims=True))
        profile, first = jax.tree.map(lambda a: gather(a / typical, part.places), (profile, first))
        strengths = _strengths(penalty, found, long_gap)
        own = replaced(penalty, strengths=strengths, profile=_by_order(penalty, profile, first))

        part = weighted(part, 1 / found.size.shape)
        alpha = typical[..., 0] * (units.weight / part.normalised()[1])
        result = diagnose(
            part, own, Choice(alpha, jnp.array(False)), noise, "gcv", False, "simultaneous"
        )
        fields = {name: getattr(result, name) for name in _DIAGNOSED}
        fields["weights"] = at_points(part)
        return fields, part.weights, (strengths, profile), (first, long_gap)

    fields, weights, (strengths, profile), (first, long_gaps) = by_chunks(finish, given)
    for name in ("values", "weights"):
        fields[name] = jnp.moveaxis(fields[name], -1, given.caller_axis)
    result = Fit(
        **fields,
        penalty=replaced(penalty, strengths=strengths, profile=profile),
        noise=noise,
        criterion="gcv",
        scheme="simultaneous",
        _design=Design.of(given.arranged().replace(weights=weights)),
    )
    return result, Gaps(first, None if first is None else long_gaps.any())


def _imprecise(result: Fit) -> int:
    """How many curves are known to have lost their digits."""
    if not is_readable(result.status):
        return 0
    return int(np.isin(result.status, (Status.IMPRECISE, Status.INVALID)).sum())


def _strengths(penalty: Penalty, found: Found, long_gap: Bool[Array, "*batch 1"] | None) -> Array:
    """1 for the chosen order, and for order 1 if it has a gap to calm."""
    orders = np.array(penalty.orders, np.int32)
    calms = False if long_gap is None else (orders == 1) & long_gap
    return ((orders == found.order) | calms).astype(found.profile.dtype)


def _by_order(penalty: Penalty, profile: Points, first: Points | None) -> Any:
    return profile if first is None else dict.fromkeys(penalty.orders, profile) | {1: first}
