"""Fit a noise model to recordings of noise alone, by the generalised method of moments.

The work is split into stages that are compiled apart. The search, which is the slowest to compile,
sees only the small statistic of `_lagged`, and so serves samples of every shape.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.scipy.special import gammaincc
from jaxtyping import Array, Bool, Float, Int

from smoothax._arrays._compile import compiled
from smoothax._arrays._linalg import product
from smoothax._arrays._shapes import Reals, Scalar
from smoothax._calibration._lagged import (
    Lagged,
    coefficients,
    lagged_products,
    mean_squares,
    variogram,
)
from smoothax._calibration._moments import (
    block_products,
    closed_form_gamma,
    has_full_rank,
    influence,
    is_barely_determined,
    j_statistic,
    with_scale,
)
from smoothax._calibration._result import Calibration, is_usable
from smoothax._interface._checks import nan_unless, require
from smoothax._interface._status import Status, first_status
from smoothax._noise import AbstractNoise, correlations, ravel
from smoothax._optimise._noise_family import Bounds, minimise_noise
from smoothax._penalty._stencils import half_width, stencils

FAMILY = "mizuta"
FEWEST_BLOCKS = 8  # from which to estimate the covariance of up to six moments
_WORST_ROUNDING = 0.01  # of a moment's mean square
_WIDEST_ERROR = 10  # a standard error this many times max(1, |ϑ|) says nothing about ϑ


def by_moments(
    samples: Reals,
    noise: AbstractNoise,
    scale: Reals | None,
    matrix: Float[Array, "R R"],
    efficient: bool,
    bounds: Bounds | None,
    optimizer: optax.GradientTransformation | None,
    neighbours: int,
) -> Calibration:
    """The estimate with this weight matrix, followed by one with Ω⁻¹ if `efficient`."""
    width = half_width(len(matrix), FAMILY)
    lagged = lagged_products(samples, width)
    message = "`samples` must not be infinite. Mark a missing value with NaN."
    require(lambda peak: ~np.isinf(peak), lagged.peak, message=message)
    given, known = jnp.asarray(1 if scale is None else scale, samples.dtype), scale is not None
    pooled = _Pooled(lagged.mean, lagged.count, lagged.unit, lagged.peak, given, jnp.asarray(known))

    noise = _start(noise, pooled, bounds, width)
    fit = _fit(noise, pooled, matrix, bounds, optimizer)
    omega, blocks = _omega(lagged, fit.taps, fit.precision, neighbours)
    if efficient:
        matrix = _inverse(omega)
        fit = _fit(fit.noise, pooled, matrix, bounds, optimizer)
        omega, blocks = _omega(lagged, fit.taps, fit.precision, neighbours)
    return _inference(fit, pooled, matrix, omega, blocks, not known)


class _Pooled(NamedTuple):
    """The fields of `Lagged` whose shapes do not depend on that of the samples, and the scale.

    Whether the scale is `known` is an array, so that one compiled search serves both cases.
    """

    mean: Float[Array, " products"]
    windows: Scalar
    unit: Scalar
    peak: Scalar
    scale: Scalar
    known: Bool[Array, ""]

    def precision(self) -> Scalar:
        """1 / scale² in the units of `mean`, or 1 if the scale is unknown."""
        return (jnp.where(self.known, self.unit, 1) / self.scale) ** 2


class _Fit(NamedTuple):
    noise: AbstractNoise
    taps: Float[Array, "R taps"]
    precision: Scalar
    moments: Float[Array, " R"]
    slope: Float[Array, "R k"]  # of the moments in ϑ, at a fixed scale
    status: Int[Array, ""]


@compiled
def _start(
    noise: AbstractNoise, pooled: _Pooled, bounds: Bounds | None, width: int
) -> AbstractNoise:
    """The model nearest to the sample variogram, scale² (1 − autocorrelation), in logarithms.

    Unlike sample autocorrelations, the variogram needs no estimate of the mean.
    """

    def loss(model: AbstractNoise, args: tuple) -> Scalar:
        observed, known = args
        misfit = observed - jnp.log(1 - correlations(model, 2 * width + 1)[1:])
        return jnp.sum((misfit - jnp.where(known, 0, misfit.mean())) ** 2)

    observed = jnp.maximum(variogram(pooled.mean, width), jnp.finfo(pooled.mean.dtype).eps)
    args = jnp.log(observed * pooled.precision()), pooled.known
    args, bounds = lax.stop_gradient((args, bounds))
    return minimise_noise(loss, noise, args, bounds=bounds, window=2 * width + 1)[0]


def _squares(
    noise: AbstractNoise, pooled: _Pooled, max_order: int
) -> tuple[Float[Array, " R"], Float[Array, "R taps"]]:
    """The mean square of each stencil's output, and the stencils."""
    taps = stencils(noise, max_order, family=FAMILY)[1:].astype(pooled.mean.dtype)
    return mean_squares(pooled.mean, taps), taps


