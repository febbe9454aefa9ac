"""Overdispersed and binomial counts, against Newton's method on dense matrices."""

import itertools
import pickle

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reference import assert_slope, dense_penalty, relative_error
from scipy.optimize import linprog
from scipy.special import expit, xlogy

import smoothax as sx

D, ALPHA, SECOND = 50, 30.0, sx.whittaker(2)
RNG, T = np.random.default_rng(0), np.linspace(0, 1, D)
TRIALS = RNG.integers(5, 40, D).astype(float)
CHANCE = expit(2 * np.sin(7 * T) - 1)
SUCCESSES = RNG.binomial(TRIALS.astype(int), CHANCE, (3, D)).astype(float)
COUNTS = RNG.poisson(TRIALS * CHANCE * RNG.gamma(3, 1 / 3, (3, D))).astype(float)
SUCCESSES[0, 10:14] = COUNTS[0, 10:14] = np.nan
Y = {"binomial": SUCCESSES, "quasipoisson": COUNTS}
both = pytest.mark.parametrize("likelihood", Y)


def fit(y, likelihood, penalty=SECOND, **options):
    options = {"exposure": TRIALS, "alphas": ALPHA} | options
    return sx.fit(y, penalty, likelihood=likelihood, **options)


def dense(y, likelihood, alpha=ALPHA, exposure=TRIALS, weights=1, penalty=SECOND, x=None):
    """A penalised GLM, by iteratively reweighted least squares."""
    binomial, matrix = likelihood == "binomial", alpha * dense_penalty(penalty, len(y), x)
    size, y = np.where(np.isnan(y), 0, exposure * weights), np.nan_to_num(y) * weights
    theta, seen = np.zeros(len(y)), size > 0
    for _ in range(50):
        values = expit(theta) if binomial else np.exp(theta)
        gain = values * (1 - values) if binomial else values
        mean, inverse = size * values, np.linalg.inv(np.diag(size * gain) + matrix)
        theta = inverse @ (size * gain * theta + y - mean)
    leverages = (np.diag(inverse) * size * gain)[seen]
    squares = (y - mean)[seen] ** 2 / (size * gain)[seen]
    kinds = [(y, mean), (size - y, size - mean)][: 1 + binomial]
    deviance = 2 * sum(np.sum(xlogy(a, a) - xlogy(a, b) - a + b) for a, b in kinds)
    misfit, nullity = deviance + theta @ matrix @ theta, 1 if penalty.periodic else 2
    dispersion = squares.sum() / np.sum(1 - leverages)
    if not binomial:  # points that expect few counts have less say
        say = mean[seen] / (mean[seen] + misfit / (np.count_nonzero(y) - 2))
        dispersion = say @ squares / (say @ (1 - leverages))
    return {
        "values": values,
        "edf": leverages.sum(),
        "scale": np.sqrt(dispersion),
        "stderr": gain * np.sqrt(np.diag(inverse) * (1 if binomial else dispersion)),
        "reml": misfit
        - np.linalg.slogdet(inverse)[1]
        - np.log(np.linalg.eigvalsh(matrix)[nullity:]).sum(),
    }


def assert_agrees(result, wanted, row=...):
    for name in ("values", "edf", "scale"):
        assert relative_error(np.asarray(getattr(result, name))[row], wanted[name]) < 1e-8
    assert relative_error(np.asarray(result.stderr())[row], wanted["stderr"]) < 1e-8


@both
def test_at_a_given_alpha(likelihood):
    result = fit(Y[likelihood], likelihood)
    assert (result.status == sx.Status.OK).all() and result.likelihood == likelihood
    for k, y in enumerate(Y[likelihood]):
        assert_agrees(result, dense(y, likelihood), k)


@pytest.mark.slow
@both
@pytest.mark.parametrize(
    "options",
    [
        {"x": np.cumsum(TRIALS)},
        {"penalty": sx.whittaker(2, periodic=True)},
        {"weights": np.arange(D) % 4 / 2},
    ],
    ids=["uneven", "periodic", "weights"],
)
def test_with_options(likelihood, options):
    y = Y[likelihood][0]
    assert_agrees(fit(y, likelihood, **options), dense(y, likelihood, **options))


