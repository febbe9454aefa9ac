"""What `denoise` gains. All cases have one shape, and so share one compilation."""

import numpy as np
import pytest
from scipy.ndimage import median_filter
from scipy.signal import butter, sosfilt

import smoothax as sx
from benchmarks.filtered import TUNING_FILTERS, filtered_noise
from benchmarks.signals import FEATURED, SMOOTH, signal

CURVES, D = 12, 1024
T = np.arange(D)


def white(seed=0):
    return np.random.default_rng(seed).normal(size=(CURVES, D))


def error(values, truth):
    return np.mean((np.asarray(values) - truth) ** 2)


def best_alpha(y, truth):
    smoothed = (sx.smooth(y, alpha, sx.whittaker(3)) for alpha in np.geomspace(1e-3, 1e13, 49))
    return min(error(values, truth) for values in smoothed)


def unlike(name):
    """The signal at another place in each curve, so that there is nothing to share."""
    return np.stack([np.roll(10 * signal(name, D), 67 * k) for k in range(CURVES)])


@pytest.mark.parametrize("name", ["blocks", "bumps", "narrow lines", "decay"])
def test_features_come_out_far_better_than_at_any_one_alpha(name):
    truth = unlike(name)
    y = truth + white()
    result = sx.denoise(y)
    assert error(result.values, truth) < 0.3 * best_alpha(y, truth)
    assert (result.status == sx.Status.OK).all()
    np.testing.assert_allclose(result.scale, 1, rtol=0.1)
    low, high = result.band()
    assert 0.9 < np.mean((low < truth) & (truth < high)) < 0.98


@pytest.mark.parametrize("name", SMOOTH)
def test_an_evenly_smooth_signal_loses_nothing(name):
    truth = 10 * signal(name, D)
    y = truth + white()
    assert error(sx.denoise(y).values, truth) < 1.1 * best_alpha(y, truth)


def test_a_batch_gains_from_what_its_curves_share():
    """The steps are low. Tall ones are found as well in one curve."""
    truth, apart = 3 * signal("blocks", D), 0.3 * unlike("blocks")
    shared = error(sx.denoise(truth + white()).values, truth)
    assert shared < 0.7 * error(sx.denoise(apart + white()).values, apart)


@pytest.mark.parametrize("shift", [0, 1], ids=["in one place", "shifting"])
@pytest.mark.parametrize("name", ["blocks", "bumps"])
def test_shared_features_are_not_taken_for_filtered_noise(name, shift):
    truth = np.stack([np.roll(10 * signal(name, D), shift * k % 7) for k in range(CURVES)])
    y = truth + filtered_noise(TUNING_FILTERS["Bessel, 4 poles, at 0.2"], (CURVES, D), 0)
    result = sx.denoise(y)
    assert isinstance(result.noise, sx.Spectral)
    assert error(result.values, truth) < 0.5 * best_alpha(y, truth)


SIZES = [np.geomspace(1, 10, D), 1 + 9.0 * (T > 600)]


@pytest.mark.parametrize("size", SIZES)
def test_noise_whose_size_changes(size):
    truth = 4 * unlike("narrow lines")
    y = truth + size * white()
    assert error(sx.denoise(y).values, truth) < 0.4 * best_alpha(y, truth)


MISJUDGED = pytest.mark.xfail(reason="It overstates a tenfold jump, as docs/denoising.md says.")


@pytest.mark.parametrize("size", [SIZES[0], pytest.param(SIZES[1], marks=MISJUDGED)])
def test_the_size_of_changing_noise_is_found(size):
    result = sx.denoise(4 * unlike("narrow lines") + size * white())
    found = result.scale[:, None] / np.sqrt(result.weights)
    assert np.quantile(np.abs(np.log(found / size)), 0.9) < 0.25


