"""What a container says about its numbers is honoured: masks, fill values, units and labels."""

import pickle
import subprocess
import sys

import dask.array
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from recipes import BATCH, ONE, ONE_EMPTY, F, T, close

import smoothax as sx

HIDDEN = abs(T - 50) < 3
QUICK = {"penalty": sx.whittaker(2), "noise": sx.White(), "alphas": np.array([10.0, 100])}
TABLE = pd.DataFrame({"t": T, "y": ONE})


def test_astropys_masks_are_gaps():
    pytest.importorskip("astropy")
    from astropy import nddata, table, units
    from astropy.utils.masked import Masked

    data, wanted = np.where(HIDDEN, 1000, ONE), sx.smooth(np.where(HIDDEN, np.nan, ONE), 100)
    column = table.MaskedColumn(data, mask=HIDDEN, unit="Jy")
    for y in (
        Masked(data, HIDDEN),
        nddata.NDDataArray(data, mask=HIDDEN, unit=units.Jy),
        table.QTable({"flux": column})["flux"],
        column,
    ):
        close(sx.smooth(y, 100), wanted)
        close(sx.smooth([y, y], 100)[1], wanted)
        close(sx.smooth([y, y[:150]], 100)[0], wanted)
    close(sx.smooth(nddata.NDDataArray(ONE), 100), sx.smooth(ONE, 100))


@pytest.mark.parametrize("attribute", ["nodata", "nodatavals", "_FillValue", "missing_value"])
def test_a_fill_value_is_a_gap(attribute, default_float32):
    data = np.where(HIDDEN, -9999, 4000 * ONE).astype("int16")
    cube = xr.DataArray(data, dims="time", attrs={attribute: -9999})
    wanted = sx.smooth(np.where(HIDDEN, np.nan, data), 100)
    for y in (cube, cube.chunk(), cube.astype("float32")):
        found = sx.smooth(y, 100)
        assert found.dtype == "float32"
        close(found, wanted, 1e-6)
    assert (cube[HIDDEN] == -9999).all()


@pytest.mark.parametrize("fill", [0, 255])
def test_a_fill_value_in_weights_is_a_gap(fill):
    flags = np.where(HIDDEN, fill, 1).astype("uint8")
    weights, y = xr.DataArray(flags, dims="time", attrs={"nodata": fill}), ONE + 5 * HIDDEN
    for curve in (y, xr.DataArray(y, dims="time")):
        close(sx.smooth(curve, 100, weights=weights), sx.smooth(y, 100, weights=1.0 * ~HIDDEN))


def test_a_mask_may_be_a_switch_as_in_netcdf4():
    class Variable:
        mask = True

        def __array__(self, dtype=None, copy=None):
            return np.ma.masked_array(np.where(HIDDEN, 1e36, ONE), HIDDEN)

    close(sx.smooth(Variable(), 100), sx.smooth(np.where(HIDDEN, np.nan, ONE), 100))


@pytest.mark.parametrize("library", ["astropy.units", "pint"])
def test_units_are_converted_or_refused(library):
    module = pytest.importorskip(library)
    unit = module.UnitRegistry().Unit if library == "pint" else module.Unit
    m, mm, hour, minute = map(unit, ("m", "mm", "h", "min"))
    wanted = sx.constrain(ONE, 100, upper=0.5).values
    for upper in (500 * mm, 0.5 * m, 0.5):
        close(sx.constrain(ONE * m, 100, upper=upper).values, wanted)
    for at in (np.array([90.0, 600]) * minute, [90 * minute, 10 * hour]):
        close(sx.evaluate(F * m, at, x=T * hour), sx.evaluate(F, [1.5, 10]))
    gapped = np.where(HIDDEN, np.nan, ONE)
    found = sx.smooth(gapped * m, 100, x=T * hour, max_gap=120 * minute)
    close(found, sx.smooth(gapped, 100, x=T, max_gap=2))
    close(*sx.constrain([ONE * m, 1000 * ONE * mm], 100, upper=500 * mm).values)
    for length in (200, 150):  # each curve stays in its own unit
        for other in (mm, hour):
            found = sx.smooth([ONE * m, ONE[:length] * other], 100)
            close(found[1], sx.smooth(ONE[:length], 100))
    cube = xr.DataArray(F, {"t": ("t", T, {"units": "h"})}, "t")
    close(sx.evaluate(cube, np.array([90.0, 600]) * minute), sx.evaluate(F, [1.5, 10]))
    cube.t.attrs["units"] = "whole_hours"
    with pytest.warns(RuntimeWarning, match="taken to be the 'whole_hours'"):
        close(sx.evaluate(cube, np.array([1.5, 10]) * hour), sx.evaluate(F, [1.5, 10]))
    with pytest.raises(ValueError, match=r"`upper` holds values in h"):
        sx.constrain(ONE * m, 100, upper=1 * hour)
    with pytest.raises(TypeError, match="`period` must be a plain"):
        sx.whittaker(period=24 * hour)
    with pytest.warns(RuntimeWarning, match="`period` counts points"):
        close(sx.alpha_for_period(24 * hour), sx.alpha_for_period(24))
    with pytest.warns(RuntimeWarning, match="`threshold` counts noise standard deviations"):
        found = sx.reweight(ONE * m, 100, threshold=3 * mm)
    close(found.values, sx.reweight(ONE * m, 100, threshold=3 * m / m).values)


