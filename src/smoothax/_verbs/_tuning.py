"""The verb that chooses a strength for each order."""

import functools
from collections.abc import Callable

import jax
import numpy as np
import optax
from jaxtyping import Array, ArrayLike

from smoothax._arrays._tracing import constant, surely
from smoothax._containers._call import verb
from smoothax._curves._arguments import as_points
from smoothax._curves._curves import Curves
from smoothax._curves._inspect import inspected
from smoothax._curves._prepare import laid_out
from smoothax._estimation._estimate import AssumedNoise
from smoothax._interface._checks import positive_integer
from smoothax._interface._roles import PER_POINT, POSITIONS, Axis, Like, Numbers, Plain
from smoothax._interface._status import Outcome
from smoothax._interface._storage import replaced
from smoothax._noise import AbstractNoise, White
from smoothax._optimise._minimise import check_optimizer
from smoothax._penalty import Penalty, check_penalty
from smoothax._runtime._driver import driven
from smoothax._runtime._job import Job
from smoothax._runtime._rounds import in_rounds
from smoothax._selection._result import Fit
from smoothax._tuning._loss import as_loss
from smoothax._tuning._tune import Tuning, advance_descent, finish_descent, start_descent
from smoothax._verbs._arguments import assumed_noise, check_criterion, check_strength, fit_errors


@verb(Fit, needs_all=True, joint="shared", weights=PER_POINT, x=POSITIONS)
@driven()
def tune(
    y: Like | Plain,
    penalty: Penalty,
    *,
    loss: Callable[[Array], ArrayLike] | None = None,
    noise: AbstractNoise | None = None,
    criterion: str = "gcv",
    tune_eta: bool = False,
    shared: bool = False,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    progress: bool | None = None,
    weights: Numbers | None = None,
    x: object = None,
    max_gap: object = None,
    extrapolate: bool = True,
    scheme: str = "simultaneous",
    axis: Axis = None,
) -> Job[Fit[Like]]:
    """Choose the strength of each of a penalty's orders, and smooth with the result.

    Each order alone, and then the given mix, first gets its best alpha as in `fit`. Descent on
    the log strengths starts from each of these, and the best point seen anywhere wins. So the
    result is never worse than the best single order. It works under `jit` and `vmap`, and its
    choice counts as a constant under `grad`.

    Args:
        y: Curves, as for `smooth`; so are `weights`, `x`, `max_gap`, `extrapolate`, `scheme` and
            `axis`.
        penalty: The orders to mix. Its strengths and `eta` are among the starts. Its `profile` is
            kept as it is.
        loss: A scalar function of the smoothed curves, to minimise in place of the criterion.
            It tunes one penalty for the whole batch. For one per curve, use `jax.vmap`.
            New values in the arrays that it reads do not compile again.
        noise: As for `fit`; so is `criterion`.
        tune_eta: Tune the blend `eta` as well.
        shared: Tune one penalty for the batch, by the sum of the curves' scores.
        optimizer: An optax optimiser that needs only the loss and its gradient. The default is a
            quasi-Newton method, damped BFGS.
        steps: The most steps from each start. One that has converged takes no more.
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
    check_criterion(criterion, penalty, noise, scheme, whole_scheme=True)
    positive_integer(steps, "steps")
    check_optimizer(optimizer)
    check_penalty(penalty)
    check_strength(penalty)
    if penalty.strengths.ndim > 1 or np.ndim(penalty.eta):
        raise ValueError("`penalty` must have one set of `strengths` and one `eta` to start from.")
    widest = replaced(penalty, eta=np.array(0.5)) if tune_eta else penalty
    given, grid = as_points(y, weights, x, axis)
    curves = inspected(laid_out(given, grid, widest, max_gap, extrapolate))
    assumed = assumed_noise(White() if noise is None and loss else noise, curves, criterion)
    with jax.log_compiles(False):  # a look at the loss would be logged as a compilation
        fixed = None if loss is None else as_loss(loss, curves)
    settings = criterion, scheme, bool(tune_eta), bool(shared) or loss is not None

    def descend(curves: Curves, penalty: Penalty, noise: AssumedNoise) -> Outcome[Fit]:
        problem = Tuning(curves, penalty, noise.model, fixed, *settings)
        advance = functools.partial(advance_descent, constant(problem), optimizer)
        state = start_descent(constant(problem), optimizer)
        state = in_rounds(advance, state, steps, "tune", progress)
        return finish_descent(problem, state, noise)

    job = Job(descend, curves, penalty, (assumed,), noise=noise, errors=fit_errors(penalty))
    return job._replace(finish=_finished, points=(given, grid))


def _finished(outcome: Outcome[Fit]) -> Fit:
    if surely(outcome.findings):
        raise ValueError("`loss` is NaN at every start. Use `jnp.nanmean` if some curves are NaN.")
    return outcome.result
