"""The reweighting loop: smooth, weigh the points by their residuals, and repeat."""

import functools
from typing import Any, ClassVar, Generic, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from smoothax._compile import compiled, constant, is_readable
from smoothax._penalty import Penalty
from smoothax._roles import PER_CURVE, PER_POINT, VALUES, Held, Result
from smoothax._smoothing import _weight_rules as rules
from smoothax._smoothing._curves import Curves
from smoothax._smoothing._precision import amplification
from smoothax._smoothing._smooth import smooth_one
from smoothax._smoothing._weight_rules import PerCurve, Points, Residuals, Rule
from smoothax._status import Status, first_status
from smoothax._storage import public
from smoothax._summaries import statuses

THRESHOLDS = {"huber": 1.345, "bisquare": 4.685}  # 95% efficient under normal noise
_MARGIN = 16  # on the estimated rounding error of a solve


@public
class Reweighted(Result, Generic[Held]):
    """The result of `reweight`.

    Attributes:
        values: The smoothed curves, like `y`.
        weights: Held `y`: the given weights times the method's factors, and 0 in the gaps.
            `smooth` with these gives `values` again.
        iterations: How many times each curve's weights were changed.
        status: Each curve's `Status`. With `NOT_CONVERGED` the results are those of the last
            iteration. With `TOO_FEW_POINTS` or `INVALID` the values are NaN.
    """

    values: Held
    weights: Held
    iterations: Any
    status: Any
    _roles: ClassVar = {"values": VALUES, "weights": PER_POINT}
    _roles |= dict.fromkeys(("iterations", "status"), PER_CURVE)

    def __repr__(self) -> str:
        if not is_readable(self):
            return eqx.tree_pformat(self)
        shape = cast(Any, self.values).shape
        most, counts = np.ravel(self.iterations).max(initial=0), statuses(self.status)
        return f"Reweighted(shape={shape}, at most {most} iterations, {counts})"


class _State(NamedTuple):
    factors: Points
    values: Points
    iterations: Int[Array, "*batch 1"]
    moving: Bool[Array, "*batch 1"]


class _Problem(NamedTuple):
    """Arranged curves, and what stays the same from one iteration to the next."""

    curves: Curves
    penalty: Penalty
    alpha: Array
    unit: PerCurve

    def solve(self, factors: Points) -> Points:
        curves = self.curves.replace(weights=self.curves.weights * factors)
        one = functools.partial(smooth_one, scheme="simultaneous")
        return curves.map(one, self.penalty, self.alpha)

    def residuals(self, values: Points) -> Residuals:
        observed = self.curves.observed_weights() > 0
        scaled = (self.curves.y - values) * (jnp.sqrt(self.curves.weights) / self.unit)
        level = self.curves.weights.max(-1)
        relative = jnp.asarray(self.alpha, values.dtype) / jnp.where(level > 0, level, 1)
        growth = amplification(self.penalty, relative, self.curves.length, "simultaneous", jnp)
        rounding = _MARGIN * float(np.finfo(values.dtype).eps) * jnp.maximum(growth, 1)
        return Residuals(jnp.where(observed, scaled, 0), observed, rounding[..., None])

    def iterate(self, rule: Rule, state: _State, tolerance: Array, limit: Array) -> _State:
        """Apply `rule` until no curve moves. One that has stopped keeps its factors."""

        def step(carry: tuple[Array, Array, _State]) -> tuple[Array, Array, _State]:
            count, _, (factors, values, iterations, _) = carry
            new, change = rule(self.residuals(values), factors)
            moving = change > tolerance
            update = moving & (count < limit)
            factors, again = jnp.where(update, new, factors), update.any()
            values = lax.cond(again, self.solve, lambda _: values, factors)
            state = _State(factors, values, iterations + update.astype(np.int32), moving)
            return count + 1, again, state

        start = jnp.int32(0), jnp.array(True), state
        return lax.while_loop(lambda carry: carry[1], step, start)[2]


def _unit(curves: Curves, robust: bool) -> PerCurve:
    """A typical √w |y|. Outliers must have no say in it where they are expected."""
    weights = curves.observed_weights()
    size = jnp.where(weights > 0, jnp.sqrt(weights) * jnp.abs(curves.y), 0)
    if robust:
        middle = (size > 0).sum(-1, keepdims=True, dtype=np.int32) // 2
        unit = rules.order_statistic(jnp.where(size > 0, size, np.inf), middle)
    else:
        unit = size.mean(-1, keepdims=True)
    return jnp.where((unit > 0) & (unit < np.inf), unit, 1)


@compiled
def reweight_all(
    given: Curves,
    penalty: Penalty,
    alpha: Any,
    setting: Any,
    limits: Any,
    method: str,
    traced: bool,
) -> Reweighted:
    curves = given.arranged()
    live = _Problem(curves, penalty, alpha, _unit(curves, method in THRESHOLDS))
    problem, dtype = constant(live), curves.y.dtype
    setting = constant(jnp.asarray(setting, dtype)[..., None])
    limits = constant(jnp.asarray(limits[0], dtype)), limits[1]

    values = problem.solve(jnp.ones((), dtype))  # shared weights share one factorisation
    zeros = jnp.zeros_like(values[..., :1], np.int32)
    state = _State(jnp.ones_like(values), values, zeros, zeros > 0)
    if method == "bisquare":
        start = jnp.asarray(THRESHOLDS["huber"], dtype)
        state = problem.iterate(functools.partial(rules.huber, start), state, *limits)
        scale = rules.robust_scale(problem.residuals(state.values))
        rule = functools.partial(rules.bisquare, setting, scale)
    elif method == "arpls":
        rule = rules.arpls
    else:
        rule = functools.partial(rules.asls if method == "asls" else rules.huber, setting)
    state = problem.iterate(rule, state, *limits)

    # Derivatives come from one more solve, outside the loop.
    values = live.solve(state.factors) if traced else state.values
    invalid = curves.map(lambda c, *args: c.has_invalid_input(c.system(*args)), penalty, alpha)
    invalid |= jnp.isnan(setting[..., 0] + limits[0])
    status = first_status(
        (invalid, Status.INVALID),
        (~jnp.isfinite(values[..., 0]), Status.TOO_FEW_POINTS),
        (state.moving[..., 0], Status.NOT_CONVERGED),
    )
    return Reweighted(
        values=given.restored(jnp.where(invalid[..., None], np.nan, values) if traced else values),
        weights=given.restored(curves.observed_weights() * state.factors),
        iterations=state.iterations[..., 0],
        status=status,
    )
