"""Minimisation over a few parameters, differentiable by the implicit function theorem.

An optax optimiser brings the iterate near a minimum, and Newton's method finishes. So convergence
means the same thing for every optimiser, whatever the units of the loss.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from smoothax._arrays import _loops
from smoothax._arrays._compile import with_own_settings
from smoothax._arrays._shapes import Scalar
from smoothax._arrays._tracing import constant

Vector = Float[Array, " k"]

_RADIUS = 0.5  # Longest Newton step, relative to max(1, |u|). It keeps the search in its basin.
_SHRINK = 0.25  # What a refused step is multiplied by.
_FINISHING_STEPS = 4  # Enough for quadratic convergence to reach the rounding error of the loss.


class Minimum(NamedTuple):
    """Where a search ended. Only the `point` has a derivative."""

    point: Vector  # the last iterate with a finite loss, or the start if there was none
    value: Scalar  # not finite if the search could not start
    converged: Bool[Array, ""]  # whether `point` is a local minimum within the bounds
    at_bound: Bool[Array, " k"]
    steps: Int[Array, ""]  # how many points were tried


def minimise(
    loss: Callable[[Vector, PyTree], Scalar],
    u0: Vector,
    args: PyTree,
    optimizer: optax.GradientTransformation | None = None,
    *,
    bounds: tuple[ArrayLike, ArrayLike] = (-jnp.inf, jnp.inf),
) -> Minimum:
    """The local minimum of `loss(u, args)` that lies downhill from `u0`.

    The derivative of the minimiser is −(∂²loss/∂u²)⁻¹ ∂²loss/∂u∂args, in both modes and to any
    order. A coordinate on a bound follows that bound. Call this inside `jit`.

    Args:
        loss: Twice differentiable, and NaN wherever `u` is not allowed. Every traced value that
            it uses must come through `args`.
        u0: The start, in coordinates for which 1 is a large step.
        args: Any pytree. Leaves that are not arrays are static.
        optimizer: An optax optimiser. The default is Newton's method with backtracking.
        bounds: `(low, high)`, each broadcast against `u0`. They may be infinite.

    Examples:
        >>> import jax.numpy as jnp
        >>> found = minimise(lambda u, a: jnp.sum(jnp.exp(u) - a * u), jnp.zeros(1), jnp.e)
        >>> print(f"{found.point[0]:.4f}", found.converged)
        1.0000 True
    """
    check_optimizer(optimizer)
    low, high = (jnp.broadcast_to(jnp.asarray(bound, u0.dtype), u0.shape) for bound in bounds)
    arrays, static = eqx.partition(args, eqx.is_array)

    def objective(u: Vector, arrays: PyTree) -> Scalar:
        return loss(u, eqx.combine(arrays, static)).astype(u.dtype)

    def conditions(u: Vector, arrays: PyTree, low: Vector, high: Vector) -> Vector:
        gradient = jax.grad(objective)(u, arrays)
        return jnp.where(u <= low, u - low, jnp.where(u >= high, u - high, gradient))

    fixed, start, box = constant((arrays, u0, (low, high)))
    found = _search(lambda u: objective(u, fixed), start, *box, optimizer)
    return found._replace(point=_root(conditions, found.point, (arrays, low, high)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _root(conditions: Callable[..., Vector], u: Vector, args: tuple) -> Vector:
    """`u`, with the derivative that keeps `conditions(u, *args)` at 0."""
    return u


@_root.defjvp
@with_own_settings
def _root_jvp(conditions: Callable[..., Vector], primals: tuple, tangents: tuple) -> tuple:
    u, args = _root(conditions, *primals), primals[1]
    forcing = jax.jvp(functools.partial(conditions, u), args, tangents[1])[1]
    return u, -jnp.linalg.solve(jax.jacfwd(conditions)(u, *args), forcing)


class _Point(NamedTuple):
    """An iterate, with what its quadratic model says."""

    u: Vector
    value: Scalar
    gradient: Vector
    newton: Vector
    length: Scalar  # Of the Newton step within the bounds; infinite unless the model is convex.
    near: Bool[Array, ""]  # Whether that step is short, or changes the loss by rounding only.


class _State(NamedTuple):
    point: _Point
    step: Vector
    fraction: Scalar  # How much of `step` to try next.
    met_nan: Bool[Array, ""]  # Whether some of `step` has led to NaN.
    optimizer: PyTree
    finishing: Int[Array, ""]
    steps: Int[Array, ""]


def _examine(loss: Callable[[Vector], Scalar], u: Vector, low: Vector, high: Vector) -> _Point:
    """The projected Newton step at `u`, made to go downhill where the loss is not convex."""

    def slope(u: Vector) -> tuple[Vector, tuple[Scalar, Vector]]:
        gradient, value = jax.jacfwd(lambda u: (loss(u),) * 2, has_aux=True)(u)
        return gradient, (value, gradient)

    hessian, (value, gradient) = jax.jacfwd(slope, has_aux=True)(u)
    precision = jnp.finfo(u.dtype)
    eps, unit = float(precision.eps), jnp.maximum(1, jnp.abs(u))

    # A coordinate that is pressed against a bound must not steer the others.
    active = jnp.where(gradient > 0, u - low, high - u) <= eps**0.25 * unit
    active &= gradient != 0
    model = jnp.where(active[:, None] | active, 0, hessian)
    model += jnp.diag(jnp.where(active, jnp.abs(jnp.diag(hessian)), 0))

    curvatures, axes = jnp.linalg.eigh(model * unit * unit[:, None])
    largest = jnp.max(jnp.abs(curvatures))
    concave = curvatures < -(eps**0.5) * largest
    slopes = jnp.sum(axes * (gradient * unit)[:, None], axis=0)
    floor = jnp.maximum(16 * eps * largest, jnp.abs(slopes) / _RADIUS)
    sizes = jnp.abs(slopes) / jnp.maximum(jnp.abs(curvatures), floor + float(precision.tiny))
    sizes = jnp.where(concave, jnp.maximum(sizes, _RADIUS / 8), sizes)  # Leave a saddle.
    newton = unit * jnp.sum(axes * jnp.where(slopes > 0, -sizes, sizes), axis=1)

    move = jnp.clip(u + newton, low, high) - u
    convex = ~concave.any() | (move == 0).all()
    length = jnp.where(convex, jnp.max(jnp.abs(move) / unit), jnp.inf)
    flat = convex & (jnp.abs(jnp.sum(gradient * move)) <= 4 * eps * jnp.abs(value))
    near = flat | (length <= eps**0.25)
    finite = jnp.isfinite(value) & jnp.isfinite(gradient).all() & jnp.isfinite(hessian).all()
    return _Point(u, jnp.where(finite, value, jnp.nan), gradient, newton, length, near)


def _search(
    loss: Callable[[Vector], Scalar],
    u0: Vector,
    low: Vector,
    high: Vector,
    optimizer: optax.GradientTransformation | None,
) -> Minimum:
    """Each pass tries one point, and takes it or shortens the step.

    With no inner loop the loss is compiled once, and under `vmap` no problem waits for the line
    search of another.
    """
    eps = float(jnp.finfo(u0.dtype).eps)
    max_steps = 200 if optimizer is None else 10_000
    u0 = jnp.clip(u0, low, high)

    def stalled(state: _State) -> Bool[Array, ""]:
        tried = state.fraction * state.step / jnp.maximum(1, jnp.abs(state.point.u))
        return (state.fraction < _SHRINK) & ~jnp.any(jnp.abs(tried) > _SHRINK * eps**0.5)

    def converged(state: _State) -> Bool[Array, ""]:
        # If no step downhill lowers the loss, it is as low as its rounding can tell.
        return (state.finishing >= _FINISHING_STEPS) | (stalled(state) & ~state.met_nan)

    def unfinished(state: _State) -> Bool[Array, ""]:
        stuck = stalled(state) | jnp.isnan(state.point.value)
        return ~(converged(state) | stuck | (state.steps >= max_steps))

    def advance(state: _State) -> _State:
        old = state.point
        new = _examine(loss, jnp.clip(old.u + state.fraction * state.step, low, high), low, high)
        # Close to the minimum, rounding decides which of two values is the lower.
        take = (old.length <= eps**0.25) | (new.value < old.value)
        step, inner = new.newton, state.optimizer
        if optimizer is not None:  # It leads until the minimum is near, and may go uphill.
            take |= ~old.near
            update, inner = _optax_step(optimizer, inner, loss, new, low, high)
            step = jnp.where(new.near, step, update)
        take = (take & jnp.isfinite(new.value)) | (state.steps == 0)

        finishing = jnp.where(old.near, state.finishing + 1, state.finishing)
        finishing = jnp.where(old.length <= eps**0.5, _FINISHING_STEPS, finishing)
        counts = {"finishing": finishing, "steps": state.steps + 1}
        taken = _State(new, step, jnp.ones_like(new.value), jnp.array(False), inner, **counts)
        met_nan = state.met_nan | jnp.isnan(new.value)
        refused = state._replace(fraction=_SHRINK * state.fraction, met_nan=met_nan, **counts)
        return jax.tree.map(
            lambda a, b: jnp.where(take, jnp.asarray(a, b.dtype), b), taken, refused
        )

    zeros, unknown, none = jnp.zeros_like(u0), jnp.array(jnp.inf, u0.dtype), jnp.int32(0)
    inner = None if optimizer is None else jax.tree.map(jnp.asarray, optimizer.init(u0))
    no = jnp.array(False)
    start = _Point(u0, unknown, zeros, zeros, unknown, no)
    end = _loops.while_loop(
        unfinished, advance, _State(start, zeros, jnp.ones_like(unknown), no, inner, none, none)
    )
    u = end.point.u
    return Minimum(u, end.point.value, converged(end), (u <= low) | (u >= high), end.steps)


def _optax_step(
    optimizer: optax.GradientTransformation,
    state: PyTree,
    loss: Callable[[Vector], Scalar],
    point: _Point,
    low: Vector,
    high: Vector,
) -> tuple[Vector, PyTree]:
    """One update. The optimiser sees a loss that is flat beyond the bounds and never NaN."""

    def clipped(u: Vector) -> Scalar:
        value = loss(jnp.where(u < low, low, jnp.where(u > high, high, u)))
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    held = jnp.where(point.gradient > 0, point.u <= low, point.u >= high)
    gradient = jnp.where(held, 0, point.gradient)
    return optax_update(optimizer, state, clipped, point.u, point.value, gradient, point.near)


_NEEDS_MORE = (
    "`optimizer` is given the loss, its value and its gradient. If it needs more, as `lookahead` "
    "and `contrib.sophia` do, use another, such as `optax.adam` or `optax.lbfgs`."
)


def check_optimizer(optimizer: object) -> None:
    if optimizer is not None and not all(hasattr(optimizer, f) for f in ("init", "update")):
        raise TypeError(
            f"`optimizer` must be an optax optimiser, such as `optax.lbfgs()`. Got {optimizer!r}."
        )


def optax_update(
    optimizer: Any,
    state: PyTree,
    loss: Callable[[PyTree], Scalar],
    point: PyTree,
    value: Scalar,
    gradient: PyTree,
    flat: Bool[Array, ""],
) -> tuple[PyTree, PyTree]:
    """The step and the next state of any optimiser, with or without a line search.

    Where the loss is `flat`, a line search sees a constant. On differences that are all rounding,
    its tests for success and for failure can both come out false, for ever.
    """

    def searched(point: PyTree) -> Scalar:
        return jnp.where(flat, value, loss(point))

    with jax.numpy_dtype_promotion("standard"):  # optax mixes its step counts with floats.
        if not isinstance(optimizer, optax.GradientTransformation):  # as `optax.MultiSteps`
            optimizer = optax.GradientTransformation(optimizer.init, optimizer.update)
        update = optax.with_extra_args_support(optimizer).update
        try:
            new = update(gradient, state, point, value=value, grad=gradient, value_fn=searched)
        except (AttributeError, ValueError) as error:
            error.add_note(_NEEDS_MORE)
            raise
    return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), new, (point, state))
