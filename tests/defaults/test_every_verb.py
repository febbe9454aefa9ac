"""Every verb as users run it: in float32, with XLA's optimisations and JAX's default flags.

`conftest.py` changes those for the whole process, so `make test-promises` uses `--noconftest`.
"""

import faulthandler
import sys

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from quick import trace_quickly
from reference import dense_constrain, dense_smooth, dense_smoother, noisy_curves, relative_error

import smoothax as sx

trace_quickly()

D = 120
Y = noisy_curves(16, D)
GAPPED = np.where(np.random.default_rng(1).random(Y.shape) < 0.1, np.nan, Y)
TRUTH = np.sin(6 * np.pi * np.linspace(0, 1, D)) + np.linspace(0, 1, D)
SECOND = sx.whittaker(2)


def adapted(rho):
    return sx.Penalty((1, 2, 3), noise=sx.AR1(rho))


def dense_gcv(y, alpha):
    smoother = dense_smoother(SECOND, alpha, np.ones(D))
    return ((y - y @ smoother) ** 2).sum(-1) / (D - np.trace(smoother)) ** 2


@pytest.fixture(autouse=True)
def defaults():
    assert not jax.config.jax_enable_x64
    assert not jax.config.read("jax_disable_most_optimizations")


def test_smooth_and_its_gradient():
    values = sx.smooth(GAPPED, 30.0)
    assert values.dtype == "float32"
    assert relative_error(values[3], dense_smooth(GAPPED[3], 30, SECOND)) < 1e-5
    slope = jax.grad(lambda alpha: (sx.smooth(Y[0], alpha) ** 2).sum())(30.0)
    low, high = ((dense_smooth(Y[0], 30 + h, SECOND) ** 2).sum() for h in (-1e-3, 1e-3))
    assert slope == pytest.approx((high - low) / 2e-3, rel=1e-3)


def test_a_profile():
    penalty = sx.whittaker(2, profile=np.where(np.arange(D) < 60, 0.1, 1e8))
    result = sx.fit(GAPPED, penalty, noise=sx.White(), alphas=3.0)
    assert (result.status == sx.Status.OK).all()
    for values in (result.values, sx.smooth(GAPPED, 3.0, penalty)):
        assert relative_error(values[3], dense_smooth(GAPPED[3], 3, penalty)) < 1e-5


def test_fit_score_and_bands():
    frame = pd.DataFrame(GAPPED.T.astype("float32"))
    result = sx.fit(frame)
    assert (result.status == sx.Status.OK).all()
    low, high = result.band()
    assert (low.le(TRUTH, axis=0) & high.ge(TRUTH, axis=0)).mean(axis=None) > 0.9
    np.testing.assert_allclose(sx.score(Y, 30.0), dense_gcv(Y, 30), rtol=1e-4)


def test_the_gradient_of_score():
    slope = jax.grad(lambda alpha: sx.score(Y[0], alpha))(3.0)
    wanted = (dense_gcv(Y[0], 3.001) - dense_gcv(Y[0], 2.999)) / 0.002
    assert slope == pytest.approx(wanted, rel=1e-3)


def test_slopes_and_draws():
    result = sx.fit(Y + 1e3, SECOND, noise=sx.White(), alphas=1e4)
    slopes = np.gradient(np.eye(D), axis=0, edge_order=2)
    wanted = np.sqrt(np.diag(slopes @ dense_smoother(SECOND, 1e4, np.ones(D)) @ slopes.T))
    found = result.derivative()
    np.testing.assert_allclose(found.stderr()[0] / result.scale[0], wanted, rtol=1e-3)
    np.testing.assert_allclose(found.sample(jax.random.key(0), 2000).std(0), found.stderr(), 0.08)


def test_denoise():
    truth = 1e3 + 3 * (np.arange(D) >= 50) + TRUTH
    result = sx.denoise(GAPPED - TRUTH + truth, noise=sx.White())
    assert result.values.dtype == "float32"
    assert (result.status == sx.Status.OK).all()
    assert np.median((result.values - truth) ** 2) < np.median((Y - TRUTH) ** 2) / 4
    assert (np.diff(result.values[:, [48, 51]]) > 2).all()


def test_tune():
    tuned = sx.tune(Y[0], sx.Penalty((1, 2), eta=0), loss=lambda z: ((z - TRUTH) ** 2).mean())
    errors = [((dense_smooth(Y[0], a, SECOND) - TRUTH) ** 2).mean() for a in (3, 10, 30, 100)]
    assert tuned.score <= min(errors)


def test_alpha_from_a_period_and_from_degrees_of_freedom():
    assert SECOND.response(1 / 20, sx.alpha_for_period(20)) == pytest.approx(0.5, rel=1e-5)
    alpha = float(sx.alpha_for_edf(Y[0], 12))
    assert np.trace(dense_smoother(SECOND, alpha, np.ones(D))) == pytest.approx(12, rel=1e-4)


