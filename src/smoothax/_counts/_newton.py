"""The log rate or log odds θ of counts at a given alpha, by penalised likelihood.

The curves hold rates r = counts / exposure, and their weights hold the exposure E. The log rate θ
maximises Σ E (r θ − exp θ) − αθᵀPθ / 2. So gaps, weights and pooled ties mean what they do for
`smooth`, and each of Newton's steps is `smooth` of a working curve with the weights E exp θ.
Such rates are in units of their mean.

The binomial likelihood is the sum of two such terms, one for each `Tally`: the successes, whose
rate is the probability p, and the failures, whose rate is 1 − p.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from smoothax._arrays._compile import with_own_settings
from smoothax._arrays._indexing import gather, previous_mark, shifted
from smoothax._arrays._linalg import partial_jvp
from smoothax._arrays._shapes import Column, FlagColumn, Points, Scalar
from smoothax._curves._curves import Curves
from smoothax._penalty import Penalty
from smoothax._smoothing._iteration import settle
from smoothax._smoothing._smooth import smooth_one

_MOST_STEPS = 200
_LEAP = 3.0  # a rise in a log rate that matters, however few counts were expected before it
_LEAST_EXPONENT = -60.0  # of a rate that is far from underflow in float32
# Below so few expected counts the likelihood goes on as a parabola. Without that, a curve of zeros
# would have no maximum.
FEWEST_COUNTS = 1e-10


class Tally(NamedTuple):
    """One kind of event at each point."""

    sign: int  # 1 if its rate rises with θ, and otherwise -1
    observed: Points  # its rate in the data, and 0 in the gaps
    log_rate: Points  # at θ
    slope: Points | int  # |d log_rate / dθ|


def tallies(curve: Curves, theta: Points, binomial: bool) -> list[Tally]:
    seen = curve.observed_weights() > 0
    y, theta = jnp.where(seen, curve.y, 0), jnp.where(seen, theta, 0)
    if not binomial:
        return [Tally(1, y, theta, 1)]
    kinds = (1, y), (-1, jnp.where(seen, 1 - y, 0))
    return [
        Tally(s, r, jax.nn.log_sigmoid(s * theta), jax.nn.sigmoid(-s * theta)) for s, r in kinds
    ]


def in_mean_rates(given: Curves) -> tuple[Curves, Column]:
    """Arranged curves, whose weights are the counts expected at the mean rate; and that rate."""
    curves = given.arranged()
    weights, y = lax.stop_gradient((curves.observed_weights(), curves.y))
    counts = jnp.sum(weights * jnp.where(weights > 0, y, 0), -1, keepdims=True)
    mean = jnp.where(counts > 0, counts, 1) / weights.sum(-1, keepdims=True)
    mean = jnp.where((mean > 0) & (mean < np.inf), mean, 1)
    ties = curves.ties and curves.ties._replace(
        y=curves.ties.y / mean, weights=curves.ties.weights * mean
    )
    return curves.replace(y=curves.y / mean, weights=curves.weights * mean, ties=ties), mean


def pilot(curve: Curves, binomial: bool) -> Points:
    """Where Newton's method starts: the link of the data, with about half a count for none."""
    weights = curve.observed_weights()
    some = jnp.minimum(0.5 / jnp.where(weights > 0, weights, 1), 1)
    logs = (t.sign * jnp.log(t.observed + some) for t in tallies(curve, some, binomial))
    return lax.stop_gradient(jnp.asarray(sum(logs)))


def bounded(curve: Curves, theta: Points, binomial: bool) -> Points:
    """θ, kept where the heaviest point expects the fewest counts of each kind, or more."""
    least = _least_log_rate(curve)
    return jnp.clip(theta, least, -least if binomial else None)


def working(curve: Curves, theta: Points, binomial: bool) -> Curves:
    """The curve whose smoothing is Newton's step from θ."""
    weights = curve.observed_weights()
    theta = jnp.where(weights > 0, bounded(curve, theta, binomial), 0)
    kinds = tallies(curve, theta, binomial)
    residuals = sum(t.sign * (t.observed * jnp.exp(-t.log_rate) - 1) for t in kinds)
    y = theta + jnp.where(weights > 0, residuals, 0)
    weights = weights * kinds[0].slope / jnp.exp(-kinds[0].log_rate)  # which spares an exp
    return curve.replace(y=y, weights=weights, gapped=False, ties=None)


