"""Choose, smooth, check and diagnose, a few curves at a time."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smoothax._arrays._compile import compiled
from smoothax._arrays._indexing import gather
from smoothax._arrays._shapes import Column, FlagColumn, Points, Reals
from smoothax._arrays._tracing import constant, possibly
from smoothax._curves._chunks import by_chunks, sample_of
from smoothax._curves._curves import Curves
from smoothax._denoising._choice import chooser, for_both_parts
from smoothax._denoising._gaps import calmed
from smoothax._denoising._network import ORDERS, Chosen, Parameters
from smoothax._denoising._pyramid import mean
from smoothax._denoising._spikes import exact_edges
from smoothax._estimation._estimate import AssumedNoise
from smoothax._interface._status import Outcome, Status
from smoothax._interface._storage import replaced
from smoothax._noise import AbstractNoise, Spectral
from smoothax._penalty import Penalty
from smoothax._selection._criteria import Units, standardised
from smoothax._selection._diagnose import diagnose
from smoothax._selection._jointly import with_common_doubt
from smoothax._selection._result import Fit
from smoothax._selection._safeguard import Guard
from smoothax._selection._search import Choice, Search
from smoothax._selection._simplify import needs_of, simplified
from smoothax._uncertainty._design import Design

PEERS = 32  # curves of a large batch that all the others consult
_FINER = 8  # The network holds many numbers for each point, so its chunks are this much smaller.
_COARSER = 7 / 12  # On a GPU, each chunk of the solve costs thousands of launches.
_SEARCH = Search("gcv", "simultaneous", shared=False)
_AR1 = 0.15  # If the later partial autocorrelations sum to less, they are dropped.
_SHORTEST = 8  # Fewer points cannot show how the noise is correlated, or how its size changes.
_FREE = -16.0  # the log of a strength that moves no point
_DOUBTFUL = math.log(0.05)  # the odds of harm from which a curve is marked


class Denoised(NamedTuple):
    fit: Fit
    first: Points | None  # the profile of order 1, which calms long gaps, if there may be any


class _Plan(NamedTuple):
    """The solve of each curve. Profiles are at the caller's points."""

    alpha: Column  # for the standardised weights, before `factors`
    strengths: Float[Array, "*batch orders"]
    profile: Points
    first: Points | None  # as in `Denoised`
    any_long: FlagColumn | None  # whether the curve has a long gap
    factors: Points  # of the weights, on the grid
    doubtful: Bool[Array, "*batch"]
    scale: Float[Array, "*batch"]  # of the noise, as the network sees it


def candidates(d: int) -> Penalty:
    """The orders that curves of d points can take."""
    return Penalty(ORDERS[: max(1, d - 2)], eta=0)


def finished(outcome: Outcome[Denoised]) -> Fit:
    """With a profile by order, if it needs one. A compiled function would copy it for each."""
    (result, first), (needs, any_long) = outcome.result, outcome.findings
    result = simplified(result, needs)
    if not possibly(any_long):
        return result
    profile = _by_order(result.penalty, result.penalty.profile, first)
    return dataclasses.replace(result, penalty=replaced(result.penalty, profile=profile))


@compiled
def denoise_all(
    given: Curves,
    penalty: Penalty,
    noise: AbstractNoise | None,
    peers: Curves | None,
    parameters: Parameters,
) -> Outcome[Denoised]:
    """Each curve consults only the `peers`. `finished` makes a `Fit` of the outcome."""
    sample = peers and sample_of(constant(peers), PEERS)
    choose = chooser(parameters, sample, constant(noise), given)
    planned = functools.partial(_planned, penalty=penalty, choose=choose, batch=given)
    plan, angles = by_chunks(planned, constant(given), _FINER)
    used = None if given.layout.rows is None else given.layout.inside(given.y.shape)[:, 0]
    angles = angles if used is None else jnp.where(used[:, None], angles, np.nan)
    model = _pooled(angles) if noise is None else noise

    def solved(part: Curves, plan: _Plan) -> tuple[dict[str, Array], Array, Reals]:
        profile = _by_order(penalty, plan.profile, plan.first)
        own = replaced(penalty, strengths=plan.strengths, profile=profile)
        (plain, unit), part = part.normalised(), part.weighted(plan.factors)
        alpha = plan.alpha[..., 0] * (unit / part.normalised()[1])
        choice = Choice(alpha, jnp.array(False), plan.doubtful)
        guard = Guard(plain.weights) if noise is None else None
        result = diagnose(part, own, choice, AssumedNoise(model), _SEARCH, guard)
        fields = {name: getattr(result, name) for name in ("values", "alpha", "edf", "score")}
        # The residuals show only the share of the noise that was removed.
        weights = part.weights_at_points()
        kept = constant(result.edf / jnp.sum(weights > 0, -1, dtype=alpha.dtype)).clip(0, 1)
        scale = jnp.hypot(jnp.sqrt(1 - kept) * result.scale, jnp.sqrt(kept) * plan.scale)
        fields |= {"weights": weights, "scale": scale, "status": result.status}
        return fields, part.weights, result.penalty.strengths

    fields, weights, strengths = by_chunks(jax.checkpoint(solved), given, _COARSER, plan)
    fields |= {
        k: jnp.moveaxis(fields[k], -1, given.layout.caller_axis) for k in ("values", "weights")
    }
    if used is not None:
        fields["status"] = jnp.where(used, fields["status"], np.int32(Status.TOO_FEW_POINTS))
    if noise is None:
        fields["status"] = with_common_doubt(fields["status"], given.layout.paired)
    result = Fit(
        **fields,
        penalty=replaced(penalty, strengths=strengths, profile=plan.profile),
        noise=model,
        criterion=_SEARCH.criterion,
        scheme=_SEARCH.scheme,
        _design=Design.of(given.arranged().replace(weights=weights)),
    )
    any_long = None if plan.any_long is None else plan.any_long[..., 0].any(where=used)
    findings = needs_of(result, estimated=noise is None), any_long
    return Outcome(Denoised(result, plan.first), result.status, findings)