@pytest.mark.slow
def test_single_trials_and_weighted_proportions_equal_their_totals():
    y, trials = SUCCESSES[1], TRIALS.astype(int)
    wanted, x = dense(y, "binomial")["values"], np.repeat(np.arange(D), trials)
    outcomes = np.concatenate([np.arange(n) < k for k, n in zip(y, trials, strict=True)])
    assert relative_error(fit(outcomes, "binomial", exposure=None, x=x).values, wanted[x]) < 1e-8
    weighted = fit(y / TRIALS, "binomial", exposure=None, weights=TRIALS)
    assert relative_error(weighted.values, wanted) < 1e-8


@pytest.mark.slow
def test_binomial_reml_is_minimised_and_failures_mirror_successes():
    y = np.stack([SUCCESSES[1], TRIALS - SUCCESSES[1]])
    result = fit(y, "binomial", alphas=None, criterion="reml")
    scores = [dense(y[0], "binomial", f * float(result.alpha[0]))["reml"] for f in (0.99, 1, 1.01)]
    assert np.argmin(scores) == 1 and result.score[0] == pytest.approx(scores[1], rel=1e-8)
    np.testing.assert_allclose(fit(y, "binomial", alphas=None).values.sum(0), 1, rtol=1e-6)


@pytest.mark.slow
@both
def test_error_and_coverage(likelihood):
    rng, t, size = np.random.default_rng(0), np.linspace(0, 1, 300), (2, 64, 300)
    if likelihood == "binomial":
        truth, exposure = expit(2 * np.sin(9 * t)), 20
        y, later = rng.binomial(exposure, truth, size).astype(float)
    else:  # with a variance of 5 times the mean
        truth, exposure = 20 * np.exp(np.sin(9 * t)), 1
        y, later = rng.poisson(rng.gamma(truth / 4, 4, size)).astype(float)

    def error(**options):
        result = sx.fit(y, likelihood=likelihood, exposure=exposure, **options)
        return result, np.mean((result.values - truth) ** 2)

    def inside(values, **options):
        low, high = result.band(**options)
        return np.asarray((low <= values) & (values <= high))

    result, found = error()
    assert found < 1.2 * min(error(alphas=a)[1] for a in np.geomspace(1e5, 1e11, 19))
    assert inside(truth).mean() > 0.92 and inside(later / exposure, prediction=True).mean() > 0.92
    assert inside(truth, simultaneous=True).all(-1).mean() > 0.87  # 3 standard errors of 64 curves
    assert np.mean(result.scale**2) == pytest.approx(1 if likelihood == "binomial" else 5, rel=0.05)


@pytest.mark.slow
@both
def test_draws_and_derivatives(likelihood):
    y = Y[likelihood][0] + 99 * TRIALS * CHANCE  # many more counts, with the same scatter
    result = fit(y, likelihood, exposure=100 * TRIALS, alphas=1e3, x=T)
    draws, slope = np.asarray(result.sample(jax.random.key(0), 4000)), result.derivative()
    assert draws.min() > 0 and (likelihood != "binomial" or draws.max() < 1)
    assert relative_error(slope.values, sx.derivative(result.values, x=T)) < 1e-8
    # The spread of 4,000 draws is good to 1.1%, and the delta method to a few percent here.
    assert relative_error(draws.std(0), result.stderr()) < 0.1
    assert relative_error(np.std(sx.derivative(draws, x=T), 0), slope.stderr()) < 0.1


@pytest.mark.slow
@both
@pytest.mark.parametrize("alphas", [ALPHA, None])
@pytest.mark.sampled
def test_gradients(likelihood, alphas):
    def edge(y):
        return fit(y, likelihood, alphas=alphas).band()[1]

    assert_slope(edge, (0.9 * Y[likelihood][0] + 0.1,), rtol=1e-4, step=1e-4)


@pytest.mark.slow
@both
def test_vmap_and_float32(likelihood):
    def run(y):
        result = fit(y, likelihood, exposure=TRIALS.astype(y.dtype), alphas=None)
        return result.values, *result.band(prediction=True)

    wanted = np.array(run(Y[likelihood]))
    assert relative_error(np.array(jax.jit(jax.vmap(run))(Y[likelihood])), wanted) < 1e-8
    with jax.enable_x64(False):
        rounded = np.array(run(Y[likelihood].astype(np.float32)))
    assert rounded.dtype == np.float32 and relative_error(rounded, wanted) < 1e-3


