"""`fit(likelihood="poisson")`, against Newton's method on dense matrices."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from reference import assert_slope, dense_penalty, relative_error

import smoothax as sx

D = 50
RNG, T = np.random.default_rng(0), np.linspace(0, 1, D)
EXPOSURE = RNG.uniform(20, 200, D)
COUNTS = RNG.poisson(EXPOSURE * np.exp(2 * np.sin(7 * T) - 3.5), (3, D)).astype(float)
COUNTS[0, 10:14] = np.nan
SECOND = sx.whittaker(2)


def fit(y, penalty=SECOND, **options):
    return sx.fit(y, penalty, likelihood="poisson", **options)


def dense(y, alpha, exposure=EXPOSURE, penalty=SECOND, x=None):
    exposure, y = np.where(np.isnan(y), 0, exposure), np.nan_to_num(y)
    matrix, n = alpha * dense_penalty(penalty, len(y), x), np.count_nonzero(exposure)
    theta = np.log((y + 0.5) / np.maximum(exposure, 1))
    for _ in range(50):
        mean = exposure * np.exp(theta)
        inverse = np.linalg.inv(np.diag(mean) + matrix)
        theta = inverse @ (mean * theta + y - mean)
    variances, powers = np.diag(inverse), np.linalg.eigvalsh(matrix)[1 if penalty.periodic else 2 :]
    deviance = 2 * np.sum(mean - y) + 2 * y[y > 0] @ np.log(y[y > 0] / mean[y > 0])
    edf, seen = variances @ mean, exposure > 0
    return {
        "values": np.exp(theta),
        "stderr": np.exp(theta) * np.sqrt(variances),
        "edf": edf,
        "scale": np.sqrt(np.sum((y - mean)[seen] ** 2 / mean[seen]) / (n - edf)),
        "gcv": deviance - 2 * y @ np.log(np.maximum(1 - variances, 1 / n)),
        "aic": deviance + 2 * edf,
        "bic": deviance + np.log(n) * edf,
        "reml": deviance
        + theta @ matrix @ theta
        - np.linalg.slogdet(inverse)[1]
        - np.log(powers).sum(),
    }


@pytest.mark.parametrize(
    "criterion", ["gcv", "reml", *(pytest.param(c, marks=pytest.mark.slow) for c in ("aic", "bic"))]
)
def test_it_finds_the_criterions_minimum(criterion):
    assert (COUNTS == 0).any()
    result = fit(COUNTS, exposure=EXPOSURE, criterion=criterion)
    assert (result.status == sx.Status.OK).all()
    for k, alpha in enumerate(np.asarray(result.alpha)):
        wanted = dense(COUNTS[k], alpha)
        for name in ("values", "edf", "scale"):
            assert relative_error(getattr(result, name)[k], wanted[name]) < 1e-7
        assert relative_error(result.stderr()[k], wanted["stderr"]) < 1e-7
        assert result.score[k] == pytest.approx(wanted[criterion], rel=1e-7)
        assert all(dense(COUNTS[k], alpha * f)[criterion] > wanted[criterion] for f in (0.99, 1.01))


@pytest.mark.parametrize(
    "options",
    [{"x": np.cumsum(EXPOSURE)}, {"penalty": sx.whittaker(2, periodic=True)}],
    ids=["uneven", "periodic"],
)
def test_at_a_given_alpha(options):
    result = fit(COUNTS[0], exposure=EXPOSURE, alphas=30.0, criterion="reml", **options)
    wanted = dense(COUNTS[0], 30, **options)
    assert relative_error(result.values, wanted["values"]) < 1e-7
    assert relative_error(result.stderr(), wanted["stderr"]) < 1e-7
    assert result.score == pytest.approx(wanted["reml"], rel=1e-7)


def test_ties_add_up_and_weights_repeat():
    x, y = np.tile(np.arange(D), 2), COUNTS[1:].ravel()
    found = fit(y, exposure=EXPOSURE[x], x=x, weights=np.repeat([1, 2], D), alphas=30.0).values
    wanted = dense(COUNTS[1] + 2 * COUNTS[2], 30, 3 * EXPOSURE)["values"]
    assert relative_error(found, wanted[x]) < 1e-7


@pytest.mark.slow
def test_sparse_counts_and_a_zero_background():
    """Criteria that are linear in the leverages follow lone counts, or flatten such peaks."""
    t = np.linspace(0, 1, 300)
    peaks = 300 * np.exp(-(((t - 0.2) / 0.02) ** 2)) + 20 * np.exp(-(((t - 0.6) / 0.05) ** 2))
    rates = np.repeat([0.03 + 0 * t, peaks, 0 * t, 3 * np.exp(np.sin(9 * t))], 4, 0)
    counts = RNG.poisson(rates).astype(float)
    result = sx.fit(counts, likelihood="poisson")
    assert np.isin(result.status, (sx.Status.OK, sx.Status.AT_BOUND)).all()
    errors, raw = (((z - rates) ** 2).reshape(4, -1).mean(1) for z in (result.values, counts))
    assert (errors < raw / 2 + 1e-15).all() and errors[0] < raw[0] / 10
    low, high = result.band()
    assert low.min() > 0 and (high < 2 * result.values + 20).all()
    assert np.mean((low < rates)[-4:] & (rates < high)[-4:]) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["poisson", "quasipoisson", "binomial"])
@pytest.mark.sampled
def test_rare_events_get_no_spikes(likelihood):
    t = np.linspace(0, 1, 300)
    rate = 0.01 + 0.1 * np.exp(-(((t - 0.5) / 0.1) ** 2))
    events = np.random.default_rng(0).binomial(1, rate, (64, 300)).astype(float)
    events[0] = np.isin(np.arange(300), (75, 225))
    automatic, plain = (
        sx.fit(events, likelihood=likelihood, **options) for options in ({}, {"criterion": "gcv"})
    )
    assert np.mean((automatic.values - rate) ** 2) < np.mean((plain.values - rate) ** 2)
    assert automatic.values[0].max() < 3 * events[0].mean()


@pytest.mark.slow
def test_huge_counts_in_float32_and_counts_that_scatter_too_much():
    rate = np.exp(np.sin(8 * np.linspace(0, 1, 300)))
    counts = RNG.poisson([1e8 * rate, 100 * rate * RNG.gamma(20, 1 / 20, 300)])
    exact, rounded = (sx.fit(counts.astype(dtype), likelihood="poisson") for dtype in "df")
    np.testing.assert_allclose(rounded.edf, exact.edf, rtol=0.05)
    assert list(rounded.status) == [sx.Status.OK, sx.Status.UNRESOLVED]
    assert "scatter more" in repr(rounded) and "quasipoisson" in repr(rounded)


@pytest.mark.slow
def test_derivatives():
    def rate(y, exposure, alpha):
        return fit(y, exposure=exposure, alphas=alpha).values

    assert_slope(rate, (COUNTS + 0.1, EXPOSURE, np.array(30.0)))


@pytest.mark.slow
@pytest.mark.parametrize("criterion", ["gcv", "reml"])
@pytest.mark.sampled
def test_derivatives_through_the_choice(criterion):
    def edge(y):
        return fit(y, exposure=EXPOSURE, criterion=criterion).band()[1]

    assert_slope(edge, (COUNTS[0] + 0.1,), rtol=1e-4, step=1e-3)


def test_bad_curves_under_jit():
    y, exposure = np.repeat(COUNTS[1:2], 4, 0), np.tile(EXPOSURE, (4, 1))
    y[1], y[2, 5], exposure[3, 5] = np.nan, -1, 0
    result = jax.jit(lambda y, e: fit(y, exposure=e, alphas=30.0))(y, exposure)
    assert list(result.status) == [0, sx.Status.TOO_FEW_POINTS, 7, sx.Status.INVALID]
    assert np.isnan(result.values[1:]).all()
    assert relative_error(result.values[0], dense(y[0], 30)["values"]) < 1e-7


def test_running_out_of_steps(monkeypatch):
    monkeypatch.setattr("smoothax._counts._newton._MOST_STEPS", 1)
    with pytest.warns(RuntimeWarning, match="did not converge.*`alphas`"):
        assert fit(COUNTS[1, :21], alphas=30.0).status == sx.Status.NOT_CONVERGED


@pytest.mark.parametrize(
    "wrap", [pd.DataFrame, pl.DataFrame, lambda y: xr.DataArray(y).chunk(dim_1=2)], ids=range(3)
)
@pytest.mark.sampled
def test_the_band_of_a_container(wrap):
    result = fit(wrap(COUNTS.T), exposure=EXPOSURE, alphas=30.0, axis=0)
    low, high = (np.asarray(edge)[:, 0] for edge in pickle.loads(pickle.dumps(result)).band(0.6827))
    wanted = dense(COUNTS[0], 30)
    for edge in (low, high):  # each is one of its own standard errors away
        errors = wanted["stderr"] * np.sqrt(edge / wanted["values"])
        np.testing.assert_allclose(np.abs(edge - wanted["values"]), errors, rtol=1e-4)


@pytest.mark.slow
def test_a_list_and_a_shared_alpha():
    long = RNG.poisson(5, 110).astype(float)
    results = fit([long[:n] for n in range(100, 107)], alphas=30.0)
    assert relative_error(results[1].stderr(), dense(long[:101], 30, 1.0)["stderr"]) < 1e-7
    shared = fit(COUNTS, exposure=EXPOSURE, criterion="reml", shared=True)
    totals = [
        sum(dense(y, f * float(shared.alpha))["reml"] for y in COUNTS) for f in (0.99, 1, 1.01)
    ]
    assert np.argmin(totals) == 1 and "Poisson" in repr(shared)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": -COUNTS}, "`y` must hold counts"),
        ({"exposure": -1}, "`exposure` must be finite and at least 0"),
        ({"exposure": 0}, "`exposure` is 0 at a point that has counts"),
        ({"exposure": np.ones(7)}, "`exposure` must broadcast"),
        ({"noise": sx.AR1(0.5)}, "poisson.*`noise`"),
        ({"criterion": "loo"}, "poisson.*`criterion='loo'`"),
        ({"scheme": "sequential"}, "poisson.*`scheme"),
        ({"likelihood": "gamma"}, "`likelihood` must be one of"),
        ({"likelihood": "gaussian", "exposure": 2}, "`exposure` is for"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        sx.fit(**{"y": COUNTS, "likelihood": "poisson"} | options)


@pytest.mark.slow
def test_rough_fits_find_the_basin_that_converged_ones_do():
    t, rng = np.linspace(0, 1, 200), np.random.default_rng(2)
    rates = [0.02 + 0.2 * np.exp(-(((t - 0.5) / 0.1) ** 2)), 100 * np.exp(-15 * t), 5 + 4 * t**3]
    counts = rng.poisson(np.repeat(rates, 4, 0)).astype(float)
    found = fit(counts, criterion="reml")
    on_grid = fit(counts, criterion="reml", alphas=np.geomspace(1e-1, 1e7, 60))
    assert (found.score < on_grid.score + 0.01).all()
