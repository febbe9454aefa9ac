"""The core of `fit`: choose alpha by a criterion, for either scheme."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from smoothax import _banded
from smoothax._arrays._compile import compiled
from smoothax._arrays._shapes import PerCurve
from smoothax._banded import Toeplitz
from smoothax._curves._curves import Curves
from smoothax._estimation._estimate import AssumedNoise
from smoothax._interface._status import Outcome
from smoothax._interface._storage import replaced
from smoothax._penalty import Penalty, stages
from smoothax._selection._criteria import (
    UNBOUNDED,
    WITH_CURVES,
    Units,
    assess_all,
    of_both_parts,
    standardised,
)
from smoothax._selection._diagnose import Smoothed, as_fit, diagnose, safeguarded, smoothed
from smoothax._selection._jointly import with_common_doubt
from smoothax._selection._lattice import Lattice, lattice
from smoothax._selection._result import Fit
from smoothax._selection._safeguard import Guard
from smoothax._selection._search import Choice, Objective, Search, Values, continuous, on_grid
from smoothax._selection._simplify import as_outcome
from smoothax._smoothing._systems import realise

_LANES = 8
_FEW_POINTS = 2**22  # too few to keep a GPU busy


def shared_score(scores: Float[Array, "*batch"]) -> Float[Array, ""]:
    """What a shared choice minimises. Curves that cannot be fitted have no say."""
    fitted = ~jnp.isnan(scores)
    return jnp.where(fitted.any(), jnp.where(fitted, scores, 0).sum(), np.nan)


def as_searched(score: PerCurve, floor: PerCurve, search: Search) -> tuple[PerCurve, PerCurve]:
    """Each curve's score and floor, or for a shared choice one of each."""
    if not search.shared:
        return score, floor
    return shared_score(score), shared_score(jnp.where(floor < np.inf, floor, np.nan))


def choose(
    scores: Objective,
    args: PyTree,
    points: Lattice,
    curves: Curves,
    search: Search,
    alone: bool,
    rough: Values | None = None,
) -> Choice:
    """The best alpha by each curve's `scores`: on the search's grid, or between the `points`."""

    def objective(alpha: Array, args: PyTree) -> tuple[Array, Array]:
        return as_searched(*scores(alpha, args), search)

    if search.grid is not None:
        return on_grid(objective, args, jnp.asarray(search.grid, curves.y.dtype))
    lanes = _lanes(curves, search.criterion, alone)
    return continuous(objective, args, points, search.criterion in UNBOUNDED, lanes, rough)


def _lanes(curves: Curves, criterion: str, alone: bool) -> int:
    """How many alphas to try at once. They fill idle vector lanes, or share a GPU's launches."""
    if not _banded.is_accelerated(curves.y):
        return _LANES if alone else 1
    if curves.y.size <= _FEW_POINTS:
        return _LANES
    return 1 if criterion in WITH_CURVES else _LANES // 2


def fit_all(
    given: Curves,
    penalty: Penalty,
    noise: AssumedNoise,
    search: Search,
    alone: bool,
    deferred: bool,
) -> Outcome[Fit]:
    """In several programs, since the safeguard is half of the code, and is seldom needed."""
    if search.scheme == "sequential":
        return _fit_in_turn(given, penalty, noise, search, alone, deferred)
    first = _searched(given, penalty, noise, search, alone)
    final = safeguarded(first, penalty, noise, search)
    return _finished(given, final, penalty, noise, search, deferred)


@compiled
def _searched(
    given: Curves, penalty: Penalty, noise: AssumedNoise, search: Search, alone: bool
) -> Smoothed:
    curves, units = standardised(given, search.shared)
    choice, points = _best(curves, units, penalty, noise, search, alone)
    guard = Guard(curves.weights, points.high) if search.guarded else None
    return smoothed(curves, units, penalty, choice, noise, search, guard)


@compiled
def _finished(
    given: Curves,
    final: Smoothed,
    penalty: Penalty,
    noise: AssumedNoise,
    search: Search,
    deferred: bool,
) -> Outcome[Fit]:
    result = as_fit(given, final, penalty, noise, search)
    if search.guarded:
        result = replaced(result, status=with_common_doubt(result.status, given.layout.paired))
    return as_outcome(result, noise, deferred)


def _best(
    curves: Curves, units: Units, penalty: Penalty, noise: AssumedNoise, search: Search, alone: bool
) -> tuple[Choice, Lattice]:
    """The choice for standardised curves, and where it was looked for."""
    criterion, points = search.criterion, lattice(curves, penalty, search.shared)
    if search.grid is not None:  # along the first axis, and in each curve's unit of weight
        grid = jnp.asarray(search.grid, curves.y.dtype).reshape(-1, *[1] * units.weight.ndim)
        search = search._replace(grid=grid / units.weight)

    def scores(alpha: Array, args: tuple[Curves, Penalty, Toeplitz]) -> tuple[Array, Array]:
        curves, penalty, kernel = args
        found = assess_all(curves, penalty, alpha, kernel, criterion)
        if not curves.layout.paired:
            return found.score, found.floor
        score, floor = (of_both_parts(a, found, criterion) for a in (found.score, found.floor))
        return score, floor

    args = curves, penalty, realise(noise.model, curves)
    return choose(scores, args, points, curves, search, alone), points


@compiled
def _fit_in_turn(
    given: Curves,
    penalty: Penalty,
    noise: AssumedNoise,
    search: Search,
    alone: bool,
    deferred: bool,
) -> Outcome[Fit]:
    """Each order chooses its strength for what the order above has left."""
    curves, units = standardised(given, search.shared)
    kernel, criterion = realise(noise.model, curves), search.criterion
    strengths, at_bound, score = {}, jnp.array(False), np.nan
    for term, stage in stages(penalty):
        # An order that is switched off chooses as any other, and is then passed over.
        active = stage.strengths[..., 0] > 0
        stage = replaced(stage, strengths=jnp.where(active[..., None], stage.strengths, 1))
        choice = _best(curves, units, stage, noise, search, alone)[0]
        found = assess_all(curves, stage, choice.alpha, kernel, criterion)
        changed = active[..., None] & ~jnp.isnan(curves.y) & ~jnp.isnan(found.values)
        curves = curves.replace(y=jnp.where(changed, found.values, curves.y))
        strength = choice.alpha * stage.strengths[..., 0].astype(choice.alpha.dtype)
        strengths[term] = jnp.where(active, strength, 0)
        at_bound |= choice.at_bound & active
        score = jnp.where(active, units.of_score(found, criterion), score)
    stacked = jnp.stack(jnp.broadcast_arrays(*(strengths[t] for t in sorted(strengths))), -1)
    choice = Choice(stacked.max(-1), at_bound)
    penalty = replaced(penalty, strengths=stacked / choice.alpha[..., None])
    result = diagnose(given, penalty, choice, noise, search._replace(criterion="gcv"))
    result = dataclasses.replace(result, score=score, criterion=criterion)
    return as_outcome(result, noise, deferred)
