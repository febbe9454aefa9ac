import inspect
import pickle
import subprocess
import sys

import dask
import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.datasets.co2
import xarray as xr
from reference import dense_smooth, noisy_curves, relative_error
from statsmodels.tsa.filters.hp_filter import hpfilter

import smoothax as sx

D = 60
Y = noisy_curves(D)
DAYS = np.cumsum(np.random.default_rng(3).integers(1, 9, D))
DATES = pd.DatetimeIndex(np.datetime64("2020-01-01", "ns") + DAYS.astype("m8[D]"), name="time")
MONTHS = pd.date_range("2001-01-01", periods=D, freq="MS", name="time")
FRAME = pd.DataFrame(noisy_curves(3, D).T, MONTHS, ["a", "b", "c"])
GAPPED = np.where(np.random.default_rng(1).random((2, D, 4)) < 0.2, np.nan, Y[:, None])
CUBE = xr.DataArray(
    GAPPED,
    {"row": [5, 6], "time": DATES, "column": list("wxyz"), "day": ("time", DAYS)},
    ("row", "time", "column"),
    name="ndvi",
    attrs={"units": "m"},
)
SECOND = sx.whittaker(2)
QUICK = {"penalty": SECOND, "noise": sx.White(), "alphas": np.array([1.0, 10, 100])}


def refuse_to_compute(*args, **kwargs):
    raise AssertionError("computed too early")


def test_lists_masks_and_nullable_dtypes_have_gaps():
    listed = [1, 2, None, 4, 5]
    masked = np.ma.masked_equal([1, 2, -99, 4, 5], -99)
    series = [pd.Series(listed, dtype=dtype) for dtype in ("Int64", "Float32", object)]
    for y in (listed, [1, 2, pd.NA, 4, 5], masked, [masked], pd.array(listed), *series):
        np.testing.assert_allclose(np.ravel(sx.smooth(y, 7)), [1, 2, 3, 4, 5], rtol=1e-6)
    assert masked.data[2] == -99
    with pytest.raises(ValueError, match="`weights`"):
        sx.smooth(range(5), 7, weights=masked)


@pytest.mark.slow
def test_co2_needs_no_preparation(default_float32):
    series = statsmodels.datasets.co2.load_pandas().data["co2"]
    result = sx.fit(series)
    assert series.isna().sum() == 59
    assert result.status == sx.Status.OK
    low, high = result.band()
    for found in (result.values, low, high):
        assert found.index.equals(series.index)
        assert found.name == "co2"
        assert found.notna().all()
    # The weekly scatter goes, and the seasons, of 3 ppm either way, stay.
    assert 0.2 < (series - result.values).std() < 0.6


@pytest.mark.parametrize(
    "index",
    [
        MONTHS,
        MONTHS[::-1],
        pd.DatetimeIndex(MONTHS.to_numpy()),
        MONTHS + pd.Timedelta(days=14),
        pd.Index(MONTHS.date),
        pd.date_range("2001-01-01", periods=D, freq="QE"),
        pd.bdate_range("2001-01-01", periods=D),
        pd.date_range("2021-03-01", periods=D, freq="D", tz="Europe/Paris"),
        pd.date_range("2021-03-27", periods=D, freq="h", tz="Europe/Paris"),
        pd.period_range("2001Q1", periods=D, freq="Q"),
        pd.period_range("2001", periods=D, freq="Y"),
        pd.period_range("2001", periods=D, freq="2M"),
        pd.period_range("2001-01-01", periods=D, freq="W"),
        pd.Index(np.linspace(400, 401, D)),
        pd.Index([f"p{k}" for k in range(D)]),
    ],
)
def test_a_regular_index_gives_hodrick_prescott_and_allows_adapted_stencils(index):
    series = pd.Series(Y, index, name="gdp")
    wanted = pd.Series(hpfilter(Y, 1600)[1], index, name="gdp")
    pd.testing.assert_series_equal(sx.smooth(series, 1600), wanted, rtol=1e-9)
    penalty = sx.Penalty((1, 2))
    assert relative_error(sx.smooth(series, 3, penalty), dense_smooth(Y, 3, penalty)) < 1e-10


@pytest.mark.parametrize(
    "index",
    [
        DATES,
        DATES.tz_localize("UTC").tz_convert("Europe/Paris"),
        DATES.to_period("D"),
        pd.PeriodIndex.from_ordinals(DAYS, freq="M"),
        DATES - DATES[0],
        pd.Index(DAYS),
        pd.Index(DAYS, dtype="Int64"),
        pd.CategoricalIndex(DAYS / 7),
    ],
)
def test_an_irregular_index_is_x(index):
    series = pd.Series(Y, index)
    assert relative_error(sx.smooth(series, 50), dense_smooth(Y, 50, SECOND, x=DAYS)) < 1e-9
    assert relative_error(sx.smooth(series, 50, x=range(D)), dense_smooth(Y, 50, SECOND)) < 1e-9
    with pytest.raises(ValueError, match=r"(?s)`x` is uneven.*x=range\(60\)"):
        sx.smooth(series, 50, sx.Penalty(2))
    with pytest.raises(ValueError, match="`estimate_noise` needs evenly spaced"):
        sx.estimate_noise(series)