def test_leftover_row_numbers_serve_as_x_with_a_warning():
    shuffled = TABLE.sample(frac=1, random_state=0).reset_index(drop=True).sort_values("t").y
    joined = pd.concat([TABLE.y[:100], TABLE.y[100:].reset_index(drop=True)])
    picked = TABLE.y[np.random.default_rng(0).random(200) < 0.25]
    later = shuffled.set_axis(shuffled.index + 5000)
    with pytest.warns(RuntimeWarning, match="row numbers"):
        sx.smooth(shuffled, 100, sx.whittaker(periodic=True))
    for series in (shuffled, later, joined, picked):
        with pytest.warns(RuntimeWarning, match=r"`x=`.*reset_index"):
            found = sx.smooth(series, 100)
        close(found, sx.smooth(series.rename_axis("position"), 100))
    with pytest.warns(RuntimeWarning, match="row numbers"):
        sx.smooth(shuffled.to_xarray(), 100)
    groups = pd.DataFrame({"group": T % 4, "y": 2.0 * (T // 4)}).groupby("group").y
    with pytest.warns(RuntimeWarning, match="row numbers"):
        close(groups.transform(sx.derivative), np.full(200, 0.5))
    close(groups.transform(lambda y: np.array(sx.derivative(y.to_numpy()))), np.full(200, 2))
    groups.transform(sx.smooth, 100)  # an even step changes nothing here


def test_other_indexes_get_no_warning():
    for index in (T + 1900, 400 + 2 * T, np.delete(np.arange(220), np.arange(5, 205, 10))):
        close(sx.derivative(pd.Series(3.0 * index, index)), np.full(200, 3))
    years = pd.Series(ONE, T + 1900).sample(frac=1, random_state=0)
    close(sx.smooth(years, 100).sort_index(), sx.smooth(ONE, 100))


def test_a_group_of_too_few_rows_passes_unchanged():
    table = pd.DataFrame({"group": [0, 1, 1, 2, 2, 2], "y": [3.0, 1, 5, 2, 7, 4]})
    close(table.groupby("group").y.transform(sx.smooth, 10, sx.whittaker(3)), table.y)
    close(sx.smooth(table.y[:1], 10), [3])


def test_causal_smoothing_warns_that_later_dates_set_the_spacing():
    series = pd.Series(ONE, pd.bdate_range("2024-01-01", periods=200))
    broken, early = series.drop(series.index[150]), sx.smooth(series[:140], 1600, causal=True)
    with pytest.warns(RuntimeWarning, match=r"Later dates.*asfreq"):
        sx.smooth(broken, 1600, causal=True)
    close(sx.smooth(broken.asfreq("B"), 1600, causal=True)[:140], early)
    close(sx.smooth(broken, 1600, causal=True, x=range(199))[:140], early)


def test_arrow_timestamps_are_as_numpys():
    pa = pytest.importorskip("pyarrow")
    hours = pd.date_range("2024-01-01", periods=200, freq="h", tz="Asia/Tokyo")
    series = pd.Series(1.0 * T, hours.astype(pd.ArrowDtype(pa.timestamp("us", "Asia/Tokyo"))))
    for at in (pd.Timestamp("2024-01-01 10:00"), "2024-01-01 10:00", hours[10]):
        assert sx.evaluate(series, at) == pytest.approx(10)
    close(sx.evaluate(series, series.index[3:5]), [3, 4])
    close(sx.evaluate(1.0 * T, hours[3:5], x=series.index), [3, 4])
    for dates in (pd.date_range("2001", periods=200, freq=step) for step in ("B", "MS")):
        for kind in (pa.timestamp("ns"), pa.date32()):
            index = pd.Index(pd.arrays.ArrowExtensionArray(pa.array(dates).cast(kind)))
            close(sx.smooth(pd.Series(ONE, index), 100), sx.smooth(ONE, 100))


@pytest.mark.parametrize("kind", [pl.List(pl.Float64), pl.Array(pl.Float64, 200)])
def test_a_polars_series_of_lists_has_a_curve_in_each_row(kind):
    series, wanted = pl.Series("spectrum", BATCH.tolist(), kind), sx.smooth(BATCH, 100)
    found = sx.smooth(series, 100)
    assert found.name == "spectrum"
    close(found.to_list(), wanted)
    close(sx.smooth(series, 100, axis=1).to_numpy(), wanted)
    result = pickle.loads(pickle.dumps(sx.fit(series, **QUICK)))
    close(result.band()[0].to_list(), sx.fit(BATCH, **QUICK).band()[0])
    with pytest.raises(TypeError, match="one such column"):
        sx.smooth(series.to_frame(), 100)


def test_other_columns_of_sequences_are_refused_with_the_fix():
    rows = BATCH.tolist()
    for column in (pd.Series(list(BATCH)), pl.Series([*rows, None]), pl.Series([*rows, [1.0]])):
        with pytest.raises(TypeError, match="a plain list of curves"):
            sx.smooth(column, 100)


def test_a_lists_band_holds_both_edges_of_each_curve():
    results = sx.fit([ONE, ONE[:150]], **QUICK)
    for (low, high), values in zip(results.band(), results.values, strict=True):
        close((low + high) / 2, values)


def test_many_short_rows_are_more_likely_columns():
    for call in (lambda y, **k: sx.smooth(y, 100, **k), sx.derivative):
        with pytest.warns(RuntimeWarning, match="`axis=0`"):
            found = call(BATCH[:3].T)
        close(call(BATCH[:3].T, axis=-1), found)
        close(call(BATCH[:3].T, x=[0, 1, 2]), found)
        call(BATCH[:3, :12].T)
        with pytest.warns(RuntimeWarning, match="`axis=0`"):
            call(dask.array.from_array(BATCH[:3].T))


@pytest.mark.parametrize("lazy", [False, True])
def test_the_byte_order_changes_nothing(lazy, default_float32):
    for kind, level in (("f8", 1e6), ("f4", 0)):
        own, other = (xr.DataArray((BATCH + level).astype(order + kind)) for order in "=>")
        found = sx.smooth(other.chunk() if lazy else other, 100, axis="dim_1").compute()
        assert found.dtype == kind
        np.testing.assert_array_equal(found, sx.smooth(own, 100, axis="dim_1"))


def test_a_cube_may_have_other_kinds_of_index():
    if not hasattr(getattr(xr, "indexes", None), "NDPointIndex"):
        pytest.skip("this xarray has no NDPointIndex")
    places = {name: (("a", "b"), np.arange(4.0).reshape(2, 2)) for name in ("lat", "lon")}
    cube = xr.DataArray(BATCH.reshape(2, 2, 200), places | {"t": T}, ("a", "b", "t"))
    cube = cube.set_xindex(("lat", "lon"), xr.indexes.NDPointIndex)
    found = sx.smooth(cube, 100, weights=xr.ones_like(cube), axis="t")
    close(found.values.reshape(4, 200), sx.smooth(BATCH, 100))
    assert set(found.xindexes) == set(cube.xindexes)


def test_a_lazy_result_can_be_persisted_and_optimised():
    cube = xr.DataArray(BATCH, dims=("k", "t")).chunk({"k": 2})
    lazy, wanted = sx.fit(cube, axis="t", **QUICK), sx.fit(BATCH, **QUICK)
    for (result,) in (dask.persist(lazy), dask.optimize(lazy)):
        close(result.values, wanted.values)
        close(result.stderr(), wanted.stderr())


def test_a_lazy_chunk_of_gaps_gets_nan_as_in_memory():
    cube = xr.DataArray(ONE_EMPTY, dims=("k", "t"))
    wanted = sx.alpha_for_edf(cube, 10, axis="t")
    close(sx.alpha_for_edf(cube.chunk({"k": 1}), 10, axis="t"), wanted)
    assert wanted.isnull().values.tolist() == [False, False, False, True]


PLANNED = """
import dask
dask.config.set({"array.query-planning": True})
import dask.array as da, numpy as np, smoothax as sx
y = np.random.default_rng(0).normal(size=(50, 4))
found = sx.smooth(da.from_array(y, (50, 2)), np.arange(1.0, 5), axis=0)
np.testing.assert_allclose(found.compute(), sx.smooth(y, np.arange(1.0, 5), axis=0), atol=1e-5)
result = sx.fit(da.from_array(y, (50, 2)), noise=sx.White(), alphas=3.0, axis=0)
assert dask.compute(result)[0].edf.shape == (4,)
found = result.values
np.testing.assert_allclose(found.compute(), sx.smooth(y, 3, sx.whittaker(3), axis=0), atol=1e-5)
"""


@pytest.mark.slow
@pytest.mark.skipif(int(dask.__version__[:4]) < 2026, reason="this dask plans no queries")
def test_lazy_curves_with_query_planning():
    subprocess.run([sys.executable, "-c", PLANNED], check=True)


def test_what_fit_chose_gives_its_values_again():
    result = sx.fit(ONE_EMPTY, **QUICK)
    close(sx.smooth(ONE_EMPTY, result.alpha, result.penalty), result.values)
    close(sx.score(ONE_EMPTY, result.alpha, result.penalty), result.score)
    with pytest.raises(ValueError, match="`alpha` must be finite"):
        sx.smooth(BATCH, result.alpha)
    curves = [ONE, ONE[:150]]
    results = sx.fit(curves, **QUICK)
    again = sx.smooth(curves, results.alpha, results.penalty, weights=results.weights)
    for found, wanted in zip(again, results.values, strict=True):
        close(found, wanted)
