"""The noise of curves, estimated from the curves themselves."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from smoothax._checks import as_real, is_readable, non_negative
from smoothax._inference._contrasts import SHORTEST, Contrasts, local_contrasts
from smoothax._inference._minimise import minimise
from smoothax._noise import AR1, ARMA, AbstractNoise, Matern, astype, check_noise, correlations
from smoothax._status import Status

_STRONGEST = 0.95  # Beyond this, a window cannot tell correlation from signal.
_OUTLYING = 2.5  # A window whose energy is this many standard deviations high has half weight.
_MARGIN = 1.5  # Standard errors added to each stage's correlation before the lowest is chosen.
_EVIDENCE = 2.0  # The likelihood ratio statistic, per parameter, up to which noise is white.
_FEWEST = 6  # Degrees of freedom needed to look for correlation at all.
_RIDGE = 1e-5  # Holds a parameter that the data do not determine near its start.
_PASSES = 2


class NoiseEstimate(eqx.Module):
    """The result of `estimate_noise`.

    Attributes:
        noise: The fitted model, of the family that was asked for.
        scale: The standard deviation of the noise at a point of weight 1.
        status: A `Status` code. With `TOO_FEW_POINTS`, or `CONSTANT` for curves that have no
            noise, `noise` is as white as its family allows. `AT_BOUND` means that the correlation
            is too strong to tell from signal. `INVALID` means that no curve was usable, or that
            the starting model was not valid.
    """

    noise: AbstractNoise
    scale: Float[Array, ""]
    status: Int[Array, ""]

    def __repr__(self) -> str:
        if not is_readable(self) or np.ndim(self.scale):
            return eqx.tree_pformat(self)
        return (
            f"NoiseEstimate(noise={self.noise!r}, scale={float(self.scale):.4g}, "
            f"status={Status(int(self.status)).name})"
        )


def estimate_noise(
    y: Float[ArrayLike, "*batch d"],
    noise: AbstractNoise = AR1(0.0),  # noqa: B008
    *,
    weights: Float[ArrayLike, "..."] | None = None,
    axis: int | None = None,
) -> NoiseEstimate:
    """Estimate the noise in y = signal + scale · noise / √weights, with no noise-only sample.

    Polynomials are projected out of short windows, and the model is fitted to the spectrum of what
    is left. Windows that hold a peak or a step are set aside, the degree rises until the signal
    stops showing, and weak evidence of correlation is shrunk towards white noise.

    All curves share one correlation, on which each has a say in proportion to its points. `scale`
    is the root mean square of their scales. For one estimate per curve, use `jax.vmap`.

    Args:
        y: One curve, or a batch. NaN is a gap. Under `jit`, a curve with an infinite value or a
            bad weight is left out.
        noise: The family to fit, and the start of the search. `White()` gives only the scale.
        weights: Inverse relative variances, broadcast against `y`. Zero is a gap.
        axis: The axis along the curves. The default is the last.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import smoothax as sx
        >>> signal = jnp.sin(jnp.linspace(0, 20, 500))
        >>> y = signal + 0.2 * sx.AR1(0.6).sample(jax.random.key(0), (100, 500))
        >>> found = sx.estimate_noise(y)
        >>> print(f"{found.noise.rho:.1f} {found.scale:.1f}")
        0.6 0.2
    """
    check_noise(noise)
    y = as_real(y, "y")
    if y.ndim == 0 or y.size == 0:
        raise ValueError(f"`y` must hold at least one curve with points. Got shape {y.shape}.")
    axis = -1 if axis is None else axis
    if not isinstance(axis, int | np.integer) or not -y.ndim <= axis < y.ndim:
        raise ValueError(f"`axis` must be an axis of `y`, which has shape {y.shape}. Got {axis!r}.")
    if is_readable(y) and np.isinf(np.asarray(y)).any():
        raise ValueError("`y` holds an infinite value. Use NaN to mark a gap.")
    if weights is not None:
        weights = non_negative(weights, "weights")
        sizes = zip(weights.shape[::-1], y.shape[::-1], strict=False)
        if weights.ndim > y.ndim or any(size not in (1, wanted) for size, wanted in sizes):
            raise ValueError(
                f"`weights` of shape {weights.shape} must broadcast to the shape of `y`, {y.shape}."
            )
    return _estimate(y, astype(noise, y.dtype), weights, int(axis), _STRONGEST)


def estimate(
    y: Float[Array, "*batch d"], noise: AbstractNoise, weights: Float[Array, "..."] | None
) -> NoiseEstimate:
    """`estimate_noise` for choosing alpha. It checks nothing, and never raises on values.

    An AR(1) correlation is capped at 1 − 3.5 / √d. On short curves, GCV with a correlation above
    that tends to smooth real features away, even where the correlation is right.
    """
    cap = min(max(1 - 3.5 / math.sqrt(y.shape[-1]), 0.1), _STRONGEST)
    return _estimate(y, astype(noise, y.dtype), weights, -1, cap)


class _Pooled(NamedTuple):
    """One stage's contrasts, summed over the batch."""

    power: Float[Array, "*stages contrasts"]  # per degree of freedom, in units of `variance`
    response: Float[Array, "*stages contrasts lags"]
    present: Float[Array, "*stages contrasts"]
    freedom: Float[Array, "*stages"]
    variance: Float[Array, "*stages"]


