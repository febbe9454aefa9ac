"""A user's program, which `make lint` gives to pyright. An unneeded `ignore` is an error."""

# pyright: reportUnnecessaryTypeIgnoreComment=true
from typing import assert_type

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import xarray as xr

import smoothax as sx


def arrays(y: np.ndarray, device: jax.Array) -> None:
    assert_type(sx.smooth(y, 1), jax.Array)
    assert_type(sx.smooth(device, jnp.ones(3), weights=y > 0, x=range(9)), jax.Array)
    assert_type(sx.smooth([1, 2.5, None], [1.0, 2.0]), jax.Array)
    assert_type(sx.fit([[1.0, 2.0]], alphas=[1, 10]).band(), tuple[jax.Array, jax.Array])
    assert_type(sx.evaluate(y, [0.5]), jax.Array)
    assert_type(sx.tune(y, sx.whittaker(), loss=lambda z: z.std()).values, jax.Array)
    sx.smooth(y, sx.alpha_for_period([10, 20]), sx.Penalty((1, 2), eta=[0.1, 0.2]))


def labelled(series: pd.Series, frame: pd.DataFrame, cube: xr.DataArray) -> None:
    assert_type(sx.smooth(series, 1.0, weights=series, x=series.index), pd.Series)
    assert_type(sx.smooth(frame, series, axis="columns"), pd.DataFrame)
    assert_type(sx.smooth(cube, cube, axis="time"), xr.DataArray)
    assert_type(sx.fit(series).values, pd.Series)
    assert_type(sx.fit(frame, weights=frame).stderr(), pd.DataFrame)
    assert_type(sx.fit(cube, axis="time").band()[0], xr.DataArray)
    assert_type(sx.fit(series).derivative(unit="D").band(simultaneous=True)[0], pd.Series)
    assert_type(sx.fit(series).sample(jax.random.key(0), (2, 3)), jax.Array)
    assert_type(sx.denoise(frame, robust=True).values, pd.DataFrame)
    assert_type(sx.reweight(frame, 1.0, p=series).weights, pd.DataFrame)
    assert_type(sx.derivative(frame, unit="D"), pd.DataFrame)
    assert_type(sx.evaluate(series, ["2020-01-01"]), pd.Series)
    float(sx.evaluate(series, "2020-01-01") + sx.score(series, 1.0) + sx.alpha_for_edf(series, 5))
    penalty = sx.Penalty(2, noise=sx.estimate_noise(cube, axis="time").noise)
    sx.plugin_risk(frame, 1.0, penalty, sx.calibrate(frame))
    sx.sensitivity(series, 1.0, penalty)


def columns(frame: pl.DataFrame, column: pl.Series) -> None:
    assert_type(sx.smooth(frame, column, x=column, max_gap=3), pl.DataFrame)
    assert_type(sx.fit(column).values, pl.Series)


def any_fit(result: sx.Fit, series: pd.Series) -> None:
    any_fit(sx.fit(series), series)
    any_fit(sx.fit([1.0]), series)
    print(result.values.mean(), result.noise)


def mistakes(series: pd.Series) -> None:
    sx.smooth({"a": 1.0}, 1.0)  # pyright: ignore[reportArgumentType]
    sx.smooth(series, 1.0, 2)  # pyright: ignore[reportArgumentType]
    sx.fit(series, alpha=1.0)  # pyright: ignore[reportCallIssue]
