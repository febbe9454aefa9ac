"""Fit a noise model to the periodogram of blank recordings, by Whittle's likelihood.

The periodogram is compared with its exact expectation under the tapers and the gaps, and not with
the model's spectrum, so that short records and leakage bias nothing.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.scipy.special import betainc
from jaxtyping import Array, Bool, Float, Int

from smoothax._arrays import _loops
from smoothax._arrays._compile import compiled
from smoothax._arrays._linalg import matmul
from smoothax._arrays._shapes import Reals, Scalar
from smoothax._calibration._moments import block_products, is_barely_determined, with_scale
from smoothax._calibration._result import Calibration, is_usable
from smoothax._interface._checks import nan_unless
from smoothax._interface._status import Status, first_status
from smoothax._noise import AbstractNoise, correlations, ravel
from smoothax._optimise._noise_family import Bounds, minimise_noise

_FEWEST_WINDOWS = 8
_SHORTEST, _LONGEST = 32, 256  # of a window
_RAMP = 0.08  # the share of a window over which each end of a record is tapered
_OVERLAP = 4 / 3  # on a variance: a window's power has a correlation of 1/6 with each neighbour's
_MOST_SPARE = 10  # degrees of freedom for the test of fit
_FLOOR = 100  # epsilons of white noise, added to data and model alike, to cover their rounding

Bins = Float[Array, " bins"]


class _Pooled(NamedTuple):
    """The periodogram of all windows."""

    power: Bins  # per point, and in units of `unit` squared
    overlap: Float[Array, " lags"]  # the products of the tapers, gaps included, at each lag
    centring: Bins  # what taking out each record's mean removes, for white noise
    shares: Bins  # of the data in each bin: half at the ends, and none if it is unused
    points: Scalar  # how many there are
    unit: Scalar  # their standard deviation, with no derivative

    def expected(self, noise: AbstractNoise) -> Bins:
        """`power`, on average, if the noise has unit variance."""
        terms = self.overlap * correlations(noise, len(self.overlap))
        spectrum = 2 * jnp.fft.rfft(terms).real - terms[0]
        return jnp.maximum(spectrum - self.centring * spectrum[0], 0) + _floor(terms.dtype)


def by_spectrum(
    samples: Reals,
    noise: AbstractNoise,
    scale: Reals | None,
    bounds: Bounds | None,
    optimizer: optax.GradientTransformation | None,
    neighbours: int,
) -> Calibration:
    pooled, powers, masses, peak = _periodograms(samples)
    given = jnp.asarray(np.nan if scale is None else scale, samples.dtype)
    found = _search(noise, pooled, given, bounds, optimizer)
    return _inference(*found, pooled, powers, masses, peak, given, scale is None, neighbours)


def _floor(dtype: np.dtype) -> float:
    return _FLOOR * float(np.finfo(dtype).eps)


@compiled
def _periodograms(
    samples: Float[Array, "*n d"],
) -> tuple[_Pooled, Float[Array, "n windows bins"], Float[Array, "n windows"], Scalar]:
    """The pool; each window's periodogram and share of the points; and the largest magnitude.

    Windows overlap by half and overhang the ends, so that every point counts the same.
    """
    records = samples.reshape(-1, samples.shape[-1])
    (n, d), dtype, seen = records.shape, records.dtype, ~jnp.isnan(records)
    counts = jnp.maximum(seen.sum(1, keepdims=True, dtype=dtype), 1)
    peak = jnp.max(jnp.abs(lax.stop_gradient(records)), where=seen, initial=0)
    values = jnp.where(seen, records, 0) / jnp.where(peak > 0, peak, 1)
    values = jnp.where(seen, values - values.sum(1, keepdims=True) / counts, 0)
    deviation = jnp.sqrt(lax.stop_gradient(jnp.sum(values**2) / counts.sum()))

    length = int(np.clip(2 ** int(math.log2(n * d / 16)), _SHORTEST, _LONGEST))
    length, hop = min(length, d), length // 2
    ramp = np.minimum(np.minimum(np.arange(d) + 0.5, d - 0.5 - np.arange(d)) / (_RAMP * length), 1)
    tapers = jnp.where(seen, np.sin(np.pi / 2 * ramp).astype(dtype), 0)

    def windows(array: Float[Array, "n d"]) -> Float[Array, "n windows length"]:
        if d == length:
            return array[:, None]
        halves = jnp.pad(array, ((0, 0), (hop, hop + -d % hop))).reshape(n, -1, hop)
        shape = np.sin(np.pi * (np.arange(length) + 0.5) / length).astype(dtype)
        return jnp.concatenate([halves[:, :-1], halves[:, 1:]], -1) * shape

    def power(array: Array, size: int = length) -> Array:
        transform = jnp.fft.rfft(array, size)
        return transform.real**2 + transform.imag**2

    values = windows(tapers * values / jnp.where(deviation > 0, deviation, 1))
    tapers = windows(tapers)
    masses = jnp.sum(tapers**2, -1)
    total = jnp.maximum(masses.sum(), 1)
    powers = power(values) / total + _floor(dtype) * masses[..., None] / total
    transfer = power(tapers, 2 * length).sum(1) / total

    shares = np.where(2 * np.arange(length // 2 + 1) % length == 0, 0.5, 1).astype(dtype)
    shares[0] *= d >= 4 * length  # or else the mean has taken too much of it
    overlap, centring = jnp.fft.irfft(transfer.sum(0))[:length], (transfer / counts).sum(0)[::2]
    count = seen.sum(dtype=dtype)
    pooled = _Pooled(
        powers.sum((0, 1)), overlap, centring, shares / shares.sum(), count, peak * deviation
    )
    return pooled, powers, masses / total, peak


def _variance(pooled: _Pooled, expected: Bins, scale: Scalar) -> Scalar:
    """In the pool's units: as given, or where `scale` is NaN the likeliest."""
    known = ~jnp.isnan(scale)
    given = (jnp.where(known, scale, 1) / jnp.where(known, pooled.unit, 1)) ** 2
    return jnp.where(known, given, jnp.sum(pooled.shares * pooled.power / expected))


