"""Outliers and baselines: smooth, weigh the points by their residuals, and repeat."""

import functools
from typing import Any, ClassVar, Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from smoothax._arrays import _loops
from smoothax._arrays._compile import compiled
from smoothax._arrays._indexing import gather
from smoothax._arrays._shapes import Column, FlagColumn, Points
from smoothax._arrays._tracing import constant
from smoothax._curves._curves import Curves
from smoothax._curves._segments import ages_of
from smoothax._curves._ties import pool_ties
from smoothax._interface._roles import PER_CURVE, PER_POINT, VALUES, Held, Result
from smoothax._interface._status import Outcome, Status, first_status
from smoothax._interface._storage import public
from smoothax._interface._summaries import iterated, summarising
from smoothax._penalty import Penalty, width_of
from smoothax._reweighting import _rules as rules
from smoothax._reweighting._outline import Outline, find_outline, find_tied_outline
from smoothax._reweighting._rules import Bias, Residuals, Rule
from smoothax._smoothing._fills import is_far
from smoothax._smoothing._iteration import Settled, Stop, settle
from smoothax._smoothing._precision import amplification
from smoothax._smoothing._smooth import smooth_one

THRESHOLDS = {"huber": 1.345, "bisquare": 4.685}  # 95% efficient under normal noise
_MARGIN = 16  # on the estimated rounding error of a solve
_EVIDENT_BIAS = 2.5  # between the fit and the outline, in noise standard deviations


