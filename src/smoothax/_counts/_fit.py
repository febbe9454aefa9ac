"""`fit` for counts: the criteria at the penalised likelihood's maximum, and their best alpha."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PyTree

from smoothax import _banded
from smoothax._arrays._compile import Output, compiled
from smoothax._arrays._indexing import gather
from smoothax._arrays._linalg import square_root, total
from smoothax._arrays._shapes import Curve, PerCurve, Points, Scalar
from smoothax._arrays._tracing import constant
from smoothax._banded import Toeplitz
from smoothax._counts._newton import (
    FEWEST_COUNTS,
    Tally,
    bounded,
    deviance,
    in_mean_rates,
    is_separated,
    maximise,
    pilot,
    tallies,
    working,
)
from smoothax._curves._chunks import chunked
from smoothax._curves._curves import Curves
from smoothax._estimation._estimate import AssumedNoise
from smoothax._interface._status import Outcome, Status, first_status
from smoothax._penalty import Penalty
from smoothax._selection._criteria import UNBOUNDED
from smoothax._selection._determinant import pseudo_determinant
from smoothax._selection._fit import as_searched, choose
from smoothax._selection._lattice import Lattice, lattice
from smoothax._selection._leftover import is_unresolved
from smoothax._selection._result import Fit
from smoothax._selection._search import Choice, Search, walk
from smoothax._selection._simplify import as_outcome
from smoothax._smoothing._fills import is_far
from smoothax._smoothing._precision import is_inexact
from smoothax._uncertainty._design import Design
from smoothax._uncertainty._likelihoods import LIKELIHOODS

COUNT_CRITERIA = ("gcv", "reml", "aic", "bic")
_BLENDED = "gcv, or reml for few events"  # what an automatic choice minimises
_CORRECTED = "reml, corrected for few events"  # the same, for overdispersed counts
_PROFILED = "reml at an unknown dispersion"
_FEW_EVENTS = 100  # in a whole curve. At so many, GCV and REML have an equal say.
_ROUGH, _CLOSE = 0.25, 1e-3  # Newton's last step, in the search for a basin and for its bottom

_Problem = tuple[Curves, Penalty, PerCurve]  # with the dispersion


class _Assessment(NamedTuple):
    theta: Curve
    score: Scalar
    floor: Scalar  # what the score is known to stay above at any greater alpha
    edf: Scalar
    scale: Scalar
    moving: Bool[Array, ""]
    invalid: Bool[Array, ""]


def _assess(
    curve: Curves,
    penalty: Penalty,
    alpha: Scalar,
    dispersion: Scalar,
    start: Curve,
    *,
    tolerance: float,
    criterion: str,
    likelihood: str,
) -> _Assessment:
    """Fit one curve, and judge the result as if its counts were in units of the `dispersion`."""
    binomial, quasi = likelihood == "binomial", likelihood == "quasipoisson"
    theta, moving = maximise(curve, penalty, alpha, start, tolerance, binomial)
    points, dtype = curve.unpooled(), theta.dtype
    weights = points.observed_weights()
    count, found = jnp.sum(weights > 0, dtype=dtype), jnp.where(jnp.isfinite(theta), theta, 0)
    linear = working(curve, found, binomial)
    system = linear.system(penalty, alpha)
    inverse, norms = _banded.assess(
        system,
        linear.y,
        Toeplitz.identity(dtype),
        rough=quasi or criterion in ("reml", _BLENDED),
        diagonal=quasi or criterion in ("gcv", _BLENDED),
    )

    # An unusable curve goes through on stand-ins, so that its NaN stays out of shared gradients.
    usable = (count > system.nullity) & jnp.isfinite(theta[0]) & ~jnp.isnan(inverse.trace)
    known = functools.partial(jnp.where, usable)
    kinds = tallies(points, gather(found, points.layout.places), binomial)
    counts = [weights * t.observed for t in kinds]
    edf, roughness = known(inverse.trace, 0), known(norms[1], 0)
    misfit, left = total(deviance(weights, t) for t in kinds), known(count - edf, 1)

    def variances() -> Curve:
        return gather(known(inverse.diagonal, 0), points.layout.places)

    def gcv() -> Array:
        falls = (_falls(t, dispersion * variances(), known(count, 2)) for t in kinds)
        lost = total(jnp.sum(y * fall) for y, fall in zip(counts, falls, strict=True))
        return jnp.stack([misfit + 2 * lost, misfit]) / dispersion

    def reml(data_term: Scalar) -> Array:
        log_penalty, nullity = pseudo_determinant(curve, penalty, alpha)
        # The penalised deviance only grows with alpha, and no weight is below the fewest.
        least = nullity * math.log(FEWEST_COUNTS)
        return data_term + jnp.stack([known(inverse.logdet, 0) - log_penalty, least])

    # Zeros add little to a deviance, so a first estimate of the dispersion does not count them.
    informative = jnp.sum(counts[0] > 0, dtype=dtype) - system.nullity
    rounding = (256 * float(np.finfo(dtype).eps)) ** 2 * counts[0].sum() + FEWEST_COUNTS**2
    first = known(misfit + roughness + rounding, 1) / jnp.maximum(informative, 1)
    if criterion == "gcv":
        value, floor = gcv()
    elif criterion in ("reml", _CORRECTED):
        value, floor = reml((misfit + roughness) / dispersion)
    elif criterion == _BLENDED:
        # GCV follows sharp features better, and is erratic when it rests on few events.
        share = known(math.prod(y.sum() / (y.sum() + _FEW_EVENTS) for y in counts), 0)
        value, floor = share * gcv() + (1 - share) * reml(misfit + roughness)
    elif criterion == _PROFILED:
        value, floor = reml(jnp.maximum(informative, 1) * jnp.log(first))
    else:
        per_edf = 2 if criterion == "aic" else jnp.log(known(count, 1))
        value, floor = misfit / dispersion + edf * per_edf, misfit / dispersion
    if criterion in (_BLENDED, _CORRECTED, _PROFILED):
        # As the degrees of freedom near the number of events, GCV and REML give each event a spike.
        # So their price then rises, as it does in AICc.
        value += 2 * edf * (edf * total(1 / jnp.maximum(y.sum(), 1) for y in counts)) ** 2

    expected = [weights * jnp.exp(t.log_rate) for t in kinds]
    squares = total(
        (y - mean) ** 2 / jnp.maximum(mean, FEWEST_COUNTS)
        for y, mean in zip(counts, expected, strict=True)
    )
    pearson = squares.sum() / left
    if quasi:
        # Each of Pearson's terms is weighted by about its precision. Otherwise the points that
        # expect no counts would pass for points without scatter.
        precisions = expected[0] / (expected[0] + first)
        freedom = jnp.sum(precisions * (1 - expected[0] * variances()))
        told = usable & (informative > 0) & (freedom > 0)  # or else the dispersion is Poisson's
        scatter = jnp.sum(precisions * squares) + rounding
        pearson = jnp.where(told, scatter / jnp.where(told, freedom, 1), 1)
    floor = known(floor, jnp.where(count > system.nullity, -np.inf, np.inf).astype(dtype))
    value = jnp.where(left <= 0, np.inf, value)
    theta, value, edf, scale = (known(a, np.nan) for a in (theta, value, edf, square_root(pearson)))
    invalid = curve.has_invalid_input(curve.system(penalty, alpha))
    return _Assessment(theta, value, floor, edf, scale, moving, invalid)


def _falls(tally: Tally, variances: Curve, count: Scalar) -> Curve:
    """How far each point's log rate falls if one of its events is left out.

    A log rate rests on about 1 / variance events. The usual forms, which are linear in that, follow
    every lone count among zeros. With a slope of 1 this is −log(1 − variance).
    """
    if isinstance(tally.slope, int):
        return -jnp.log1p(-jnp.minimum(variances, 1 - 1 / count))
    slope = jnp.maximum(tally.slope, FEWEST_COUNTS)
    leverages = variances * slope * (1 - slope)  # of one trial, which goes with its success
    linear = variances * slope**2 / jnp.maximum(1 - leverages, 1 / count)
    shift = -jnp.log1p(-jnp.minimum(linear, 1 - 1 / count)) / slope  # of θ
    return jnp.log1p(slope * jnp.expm1(jnp.minimum(shift, -2 * math.log(FEWEST_COUNTS))))


def _best(
    curves: Curves,
    penalty: Penalty,
    points: Lattice,
    alone: bool,
    likelihood: str,
    search: Search,
    reported: str,
    dispersion: PerCurve,
) -> tuple[Choice, _Assessment]:
    """The best alpha by the search's criterion, and the fit there with the `reported` one."""
    problem, binomial = (curves, penalty, dispersion), likelihood == "binomial"
    assess = functools.partial(_assess, criterion=search.criterion, likelihood=likelihood)
    cold = pilot(curves, binomial)

    def each(
        function: Callable[..., Output], problem: _Problem, alpha: Array, start: Points
    ) -> Output:
        curves, penalty, dispersion = problem
        return curves.map(function, penalty, alpha, dispersion, start, over=chunked(curves))

    def scores(found: _Assessment) -> tuple[Scalar, Scalar]:
        # Short of the maximum both can be anything. But one curve may not veto a shared alpha.
        score = jnp.where(found.moving & (not search.shared), np.inf, found.score)
        return score, jnp.where(found.moving, -np.inf, found.floor)

    # A loop over chunks computes all that it returns, so these return no more than is needed.
    def roughly(*args: PyTree) -> tuple[Scalar, Scalar, Curve]:
        found = assess(*args, tolerance=_ROUGH)
        return *scores(found), jnp.where(found.moving, np.nan, found.theta)

    def closely(*args: PyTree) -> tuple[Scalar, Scalar]:
        return scores(assess(*args, tolerance=_CLOSE))

    def attempt(log_alpha: Array, start: Points) -> tuple[PerCurve, PerCurve, Points]:
        score, floor, theta = each(roughly, constant(problem), jnp.exp(log_alpha), start)
        return *as_searched(score, floor, search), jnp.where(jnp.isnan(theta), cold, theta)

    def objective(alpha: Array, args: tuple[_Problem, Points]) -> tuple[PerCurve, PerCurve]:
        return each(closely, args[0], alpha, args[1])

    rough, start = None, cold
    if search.grid is None:
        rough, start = walk(attempt, cold, points, search.criterion in UNBOUNDED)
    choice = choose(objective, (problem, start), points, curves, search, alone, rough)
    fully = functools.partial(assess, tolerance=0, criterion=reported)
    return choice, each(fully, problem, choice.alpha, start)


