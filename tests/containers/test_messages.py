"""Warnings, errors and summaries speak of the caller's own line, labels and container."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from reference import noisy_curves

import smoothax as sx

D = 40
FRAME = pd.DataFrame(noisy_curves(3, D).T, columns=["A1", "A2", "A3"])
CLOCK = [f"{k // 2}:{k % 2 * 30:02}:00" for k in range(D)]
DATES = pd.date_range("2024-01-01", periods=D, freq="31D")


def fitted(y, alphas=8.0, **options):
    return sx.fit(y, sx.whittaker(2), noise=sx.White(), alphas=alphas, **options)


def test_a_slope_that_is_mostly_rounding_warns_here_and_has_an_honest_band(default_float32):
    t = np.arange(2000)
    y = 101_325 + 5e-4 * t + np.random.default_rng(0).normal(0, 0.5, len(t))
    series = pd.Series(y, dtype="float32")
    with pytest.warns(RuntimeWarning, match=r"rivals this derivative.*astype\(float\)") as caught:
        slope = fitted(series, 1e9).derivative()
    assert {warning.filename for warning in caught} == {__file__}
    (low, high), exact = slope.band(), fitted(series.astype(float), 1e9).derivative().values
    assert ((low < exact) & (exact < high)).mean() > 0.95
    assert slope.stderr().median() < np.spacing(np.float32(101_325))


def test_a_warning_passes_the_frames_of_other_libraries():
    series = FRAME["A1"].set_axis(CLOCK)
    with pytest.warns(RuntimeWarning) as caught:
        series.groupby(np.arange(D) // 20).transform(sx.derivative)
        jax.vmap(sx.smooth, (0, None))(np.ones((2, 500, 3)), 1.0)
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize(
    ("labels", "conversion"),
    [
        (CLOCK, "to_timedelta"),
        ([f"{k} min" for k in range(D)], "to_timedelta"),
        (pd.timedelta_range(0, periods=D, freq="5h").astype(str), "to_timedelta"),
        (pd.CategoricalIndex([str(k / 2) for k in range(D)]), "to_numeric"),
        *(
            (DATES.strftime(form), "to_datetime")
            for form in ("%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%m/%d/%y", "%Y-%m", "%b %d, %Y")
        ),
    ],
)
def test_a_derivative_along_text_names_the_conversion(labels, conversion):
    with pytest.warns(RuntimeWarning, match=f"per step. Convert them with `pd.{conversion}`"):
        sx.derivative(FRAME.set_axis(labels))
    sx.derivative(FRAME.set_axis(labels), x=range(D))


@pytest.mark.parametrize("form", ["A{}", "{}A", "{}D", "E{}", "T{}", "well {}", "1-{}", "marker{}"])
def test_names_are_no_positions(form):
    sx.derivative(FRAME.set_axis([form.format(k) for k in range(D)]))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_fit_along_text_warns_only_of_its_derivative(lazy):
    frame = FRAME.set_axis(CLOCK)
    curves = xr.DataArray(frame).chunk() if lazy else frame
    result = fitted(curves, axis=0)
    with pytest.warns(RuntimeWarning, match="'0:00:00', so the derivative is per step") as caught:
        result.derivative()
    assert [warning.filename for warning in caught] == [__file__]
    fitted(curves, x=range(D), axis=0).derivative()


def test_text_in_a_table_is_found():
    frame = FRAME.astype(object)
    frame.iloc[7, 1] = "OVRFLW"
    with pytest.raises(TypeError, match=r"'OVRFLW' in column 'A2'.*y.apply\(pd.to_numeric, errors"):
        sx.smooth(frame, 1.0)
    with pytest.raises(TypeError, match=r'pd.to_numeric\(y, errors="coerce"\)'):
        sx.smooth(frame["A2"], 1.0)
    with pytest.raises(TypeError, match=r"column 'b'.*strict=False"):
        sx.smooth(pl.DataFrame({"a": [1.0, 2], "b": ["1", "OVRFLW"]}), 1.0)
    with pytest.raises(TypeError, match=r"column 'day'. Leave that column out, or convert it.$"):
        sx.smooth(FRAME.assign(day=DATES), 1.0)


@pytest.mark.parametrize("call", [fitted, sx.derivative])
def test_an_infinity_is_counted_in_the_callers_order(call):
    frame = FRAME.set_axis(np.roll(np.arange(D) / 2, 5))
    frame.iloc[7, 1] = -np.inf
    with pytest.raises(ValueError, match=r"point 7 of curve 1 .*keeps the labels.*from 0"):
        call(frame)


def test_a_wrong_call_names_the_function():
    with pytest.raises(TypeError, match=r"^fit\(\) got an unexpected keyword argument 'monotone'"):
        sx.fit(FRAME, monotone="increasing")
    with pytest.raises(TypeError, match=r"^constrain\(\) missing 1 required positional argument"):
        sx.constrain(FRAME)
    with pytest.raises(TypeError, match=r"^derivative\(\) takes from 1 to 2 positional"):
        sx.derivative(FRAME, 1, 2)
    with pytest.raises(TypeError, match=r"^Fit.stderr\(\) takes 1 positional"):
        fitted(FRAME).stderr(0.9)


def test_marked_curves_are_named():
    frame = FRAME.assign(A2=np.nan)
    assert "marked" not in repr(fitted(FRAME))
    for curves in (frame, xr.DataArray(frame), pl.DataFrame(frame.to_dict("list"))):
        assert repr(fitted(curves, axis=0)).endswith("\n  marked   A2 (TOO_FEW_POINTS)")
    names = fitted(frame).status.map(lambda code: sx.Status(code).name)
    assert names.to_dict() == {"A1": "OK", "A2": "TOO_FEW_POINTS", "A3": "OK"}


@pytest.mark.parametrize("y", [FRAME, FRAME.to_numpy().T], ids=["labelled", "plain"])
def test_a_result_prints_whatever_its_leaves_are(y):
    fit = fitted(y)
    for result, name in ((fit, "Fit"), (fit.derivative(), "Derivative")):
        shapes = eqx.filter_eval_shape(lambda r: r, result)
        mask = jax.tree.map(lambda _: True, result)
        for tree in (shapes, mask, *eqx.partition(result, eqx.is_inexact_array)):
            assert name in repr(tree)
    assert f"shape={y.shape}" in repr(eqx.filter_eval_shape(lambda r: r, fit))


def test_a_calibration_prints_whatever_its_leaves_are():
    calibration = sx.calibrate(np.random.default_rng(0).normal(size=(200, 100)))
    for half in eqx.partition(calibration, eqx.is_inexact_array):
        assert repr(half).startswith("Calibration")