def test_a_frame_runs_down_its_index_and_arguments_align_by_label():
    alpha = pd.Series({"c": 100.0, "unused": 0.0, "a": 1.0, "b": 10.0})
    weights = FRAME**2 + 1
    shuffled = weights.iloc[::-1, ::-1]
    found = sx.smooth(FRAME, alpha, weights=shuffled)
    across = sx.smooth(FRAME.T, alpha, weights=shuffled.T, axis="columns")
    pd.testing.assert_frame_equal(across.T, found)
    one = sx.smooth(FRAME, alpha, weights=shuffled["b"])
    pd.testing.assert_series_equal(one["b"], found["b"])
    for name in FRAME:
        wanted = dense_smooth(FRAME[name].to_numpy(), alpha[name], SECOND, weights[name])
        assert relative_error(found[name], wanted) < 1e-10
    found.iloc[0, 0] = 0  # results can be written to


def test_a_fit_comes_back_labelled_and_pickles():
    result = pickle.loads(pickle.dumps(sx.fit(FRAME, **QUICK)))
    plain = sx.fit(FRAME.to_numpy(), axis=0, **QUICK)
    assert isinstance(result, sx.Fit)
    assert repr(result) == repr(plain) + "\n  marked   a (AT_BOUND)"
    for name in ("alpha", "edf", "score", "scale", "status"):
        wanted = pd.Series(np.asarray(getattr(plain, name)), FRAME.columns)
        pd.testing.assert_series_equal(getattr(result, name), wanted)
    for found, wanted in zip(result.band(), plain.band(), strict=True):
        pd.testing.assert_frame_equal(
            found, pd.DataFrame(np.asarray(wanted), MONTHS, FRAME.columns)
        )
    pd.testing.assert_frame_equal(sx.smooth(FRAME, result.alpha, result.penalty), result.values)
    pd.testing.assert_series_equal(sx.score(FRAME, result.alpha), result.score)


def test_sensitivity_gains_a_level_of_columns():
    penalty = sx.Penalty((1, 2), noise=sx.AR1(0.5))
    found = sx.sensitivity(FRAME, 2.0, penalty)
    assert found.columns.tolist() == [("a", 0), ("b", 0), ("c", 0)]
    np.testing.assert_array_equal(
        found, sx.sensitivity(FRAME.to_numpy(), 2.0, penalty, axis=0)[..., 0]
    )


def test_new_dates_and_rates_follow_the_calendar():
    line = pd.Series(np.arange(D), MONTHS)
    found = sx.evaluate(line, ["2001-02-15", "2000-01-01", "2011-01-01"])
    assert found.index.equals(pd.DatetimeIndex(["2001-02-15", "2000-01-01", "2011-01-01"]))
    assert found.index.name == "time"
    np.testing.assert_allclose(found, [1.5, -12, 120], rtol=1e-9)
    np.testing.assert_allclose(sx.derivative(line, unit="Y"), 12, rtol=1e-3)
    assert sx.evaluate(line.to_period("M"), "2006-03") == pytest.approx(62)
    assert sx.evaluate(FRAME, MONTHS[4]).to_dict() == pytest.approx(FRAME.iloc[4].to_dict())
    days = pd.Series(np.arange(D), pd.bdate_range("2024-01-01", periods=D, tz="Asia/Tokyo"))
    for at in ("2024-04-01", pd.Timestamp("2024-03-31 15:00", tz="UTC")):
        assert sx.evaluate(days, at) == pytest.approx(65)


def test_a_data_array_runs_along_a_named_dimension():
    alpha = xr.DataArray([4.0, 3, 2, 1], {"column": list("zyxw")})
    weights = (1 + CUBE.day / 100).isel(time=slice(None, None, -1))
    found = sx.smooth(CUBE, alpha, weights=weights, axis="time")
    xr.testing.assert_identical(found.copy(data=GAPPED), CUBE)
    for i, j in np.ndindex(2, 4):
        wanted = dense_smooth(GAPPED[i, :, j], j + 1, SECOND, 1 + DAYS / 100, x=DAYS)
        assert relative_error(found[i, :, j], wanted) < 1e-9
    at = sx.evaluate(found, found.time[[9, 3]], axis="time")
    xr.testing.assert_allclose(at, found.isel(time=[9, 3]).drop_vars("day"))
    rate = sx.derivative(found, unit="D", axis="time")
    xr.testing.assert_allclose(rate, found.differentiate("time", 2, "D"))
    assert rate.attrs == {}


