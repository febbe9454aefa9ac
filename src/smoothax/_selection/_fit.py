"""Choose alpha, smooth, and diagnose."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smoothax import _banded
from smoothax._arrays import _loops
from smoothax._arrays._compile import compiled
from smoothax._arrays._tracing import anywhere, constant, is_readable
from smoothax._curves._chunks import chunked
from smoothax._curves._curves import Curves
from smoothax._estimation._estimate import estimate
from smoothax._interface._checks import USE_FLOAT64
from smoothax._interface._status import Status, first_status
from smoothax._interface._storage import replaced
from smoothax._noise import AbstractNoise, White, astype
from smoothax._penalty import Penalty, stages
from smoothax._penalty._levels import stiffest
from smoothax._selection._criteria import (
    UNBOUNDED,
    WITH_CURVES,
    WITH_NOISE,
    Assessment,
    assess_all,
    realise,
    recheck_models,
    standardised,
)
from smoothax._selection._lattice import lattice
from smoothax._selection._leftover import is_unresolved
from smoothax._selection._result import Design, Fit
from smoothax._selection._safeguard import Guard, safeguarded
from smoothax._selection._search import Choice, Objective, continuous, on_grid
from smoothax._smoothing._fills import is_far, warn_extrapolated
from smoothax._smoothing._precision import (
    REFINABLE,
    TOLERATED,
    amplification,
    is_inexact,
    warn_imprecise,
)

_LANES = 8
_FEW_POINTS = 2**22  # too few to keep a GPU busy


def check_strength(penalty: Penalty) -> None:
    if is_readable(penalty.strengths) and not np.any(penalty.strengths, axis=-1).all():
        raise ValueError("`strengths` are all 0, so that alpha does nothing. Make one positive.")
    if penalty.profile is not None and is_readable(penalty.strengths, penalty.profile):
        reaches = np.any(stiffest(penalty, np).strengths, axis=-1)
        if reaches.size and not reaches.any():
            raise ValueError("`profile` is all 0, so that alpha does nothing. Make some positive.")


def assumed_noise(
    noise: AbstractNoise | None, batches: list[Curves], criterion: str, counts: bool = False
) -> list[tuple[AbstractNoise, Any]]:
    """For each batch, the noise that was given, or else the best that the criterion can honour.

    With it comes whether an estimate is ambiguous, for `is_unresolved`; None if it was given.
    """
    if not counts and (noise is not None or not all(curves.y.size for curves in batches)):
        return [(astype(White() if noise is None else noise), None)] * len(batches)
    if counts or criterion not in WITH_NOISE:
        return [(White(), np.False_)] * len(batches)
    return estimate(batches)


def diagnose(
    given: Curves,
    penalty: Penalty,
    choice: Choice,
    noise: AbstractNoise,
    criterion: str,
    shared: bool,
    scheme: str,
    ambiguous: Bool[Array, ""] | None = None,
    guard: Guard | None = None,
) -> Fit:
    """Smooth and diagnose at the chosen alpha, which is for the standardised weights."""
    curves, units = standardised(given, shared)

    def assessed(**how: Any) -> Assessment:
        kernel = realise(noise, curves)
        return assess_all(curves, penalty, choice.alpha, kernel, criterion, scheme, **how)

    found = assessed()
    if guard:
        with jax.named_scope("safeguard"):
            safe, moved, doubtful = safeguarded(curves, penalty, choice.alpha, found, guard)
            safe = jnp.where(moved, safe, choice.alpha)
            choice = Choice(safe, choice.at_bound, choice.doubtful | doubtful)
            few = chunked(curves)  # so that the first values and these fit in memory together
            found = _loops.cond(anywhere(moved), lambda: assessed(over=few), lambda: found)
    alpha, info = choice.alpha * units.weight, np.finfo(curves.y.dtype)
    finite = jnp.isfinite(found.values[..., 0]) & ~jnp.isnan(found.scale)
    inexact = found.inexact | _is_imprecise(curves, penalty, choice.alpha, scheme, given.gapped)
    inexact |= (alpha > info.max) | (alpha < info.tiny)
    # The values are rounded to the digits that their level leaves, which must hold their noise.
    spacing = float(info.eps) * jnp.abs(units.centre) / units.size
    inexact |= (spacing > TOLERATED / 10) & (spacing > found.scale) & (found.scale > 0)
    may_fill = given.gapped or given.weights is not None
    status = first_status(
        (found.too_few, Status.TOO_FEW_POINTS),
        (~finite, Status.INVALID),
        (inexact, Status.IMPRECISE),
        (may_fill and is_far(curves, curves.restored(found.values)), Status.EXTRAPOLATED),
        (choice.doubtful | is_unresolved(curves, found.edf, ambiguous), Status.UNRESOLVED),
        (choice.at_bound, Status.AT_BOUND),
    )
    return Fit(
        values=given.restored(jnp.where(finite[..., None], units.of_values(found.values), np.nan)),
        alpha=alpha if shared else jnp.where(finite, alpha, np.nan),
        edf=jnp.where(finite, found.edf, np.nan),
        score=units.of_score(found, criterion),
        scale=units.of_scale(found.scale),
        penalty=penalty,
        noise=noise,
        status=status,
        criterion=criterion,
        scheme=scheme,
        _design=Design.of(given),
    )


def _is_imprecise(
    curves: Curves, penalty: Penalty, alpha: Array, scheme: str, gapped: bool
) -> Array:
    if penalty.profile is not None:
        return is_inexact(curves, penalty, alpha, scheme, traces=True)
    eps, heaviest = float(np.finfo(alpha.dtype).eps), curves.weights.max(-1)
    stiff = eps * amplification(penalty, alpha / heaviest, curves.length, scheme, jnp) > TOLERATED
    if curves.spacing is not None or curves.weights.shape[-1] > 1:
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
        return stiff | _loops.cond(anywhere(could_be), lambda: is_lossy(None), lambda: could_be)


def report(result: Fit, curves: Curves, penalty: Penalty) -> None:
    """Raise or warn about what the statuses show, if they can be read."""
    if not is_readable(result.status):
        return
    status = np.asarray(result.status)
    if (status == Status.INVALID).any():
        recheck_models(curves, penalty, result.noise)
    if status.ndim == 0 and status == Status.TOO_FEW_POINTS:
        hint = "" if penalty.profile is None else " Keep `profile` above 0 in and around gaps."
        raise ValueError(
            "`y` has too few points, outside its gaps and zero `weights`, to determine a fit with "
            f"{penalty!r}. Use a lower order, or `eta` below 1.{hint}"
        )
    if status.ndim == 0 and status == Status.INVALID:
        raise ValueError(
            f"`y`, `weights` or the clusters of `x` span more than {curves.y.dtype} can hold. "
            f"Round `x` so that near ties are pooled, rescale, or {USE_FLOAT64}"
        )
    if ((status == Status.IMPRECISE) | (status == Status.INVALID)).any():
        warn_imprecise(curves.y.dtype)
    if (status == Status.EXTRAPOLATED).any():
        warn_extrapolated(can_cut=not penalty.periodic)


def shared_score(scores: Float[Array, "*batch"]) -> Float[Array, ""]:
    """What a shared choice minimises. Curves that cannot be fitted have no say."""
    fitted = ~jnp.isnan(scores)
    return jnp.where(fitted.any(), jnp.where(fitted, scores, 0).sum(), np.nan)


def choose(
    scores: Objective,
    args: Any,
    curves: Curves,
    penalty: Penalty,
    grid: Any,
    criterion: str,
    shared: bool,
    alone: bool,
) -> Choice:
    """The best alpha by each curve's `scores`, in the range that suits these curves' weights."""

    def objective(alpha: Array, args: Any) -> tuple[Array, Array]:
        score, floor = scores(alpha, args)
        if not shared:
            return score, floor
        return shared_score(score), shared_score(jnp.where(floor < np.inf, floor, np.nan))

    if grid is not None:
        return on_grid(objective, args, grid)
    points = lattice(curves, penalty)
    points, lanes = points.pooled() if shared else points, _lanes(curves, criterion, alone)
    return continuous(objective, args, points, criterion in UNBOUNDED, lanes)


def _lanes(curves: Curves, criterion: str, alone: bool) -> int:
    """How many alphas to try at once. They fill idle vector lanes, or share a GPU's launches."""
    if not _banded.is_accelerated(curves.y):
        return _LANES if alone else 1
    if curves.y.size <= _FEW_POINTS:
        return _LANES
    return 1 if criterion in WITH_CURVES else _LANES // 2


