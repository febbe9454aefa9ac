"""`tune`: a strength for each order, and the blend, by gradient descent."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from smoothax._banded import Toeplitz, over_batch
from smoothax._checks import is_traced, positive_integer
from smoothax._compile import compiled, constant
from smoothax._inference._criteria import (
    UNBOUNDED,
    assess_all,
    check_criterion,
    realise,
    standardised,
)
from smoothax._inference._fit import assumed_noise, check_strength, conclude, report, total
from smoothax._inference._progress import rounds
from smoothax._inference._result import Fit
from smoothax._inference._search import Choice, descend, lattice
from smoothax._noise import AbstractNoise, White
from smoothax._penalty import Penalty, replaced
from smoothax._smoothing import Curves, prepare, smooth_one

Loss = Callable[[Array], Float[Array, ""]]

_ROUND = 20  # steps between looks at the clock
_FAINT = 3.0  # how far below its own best, in log strength, another order starts
_OFF = 15.0  # how far below the range of its search an order may sink


def tune(
    y: Float[ArrayLike, "..."],
    penalty: Penalty,
    *,
    loss: Loss | None = None,
    noise: AbstractNoise | None = None,
    criterion: str = "gcv",
    tune_eta: bool = False,
    shared: bool = False,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    progress: bool | None = None,
    weights: Float[ArrayLike, "..."] | None = None,
    x: Any = None,
    scheme: str = "simultaneous",
    axis: int | None = None,
) -> Fit:
    """Choose the strength of each of a penalty's orders, and smooth with the result.

    Each order alone, and then the given mix, first gets its best alpha as in `fit`. Descent on
    the log strengths starts from each of these, and the best point seen anywhere wins. So the
    result is never worse than the best single order. It works under `jit` and `vmap`, and its
    choice counts as a constant under `grad`.

    Args:
        y: Curves, as for `smooth`; so are `weights`, `x`, `scheme` and `axis`.
        penalty: The orders to mix. Its strengths and `eta` are among the starts.
        loss: A scalar function of the smoothed curves, to minimise in place of the criterion.
            It tunes one penalty for the whole batch. For one per curve, use `jax.vmap`.
        noise: As for `fit`; so is `criterion`.
        tune_eta: Tune the blend `eta` as well.
        shared: Tune one penalty for the batch, by the sum of the curves' scores.
        optimizer: Any optax optimiser. The default is Adam with a cosine decay.
        steps: The number of steps from each start.
        progress: Whether to draw a progress bar. By default an eager run does once it takes long.

    Returns:
        A `Fit`, with the tuned strengths in `alpha * penalty.strengths`. The largest of
        `penalty.strengths` is 1. With a `loss`, `score` is its value.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import smoothax as sx
        >>> truth = jnp.sin(jnp.linspace(0, 20, 100))
        >>> y = truth + 0.2 * sx.White().sample(jax.random.key(0), 100)
        >>> error = lambda z: jnp.mean((z - truth) ** 2)
        >>> best = sx.tune(y, sx.Penalty((1, 2, 3)), loss=error)
        >>> bool(best.score < error(y) / 3)
        True
    """
    check_criterion(criterion, noise, scheme, whole_scheme=True)
    positive_integer(steps, "steps")
    if loss is not None and not callable(loss):
        raise TypeError(f"`loss` must be a function of the smoothed curves. Got {loss!r}.")
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"`optimizer` must be an optax optimiser. Got {optimizer!r}.")
    if tune_eta and isinstance(penalty, Penalty):
        prepare(y, replaced(penalty, eta=np.array(0.5)), None, x, axis)
    curves = prepare(y, penalty, weights, x, axis).inspected()
    check_strength(penalty)
    if penalty.strengths.ndim > 1 or np.ndim(penalty.eta):
        raise ValueError("`penalty` must have one set of `strengths` and one `eta` to start from.")
    noise = assumed_noise(White() if noise is None and loss else noise, curves, criterion)

    whole = bool(shared) or loss is not None
    problem = _Problem(curves, penalty, noise, loss, criterion, scheme, bool(tune_eta), whole)
    optimizer = _adam(steps) if optimizer is None else optimizer
    state = _start(constant(problem), optimizer)
    if is_traced(state):
        state = _advance(constant(problem), optimizer, state, np.int32(steps))
    else:
        for done in rounds(math.ceil(steps / _ROUND), "tune", progress):
            count = np.int32(min(_ROUND, steps - done * _ROUND))
            state = jax.block_until_ready(_advance(problem, optimizer, state, count))
    result = _finish(problem, state)
    if loss is not None and not is_traced(result.score) and np.isnan(result.score):
        report(_finish(dataclasses.replace(problem, loss=None), state), curves, penalty)
        raise ValueError("`loss` is NaN at every start. Use `jnp.nanmean` if some curves are NaN.")
    report(result, curves, penalty)
    return result


class _Point(NamedTuple):
    """The coordinates of descent. eta = sin²(angle), so that 0 and 1 are within reach."""

    log_strengths: Float[Array, "*starts orders"]
    angle: Float[Array, "*starts"]


class _State(NamedTuple):
    point: _Point
    optimizer: PyTree
    best: _Point
    value: Float[Array, "*starts"]
    low: Float[Array, "*starts orders"]
    high: Float[Array, "*starts orders"]
    unit: Float[Array, "*starts"]


class _Problem(eqx.Module):
    """One penalty to tune: for all `curves` if `whole`, or else, after `each`, for one curve."""

    curves: Curves
    penalty: Penalty
    noise: AbstractNoise
    loss: Loss | None = eqx.field(static=True)
    criterion: str = eqx.field(static=True)
    scheme: str = eqx.field(static=True)
    tune_eta: bool = eqx.field(static=True)
    whole: bool = eqx.field(static=True)

    def penalty_at(self, point: _Point) -> Penalty:
        eta = jnp.sin(point.angle) ** 2 if self.tune_eta else self.penalty.eta
        return replaced(self.penalty, strengths=jnp.exp(point.log_strengths), eta=eta)

    def each(self, function: Callable[..., Any], *args: Any) -> Any:
        """`function(objective, curves, *args)` for the batch, or mapped over its curves."""
        curves, units = standardised(self.curves, self.whole)
        kernel: Toeplitz = realise(self.noise, curves)

        def run(curves: Curves, *args: Any) -> Any:
            def objective(penalty: Penalty, alpha: Any = 1.0) -> Array:
                if self.loss is None:
                    found = assess_all(curves, penalty, alpha, kernel, self.criterion, self.scheme)
                    return total(found.score)
                one = functools.partial(smooth_one, scheme=self.scheme)
                values = curves.map(one, penalty, alpha)
                value = jnp.asarray(self.loss(self.curves.restored(units.of_values(values))))
                if value.shape:
                    raise ValueError(f"`loss` must return a scalar. Got shape {value.shape}.")
                return value.astype(values.dtype)

            return function(objective, curves, *args)

        return over_batch(run, 0 if self.whole else len(curves.batch))(curves, *args)


@functools.cache
def _adam(steps: int) -> optax.GradientTransformation:
    # A short memory of the gradient's size, and a low floor on it, carry it across the plateaus on
    # which an order fades in or out.
    return optax.adam(optax.cosine_decay_schedule(0.5, steps), b1=0.7, b2=0.9, eps=1e-12)


@compiled
def _start(problem: _Problem, optimizer: Any) -> _State:
    dtype, count = problem.curves.y.dtype, len(problem.penalty.orders)
    mixes = jnp.eye(count, dtype=dtype)
    if count > 1:
        mixes = jnp.concatenate([mixes, jnp.asarray(problem.penalty.strengths, dtype)[None]])
    etas = jnp.asarray(problem.penalty.eta, dtype)[None]
    if problem.tune_eta:
        etas = jnp.append(etas, jnp.arange(3, dtype=dtype) / 2)
    angles = jnp.arcsin(jnp.sqrt(etas))
    seeds = _Point(jnp.tile(jnp.log(mixes), (len(angles), 1)), jnp.repeat(angles, len(mixes)))

    def start(objective: Any, curves: Curves) -> _State:
        def search(seed: _Point) -> tuple[Array, ...]:
            penalty = problem.penalty_at(seed)
            points = lattice(curves, penalty).pooled()

            def function(log_alpha: Array) -> Array:
                return lax.stop_gradient(objective(penalty, jnp.exp(log_alpha)))

            interior = problem.loss is None and problem.criterion in UNBOUNDED
            log_alpha, _ = descend(function, points, interior)
            return log_alpha, function(log_alpha), points.low, points.high

        log_alphas, values, low, high = lax.map(search, seeds)
        best = seeds._replace(log_strengths=seeds.log_strengths + log_alphas[:, None])
        # A strength of 0, or an eta of 0 or 1, has no gradient in these coordinates.
        faint = jnp.repeat(log_alphas.reshape(len(angles), -1)[:, :count], len(mixes), 0) - _FAINT
        strengths = jnp.where(best.log_strengths == -np.inf, faint, best.log_strengths)
        point = _Point(strengths, jnp.clip(best.angle, 0.1, np.pi / 2 - 0.1))
        low, high = (jnp.broadcast_to(end[:count], strengths.shape) for end in (low - _OFF, high))
        values = jnp.where(jnp.isnan(values), np.inf, values)
        unit = jnp.abs(values.min())
        unit = jnp.full_like(values, jnp.where((unit > 0) & (unit < np.inf), unit, 1))
        return _State(point, jax.vmap(optimizer.init)(point), best, values / unit, low, high, unit)

    return problem.each(start)


@compiled
def _advance(problem: _Problem, optimizer: Any, state: _State, steps: Any) -> _State:
    def advance(objective: Any, _: Curves, state: _State) -> _State:
        # The optimiser sees the loss relative to its best start, so that its units do not matter.
        def function(point: _Point) -> Array:
            return objective(problem.penalty_at(point)) / state.unit[0]

        def step(state: _State) -> _State:
            value, gradient = lax.stop_gradient(jax.value_and_grad(function)(state.point))
            better = functools.partial(jnp.where, value < state.value)
            best, least = jax.tree.map(better, (state.point, value), (state.best, state.value))
            gradient = jax.tree.map(jnp.nan_to_num, gradient)
            with jax.numpy_dtype_promotion("standard"):  # optax mixes its step counts with floats
                update, inner = optax.with_extra_args_support(optimizer).update(
                    gradient,
                    state.optimizer,
                    state.point,
                    value=value,
                    grad=gradient,
                    value_fn=function,
                )
                moved = jax.tree.map(jnp.add, state.point, update)
                moved = moved._replace(
                    log_strengths=jnp.clip(moved.log_strengths, state.low, state.high)
                )
            new = state._replace(point=moved, optimizer=inner, best=best, value=least)
            return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), new, state)

        return lax.fori_loop(np.int32(0), steps, lambda _, state: jax.vmap(step)(state), state)

    return problem.each(advance, state)


@compiled
def _finish(problem: _Problem, state: _State) -> Fit:
    winner = jnp.argmin(state.value, axis=-1, keepdims=True)
    logs = jnp.take_along_axis(state.best.log_strengths, winner[..., None], axis=-2).squeeze(-2)
    angle = jnp.take_along_axis(state.best.angle, winner, axis=-1).squeeze(-1)
    logs, angle = lax.stop_gradient((logs, angle))
    top = logs.max(-1)
    penalty = problem.penalty_at(_Point(logs - top[..., None], angle))
    low, high = state.low[..., 0, :] + _OFF, state.high[..., 0, :]
    choice = Choice(jnp.exp(top), (logs >= high).any(-1) | (logs <= low + 1e-3).all(-1))
    settings = problem.noise, problem.criterion, problem.whole, problem.scheme
    result = conclude(problem.curves, penalty, choice, *settings)
    if problem.loss is None:
        return result
    return dataclasses.replace(result, score=problem.loss(result.values), criterion="loss")
