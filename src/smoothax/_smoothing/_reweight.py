"""`reweight`: smooth, weigh the points by their residuals, and repeat."""

import collections
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from smoothax import _penalty
from smoothax._checks import (
    Reals,
    as_real,
    checked,
    is_readable,
    is_traced,
    non_negative,
    one_of,
    positive_integer,
)
from smoothax._compile import compiled, constant
from smoothax._penalty import Penalty
from smoothax._smoothing import _weight_rules as rules
from smoothax._smoothing._curves import Curves, prepare
from smoothax._smoothing._precision import amplification, warn_if_imprecise
from smoothax._smoothing._smooth import SECOND_ORDER, smooth_one
from smoothax._smoothing._weight_rules import PerCurve, Points, Residuals, Rule
from smoothax._status import Status

METHODS = ("bisquare", "huber", "asls", "arpls")
_THRESHOLDS = {"huber": 1.345, "bisquare": 4.685}  # 95% efficient under normal noise
_BASELINE_P = 0.01
_MARGIN = 16  # on the estimated rounding error of a solve


class Reweighted(eqx.Module):
    """The result of `reweight`.

    Attributes:
        values: The smoothed curves, like `y`.
        weights: Like `y`: the given weights times the method's factors, and 0 in the gaps.
            `smooth` with these gives `values` again.
        iterations: How many times each curve's weights were changed.
        status: Each curve's `Status`. With `NOT_CONVERGED` the results are those of the last
            iteration. With `TOO_FEW_POINTS` or `INVALID` the values are NaN.
    """

    values: Any
    weights: Any
    iterations: Any
    status: Any

    def __repr__(self) -> str:
        if not is_readable(self):
            return eqx.tree_pformat(self)
        if hasattr(getattr(self.status, "data", None), "dask"):
            return f"Reweighted(shape={self.values.shape}, not yet computed)"
        codes = collections.Counter(np.ravel(self.status).tolist())
        counts = ", ".join(f"{n} {Status(code).name}" for code, n in sorted(codes.items()))
        most = np.ravel(self.iterations).max(initial=0)
        return f"Reweighted(shape={self.values.shape}, at most {most} iterations, {counts})"


def reweight(
    y: Float[ArrayLike, "..."],
    alpha: Float[ArrayLike, "*batch"],
    penalty: Penalty = SECOND_ORDER,
    *,
    method: str = "bisquare",
    p: Float[ArrayLike, "*batch"] | None = None,
    threshold: Float[ArrayLike, "*batch"] | None = None,
    tolerance: float = 1e-3,
    max_iterations: int = 50,
    weights: Float[ArrayLike, "..."] | None = None,
    x: Any = None,
    axis: int | None = None,
) -> Reweighted:
    """Smooth through outliers, or find a baseline or an envelope, by iterated reweighting.

    Each point's weight w is multiplied by a factor that depends on its residual r = √w (y − z):

    | `method` | Factor | For |
    |---|---|---|
    | `"bisquare"` | max(0, 1 − (r / cs)²)² | Ignoring outliers |
    | `"huber"` | min(1, cs / abs(r)) | Limiting their pull |
    | `"asls"` | p above the curve, 1 − p below | Baselines and envelopes |
    | `"arpls"` | 1 / (1 + exp(2 (r + m − 2σ) / σ)) | Baselines under noise |

    Here c is `threshold`, s is the median of abs(r) over 0.6745, and m and σ are the mean and the
    standard deviation of the negative r. Bisquare starts from Huber's solution and keeps its s.

    Derivatives are those of `smooth` with the last factors held fixed. For `"asls"`, whose factors
    are piecewise constant, that is the exact derivative in `y`, `alpha` and `weights`.

    Args:
        y: Curves, as for `smooth`; so are `alpha`, `penalty`, `weights`, `x` and `axis`.
        method: A name from the table.
        p: For `"asls"`, between 0 and 1. The default, 0.01, gives a baseline, and 0.99 an upper
            envelope. It may be given per curve, as may `threshold`.
        threshold: The default is 4.685 for `"bisquare"` and 1.345 for `"huber"`.
        tolerance: A curve stops once the relative change of its factors is below this; for the
            first two methods, once the RMS change of factor · r / s is.
        max_iterations: The most changes of weights. Bisquare has as many again for its start.

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> y = np.arange(20) + 0.1 * (-1) ** np.arange(20)
        >>> y[10] = 500
        >>> result = sx.reweight(y, 100.0)
        >>> print(f"{result.values[10]:.1f} {result.weights[10]:.1f}")
        10.0 0.0
    """
    one_of(method, METHODS, "method")
    positive_integer(max_iterations, "max_iterations")
    curves = prepare(y, penalty, weights, x, axis).inspected()
    strength = non_negative(alpha, "alpha")
    curves.per_curve(strength.shape, "alpha")
    setting = _check_setting(method, p, threshold, curves)
    limits = non_negative(tolerance, "tolerance"), np.int32(max_iterations)
    if limits[0].ndim:
        raise ValueError(f"`tolerance` must be a scalar. Got shape {limits[0].shape}.")
    warn_if_imprecise(curves, penalty, strength, "simultaneous")
    traced = is_traced(curves, penalty, strength, setting, limits)
    result = _reweight(curves, penalty, strength, setting, limits, method, traced)
    if is_readable(result.status):
        status = np.asarray(result.status)
        if (status >= Status.TOO_FEW_POINTS).any():
            _penalty.explain(penalty)
        if status.ndim == 0 and status == Status.TOO_FEW_POINTS:
            raise ValueError(
                "`y` has too few points of positive weight to determine a curve. Use a penalty of "
                "lower order, a positive `alpha`, or a larger `threshold`."
            )
    return result


