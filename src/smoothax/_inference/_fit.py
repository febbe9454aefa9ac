"""`fit`: choose alpha, smooth, and diagnose."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from smoothax._banded import Toeplitz
from smoothax._checks import Reals, as_real, checked, is_readable
from smoothax._compile import compiled
from smoothax._inference._criteria import (
    UNBOUNDED,
    WITH_NOISE,
    assess_all,
    check_criterion,
    explain,
    realise,
    standardised,
)
from smoothax._inference._estimate_noise import estimate
from smoothax._inference._result import Design, Fit
from smoothax._inference._search import Choice, continuous, lattice, on_grid
from smoothax._noise import AbstractNoise, White, astype
from smoothax._penalty import Penalty, replaced, stages, whittaker
from smoothax._smoothing import (
    TOLERATED,
    TRUSTED_TRACES,
    Curves,
    amplification,
    as_curves,
    imbalance,
    prepare,
    warn_imprecise,
)
from smoothax._status import Status

_DEFAULT_ORDER = 3


def fit(
    y: Float[ArrayLike, "..."],
    penalty: Penalty | None = None,
    *,
    noise: AbstractNoise | None = None,
    criterion: str = "gcv",
    alphas: Float[ArrayLike, " n"] | None = None,
    shared: bool = False,
    weights: Float[ArrayLike, "..."] | None = None,
    x: Any = None,
    scheme: str = "simultaneous",
    axis: int | None = None,
) -> Fit:
    """Smooth curves at the alpha that minimises a criterion.

    The result is differentiable, through the choice of alpha too. One curve that cannot be fitted
    raises an error. In a batch or under `jit` it is NaN, and `status` says why.

    Args:
        y: Curves, as for `smooth`; so are `weights`, `x` and `axis`.
        penalty: The default is `whittaker(3)`, or a lower order for curves of under five points.
        noise: What the criterion assumes. The default is an AR(1) model, estimated from all curves
            together; or white noise, for a criterion that can honour no other.
        criterion: `"gcv"`, `"reml"`, `"loo"`, `"aic"`, `"bic"` or `"vcurve"`; see `score`.
        alphas: A grid to choose from, or one value to diagnose. Without it the search is
            continuous, from next to no smoothing up to next to a polynomial. AIC and BIC fall
            without bound at the low end, so for them it prefers any local minimum to that end.
        shared: Choose one alpha for the batch, by the sum of the curves' scores.
        scheme: With `"sequential"`, each order chooses its own strength for what the order above
            has left. Their ratios are then in `Fit.penalty.strengths`, and `Fit.score` is the last
            order's.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import smoothax as sx
        >>> signal = jnp.sin(jnp.linspace(0, 20, 500))
        >>> y = signal + 0.2 * sx.AR1(0.6).sample(jax.random.key(0), (100, 500))
        >>> result = sx.fit(y)
        >>> print(result.alpha.shape, f"{result.noise.rho:.1f}", f"{result.scale.mean():.1f}")
        (100,) 0.6 0.2
    """
    check_criterion(criterion, noise, scheme, whole_scheme=False)
    if penalty is None:
        length = as_curves(y, None, axis).length
        penalty = whittaker(max(1, min(_DEFAULT_ORDER, length - 2)))
    curves = prepare(y, penalty, weights, x, axis).inspected()
    grid = None if alphas is None else _check_grid(alphas)
    check_strength(penalty)
    noise = assumed_noise(noise, curves, criterion)
    result = _fit(curves, penalty, noise, grid, criterion, bool(shared), scheme)
    report(result, curves, penalty)
    return result


def check_strength(penalty: Penalty) -> None:
    if is_readable(penalty.strengths) and not np.any(penalty.strengths, axis=-1).all():
        raise ValueError("`strengths` are all 0, so that alpha does nothing. Make one positive.")


def assumed_noise(noise: AbstractNoise | None, curves: Curves, criterion: str) -> AbstractNoise:
    """The noise that was given, or else the best that the criterion can honour."""
    if noise is not None:
        return astype(noise)
    return estimate(curves) if criterion in WITH_NOISE and curves.y.size else White()


def conclude(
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
    lopsided, eps = imbalance(curves, strength, jnp), np.finfo(level.dtype).eps
    finite = jnp.isfinite(found.values[..., 0]) & ~jnp.isnan(found.scale)

    status = jnp.full(curves.batch, Status.OK, np.int32)
    for condition, code in (
        (choice.at_bound, Status.AT_BOUND),
        ((growth * eps > TOLERATED) | (lopsided * eps > TRUSTED_TRACES), Status.IMPRECISE),
        (~finite, Status.INVALID),
        (found.starved, Status.TOO_FEW_POINTS),
    ):
        status = jnp.where(condition, np.int32(code), status)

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
        explain(curves, penalty, result.noise)
    if status.ndim == 0 and status == Status.TOO_FEW_POINTS:
        raise ValueError(
            "`y` has too few points, outside its gaps and zero `weights`, to determine a fit with "
            f"{penalty!r}. Use a lower order, or `eta` below 1."
        )
    if status.ndim == 0 and status == Status.INVALID:
        raise ValueError(f"`y` and `weights` overflow {curves.y.dtype}. Rescale them.")
    if (status == Status.IMPRECISE).any():
        warn_imprecise(curves.y.dtype)


def _check_grid(alphas: Any) -> Reals:
    grid = as_real(alphas, "alphas")
    if grid.ndim > 1 or grid.size == 0:
        raise ValueError(f"`alphas` must be a vector of values to try. Got shape {grid.shape}.")
    message = "`alphas` must be finite and above 0."
    return checked(grid.reshape(-1), lambda a: (a > 0) & (a < np.inf), message)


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
def _fit(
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
        return conclude(given, penalty, choice, noise, criterion, shared, scheme)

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
    result = conclude(given, penalty, choice, noise, "gcv", shared, scheme)
    return dataclasses.replace(result, score=score, criterion=criterion)
