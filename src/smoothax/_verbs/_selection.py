"""The verbs that choose alpha, or judge it."""

import contextlib
import datetime
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from smoothax._arrays._compile import with_own_settings
from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import is_readable
from smoothax._containers._call import verb
from smoothax._counts._fit import check_likelihood, fit_counts
from smoothax._curves._curves import Curves
from smoothax._curves._prepare import as_curves, as_rates, prepare
from smoothax._interface._checks import as_real, checked, positive, positive_integer
from smoothax._interface._roles import PER_CURVE, PER_POINT, POSITIONS, Axis, Like, Numbers, Plain
from smoothax._interface._storage import public, replaced
from smoothax._noise import AbstractNoise, White, astype
from smoothax._optimise._minimise import check_optimizer
from smoothax._penalty import Penalty, check_penalty, recheck_penalty, spectrum, whittaker
from smoothax._runtime._padding import padded
from smoothax._runtime._together import FEWEST, on_device, together
from smoothax._selection._criteria import check_criterion, recheck_models, score_all
from smoothax._selection._fit import assumed_noise, check_strength, fit_all, report
from smoothax._selection._read_back import read_back
from smoothax._selection._result import Fit, unpadded
from smoothax._selection._targets import solve_for_edf
from smoothax._smoothing._precision import warn_if_imprecise, warn_imprecise
from smoothax._smoothing._smooth import SECOND_ORDER
from smoothax._tuning._loss import as_loss
from smoothax._tuning._tune import Problem, optimise
from smoothax._verbs._arguments import prepare_at, waiting_once

_DEFAULTS = whittaker(1), whittaker(2), whittaker(3)


class _Default(str):
    """Equal to the name that a caller could pass, and yet told apart from it."""


_AUTOMATIC = _Default("gcv")


def _fit_pools(shared: bool, scheme: str, **_: Any) -> str | None:
    if shared or scheme == "sequential":
        return "`shared=True`" if shared else '`scheme="sequential"`'
    return None


def _fit_each(
    about: Callable[[int], Any],
    y: list[Any],
    weights: list[Any],
    x: list[Any],
    exposure: list[Any],
    likelihood: str,
    penalty: Penalty | None,
    noise: AbstractNoise | None,
    criterion: str,
    alphas: Numbers | None,
    shared: bool,
    max_gap: Any,
    extrapolate: bool,
    scheme: str,
    axis: Axis,
) -> list[Fit]:
    """`fit` of each `y` as if it were alone. The context `about(k)` names the kth in an error."""
    check_criterion(criterion, penalty, noise, scheme, whole_scheme=False)
    automatic, criterion = isinstance(criterion, _Default), str(criterion)
    check_likelihood(likelihood, exposure, noise, criterion, scheme)
    counts = likelihood == "poisson"
    grid = None if alphas is None else _check_grid(alphas)

    def prepared(k: int) -> tuple[Curves, Penalty]:
        with about(k):
            own = _default(as_curves(y[k], None, axis).length) if penalty is None else penalty
            values, mass = (
                as_rates(y[k], exposure[k], weights[k], axis) if counts else (y[k], weights[k])
            )
            curves = prepare(values, own, mass, x[k], axis, max_gap, extrapolate).inspected()
        check_strength(own)
        return curves, own

    with waiting_once(y, x, weights, exposure, penalty, noise, grid) as deferred:
        given, penalties = zip(*map(prepared, range(len(y))), strict=True)
        longer = [padded(*pair, noise) for pair in zip(given, penalties, strict=True)]
        assumed = assumed_noise(noise, longer, criterion, counts)
        models, ambiguous = zip(*assumed, strict=True)
        ambiguous = ambiguous if grid is None else [None] * len(y)
        alone = len(y) < FEWEST and math.prod(given[0].batch) == 1
        alone = alone and is_readable(given, penalties, models)
        settings = grid, criterion, bool(shared), scheme, alone
        calls = zip(longer, penalties, models, ambiguous, strict=True)
        guarded = () if counts else (automatic and noise is None and grid is None,)
        calls = [(*call, *settings, *guarded) for call in calls]
        found = together(fit_counts if counts else fit_all, calls)
        found, results = list(found) if deferred else found, []
    for k, result in enumerate(found):
        if deferred:
            result = read_back(result, functools.partial(prepared, k), estimated=noise is None)
        with about(k):
            report(result, given[k], penalties[k])
        results.append(on_device(result if longer[k] is given[k] else unpadded(result, given[k])))
    return results


