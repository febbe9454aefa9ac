"""How the error of a calibration carries over to the smoothed curves."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from smoothax._checks import is_readable, non_negative, one_of
from smoothax._compile import compiled
from smoothax._inference._calibration import Calibration, check_calibration
from smoothax._noise import AbstractNoise, astype, check_noise, ravel
from smoothax._penalty import Penalty, check_penalty, replaced
from smoothax._smoothing import SCHEMES, Curves, prepare, smooth, smooth_one, warn_if_imprecise


def sensitivity(
    y: Float[ArrayLike, "..."],
    alpha: Float[ArrayLike, "*batch"],
    penalty: Penalty,
    *,
    weights: Float[ArrayLike, "..."] | None = None,
    scheme: str = "simultaneous",
    axis: int | None = None,
) -> Float[Array, "... k"]:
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
    curves = prepare(y, penalty, weights, None, axis)
    strength = non_negative(alpha, "alpha")
    curves.per_curve(strength.shape, "alpha")
    warn_if_imprecise(curves, penalty, strength, scheme)
    columns, failed = _sensitivity(curves, penalty, strength, scheme)
    if is_readable(failed) and np.asarray(failed):
        smooth(y, alpha, penalty, weights=weights, scheme=scheme, axis=axis)  # raises the cause
    return columns


def plugin_risk(
    y: Float[ArrayLike, "..."],
    alpha: Float[ArrayLike, "*batch"],
    penalty: Penalty,
    calibration: Calibration,
    *,
    weights: Float[ArrayLike, "..."] | None = None,
    scheme: str = "simultaneous",
    axis: int | None = None,
) -> Float[Array, "*batch"]:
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
    return variance.sum(-1 if axis is None else axis)


def integrated_plugin_risk(
    y: Float[ArrayLike, "..."],
    alpha: Float[ArrayLike, "*batch"],
    penalty: Penalty,
    calibration: Calibration,
    *,
    weights: Float[ArrayLike, "..."] | None = None,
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
    risk = plugin_risk(y, alpha, penalty, calibration, weights=weights, scheme=scheme, axis=axis)
    return risk.mean()


def plugin_stderr(
    y: Float[ArrayLike, "..."],
    alpha: Float[ArrayLike, "*batch"],
    penalty: Penalty,
    calibration: Calibration,
    *,
    weights: Float[ArrayLike, "..."] | None = None,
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
    zero = variance <= 0  # where the square root has no derivative
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, variance)))


def first_order_curve(
    y: Float[ArrayLike, "..."],
    alpha: Float[ArrayLike, "*batch"],
    penalty: Penalty,
    noise: AbstractNoise,
    *,
    weights: Float[ArrayLike, "..."] | None = None,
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
    columns = sensitivity(y, alpha, penalty, weights=weights, scheme=scheme, axis=axis)
    new, old = (ravel(model)[0].astype(columns.dtype) for model in (noise, penalty.noise))
    values = smooth(y, alpha, penalty, weights=weights, scheme=scheme, axis=axis)
    return values + jnp.sum(columns * (new - old), axis=-1)


@compiled
def _sensitivity(curves: Curves, penalty: Penalty, alpha: Any, scheme: str) -> tuple[Array, Array]:
    theta, unravel = ravel(astype(penalty.noise))

    def smoothed(theta: Float[Array, " k"]) -> tuple[Array, Array]:
        adapted = replaced(penalty, noise=unravel(theta))
        values = curves.restored(
            curves.map(functools.partial(smooth_one, scheme=scheme), adapted, alpha)
        )
        return values, jnp.isfinite(values)

    columns, finite = jax.jacfwd(smoothed, has_aux=True)(theta)
    return jnp.where(finite[..., None], columns, jnp.nan), ~finite.all()


def _variance(
    y: Any, alpha: Any, penalty: Penalty, calibration: Calibration, **options: Any
) -> Float[Array, "..."]:
    """The diagonal of L · covariance · Lᵀ, in the shape of `y`."""
    check_calibration(calibration)
    _check_same_family(penalty, calibration.noise, "calibration.noise")
    return _quadratic(sensitivity(y, alpha, penalty, **options), calibration.covariance)


@jax.jit
def _quadratic(columns: Float[Array, "*y k"], matrix: Float[Array, "k k"]) -> Float[Array, "*y"]:
    terms = columns[..., :, None] * matrix.astype(columns.dtype) * columns[..., None, :]
    return terms.sum((-2, -1))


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