@compiled
def fit_counts(
    given: Curves,
    penalty: Penalty,
    noise: AssumedNoise,
    search: Search,
    alone: bool,
    deferred: bool,
    likelihood: str,
) -> Outcome[Fit]:
    """`fit_all` for counts. `given` holds the rates, with the exposure in its weights."""
    binomial, dtype = likelihood == "binomial", given.y.dtype
    curves, unit = (given.arranged(), np.ones((), dtype)) if binomial else in_mean_rates(given)
    points = lattice(working(curves, pilot(curves, binomial), binomial), penalty, search.shared)
    best = functools.partial(_best, curves, penalty, points, alone, likelihood)
    dispersion, criterion = jnp.ones((), dtype), search.criterion
    if likelihood == "quasipoisson":
        scale = best(search._replace(criterion=_PROFILED), _PROFILED, dispersion)[1].scale
        dispersion = jnp.where(scale > 0, scale, 1) ** 2
    if search.guarded:
        search = search._replace(criterion=_CORRECTED if likelihood == "quasipoisson" else _BLENDED)
    choice, found = best(search, criterion, dispersion)
    ambiguous = noise.ambiguous if search.grid is None else None

    finite = jnp.isfinite(found.theta[..., 0])
    theta = bounded(curves, jnp.where(finite[..., None], found.theta, 0), binomial)
    # Neither may a rate overflow, nor a probability round to 1.
    largest = -math.log(np.finfo(dtype).eps) if binomial else 0.9 * math.log(np.finfo(dtype).max)
    eta = jnp.minimum(theta + jnp.log(unit), largest)
    final = working(curves, eta if binomial else theta, binomial)
    rates = LIKELIHOODS[likelihood].inverse(eta)
    values = curves.layout.restored(jnp.where(finite[..., None], rates, np.nan))
    # Poisson's curves of zeros have always been `OK` or `AT_BOUND`, and programs rely on that.
    separated = likelihood != "poisson" and curves.map(
        functools.partial(is_separated, binomial=binomial), penalty
    )
    status = first_status(
        (found.invalid, Status.INVALID),
        (~finite, Status.TOO_FEW_POINTS),
        (separated, Status.UNIDENTIFIED),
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
        criterion=criterion,
        scheme=search.scheme,
        _design=Design.of(final),
        likelihood=likelihood,
    )
    return as_outcome(result, noise, deferred)
