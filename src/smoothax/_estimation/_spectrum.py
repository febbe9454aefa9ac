"""Pool the contrasts of a batch into one spectrum, and fit a noise model to it.

Signal can only add power, and adds it at low frequencies. So everything is done for several
*bands*, each of which leaves out more of the lowest contrasts, and the band that shows the least
correlation, allowing for its error, is believed.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from smoothax._arrays import _loops
from smoothax._arrays._linalg import matmul
from smoothax._arrays._shapes import Reals, Scalar
from smoothax._estimation._contrasts import SHORTEST, Contrasts
from smoothax._interface._storage import replaced
from smoothax._noise import AR1, ARMA, AbstractNoise, Matern, correlations, ravel
from smoothax._optimise._minimise import Minimum, Vector, minimise

STRONGEST = 0.95  # Beyond this, a window cannot tell correlation from signal.
_CAUTIOUS = 0.6  # A correlation to fall back to. Too little smoothing does less harm.
_FEWEST = 6  # Degrees of freedom needed to look for correlation at all.
_LEFT_OUT = (0.0, 0.08, 0.22, 0.36, 0.54)  # The share of the contrasts that each band leaves out.
_OUTLYING = 2.5  # A window whose energy is this many standard deviations high has half weight.
_KEPT_VARIANCE = 0.98  # What those weights leave of the variance of Gaussian noise.
_CONVINCING = 0.9  # Times log n: the likelihood ratio statistic that sets a confidence limit.
_MOST_FREEDOM = 20_000  # More data than this do not narrow those limits: no model is that exact.
_EVIDENCE = 2.5  # The likelihood ratio statistic up to which noise counts as white.
_RIDGE = 1e-5  # Holds a parameter that the data do not determine near its start.
_GRID = np.linspace(-2, 2, 81)  # artanh(rho)
Flag = Bool[Array, ""]


class Spectrum(NamedTuple):
    """The contrasts of a batch, pooled for each band."""

    power: Float[Array, "bands contrasts"]  # per degree of freedom, in units of `variance`
    share: Float[np.ndarray, "bands contrasts"]  # 1 / size inside the band, and 0 outside
    freedom: Float[Array, " bands"]  # the degrees of freedom behind `power`
    variance: Float[Array, " bands"]  # the mean noise variance of the curves, over `unit` squared
    ar1_misfit: Float[Array, "bands grid"]  # at each point of `_GRID`
    response: Float[Array | np.ndarray, "contrasts lags"]  # as in `Contrasts`
    unit: Scalar  # the largest of the curves' units, so that no square overflows
    few: Flag  # whether there are too few data to look for correlation


class Fitted(NamedTuple):
    """A model fitted to a `Spectrum`."""

    noise: AbstractNoise
    variance: Scalar
    at_bound: Flag
    converged: Flag


def pooled_spectrum(contrasts: Contrasts, any_shape: bool) -> Spectrum:
    """Sum the windows, each over its curve's noise variance, without those where signal leaks.

    A window's energy is measured after whitening by the spectrum of the previous pass. Leaving
    windows out by that energy then changes the size of the sum, but hardly its shape. The
    whitening is that of AR(1), or with `any_shape` follows the data as far as they allow.
    """
    power, freedom, response = contrasts.power, contrasts.freedom, contrasts.response
    dtype, (size, lags) = power.dtype, response.shape
    units = jnp.where(jnp.any(freedom > 0, axis=1) | ~contrasts.enough, contrasts.unit, 0)
    unit = units.max()
    squared_units = (units / jnp.where(unit > 0, unit, 1)) ** 2
    inside = np.arange(size) >= np.unique(np.floor(np.array(_LEFT_OUT) * size))[:, None]
    share = (inside / inside.sum(1, keepdims=True)).astype(dtype)
    fraction = inside.mean(1).astype(dtype)
    pilots = _expected(response, (np.tanh(_GRID)[:, None, None] ** np.arange(lags)).astype(dtype))
    # Gaps make the contrasts of a window depend on each other, so their sum varies more.
    independent = jnp.maximum(freedom**2 / size * fraction[:, None, None], 1)
    # With every other point missing the sign of rho cannot be seen. Then it is taken as positive.
    tilt = (1e-5 * np.maximum(-_GRID, 0)).astype(dtype)

    def refine(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        mean, total, _variance, misfit = carry
        shape = jnp.asarray(pilots)[misfit.argmin(1)]
        if any_shape:
            belief = (total / (total + 30 * size))[:, None]
            shape = shape ** (1 - belief) * mean**belief
        energy = jnp.einsum("bj,cwj->bcw", share / shape, power, precision="highest")
        kept, level = screen(energy, freedom, independent)
        counted = kept * freedom
        total = counted.sum((1, 2))
        divisor = jnp.where(total > 0, total, 1)
        summed = jnp.einsum("bcw,cwj->bj", kept / level, power, precision="highest")
        mean = jnp.where(summed > 0, summed / divisor[:, None], response[:, 0])
        variance = jnp.sum(counted * level * squared_units[:, None], (1, 2)) / divisor
        return (mean, total, variance, _misfits(mean, pilots, share) + tilt), None

    zeros = np.zeros(len(share), dtype)
    white = np.ones_like(share), zeros, zeros, np.abs(_GRID).astype(dtype) + zeros[:, None]
    mean, total, variance, misfit = _loops.scan(refine, white, length=4 if any_shape else 2)[0]
    total *= fraction * contrasts.coverage
    few = (total[0] < _FEWEST) | (lags < SHORTEST)
    return Spectrum(mean, share, total, variance / _KEPT_VARIANCE, misfit, response, unit, few)


def screen(
    energy: Float[Array, "bands curves windows"],
    freedom: Float[Array, "curves windows"],
    independent: Float[Array, "bands curves windows"],
) -> tuple[Float[Array, "bands curves windows"], Float[Array, "bands curves 1"]]:
    """A weight from 0 to 1 for each window, and each curve's energy per degree of freedom."""
    used = freedom > 0
    size = jnp.where(used, freedom, 1)
    tiny = float(jnp.finfo(energy.dtype).tiny) ** 0.5
    variances = jnp.where(used, energy / size + tiny, 1)
    # The cube root of a chi-squared variable over its degrees of freedom is close to normal.
    spread = 2 / (9 * independent)
    limits = (1 - spread + _OUTLYING * jnp.sqrt(spread)) ** 3

    def weigh(level: Array) -> Array:
        return jnp.where(used, 1 / (1 + jnp.minimum(variances / (limits * level), 30) ** 8), 0)

    def mean(values: Array, weights: Array) -> Array:
        total = jnp.sum(weights, -1, keepdims=True)
        summed = jnp.sum(weights * values, -1, keepdims=True)
        return jnp.where(total > 0, summed / jnp.where(total > 0, total, 1), 1)

    def update(level: Array, _: None) -> tuple[Array, None]:
        return mean(jnp.minimum(variances, 30 * limits * level), weigh(level) * freedom), None

    level = _loops.scan(update, jnp.exp(mean(jnp.log(variances), freedom)), length=3)[0]
    # Far outliers all get one tiny weight, so their power must be scaled down as well.
    return weigh(level) * jnp.minimum(1, 30 * limits * level / variances), level


