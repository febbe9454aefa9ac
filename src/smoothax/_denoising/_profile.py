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
from smoothax._penalty import Penalty, whittaker
from smoothax._smoothing._curves import Curves
from smoothax._smoothing._weight_rules import PerCurve, Points
from smoothax._storage import replaced

_RANGE, _POOLED_RANGE = 1.6, 0.3  # of the averages at order 2, in degrees of freedom
_THRIFT = 1.2  # one curve's roughness must beat its freedom by this much, or is taken for chance
_PRIOR = 0.02  # imagined agreement, per degree of freedom, for where there is no evidence
_WEAKEST = 1e-4  # the least strength, over the weight
_PRICE = 3.0  # of a degree of freedom. It would be 2 if nothing had been chosen from the data.


class Problem(NamedTuple):
    """Curves on their grid, scaled and weighted so that their noise has unit variance.

    Attributes:
        curves: With no ties or places.
        unit: The strength at order 2 with a reach of one observation, given weights and steps.
        least_unit: Its minimum, which is slow enough not to take again for each candidate.
        band: The noise.
        orders: Those that the curves are long enough for.
        pooled: Whether all curves share one profile.
    """

    curves: Curves
    unit: Points
    least_unit: PerCurve
    band: Passband
    orders: tuple[int, ...]
    pooled: bool

    @property
    def pilot_order(self) -> int:
        return min(PILOT_ORDER, self.orders[-1])

    def residuals(self, trial: "Trial") -> Points:
        return jnp.where(self.curves.observed_weights() > 0, self.curves.y - trial.values, 0)

    def point_weights(self) -> Points:
        """In a gap, the weight that a point would have."""
        weights = self.curves.observed_weights()
        return jnp.where(weights > 0, weights, weights.mean(-1, keepdims=True))


class Trial(NamedTuple):
    """One smoothing, as in `Posterior`."""

    values: Points
    variances: Points
    differences: Points
    difference_variances: Points

    def leverage(self, weights: Points) -> Points:
        return jnp.minimum(self.variances * weights, 1)


def examine(problem: Problem, order: Any, profile: Points) -> Trial:
    """Smooth at an order that may be traced."""
    rows = _at_rows(profile, order)

    def at(order: int) -> Trial:
        def one(curve: Curves, penalty: Penalty) -> Trial:
            system = curve.system(whittaker(order), jnp.ones((), profile.dtype))
            found = _banded.posterior(system.replace(profile=penalty.profile[None]), curve.y)
            return Trial(*found[:2], found.differences[0], found.difference_variances[0])

        return problem.curves.map(one, replaced(whittaker(order), profile=rows))

    if isinstance(order, int):
        return at(order)
    return _loops.switch(order - 1, [functools.partial(at, r) for r in problem.orders])


def adapt(
    problem: Problem, order: Any, profile: Points, rounds: Any, local: Any, judged: bool = True
) -> tuple[Points, PerCurve]:
    """The profile after some rounds; and if `judged`, an estimate of its risk, up to a constant.

    Unless `local`, the profile is only scaled. That may be traced, as may order and rounds.
    """
    dtype, d = profile.dtype, problem.curves.length
    count = problem.curves.y.size // d if problem.pooled else 1
    power = jnp.asarray(order, dtype) / PILOT_ORDER
    unit = jnp.where(local, problem.unit, problem.least_unit)
    least = jnp.maximum(_WEAKEST * _to_half_order(unit, order), np.finfo(dtype).tiny ** 0.7)
    most = jnp.minimum(float(d) ** (4 * power), np.finfo(dtype).max ** 0.7)
    if problem.pooled:
        least = least.min(tuple(range(least.ndim - 1)), keepdims=True)
    weights, point_weights = problem.curves.observed_weights(), problem.point_weights()
    enough = jnp.sum(weights > 0, -1, keepdims=True, dtype=np.int32) > order

    def moved(profile: Points, trial: Trial) -> Points:
        leverage, variances = trial.leverage(point_weights), trial.difference_variances
        spare = jnp.maximum(1 / _at_rows(profile, order) - variances, 0)
        at_rows = jnp.where(variances > 0, spare, 0), trial.differences**2
        freedom, roughness = (profile * _at_rows(a, order, back=True) for a in at_rows)
        parts = leverage, freedom, roughness / problem.band.power(leverage)
        if problem.pooled:
            fitted = enough & jnp.isfinite(trial.values[..., :1])
            parts = (over_curves(jnp.where(fitted, a, 0)) / fitted.sum(dtype=dtype) for a in parts)
        leverage, freedom, roughness = parts
        mass = freedom + _PRIOR * leverage
        ratios = (roughness + _PRIOR * leverage) / mass

        def locally() -> Points:
            reach = (_POOLED_RANGE + (_RANGE - _POOLED_RANGE) / count) * power**0.7
            stiffness = 2 * reach**2 / (leverage + jnp.roll(leverage, 1, -1))
            return stepped(local_mean(ratios, mass, stiffness)[0] / (1 + (_THRIFT - 1) / count))

        def overall() -> Points:
            return stepped(mean(ratios, mass))

        def stepped(ratio: Points) -> Points:
            ratio = jnp.where(jnp.isnan(ratio), 1, jnp.clip(ratio, 1e-2, 1e2))
            # A step of 1 / ratio falls short.
            return jnp.clip(profile / (ratio * jnp.sqrt(ratio)), least, most)

        if isinstance(local, bool):
            return locally() if local else overall()
        return _loops.cond(local, locally, overall)

    def risk_of(trial: Trial) -> PerCurve:
        leverage = trial.leverage(weights)
        price = (_PRICE + jnp.asarray(local, dtype) / count) * problem.band.power(leverage)
        terms = weights * problem.residuals(trial) ** 2 + price * leverage
        return jnp.where(enough, terms.sum(-1, keepdims=True), np.nan)

    def step(i: Array, state: tuple[Points, PerCurve]) -> tuple[Points, PerCurve]:
        profile, risk = state
        trial = examine(problem, order, profile)
        if not judged:
            return moved(profile, trial), risk
        return _loops.cond(
            i < rounds, lambda: (moved(profile, trial), risk), lambda: (profile, risk_of(trial))
        )

    start = jnp.minimum(profile, most), jnp.zeros_like(problem.curves.y[..., :1])
    with jax.named_scope("adaptation"):
        return _loops.fori_loop(
            np.int32(0), jnp.asarray(rounds + int(judged), np.int32), step, start
        )


def _at_rows(values: Points, order: Any, back: bool = False) -> Points:
    """`row_profiles` for an order that may be traced; or going `back`, its transpose.

    What wraps around belongs to rows that do not exist.
    """
    lags = (order + 1) // 2, order // 2
    early, late = (jnp.roll(values, -lag if back else lag, -1) for lag in lags)
    return early / 2 + late / 2


def at_order(profile: Points, order: Any) -> Points:
    """A profile of the pilot's order, as one of about the same reach at another."""
    return _to_half_order(1 + profile, order) * (profile / (1 + profile))


def _to_half_order(strength: Points, order: Any) -> Points:
    """strength^(order / 2) for an order up to 4, without the cost of a general power."""
    root = jnp.sqrt(strength)
    return jnp.where(order % 2 == 1, root, strength) * jnp.where(order > 2, strength, 1)