def maximise(
    curve: Curves, penalty: Penalty, alpha: Array, start: Points, tolerance: float, binomial: bool
) -> tuple[Points, Bool[Array, ""]]:
    """One curve's θ, differentiable to any order; and whether the iteration ran out of steps.

    The last step is below the `tolerance`, so the error is about its square.
    """
    arrays, static = eqx.partition((curve, penalty, alpha), eqx.is_array)

    def newton(arrays: PyTree, theta: Points) -> tuple[Points, Points]:
        """The next θ, and the weights that gave it."""
        curve, penalty, alpha = eqx.combine(arrays, static)
        linear = working(curve, theta, binomial)
        return smooth_one(linear, penalty, alpha, "simultaneous"), linear.weights

    @jax.custom_jvp
    def solve(arrays: PyTree, start: Points) -> tuple[Points, Array]:
        curve = eqx.combine(arrays, static)[0]
        return _iterate(lambda theta: newton(arrays, theta), curve, start, tolerance, binomial)

    @with_own_settings
    def implicit_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
        # At the maximum, Newton's step does not depend on where it starts.
        theta, moving = solve(*primals)
        change = partial_jvp(lambda arrays: newton(arrays, theta)[0], primals[0], tangents[0])[1]
        return (theta, moving), (change, jnp.zeros_like(moving))

    solve.defjvp(implicit_jvp, symbolic_zeros=True)
    theta, moving = solve(arrays, start)
    return theta, moving > 0


def _iterate(
    newton: Callable[[Points], tuple[Points, Points]],
    curve: Curves,
    start: Points,
    tolerance: float,
    binomial: bool,
) -> tuple[Points, Array]:
    weights, first = curve.observed_weights(), pilot(curve, binomial)
    # A criterion that rests on rare events is flat, so the tolerance shrinks with their frequency.
    events = [
        jnp.mean(weights * t.observed, where=weights > 0) for t in tallies(curve, first, binomial)
    ]
    allowance = tolerance**2 * jnp.stack(events).min(initial=1)
    allowance = jnp.maximum(allowance, np.finfo(first.dtype).eps) * jnp.minimum(1, weights.max())

    def step(
        old: tuple[Points, Points], _: FlagColumn, allowed: Array
    ) -> tuple[tuple[Points, Points], FlagColumn]:
        start, (theta, expected) = old[0], newton(old[0])
        change = bounded(curve, theta, binomial) - start
        kinds = tallies(curve, start, binomial)
        # The next start has the rates that the linear model predicts, which cannot overshoot as
        # exp would. Up to the data, though, no step does harm.
        following = start
        for t in kinds:
            rise = t.sign * t.slope * change
            following += t.sign * jnp.minimum(rise, _about_log1p(rise))
            expected = jnp.where(rise > _LEAP, 1, expected)
        for t in kinds:
            harmless = jnp.minimum(t.sign * (start + change), t.sign * first - 1)
            further = (t.observed > 0) & (harmless > t.sign * following)
            following = jnp.where(further, t.sign * harmless, following)
        error = jnp.where(weights > 0, jnp.minimum(expected, 1) * change**2, 0)
        moving = error.max(keepdims=True) > allowance
        following = bounded(curve, following, binomial)
        return (jnp.where(moving & allowed, following, start), theta), moving

    start = bounded(curve, start, binomial)
    found = settle(step, (start, start), jnp.ones(1, bool), _MOST_STEPS)
    return found.state[1], found.moving[0].astype(first.dtype)


def _about_log1p(x: Points) -> Points:
    """Padé's approximant, which is far cheaper than a logarithm. It stays between −3 and 2."""
    x = jnp.maximum(x, -1.2)
    return 2 * x / (2 + x)


def is_separated(curve: Curves, penalty: Penalty, binomial: bool) -> Bool[Array, ""]:
    """Whether the likelihood rises for ever along a polynomial that the penalty leaves free.

    That polynomial is at most 0 where there are no events, at least 0 where every trial succeeds,
    and 0 elsewhere. It exists unless those signs, with a 0 as either, can change `nullity` times.
    """
    seen, dtype = curve.observed_weights() > 0, curve.y.dtype
    none, rank = curve.y == 0, jnp.cumsum(seen, dtype=np.int32)
    signed = seen & (none | (binomial & (curve.y == 1)))
    # The signs alternate all along, but for one miss wherever this phase changes.
    phase = none ^ (rank % 2 == 0)
    before = shifted(previous_mark(signed, -1), -1, -1)
    misses = jnp.sum(signed & (before >= 0) & (phase != gather(phase, before)), dtype=np.int32)
    nullity = 1 if penalty.periodic else curve.system(penalty, jnp.ones((), dtype)).nullity
    return (rank[-1] - 1 - misses).astype(dtype) < nullity


def deviance(weights: Points, tally: Tally) -> Scalar:
    """Twice the log likelihood that one curve's fitted rates lose against the observed ones."""
    positive = tally.observed > 0
    log_rate = jnp.maximum(tally.log_rate, _LEAST_EXPONENT)
    ratio = jnp.exp(log_rate) / jnp.where(positive, tally.observed, 1)  # so large counts cancel
    losses = ratio - 1 - jnp.log(ratio) + (log_rate - tally.log_rate)
    terms = jnp.where(positive, tally.observed, 0) * losses + jnp.where(positive, 0, ratio)
    return 2 * jnp.sum(weights * terms)


def _least_log_rate(curve: Curves) -> Float[Array, "*batch 1"]:
    heaviest = lax.stop_gradient(curve.observed_weights().max(-1, keepdims=True))
    return jnp.log(FEWEST_COUNTS / jnp.maximum(heaviest, 1))