@pytest.mark.parametrize("chunks", [{"column": 2}, {"time": 7}])
def test_dask_stays_lazy_and_gives_the_same(chunks):
    def run(cube):
        alpha = xr.DataArray([1.0, 2, 3, 4], {"column": CUBE.column})
        values = sx.smooth(cube, alpha, weights=1 + cube.fillna(0) ** 2, axis="time")
        return [
            values,
            sx.derivative(values, unit="D", axis="time"),
            sx.evaluate(values, DATES[:3] + pd.Timedelta("1h"), axis="time"),
            sx.evaluate(values, "2020-03-01", axis="time"),
        ]

    with dask.config.set(scheduler=refuse_to_compute):
        lazy = run(CUBE.chunk(chunks))
    for found, wanted in zip(dask.compute(*lazy), run(CUBE), strict=True):
        xr.testing.assert_allclose(found, wanted, rtol=1e-10)
        assert (found.name, found.attrs) == (wanted.name, wanted.attrs)


def test_lazy_fit_and_reweight():
    cube = CUBE.transpose(..., "time")[:1]
    chunked = xr.concat([cube, cube], "row").chunk(row=1)

    def run(cube):
        fit = sx.fit(cube, axis="time", **QUICK)
        envelope = sx.reweight(cube, 10.0, method="asls", p=0.9, axis="time")
        assert all(len(repr(result)) < 400 for result in (fit, envelope))
        return (
            fit.values,
            fit.alpha,
            fit.status,
            fit.band()[0],
            envelope.values,
            envelope.iterations,
        )

    with dask.config.set(scheduler=refuse_to_compute):
        lazy = run(chunked)
    for found, wanted in zip(dask.compute(*lazy), run(cube), strict=True):
        xr.testing.assert_allclose(found[1:], wanted, rtol=1e-10)


def test_a_series_under_grad_gives_an_array():
    slope = jax.grad(lambda alpha: sx.smooth(pd.Series(Y), alpha, SECOND)[0])(5.0)
    low, high = (dense_smooth(Y, 5 + h, SECOND)[0] for h in (-1e-4, 1e-4))
    assert slope == pytest.approx((high - low) / 2e-4, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (
            lambda: sx.smooth(FRAME, 1, weights=FRAME["a"][1:] ** 2),
            ValueError,
            "`weights` must have",
        ),
        (lambda: sx.smooth(FRAME, pd.Series([1, 2, 3])), ValueError, "`alpha` must have each"),
        (lambda: sx.smooth(FRAME["a"], FRAME["a"]), TypeError, "`alpha` is a Series"),
        (lambda: sx.smooth(FRAME.assign(d="1"), 1), TypeError, "`y` must hold real"),
        (lambda: sx.smooth(FRAME.stack(), 1), ValueError, "MultiIndex"),
        (lambda: sx.smooth(FRAME, 1, axis="time"), ValueError, "`axis`"),
        (lambda: sx.evaluate(FRAME, [1.5]), ValueError, "`at` must hold dates"),
        (lambda: sx.evaluate(FRAME, MONTHS.tz_localize("UTC")), ValueError, "time zone"),
        (lambda: sx.smooth(CUBE, 1), ValueError, "`axis` must name"),
        (lambda: sx.smooth(CUBE.to_dataset(), 1), TypeError, "must be a DataArray"),
        (lambda: sx.smooth(CUBE, CUBE.day, axis="time"), ValueError, "`alpha` may have"),
        (lambda: sx.smooth(CUBE, 1, weights=FRAME["a"], axis="time"), TypeError, "`weights` is a"),
        (lambda: sx.evaluate(CUBE, CUBE.row, axis="time"), ValueError, "`at` must be shared"),
        (lambda: sx.smooth(CUBE.chunk(), -1, axis="time"), ValueError, "`alpha`"),
        (lambda: sx.smooth(CUBE.chunk(), 1, sx.Penalty(2), axis="time"), ValueError, "uneven"),
        (lambda: sx.fit(CUBE.chunk(), shared=True, axis="time"), ValueError, "`shared=True`"),
        (lambda: sx.tune(CUBE.chunk(), SECOND, axis="time"), ValueError, "chunk by chunk"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_verbs_keep_their_signatures_and_pickle():
    assert list(inspect.signature(sx.smooth).parameters)[:3] == ["y", "alpha", "penalty"]
    assert inspect.getdoc(sx.smooth).startswith("Smooth curves")
    assert pickle.loads(pickle.dumps(sx.smooth)) is sx.smooth


@pytest.mark.slow
def test_no_extra_is_loaded_and_a_missing_one_is_named():
    script = """
import sys, smoothax as sx
sx.smooth([1, None, 3], 1.0)
extras = {"pandas", "xarray", "dask", "sklearn", "matplotlib"}
assert not extras & set(sys.modules)
sys.modules.update(dict.fromkeys(extras))
for name in ("plot", "sklearn"):
    try:
        getattr(sx, name)
    except ImportError as error:
        print(error)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "smoothax[plot]" in run.stdout
    assert "smoothax[sklearn]" in run.stdout