def _check_setting(method: str, p: Any, threshold: Any, curves: Curves) -> Reals:
    """The method's own parameter. One that it would ignore is refused."""
    if p is not None and method != "asls":
        raise ValueError(f'`p` is for `method="asls"`, not {method!r}. Change one or drop `p`.')
    if threshold is not None and method not in _THRESHOLDS:
        raise ValueError(f'`threshold` is for "huber" and "bisquare", not {method!r}. Drop it.')
    if method in _THRESHOLDS:
        name, limit, bounds = "threshold", np.inf, "finite and above 0"
        value = _THRESHOLDS[method] if threshold is None else threshold
    else:
        name, limit, bounds = "p", 1, "between 0 and 1"
        value = _BASELINE_P if p is None else p
    value = as_real(value, name)
    curves.per_curve(value.shape, name)
    return checked(value, lambda v: (v > 0) & (v < limit), f"`{name}` must be {bounds}.")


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
def _reweight(
    given: Curves,
    penalty: Penalty,
    alpha: Any,
    setting: Any,
    limits: Any,
    method: str,
    traced: bool,
) -> Reweighted:
    curves = given.arranged()
    live = _Problem(curves, penalty, alpha, _unit(curves, method in _THRESHOLDS))
    problem, dtype = constant(live), curves.y.dtype
    setting = constant(jnp.asarray(setting, dtype)[..., None])
    limits = constant(jnp.asarray(limits[0], dtype)), limits[1]

    values = problem.solve(jnp.ones((), dtype))  # shared weights share one factorisation
    zeros = jnp.zeros_like(values[..., :1], np.int32)
    state = _State(jnp.ones_like(values), values, zeros, zeros > 0)
    if method == "bisquare":
        start = jnp.asarray(_THRESHOLDS["huber"], dtype)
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
    invalid = curves.map(lambda c, *args: c.is_spoiled(c.system(*args)), penalty, alpha)
    invalid |= jnp.isnan(setting[..., 0] + limits[0])
    status = jnp.where(state.moving[..., 0], np.int32(Status.NOT_CONVERGED), np.int32(Status.OK))
    status = jnp.where(jnp.isfinite(values[..., 0]), status, np.int32(Status.TOO_FEW_POINTS))
    return Reweighted(
        values=given.restored(jnp.where(invalid[..., None], np.nan, values) if traced else values),
        weights=given.restored(curves.observed_weights() * state.factors),
        iterations=state.iterations[..., 0],
        status=jnp.where(invalid, np.int32(Status.INVALID), status),
    )
