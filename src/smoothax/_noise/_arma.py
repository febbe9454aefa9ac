"""White, AR(1) and ARMA noise."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from smoothax._arrays._compile import compiled, with_own_settings
from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import known
from smoothax._interface._checks import checked, nan_unless
from smoothax._interface._roles import Numbers
from smoothax._interface._storage import public, widening
from smoothax._noise._base import AbstractNoise, Lags, as_lags
from smoothax._noise._parameters import as_parameter, dtype_of, ravel
from smoothax._noise._realisation import Realisation, realised
from smoothax._noise._sampling import Innovations, Samples, run_recurrence

# Innovations drawn before the first point of a non-Gaussian AR(1) curve. The rest of the past is
# Gaussian: the covariance is exact, and the excess kurtosis is short by a fraction rho ** 1024.
_PAST = 256


@public
class White(AbstractNoise):
    """Uncorrelated noise: Σ = I.

    Examples:
        >>> import smoothax as sx
        >>> sx.White().autocorrelation([0, 1, 2]).tolist()
        [1.0, 0.0, 0.0]
    """

    _takes_any_innovations = True

    def autocorrelation(self, lags: Lags) -> Float[Array, "..."]:
        """1 at lag 0, and 0 elsewhere."""
        return (as_lags(lags) == 0).astype(dtype_of(self))

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...], law: Innovations) -> Samples:
        return law.draw(key, shape, dtype_of(self))

    def _realisation(self, length: int) -> Realisation:
        return _no_states(dtype_of(self))


@public
@widening("rho")
class AR1(AbstractNoise):
    """First-order autoregressive noise: autocorrelation(k) = rho^|k|.

    Args:
        rho: The correlation of neighbouring points, between −1 and 1.

    Examples:
        >>> import smoothax as sx
        >>> sx.AR1(0.5).autocorrelation([0, 1, 2]).tolist()
        [1.0, 0.5, 0.25]
    """

    rho: Reals
    _takes_any_innovations = True
    _most_axes = 0

    def __init__(self, rho: Float[ArrayLike, ""]) -> None:
        rho = as_parameter(rho, "rho", 0)
        self.rho = checked(rho, lambda v: abs(v) < 1, "`rho` must lie strictly between -1 and 1.")

    def autocorrelation(self, lags: Lags) -> Float[Array, "..."]:
        """rho^|lags|."""
        rho = jnp.asarray(self.rho, dtype_of(self))
        return nan_unless(jnp.abs(rho) < 1, _power(rho, as_lags(lags).astype(rho.dtype)))

    @compiled
    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...], law: Innovations) -> Samples:
        rho = self.autocorrelation(1)
        past = 0 if law.name == "gaussian" else _PAST
        start_key, key = jax.random.split(key)
        start = jax.random.normal(start_key, (*shape[:-1], 1), rho.dtype)
        shocks = law.draw(key, (*shape[:-1], past + shape[-1]), rho.dtype)
        inputs = jnp.concatenate([start, jnp.sqrt((1 - rho) * (1 + rho)) * shocks], axis=-1)
        return run_recurrence(rho.reshape(1, 1), inputs[None])[0, ..., past + 1 :]

    def _unconstrained(self) -> Float[Array, " 1"]:
        return jnp.arctanh(ravel(self)[0])

    def _constrained(self, u: Float[Array, " 1"]) -> Self:
        return ravel(self)[1](jnp.tanh(u))

    def _realisation(self, length: int) -> Realisation:
        rho = jnp.asarray(self.rho, dtype_of(self))
        rho = nan_unless(jnp.abs(rho) < 1, rho)
        return rho.reshape(1, 1), rho.reshape(1), jnp.ones(1, rho.dtype)


@public
@widening("ar", "ma")
class ARMA(AbstractNoise):
    """Autoregressive moving-average noise, rescaled to unit variance.

    x[t] = Σ_i ar[i − 1] x[t − i] + e[t] + Σ_j ma[j − 1] e[t − j], with e white.

    Args:
        ar: The autoregressive coefficients, which must give a stationary process.
        ma: The moving-average coefficients. Several sets share one autocorrelation, and an
            estimate is always the invertible one.

    Examples:
        >>> import smoothax as sx
        >>> noise = sx.ARMA(ma=(0.5,))
        >>> [round(float(value), 3) for value in noise.autocorrelation([0, 1, 2])]
        [1.0, 0.4, 0.0]
    """

    ar: Reals
    ma: Reals
    _most_axes = 1

    def __init__(self, ar: Numbers = (), ma: Numbers = ()) -> None:
        ar, ma = as_parameter(ar, "ar", 1), as_parameter(ma, "ma", 1)
        self.ar = checked(ar, lambda v: abs(v) < np.inf, "`ar` must be finite.")
        self.ma = checked(ma, lambda v: abs(v) < np.inf, "`ma` must be finite.")
        if (given := known(self.ar)) is not None:
            with np.errstate(all="ignore"):
                predictors = _predictors(given.astype(np.float64))
            if not all(abs(predictor[-1]) < 1 for predictor in predictors[1:]):
                raise ValueError(
                    "`ar` must be stationary: every root of 1 - ar[0] z - ar[1] z^2 - ... must "
                    f"lie outside the unit circle. Got {given.tolist()}."
                )

    def autocorrelation(self, lags: Lags) -> Float[Array, "..."]:
        """The autocorrelation at `lags`, which are whole numbers."""
        return realised(self._realisation(0), as_lags(lags))

    def _terms(self) -> int:
        return max(self.ar.shape[-1], self.ma.shape[-1])

    def _coefficients(self) -> tuple[Float[Array, " p"], Float[Array, " q"]]:
        dtype = dtype_of(self)
        return jnp.asarray(self.ar, dtype), jnp.asarray(self.ma, dtype)

    @compiled
    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...], law: Innovations) -> Samples:
        ar, ma = self._coefficients()
        p, q, d = len(ar), len(ma), shape[-1]
        values = law.draw(key, (*shape[:-1], d + q + p), ar.dtype)
        if p:
            # Each of the first p points is predicted from those before it, which starts the
            # autoregression in its stationary law.
            state, deviation = values[..., :0], 1.0
            for t, predictor in enumerate(_predictors(ar)):
                if t:
                    deviation *= jnp.sqrt((1 - predictor[-1]) * (1 + predictor[-1]))
                point = jnp.sum(state * predictor, -1) + deviation * values[..., t]
                state = jnp.concatenate([point[..., None], state], axis=-1)
            inputs = jnp.zeros((p, *shape[:-1], d + q), ar.dtype)
            inputs = inputs.at[0].set(deviation * values[..., p:])
            inputs = inputs.at[..., 0].set(jnp.moveaxis(state[..., :p], -1, 0))
            transition = jnp.eye(p, k=-1, dtype=ar.dtype).at[0].set(ar)
            values = run_recurrence(transition, inputs)[0]
        filtered = values[..., q:]
        for j in range(1, q + 1):
            filtered += ma[j - 1] * values[..., q - j : q - j + d]
        return filtered / jnp.sqrt(_autocovariances(ar, ma)[0])

    def _unconstrained(self) -> Float[Array, " k"]:
        ar, ma = self._coefficients()
        # A moving average that is not invertible has no coordinates. It gets those of a nearby
        # one that is, so that it can still start a search.
        invertible = jnp.all(jnp.abs(_partials(-ma)) < 1)
        ma_partials = _partials(jnp.where(invertible, -ma, 0))
        ma_partials = jnp.where(invertible, ma_partials, jnp.clip(-ma, -0.9, 0.9))
        return jnp.arctanh(jnp.concatenate([_partials(ar), -ma_partials]))

    def _constrained(self, u: Float[Array, " k"]) -> Self:
        partials, p = jnp.tanh(u), len(self.ar)
        theta = jnp.concatenate([_from_partials(partials[:p]), -_from_partials(-partials[p:])])
        return ravel(self)[1](theta)

    def _realisation(self, length: int) -> Realisation:
        # The state holds the autocorrelation at the next max(p, q) lags.
        ar, ma = self._coefficients()
        size = max(len(ar), len(ma))
        if size == 0:
            return _no_states(ar.dtype)
        covariances = _autocovariances(ar, ma)
        last_row = jnp.pad(ar, (0, size - len(ar)))[::-1]
        transition = jnp.eye(size, k=1, dtype=ar.dtype).at[-1].set(last_row)
        return transition, covariances[1:] / covariances[0], jnp.eye(size, dtype=ar.dtype)[0]


def _no_states(dtype: np.dtype) -> Realisation:
    return jnp.zeros((0, 0), dtype), jnp.zeros(0, dtype), jnp.zeros(0, dtype)


@jax.custom_jvp
def _power(base: Float[Array, ""], exponents: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """base ** exponents, for whole exponents, with derivatives of every order finite at 0."""
    return jnp.power(base, exponents)


@_power.defjvp
@with_own_settings
def _power_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    base, exponents = primals
    slope = exponents * _power(base, jnp.maximum(exponents - 1, 0))
    return _power(base, exponents), slope * tangents[0]


def _predictors(ar: Reals) -> list[Reals]:
    """The best linear predictors from 0, 1, ..., p previous points, for NumPy or JAX input.

    The last coefficient of each is a partial autocorrelation. The process is stationary exactly
    when all of those lie in (−1, 1).
    """
    predictors = [ar]
    for _ in range(len(ar)):
        head, last = predictors[0][:-1], predictors[0][-1]
        predictors.insert(0, (head + last * head[::-1]) / ((1 - last) * (1 + last)))
    return predictors


def _partials(ar: Float[Array, " p"]) -> Float[Array, " p"]:
    return jnp.concatenate([predictor[-1:] for predictor in _predictors(ar)])


def _from_partials(partials: Float[Array, " p"]) -> Float[Array, " p"]:
    ar = partials[:0]
    for partial in partials:
        ar = jnp.append(ar - partial * ar[::-1], partial)
    return ar


@compiled
def _autocovariances(ar: Float[Array, " p"], ma: Float[Array, " q"]) -> Float[Array, " lags"]:
    """Lags 0 to max(p, q) of a unit-variance autoregression after the moving average."""
    p, q = len(ar), len(ma)
    predictors = _predictors(ar)
    pure = jnp.ones(1, ar.dtype)
    for lag in range(1, max(p, q) + q + 1):
        predictor = predictors[min(lag, p)]
        pure = jnp.append(pure, jnp.sum(predictor * pure[::-1][: len(predictor)]))
    taps = jnp.concatenate([jnp.ones(1, ma.dtype), ma])
    lag, i, j = np.ogrid[: max(p, q) + 1, : q + 1, : q + 1]
    covariances = jnp.sum(pure[np.abs(lag + i - j)] * taps[:, None] * taps, axis=(1, 2))
    return nan_unless(jnp.all(jnp.abs(_partials(ar)) < 1) & jnp.isfinite(ma).all(), covariances)
