"""float64 whatever JAX's switch says; polars; lists of unequal length; and awkward labels."""

import pickle

import dask
import dask.array as da
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from reference import dense_smooth, noisy_curves, relative_error

import smoothax as sx

pytestmark = pytest.mark.usefixtures("default_float32")

T = np.arange(300.0)
TRUTH = 5_100_000 + 1.4 * T
FAR = TRUTH + 0.02 * np.random.default_rng(0).normal(size=300)
Y, SECOND = noisy_curves(3, 300), sx.whittaker(2)
QUICK = {"penalty": SECOND, "noise": sx.White(), "alphas": np.array([10, 1e3, 1e5])}


@pytest.mark.parametrize(
    "wrap", [pd.Series, pl.Series, xr.DataArray, lambda y: xr.DataArray(y).chunk()]
)
def test_float64_in_a_container_stays_float64(wrap):
    values = sx.smooth(wrap(FAR), 100)
    assert np.asarray(values).dtype == "float64"
    assert np.sqrt(np.mean((np.asarray(values) - TRUTH) ** 2)) < 0.008
    low, high = map(np.asarray, sx.fit(wrap(FAR), **QUICK).band(0.999))
    assert ((low < TRUTH) & (high > TRUTH) & (high - low < 0.05)).all()
    np.testing.assert_allclose(sx.derivative(values), 1.4, atol=0.02)
    assert not jax.config.jax_enable_x64
    assert np.asarray(sx.smooth(wrap(Y[0].astype("float32")), 100)).dtype == "float32"


@pytest.mark.slow
def test_float64_in_worker_processes():
    lazy = sx.smooth(xr.DataArray(FAR).chunk(), 100)
    found = lazy.compute(scheduler="processes", num_workers=1)
    np.testing.assert_allclose(found, TRUTH, atol=0.03, rtol=0)


def test_plain_arrays_and_traces_follow_jax():
    assert sx.smooth(da.from_array(Y, chunks=(1, 300)), 50).compute().dtype == "float32"
    assert jax.jit(lambda: sx.smooth(pd.Series(Y[0]), 50).sum())().dtype == "float32"


def test_a_polars_frame_runs_down_its_columns():
    frame = pl.DataFrame(Y, ["a", "b", "c"], orient="col").with_columns(pl.col("b").shift())
    weights, dates = frame.select("c", "a", "b").fill_null(1) + 3, T.astype("M8[D]")
    found = sx.smooth(frame, [1, 10, 100], weights=weights, x=pl.Series(dates))
    assert found.columns == frame.columns
    for name, alpha in zip("abc", (1, 10, 100), strict=True):
        wanted = dense_smooth(frame[name].to_numpy(), alpha, SECOND, weights[name].to_numpy())
        assert relative_error(found[name], wanted) < 1e-10
    result = pickle.loads(pickle.dumps(sx.fit(frame, **QUICK)))
    assert result.stderr().columns == frame.columns
    assert relative_error(sx.smooth(frame, result.alpha), result.values) < 1e-12
    assert sx.evaluate(found, [0.5, 9]).shape == (2, 3)
    with pytest.raises(TypeError, match="collect"):
        sx.smooth(frame.lazy(), 1)
    with pytest.raises(TypeError, match="`y` must hold real"):
        sx.smooth(frame.with_columns(day=dates), 1)


def test_an_unknown_table_is_refused():
    class Table:
        def __init__(self):
            self.columns = ["a", "b", "c"]

        def __array__(self, dtype=None, copy=None):
            return Y.T

    with pytest.raises(TypeError, match="`y` is a Table"):
        sx.smooth(Table(), 1)


def test_curves_of_unequal_length_are_each_as_if_alone():
    curves, x = [Y[0], Y[1, :200].tolist()], [T**1.2, T[:200]]
    for k, values in enumerate(sx.smooth(curves, [5, 50], x=x)):
        np.testing.assert_array_equal(values, sx.smooth(curves[k], [5, 50][k], x=x[k]))
    results = pickle.loads(pickle.dumps(sx.fit(np.array(curves, object), **QUICK)))
    assert isinstance(results, list)
    np.testing.assert_array_equal(results[1].values, sx.fit(curves[1], **QUICK).values)
    assert [len(v) for v in (*results.values, *results.stderr())] == [300, 200] * 2
    assert float(sx.estimate_noise(curves).scale) == pytest.approx(0.2, rel=0.1)
    with pytest.raises(ValueError, match="`alpha` must have an entry for each"):
        sx.smooth(curves, [1, 2, 3])
    with pytest.raises(ValueError, match="`shared=True` needs"):
        sx.fit(curves, shared=True)


@pytest.mark.parametrize("unit", ["s", "us", "ns"])
def test_dates_of_any_resolution(unit):
    line = pd.Series(np.arange(12), pd.date_range("2020", periods=12, freq="MS").as_unit(unit))
    assert sx.evaluate(line, "2020-07-01") == pytest.approx(6)
    np.testing.assert_allclose(sx.evaluate(line, ["2019-11-01", "2021-02-01"]), [-2, 13])


def test_an_unsorted_calendar_is_still_even():
    series = pd.Series(Y[0], pd.date_range("1990", periods=300, freq="MS"))
    shuffled = series.sample(frac=1, random_state=0)
    pd.testing.assert_series_equal(sx.smooth(shuffled, 50), sx.smooth(series, 50)[shuffled.index])
    series.iloc[100:103] = np.nan
    assert sx.smooth(series, 50, max_gap=pd.Timedelta(days=100)).isna().sum() == 3
    assert sx.smooth(series.reset_index(drop=True), 50, max_gap=3).notna().all()


def test_a_sparse_series():
    dense = pd.Series([1, 2, np.nan, 4, 0])
    for fill in (np.nan, 0):
        sparse = dense.astype(pd.SparseDtype(float, fill))
        pd.testing.assert_series_equal(sx.smooth(sparse, 5), sx.smooth(dense, 5))


def test_dask_computes_a_lazy_result_whole():
    cube = xr.DataArray(Y, dims=("site", "time"))
    lazy = sx.fit(cube.chunk(site=3), axis="time", **QUICK)
    found, envelope = dask.compute(lazy, sx.reweight(cube.chunk(), 9, method="asls", axis="time"))
    wanted = sx.fit(cube, axis="time", **QUICK)
    assert isinstance(found.values.data, np.ndarray)
    assert isinstance(envelope.weights.data, np.ndarray)
    assert repr(found) == repr(wanted)
    xr.testing.assert_allclose(found.band()[0], wanted.band()[0])


def test_a_loss_that_needs_float32_still_gets_it():
    truth = jax.numpy.asarray(np.sin(6 * np.pi * T / 299) + T / 299, "float32")
    tuned = sx.tune(pd.Series(Y[0]), SECOND, loss=lambda z: jax.lax.sub(z, truth).var())
    assert tuned.values.dtype == "float64"
    assert tuned.score < 0.2**2 / 5


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: sx.derivative(sx.reweight(Y[0], 1.0)), r"`\.values`"),
        (lambda: sx.smooth(T, Y[0] ** 2), "`x=`"),
        (lambda: sx.fit(T, Y[0]), "`x=`"),
        (lambda: sx.smooth(Y.T, 1.0, x=T), "`axis`"),
        (lambda: sx.alpha_for_period(pd.Timedelta(days=90)), "counts points"),
    ],
)
def test_the_usual_slips_get_a_hint(call, hint):
    with pytest.raises((TypeError, ValueError), match=hint):
        call()
