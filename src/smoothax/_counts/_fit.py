"""`fit` for counts: the criteria at the penalised likelihood's maximum, and their best alpha."""

import functools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smoothax import _banded
from smoothax._arrays._compile import compiled
from smoothax._arrays._indexing import gather
from smoothax._arrays._linalg import square_root
from smoothax._arrays._shapes import Scalar
from smoothax._banded import Toeplitz
from smoothax._counts._log_rate import (
    FEWEST_COUNTS,
    deviance,
    in_mean_rates,
    least_log_rate,
    log_rate,
    pilot,
    working,
)
from smoothax._curves._curves import Curves
from smoothax._estimation._estimate import AssumedNoise
from smoothax._interface._status import Outcome, Status, first_status
from smoothax._penalty import Penalty
from smoothax._selection._determinant import pseudo_determinant
from smoothax._selection._fit import choose
from smoothax._selection._lattice import lattice
from smoothax._selection._leftover import is_unresolved
from smoothax._selection._result import Design, Fit
from smoothax._selection._search import Search
from smoothax._selection._simplify import as_outcome
from smoothax._smoothing._fills import is_far
from smoothax._smoothing._precision import is_inexact

COUNT_CRITERIA = ("gcv", "reml", "aic", "bic")


class _Assessment(NamedTuple):
    theta: Float[Array, " d"]
    score: Scalar
    floor: Scalar  # what the score is known to stay above at any greater alpha
    edf: Scalar
    scale: Scalar
    moving: Bool[Array, ""]
    invalid: Bool[Array, ""]


def _assess(curve: Curves, penalty: Penalty, alpha: Scalar, criterion: str) -> _Assessment:
    theta, moving = log_rate(curve, penalty, alpha)
    points, dtype = curve.unpooled(), theta.dtype
    weights = points.observed_weights()
    count, found = jnp.sum(weights > 0, dtype=dtype), jnp.where(jnp.isfinite(theta), theta, 0)
    linear = working(curve, found)
    system = linear.system(penalty, alpha)
    inverse, norms = _banded.assess(
        system,
        linear.y,
        Toeplitz.identity(dtype),
        rough=criterion == "reml",
        diagonal=criterion == "gcv",
    )

    # An unusable curve goes through on stand-ins, so that its NaN stays out of shared gradients.
    usable = (count > system.nullity) & jnp.isfinite(theta[0]) & ~jnp.isnan(inverse.trace)
    known = functools.partial(jnp.where, usable)
    fitted = jnp.where(weights > 0, gather(found, points.layout.places), 0)
    edf = known(inverse.trace, 0)
    misfit, left = deviance(points, fitted), known(count - edf, 1)
    expected, counts = (weights * jnp.where(weights > 0, a, 0) for a in (jnp.exp(fitted), points.y))
    if criterion == "gcv":
        # A point's log rate rests on about 1 / variance counts, and falls so far without one. The
        # usual forms, which are linear in that, follow every lone count among zeros.
        variances = gather(known(inverse.diagonal, 0), points.layout.places)
        falls = -jnp.log1p(-jnp.minimum(variances, 1 - 1 / known(count, 2)))
        value, floor = misfit + 2 * jnp.sum(counts * falls), misfit
    elif criterion == "reml":
        log_penalty, nullity = pseudo_determinant(curve, penalty, alpha)
        value = misfit + known(norms[1] + inverse.logdet, 0) - log_penalty
        # The penalised deviance only grows with alpha, and no weight is below the fewest.
        floor = misfit + norms[1] + nullity * math.log(FEWEST_COUNTS)
    else:
        per_edf = 2 if criterion == "aic" else jnp.log(known(count, 1))
        value, floor = misfit + edf * per_edf, misfit
    pearson = jnp.sum((counts - expected) ** 2 / jnp.maximum(expected, FEWEST_COUNTS))
    floor = known(floor, jnp.where(count > system.nullity, -np.inf, np.inf).astype(dtype))
    value = jnp.where(left <= 0, np.inf, value)
    scale = square_root(pearson / left)
    theta, value, edf, scale = (known(a, np.nan) for a in (theta, value, edf, scale))
    invalid = curve.has_invalid_input(curve.system(penalty, alpha))
    return _Assessment(theta, value, floor, edf, scale, moving, invalid)


@compiled
def fit_counts(
    given: Curves,
    penalty: Penalty,
    noise: AssumedNoise,
    search: Search,
    alone: bool,
    deferred: bool,
) -> Outcome[Fit]:
    """`fit_all` for counts. `given` holds the rates, with the exposure in its weights."""
    curves, mean = in_mean_rates(given)
    dtype, one = curves.y.dtype, functools.partial(_assess, criterion=search.criterion)

    def scores(alpha: Array, args: tuple[Curves, Penalty]) -> tuple[Array, Array]:
        found = args[0].map(one, args[1], alpha)
        return found.score, found.floor

    points = lattice(working(curves, pilot(curves)), penalty, search.shared)
    choice = choose(scores, (curves, penalty), points, curves, search, alone)
    found = curves.map(one, penalty, choice.alpha)
    ambiguous = noise.ambiguous if search.grid is None else None

    finite = jnp.isfinite(found.theta[..., 0])
    theta = jnp.where(finite[..., None], found.theta, 0)
    theta = jnp.maximum(theta, least_log_rate(curves))
    final, largest = working(curves, theta), 0.9 * math.log(np.finfo(dtype).max)
    rates = jnp.exp(jnp.minimum(theta + jnp.log(mean)[..., None], largest))
    values = curves.layout.restored(jnp.where(finite[..., None], rates, np.nan))
    status = first_status(
        (found.invalid, Status.INVALID),
        (~finite, Status.TOO_FEW_POINTS),
        (found.moving, Status.NOT_CONVERGED),
        (is_inexact(final, penalty, choice.alpha, search.scheme, traces=True), Status.IMPRECISE),
        (
            given.may_have_gaps and is_far(given, values) & (curves.y > 0).any(-1),
            Status.EXTRAPOLATED,
        ),
        (is_unresolved(curves, found.edf, ambiguous), Status.UNRESOLVED),
        (choice.at_bound, Status.AT_BOUND),
    )
    result = Fit(
        values=values,
        alpha=choice.alpha if search.shared else jnp.where(finite, choice.alpha, np.nan),
        edf=found.edf,
        score=found.score,
        scale=found.scale,
        penalty=penalty,
        noise=noise.model,
        status=status,
        criterion=search.criterion,
        scheme=search.scheme,
        _design=Design.of(final),
        likelihood="poisson",
    )
    return as_outcome(result, noise, deferred)
