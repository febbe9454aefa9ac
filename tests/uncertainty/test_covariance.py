"""Derivatives, bands and draws against the dense covariance."""

from statistics import NormalDist
from typing import NamedTuple

import jax
import numpy as np
import pytest
import scipy.linalg
from reference import dense_penalty, noisy_curves, relative_error

import smoothax as sx

D, DRAWS = 40, 20_000
KEY, RNG = jax.random.key(0), np.random.default_rng(1)
Y = noisy_curves(D)
GAPPED = np.where(np.isin(np.arange(D), [0, 9, 10, 11, 25]), np.nan, Y)
X = 3 + np.cumsum(RNG.uniform(0.02, 0.3, D))
WEIGHTS = RNG.uniform(0.3, 3, D) * 1e3
PROFILE = np.exp(2 * np.sin(np.arange(D) / 5))


class Case(NamedTuple):
    penalty: sx.Penalty = sx.whittaker(3)
    noise: sx.AbstractNoise = sx.AR1(0.5)
    y: np.ndarray = Y
    x: np.ndarray | None = None
    weights: np.ndarray | None = None

    def fit(self):
        alpha = 8.0 if self.weights is None else 8e3
        options = {"noise": self.noise, "x": self.x, "weights": self.weights}
        return sx.fit(self.y, self.penalty, alphas=alpha, **options)

    def system(self, result):
        weights = np.where(np.isnan(self.y), 0, 1.0 if self.weights is None else self.weights)
        return weights, float(result.alpha) * dense_penalty(self.penalty, D, self.x)

    def smoother(self, result):
        weights, penalty = self.system(result)
        return np.linalg.solve(np.diag(weights) + penalty, np.diag(weights))

    def covariance(self, result):
        weights, penalty = self.system(result)
        inverse, root = np.linalg.inv(np.diag(weights) + penalty), np.sqrt(weights)
        noise = (
            root[:, None] * scipy.linalg.toeplitz(self.noise.autocorrelation(np.arange(D))) * root
        )
        power = np.trace(inverse @ noise) / np.trace(inverse * weights)
        return float(result.scale) ** 2 * inverse @ (noise + power * penalty) @ inverse

    def differentiation(self, order):
        if not self.penalty.periodic:
            return np.asarray(sx.derivative(np.eye(D), order, x=self.x)).T
        return np.asarray(sx.derivative(np.tile(np.eye(D), 3), order))[:, D : 2 * D].T


CASES = {
    "uneven": Case(y=GAPPED, x=X, weights=WEIGHTS),
    "white": Case(sx.whittaker(2), sx.White()),
    "falling": Case(sx.whittaker(1), x=-X),
    "profile": Case(sx.Penalty((1, 2, 4), eta=0, profile=PROFILE), sx.ARMA((0.5, -0.2), (0.3,))),
    "adapted": Case(sx.Penalty((1, 2, 3), noise=sx.AR1(0.5), eta=0.5), sx.Matern(1.0)),
    "ring": Case(sx.whittaker(2, periodic=True)),
    "ring with gaps": Case(sx.whittaker(3, periodic=True, profile=PROFILE), y=GAPPED),
}
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def assert_derivative(case, order, tolerance=1e-8):
    result, matrix = case.fit(), case.differentiation(order)
    found = result.derivative(order)
    assert relative_error(found.values, matrix @ result.values) < 1e-10
    expected = np.sqrt(np.diag(matrix @ case.covariance(result) @ matrix.T))
    np.testing.assert_allclose(found.stderr(), expected, rtol=tolerance)


def assert_drawn_from(draws, mean, covariance):
    """No mean and no covariance is off by 5 of its standard errors."""
    draws, variances = np.asarray(draws) - mean, np.diag(covariance)
    assert np.all(np.abs(draws.mean(0)) < 5 * np.sqrt(variances / len(draws)))
    errors = np.sqrt((np.outer(variances, variances) + covariance**2) / len(draws))
    assert np.all(np.abs(draws.T @ draws / len(draws) - covariance) < 5 * errors)


@pytest.mark.sampled
@each_case
def test_a_derivative_has_the_dense_standard_errors(case):
    assert_derivative(case, 2)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "order"), [("uneven", 1), ("uneven", 3), ("white", 6)])
def test_other_orders_do_too(name, order):
    assert_derivative(CASES[name], order)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["portable", "parallel"], indirect=True)
def test_other_back_ends_do_too(backend):
    assert_derivative(CASES["uneven"], 1)


