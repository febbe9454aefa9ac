"""The plain check on `fit`'s automatic choice: what it mends, and what it leaves alone."""

import dask.array as da
import jax
import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d

import smoothax as sx

T = np.arange(1000)
NOISE = np.random.default_rng(0).normal(size=1000)
SLOW = 21 + 0.8 * np.sin(T / 160)


def error(values, truth):
    return np.nanmean((np.asarray(values) - truth) ** 2)


def plate(seed):
    """Clean amplification curves, whose spectrum passes for that of filtered noise."""
    rng = np.random.default_rng(seed)
    truth = (1 + np.exp(-(np.arange(45) - rng.uniform(10, 34, (24, 1))) / 3)) ** -3
    return truth + rng.normal(0, 0.001, truth.shape), truth


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.sampled
def test_clean_short_curves_are_not_harmed(seed):
    y, truth = plate(seed)
    assert error(sx.fit(y).values, truth) < error(y, truth)


def test_the_fallback_is_marked_and_is_a_plain_solve():
    y, _ = plate(0)
    result = sx.fit(y)
    assert (result.status == sx.Status.UNRESOLVED).all()
    np.testing.assert_allclose(sx.smooth(y, result.alpha, result.penalty), result.values, atol=1e-9)


def test_a_given_criterion_or_noise_is_obeyed():
    y, truth = plate(0)
    textbook = sx.fit(y, criterion="gcv")
    assert error(textbook.values, truth) > 100 * error(y, truth)
    np.testing.assert_allclose(sx.fit(y, noise=textbook.noise).alpha, textbook.alpha)


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_the_fallback_works_under_a_trace_and_with_gaps(shared):
    y, truth = plate(0)
    y[::3, 7] = np.nan
    result = jax.jit(lambda y: sx.fit(y, shared=shared))(y)
    assert error(result.values, truth) < error(y, truth)
    assert (result.status == sx.Status.UNRESOLVED).all()


@pytest.mark.parametrize("step", [0.1, 0.25])
def test_a_staircase_becomes_the_slow_signal_behind_it(step):
    y = step * np.round(SLOW / step)
    result = sx.fit(y)
    assert error(result.values, SLOW) < error(y, SLOW) / 5
    assert np.abs(np.diff(result.values)).max() < 1.5 * np.abs(np.diff(SLOW)).max()
    assert result.status == sx.Status.UNRESOLVED


@pytest.mark.parametrize("width", [8, 20, 50])
def test_a_train_of_pulses_does_not_pass_for_noise(width):
    truth = SLOW + np.exp(-((T % 20 - 10) ** 2) / width) * (T % 20 > 8)
    assert sx.fit(truth + 0.001 * NOISE).status == sx.Status.UNRESOLVED


@pytest.mark.parametrize("frequency", [50 / 300, 60 / 250, 0.4])
def test_hum_is_removed(frequency):
    truth = 3 * np.sin(T / 9) + np.sin(T / 40)
    y = truth + np.sin(2 * np.pi * frequency * T) + 0.01 * NOISE
    assert error(sx.fit(y).values, truth) < error(y, truth) / 20


@pytest.mark.slow
def test_hum_that_no_alpha_removes_costs_no_signal():
    truth = 3 * np.sin(T / 9) + np.sin(T / 40)
    y = truth + np.sin(2 * np.pi * 0.24 * T) + 0.01 * NOISE
    penalty = sx.whittaker(3, profile=(T < 400) | (T >= 600))
    assert error(sx.fit(y, penalty).values, truth) < error(y, truth)


def test_lazy_fits_with_and_without_the_check_are_told_apart():
    y = da.from_array(plate(0)[0])
    assert sx.fit(y).values.name != sx.fit(y, criterion="gcv").values.name


UNTOUCHED = {
    "white noise": SLOW + 0.1 * NOISE,
    "filtered noise": SLOW + 0.1 * uniform_filter1d(NOISE, 5),
    "growing noise": SLOW + np.geomspace(0.01, 0.3, 1000) * NOISE,
    "an outlier": SLOW + 0.1 * NOISE + 4 * (T == 300),
    "rare counts": np.random.default_rng(0).poisson(0.05 + 5 * np.exp(-((T - 500) ** 2) / 200)),
    "a square wave": T // 100 % 2,
    "a fast wave alone": np.sin(T) + 0.01 * NOISE,
    "a well-sampled wave on a trend": 5 * SLOW + np.sin(T / 2) + 0.01 * NOISE,
    "no noise": SLOW,
}


@pytest.mark.parametrize("name", UNTOUCHED)
@pytest.mark.sampled
def test_other_curves_keep_the_textbook_alpha(name):
    y = UNTOUCHED[name].astype(float)
    np.testing.assert_allclose(sx.fit(y).alpha, sx.fit(y, criterion="gcv").alpha, rtol=1e-9)


@pytest.mark.slow
def test_the_correction_is_compiled_only_once_a_curve_needs_it(caplog):
    slow, noise = jax.numpy.array(SLOW[:701]), NOISE[:701]
    with jax.log_compiles():
        sx.fit(slow + 0.1 * noise)
        assert "_searched" in caplog.text and "corrected" not in caplog.text
        staircase = 0.1 * np.round(slow / 0.1)
        result = sx.fit(staircase)
        assert "corrected" in caplog.text
    traced = jax.jit(sx.fit)(staircase)
    assert result.status == traced.status == sx.Status.UNRESOLVED
    np.testing.assert_allclose(result.values, traced.values, rtol=1e-9)
