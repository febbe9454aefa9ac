"""Choose alpha, smooth, and diagnose."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smoothax._banded import Toeplitz
from smoothax._compile import compiled, is_readable
from smoothax._estimation._estimate import estimate
from smoothax._noise import AbstractNoise, White, astype
from smoothax._penalty import Penalty, replaced, stages
from smoothax._selection._criteria import (
    UNBOUNDED,
    WITH_NOISE,
    assess_all,
    realise,
    recheck_models,
    standardised,
)
from smoothax._selection._result import Design, Fit
from smoothax._selection._search import Choice, continuous, lattice, on_grid
from smoothax._smoothing._curves import Curves
from smoothax._smoothing._precision import (
    TOLERATED,
    TRUSTED_TRACES,
    amplification,
    warn_imprecise,
    weight_ratio,
)
from smoothax._status import Status, first_status


def check_strength(penalty: Penalty) -> None:
    if is_readable(penalty.strengths) and not np.any(penalty.strengths, axis=-1).all():
        raise ValueError("`strengths` are all 0, so that alpha does nothing. Make one positive.")


def assumed_noise(
    noise: AbstractNoise | None, curves: Curves, criterion: str
) -> tuple[AbstractNoise, Any]:
    """The noise that was given, or else the best that the criterion can honour.

    With it comes whether an estimate is ambiguous, for `mark_unresolved`; None if it was given.
    """
    if noise is not None or not curves.y.size:
        return astype(White() if noise is None else noise), None
    return estimate(curves) if criterion in WITH_NOISE else (White(), np.False_)


def diagnose(
    given: Curves,
    penalty: Penalty,
    choice: Choice,
    noise: AbstractNoise,
    criterion: str,
    shared: bool,
    scheme: str,
) -> Fit:
    """Smooth and diagnose at the chosen alpha."""
    (curves, units), axis = standardised(given, shared), given.axis
    found = assess_all(curves, penalty, choice.alpha, realise(noise, curves), criterion, scheme)
    level = jnp.max(curves.weights, axis=-1)
    growth = amplification(penalty, choice.alpha / level, curves.length, scheme, jnp)
    strength = choice.alpha * jnp.asarray(penalty.strengths, level.dtype).sum(-1)
    ratio, eps = weight_ratio(curves, strength, jnp), np.finfo(level.dtype).eps
    finite = jnp.isfinite(found.values[..., 0]) & ~jnp.isnan(found.scale)

    status = first_status(
        (found.too_few, Status.TOO_FEW_POINTS),
        (~finite, Status.INVALID),
        ((growth * eps > TOLERATED) | (ratio * eps > TRUSTED_TRACES), Status.IMPRECISE),
        (choice.at_bound, Status.AT_BOUND),
    )
    gaps = jnp.isnan(curves.y) if curves.gapped else None
    return Fit(
        values=given.restored(jnp.where(finite[..., None], units.of_values(found.values), np.nan)),
        alpha=choice.alpha if shared else jnp.where(finite, choice.alpha, np.nan),
        edf=jnp.where(finite, found.edf, np.nan),
        score=units.of_score(found.score, criterion, found.freedom),
        scale=units.size * found.scale,
        penalty=penalty,
        noise=noise,
        status=status,
        criterion=criterion,
        scheme=scheme,
        _design=Design(curves.weights, curves.spacing, gaps, curves.length, axis),
    )


def report(result: Fit, curves: Curves, penalty: Penalty) -> None:
    """Raise or warn about what the statuses show, if they can be read."""
    if not is_readable(result.status):
        return
    status = np.asarray(result.status)
    if (status == Status.INVALID).any():
        recheck_models(curves, penalty, result.noise)
    if status.ndim == 0 and status == Status.TOO_FEW_POINTS:
        raise ValueError(
            "`y` has too few points, outside its gaps and zero `weights`, to determine a fit with "
            f"{penalty!r}. Use a lower order, or `eta` below 1."
        )
    if status.ndim == 0 and status == Status.INVALID:
        raise ValueError(f"`y` and `weights` overflow {curves.y.dtype}. Rescale them.")
    if (status == Status.IMPRECISE).any():
        warn_imprecise(curves.y.dtype)


def total(scores: Float[Array, "*batch"]) -> Float[Array, ""]:
    """What a shared choice minimises. Curves that cannot be fitted have no say."""
    fitted = ~jnp.isnan(scores)
    return jnp.where(fitted.any(), jnp.where(fitted, scores, 0).sum(), np.nan)


def _choose(
    curves: Curves, penalty: Penalty, noise: Toeplitz, grid: Any, criterion: str, shared: bool
) -> Choice:
    def objective(alpha: Array, args: Any) -> Array:
        curves, penalty, noise = args
        scores = assess_all(curves, penalty, alpha, noise, criterion, "simultaneous").score
        return total(scores) if shared else scores

    args = curves, penalty, noise
    if grid is not None:
        return on_grid(objective, args, jnp.asarray(grid, curves.y.dtype))
    points = lattice(curves, penalty)
    return continuous(
        objective, args, points.pooled() if shared else points, criterion in UNBOUNDED
    )


@compiled
def fit_all(
    given: Curves,
    penalty: Penalty,
    noise: AbstractNoise,
    grid: Any,
    criterion: str,
    shared: bool,
    scheme: str,
) -> Fit:
    curves, units = standardised(given, shared)
    kernel = realise(noise, curves)
    if scheme == "simultaneous":
        choice = _choose(curves, penalty, kernel, grid, criterion, shared)
        return diagnose(given, penalty, choice, noise, criterion, shared, scheme)

    strengths, at_bound, score = {}, jnp.array(False), np.nan
    for term, stage in stages(penalty):
        # An order that is switched off chooses as any other, and is then passed over.
        active = stage.strengths[..., 0] > 0
        stage = replaced(stage, strengths=jnp.where(active[..., None], stage.strengths, 1))
        choice = _choose(curves, stage, kernel, grid, criterion, shared)
        found = assess_all(curves, stage, choice.alpha, kernel, criterion, "simultaneous")
        changed = active[..., None] & ~jnp.isnan(curves.y) & ~jnp.isnan(found.values)
        curves = curves.replace(y=jnp.where(changed, found.values, curves.y))
        strength = choice.alpha * stage.strengths[..., 0].astype(choice.alpha.dtype)
        strengths[term] = jnp.where(active, strength, 0)
        at_bound |= choice.at_bound & active
        score = jnp.where(active, units.of_score(found.score, criterion, found.freedom), score)
    stacked = jnp.stack(jnp.broadcast_arrays(*(strengths[t] for t in sorted(strengths))), -1)
    choice = Choice(stacked.max(-1), at_bound)
    penalty = replaced(penalty, strengths=stacked / choice.alpha[..., None])
    result = diagnose(given, penalty, choice, noise, "gcv", shared, scheme)
    return dataclasses.replace(result, score=score, criterion=criterion)