@compiled
def fit_all(
    given: Curves,
    penalty: Penalty,
    noise: AbstractNoise,
    ambiguous: Bool[Array, ""] | None,
    grid: Any,
    criterion: str,
    shared: bool,
    scheme: str,
    alone: bool,
    guarded: bool,
) -> Fit:
    """A curve is `alone` if it has no batch, and no enclosing `vmap` can give it one.

    A simultaneous choice that is `guarded` must pass a plain check.
    """
    curves, units = standardised(given, shared)
    kernel = realise(noise, curves)
    if grid is not None:  # along the first axis, and in each curve's unit of weight
        unit = units.weight
        grid = jnp.asarray(grid, curves.y.dtype).reshape(-1, *[1] * unit.ndim) / unit

    def scores(alpha: Array, args: Any) -> tuple[Array, Array]:
        found = assess_all(args[0], args[1], alpha, args[2], criterion, "simultaneous")
        return found.score, found.floor

    how = grid, criterion, shared, alone
    if scheme == "simultaneous":
        choice = choose(scores, (curves, penalty, kernel), curves, penalty, *how)
        points = lattice(curves, penalty)
        guard = curves.weights, (points.pooled() if shared else points).high
        checks = ambiguous, guard if guarded else None
        return diagnose(given, penalty, choice, noise, criterion, shared, scheme, *checks)

    strengths, at_bound, score = {}, jnp.array(False), np.nan
    for term, stage in stages(penalty):
        # An order that is switched off chooses as any other, and is then passed over.
        active = stage.strengths[..., 0] > 0
        stage = replaced(stage, strengths=jnp.where(active[..., None], stage.strengths, 1))
        choice = choose(scores, (curves, stage, kernel), curves, stage, *how)
        found = assess_all(curves, stage, choice.alpha, kernel, criterion, "simultaneous")
        changed = active[..., None] & ~jnp.isnan(curves.y) & ~jnp.isnan(found.values)
        curves = curves.replace(y=jnp.where(changed, found.values, curves.y))
        strength = choice.alpha * stage.strengths[..., 0].astype(choice.alpha.dtype)
        strengths[term] = jnp.where(active, strength, 0)
        at_bound |= choice.at_bound & active
        score = jnp.where(active, units.of_score(found, criterion), score)
    stacked = jnp.stack(jnp.broadcast_arrays(*(strengths[t] for t in sorted(strengths))), -1)
    choice = Choice(stacked.max(-1), at_bound)
    penalty = replaced(penalty, strengths=stacked / choice.alpha[..., None])
    result = diagnose(given, penalty, choice, noise, "gcv", shared, scheme, ambiguous)
    return dataclasses.replace(result, score=score, criterion=criterion)
