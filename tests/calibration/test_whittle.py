"""`calibrate(method="spectrum")`, and the warning of the moments."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import signal

import smoothax as sx

RNG = np.random.default_rng(0)
WHITE = RNG.normal(size=(30, 1200))
LOW_PASS = signal.lfilter(*signal.bessel(4, 0.3), WHITE)[:, 200:] + 0.01 * WHITE[::-1, 200:]


def ar1(rho, *shape):
    shocks = np.random.default_rng(1).normal(size=(*shape[:-1], shape[-1] + 100))
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], shocks)[..., 100:]


def by_spectrum(samples, *noise, **options):
    return sx.calibrate(samples, *noise, method="spectrum", **options)


def test_it_is_efficient_and_its_errors_and_test_hold():
    count, samples = 400, 2 * ar1(0.6, 400, 40, 60) + RNG.normal(0, 50, (400, 40, 1))
    found = jax.vmap(by_spectrum)(samples)
    errors, bound = found.noise.rho - 0.6, np.sqrt(0.64 / 2400)
    assert abs(errors.mean()) < 0.25 * bound
    assert errors.std() < 1.25 * bound
    assert found.scale.mean() == pytest.approx(2, rel=0.005)
    margin = 3 * np.sqrt(0.05 * 0.95 / count)
    assert np.mean(np.abs(errors) > 1.96 * found.stderr()[:, 0]) == pytest.approx(0.05, abs=margin)
    assert np.mean(found.p_value < 0.05) == pytest.approx(0.05, abs=margin)


@pytest.mark.slow
def test_filtered_noise_gets_its_own_autocorrelation_and_the_right_alpha(default_float32):
    found = by_spectrum(LOW_PASS, sx.Spectral())
    own = [np.mean(LOW_PASS[:, k:] * LOW_PASS[:, : 1000 - k]) / LOW_PASS.var() for k in range(7)]
    np.testing.assert_allclose(found.noise.autocorrelation(np.arange(7)), own, atol=0.02)
    assert float(found.scale) == pytest.approx(LOW_PASS.std(), rel=0.02)
    assert "by their spectrum" in repr(found)
    truth = np.sin(np.arange(1000) / 50)
    y = truth + LOW_PASS
    best = min(
        np.mean((sx.smooth(y, a, sx.whittaker(3)) - truth) ** 2) for a in np.logspace(5, 9, 9)
    )
    assert np.mean((sx.fit(y, noise=found.noise).values - truth) ** 2) < 1.3 * best
    risk = sx.plugin_risk(y[0], 5.0, sx.Penalty((1, 2), noise=found.noise), found)
    assert 0 < risk < 1
    plt.close(sx.plot.autocorrelation(LOW_PASS, found).figure)
    with pytest.raises(ValueError, match="moments"):
        sx.research.plugin_roughness_law(found, np.ones(len(found.omega)))

    hum = WHITE[:, :1000] + np.sin(np.arange(1000) / 3 + 9 * WHITE[:, -1:])
    assert float(by_spectrum(hum, sx.Spectral()).scale) == pytest.approx(hum.std(), rel=0.02)


def test_a_wrong_family_is_rejected_and_the_moments_say_so():
    assert by_spectrum(LOW_PASS).p_value < 1e-6
    with pytest.warns(RuntimeWarning, match='contradicts `samples`.*method="spectrum"'):
        sx.calibrate(LOW_PASS)


@pytest.mark.slow
def test_gaps_a_given_scale_bounds_and_derivatives():
    samples = np.where(RNG.random((30, 1000)) < 0.2, np.nan, 3 * ar1(0.6, 30, 1000))
    found = by_spectrum(samples)
    assert abs(found.noise.rho - 0.6) < 3 * found.stderr()[0] < 0.03
    bounded = by_spectrum(samples, bounds=(0, 0.5))
    assert (bounded.noise.rho, bounded.status) == (0.5, sx.Status.AT_BOUND)
    known = by_spectrum(samples, scale=3.0)
    assert known.scale == 3
    assert abs(known.noise.rho - 0.6) < 3 * known.stderr()[0] < 3 * found.stderr()[0]

    def rho(t):
        return by_spectrum(samples + t * WHITE[:, :1000]).noise.rho

    assert float(jax.grad(rho)(1.0)) == pytest.approx(float(rho(1.001) - rho(0.999)) / 0.002, 1e-4)


@pytest.mark.parametrize(
    ("samples", "options", "message"),
    [
        (np.ones((30, 1000)), {}, "constant"),
        (np.tile(WHITE[0, :60], (40, 1)), {}, "copies"),
        (np.full((30, 1000), np.nan), {}, "too few points"),
        (np.full((30, 1000), np.inf), {}, "infinite"),
        (WHITE[:3, :20], {}, "too few points"),
        (LOW_PASS, {"location": 9}, "are for"),
        (LOW_PASS, {"weighting": "efficient"}, "are for"),
    ],
)
def test_bad_input_is_named(samples, options, message):
    with pytest.raises(ValueError, match=message):
        by_spectrum(samples, **options)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["moments", "spectrum"])
def test_a_bad_traced_scale_is_invalid(method):
    calibrated = jax.jit(lambda scale: sx.calibrate(WHITE, scale=scale, method=method))
    assert calibrated(1.0).status == sx.Status.OK
    for scale in (-1.0, 0.0, np.nan, np.inf):
        result = calibrated(scale)
        assert result.status == sx.Status.INVALID and np.isnan(result.noise.rho)
