"""Bands, draws and derivatives of labelled and lazy results."""

import pickle

import dask.array as da
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from reference import noisy_curves

import smoothax as sx

Y, KEY = noisy_curves(3, 40), jax.random.key(0)
DAYS = pd.date_range("2020-01-01", periods=40, freq="2D", name="time")
FRAME = pd.DataFrame(Y.T, DAYS, list("abc"))
CUBE = xr.DataArray(
    Y.T, {"time": DAYS, "site": list("abc")}, ("time", "site"), attrs={"units": "m"}
)


def fitted(y, **options):
    return sx.fit(y, sx.whittaker(2), noise=sx.White(), alphas=8.0, **options)


def answers(result, **unit):
    slope = result.derivative(**unit)
    return [slope.values, slope.stderr(), *slope.band(0.9), *result.band(prediction=True)]


@pytest.mark.sampled
@pytest.mark.parametrize(
    ("curves", "axis"),
    [(FRAME, None), (CUBE, "time"), (CUBE.chunk(site=2), "time")],
    ids=["frame", "cube", "lazy"],
)
def test_answers_keep_the_labels_and_take_their_units(curves, axis):
    result, wanted = fitted(curves, axis=axis), answers(fitted(Y.T, x=2 * np.arange(40), axis=0))
    for copy in (result, pickle.loads(pickle.dumps(result))):
        for found, expected in zip(answers(copy, unit="D"), wanted, strict=True):
            assert type(found) is type(curves)
            assert DAYS.equals(found.index if axis is None else found.indexes["time"])
            assert getattr(found, "chunks", None) == getattr(curves, "chunks", None)
            np.testing.assert_allclose(found, expected, 1e-9)
    slope = pickle.loads(pickle.dumps(result.derivative(unit="D")))
    np.testing.assert_allclose(slope.stderr(), wanted[1], 1e-9)
    assert not slope.values.attrs


@pytest.mark.slow
def test_polars_keeps_its_columns():
    frame = pl.DataFrame(dict(zip("abc", Y, strict=True)))
    for found, wanted in zip(answers(fitted(frame)), answers(fitted(Y)), strict=True):
        assert found.columns == frame.columns
        np.testing.assert_allclose(found.to_numpy().T, wanted, 1e-9)


@pytest.mark.slow
def test_a_tables_float64_lasts_without_x64(default_float32):
    result = fitted(FRAME)
    assert (
        result.sample(KEY, 2).dtype == result.derivative(unit="D").stderr()["a"].dtype == "float64"
    )
    assert jax.vmap(result.sample)(jax.random.split(KEY)).shape == (2, 40, 3)


@pytest.mark.slow
def test_lazy_draws_are_lazy_and_differ_between_chunks():
    result = fitted(da.from_array(np.tile(Y[0], (2, 1)).T, (40, 1)), axis=0)
    draws = result.sample(KEY, (40, 100))
    assert isinstance(draws, da.Array) and draws.shape == (40, 100, 40, 2)
    draws = draws.compute().reshape(-1, 40, 2)
    np.testing.assert_allclose(draws.std(0), result.stderr().compute(), rtol=0.06)
    assert abs(np.corrcoef(draws[:, 20].T)[0, 1]) < 0.06
    with pytest.raises(ValueError, match="`order`"):
        result.derivative(0)
    (computed,) = da.compute(result)
    assert type(computed.derivative().values) is type(computed.sample(KEY)) is np.ndarray