def _planned(
    part: Curves, penalty: Penalty, choose: Callable[[Curves, Units], Chosen], batch: Curves
) -> tuple[_Plan, Float[Array, "*batch 4"]]:
    """With the angles of each curve's noise, which are NaN if it shows none."""
    curves, units = standardised(part)
    chosen = choose(curves, units)
    chosen = for_both_parts(chosen, curves) if curves.layout.paired else chosen
    # The highest order that is allowed takes over the reach of those above it.
    last, level = len(penalty.orders) - 1, chosen.profile.mean(-1, keepdims=True)
    reach = ((chosen.strengths + level) / np.array(ORDERS, level.dtype))[..., last:].max(-1)
    strengths = jnp.append(chosen.strengths[..., :last], (last + 1) * reach[..., None] - level, -1)
    top = strengths.max(-1, keepdims=True)
    y = jnp.where((weights := curves.observed_weights()) > 0, curves.y, np.nan)
    profile = jnp.where(exact_edges(y), _FREE, chosen.profile + top)
    chosen = chosen._replace(profile=profile, strengths=strengths - top)
    first, any_long, strengths = None, None, chosen.strengths
    if batch.may_have_gaps:
        profile, first, any_long = calmed(curves, chosen, batch.layout.count)
        strengths = jnp.where(any_long & (np.array(penalty.orders) == 1), 0, strengths)
    if curves.layout.paired:  # what frees either part, or holds it less, does so for both
        profile, first = jax.tree.map(
            lambda a: jnp.broadcast_to(a.min(0), a.shape), (profile, first)
        )

    seen = (weights > 0).astype(weights.dtype)
    typical, heaviness = mean(profile, seen), mean(jnp.log(jnp.where(seen, weights, 1)), seen)
    alpha, logs = jnp.exp(typical + heaviness), (profile, first)
    profile, first = jax.tree.map(lambda a: gather(jnp.exp(a - typical), part.layout.places), logs)
    factors = jnp.exp(-chosen.variance * float(curves.length >= _SHORTEST))
    doubtful = chosen.doubt > _DOUBTFUL
    varies = (jnp.nanmax(y, -1) > jnp.nanmin(y, -1)) & (seen.sum(-1) >= _SHORTEST)
    size = jnp.exp(chosen.size + heaviness[..., 0] / 2) * jnp.nanstd(y, -1)
    scale = units.of_scale(jnp.nan_to_num(size, posinf=0))
    plan = _Plan(alpha, jnp.exp(strengths), profile, first, any_long, factors, doubtful, scale)
    return plan, jnp.where(varies[..., None], chosen.angles, np.nan)


def _pooled(angles: Float[Array, "*batch 4"]) -> Spectral:
    angles = jnp.nan_to_num(jnp.nanmean(angles, tuple(range(angles.ndim - 1))))
    matters = (np.arange(4) == 0) | (jnp.abs(angles[1:]).sum() > _AR1)
    return Spectral(jnp.where(matters, jnp.tanh(angles), 0))


def _by_order(
    penalty: Penalty, profile: Points, first: Points | None
) -> Points | dict[int, Points]:
    return profile if first is None else dict.fromkeys(penalty.orders, profile) | {1: first}
