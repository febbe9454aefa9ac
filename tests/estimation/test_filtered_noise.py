import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import ndimage, signal
from statsmodels.tsa.stattools import levinson_durbin

import smoothax as sx
from benchmarks import recordings
from benchmarks.filtered import HELD_OUT_FILTERS, TUNING_FILTERS, filtered_noise
from smoothax._estimation._contrasts import local_contrasts
from smoothax._estimation._periodogram import bands
from smoothax._estimation._plateau import partials_of
from smoothax._estimation._shapes import FREQUENCIES

N, D = 12, 1000  # one shape throughout, so that few programs are compiled
X = np.linspace(0, 1, D)
TRUTH = np.sin(6 * np.pi * X)
FILTERS = TUNING_FILTERS | HELD_OUT_FILTERS
BESSEL = "Bessel, 4 poles, at 0.2"
NAMES = [BESSEL, "Moving average of 5", "Each value held 3 times", "Resampled by 5 / 2"]


def noise(name=BESSEL):
    return 0.2 * filtered_noise(FILTERS[name], (N, D), 0)


def white(seed=1):
    return np.random.default_rng(seed).normal(size=(N, D))


def score(values, y, truth=TRUTH, weights=None):
    """The error over that of the best single alpha."""
    fits = [sx.smooth(y, a, sx.whittaker(3), weights=weights) for a in np.geomspace(1e-2, 1e12, 43)]
    errors = np.mean((np.array([values, *fits]) - truth) ** 2, axis=(1, 2))
    return errors[0] / errors[1:].min()


@jax.jit
def spectral(y, weights):
    return sx.estimate_noise(y, sx.Spectral(), weights=weights)


@jax.jit
def weighted_fit(y, weights):
    return sx.fit(y, weights=weights)


@pytest.mark.parametrize("name", NAMES)
def test_fit_is_near_the_best_alpha_and_bands_cover(name):
    y = TRUTH + noise(name)
    result = sx.fit(y)
    assert type(result.noise) is sx.Spectral and (result.status == sx.Status.OK).all()
    assert score(result.values, y) < 1.2
    low, high = result.band()
    assert 0.92 <= np.mean((low <= TRUTH) & (high >= TRUTH)) <= 0.98


@pytest.mark.parametrize("name", NAMES)
def test_the_estimate_has_the_size_and_correlation_of_the_noise(name):
    errors = noise(name)
    steps = np.where(X < 0.4, 3.0, 0.0)
    found = spectral(TRUTH + steps + errors, np.ones((N, D)))
    sample = [np.mean(errors[:, lag:] * errors[:, :-lag]) / 0.04 for lag in range(1, 6)]
    assert found.status == sx.Status.OK and found.noise.partials.shape == (8,)
    assert found.scale == pytest.approx(0.2, rel=0.05)
    np.testing.assert_allclose(found.noise.autocorrelation(np.arange(1, 6)), sample, atol=0.07)


@pytest.mark.parametrize("rho", [-0.5, 0.0, 0.6])
def test_ar1_noise_keeps_its_model_and_jit_gives_the_same_curves(rho):
    y = TRUTH + 0.2 * signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], white())
    y = jax.numpy.asarray(y)  # which is not padded, so that the sums are in one order
    eager, traced = sx.fit(y), weighted_fit(y, np.ones((N, D)))
    assert type(eager.noise) is sx.AR1 and eager.noise.rho == sx.estimate_noise(y).noise.rho
    np.testing.assert_allclose(traced.noise.partials, [eager.noise.rho, 0, 0, 0], atol=1e-9)
    np.testing.assert_allclose(traced.values, eager.values, atol=1e-7)
    found = spectral(y, np.ones((N, D)))
    assert found.noise.rho == pytest.approx(rho, abs=0.05)
    assert found.scale == pytest.approx(0.2, rel=0.05)


def test_jit_gives_the_same_curves_under_filtered_noise():
    y = TRUTH + noise()
    np.testing.assert_allclose(weighted_fit(y, np.ones((N, D))).values, sx.fit(y).values, atol=1e-7)


