"""Periodic penalties, against the FFT and dense cyclic matrices."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from reference import (
    assert_slope,
    dense_penalty,
    dense_smooth,
    dense_smoother,
    noisy_curves,
    relative_error,
)

import smoothax as sx

D = 48
Y, RNG = noisy_curves(3, D), np.random.default_rng(1)
GAPPED = Y.copy()
GAPPED[0, :4] = GAPPED[0, -3:] = GAPPED[1, 20:25] = np.nan
WEIGHTS = RNG.uniform(0.2, 3, D)
RING = sx.whittaker(2, periodic=True)
MIXED = sx.Penalty((1, 2, 3), noise=sx.AR1(0.6), eta=0.7, periodic=True)
BLIND = sx.Penalty(2, periodic=True)  # to a period of 3, which fits into D


@pytest.mark.parametrize(
    "penalty", [RING, sx.whittaker(6, periodic=True), MIXED, BLIND], ids=range(4)
)
def test_it_equals_the_fft(penalty):
    y = 3 + noisy_curves(501)
    for alpha in (0, 1e-6, 1, 1e4, 1e8) + (1e14, 1e24) * (penalty is not BLIND):
        response = np.asarray(penalty.response(np.fft.rfftfreq(len(y)), alpha))
        wanted = np.fft.irfft(np.fft.rfft(y) * response, len(y))
        assert relative_error(sx.smooth(y, alpha, penalty), wanted) < 1e-10
        if penalty is RING:
            assert relative_error(sx.smooth(y.astype("float32"), alpha, penalty), wanted) < 1e-5


@pytest.mark.sampled
def test_gaps_across_the_seam(backend):
    values = sx.smooth(GAPPED, 30.0, RING, weights=WEIGHTS)
    for k in range(3):
        assert relative_error(values[k], dense_smooth(GAPPED[k], 30, RING, WEIGHTS)) < 1e-11


@pytest.mark.parametrize("scheme", ["simultaneous", "sequential"])
def test_a_profile_and_strengths(scheme):
    penalty = sx.Penalty((1, 2), strengths=(2, 1), eta=0.5, profile={1: WEIGHTS}, periodic=True)
    wanted = dense_smooth(GAPPED[0], 3, penalty, scheme=scheme)
    assert relative_error(sx.smooth(GAPPED[0], 3.0, penalty, scheme=scheme), wanted) < 1e-11


def test_the_widest_order_may_be_off():
    penalty = sx.Penalty((1, 3), strengths=(1, 0), eta=0, periodic=True)
    assert (
        relative_error(sx.smooth(GAPPED[0], 3.0, penalty), dense_smooth(GAPPED[0], 3, penalty))
        < 1e-11
    )


@pytest.mark.parametrize(
    ("penalty", "criterion"),
    [(MIXED, "reml"), (BLIND, "reml"), (RING, "loo"), (RING, "vcurve")],
    ids=range(4),
)
@pytest.mark.sampled
def test_criteria(penalty, criterion):
    y, w = np.nan_to_num(GAPPED[0]), WEIGHTS * ~np.isnan(GAPPED[0])
    matrix, n = dense_penalty(penalty, D), np.count_nonzero(w)

    def sums(alpha):
        z = dense_smoother(penalty, alpha, w) @ y
        return np.array([w @ (y - z) ** 2, z @ matrix @ z])

    smoother, powers = dense_smoother(penalty, 3, w), np.linalg.eigvalsh(3 * matrix)
    free = n - np.sum(powers < 1e-9)
    wanted = {
        "reml": free * np.log(sums(3) @ [1, 3] / free)
        + np.linalg.slogdet(np.diag(w) + 3 * matrix)[1]
        - np.log(powers[powers > 1e-9]).sum(),
        "loo": w @ ((y - smoother @ y) / (1 - np.diag(smoother))) ** 2 / n,
        "vcurve": np.hypot(*np.log(sums(3 * np.exp(1e-5)) / sums(3 * np.exp(-1e-5)))) / 2e-5,
    }
    found = sx.score(GAPPED[0], 3.0, penalty, weights=WEIGHTS, criterion=criterion)
    assert found == pytest.approx(wanted[criterion], rel=1e-7)


@pytest.mark.slow
def test_fit_and_its_band_under_correlated_noise():
    result = sx.fit(GAPPED, RING, noise=sx.AR1(0.3), weights=WEIGHTS)
    result = pickle.loads(pickle.dumps(result))
    assert "periodic=True" in repr(result) and (result.status == sx.Status.OK).all()
    y, w = np.nan_to_num(GAPPED[0]), WEIGHTS * ~np.isnan(GAPPED[0])
    noise = np.sqrt(np.outer(w, w)) * 0.3 ** np.abs(np.arange(D) - np.arange(D)[:, None])

    def dense(alpha):
        inverse = np.linalg.inv(np.diag(w) + alpha * dense_penalty(RING, D))
        rss, left = w @ (y - inverse @ (w * y)) ** 2, np.count_nonzero(w) - np.sum(inverse * noise)
        return rss / left**2, rss / left, inverse

    alpha = float(result.alpha[0])
    gcv, variance, inverse = dense(alpha)
    assert gcv < min(dense(alpha * 1.01)[0], dense(alpha / 1.01)[0])
    assert (result.score[0], result.edf[0]) == pytest.approx((gcv, np.diag(inverse) @ w), rel=1e-9)
    bias = (inverse - inverse * w @ inverse) * np.sum(inverse * noise) / (np.diag(inverse) @ w)
    wanted = np.sqrt(variance * np.diag(inverse @ noise @ inverse + bias))
    assert relative_error(result.stderr()[0], wanted) < 1e-9


@pytest.mark.parametrize("gap", [slice(500), slice(-500, None)], ids=["first", "last"])
def test_a_long_gap_at_the_seam_in_float32(gap):
    y = np.sin(2 * np.pi * np.arange(4000) / 4000) + 0.01 * RNG.normal(size=4000)
    y[gap], penalty = np.nan, sx.whittaker(3, periodic=True)
    exact, rounded = (
        sx.fit(y.astype(dtype), penalty, noise=sx.White(), alphas=1e8) for dtype in "df"
    )
    assert relative_error(rounded.values, exact.values) < 1e-4
    np.testing.assert_allclose(rounded.stderr(), exact.stderr(), rtol=1e-3)


@pytest.mark.slow
def test_derivatives():
    def smoothed(y, alpha, weights):
        return sx.smooth(y, alpha, RING, weights=weights)

    assert_slope(smoothed, (GAPPED, np.array(3.0), WEIGHTS))


@pytest.mark.slow
def test_derivatives_of_the_score_and_the_band():
    def outputs(alpha, rho):
        result = sx.fit(Y[0], RING, noise=sx.AR1(rho), alphas=alpha)
        return result.band()[0] + 100 * result.score

    assert_slope(outputs, (np.array(3.0), np.array(0.2)))


@pytest.mark.slow
def test_the_other_verbs():
    spiked = np.sin(2 * np.pi * np.arange(D) / D) + 0.05 * RNG.normal(size=D) + 9 * np.eye(D)[5]
    robust = sx.reweight(spiked, 30.0, RING)
    assert robust.weights[5] == 0
    assert relative_error(robust.values, dense_smooth(spiked, 30, RING, robust.weights)) < 1e-9
    alpha = float(sx.alpha_for_edf(Y[0], 7, RING))
    assert np.trace(dense_smoother(RING, alpha, np.ones(D))) == pytest.approx(7)
    tuned = sx.tune(Y[0], sx.Penalty((1, 2), eta=0, periodic=True), noise=sx.White(), steps=5)
    assert (
        relative_error(tuned.values, dense_smooth(Y[0], float(tuned.alpha), tuned.penalty)) < 1e-9
    )


def test_positions_fold_several_periods_into_one():
    wanted = sx.smooth(Y.mean(0), 1.0, RING)
    folded = pd.Series(Y.ravel(), np.tile(np.arange(D), 3))
    assert relative_error(sx.smooth(folded, 3.0, RING), np.tile(wanted, 3)) < 1e-12
    smoothed = jax.jit(lambda x: sx.smooth(Y.mean(0), 1.0, RING, x=x))
    assert relative_error(smoothed(np.arange(D) / 4), wanted) < 1e-12
    assert np.isnan(smoothed(WEIGHTS)).all() and np.isnan(smoothed(np.arange(D) // 2.0)).all()


@pytest.mark.parametrize(
    ("call", "culprit"),
    [
        (lambda: sx.smooth(Y, 1.0, RING, max_gap=2), "`max_gap`"),
        (lambda: sx.fit(Y, RING, extrapolate=False), "`extrapolate=False`"),
        (lambda: sx.smooth(Y, 1.0, RING, x=np.cumsum(WEIGHTS)), "`x`"),
        (lambda: sx.fit(Y, RING, scheme="sequential"), "`scheme"),
        (lambda: sx.whittaker(profile=np.arange(D), periodic=True), "`profile`"),
        (
            lambda: sx.fit(Y, sx.whittaker(profile=WEIGHTS, periodic=True), criterion="reml"),
            "`profile`",
        ),
    ],
)
def test_refusals(call, culprit):
    with pytest.raises(ValueError, match=f"`periodic=True`.*{culprit}"):
        call()