@pytest.mark.slow
@both
def test_containers_and_storage(likelihood, tmp_path):
    y, trials = Y[likelihood], np.tile(TRIALS, (3, 1))
    wanted = dense(y[0], likelihood)
    frame = fit(pd.DataFrame(y.T), likelihood, exposure=pd.DataFrame(trials.T))
    assert relative_error(pickle.loads(pickle.dumps(frame)).stderr()[0], wanted["stderr"]) < 1e-8
    cube, exposure = xr.DataArray(y.T, dims=("t", "k")), xr.DataArray(TRIALS, dims="t")
    for held in (cube, cube.chunk(k=2)):
        result = fit(held, likelihood, exposure=exposure, axis="t")
        assert result.criterion == frame.criterion
        assert relative_error(np.asarray(result.band()[1]), np.asarray(frame.band()[1])) < 1e-8
    results = fit([y[0], y[1, :41]], likelihood, exposure=[TRIALS, TRIALS[:41]])
    assert_agrees(results[1], dense(y[1, :41], likelihood, exposure=TRIALS[:41]))
    eqx.tree_serialise_leaves(tmp_path / "fit.eqx", fit(y, likelihood))
    loaded = eqx.tree_deserialise_leaves(tmp_path / "fit.eqx", fit(y[::-1], likelihood))
    assert_agrees(loaded, wanted, 0)


@both
def test_a_likelihood_without_a_maximum(likelihood):
    y = Y[likelihood].copy()
    y[0] *= 0  # which keeps the gap
    y[1] = TRIALS * (T > 0.5 if likelihood == "binomial" else T == 1)
    result = fit(y, likelihood)
    assert list(result.status) == [sx.Status.UNIDENTIFIED] * 2 + [sx.Status.OK]
    assert np.isfinite(result.values).all() and result.values[0].max() < 1e-8


@pytest.mark.slow
@both
@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.filterwarnings("ignore:Gaps were filled")
def test_separation_is_that_of_a_linear_program(likelihood, order):
    """Every curve of 6 points, each with 0, 1 or 2 successes in 2 trials, or a gap."""
    y = np.array(list(itertools.product([0, 1, 2, np.nan], repeat=6)))
    y = y[np.isfinite(y).sum(-1) > order]
    basis = np.vander(np.arange(6.0), order)

    def recedes(y):
        signs = (y == 2) * (likelihood == "binomial") - (y == 0).astype(float)
        rising, level = signs[:, None] * basis, basis[(signs == 0) & ~np.isnan(y)]
        return linprog(-rising.sum(0), -rising, np.zeros(6), level, level[:, 0] * 0, (-1, 1)).fun

    status = fit(y, likelihood, sx.whittaker(order), exposure=2, axis=-1).status
    assert list(status == sx.Status.UNIDENTIFIED) == [recedes(one) < -1e-6 for one in y]


@pytest.mark.slow
def test_bad_binomial_curves_under_jit():
    y, trials = np.repeat(SUCCESSES[1:2], 6, 0), np.tile(TRIALS, (6, 1))
    y[1, 5], y[2, 5], y[3], trials[4, 5], trials[5, 5] = -1, 99, y[3] / TRIALS, 99.5, -1
    result = jax.jit(lambda y, n: fit(y, "binomial", exposure=n))(y, trials)
    assert list(result.status) == [sx.Status.OK] + [sx.Status.INVALID] * 5
    assert np.isnan(result.values[1:]).all()
    assert_agrees(result, dense(y[0], "binomial"), 0)


@pytest.mark.parametrize(
    ("y", "exposure", "message"),
    [
        (-SUCCESSES, TRIALS, "`y` must hold counts of at least 0"),
        (SUCCESSES, -TRIALS, "`exposure` must be finite and at least 0"),
        (SUCCESSES, TRIALS + 0.5, "whole numbers of trials"),
        (SUCCESSES, np.where(T > 0.9, np.nan, TRIALS), "`exposure` must be finite"),
        (SUCCESSES + 40, TRIALS, "must not exceed `exposure`"),
        (SUCCESSES, None, "1 by default. Pass the number of trials"),
        (SUCCESSES / TRIALS, TRIALS, "successes, not proportions"),
        (SUCCESSES / TRIALS, None, "successes, not proportions"),
    ],
    ids=range(8),
)
def test_binomial_refusals(y, exposure, message):
    with pytest.raises(ValueError, match=message):
        fit(y, "binomial", exposure=exposure)