@eqx.filter_jit
def _estimate(
    y: Array, noise: AbstractNoise, weights: Array | None, axis: int, cap: float
) -> NoiseEstimate:
    def as_rows(x: Array) -> Array:
        return jnp.moveaxis(jnp.broadcast_to(x, shape), axis, -1).reshape(-1, shape[axis])

    shape, dtype = y.shape, y.dtype
    y = as_rows(y)
    observed, bad = ~jnp.isnan(y), jnp.isinf(y)
    if weights is not None:
        weights = as_rows(weights.astype(dtype))
        observed &= weights > 0
        bad = (bad & observed) | ~((weights >= 0) & (weights < jnp.inf))
    bad = bad.any(axis=1)
    observed &= ~bad[:, None]

    contrasts = local_contrasts(y, observed, weights)
    heard = jnp.any(contrasts.freedom[0] > 0, axis=1)
    counted = jnp.where(heard.any(), heard, contrasts.spread > 0)
    unit = jnp.max(contrasts.unit, where=counted, initial=jnp.finfo(dtype).tiny)
    squared_units = jnp.where(counted, contrasts.unit / unit, 0) ** 2
    pooled = _pool(contrasts, squared_units)
    few = (pooled.freedom[0] < _FEWEST) | (y.shape[1] < SHORTEST)
    noise, variance, at_bound, converged = _fit(noise, pooled, few, cap)

    spread = jnp.sum(contrasts.spread * squared_units) / jnp.maximum(counted.sum(dtype=dtype), 1)
    variance = jnp.where(contrasts.enough, variance, spread)
    scale = jnp.where(variance == 0, 0, unit * jnp.sqrt(jnp.where(variance == 0, 1, variance)))
    invalid = bad.all() | jnp.isnan(scale)
    status = jnp.int32(Status.OK)
    for condition, code in (
        (~converged, Status.NOT_CONVERGED),
        (at_bound, Status.AT_BOUND),
        (few, Status.TOO_FEW_POINTS),
        (contrasts.enough & ~heard.any(), Status.CONSTANT),
        (invalid, Status.INVALID),
    ):
        status = jnp.where(condition, jnp.int32(code), status)
    return NoiseEstimate(noise, jnp.where(invalid, jnp.nan, scale), status)