def test_reweight():
    result = sx.reweight(Y + 9 * (np.arange(D) == 50), 30.0)
    assert not result.weights[:, 50].any()
    assert np.abs(result.values - TRUTH).max() < 0.5


def test_constrain():
    result = sx.constrain(GAPPED, 30.0, lower=0.2, monotone="increasing")
    assert (result.status == sx.Status.OK).all() and result.values.dtype == "float32"
    assert result.values.min() >= 0.2 and np.diff(result.values).min() == 0
    wanted = dense_constrain(GAPPED[3], 30, SECOND, lower=0.2, sign=1)
    assert relative_error(result.values[3], wanted) < 1e-5


def test_counts():
    rate = 30 * np.maximum(TRUTH, 0) ** 2 + 0.01
    counts = np.random.default_rng(0).poisson(rate, Y.shape)
    result = sx.fit(counts, likelihood="poisson")
    assert (result.status == sx.Status.OK).all()
    assert np.mean((result.values - rate) ** 2) < np.mean((counts - rate) ** 2) / 3
    assert result.band()[0].min() > 0


def test_periodic_and_causal():
    ring = sx.whittaker(2, periodic=True)
    assert (
        relative_error(sx.smooth(GAPPED, 30.0, ring)[3], dense_smooth(GAPPED[3], 30, ring)) < 1e-5
    )
    last = dense_smooth(Y[3, :50], 30, SECOND)[-1]
    assert sx.smooth(Y, 30.0, causal=True)[3, 49] == pytest.approx(last, rel=1e-5)


def test_evaluate_and_derivative():
    x = np.linspace(0, 3, D)
    np.testing.assert_allclose(sx.evaluate(np.sin(x), [0.5, 2], x=x), np.sin([0.5, 2]), atol=1e-5)
    np.testing.assert_allclose(sx.derivative(np.sin(x), x=x), np.cos(x), atol=1e-3)


def test_noise_calibration_and_sensitivities():
    blanks = 0.2 * sx.AR1(0.6).sample(jax.random.key(0), (200, D))
    calibration = sx.calibrate(blanks)
    for found in (calibration, sx.estimate_noise(blanks + TRUTH)):
        assert (found.noise.rho, found.scale) == pytest.approx((0.6, 0.2), rel=0.1)
    low, high = (dense_smooth(Y[0], 3, adapted(0.6 + h)) for h in (-0.01, 0.01))
    columns = sx.sensitivity(Y[0], 3.0, adapted(0.6))
    assert relative_error(columns[:, 0], (high - low) / 0.02) < 0.01
    risk = sx.plugin_risk(Y[0], 3.0, adapted(0.6), calibration)
    np.testing.assert_allclose(risk, (columns**2).sum() * calibration.covariance[0, 0], rtol=1e-4)


@pytest.mark.parametrize("x64", [False, True])
def test_a_line_search_ends(x64):
    """It took XLA's optimisations, and a few data sets in a hundred, to make one go on for ever."""
    truth, optimizer = (
        np.sin(6 * np.pi * np.linspace(0, 1, 60)) + np.linspace(0, 1, 60),
        optax.lbfgs(),
    )
    penalty = sx.Penalty((2, 3), noise=sx.AR1(0.3))
    faulthandler.dump_traceback_later(600, exit=True, file=sys.__stderr__)
    with jax.enable_x64(x64):
        for seed in range(100):
            y = noisy_curves(4, 60, seed=seed)
            tuned = sx.tune(
                y, penalty, loss=lambda z: ((z - truth) ** 2).mean(), optimizer=optimizer
            )
            assert tuned.score < ((y - truth) ** 2).mean() / 2
    faulthandler.cancel_dump_traceback_later()


def test_denoise_keeps_exact_steps_but_not_held_noise():
    """In optimised code, and without padding, the difference of two scaled ties need not be 0."""
    noise = jax.random.normal(jax.random.key(0), Y.shape)
    steps, held = (noise.repeat(run, axis=1)[:, :D] for run in (10, 3))
    np.testing.assert_allclose(sx.denoise(steps).values, steps, atol=1e-4)
    assert np.median(sx.denoise(held).edf) < D / 2  # taken as exact, it would keep all D


def test_denoise_of_rounded_readings_does_not_depend_on_their_unit():
    """Which means of them are exactly equal does depend on it."""
    readings = jax.numpy.round(3 * Y)
    expected = sx.denoise(readings).values
    for unit, zero in ((0.37, 0.11), (1.8, 3.2), (0.1, 0)):
        found = (sx.denoise(unit * readings + zero).values - zero) / unit
        np.testing.assert_allclose(found, expected, atol=1e-4)
