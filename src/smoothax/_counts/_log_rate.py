"""The log rate of Poisson counts at a given alpha, by penalised likelihood.

The curves hold rates r = counts / exposure, and their weights hold the exposure E. The log rate θ
maximises Σ E (r θ − exp θ) − αθᵀPθ / 2. So gaps, weights and pooled ties mean what they do for
`smooth`, and each of Newton's steps is `smooth` of a working curve with the weights E exp θ.

Rates are in units of their mean.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from smoothax._arrays._compile import with_own_settings
from smoothax._arrays._linalg import partial_jvp
from smoothax._arrays._shapes import FlagColumn, Points
from smoothax._curves._curves import Curves
from smoothax._penalty import Penalty
from smoothax._smoothing._iteration import settle
from smoothax._smoothing._smooth import smooth_one

_MOST_STEPS = 200
_STEEPEST_FALL = 0.05  # of a rate, in one step that is not Newton's own
# Below so few expected counts the likelihood goes on as a parabola. Without that, a curve of zeros
# would have no maximum.
FEWEST_COUNTS = 1e-10


def in_mean_rates(given: Curves) -> tuple[Curves, Float[Array, "*batch"]]:
    """Arranged curves, whose weights are the counts expected at the mean rate; and that rate."""
    curves = given.arranged()
    weights, y = lax.stop_gradient((curves.observed_weights(), curves.y))
    counts = jnp.sum(weights * jnp.where(weights > 0, y, 0), -1, keepdims=True)
    mean = jnp.where(counts > 0, counts, 1) / weights.sum(-1, keepdims=True)
    mean = jnp.where((mean > 0) & (mean < np.inf), mean, 1)
    ties = curves.ties and curves.ties._replace(
        y=curves.ties.y / mean, weights=curves.ties.weights * mean
    )
    return curves.replace(y=curves.y / mean, weights=curves.weights * mean, ties=ties), mean[..., 0]


def pilot(curve: Curves) -> Points:
    """Where Newton's method starts: the log of the counts, with about half a count for none."""
    weights = curve.observed_weights()
    some = jnp.minimum(0.5 / jnp.where(weights > 0, weights, 1), 1)
    return lax.stop_gradient(jnp.log(jnp.where(weights > 0, curve.y, 0) + some))


def working(curve: Curves, theta: Points) -> Curves:
    """The curve whose smoothing is Newton's step from θ."""
    weights = curve.observed_weights()
    theta = jnp.where(weights > 0, jnp.maximum(theta, least_log_rate(curve)), 0)
    rates = jnp.where(weights > 0, curve.y, 1)
    y = theta + (rates * jnp.exp(-theta) - 1)
    return curve.replace(y=y, weights=weights * jnp.exp(theta), gapped=False, ties=None)


def log_rate(curve: Curves, penalty: Penalty, alpha: Array) -> tuple[Points, Bool[Array, ""]]:
    """One curve's θ, differentiable to any order; and whether the iteration ran out of steps."""
    arrays, static = eqx.partition((curve, penalty, alpha), eqx.is_array)

    def newton(arrays: PyTree, theta: Points) -> Points:
        curve, penalty, alpha = eqx.combine(arrays, static)
        return smooth_one(working(curve, theta), penalty, alpha, "simultaneous")

    @jax.custom_jvp
    def solve(arrays: PyTree) -> tuple[Points, Array]:
        return _iterate(lambda theta: newton(arrays, theta), eqx.combine(arrays, static)[0])

    @with_own_settings
    def implicit_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
        # At the maximum, Newton's step does not depend on where it starts.
        theta, moving = solve(*primals)
        change = partial_jvp(lambda arrays: newton(arrays, theta), primals[0], tangents[0])[1]
        return (theta, moving), (change, jnp.zeros_like(moving))

    solve.defjvp(implicit_jvp, symbolic_zeros=True)
    theta, moving = solve(arrays)
    return theta, moving > 0


def _iterate(newton: Callable[[Points], Points], curve: Curves) -> tuple[Points, Array]:
    weights, first, floor = curve.observed_weights(), pilot(curve), least_log_rate(curve)
    tolerance = float(np.finfo(first.dtype).eps) ** 0.5  # the step after it has full precision

    def step(
        old: tuple[Points, Points], _: FlagColumn, allowed: Array
    ) -> tuple[tuple[Points, Points], FlagColumn]:
        start, theta = old[0], newton(old[0])
        change = jnp.maximum(theta, floor) - start
        # The next start is the rate that the linear model predicts, which cannot overshoot as
        # exp would. Up to the data, though, no step does harm.
        following = start + jnp.minimum(change, jnp.log(jnp.maximum(1 + change, _STEEPEST_FALL)))
        harmless = jnp.where(curve.y > 0, jnp.minimum(start + change, first - 1), floor)
        following = jnp.maximum(following, harmless)
        expected = jnp.minimum(weights * jnp.exp(start + jnp.maximum(change, 0)), 1)
        error = jnp.where(weights > 0, expected * change**2, 0)
        moving = error.max(keepdims=True) > tolerance**2 * jnp.minimum(1, weights.max())
        return (jnp.where(moving & allowed, following, start), theta), moving

    found = settle(step, (first, first), jnp.ones(1, bool), _MOST_STEPS)
    return found.state[1], found.moving[0].astype(first.dtype)


def deviance(curve: Curves, theta: Points) -> Float[Array, ""]:
    """Twice the log likelihood that one curve's θ loses against the rates themselves."""
    weights = curve.observed_weights()
    positive = (weights > 0) & (curve.y > 0)
    theta, rates = jnp.where(weights > 0, theta, 0), jnp.where(positive, curve.y, 1)
    excess = jnp.where(positive, theta - jnp.log(rates), 0)  # in this form large counts cancel
    terms = jnp.where(positive, rates * (jnp.expm1(excess) - excess), jnp.exp(theta))
    return 2 * jnp.sum(weights * terms)


def least_log_rate(curve: Curves) -> Float[Array, "*batch 1"]:
    """The log rate at which no point expects more than the fewest counts."""
    heaviest = lax.stop_gradient(curve.observed_weights().max(-1, keepdims=True))
    return jnp.log(FEWEST_COUNTS / jnp.maximum(heaviest, 1))
