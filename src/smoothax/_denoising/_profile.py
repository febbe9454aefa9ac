"""Adapting a profile to curves whose noise is known.

Read the penalty as a prior: each difference u has the variance 1 / λ. The likelihood of λ is
highest where λu² is, on average, 1 − λ var u: the *roughness* that the fit has there equals the
*freedom* that it spends there. Each round multiplies λ by the ratio of their local averages. The
averages reach over a fixed number of degrees of freedom, which is far where the curve is calm, and
a point or two at a step.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from smoothax import _banded, _loops
from smoothax._denoising._local import local_mean, mean, over_curves
from smoothax._denoising._passband import PILOT_ORDER, Passband
from smoothax._penalty import Penalty, replaced, row_profiles, whittaker
from smoothax._smoothing._curves import Curves
from smoothax._smoothing._weight_rules import PerCurve, Points

_RANGE, _POOLED_RANGE = 1.6, 0.3  # of the averages at order 2, in degrees of freedom
_THRIFT = 1.2  # one curve's roughness must beat its freedom by this much, or is taken for chance
_PRIOR = 0.02  # imagined agreement, per degree of freedom, for where there is no evidence
_WEAKEST = 1e-4  # the least strength, over the weight
_PRICE = 3.0  # of a degree of freedom. It would be 2 if nothing had been chosen from the data.


class Problem(NamedTuple):
    """Curves on their grid, scaled and weighted so that their noise has unit variance.

    Attributes:
        curves: With no ties or places.
        unit: The strength at order 2 with a reach of one point, for each point's weight and step.
        band: The noise.
        orders: Those that the curves are long enough for.
        pooled: Whether all curves share one profile.
    """

    curves: Curves
    unit: Points
    band: Passband
    orders: tuple[int, ...]
    pooled: bool


class Trial(NamedTuple):
    """One smoothing. Freedom and roughness are those that each value of the profile governs."""

    residuals: Points
    leverage: Points
    freedom: Points
    roughness: Points
    misfit: PerCurve
    spent: PerCurve  # tr(SΣ)


def examine(problem: Problem, order: int, profile: Points) -> Trial:
    def one(curve: Curves, penalty: Penalty) -> Trial:
        system = curve.system(penalty, jnp.ones((), profile.dtype))
        found, weights = _banded.posterior(system, curve.y), system.masked(system.weights)
        residuals = jnp.where(weights > 0, curve.y - found.values, 0)
        # In a gap, the leverage that a point would have.
        leverage = jnp.minimum(found.variances * jnp.where(weights > 0, weights, weights.mean()), 1)
        power, variances = problem.band.power(leverage), found.difference_variances
        spare = jnp.where(variances > 0, jnp.maximum(1 / system.profile - variances, 0), 0)
        to_points = jax.vjp(
            lambda profile: row_profiles(replaced(penalty, profile=profile), profile.dtype),
            penalty.profile,
        )[1]
        freedom, rough = (penalty.profile * to_points(a)[0] for a in (spare, found.differences**2))
        enough = jnp.sum(weights > 0, dtype=weights.dtype) > system.nullity
        misfit = jnp.where(enough, jnp.sum(weights * residuals**2), np.nan)
        spent = jnp.where(weights > 0, leverage * power, 0).sum()
        return Trial(residuals, leverage, freedom, rough / power, misfit[None], spent[None])

    return problem.curves.map(one, replaced(whittaker(order), profile=profile))


def adapt(
    problem: Problem, order: Any, profile: Points, rounds: Any, local: Any
) -> tuple[Points, PerCurve]:
    """The profile after some rounds, and an estimate of its risk, up to a constant.

    Unless `local`, the profile is only scaled. The order may be traced, as may the last two.
    """
    dtype, d = profile.dtype, problem.curves.length
    count = problem.curves.y.size // d if problem.pooled else 1
    power = jnp.asarray(order, dtype) / PILOT_ORDER
    least = jnp.maximum(_WEAKEST * _scaled(problem.unit, order), np.finfo(dtype).tiny ** 0.7)
    most = jnp.minimum(float(d) ** (4 * power), np.finfo(dtype).max ** 0.7)
    if problem.pooled:
        least = least.min(tuple(range(least.ndim - 1)), keepdims=True)

    def trial_of(profile: Points) -> Trial:
        if isinstance(order, int):
            return examine(problem, order, profile)
        branches = [functools.partial(examine, problem, r, profile) for r in problem.orders]
        return _loops.switch(order - 1, branches)

    def moved(profile: Points, trial: Trial) -> Points:
        parts = trial.leverage, trial.freedom, trial.roughness
        if problem.pooled:
            fitted = over_curves(jnp.isfinite(trial.misfit).astype(dtype))
            parts = (over_curves(part + 0 * trial.misfit) / fitted for part in parts)
        leverage, freedom, roughness = parts
        mass = freedom + _PRIOR * leverage
        ratios = (roughness + _PRIOR * leverage) / mass

        def locally() -> Points:
            reach = (_POOLED_RANGE + (_RANGE - _POOLED_RANGE) / count) * power**0.7
            stiffness = 2 * reach**2 / (leverage + jnp.roll(leverage, 1, -1))
            return local_mean(ratios, mass, stiffness)[0] / (1 + (_THRIFT - 1) / count)

        def overall() -> Points:
            return jnp.broadcast_to(mean(ratios, mass), mass.shape)

        ratio = jnp.clip(_loops.cond(local, locally, overall), 1e-2, 1e2)
        ratio = jnp.where(jnp.isnan(ratio), 1, ratio)
        new = profile / (ratio * jnp.sqrt(ratio))  # a full step of 1 / ratio falls short
        return jnp.clip(new, jnp.where(local, least, least.min(-1, keepdims=True)), most)

    def step(i: Array, state: tuple[Points, PerCurve]) -> tuple[Points, PerCurve]:
        trial = trial_of(state[0])
        risk = trial.misfit + (_PRICE + jnp.asarray(local, dtype) / count) * trial.spent
        profile = _loops.cond(i < rounds, lambda: moved(state[0], trial), lambda: state[0])
        return profile, risk

    start = jnp.minimum(profile, most), jnp.zeros_like(problem.curves.y[..., :1])
    return _loops.fori_loop(np.int32(0), jnp.asarray(rounds + 1, np.int32), step, start)


def at_order(profile: Points, order: Any) -> Points:
    """A profile of the pilot's order, as one of about the same reach at another."""
    return _scaled(1 + profile, order) * (profile / (1 + profile))


def _scaled(strength: Points, order: Any) -> Points:
    """strength^(order / 2) for an order up to 4, without the cost of a general power."""
    root = jnp.sqrt(strength)
    return jnp.where(order % 2 == 1, root, strength) * jnp.where(order > 2, strength, 1)
