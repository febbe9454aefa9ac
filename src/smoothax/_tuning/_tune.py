"""A strength for each order, and the blend, by descent from several starts."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from smoothax._arrays import _loops
from smoothax._arrays._compile import Output, compiled
from smoothax._arrays._indexing import with_rank
from smoothax._arrays._shapes import Scalar
from smoothax._banded import Toeplitz, over_batch
from smoothax._curves._curves import Curves
from smoothax._estimation._estimate import AssumedNoise
from smoothax._interface._status import Outcome
from smoothax._interface._storage import replaced
from smoothax._noise import AbstractNoise
from smoothax._optimise._minimise import optax_update
from smoothax._optimise._quasi_newton import Model
from smoothax._penalty import Penalty
from smoothax._selection._criteria import UNBOUNDED, assess_all, standardised
from smoothax._selection._diagnose import diagnose
from smoothax._selection._fit import shared_score
from smoothax._selection._lattice import lattice
from smoothax._selection._result import Fit
from smoothax._selection._search import Choice, Search, descend
from smoothax._smoothing._smooth import smooth_one
from smoothax._smoothing._systems import realise
from smoothax._tuning._loss import Loss, without_nan_slopes

Optimizer = optax.GradientTransformation | None

_PATIENCE = 25  # steps without a move, after which a start is given up whatever its gradient
_HANDICAP = 3.0  # how far below its own best, in log strength, another order starts
_OFF = 15.0  # how far below the range of its search an order may sink


class _Point(NamedTuple):
    """The coordinates of descent. eta = sin²(angle), so that 0 and 1 are within reach."""

    log_strengths: Float[Array, "*starts orders"]
    angle: Float[Array, "*starts"]


class _State(NamedTuple):
    point: _Point
    optimizer: PyTree  # the state of an optax optimiser, or else a `Model`
    best: _Point
    value: Float[Array, "*starts"]
    low: Float[Array, "*starts orders"]
    high: Float[Array, "*starts orders"]
    unit: Float[Array, "*starts"]
    idle: Int[Array, "*starts"]  # steps since the last that moved; `_PATIENCE` once converged


class Tuning(eqx.Module):
    """One penalty to tune: for all `curves` if `whole`, or else, after `each`, for one curve."""

    curves: Curves
    penalty: Penalty
    noise: AbstractNoise
    loss: Loss | None
    criterion: str = eqx.field(static=True)
    scheme: str = eqx.field(static=True)
    tune_eta: bool = eqx.field(static=True)
    whole: bool = eqx.field(static=True)

    def penalty_at(self, point: _Point) -> Penalty:
        eta = jnp.sin(point.angle) ** 2 if self.tune_eta else self.penalty.eta
        return replaced(self.penalty, strengths=jnp.exp(point.log_strengths), eta=eta)

    def each(self, function: Callable[..., Output], *args: PyTree) -> Output:
        """`function(part, objective, *args)`, for the standardised batch or for each curve."""
        curves, units = standardised(self.curves, self.whole)
        kernel: Toeplitz = realise(self.noise, curves)

        def run(curves: Curves, profile: PyTree, *args: PyTree) -> Output:
            def objective(penalty: Penalty, alpha: ArrayLike = 1.0) -> Array:
                if self.loss is None:
                    found = assess_all(curves, penalty, alpha, kernel, self.criterion, self.scheme)
                    return shared_score(found.score)
                one = functools.partial(smooth_one, scheme=self.scheme)
                values = units.of_values(curves.map(one, penalty, alpha))
                return self.loss(without_nan_slopes(self.curves.layout.restored(values)))

            part = replaced(self, curves=curves, penalty=replaced(self.penalty, profile=profile))
            return function(part, objective, *args)

        profile = jax.tree.map(lambda a: with_rank(a, curves.y.ndim), self.penalty.profile)
        return over_batch(run, 0 if self.whole else len(curves.batch))(curves, profile, *args)


@compiled
def start_descent(problem: Tuning, optimizer: Optimizer) -> _State:
    dtype, count = problem.curves.y.dtype, len(problem.penalty.orders)
    mixes = jnp.eye(count, dtype=dtype)
    if count > 1:
        mixes = jnp.concatenate([mixes, jnp.asarray(problem.penalty.strengths, dtype)[None]])
    etas = jnp.asarray(problem.penalty.eta, dtype)[None]
    if problem.tune_eta:
        etas = jnp.append(etas, jnp.arange(3, dtype=dtype) / 2)
    angles = jnp.arcsin(jnp.sqrt(etas))
    seeds = _Point(jnp.tile(jnp.log(mixes), (len(angles), 1)), jnp.repeat(angles, len(mixes)))

    def start(part: Tuning, objective: Callable[..., Scalar]) -> _State:
        def search(seed: _Point) -> tuple[Array, ...]:
            penalty = part.penalty_at(seed)
            points = lattice(part.curves, penalty, shared=True)

            def function(log_alpha: Array) -> Array:
                return lax.stop_gradient(objective(penalty, jnp.exp(log_alpha)))

            interior = problem.loss is None and problem.criterion in UNBOUNDED
            log_alpha, _ = descend(lambda t: (function(t), -np.inf), points, interior)
            return log_alpha, function(log_alpha), points.low, points.high

        log_alphas, values, low, high = lax.map(search, seeds)
        best = seeds._replace(log_strengths=seeds.log_strengths + log_alphas[:, None])
        # A strength of 0, or an eta of 0 or 1, has no gradient in these coordinates.
        alone = log_alphas.reshape(len(angles), -1)[:, :count]  # each order's best by itself
        faint = jnp.repeat(alone, len(mixes), 0) - _HANDICAP
        strengths = jnp.where(best.log_strengths == -np.inf, faint, best.log_strengths)
        point = _Point(strengths, jnp.clip(best.angle, 0.1, np.pi / 2 - 0.1))
        low, high = (jnp.broadcast_to(end[:count], strengths.shape) for end in (low - _OFF, high))
        values = jnp.where(jnp.isnan(values), np.inf, values)
        unit = jnp.abs(values.min())
        unit = jnp.full_like(values, jnp.where((unit > 0) & (unit < np.inf), unit, 1))
        init = (lambda p: Model.empty(jnp.append(*p))) if optimizer is None else optimizer.init
        inner, idle = jax.vmap(init)(point), jnp.zeros_like(values, np.int32)
        return _State(point, inner, best, values / unit, low, high, unit, idle)

    return problem.each(start)


@compiled
def advance_descent(
    problem: Tuning, optimizer: Optimizer, state: _State, steps: Int[Array, ""]
) -> tuple[_State, Bool[Array, ""]]:
    """The state after at most so many steps, and whether any start has yet to converge."""

    def advance(part: Tuning, objective: Callable[..., Scalar], state: _State) -> _State:
        # The optimiser sees the loss relative to its best start, so that its units do not matter.
        def function(point: _Point) -> Array:
            return objective(part.penalty_at(point)) / state.unit[0]

        def step(state: _State) -> _State:
            value, gradient = lax.stop_gradient(jax.value_and_grad(function)(state.point))
            better = functools.partial(jnp.where, value < state.value)
            best, least = jax.tree.map(better, (state.point, value), (state.best, state.value))
            state = state._replace(best=best, value=least)
            if optimizer is None:
                return _by_quasi_newton(state, value, gradient)
            return _by_optax(optimizer, function, state, value, gradient)

        def unfinished(carry: tuple[Array, _State]) -> Array:
            return (carry[0] < steps) & (carry[1].idle < _PATIENCE).any()

        start = np.int32(0), state
        return _loops.while_loop(unfinished, lambda c: (c[0] + 1, jax.vmap(step)(c[1])), start)[1]

    state = problem.each(advance, state)
    return state, (state.idle < _PATIENCE).any()


def _by_quasi_newton(state: _State, value: Scalar, gradient: _Point) -> _State:
    model = state.optimizer.updated(jnp.append(*state.point), value, jnp.append(*gradient))
    far = jnp.full_like(value, np.inf)
    trial, converged = model.proposal(jnp.append(state.low, -far), jnp.append(state.high, far))
    idle = jnp.where(converged, _PATIENCE, state.idle)
    return state._replace(point=_Point(trial[:-1], trial[-1]), optimizer=model, idle=idle)


def _by_optax(
    optimizer: optax.GradientTransformation,
    function: Callable[[_Point], Scalar],
    state: _State,
    value: Scalar,
    gradient: _Point,
) -> _State:
    tolerance = 4 * float(np.finfo(value.dtype).eps) ** 0.5
    slope = _free_slope(state, gradient := jax.tree.map(jnp.nan_to_num, gradient))
    flat = ~(slope > tolerance * jnp.abs(value))
    idle = jnp.where(flat & (state.idle > 0), _PATIENCE, state.idle)

    update, inner = optax_update(
        optimizer, state.optimizer, function, state.point, value, gradient, flat
    )
    logs, angle = jax.tree.map(jnp.add, state.point, update)
    moved = _Point(jnp.clip(logs, state.low, state.high), angle)
    unless_stopped = functools.partial(jnp.where, idle < _PATIENCE)
    moved, inner = jax.tree.map(unless_stopped, (moved, inner), state[:2])
    distance = jnp.abs(ravel_pytree(moved)[0] - ravel_pytree(state.point)[0]).max()
    idle = jnp.where(distance > tolerance**0.5, 0, jnp.minimum(idle + 1, _PATIENCE))
    return state._replace(point=moved, optimizer=inner, idle=idle)


def _free_slope(state: _State, gradient: _Point) -> Scalar:
    """The largest derivative along which the bounds let the point go downhill."""
    logs, slopes = state.point.log_strengths, gradient.log_strengths
    held = jnp.where(slopes > 0, logs <= state.low, logs >= state.high)
    return jnp.maximum(jnp.abs(jnp.where(held, 0, slopes)).max(), jnp.abs(gradient.angle))


@compiled
def finish_descent(problem: Tuning, state: _State, noise: AssumedNoise) -> Outcome[Fit]:
    """The fit at the best point seen. With a loss, `findings` says whether that is NaN."""
    winner = jnp.argmin(state.value, axis=-1, keepdims=True)
    logs = jnp.take_along_axis(state.best.log_strengths, winner[..., None], axis=-2).squeeze(-2)
    angle = jnp.take_along_axis(state.best.angle, winner, axis=-1).squeeze(-1)
    logs, angle = lax.stop_gradient((logs, angle))
    top = logs.max(-1)
    penalty = problem.penalty_at(_Point(logs - top[..., None], angle))
    low, high = state.low[..., 0, :] + _OFF, state.high[..., 0, :]
    choice = Choice(jnp.exp(top), (logs >= high).any(-1) | (logs <= low + 1e-3).all(-1))
    search = Search(problem.criterion, problem.scheme, problem.whole)
    result = diagnose(problem.curves, penalty, choice, noise, search)
    if problem.loss is None:
        return Outcome(result, result.status)
    result = dataclasses.replace(result, score=problem.loss(result.values), criterion="loss")
    return Outcome(result, result.status, jnp.isnan(result.score))