def _loss(noise: AbstractNoise, args: tuple[_Pooled, Scalar]) -> Scalar:
    pooled, scale = args
    expected = pooled.expected(noise)
    expected *= _variance(pooled, expected, scale)
    ratio = jnp.where(pooled.shares > 0, pooled.power / expected, 1)
    return jnp.sum(pooled.shares * (ratio - 1 - jnp.log(ratio)))


@compiled
def _search(
    noise: AbstractNoise, pooled: _Pooled, scale: Scalar, bounds: Bounds | None, optimizer: Any
) -> tuple[AbstractNoise, Int[Array, ""]]:
    return minimise_noise(_loss, noise, (pooled, scale), optimizer, bounds=bounds, window=_SHORTEST)


@compiled
def _inference(
    noise: AbstractNoise,
    searched: Int[Array, ""],
    pooled: _Pooled,
    powers: Float[Array, "n windows bins"],
    masses: Float[Array, "n windows"],
    peak: Scalar,
    scale: Scalar,
    scale_estimated: bool,
    neighbours: int,
) -> Calibration:
    """Standard errors and the test of fit, from how the windows' periodograms scatter."""
    (theta, unravel), dtype = ravel(noise), powers.dtype
    k, eps = len(theta), float(np.finfo(dtype).eps)
    expected = pooled.expected(noise)
    variance = _variance(pooled, expected, scale)
    slopes = -jax.jacfwd(lambda theta: pooled.expected(unravel(theta)))(theta) / expected[:, None]
    jacobian = with_scale(slopes, scale_estimated)
    ratios = powers / (variance * expected)
    errors = ratios - masses[..., None] * ratios.sum((0, 1))
    windows = 1 / jnp.sum(masses**2) / (2 * neighbours + 1)

    def scatter(rows: Float[Array, "rows bins"]) -> Float[Array, "rows rows"]:
        """The covariance of these combinations of the pooled ratios."""
        total = block_products(matmul(errors, rows.T), neighbours)
        return total * (_OVERLAP if errors.shape[1] > 1 else 1) * windows / (windows - 1)

    weighted = jacobian.T * pooled.shares
    information = matmul(weighted, jacobian)
    influence, pivots = _solve(information, weighted) if len(weighted) else (weighted, theta)
    covariance = scatter(influence)[:k, :k]

    # The test pools the bins into bands, of which it has a few more than there are unknowns.
    unknowns, bins = jacobian.shape[1], len(expected) - 1
    spare = max(0, min(_MOST_SPARE, -(-masses.size // (8 * (2 * neighbours + 1))), bins - unknowns))
    bands = _bands(unknowns + spare, bins).astype(dtype) * pooled.shares
    sizes = bands.sum(1)
    bands /= sizes[:, None]
    moments = matmul(bands, ratios.sum((0, 1))) - 1
    j, p_value = jnp.zeros((), dtype), jnp.ones((), dtype)
    if spare:
        explained = lax.stop_gradient(matmul(bands, jacobian))
        rest = jnp.linalg.qr(explained, mode="complete")[0][:, unknowns:].T
        misfit = matmul(rest, moments)
        j = jnp.sum(misfit * _solve(scatter(matmul(rest, bands)), misfit[:, None])[0][:, 0])
        # Hotelling's law, since the scatter is estimated too.
        share = lax.stop_gradient((windows - 1) / (windows - 1 + jnp.abs(j)))
        p_value = betainc(jnp.maximum(windows - spare, 1) / 2, spare / 2, share)

    sizes_squared = jnp.pad(jnp.maximum(1, theta**2), (0, unknowns - k), constant_values=1)
    identified = jnp.all(pivots > 4 * eps * jnp.maximum(jnp.diag(information), 1 / sizes_squared))
    rounding = (eps * peak / pooled.unit) ** 2 / 12
    few = (windows < _FEWEST_WINDOWS - 0.5) | (pooled.points == 0)
    status = first_status(
        (jnp.isinf(peak) | (jnp.isnan(scale) & (not scale_estimated)), Status.INVALID),
        (few | (bins < unknowns), Status.TOO_FEW_POINTS),
        (~(rounding < 1) | (jnp.sum(errors**2) < eps * jnp.sum(ratios**2)), Status.CONSTANT),
        (searched == Status.INVALID, Status.INVALID),
        (~identified, Status.UNIDENTIFIED),
        (searched == Status.NOT_CONVERGED, Status.NOT_CONVERGED),
        (rounding > 0.01, Status.IMPRECISE),
        (searched == Status.AT_BOUND, Status.AT_BOUND),
        (is_barely_determined(noise, covariance), Status.UNRESOLVED),
    )
    keep = functools.partial(nan_unless, is_usable(status))
    return Calibration(
        noise=unravel(keep(theta)),
        scale=keep(pooled.unit * jnp.sqrt(variance) if scale_estimated else scale),
        covariance=keep(covariance),
        gamma=keep(matmul(bands, slopes)),
        omega=keep(pooled.points * scatter(bands)),
        j_statistic=keep(j),
        p_value=keep(p_value),
        status=status,
        moments=keep(moments),
        weighting=jnp.diag(sizes),
        count=pooled.points,
        scale_estimated=scale_estimated,
        method="spectrum",
    )


def _solve(matrix: Float[Array, "k k"], rhs: Float[Array, "k n"]) -> tuple[Array, Array]:
    """matrix⁻¹ rhs and the pivots, for a positive-definite matrix, by Gauss–Jordan elimination.

    Under `vmap`, two of jaxlib's LAPACK calls that run at once can wait for each other's thread
    for ever. So the QR factorisation is the only one here.
    """

    def eliminate(rows: Array, k: Array) -> tuple[Array, Array]:
        row = rows[k] / rows[k, k]
        return (rows - rows[:, k, None] * row).at[k].set(row), rows[k, k]

    rows, pivots = _loops.scan(eliminate, jnp.hstack([matrix, rhs]), jnp.arange(len(matrix)))
    return rows[:, len(matrix) :], pivots


def _bands(count: int, bins: int) -> Bool[np.ndarray, "count bins+1"]:
    """Narrower at low frequencies, which decide alpha. Bin 0 goes with the first."""
    steps = np.arange(count + 1)
    edges = 1 + steps + np.round(max(bins - count, 0) * (steps / count) ** 1.5)
    edges[0] = 0
    return (edges[:-1, None] <= np.arange(bins + 1)) & (np.arange(bins + 1) < edges[1:, None])
