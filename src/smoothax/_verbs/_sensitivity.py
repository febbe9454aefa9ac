"""The verbs that measure what the error of a calibration does to the curves."""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smoothax._arrays._compile import with_own_settings
from smoothax._arrays._linalg import square_root
from smoothax._arrays._tracing import known
from smoothax._calibration._result import Calibration, check_calibration
from smoothax._calibration._sensitivity import jacobian, propagated
from smoothax._containers._call import verb
from smoothax._curves._arguments import as_points
from smoothax._curves._prepare import laid_out
from smoothax._interface._checks import as_real, one_of, warn
from smoothax._interface._roles import (
    PER_CURVE,
    PER_PARAMETER,
    PER_POINT,
    Axis,
    Labelled,
    Numbers,
    Plain,
)
from smoothax._interface._status import Status
from smoothax._interface._storage import in_research
from smoothax._noise import AbstractNoise, check_noise, ravel
from smoothax._penalty import Penalty, check_penalty
from smoothax._runtime._driver import driven
from smoothax._runtime._job import Job, Solve
from smoothax._smoothing._smooth import SCHEMES
from smoothax._verbs._arguments import as_alpha, blame_solve
from smoothax._verbs._smoothing import smooth


@verb(PER_PARAMETER, alpha=PER_CURVE, weights=PER_POINT)
@driven()
def sensitivity(
    y: Plain | Labelled,
    alpha: Numbers,
    penalty: Penalty,
    *,
    weights: Numbers | None = None,
    scheme: str = "simultaneous",
    axis: Axis = None,
) -> Job[Any]:
    """L(y), the derivative of `smooth` in the parameters ϑ of `penalty.noise`.

    With unit weights and the simultaneous scheme, column j is −S (∂P/∂ϑ_j) S y, where S is the
    smoother and P includes alpha. Each column costs one more banded solve. The arguments are those
    of `smooth`.

    Returns:
        An array of the shape of `y`, with one more axis at the end for the k parameters.

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> penalty = sx.Penalty((1, 2, 3), noise=sx.AR1(0.6))
        >>> sx.sensitivity(np.sin(np.arange(50.0)), 2.0, penalty).shape
        (50, 1)
    """
    one_of(scheme, SCHEMES, "scheme")
    check_penalty(penalty)
    curves = laid_out(*as_points(y, weights, None, axis), penalty, None, True)
    solve = Solve(strength := as_alpha(alpha, curves, penalty), scheme)
    return Job(jacobian, curves, penalty, (strength, scheme), solve=solve, blame=blame_solve)


@verb(PER_CURVE, alpha=PER_CURVE, weights=PER_POINT)
def plugin_risk(
    y: Plain | Labelled,
    alpha: Numbers,
    penalty: Penalty,
    calibration: Calibration,
    *,
    weights: Numbers | None = None,
    scheme: str = "simultaneous",
    axis: Axis = None,
) -> Any:
    """The expected squared distance between curves smoothed with the estimated and the true noise.

    To first order it is tr(LᵀL · calibration.covariance), with L from `sensitivity`: a sum over
    the points of each curve. It is the cost of calibrating, not the error of the smoother.

    Args:
        y: Curves that are independent of the calibration samples.
        alpha: As for `smooth`, and so are `weights`, `scheme` and `axis`.
        penalty: Its noise, usually `calibration.noise`, is where L is taken.
        calibration: From `calibrate`.

    Examples:
        >>> import jax
        >>> import smoothax as sx
        >>> noise = sx.AR1(0.6).sample(jax.random.key(0), (204, 100))
        >>> calibration = sx.calibrate(noise[4:])
        >>> penalty = sx.Penalty((1, 2, 3), noise=calibration.noise)
        >>> sx.plugin_risk(noise[:4], 2.0, penalty, calibration).shape
        (4,)
    """
    variance = _variance(y, alpha, penalty, calibration, weights=weights, scheme=scheme, axis=axis)
    return variance.sum(-1 if axis is None else cast(int, axis))