def _default(length: int) -> Penalty:
    return _DEFAULTS[max(0, min(len(_DEFAULTS), length - 2) - 1)]


@verb(
    Fit,
    _fit_pools,
    joint="shared",
    listed=_fit_each,
    weights=PER_POINT,
    exposure=PER_POINT,
    x=POSITIONS,
)
def fit(
    y: Like | Plain,
    penalty: Penalty | None = None,
    *,
    noise: AbstractNoise | None = None,
    criterion: str = _AUTOMATIC,
    alphas: Numbers | None = None,
    shared: bool = False,
    likelihood: str = "gaussian",
    exposure: Numbers | None = None,
    weights: Numbers | None = None,
    x: Any = None,
    max_gap: Any = None,
    extrapolate: bool = True,
    scheme: str = "simultaneous",
    axis: Axis = None,
) -> Fit[Like]:
    """Smooth curves at the alpha that minimises a criterion.

    The result is differentiable, through the choice of alpha too. One curve that cannot be fitted
    raises an error. In a batch or under `jit` it is NaN, and `status` says why.

    If `noise`, `criterion` and `alphas` are all left out, a Gaussian, simultaneous fit must pass a
    plain check. Alpha falls if it removes what could not be noise, and rises if it leaves rounding
    steps or a fast hum. It is then a constant under `grad`, and the status is `UNRESOLVED`.

    Args:
        y: Curves, as for `smooth`; so are `weights`, `x`, `max_gap`, `extrapolate` and `axis`.
            The pieces of a curve that is split share its alpha.
        penalty: The default is `whittaker(3)`, or a lower order for curves of under five points.
        noise: What the criterion assumes. The default is estimated from all curves together: an
            `AR1`, or a `Spectral` if the noise is clearly filtered. Under a trace it is always a
            `Spectral`. A criterion that can honour no other assumes white noise.
        criterion: `"gcv"`, `"reml"`, `"loo"`, `"aic"`, `"bic"` or `"vcurve"`; see `score`.
        alphas: A grid to choose from, or one value to diagnose. Without it the search is
            continuous, from next to no smoothing up to next to a polynomial. AIC and BIC fall
            without bound at the low end, so for them it prefers any local minimum to that end.
        shared: Choose one alpha for the batch, by the sum of the curves' scores.
        likelihood: With `"poisson"`, `y` holds counts, and zeros are welcome. The log rate θ then
            minimises D + alpha θᵀPθ, with D the deviance. `weights` multiply the log likelihood.
            With v the variance of θ, the criteria are D − 2 Σ y log max(1 − v, 1 / n), which leaves
            out one count at a time (`"gcv"`); Laplace's approximation (`"reml"`); D + 2 edf
            (`"aic"`); and D + edf log n (`"bic"`).
        exposure: For counts, what the rate is per: a time, an area, a population. It broadcasts
            against `y`, and 0 is a gap. The default is 1.
        scheme: With `"sequential"`, each order chooses its own strength for what the order above
            has left. Their ratios are then in `Fit.penalty.strengths`, and `Fit.score` is the last
            order's.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import smoothax as sx
        >>> signal = jnp.sin(jnp.linspace(0, 20, 500))
        >>> y = signal + 0.2 * sx.AR1(0.6).sample(jax.random.key(0), (100, 500))
        >>> result = sx.fit(y)
        >>> print(result.alpha.shape, f"{result.noise.rho:.1f}", f"{result.scale.mean():.1f}")
        (100,) 0.6 0.2
    """
    each = [y], [weights], [x], [exposure]
    options = penalty, noise, criterion, alphas, shared, max_gap, extrapolate, scheme, axis
    return _fit_each(contextlib.nullcontext, *each, likelihood, *options)[0]


