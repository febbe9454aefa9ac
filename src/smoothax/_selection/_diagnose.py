"""Smoothing at a chosen alpha, with its check and its status."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from smoothax import _banded
from smoothax._arrays._compile import compiled
from smoothax._arrays._loops import cond, if_needed
from smoothax._arrays._shapes import Flags, PerCurve
from smoothax._arrays._tracing import anywhere, constant
from smoothax._curves._chunks import chunked
from smoothax._curves._curves import Curves
from smoothax._estimation._estimate import AssumedNoise
from smoothax._interface._status import Status, first_status
from smoothax._interface._storage import replaced
from smoothax._penalty import Penalty
from smoothax._selection._criteria import Assessment, Units, assess_all, standardised
from smoothax._selection._leftover import is_unresolved
from smoothax._selection._result import Fit
from smoothax._selection._safeguard import Guard, Suspicion, corrected, suspected
from smoothax._selection._search import Choice, Search
from smoothax._smoothing._fills import is_far
from smoothax._smoothing._precision import REFINABLE, TOLERATED, amplification, is_inexact
from smoothax._smoothing._systems import realise
from smoothax._uncertainty._design import Design


class Smoothed(NamedTuple):
    """Standardised curves at their chosen alpha."""

    curves: Curves
    units: Units
    choice: Choice
    found: Assessment
    guard: Guard | None
    suspicion: Suspicion | None
    moved: Flags | np.ndarray | bool = False  # whether the safeguard has changed the choice


def diagnose(
    given: Curves,
    penalty: Penalty,
    choice: Choice,
    noise: AssumedNoise,
    search: Search,
    guard: Guard | None = None,
) -> Fit:
    """Smooth and diagnose at the chosen alpha, which is for the standardised weights."""
    first = smoothed(*standardised(given, search.shared), penalty, choice, noise, search, guard)
    return as_fit(given, safeguarded(first, penalty, noise, search), penalty, noise, search)


def smoothed(
    curves: Curves,
    units: Units,
    penalty: Penalty,
    choice: Choice,
    noise: AssumedNoise,
    search: Search,
    guard: Guard | None,
) -> Smoothed:
    kernel = realise(noise.model, curves)
    found = assess_all(curves, penalty, choice.alpha, kernel, search.criterion, search.scheme)
    with jax.named_scope("safeguard"):
        suspicion = guard and suspected(curves, found, guard)
    return Smoothed(curves, units, choice, found, guard, suspicion)


def safeguarded(first: Smoothed, penalty: Penalty, noise: AssumedNoise, search: Search) -> Smoothed:
    """With a safe alpha for each curve that fails the check. It needs no compiling as a whole."""
    curves, _, choice, found, guard, suspicion, _ = first
    if suspicion is None:
        return first
    args = curves, penalty, choice.alpha, found, guard, suspicion
    same = choice.alpha, np.zeros(choice.alpha.shape, bool), np.False_
    alpha, moved, any_moved = if_needed(suspicion.of_any, corrected, args, same)
    found = if_needed(any_moved, _assessed, (curves, penalty, alpha, noise, search), found)
    return first._replace(choice=choice._replace(alpha=alpha), found=found, moved=moved)


@compiled
def _assessed(
    curves: Curves, penalty: Penalty, alpha: PerCurve, noise: AssumedNoise, search: Search
) -> Assessment:
    """In chunks, so that the first values and these fit in memory together."""
    kernel, few = realise(noise.model, curves), chunked(curves)
    return assess_all(curves, penalty, alpha, kernel, search.criterion, search.scheme, few)


def as_fit(
    given: Curves, final: Smoothed, penalty: Penalty, noise: AssumedNoise, search: Search
) -> Fit:
    """In the caller's units, with each curve's status."""
    criterion, scheme, shared = search.criterion, search.scheme, search.shared
    curves, units, choice, found, _, suspicion, moved = final
    doubtful = choice.doubtful | moved | (False if suspicion is None else suspicion.doubtful)
    ambiguous = noise.ambiguous if search.grid is None else None
    alpha, info, shown = choice.alpha * units.weight, np.finfo(curves.y.dtype), penalty
    if given.weights is not None:
        alpha, shown = _in_range(choice.alpha, units.weight, penalty)
    finite = jnp.isfinite(found.values[..., 0]) & ~jnp.isnan(found.scale)
    inexact = found.inexact | _is_imprecise(curves, penalty, choice.alpha, scheme, given.gapped)
    inexact |= (alpha > info.max) | (alpha < info.tiny)
    # The values are rounded to the digits that their level leaves, which must hold their noise.
    spacing = float(info.eps) * jnp.abs(units.centre) / units.size
    inexact |= (spacing > TOLERATED / 10) & (spacing > found.scale) & (found.scale > 0)
    status = first_status(
        (found.too_few & ~units.invalid, Status.TOO_FEW_POINTS),
        (~finite, Status.INVALID),
        (inexact, Status.IMPRECISE),
        (
            given.may_have_gaps and is_far(curves, curves.layout.restored(found.values)),
            Status.EXTRAPOLATED,
        ),
        (doubtful | is_unresolved(curves, found.edf, ambiguous), Status.UNRESOLVED),
        (choice.at_bound, Status.AT_BOUND),
    )
    return Fit(
        values=given.layout.restored(
            jnp.where(finite[..., None], units.of_values(found.values), np.nan)
        ),
        alpha=alpha if shared else jnp.where(finite, alpha, np.nan),
        edf=jnp.where(finite, found.edf, np.nan),
        score=units.of_score(found, criterion),
        scale=units.of_scale(found.scale),
        penalty=shown,
        noise=noise.model,
        status=status,
        criterion=criterion,
        scheme=scheme,
        _design=Design.of(given),
    )


def _in_range(alpha: PerCurve, unit: PerCurve, penalty: Penalty) -> tuple[PerCurve, Penalty]:
    """Alpha in the weights' own unit. Any power of two that it cannot hold goes to `strengths`."""
    logs, limit = constant(jnp.log2(alpha) + jnp.log2(unit)), np.finfo(alpha.dtype).maxexp - 3
    logs = jnp.nan_to_num(logs, posinf=0, neginf=0)
    excess = logs.max(initial=limit) + logs.min(initial=-limit)
    factor = jnp.ldexp(jnp.ones_like(excess), jnp.round(excess).astype(np.int32))
    strengths = jnp.asarray(penalty.strengths)
    scaled = replaced(penalty, strengths=strengths * factor.astype(strengths.dtype))
    return alpha * (unit / factor), scaled


def _is_imprecise(
    curves: Curves, penalty: Penalty, alpha: Array, scheme: str, gapped: bool
) -> Array:
    if penalty.profile is not None:
        return is_inexact(curves, penalty, alpha, scheme, traces=True)
    eps, heaviest = float(np.finfo(alpha.dtype).eps), curves.weights.max(-1)
    stiff = eps * amplification(penalty, alpha / heaviest, curves.length, scheme, jnp) > TOLERATED
    if curves.layout.spacing is not None or curves.weights.shape[-1] > 1:
        return stiff | is_inexact(curves, penalty, alpha, scheme, traces=True)
    if not gapped:
        return stiff

    def is_lossy(gap: int | None) -> Array:
        loss = constant(curves).map(
            lambda c, *args: _banded.gap_loss(c.system(*args), gap), *constant((penalty, alpha))
        )
        return eps * loss > REFINABLE

    could_be = is_lossy(curves.length)  # which is known without a pass over the curves
    with jax.named_scope("long_gaps"):
        return stiff | cond(anywhere(could_be), lambda: is_lossy(None), lambda: could_be)
