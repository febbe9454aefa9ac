"""Clustered grids, uneven weights, units and long gaps: right, or flagged. All in float32."""

import awkward
import jax
import numpy as np
import pytest
from reference import exact, exact_fit, noisy_curves, relative_error

import smoothax as sx

pytestmark = pytest.mark.usefixtures("default_float32")

T = np.arange(300.0)
NOISE = np.random.default_rng(0).normal(size=300)
Y = np.sin(T / 20) + 0.1 * NOISE
THIRD = sx.whittaker(3)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("order", "uneven"), [(2, False), (3, True)])
@pytest.mark.sampled
def test_random_curves_are_right_or_flagged(dtype, order, uneven):
    verdicts = [awkward.judge(**awkward.draw(seed, 48, dtype, order, uneven)) for seed in range(25)]
    for seed, verdict in enumerate(verdicts):
        assert all(error <= 1 or flagged for error, flagged in verdict.values()), (seed, verdict)
    assert sum(not verdict["edf"][1] for verdict in verdicts) > len(verdicts) / 2


@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("delay", [3600, 120, 15, 1e-3])
@pytest.mark.sampled
def test_twin_dates(delay, x64):
    days = np.repeat(5.0 * np.arange(150), 2) + np.tile([0, delay / 86400], 150)
    dates = np.datetime64("2020-01-01") + np.round(days * 86400e6).astype("m8[us]")
    truth = 0.3 * np.cos(2 * np.pi * days / 365.25)
    with jax.enable_x64(x64):
        result = jax.device_get(sx.fit(truth + 0.03 * NOISE, x=dates))
    assert result.status == sx.Status.OK
    assert float(result.edf) == pytest.approx(
        exact(truth, float(result.alpha), THIRD, x=days)[2], 1e-4
    )
    assert 10 < result.edf < 20
    assert np.std(np.asarray(result.values) - truth) < 0.007


@pytest.mark.parametrize("criterion", ["gcv", "reml"])
@pytest.mark.sampled
def test_a_few_heavy_weights(criterion):
    weights = np.where(T % 60 == 30, 1e6, 1)
    y = np.sin(T / 8) + 0.1 * NOISE / np.sqrt(weights)
    single = sx.fit(y, weights=weights, criterion=criterion)
    with jax.enable_x64():
        double = sx.fit(y, weights=weights, criterion=criterion)
    assert single.status == double.status == sx.Status.OK
    assert float(single.edf) == pytest.approx(float(double.edf), rel=1e-2)
    assert float(single.score) == pytest.approx(float(double.score), rel=1e-3)


@pytest.mark.sampled
def test_traces_and_errors_beside_heavy_points(backend):
    y, weights = noisy_curves(70).astype("float32"), np.where(np.arange(70) % 17 == 3, 1e7, 1)
    result = sx.fit(y, sx.whittaker(2), noise=sx.AR1(0.5), alphas=[2.0], weights=weights)
    true = exact_fit(y, 2.0, sx.whittaker(2), weights, rho=0.5)
    assert float(result.edf) == pytest.approx(true["edf"], rel=1e-5)
    np.testing.assert_allclose(result.stderr(), true["stderr"], rtol=1e-3)


@pytest.mark.parametrize("unit", [1e32, 1e-30])
def test_the_unit_of_the_weights_changes_nothing(unit):
    ones, factor = np.ones(300), unit**-0.47
    plain, scaled = sx.fit(Y, weights=ones), sx.fit(factor * Y, weights=unit * ones)
    assert scaled.status == sx.Status.OK
    assert float(scaled.edf) == pytest.approx(float(plain.edf), rel=1e-3)
    assert float(scaled.alpha) / unit == pytest.approx(float(plain.alpha), rel=1e-2)
    assert relative_error(scaled.stderr() / factor, plain.stderr()) < 1e-3
    assert relative_error(sx.smooth(Y, 9 * unit, weights=unit * ones), sx.smooth(Y, 9)) < 1e-5
    alpha = sx.alpha_for_edf(Y, 9, weights=unit * ones)
    assert float(alpha) / unit == pytest.approx(float(sx.alpha_for_edf(Y, 9)), rel=1e-3)
    found = [sx.reweight(Y, 9 * u, weights=u * ones, method="asls").values for u in (unit, 1)]
    assert relative_error(*found) < 1e-5


def test_weights_beyond_the_dtype_are_refused():
    with pytest.raises(ValueError, match="`weights` are too small"):
        sx.smooth(Y, 1e-50, weights=np.full(300, 1e-50))


@pytest.mark.parametrize("gap", [T < 120, (T > 60) & (T < 240)], ids=["late start", "winter"])
def test_a_fill_far_outside_the_data_is_flagged(gap):
    y = np.stack([np.where(gap, np.nan, np.sin(T / 6) + 0.01 * NOISE), Y])
    remedies = "`extrapolate=False` or `max_gap`.*lower order"
    with pytest.warns(RuntimeWarning, match=remedies):
        result = sx.fit(y)
    assert result.status.tolist() == [sx.Status.EXTRAPOLATED, sx.Status.OK]
    assert "max_gap" in repr(result)
    with pytest.warns(RuntimeWarning, match=remedies):
        sx.smooth(y, result.alpha, THIRD)
    with pytest.warns(RuntimeWarning, match=remedies):
        assert sx.reweight(y, 1.0, THIRD, method="asls").status[0] == sx.Status.EXTRAPOLATED
    cured = sx.fit(y, max_gap=10)
    assert (cured.status == sx.Status.OK).all()
    np.testing.assert_array_equal(np.isnan(cured.values[0]), gap)


@pytest.mark.parametrize(
    ("y", "x"),
    [
        (5_100_000 + 1.4 * T + 0.02 * NOISE, None),
        (5_100_000 + 300 * np.sin(T / 5) + 0.02 * NOISE, None),
        (1e4 * T + 0.02 * NOISE, None),
        (5_100_000 + 1.4 * T**1.1 + 0.02 * NOISE, T**1.1),
        (np.stack([*[Y] * 500, np.where(T % 3 == 0, np.nan, 1e6 + T + 0.01 * NOISE)]), None),
        (10**9 + (30 * NOISE + 1000 * T).astype(int), None),
        (1e9 + np.sin(T / 20), None),
    ],
    ids=["offset", "curved", "trend", "uneven", "one of a batch", "integers", "no noise"],
)
def test_rounding_that_rivals_the_noise_warns(y, x):
    with pytest.warns(RuntimeWarning, match="float32 rounds `y`") as caught:
        sx.smooth(y, 100, x=x)
    assert caught[0].filename == __file__


def test_rounding_that_does_no_harm_is_silent():
    for y in (np.sin(T / 500), 100 + np.sin(T / 20), 1e4 + NOISE, 0.1 * T, T > 100, 0 * T + 7.3):
        assert relative_error(sx.smooth(y, 1e-3), y) < 0.02
    np.testing.assert_allclose(sx.derivative(0.1 * T[:50], 2), 0, atol=1e-5)


def test_a_derivative_that_is_mostly_rounding_warns():
    x = np.linspace(0, 10, 10_000)
    with pytest.warns(RuntimeWarning, match="rivals this derivative"):
        sx.derivative(100 + np.sin(x), 2, x=x)
    assert np.std(sx.derivative(100 + np.sin(x), x=x) - np.cos(x)) < 0.01


def test_data_that_were_rounded_before_are_imprecise():
    with pytest.warns(RuntimeWarning, match="float64"):
        result = sx.fit((5_100_000 + 1.4 * T + 0.02 * NOISE).astype("float32"))
    assert result.status == sx.Status.IMPRECISE