def _expected(response: Reals, autocorrelation: Reals) -> Reals:
    """The expected power of each contrast, for NumPy or JAX input."""
    # Very smooth noise leaves less power than rounding does.
    floor = 16 * float(np.finfo(response.dtype).eps) * response[:, 0]
    return (response * autocorrelation).sum(-1) + floor


def _multiple(power: Reals, expected: Reals, share: Reals) -> Array:
    """The multiple of `expected` that fits `power` best."""
    return jnp.sum(share / expected * power, -1)


def _misfit(power: Reals, expected: Reals, share: Reals) -> Array:
    """−2 log likelihood per contrast, as if they were independent, with the scale profiled out."""
    return jnp.log(_multiple(power, expected, share)) + (share * jnp.log(expected)).sum(-1)


def _misfits(power: Array, table: Reals, share: np.ndarray) -> Float[Array, "bands models"]:
    """`_misfit` of each row of a table, which may be a constant in NumPy, in each band."""
    known = isinstance(table, np.ndarray)
    logs = share @ np.log(table).T if known else matmul(share, jnp.log(table).T)
    return jnp.log(matmul(share * power, 1 / table.T)) + logs


def cautious_rho(spectrum: Spectrum, length: Scalar) -> Scalar:
    """The correlation of an AR(1) for choosing alpha, on curves of this length.

    It is at most 1 − 3.5 / √length. On short curves, GCV with a correlation above that tends to
    smooth real features away, even where the correlation is right.
    """
    each, band = _ar1_in_bands(spectrum)
    # Past the notch of a moving average the spectrum rises again, which is no anticorrelation.
    rho = jnp.where((each[band] < 0) & (each[0] > _CAUTIOUS), _CAUTIOUS, each[band])
    cap = jnp.minimum(_slow_limit(spectrum), jnp.clip(1 - 3.5 / jnp.sqrt(length), 0.1, 0.94))
    # A spectrum steeper than any AR(1) is mostly signal, and says little about the noise.
    return jnp.clip(jnp.where(rho > STRONGEST, _CAUTIOUS, rho), -STRONGEST, cap)