@pytest.mark.slow
def test_one_curve_at_a_time():
    y = TRUTH + noise()
    assert score(jax.jit(jax.vmap(lambda y: sx.fit(y).values))(y), y) < 1.5


@pytest.mark.parametrize("share", [0.002, 0.01, 0.3])
def test_gaps_and_weights(share):
    weights = np.exp(2 * np.sin(10 * X)) * np.ones((N, 1))
    y = TRUTH + noise() / np.sqrt(weights)
    y[np.random.default_rng(2).random((N, D)) < share] = np.nan
    assert spectral(y, weights).scale == pytest.approx(0.2, rel=0.07)
    assert score(weighted_fit(y, weights).values, y, weights=weights) < 1.2


def test_the_response_of_a_band_is_the_mean_of_its_contrasts():
    rng = np.random.default_rng(0)
    y, observed, groups = rng.normal(size=(40, 64)), rng.random((40, 64)) > 0.2, bands(64)[0]
    each = jax.jit(lambda y, seen: local_contrasts(y, seen, None, 64))(y, observed).response
    banded = jax.jit(lambda y, seen: local_contrasts(y, seen, None, 64, groups))(y, observed)
    autocorrelation = np.maximum(1 - np.arange(64) / 5, 0)
    expected = groups @ each @ autocorrelation
    np.testing.assert_allclose(banded.response @ autocorrelation, expected, rtol=0.15)


def test_partials_are_levinsons_and_the_last_sets_the_slow_power():
    power = 1 / (1 + (FREQUENCIES / 0.2) ** 8)
    power /= power.mean()
    autocorrelation = np.cos(2 * np.pi * np.outer(range(5), FREQUENCIES)) @ power / len(power)
    partials = np.asarray(partials_of(jax.numpy.asarray(power), 4))
    expected = levinson_durbin(autocorrelation, 3, isacov=True)[2][1:]
    np.testing.assert_allclose(partials[:3], expected, atol=1e-10)
    assert np.prod((1 + partials) / (1 - partials)) == pytest.approx(power[0])


def test_slow_noise_under_white_noise_is_found_in_repeats():
    y = TRUTH + 0.2 * signal.lfilter([1, -0.5], [1, -0.85], white())
    assert score(sx.fit(y).values, y) < 1.2


def unit(values):
    return values / values.std()


SMOOTH = unit(ndimage.gaussian_filter1d(white(3), 3))
SPIKES = unit(ndimage.gaussian_filter1d(1.0 * (white(4) > 2), 1.5))


@pytest.mark.parametrize(
    "truth",
    [
        SMOOTH,
        SMOOTH + SMOOTH[0, ::-1],
        SPIKES + 3 * TRUTH,
        np.sin(0.5 * np.arange(D) + white()[:, :1]),
    ],
    ids=["smooth", "half shared", "sparse", "tone"],
)
def test_signal_in_white_noise_is_not_taken_for_filtered_noise(truth):
    y = truth + 0.05 * white()
    result = sx.fit(y)
    assert type(result.noise) is sx.AR1
    assert np.mean((result.values - truth) ** 2) <= np.mean((y - truth) ** 2)


def test_what_the_curves_share_is_signal_even_with_the_spectrum_of_noise():
    truth = 5 * noise()[0, ::-1]
    y = truth + noise("Moving average of 5")
    assert spectral(y, np.ones((N, D))).scale == pytest.approx(0.2, rel=0.1)
    assert score(sx.fit(y).values, y, truth) < 1.2


def test_doubt_is_reported_with_its_remedy():
    ambiguous, kept = sx.fit(SMOOTH + 0.05 * white()), sx.fit(TRUTH + noise(), criterion="reml")
    for result in (ambiguous, kept):
        assert (result.status == sx.Status.UNRESOLVED).all()
        assert "12 UNRESOLVED" in repr(result) and "`noise=`" in repr(result)
    assert np.min(kept.edf) > D / 2
    given = sx.fit(TRUTH + noise(), noise=sx.White())
    without_noise = sx.fit(TRUTH * np.arange(1.0, N + 1)[:, None])
    for result in (given, without_noise):
        assert not (result.status == sx.Status.UNRESOLVED).any() and "remedy" not in repr(result)


