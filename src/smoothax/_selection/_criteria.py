"""The criteria that judge a smoothed curve, exact and in O(d)."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from smoothax import _banded
from smoothax._arrays._compile import compiled
from smoothax._arrays._indexing import gather
from smoothax._arrays._linalg import square_root
from smoothax._arrays._shapes import PerCurve, Scalar
from smoothax._arrays._tracing import constant, surely
from smoothax._banded import Toeplitz
from smoothax._curves._curves import Curves, Mapper
from smoothax._interface._status import Outcome, Status, any_status
from smoothax._noise import AbstractNoise
from smoothax._penalty import Penalty
from smoothax._penalty._levels import has_zeros
from smoothax._selection._determinant import pseudo_determinant
from smoothax._smoothing._smooth import smooth_one
from smoothax._smoothing._systems import realise, systems

CRITERIA = ("gcv", "reml", "loo", "aic", "bic", "vcurve")
WITH_NOISE = ("gcv", "aic", "bic")  # these need only the residuals and tr(SΣ)
UNBOUNDED = ("aic", "bic")  # these fall without bound as the curve is interpolated
WITH_CURVES = ("loo", "vcurve")  # these hold the smoothed curves in memory
_DIGITS = 200  # how many times its own rounding a difference must be, to count as known


def check_realisable(noise: AbstractNoise, curves: Curves) -> None:
    """Raise if the noise is to blame for a NaN result."""
    if any(surely(~jnp.isfinite(part)) for part in realise(constant(noise), curves)):
        raise ValueError(
            f"The criterion cannot honour `noise={noise!r}`: its autocorrelation is not valid, or "
            "no short recurrence reproduces it. Check its parameters, or fit an `sx.ARMA` to it."
        )


class Units(NamedTuple):
    """y = centre + size · (a curve of order 1), and the weights' unit. They change no result."""

    centre: Float[Array, "*batch"]
    size: Float[Array, "*batch"]
    weight: Float[Array, "*#batch"]
    invalid: Bool[Array, "*#batch"]  # whether a bad value made the curve all gaps

    def of_values(self, values: Float[Array, "*batch d"]) -> Float[Array, "*batch d"]:
        return self.centre[..., None] + self.size[..., None] * values

    def of_scale(self, scale: Array) -> Array:
        return self.size * jnp.sqrt(self.weight) * scale

    def of_score(self, found: "Assessment", criterion: str) -> Array:
        if criterion in ("gcv", "loo"):
            return self.of_scale(self.of_scale(found.score))
        shift = 2 * found.sample_size * jnp.log(self.size) + found.points * jnp.log(self.weight)
        return found.score if criterion == "vcurve" else found.score + shift


def standardised(given: Curves, shared: bool = False) -> tuple[Curves, Units]:
    """The curves arranged, centred and scaled, so that no sum of squares overflows or cancels.

    One with a bad value becomes all gaps, and so adds nothing to the gradient of what it shares.
    """
    curves, unit = given.normalised(shared)
    invalid = jnp.array(False)
    if given.weights is not None:
        invalid = jnp.isnan(curves.weights).any(-1)
        ties = curves.ties and curves.ties._replace(weights=jnp.nan_to_num(curves.ties.weights))
        curves = curves.replace(weights=jnp.where(invalid[..., None], 0, curves.weights), ties=ties)
    if curves.gapped:
        infinite = jnp.isinf(curves.y).any(-1)
        curves = curves.replace(y=jnp.where(infinite[..., None], np.nan, curves.y))
        invalid |= infinite
    y, weights = lax.stop_gradient((curves.y, curves.observed_weights()))
    used = (weights > 0) & jnp.isfinite(y)
    y, shares = jnp.where(used, y, 0), jnp.where(weights > 0, jnp.minimum(weights, 16), 0)
    shares /= jnp.maximum(shares.sum(-1, keepdims=True), np.finfo(y.dtype).tiny)
    centre = jnp.sum(shares * y, axis=-1)
    size = jnp.sum(shares * jnp.abs(y - centre[..., None]), axis=-1)
    if shared:
        size = jnp.full_like(size, size.max(initial=0))
    elif given.layout.paired:
        size = jnp.broadcast_to(size.max(0), size.shape)
    units = Units(centre, jnp.where(size > np.finfo(y.dtype).tiny ** 0.75, size, 1), unit, invalid)
    # A finite value of no weight may be a huge fill value. It is dropped.
    kept = jnp.where(jnp.isfinite(curves.y) & ~used, 0, curves.y - centre[..., None])
    y, ties = kept / units.size[..., None], curves.ties
    if ties:
        deviations = ties.deviations / units.size[..., None]
        points = jnp.nan_to_num(gather(y, curves.layout.places)) + deviations
        ties = ties._replace(y=points, deviations=deviations)
    return curves.replace(y=y, ties=ties), units