def _precision(
    squares: Float[Array, " R"], pooled: _Pooled, weighting: Float[Array, "R R"]
) -> Scalar:
    """1 / scale². An unknown scale takes the value that minimises the criterion."""
    weighted = jnp.sum(weighting * squares, axis=1)
    best = jnp.sum(weighted) / jnp.sum(weighted * squares)
    return jnp.where(pooled.known, pooled.precision(), best)


def _criterion(noise: AbstractNoise, args: tuple[_Pooled, Float[Array, "R R"]]) -> Scalar:
    pooled, weighting = args
    squares = _squares(noise, pooled, len(weighting))[0]
    precision = _precision(squares, pooled, weighting)
    moments = precision * squares - 1
    return nan_unless(precision > 0, jnp.sum(moments[:, None] * weighting * moments))


@compiled
def _fit(
    noise: AbstractNoise,
    pooled: _Pooled,
    weighting: Float[Array, "R R"],
    bounds: Bounds | None,
    optimizer: optax.GradientTransformation | None,
) -> _Fit:
    args = pooled, weighting / jnp.max(weighting)
    window = 2 * half_width(len(weighting), FAMILY) + 1
    noise, status = minimise_noise(_criterion, noise, args, optimizer, bounds=bounds, window=window)
    theta, unravel = ravel(noise)

    def squares_at(theta: Float[Array, " k"]) -> tuple[Array, tuple[Array, Array]]:
        squares, taps = _squares(unravel(theta), pooled, len(weighting))
        return squares, (squares, taps)

    slope, (squares, taps) = jax.jacfwd(squares_at, has_aux=True)(theta)
    precision = _precision(squares, *args)
    return _Fit(noise, taps, precision, precision * squares - 1, precision * slope, status)


@compiled
def _omega(
    lagged: Lagged, taps: Float[Array, "R taps"], precision: Scalar, neighbours: int
) -> tuple[Float[Array, "R R"], Scalar]:
    """Ω from the spread of the sums of the moments over blocks, and the number of blocks."""
    centred = lagged.sums - lagged.counts[..., None] * lagged.mean
    sums = jnp.einsum("nbp,rp->nbr", centred, precision * coefficients(taps), precision="highest")
    total = block_products(sums, neighbours)
    # Centring takes one block's worth of variance out of each lag.
    blocks = jnp.sum(lagged.counts > 0).astype(total.dtype) / (2 * neighbours + 1)
    return total / lagged.count * blocks / (blocks - 1), blocks


@compiled
def _inverse(omega: Float[Array, "R R"]) -> Float[Array, "R R"]:
    """Ω⁻¹. If Ω is singular it is I, so that the next fit survives to report the cause."""
    identity = jnp.eye(len(omega), dtype=omega.dtype)
    inverse = jnp.linalg.inv(jnp.where(_is_definite(omega), omega, identity))
    return (inverse + inverse.T) / 2


def _is_definite(omega: Float[Array, "R R"]) -> Bool[Array, ""]:
    pivots = jnp.diag(jnp.linalg.cholesky(lax.stop_gradient(omega))) ** 2
    return jnp.all(pivots > 16 * jnp.finfo(omega.dtype).eps * jnp.diag(omega))


