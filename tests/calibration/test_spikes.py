"""Spikes in the blanks, and blanks that hardly determine the model."""

import jax
import numpy as np
import pytest
from recipes import ONE, close

import smoothax as sx
from smoothax import research
from smoothax._calibration._spikes import spikes_matter

CLEAN = np.asarray(sx.AR1(0.6).sample(jax.random.key(0), (40, 500)))
PLACES = np.random.default_rng(0).integers(0, 500, (40, 1))


@pytest.mark.sampled
@pytest.mark.parametrize("method", ["moments", "spectrum"])
def test_spikes_warn_or_are_left_out(method):
    wanted = sx.calibrate(CLEAN, method=method)
    with pytest.warns(RuntimeWarning, match="robust=True"):
        assert sx.calibrate(CLEAN + 20 * (np.arange(500) == PLACES), method=method).noise.rho < 0.4
    for height, width in ((0, 1), (20, 1), (-1e30, 1), (20, 3)):
        spiked = CLEAN + height * ((np.arange(500) - PLACES) % 500 < width)
        found = sx.calibrate(spiked, method=method, robust=True)
        assert found.status == sx.Status.OK
        assert abs(found.noise.rho - wanted.noise.rho) < wanted.stderr()[0]
        assert abs(found.stderr() / wanted.stderr() - 1) < 0.1


@pytest.mark.parametrize(("height", "width"), [(20, 2), (10, 3), (20, 4)])
def test_bursts_warn_too(height, width):
    with pytest.warns(RuntimeWarning, match="robust=True"):
        sx.calibrate(CLEAN + height * ((np.arange(500) - PLACES) % 500 < width))


@pytest.mark.parametrize("height", [5, 10, 20, 100])
def test_jumps_are_no_spikes(height):
    assert not spikes_matter(CLEAN + height * (np.arange(500) // 50 % 2))


@pytest.mark.slow
def test_the_robust_derivatives_are_finite_differences():
    spiked = CLEAN + 20 * (np.arange(500) == PLACES)
    found, h = sx.calibrate(spiked, robust=True), 1e-5
    kept = np.where(np.arange(500) == PLACES, np.nan, CLEAN) / float(found.scale)
    low, high = (research.moments(kept, sx.AR1(found.noise.rho + k)) for k in (-h, h))
    # These are the sample's moments, which are within 3% of their expectation.
    np.testing.assert_allclose(found.gamma[:, 0], np.nanmean(high - low, (0, 1)) / (2 * h), 0.03)

    def rho(step):
        return sx.calibrate(spiked + step * np.roll(CLEAN, 1, 1), robust=True).noise.rho

    close(jax.jit(jax.grad(rho))(0.0), (rho(h) - rho(-h)) / (2 * h), 1e-4)


def test_coarse_steps_are_no_spikes():
    coarse = np.round(0.5 * CLEAN)
    assert sx.calibrate(coarse, robust=True).count > 0.99 * sx.calibrate(coarse).count


@pytest.mark.slow
def test_the_risk_holds_wherever_a_short_record_is_ok():
    def smoothed(noise):
        return sx.smooth(ONE, 2.0, sx.Penalty((1, 2, 3), noise=noise))

    def risks(record):
        found = sx.calibrate(record)
        risk = sx.plugin_risk(ONE, 2.0, sx.Penalty((1, 2, 3), noise=found.noise), found)
        return found.status, risk, ((smoothed(found.noise) - smoothed(sx.AR1(0.6))) ** 2).sum()

    records = sx.AR1(0.6).sample(jax.random.key(0), (300, 150))
    status, risk, loss = map(np.asarray, jax.jit(jax.vmap(risks))(records))
    ok = status == sx.Status.OK
    assert ok.mean() > 0.5 and 0.5 < risk[ok].mean() / loss[ok].mean() < 2
    with pytest.warns(RuntimeWarning, match="hardly determines"):
        assert np.isfinite(risks(records[np.argmax(status == sx.Status.UNRESOLVED)])[1])