def _pool(contrasts: Contrasts, squared_units: Float[Array, " curves"]) -> _Pooled:
    """Sum the windows, each over its curve's noise variance, without those where signal leaks.

    A window's energy is measured after whitening by a rough AR(1) fit. Leaving windows out by
    that energy then changes the size of the sum, but not its shape.
    """
    power, freedom, response, present = contrasts[:4]
    dtype, lags = power.dtype, response.shape[-1]
    pilots = (np.linspace(-0.9, 0.9, 19)[:, None] ** np.arange(lags)).astype(dtype)
    spectra = _spectrum(response[:, None], present[:, None], pilots[:, None, :])
    counts = jnp.maximum(present.sum(-1), 1)

    def refine(pooled: _Pooled, _: None) -> tuple[_Pooled, None]:
        best = _misfit(pooled.power[:, None], spectra, present[:, None]).argmin(1)
        spectrum = jnp.take_along_axis(spectra, best[:, None, None], axis=1)[:, 0]
        whiten = present / (spectrum * counts[:, None])
        energy = jnp.einsum("scwj,sj->scw", power, whiten, precision="highest")
        kept, level = _screen(energy, freedom)
        total = jnp.sum(kept * freedom, axis=(1, 2))
        divisor = jnp.where(total > 0, total, 1)
        by_curve = jnp.einsum("scwj,scw->scj", power, kept / level, precision="highest")
        mean = jnp.where(total[:, None] > 0, by_curve.sum(1) / divisor[:, None], white)
        variance = jnp.sum(kept * freedom * level * squared_units[:, None], axis=(1, 2)) / divisor
        return _Pooled(mean, response, present, total * contrasts.coverage, variance), None

    white, zeros = response[..., 0], jnp.zeros(len(present), dtype)
    return lax.scan(refine, _Pooled(white, response, present, zeros, zeros), length=_PASSES)[0]