def test_unusable_curves_leave_the_rest_alone():
    y, weights = TRUTH + noise(), np.ones((N, D))
    y[:3] = np.nan
    expected = spectral(y, weights)
    y[1], y[2], y[2, 5] = 7.0, white()[0], np.inf
    found = spectral(y, weights)
    np.testing.assert_allclose(found.noise.partials, expected.noise.partials, atol=1e-9)
    assert found.scale == pytest.approx(float(expected.scale))
    status = weighted_fit(y, weights).status
    assert (status[0], status[2]) == (sx.Status.TOO_FEW_POINTS, sx.Status.INVALID)


@pytest.mark.parametrize(
    ("y", "status"), [(5 + X**3, sx.Status.CONSTANT), (np.nan * X, sx.Status.TOO_FEW_POINTS)]
)
def test_curves_that_say_nothing_are_white(y, status):
    found = spectral(np.tile(y, (N, 1)), np.ones((N, D)))
    assert found.status == status and not np.any(found.noise.partials) and 0 <= found.scale < 1


@pytest.mark.slow
def test_float32_in_any_units(default_float32):
    y = TRUTH + noise()
    with jax.enable_x64(True):
        exact = np.asarray(sx.fit(y).noise.partials)
    for factor, shift in ((1, 0), (1e12, 0), (1e-12, 0), (1, 100)):
        found = sx.fit(factor * y + shift).noise.partials
        assert found.dtype == np.float32
        np.testing.assert_allclose(found, exact, atol=0.01)


@pytest.mark.slow
def test_gradient_matches_finite_differences():
    def total(y):
        found = spectral(y, np.ones((N, D)))
        return found.noise.partials.sum() + found.scale

    y, direction = TRUTH + noise(), noise("Moving average of 5")[::-1]
    y[0], y[1], y[2:, ::97], direction[1] = np.nan, 1.0, np.nan, 0
    slope = np.sum(np.asarray(jax.jit(jax.grad(total))(y)) * direction)
    above, below = (total(y + h * direction) for h in (1e-6, -1e-6))
    assert slope == pytest.approx(float(above - below) / 2e-6, rel=1e-4)


@pytest.mark.slow
def test_a_large_sharded_batch_is_sampled_and_never_gathered():
    script = """
import re, jax, numpy as np
import smoothax as sx
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
white = np.random.default_rng(0).normal(size=(1000, 302))
y = (np.sin(np.arange(300) / 20) + (white[:, 2:] + white[:, 1:-1] + white[:, :-2]) / 9).astype("f")
y[:, ::70] = np.nan
y = jax.device_put(y, jax.NamedSharding(jax.make_mesh((2,), ("curves",)), jax.P("curves")))
for call in (lambda y: sx.fit(y, alphas=1.0), lambda y: sx.estimate_noise(y, sx.Spectral())):
    program = jax.jit(call).lower(y).compile()
    assert not re.search("all-gather|all-to-all|collective-permute", program.as_text())
    assert np.allclose(program(y).noise.autocorrelation([1, 2, 3]), [2 / 3, 1 / 3, 0], atol=0.07)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_the_benchmark_scores_a_folder(tmp_path, capsys):
    y = TRUTH + noise()
    np.savez(tmp_path / "waves.npz", y=y, truth=TRUTH)
    np.savez(tmp_path / "blank.npz", noise=noise())
    recordings.main([str(tmp_path)])
    _, _, row, mean, worst = (line.split(" | ") for line in capsys.readouterr().out.splitlines())
    assert row[0] == "| `waves`" and mean[0].startswith("| Geometric mean")
    assert worst[2:7] == mean[2:7] == row[2:7]
    assert float(row[4]) == pytest.approx(score(sx.fit(y).values, y), rel=0.02)