class Assessment(NamedTuple):
    """One curve at one alpha. What `jit` finds unused is never computed."""

    values: Float[Array, " d"]
    score: Scalar
    floor: Scalar  # what the score is known to stay above at any greater alpha
    edf: Scalar
    scale: Scalar
    points: Scalar
    sample_size: Scalar  # what log RSS is multiplied by: n, or for REML n − m
    too_few: Bool[Array, ""]  # whether the inputs are valid, and the points too few
    inexact: Bool[Array, ""]  # whether the score and the scale are mostly rounding


def assess(
    curve: Curves, penalty: Penalty, alpha: Scalar, noise: Toeplitz, criterion: str, scheme: str
) -> Assessment:
    """Smooth one standardised curve, and judge the result."""
    weights, system = curve.observed_weights(), curve.system(penalty, alpha)
    ties, eps = curve.ties, float(np.finfo(weights.dtype).eps)
    count = jnp.sum((ties.weights if ties else weights) > 0, dtype=weights.dtype)
    values = smooth_one(curve, penalty, alpha, scheme)
    inverse, norms = _banded.assess(
        system, curve.y, noise, rough=criterion in ("reml", "vcurve"), diagonal=criterion == "loo"
    )
    edf, trace = inverse.trace, inverse.toeplitz_trace
    if scheme == "sequential":
        edf, trace = _banded.chain_traces(systems(curve, penalty, alpha, scheme), noise)
    log_penalty, nullity = 0, system.nullity
    if criterion == "reml":
        log_penalty, nullity = pseudo_determinant(curve, penalty, alpha)

    # An unusable curve goes through on stand-ins, so that its NaN stays out of shared gradients.
    usable = (count > nullity) & ~jnp.isnan(edf)
    known = functools.partial(jnp.where, usable)
    # No floor is known yet, except for a curve that has too few points at any alpha.
    floor = jnp.where(count > nullity, -np.inf, np.inf).astype(count.dtype)
    count, trace = known(count, nullity + 1), known(trace, 0)
    residuals = jnp.where(jnp.isnan(curve.y) | ~usable, 0, curve.y - values)
    squares, roughness = (
        (jnp.sum(weights * residuals**2), 0) if scheme == "sequential" else known(norms, 0)
    )
    if ties:
        squares += known(jnp.sum(ties.weights * ties.deviations**2), 0)
    # Below this the residuals are rounding, and the smoothest fit should win.
    rounding = known((256 * eps) ** 2 * jnp.minimum(lax.stop_gradient(weights), 16).sum(), 1)
    rss, sample_size, left = squares + rounding, count, count - trace
    inexact = (edf < 0) | (left < _DIGITS * eps * count)
    # Heavy points, or a fit that all but interpolates, can sink real residuals below the rounding.
    lost = _DIGITS * eps**2 * jnp.sum(weights * (1 + jnp.nan_to_num(curve.y) ** 2)) > squares
    inexact |= lost & ((weights.sum() > 100 * count) | (left < count / 100))

    if criterion == "gcv":
        value, floor = rss / left**2, known(rss / count**2, floor)  # RSS only grows with alpha
    elif criterion in UNBOUNDED:
        value = count * jnp.log(rss / count) + trace * (2 if criterion == "aic" else jnp.log(count))
    elif criterion == "loo":
        own, errors, diagonal = weights, residuals, known(inverse.diagonal, 0)
        if ties:
            own, diagonal = ties.weights, gather(diagonal, curve.layout.places)
            errors = known(ties.deviations, 0) + gather(residuals, curve.layout.places)
        if system.profile is not None:  # the others cannot predict a point that no row reads
            places = curve.layout.places if ties else None
            tied = gather(weights, places) > own
            own = jnp.where(gather(system.penalised(), places) | tied, own, 0)
        apart = 1 - own * diagonal
        value = (jnp.sum(own * (errors / apart) ** 2) + rounding) / count
        inexact |= apart.min() < _DIGITS * eps
    elif criterion == "reml":
        sample_size = count - nullity
        logdets = known(inverse.logdet, 0) - log_penalty
        misfit = sample_size * jnp.log((rss + roughness) / sample_size)
        value = misfit + logdets
        # The first term only grows with alpha, and the second falls no further than this.
        floor = known(misfit + nullity * jnp.log(lax.stop_gradient(weights).min()), floor)
    else:
        assert criterion == "vcurve"  # z moves by −S (y − z) per unit of log alpha
        rate = 2 * jnp.sum(weights * residuals * known(_banded.solve(system, residuals), 0))
        value = (rate + 2 * rounding) * jnp.hypot(1 / rss, 1 / (roughness + rounding))

    # Rounding can only add to a trace, and a score from beyond n must not win a search.
    value = jnp.where(left <= 0, np.inf, value)
    scale = square_root(squares / jnp.maximum(count - trace, eps))
    values, value, edf, scale = (known(result, np.nan) for result in (values, value, edf, scale))
    too_few = ~usable & ~curve.has_invalid_input(system)
    # With enough points, what failed is the range of the dtype.
    if curve.layout.spacing is not None:
        too_few &= (jnp.sum(weights > 0).astype(count.dtype) <= nullity) | has_zeros(penalty)
    return Assessment(values, value, floor, edf, scale, count, sample_size, too_few, inexact)