@verb(Fit, pools=True, joint="shared", weights=PER_POINT, x=POSITIONS)
def tune(
    y: Like | Plain,
    penalty: Penalty,
    *,
    loss: Callable[[Array], Any] | None = None,
    noise: AbstractNoise | None = None,
    criterion: str = "gcv",
    tune_eta: bool = False,
    shared: bool = False,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    progress: bool | None = None,
    weights: Numbers | None = None,
    x: Any = None,
    scheme: str = "simultaneous",
    axis: Axis = None,
) -> Fit[Like]:
    """Choose the strength of each of a penalty's orders, and smooth with the result.

    Each order alone, and then the given mix, first gets its best alpha as in `fit`. Descent on
    the log strengths starts from each of these, and the best point seen anywhere wins. So the
    result is never worse than the best single order. It works under `jit` and `vmap`, and its
    choice counts as a constant under `grad`.

    Args:
        y: Curves, as for `smooth`; so are `weights`, `x`, `scheme` and `axis`.
        penalty: The orders to mix. Its strengths and `eta` are among the starts. Its `profile` is
            kept as it is.
        loss: A scalar function of the smoothed curves, to minimise in place of the criterion.
            It tunes one penalty for the whole batch. For one per curve, use `jax.vmap`.
            New values in the arrays that it reads do not compile again.
        noise: As for `fit`; so is `criterion`.
        tune_eta: Tune the blend `eta` as well.
        shared: Tune one penalty for the batch, by the sum of the curves' scores.
        optimizer: Any optax optimiser. The default is a quasi-Newton method, damped BFGS.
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
    if tune_eta and isinstance(penalty, Penalty):
        prepare(y, replaced(penalty, eta=np.array(0.5)), None, x, axis)
    curves = prepare(y, penalty, weights, x, axis).inspected()
    check_strength(penalty)
    if penalty.strengths.ndim > 1 or np.ndim(penalty.eta):
        raise ValueError("`penalty` must have one set of `strengths` and one `eta` to start from.")
    [(noise, _)] = assumed_noise(White() if noise is None and loss else noise, [curves], criterion)

    whole = bool(shared) or loss is not None
    with jax.log_compiles(False):  # a look at the loss would be logged as a compilation
        fixed = None if loss is None else as_loss(loss, curves)
    problem = Problem(curves, penalty, noise, fixed, criterion, scheme, bool(tune_eta), whole)
    return optimise(problem, optimizer, steps, progress)


@verb(PER_CURVE, alpha=PER_CURVE, weights=PER_POINT, x=POSITIONS)
def score(
    y: Numbers,
    alpha: Numbers,
    penalty: Penalty = SECOND_ORDER,
    *,
    noise: AbstractNoise = White(),  # noqa: B008
    criterion: str = "gcv",
    weights: Numbers | None = None,
    x: Any = None,
    scheme: str = "simultaneous",
    axis: Axis = None,
) -> Any:
    """A criterion's value for each curve: lower is better. It is differentiable like `smooth`.

    With z = S y the smoothed curve, n the number of positive weights, RSS = Σ w (y − z)²,
    t = tr(SΣ), P the penalty and m the dimension of its null space:

    | `criterion` | Value |
    |---|---|
    | `"gcv"` | RSS / (n − t)² |
    | `"aic"` | n log(RSS / n) + 2 t |
    | `"bic"` | n log(RSS / n) + t log n |
    | `"loo"` | Σ w ((y − z) / (1 − diag S))² / n, the leave-one-out error |
    | `"reml"` | (n − m) log((RSS + α zᵀPz) / (n − m)) + log det(W + αP) − log det⁺(αP) |
    | `"vcurve"` | The speed of the point (log RSS, log zᵀPz) as log α grows |

    Zeros in a profile may raise m, and `"reml"` jumps where they do. Points that they leave
    unpenalised cannot be predicted from the others, and add nothing to `"loo"`.

    Args:
        y: Curves, as for `smooth`; so are `alpha`, `penalty`, `weights`, `x`, `scheme` and `axis`.
        noise: Gives Σ. The last three criteria hold for white noise and the simultaneous scheme
            only, and refuse anything else. With weights, the noise has covariance W^(−½) Σ W^(−½).
        criterion: A name from the table.

    Returns:
        One value per curve. It is NaN for a curve with no more than m points.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import smoothax as sx
        >>> y = jnp.sin(jnp.arange(200) / 10) + 0.2 * sx.White().sample(jax.random.key(0), 200)
        >>> slope = jax.grad(lambda alpha: sx.score(y, alpha))
        >>> bool(slope(1.0) < 0 < slope(1e4))
        True
    """
    check_criterion(criterion, penalty, noise, scheme, whole_scheme=True)
    curves, strength = prepare_at(y, alpha, penalty, weights, x, axis)
    curves = curves.inspected()
    strength = checked(strength, lambda a: a > 0, "`alpha` must be above 0.")
    warn_if_imprecise(curves, penalty, strength, scheme, traces=True)
    values, inexact = score_all(curves, penalty, strength, astype(noise), criterion, scheme)
    if is_readable(inexact) and inexact:
        warn_imprecise(curves.y.dtype)
    if is_readable(values) and np.isnan(values).any():
        recheck_models(curves, penalty, noise)
    return values


@public
@with_own_settings
def alpha_for_period(period: Numbers, penalty: Penalty = SECOND_ORDER) -> Float[Array, "*shape"]:
    """The alpha at which `smooth` halves a sinusoid of this period, given unit weights.

    Much slower cycles pass, and much faster ones are removed.

    Args:
        period: In points, at least 2. With `x`, divide a period by the mean spacing.
        penalty: The penalty that the alpha is for. One with a `profile` is refused, since no one
            period is halved all along the curve. An array of periods gives a profile, for alpha 1.

    Examples:
        >>> import smoothax as sx
        >>> round(float(sx.alpha_for_period(39.7)), -1)  # Hodrick and Prescott's, in quarters
        1600.0
    """
    check_penalty(penalty)
    message = "`period` counts points, and must be finite and at least 2."
    if isinstance(period, str | datetime.timedelta | np.timedelta64):
        raise TypeError("`period` counts points. Divide a duration by the time between two points.")
    points = checked(as_real(period, "period"), lambda p: (p >= 2) & (p < np.inf), message)
    power = spectrum(penalty, 1 / jnp.asarray(points))
    message = "`penalty` cannot damp this `period`. Use a lower order, or `eta` below 1."
    plain = spectrum(replaced(penalty, eta=SECOND_ORDER.eta), 1 / jnp.asarray(points))
    eps = np.finfo(power.dtype).eps
    return 1 / (plain * checked(power / plain, lambda ratio: ratio > eps**1.5, message))


@verb(PER_CURVE, edf=PER_CURVE, weights=PER_POINT, x=POSITIONS)
def alpha_for_edf(
    y: Numbers,
    edf: Numbers,
    penalty: Penalty = SECOND_ORDER,
    *,
    weights: Numbers | None = None,
    x: Any = None,
    axis: Axis = None,
) -> Any:
    """For each curve, the alpha at which `smooth` has these effective degrees of freedom, tr S.

    Args:
        y: Curves, as for `smooth`; so are `penalty`, `weights`, `x` and `axis`. Only the length
            and the gaps of `y` matter.
        edf: A scalar, or one per curve. It must lie above the dimension of the penalty's null
            space, which for `whittaker` is its order, and below the number of points. A curve that
            cannot reach it gets NaN, and it is an error if none can.

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> y = np.sin(np.arange(100.0))
        >>> alpha = sx.alpha_for_edf(y, 10)
        >>> print(f"{sx.fit(y, sx.whittaker(2), alphas=alpha).edf:.2f}")
        10.00
    """
    curves = prepare(y, penalty, weights, x, axis).inspected()
    target = as_real(edf, "edf")
    curves.per_curve(target.shape, "edf")
    alpha = solve_for_edf(curves, penalty, target)
    if is_readable(alpha) and alpha.size and np.isnan(alpha).all():
        recheck_penalty(penalty)
        raise ValueError(
            "`edf` must lie above the dimension of the penalty's null space, here at least "
            f"{min(penalty.orders)}, and below the number of points outside the gaps. Got {edf}."
        )
    if is_readable(alpha):
        found = np.asarray(alpha)
        warn_if_imprecise(curves, penalty, np.nan_to_num(found), "simultaneous", traces=True)
    return alpha


def _check_grid(alphas: Any) -> Reals:
    grid = as_real(alphas, "alphas")
    if grid.ndim > 1 or grid.size == 0:
        raise ValueError(f"`alphas` must be a vector of values to try. Got shape {grid.shape}.")
    return positive(grid.reshape(-1), "alphas")