def _screen(
    energy: Float[Array, "stages curves windows"], freedom: Float[Array, "stages curves windows"]
) -> tuple[Float[Array, "stages curves windows"], Float[Array, "stages curves 1"]]:
    """A weight from 0 to 1 for each window, and each curve's energy per degree of freedom."""
    used = (freedom > 0) & (energy > float(jnp.finfo(energy.dtype).tiny) ** 0.5)
    size = jnp.where(used, freedom, 1)
    variances = jnp.where(used, energy, 1) / size
    # The cube root of a chi-squared variable over its degrees of freedom is close to normal.
    roots, spread = jnp.exp(jnp.log(variances) / 3), 2 / (9 * size)

    def mean(values: Array, kept: Array) -> Array:
        total = jnp.sum(kept * size, -1, keepdims=True)
        summed = jnp.sum(kept * size * values, -1, keepdims=True)
        return jnp.where(total > 0, summed / jnp.where(total > 0, total, 1), 1)

    def update(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        score = (roots * carry[1] ** (-1 / 3) - 1 + spread) * lax.rsqrt(spread)
        kept = jnp.where(used, jax.nn.sigmoid(3 * (_OUTLYING - score)), 0)
        return (kept, mean(variances, kept)), None

    everything = used.astype(energy.dtype)
    start = everything, jnp.exp(mean(jnp.log(variances), everything))
    return lax.scan(update, start, length=4)[0]


def _spectrum(response: Array, present: Array, autocorrelation: Array) -> Array:
    """The expected power of each contrast, and 1 for padding."""
    # Very smooth noise leaves less power than rounding does.
    floor = 16 * float(jnp.finfo(response.dtype).eps) * response[..., 0]
    return jnp.where(present > 0, jnp.sum(response * autocorrelation, -1) + floor, 1)


def _variance(power: Array, spectrum: Array, present: Array) -> Array:
    """The multiple of `spectrum` that fits `power` best."""
    return jnp.sum(present * power / spectrum, -1) / jnp.maximum(present.sum(-1), 1)


def _misfit(power: Array, spectrum: Array, present: Array) -> Array:
    """−2 log likelihood per contrast, as if they were independent, with the scale profiled out."""
    variance = _variance(power, spectrum, present)
    mean_log = jnp.log(spectrum).sum(-1) / jnp.maximum(present.sum(-1), 1)
    return jnp.log(jnp.where(variance == 0, 1, variance)) + mean_log


def _loss(u: Float[Array, " k"], args: tuple[AbstractNoise, _Pooled]) -> Float[Array, ""]:
    start, (power, response, present, *_) = args
    autocorrelation = correlations(start._constrained(u), response.shape[-1])
    misfit = _misfit(power, _spectrum(response, present, autocorrelation), present)
    return misfit + _RIDGE * jnp.sum((u - start._unconstrained()) ** 2)


def _fit(
    start: AbstractNoise, pooled: _Pooled, few: Bool[Array, ""], cap: float
) -> tuple[AbstractNoise, Float[Array, ""], Bool[Array, ""], Bool[Array, ""]]:
    """The model, its variance, and whether the search ended at a bound and converged."""
    u0 = start._unconstrained().astype(pooled.power.dtype)
    lags = pooled.response.shape[-1]
    white = _spectrum(pooled.response, pooled.present, np.eye(lags, dtype=u0.dtype)[0])
    white_power = white * _variance(pooled.power, white, pooled.present)[:, None]
    white_misfit = _misfit(pooled.power, white, pooled.present)

    def describe(u: Array, stage: _Pooled) -> tuple[Array, Array, Array]:
        autocorrelation = correlations(start._constrained(u) if len(u) else start, max(lags, 2))
        spectrum = _spectrum(stage.response, stage.present, autocorrelation[:lags])
        fit = stage.power, spectrum, stage.present
        return autocorrelation[1], _misfit(*fit), _variance(*fit) * stage.variance

    if len(u0) == 0:
        variances = jax.vmap(describe, (None, 0))(u0, pooled)[2]
        error = jnp.sqrt(2 / jnp.maximum(pooled.freedom, 1e-6))
        best = _lowest(jnp.log(lax.stop_gradient(variances)), error, pooled.freedom)
        return start, variances[best], jnp.array(False), jnp.array(True)

    def search(stage: _Pooled) -> Any:
        return minimise(_loss, u0, (start, stage), bounds=_bounds(start, cap))

    # The first pass fits the power as it is. The second fits it mixed with that of white noise,
    # in proportion to the evidence that the first found. That shrinks any family towards white.
    def one_pass(trust: Array, _: None) -> tuple[Array, Any]:
        power = trust[:, None] * pooled.power + (1 - trust[:, None]) * white_power
        found = jax.vmap(search)(pooled._replace(power=power))
        correlation, misfit, variance = jax.vmap(describe)(found.point, pooled)
        evidence = pooled.freedom * (white_misfit - misfit) / (_EVIDENCE * len(u0))
        trust = jnp.where(few, 0, 1 - 1 / jnp.where(evidence > 1, evidence, 1))
        return trust, (found, correlation, variance)

    found, correlation, variance = lax.scan(one_pass, jnp.ones_like(pooled.freedom), length=2)[1]
    best = _lowest(correlation[0], _standard_error(pooled), pooled.freedom)
    point, at_bound = found.point[1, best], found.at_bound[1, best].any()
    if isinstance(start, Matern):  # its lower bound is white noise
        at_bound &= point[0] > 0
    return start._constrained(point), variance[1, best], at_bound, found.converged[1, best]


def _lowest(values: Array, errors: Array, freedom: Array) -> Int[Array, ""]:
    """The stage with the lowest upper confidence limit: signal that leaks only ever adds."""
    return jnp.where(freedom >= _FEWEST, values + _MARGIN * errors, jnp.inf).argmin()


def _standard_error(pooled: _Pooled) -> Float[Array, " stages"]:
    """Of each stage's estimate of a moderate AR(1) correlation: a yardstick for any family."""
    lags = np.arange(pooled.response.shape[-1], dtype=pooled.power.dtype)
    spectrum = _spectrum(pooled.response, pooled.present, 0.5**lags)
    slope = jnp.sum(pooled.response * (2 * lags * 0.5**lags), -1) / spectrum
    information = jnp.var(slope, axis=-1, where=pooled.present > 0) / 2
    return lax.rsqrt(information * pooled.freedom)


def _bounds(noise: AbstractNoise, cap: float) -> tuple[float, float] | None:
    """Limits on the unconstrained coordinates that keep the correlation within a window's reach."""
    if isinstance(noise, AR1):
        return -math.atanh(_STRONGEST), math.atanh(cap)
    if isinstance(noise, ARMA):
        return -math.atanh(_STRONGEST), math.atanh(_STRONGEST)
    if isinstance(noise, Matern):
        return math.log(0.05), math.log(-1 / math.log(_STRONGEST))
    return None