@compiled
def _inference(
    fit: _Fit,
    pooled: _Pooled,
    weighting: Float[Array, "R R"],
    omega: Float[Array, "R R"],
    blocks: Scalar,
    scale_estimated: bool,
) -> Calibration:
    """Standard errors, the J test and the status."""
    theta, unravel = ravel(fit.noise)
    k, dtype = len(theta), omega.dtype
    gamma = closed_form_gamma(fit.noise, fit.taps).astype(dtype)
    jacobian = with_scale(gamma, scale_estimated)
    bread = _influence(fit, jacobian, weighting, scale_estimated)[:k]
    covariance = product(bread, omega, bread.T) / pooled.windows

    spare = jacobian.shape[0] - jacobian.shape[1]
    j, p_value = jnp.zeros((), dtype), jnp.ones((), dtype)
    if spare:
        j = j_statistic(fit.moments, jacobian, omega / pooled.windows)
        p_value = gammaincc(jnp.asarray(spare / 2, dtype), j / 2)

    eps = jnp.finfo(dtype).eps
    size = jnp.maximum(1, jnp.abs(theta)).astype(dtype)
    identified = has_full_rank(with_scale(gamma * size, scale_estimated), 1)
    limit = influence(jacobian, weighting)[:k]
    variances = jnp.diag(product(limit, omega, limit.T)) / pooled.windows
    identified &= ~jnp.any(variances > (_WIDEST_ERROR * size) ** 2)
    # The stencils magnify the rounding of the autocorrelation, and that of the samples.
    rounding = eps + (eps * pooled.peak / pooled.unit) ** 2 / 12 * fit.precision
    status = first_status(
        (jnp.isinf(pooled.peak), Status.INVALID),
        (blocks < FEWEST_BLOCKS, Status.TOO_FEW_POINTS),
        (_is_straight(pooled.mean, fit.taps.shape[1] // 2), Status.CONSTANT),
        (fit.status == Status.INVALID, Status.INVALID),
        (jnp.trace(jnp.abs(omega)) < eps**0.5 * jnp.sum((1 + fit.moments) ** 2), Status.CONSTANT),
        (~_is_definite(omega), Status.TOO_FEW_POINTS),
        (~identified, Status.UNIDENTIFIED),
        (fit.status == Status.NOT_CONVERGED, Status.NOT_CONVERGED),
        (rounding * jnp.sum(fit.taps**2, axis=1).max() > _WORST_ROUNDING, Status.IMPRECISE),
        (fit.status == Status.AT_BOUND, Status.AT_BOUND),
        (is_barely_determined(fit.noise, covariance), Status.UNRESOLVED),
    )
    keep = functools.partial(nan_unless, is_usable(status))
    return Calibration(
        noise=unravel(keep(theta)),
        scale=keep(pooled.unit / jnp.sqrt(fit.precision) if scale_estimated else pooled.scale),
        covariance=keep(covariance),
        gamma=keep(gamma),
        omega=keep(omega),
        j_statistic=keep(j),
        p_value=keep(p_value),
        status=status,
        moments=keep(fit.moments),
        weighting=weighting,
        count=pooled.windows,
        scale_estimated=scale_estimated,
    )


def _influence(
    fit: _Fit, jacobian: Float[Array, "R p"], weighting: Float[Array, "R R"], scale_estimated: bool
) -> Float[Array, "p R"]:
    """The linear map from the error of the moments to that of the estimate, in a finite sample.

    The estimate solves OᵀW h̄ = 0, with O the observed Jacobian, and h̄ is its error plus a secant
    slope times the error of the estimate. Both O and the secant tend to D, but with D for both,
    95% intervals cover as little as 90% at rho <= 0. An estimated scale absorbs the slope that the
    moments share, and what is left is so curved that the secant needs both of its ends.
    """
    observed = jnp.column_stack([fit.slope, -1 - fit.moments]) if scale_estimated else fit.slope
    observed = jnp.where(fit.status == Status.OK, observed, jacobian)
    secant = (jacobian + observed) / 2 if scale_estimated else jacobian
    return influence(secant, weighting, observed)


def _is_straight(mean: Float[Array, " products"], width: int) -> Bool[Array, ""]:
    """Whether the second difference at the centre of the window is nothing but rounding."""
    second = np.pad(np.array([[1, -2, 1]], mean.dtype), ((0, 0), (width - 1, width - 1)))
    return mean_squares(mean, jnp.asarray(second))[0] <= 16 * jnp.finfo(mean.dtype).eps * mean.max()