@pytest.mark.slow
def test_a_smooth_peak_gets_no_kinks():
    centres = np.linspace(150, 850, CURVES)[:, None]
    truth = 10 * np.exp(-0.5 * ((T - centres) / 10) ** 2)
    y, near = truth + white(), np.abs(T - centres) <= 30
    ours, plain = (np.gradient(f(y).values - truth, axis=1)[near] for f in (sx.denoise, sx.fit))
    assert error(ours, 0) < error(plain, 0)


def test_a_staircase_becomes_the_slow_signal_behind_it():
    truth = 21 + 0.8 * np.sin(T / 160 + np.arange(CURVES)[:, None])
    values = sx.denoise(truth.round(1)).values
    assert error(values, truth) < error(truth.round(1), truth) / 5
    assert np.abs(np.diff(values)).max() < 1.5 * np.abs(np.diff(truth)).max()


BAND = sosfilt(butter(2, (0.15, 0.4), "band", output="sos"), white(1))
INTERFERENCE = {
    "hum": 3 * np.sin(2 * np.pi * 0.24 * T + np.arange(CURVES)[:, None]),
    "band-pass noise": 4 * BAND,
    "bursts": 10 * BAND * (np.sin(T / 40 + np.arange(CURVES)[:, None]) > 0.7),
}


@pytest.mark.parametrize("name", INTERFERENCE)
def test_interference_goes_and_the_features_stay(name):
    truth = 3 * unlike("decay")
    y = truth + INTERFERENCE[name] + 0.3 * white()
    assert error(sx.denoise(y).values, truth) < 0.5 * best_alpha(y, truth)


def test_a_square_wave_beats_a_median():
    truth = (T + np.arange(CURVES)[:, None] * 3) // 20 % 2
    y = truth + 0.05 * white()
    assert error(sx.denoise(y).values, truth) < error(median_filter(y, (1, 9)), truth) / 2


@pytest.mark.parametrize("name", [name for name in FEATURED if name != "fast doppler"])
def test_a_curve_without_noise_is_kept(name):
    """The fast Doppler starts above the Nyquist frequency, and that cannot be told from noise."""
    truth = unlike(name)
    assert error(sx.denoise(truth).values, truth) < 1e-4 * truth.var()


def test_copies_of_one_curve_are_still_denoised():
    truth = 10 * signal("blocks", D)
    y = np.tile(truth + white()[0], (CURVES, 1))
    assert error(sx.denoise(y).values, truth) < 0.3 * best_alpha(y, truth)


def test_very_clean_repeats_are_not_taken_for_copies():
    truth = 10 * signal("blocks", D) + white()[0]
    y = truth + 0.015 * white()[::-1, ::-1]
    assert error(sx.denoise(y).values, truth) < 2 * error(y, truth)


def test_units_change_nothing():
    y = unlike("bumps") + white()
    wanted = sx.denoise(y).values
    for unit in (1e-120, -1e120):
        np.testing.assert_allclose(
            sx.denoise(unit * (y + 1e3)).values / unit - 1e3, wanted, atol=1e-6
        )


def test_an_offset_changes_nothing_in_rounded_readings():
    """Tenths of a kelvin lie unevenly in floating point."""
    y = np.round(unlike("bumps") + 0.3 * white())
    found = 10 * (sx.denoise(y / 10 + 273.15).values - 273.15)
    np.testing.assert_allclose(found, sx.denoise(y).values, atol=1e-6)


def test_readings_an_ulp_apart_are_no_ties():
    truth, offset = unlike("bumps"), 1.5 * 2**52
    y = np.round(truth + white())
    wanted = error(np.round(sx.denoise(y).values), truth)
    with pytest.warns(RuntimeWarning, match="right digits"):
        found = sx.denoise(y + offset).values - offset
    assert error(found, truth) == pytest.approx(wanted, rel=0.02)


@pytest.mark.slow
def test_filtered_noise_in_a_single_curve_is_removed():
    truth = 4 * signal("bumps", D)
    for y in truth + filtered_noise(TUNING_FILTERS["Moving average of 5"], (6, D), 0):
        result = sx.denoise(y)
        assert result.scale > 0.7
        assert error(result.values, truth) < best_alpha(y, truth)