@in_research
def integrated_plugin_risk(
    y: Plain | Labelled,
    alpha: Numbers,
    penalty: Penalty,
    calibration: Calibration,
    *,
    weights: Numbers | None = None,
    scheme: str = "simultaneous",
    axis: int | None = None,
) -> Float[Array, ""]:
    """tr(M · calibration.covariance), with M the mean of LᵀL over the curves in `y`.

    It is the mean of `plugin_risk`, whose arguments it takes.

    Examples:
        >>> import jax
        >>> import smoothax as sx
        >>> from smoothax import research
        >>> noise = sx.AR1(0.6).sample(jax.random.key(0), (204, 100))
        >>> calibration = sx.calibrate(noise[4:])
        >>> penalty = sx.Penalty((1, 2, 3), noise=calibration.noise)
        >>> research.integrated_plugin_risk(noise[:4], 2.0, penalty, calibration).shape
        ()
    """
    variance = _variance(y, alpha, penalty, calibration, weights=weights, scheme=scheme, axis=axis)
    return variance.sum(-1 if axis is None else axis).mean()


@in_research
def plugin_stderr(
    y: Plain | Labelled,
    alpha: Numbers,
    penalty: Penalty,
    calibration: Calibration,
    *,
    weights: Numbers | None = None,
    scheme: str = "simultaneous",
    axis: int | None = None,
) -> Float[Array, "..."]:
    """The standard error that calibration adds to each smoothed point: √diag(L · covariance · Lᵀ).

    It leaves out the noise in `y` itself. The arguments are those of `plugin_risk`.

    Examples:
        >>> import jax
        >>> import smoothax as sx
        >>> from smoothax import research
        >>> noise = sx.AR1(0.6).sample(jax.random.key(0), (204, 100))
        >>> calibration = sx.calibrate(noise[4:])
        >>> penalty = sx.Penalty((1, 2, 3), noise=calibration.noise)
        >>> research.plugin_stderr(noise[:4], 2.0, penalty, calibration).shape
        (4, 100)
    """
    variance = _variance(y, alpha, penalty, calibration, weights=weights, scheme=scheme, axis=axis)
    return square_root(jnp.maximum(variance, 0))


@in_research
@with_own_settings
def first_order_curve(
    y: Plain | Labelled,
    alpha: Numbers,
    penalty: Penalty,
    noise: AbstractNoise,
    *,
    weights: Numbers | None = None,
    scheme: str = "simultaneous",
    axis: int | None = None,
) -> Float[Array, "..."]:
    """S(ϑ₀) y + L(y) (ϑ − ϑ₀): to first order, `smooth` with `noise` in place of `penalty.noise`.

    Here ϑ₀ belongs to `penalty.noise` and ϑ to `noise`. The other arguments are those of `smooth`.

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> from smoothax import research
        >>> y, penalty = np.sin(np.arange(50.0)), sx.Penalty((1, 2, 3), noise=sx.AR1(0.6))
        >>> linear = research.first_order_curve(y, 2.0, penalty, sx.AR1(0.61))
        >>> exact = sx.smooth(y, 2.0, sx.Penalty((1, 2, 3), noise=sx.AR1(0.61)))
        >>> bool(abs(linear - exact).max() < 1e-3)
        True
    """
    _check_same_family(penalty, noise, "noise")
    y = as_real(y, "y")
    columns = sensitivity(y, alpha, penalty, weights=weights, scheme=scheme, axis=axis)
    new, old = (ravel(model)[0].astype(columns.dtype) for model in (noise, penalty.noise))
    values = smooth(y, alpha, penalty, weights=weights, scheme=scheme, axis=axis)
    return values + jnp.sum(columns * (new - old), axis=-1)


def _variance(
    y: Plain | Labelled, alpha: Numbers, penalty: Penalty, calibration: Calibration, **options: Any
) -> Float[Array, "..."]:
    """The diagonal of L · covariance · Lᵀ, in the shape of `y`."""
    check_calibration(calibration)
    _check_same_family(penalty, calibration.noise, "calibration.noise")
    if known(calibration.status) == Status.UNRESOLVED:
        warn(
            "`calibration` hardly determines its parameters, so a first-order expansion in them "
            "may be far off. Calibrate on more data, with a known `scale`, or by the spectrum."
        )
    columns = sensitivity(as_real(y, "y"), alpha, penalty, **options)
    return propagated(columns, calibration.covariance)


def _check_same_family(penalty: Penalty, noise: AbstractNoise, name: str) -> None:
    check_penalty(penalty)
    check_noise(noise, name)
    first, second = (
        (jax.tree.structure(model), [np.shape(leaf) for leaf in jax.tree.leaves(model)])
        for model in (penalty.noise, noise)
    )
    if first != second:
        raise ValueError(
            f"`penalty.noise` is {penalty.noise!r}, but `{name}` is {noise!r}. They must be of one "
            f"family: build the penalty with `sx.Penalty(orders, noise={name})`."
        )
