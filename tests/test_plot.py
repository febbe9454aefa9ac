import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from reference import dense_smooth, dense_smoother, noisy_curves

import smoothax as sx

matplotlib.use("agg")
D = 60
Y = noisy_curves(D)


@pytest.fixture(autouse=True)
def drawn_and_closed():
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def test_a_fit_its_residuals_and_its_criterion():
    series = pd.Series(Y, pd.period_range("2001", periods=D, freq="M"))
    penalty, grid = sx.whittaker(2), np.array([1.0, 10, 100])
    result = sx.fit(series, penalty, noise=sx.White(), alphas=grid)
    top, bottom = sx.plot.fit(series, result)
    wanted = dense_smooth(Y, float(result.alpha), penalty)
    np.testing.assert_array_equal(top.lines[1].get_xdata(), series.index.to_timestamp())
    np.testing.assert_allclose(top.lines[1].get_ydata(), wanted)
    np.testing.assert_allclose(bottom.lines[1].get_ydata(), Y - wanted)
    assert top.collections[0].get_paths()[0].vertices[:, 1].max() == result.band()[1].max()

    smoothers = [dense_smoother(penalty, alpha, np.ones(D)) for alpha in grid]
    scores = [((Y - s @ Y) ** 2).sum() / (D - np.trace(s)) ** 2 for s in smoothers]
    ax = sx.plot.criterion(series, result, alphas=grid)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), scores)
    with pytest.raises(ValueError, match="`y` must be one curve"):
        sx.plot.fit(np.stack([Y, Y]), result)


@pytest.mark.slow
def test_a_rise_and_a_fall_are_marked_where_the_band_leaves_out_zero():
    days = pd.date_range("2001", periods=D, freq="2D")
    series = pd.Series(Y, days).iloc[::-1]
    result = sx.fit(series, sx.whittaker(2), noise=sx.White(), alphas=10.0)
    low, high = (edge[days] for edge in result.derivative(unit="D").band(simultaneous=True))
    top, bottom = sx.plot.derivative(series, result, unit="D")
    marked = {line.get_label(): ~np.isnan(line.get_ydata()) for line in top.lines}
    np.testing.assert_array_equal(marked["surely rises"], low > 0)
    np.testing.assert_array_equal(marked["surely falls"], high < 0)
    wanted = np.gradient(result.values[days], 2, edge_order=2)
    np.testing.assert_allclose(bottom.lines[1].get_ydata(), wanted)


def test_stencils_and_response():
    ax = sx.plot.stencils(sx.AR1(0.6), 2)
    np.testing.assert_allclose(ax.lines[2].get_ydata(), [0.625, -1, 0.75, -1, 0.625])
    given = pyplot.subplots()[1]
    assert sx.plot.response(sx.whittaker(1), [1, 9], ax=given) is given
    frequency, gain = given.lines[1].get_data()
    np.testing.assert_allclose(gain, 1 / (1 + 36 * np.sin(np.pi * frequency) ** 2))


@pytest.mark.slow
def test_autocorrelation_of_a_frame_of_recordings():
    samples = pd.DataFrame(5 + 2 * np.asarray(sx.AR1(0.6).sample(jax.random.key(0), (200, 100))).T)
    ax = sx.plot.autocorrelation(samples, sx.calibrate(samples), max_lag=5)
    for line in ax.lines[1:]:
        np.testing.assert_allclose(line.get_ydata(), 0.6 ** np.arange(6), atol=0.05)


def test_sensitivity():
    low, penalty, high = (sx.Penalty((1, 2), noise=sx.AR1(0.5 + h)) for h in (-1e-5, 0, 1e-5))
    wanted = (dense_smooth(Y, 2, high) - dense_smooth(Y, 2, low)) / 2e-5
    ax = sx.plot.sensitivity(Y, 2.0, penalty)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), wanted, atol=1e-7)


@pytest.mark.slow
def test_a_denoised_curve_its_resolution_and_its_noise():
    series = pd.Series(Y + 3 * (np.arange(D) > 30), np.arange(D)[::-1] / 2)
    result = sx.denoise(series, noise=sx.White())
    _, resolution, size = sx.plot.denoise(series, result)
    weights = result.weights.to_numpy()
    leverage = np.diag(dense_smoother(result.penalty, float(result.alpha), weights))
    np.testing.assert_allclose(resolution.lines[0].get_ydata()[::-1], 1 / leverage, 1e-5)
    np.testing.assert_allclose(size.lines[0].get_ydata()[::-1], result.scale / np.sqrt(weights))
    with pytest.raises(ValueError, match="`result` must come from"):
        sx.plot.denoise(Y, sx.fit(Y))


def test_a_slopes_axes_name_their_units():
    hours = np.arange(D) / 2
    for index, unit, across, per in [
        (pd.Index(hours, name="depth"), None, "depth", "unit of depth"),
        (pd.date_range("2001", periods=D, freq="30min"), "h", "time", "hour"),
        (None, None, "x", "point"),
        (pd.to_timedelta(hours, "h"), "h", "time (hour)", "hour"),
    ]:
        series = pd.Series(Y, index)
        result = sx.fit(series, sx.whittaker(2), noise=sx.White(), alphas=10.0)
        _, ax = sx.plot.derivative(series, result, unit=unit, simultaneous=False)
        assert (ax.get_xlabel(), ax.get_ylabel()) == (across, f"slope per {per}")
    np.testing.assert_allclose(ax.lines[1].get_xdata(), hours)
    with pytest.raises(ValueError, match=r"Select one, such as `y\['A1'\]`"):
        sx.plot.derivative(pd.DataFrame({"A1": Y, "A2": Y}), result)