def _slow_limit(spectrum: Spectrum) -> Scalar:
    """An upper confidence limit on the noise's power at low frequencies, as the rho that has it.

    Noise that went through a short filter falls off faster than AR(1). Fitted to it, AR(1) claims
    far too much slow noise, and the criterion smooths signal away. ARMA(1, 1) can tell.
    """
    dtype, lags = spectrum.power.dtype, np.arange(spectrum.response.shape[1])
    ar, ma = (a.reshape(-1, 1) for a in np.meshgrid(np.tanh(_GRID), np.arange(10) / 10))
    first = (ar + ma) * (1 + ar * ma) / (1 + 2 * ar * ma + ma**2)
    autocorrelations = np.where(lags > 0, first * ar ** np.maximum(lags - 1, 0), 1).astype(dtype)
    expected = _expected(spectrum.response, autocorrelations[:, None])
    misfit = _misfits(spectrum.power, expected, spectrum.share)
    credited, threshold = _threshold(spectrum.freedom)
    plausible = credited[:, None] * (misfit - misfit.min(1, keepdims=True)) <= threshold
    # AR(1) has the power exp(2 artanh rho) at frequency 0. Add a step for the grid's coarseness.
    limits = np.tanh(np.log1p(2 * first / (1 - ar)).ravel() / 2 + _GRID[1] - _GRID[0])
    limits = jnp.where(plausible, limits.astype(dtype), 0).max(1)
    return jnp.where(spectrum.freedom >= _FEWEST, limits, 1).min()


def departs_from_ar1(spectrum: Spectrum) -> Flag:
    """Whether no AR(1) fits the widest band, be it for filtered noise or for signal."""
    power, share = spectrum.power[0], spectrum.share[0]
    gain = spectrum.ar1_misfit[0].min() - _misfit(power, power, share)
    # Under AR(1) this is a chi-squared with about one degree of freedom for each contrast.
    statistic = jnp.minimum(spectrum.freedom[0], _MOST_FREEDOM) * gain
    return statistic > len(share) + 2 * math.sqrt(2 * len(share))


def fit_model(start: AbstractNoise, spectrum: Spectrum) -> Fitted:
    """Fit the family of `start`, and as white noise if the data are `few`."""
    lags = spectrum.response.shape[1]

    def variances(autocorrelation: Array) -> Float[Array, " bands"]:
        expected = _expected(spectrum.response, autocorrelation)
        return _multiple(spectrum.power, expected, spectrum.share) * spectrum.variance

    if type(start) is AR1:
        each, band = _ar1_in_bands(spectrum)
        noise = replaced(start, rho=jnp.clip(each[band], -STRONGEST, STRONGEST))
        variance = variances(noise.autocorrelation(np.arange(lags)))[band]
        return Fitted(noise, variance, jnp.abs(each[band]) > STRONGEST, jnp.array(True))
    if len(ravel(start)[0]):
        return _fit_any(start, spectrum)
    each = variances(correlations(start, lags))  # only the scale is left to fit
    credited, threshold = _threshold(spectrum.freedom)
    band = _lowest(each * jnp.exp(jnp.sqrt(2 * threshold / credited)), spectrum.freedom)
    return Fitted(start, each[band], jnp.array(False), jnp.array(True))


def _ar1_in_bands(spectrum: Spectrum) -> tuple[Float[Array, " bands"], Int[Array, ""]]:
    """Each band's rho, and the band to believe. A grid compiles far faster than a search."""
    misfit, dtype = spectrum.ar1_misfit, spectrum.power.dtype
    index = jnp.clip(misfit.argmin(1), 1, len(_GRID) - 2)
    left, middle, right = jnp.take_along_axis(misfit, index[:, None] + np.arange(-1, 2), 1).T
    curvature = left - 2 * middle + right
    vertex = (left - right) / (2 * jnp.where(curvature > 0, curvature, 1))
    position = index.astype(dtype) + jnp.clip(vertex, -1, 1)
    rho = jnp.tanh(float(_GRID[0]) + float(_GRID[1] - _GRID[0]) * position)

    credited, threshold = _threshold(spectrum.freedom)
    plausible = credited[:, None] * (misfit - middle[:, None]) <= threshold
    band = _lowest(jnp.where(plausible, _GRID.astype(dtype), -jnp.inf).max(1), spectrum.freedom)
    shrinkage = _ar1_shrinkage(spectrum)
    return jnp.where(spectrum.few | (shrinkage == 0), 0, rho * shrinkage), band