def assess_all(
    curves: Curves,
    penalty: Penalty,
    alpha: ArrayLike,
    noise: Toeplitz,
    criterion: str,
    scheme: str = "simultaneous",
    over: Mapper = _banded.over_batch,
) -> Assessment:
    """`assess` for a batch of standardised curves."""
    one = functools.partial(assess, noise=noise, criterion=criterion, scheme=scheme)
    return curves.map(one, penalty, alpha, over=over)


def of_both_parts(scores: PerCurve, found: Assessment, criterion: str) -> PerCurve:
    """The score of complex curves, from the mean of their parts' sums of squares."""
    if criterion not in (*UNBOUNDED, "reml"):
        return scores.mean(0, keepdims=True)
    size = found.sample_size[:1]  # the other terms are the same in both parts
    return size * (jnp.logaddexp(*(scores / size)) - np.log(2).item())


@compiled
def score_all(
    given: Curves,
    penalty: Penalty,
    alpha: ArrayLike,
    noise: AbstractNoise,
    criterion: str,
    scheme: str,
) -> Outcome[PerCurve]:
    curves, units = standardised(given)
    alpha = jnp.asarray(alpha, curves.y.dtype) / units.weight
    found = assess_all(curves, penalty, alpha, realise(noise, curves), criterion, scheme)
    scores = units.of_score(found, criterion)
    status = any_status((jnp.isnan(scores), Status.INVALID), (found.inexact, Status.IMPRECISE))
    return Outcome(scores, status)