@public
class Reweighted(Result, Generic[Held]):
    """The result of `reweight`.

    Attributes:
        values: The smoothed curves, like `y`.
        weights: Like `y`: the given weights times the method's factors, and 0 in the gaps.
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

    @summarising
    def __repr__(self) -> str:
        return iterated("Reweighted", self)


class _State(NamedTuple):
    factors: Points
    values: Points
    bias: Bias | None


class _Reweighting(NamedTuple):
    """What stays the same from one iteration to the next."""

    curves: Curves  # the points that get a factor each: those of the grid, or before its pooling
    grid: Curves
    penalty: Penalty
    alpha: Array
    unit: Column
    outline: Outline | None = None  # for the robust methods
    free: Bool[Array, "*#batch d"] | None = None  # where a profile leaves the points as they are

    def solve(self, factors: Points) -> Points:
        grid, weights = self.grid, self.curves.weights * factors
        if grid.ties is not None:
            y, weights, _ = pool_ties(self.curves.y, weights, grid.layout.places, grid.length)
            grid = grid.replace(y=y)
        grid = grid.replace(weights=weights)
        if grid.layout.ages is not None:  # a segment may have lost the points that held it
            starts, seen = grid.layout.ages <= 0, grid.observed_weights() > 0
            grid = grid.with_layout(ages=ages_of(starts, seen, width_of(self.penalty)))
        one = functools.partial(smooth_one, scheme="simultaneous")
        values = grid.map(one, self.penalty, self.alpha)
        if grid.layout.ages is not None:
            values = jnp.where(grid.layout.ages < 0, jnp.nan_to_num(self.grid.y), values)
        return values

    def rounding(self) -> Float[Array, "*#batch"]:
        level, dtype = self.curves.weights.max(-1), self.curves.y.dtype
        relative = jnp.asarray(self.alpha, dtype) / jnp.where(level > 0, level, 1)
        growth = amplification(self.penalty, relative, self.curves.length, "simultaneous", jnp)
        return _MARGIN * float(np.finfo(dtype).eps) * jnp.maximum(growth, 1)

    def outlined(self) -> "_Reweighting":
        least_noise = self.rounding() / _EVIDENT_BIAS  # without noise, all but rounding is bias
        per_curve = self.alpha, self.unit[..., 0], least_noise
        find = find_outline if self.grid.ties is None else find_tied_outline
        outline = self.grid.map(find, self.penalty, *per_curve)
        if self.free is not None:  # nothing could take such a point's place
            outline = outline._replace(regular=outline.regular | self.free)
        return self._replace(outline=outline)

    def with_free_points(self) -> "_Reweighting":
        if self.penalty.profile is None:
            return self
        read = self.grid.map(lambda c, *args: c.system(*args).penalised(), self.penalty, self.alpha)
        return self._replace(free=~gather(read, self.curves.layout.places))

    def start(self) -> Settled[_State]:
        """The plain fit, less the spikes and bursts of an outline: their pull would feign bias."""
        factors, bias = jnp.ones((), self.curves.y.dtype), None  # shared weights stay shared
        if self.outline is not None:
            departure, regular, _, noise = self.outline
            factors = jnp.where(regular | ~regular.any(-1, keepdims=True), factors, 0)
            bias = Bias(jnp.zeros_like(regular), jnp.where(regular, 0, departure), noise)
        values = self.solve(factors)
        zeros = jnp.zeros_like(values[..., :1], np.int32)
        moving = zeros > 0
        if self.outline is not None:
            moving = ((factors == 0) & (self.curves.observed_weights() > 0)).any(-1, keepdims=True)
        return Settled(_State(factors * jnp.ones_like(self.curves.y), values, bias), zeros, moving)

    def residuals(self, state: _State) -> Residuals:
        observed = self.curves.observed_weights() > 0
        observed = observed if self.free is None else observed & ~self.free
        residuals = self.curves.y - gather(state.values, self.curves.layout.places)
        scaled = residuals * (jnp.sqrt(self.curves.weights) / self.unit)
        scaled, bias = jnp.where(observed, scaled, 0), state.bias
        if self.outline is not None and bias is not None:
            # Bias once found stays found, or its points would be dropped and taken back for ever.
            strayed = jnp.abs(scaled - self.outline.departure) > _EVIDENT_BIAS * bias.noise
            bias = bias._replace(found=bias.found | (strayed & ~self.outline.burst))
        return Residuals(scaled, observed, self.rounding()[..., None], bias)

    def iterate(self, rule: Rule, start: Settled[_State], stop: Stop) -> Settled[_State]:
        """Apply `rule` until no curve moves. One that has stopped keeps its factors.

        A curve that comes in `moving` has factors that are not the rule's, and always takes a step.
        """

        def step(old: _State, restless: FlagColumn, allowed: Array) -> tuple[_State, FlagColumn]:
            residuals = self.residuals(old)
            new, change = rule(residuals, old.factors)
            moving = (change > stop.tolerance) | restless
            factors = jnp.where(update := moving & allowed, new, old.factors)
            values = _loops.cond(update.any(), lambda: self.solve(factors), lambda: old.values)
            return _State(factors, values, residuals.bias), moving

        found = settle(step, start.state, start.moving, stop.iterations)
        return found._replace(iterations=start.iterations + found.iterations)


def _unit(curves: Curves, robust: bool) -> Column:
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
    alpha: ArrayLike,
    method: str,
    setting: ArrayLike,
    stop: Stop,
    traced: bool,
) -> Outcome[Reweighted]:
    """`setting` is the method's own parameter: its `threshold`, or `p`."""
    grid, unit = given.normalised()
    curves, alpha = grid.unpooled(), jnp.asarray(alpha, grid.y.dtype) / unit
    live = _Reweighting(curves, grid, penalty, alpha, _unit(curves, method in THRESHOLDS))
    problem, dtype = constant(live).with_free_points(), curves.y.dtype
    setting = constant(jnp.asarray(setting, dtype)[..., None])
    stop = Stop(constant(jnp.asarray(stop.tolerance, dtype)), stop.iterations)

    problem = problem.outlined() if method in THRESHOLDS else problem
    found = problem.start()
    if method == "bisquare":
        start = jnp.asarray(THRESHOLDS["huber"], dtype)
        found = problem.iterate(functools.partial(rules.huber, start), found, stop)
        scale = rules.robust_scale(problem.residuals(found.state))
        rule = functools.partial(rules.bisquare, setting, scale)
    elif method == "arpls":
        rule = rules.arpls
    else:
        rule = functools.partial(rules.asls if method == "asls" else rules.huber, setting)
    state, iterations, moving = problem.iterate(rule, found, stop)

    # Derivatives come from one more solve, outside the loop.
    values = live.solve(state.factors) if traced else state.values
    invalid = grid.map(lambda c, *args: c.has_invalid_input(c.system(*args)), penalty, alpha)
    invalid |= jnp.isnan(setting[..., 0] + stop.tolerance)
    status = first_status(
        (invalid, Status.INVALID),
        (~jnp.isfinite(values[..., 0]), Status.TOO_FEW_POINTS),
        (moving[..., 0], Status.NOT_CONVERGED),
        (given.may_have_gaps and is_far(grid, grid.layout.restored(values)), Status.EXTRAPOLATED),
    )
    values = jnp.where(invalid[..., None], np.nan, values) if traced else values
    weights = curves.observed_weights() * state.factors * unit[..., None]
    result = Reweighted(
        values=given.layout.restored(values),
        weights=jnp.moveaxis(weights, -1, given.layout.caller_axis),
        iterations=iterations[..., 0],
        status=status,
    )
    return Outcome(result, status)