def _fit_any(start: AbstractNoise, spectrum: Spectrum) -> Fitted:
    power, share, freedom, variance, _, response, _, few = spectrum
    u0, lags = start._unconstrained().astype(power.dtype), response.shape[1]

    # Mixing the power with that of white noise shrinks any family towards white. The evidence is
    # against AR(1) or against any spectrum at all, whichever is stronger.
    white = response[:, 0]
    gain = _misfit(power, white, share) - _misfit(power, power, share)
    shrinkage = _shrinkage(freedom * gain / np.count_nonzero(share, axis=1).astype(power.dtype))
    shrinkage = jnp.where(few, 0, jnp.maximum(shrinkage, _ar1_shrinkage(spectrum)))[:, None]
    mixed = shrinkage * power + (1 - shrinkage) * white * _multiple(power, white, share)[:, None]

    def search(target: Array, share: Array) -> tuple[Minimum, Array]:
        found = minimise(_loss, u0, (start, u0, target, share, response), bounds=_bounds(start))
        return found, correlations(start._constrained(found.point), max(lags, 2))

    found, autocorrelation = jax.vmap(search)(mixed, jnp.asarray(share))
    expected = _expected(response, autocorrelation[:, None, :lags])
    multiple = _multiple(power, expected, share)

    # The error of a fit depends on its family. So a band is believed unless one with fewer low
    # frequencies rejects its model, by a likelihood ratio, in favour of a less correlated one.
    misfits = _misfit(power, expected[:, None], share)  # of each band's model in each band
    credited, threshold = _threshold(freedom)
    rejects = credited * (misfits - jnp.diag(misfits)) > (len(u0) + 1) * threshold
    rejects &= (autocorrelation[:, 1] < autocorrelation[:, 1:2]) & (freedom >= _FEWEST)
    band = jnp.triu(rejects, 1).any(1).argmin()
    point, at_bound = found.point[band], found.at_bound[band].any()
    if isinstance(start, Matern):  # its lower bound is white noise
        at_bound &= point[0] > 0
    noise = start._constrained(point)
    return Fitted(noise, (multiple * variance)[band], at_bound, found.converged[band])


def _loss(u: Vector, args: tuple[AbstractNoise, Array, Array, Array, Reals]) -> Scalar:
    start, u0, power, share, response = args
    expected = _expected(response, correlations(start._constrained(u), response.shape[1]))
    return _misfit(power, expected, share) + _RIDGE * jnp.sum((u - u0) ** 2)


def _bounds(noise: AbstractNoise) -> tuple[float, float]:
    """Limits on the unconstrained coordinates that keep the correlation within a window's reach."""
    if isinstance(noise, AR1 | ARMA):
        return -math.atanh(STRONGEST), math.atanh(STRONGEST)
    if isinstance(noise, Matern):
        return math.log(0.05), math.log(-1 / math.log(STRONGEST))
    return -math.inf, math.inf


def _ar1_shrinkage(spectrum: Spectrum) -> Float[Array, " bands"]:
    misfit, zero = spectrum.ar1_misfit, len(_GRID) // 2
    # Choosing the least correlated band favours negative values, so they need more evidence.
    discount = np.where(_GRID < 0, 1 / 3, 1).astype(misfit.dtype)
    return _shrinkage(
        spectrum.freedom * jnp.max(discount * (misfit[:, zero, None] - misfit), axis=1)
    )


def _shrinkage(statistic: Float[Array, " bands"]) -> Float[Array, " bands"]:
    """How much of a departure from white noise to keep, given its likelihood ratio statistic."""
    return 1 - _EVIDENCE / jnp.maximum(statistic, _EVIDENCE)


def _threshold(freedom: Float[Array, " bands"]) -> tuple[Float[Array, " bands"], Scalar]:
    """The freedom to credit each band with, and the likelihood ratio statistic that convinces.

    As in BIC that grows slowly with the data, so that false alarms die out.
    """
    credited = jnp.minimum(freedom, _MOST_FREEDOM)
    return credited, _CONVINCING * jnp.log(credited[0] + 1)


def _lowest(upper_limits: Array, freedom: Float[Array, " bands"]) -> Int[Array, ""]:
    """The widest of the bands with the lowest upper confidence limit."""
    return jnp.where(freedom >= _FEWEST, upper_limits, jnp.inf).argmin()