@pytest.mark.sampled
@each_case
def test_draws_have_the_dense_covariance(case):
    result = case.fit()
    assert_drawn_from(result.sample(KEY, DRAWS), result.values, case.covariance(result))


@pytest.mark.sampled
@pytest.mark.parametrize(("name", "order"), [("uneven", 0), ("uneven", 1), ("ring", 0)])
def test_a_simultaneous_band_holds_the_share_of_dense_draws_that_it_should(name, order):
    case = CASES[name]
    result = case.fit()
    errors = RNG.multivariate_normal(np.zeros(D), case.covariance(result), DRAWS)
    bias = result.values - case.smoother(result) @ result.values
    if order:
        matrix = case.differentiation(order)
        result, errors, bias = result.derivative(order), errors @ matrix.T, matrix @ bias
    for level in (0.8, 0.95):
        low, high = result.band(level, simultaneous=True)
        critical = (high - low) / 2 / np.hypot(result.stderr(), bias)
        np.testing.assert_allclose(critical, critical[0])
        missed = np.mean(np.any(np.abs(errors) > critical * result.stderr(), -1))
        assert 0.75 < missed / (1 - level) < 1.05


def test_a_prediction_band_adds_each_points_own_noise():
    result = CASES["uneven"].fit()
    variances = 1 / WEIGHTS
    variances[0], variances[25] = variances[1], variances[[24, 26]].mean()
    variances[9:12] = variances[[8, 12]].mean()
    total = np.sqrt(np.diag(CASES["uneven"].covariance(result)) + result.scale**2 * variances)
    low, high = result.band(0.9, prediction=True)
    np.testing.assert_allclose((low + high) / 2, result.values, atol=1e-12)
    np.testing.assert_allclose((high - low) / 2, NormalDist().inv_cdf(0.95) * total)


@pytest.mark.slow
def test_a_simultaneous_prediction_band_holds_all_new_points():
    case = CASES["white"]
    result = case.fit()
    covariance = case.covariance(result) + float(result.scale) ** 2 * np.eye(D)
    new = RNG.multivariate_normal(result.values, covariance, DRAWS)
    low, high = result.band(simultaneous=True, prediction=True)
    assert np.mean(np.all((low < new) & (new < high), -1)) == pytest.approx(0.95, abs=0.006)


@pytest.mark.slow
def test_a_rates_derivative_has_the_delta_methods_errors():
    exposure = WEIGHTS / 1e3
    counts = RNG.poisson(exposure * 40 * np.exp(np.sin(X)))
    result = sx.fit(
        counts, sx.whittaker(2), likelihood="poisson", exposure=exposure, x=X, alphas=50.0
    )
    rates, case = np.asarray(result.values), Case(sx.whittaker(2), x=X)
    inverse = np.linalg.inv(np.diag(exposure * rates) + 50 * dense_penalty(case.penalty, D, X))
    assert_drawn_from(np.log(result.sample(KEY, DRAWS)), np.log(rates), inverse)
    matrix = case.differentiation(2) * rates
    expected = np.sqrt(np.diag(matrix @ inverse @ matrix.T))
    np.testing.assert_allclose(result.derivative(2).stderr(), expected, rtol=1e-8)


@pytest.mark.slow
def test_a_sequential_fit_draws_at_the_size_of_its_standard_errors():
    result = sx.fit(Y, sx.Penalty((2, 3), eta=0), noise=sx.AR1(0.5), scheme="sequential")
    for one in (result, result.derivative()):
        np.testing.assert_allclose(one.sample(KEY, DRAWS).std(0), one.stderr(), rtol=0.025)


@pytest.mark.slow
def test_float32_keeps_the_errors_of_a_stiff_curves_acceleration():
    """Bands of the covariance would cancel here: they agree to 12 digits."""
    y = noisy_curves(5000)
    taps = np.asarray(sx.derivative(np.eye(5), 2, axis=0))  # at the ends, and in the middle
    magnification = np.linalg.norm(taps, axis=1).repeat([1, 1, len(y) - 4, 1, 1])

    def errors(dtype):
        result = sx.fit(y.astype(dtype), noise=sx.AR1(0.3), alphas=1e17)
        low, high = result.band(simultaneous=True)
        rounding = np.finfo(dtype).eps * abs(np.asarray(result.values)) * magnification
        variance = np.asarray(result.derivative(2).stderr(), float) ** 2
        return np.sqrt(variance - rounding**2 / 12), high - low

    for narrow, wide in zip(errors(np.float32), errors(np.float64), strict=True):
        np.testing.assert_allclose(narrow, wide, rtol=5e-3)
