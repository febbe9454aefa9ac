"""`denoise` as a verb: gaps, grids, spikes, containers and JAX's transformations."""

import pickle

import dask
import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reference import dense_smooth, relative_error

import smoothax as sx
from smoothax._banded import _backends
from smoothax._denoising import _network

D = 240
T = np.arange(D)
TRUTH = 6 * np.exp(-0.5 * ((T - 60) / 3) ** 2) + 4 * (T > 150) + np.sin(T / 30)
Y = TRUTH + 0.2 * np.random.default_rng(0).normal(size=(6, D))
WHITE = sx.White()


def rms(values, truth=TRUTH):
    return np.sqrt(np.nanmean((np.asarray(values) - truth) ** 2))


def without(y, where):
    return np.where(where, np.nan, y)


@pytest.mark.parametrize("y", [Y[0], without(Y[0], (T > 90) & (T < 130))], ids=["whole", "gap"])
def test_the_result_is_one_solve(y):
    result = pickle.loads(pickle.dumps(sx.denoise(y, noise=WHITE)))
    again = sx.smooth(y, result.alpha, result.penalty, weights=result.weights)
    assert relative_error(again, result.values) < 1e-12
    dense = dense_smooth(y, float(result.alpha), result.penalty, np.asarray(result.weights))
    assert relative_error(result.values, dense) < 1e-5
    assert rms(result.values[:90], TRUTH[:90]) < 0.12
    assert "with a profile" in repr(result)


@pytest.mark.parametrize("missing", [T < 55, (T > 62) & (T < 140), T > 152])
def test_long_gaps_and_missing_ends_are_filled_calmly(missing):
    y = without(Y[0], missing)
    result = sx.denoise(y, noise=WHITE)
    assert result.status == sx.Status.OK
    assert np.nanmin(y) - 1 < result.values.min() < result.values.max() < np.nanmax(y) + 1
    errors = result.stderr()
    assert np.median(errors[missing]) > 5 * np.median(errors[~missing])


RNG = np.random.default_rng(2)
WAVE, E = np.sin(T / 40), RNG.normal(size=D)
STUCK = {
    "rounded": (np.round(3 * WAVE + 0.25 * E), 3 * WAVE),
    "clipped": (np.minimum(WAVE + 0.2 * E, 0), np.minimum(WAVE, 0)),
    "padded": ((WAVE + 0.2 * E) * (T < 100), WAVE * (T < 100)),
    "low counts": (RNG.poisson(0.3, D).astype(float), 0.3),
}


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("name", STUCK)
@pytest.mark.sampled
def test_runs_of_one_value_do_not_hide_the_noise(name, robust):
    y, truth = STUCK[name]
    result = sx.denoise(y, noise=WHITE, robust=robust)
    assert rms(result.values, truth) < rms(y, truth) / 2
    assert np.mean(result.weights == 0) < 0.02


def test_sticks_without_noise_are_kept():
    y = np.zeros(D)
    y[10::23] = np.geomspace(1, 30, 10)
    assert rms(sx.denoise(y, noise=WHITE).values, y) < 1e-3


def test_robust_keeps_the_edges_of_steps():
    truth = np.repeat([0, 5, 2, 7, 1, 9, 3, 8.0], D // 8)
    assert np.abs(sx.denoise(truth + 0.1 * E, noise=WHITE, robust=True).values - truth).max() < 0.3


@pytest.mark.parametrize("truth", [0 * WAVE, np.round(3 * WAVE)], ids=["flat", "in steps"])
@pytest.mark.parametrize("bad", [[90], [90, 91, 92]], ids=len)
def test_robust_removes_spikes_from_a_curve_without_noise(truth, bad):
    result = sx.denoise(np.where(np.isin(T, bad), 50, truth), noise=WHITE, robust=True)
    assert np.flatnonzero(result.weights == 0).tolist() == bad
    assert np.abs(result.values - truth).max() < 1


def test_an_empty_batch():
    assert jax.eval_shape(sx.denoise, np.zeros((0, 20))).values.shape == (0, 20)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:At this `alpha`")
def test_constant_and_overflowing_curves_have_no_say(default_float32):
    def beside(other):
        result = sx.denoise(np.float32([Y[0, :40], *np.broadcast_to(other, (3, 40))]))
        return np.r_[result.values[0], result.scale[0], result.noise.rho]

    for other in (0.1, 7.7, np.where(T[:40] == 9, 3e38, -3e38)):
        np.testing.assert_allclose(beside(other), beside(0.0), atol=1e-5)


def test_a_curve_that_is_hardly_smoothed_still_has_a_band_as_wide_as_its_noise():
    truth = 30 * np.sin(0.9 * T) * np.sin(T / 15)
    result = sx.denoise(truth + E, noise=WHITE)
    assert result.edf > D / 3
    assert np.mean(np.abs(result.values - truth) < 1.96 * result.stderr()) > 0.9


def test_scattered_observations_are_smoothed():
    y = without(WAVE + 0.2 * E, np.random.default_rng(0).random(D) < 0.85)
    assert rms(sx.denoise(y, noise=WHITE).values + 0 * y, WAVE) < 0.7 * rms(y, WAVE)


@pytest.mark.slow
def test_a_clustered_grid_in_float32(default_float32):
    rng = np.random.default_rng(1)
    x = np.sort(rng.integers(0, 5, 500) / 5 + 1e-3 * rng.random(500))
    result = sx.denoise(np.sin(6 * x) + 0.1 * rng.normal(size=500), x=x)
    assert rms(result.values, np.sin(6 * x)) < 0.02


@pytest.mark.slow
def test_a_curve_that_cannot_be_fitted_spoils_no_other():
    y = np.vstack([Y[:3], np.full(D, np.nan), without(Y[4], T != 9), np.full(D, 7.0)])
    result = sx.denoise(y, noise=WHITE)
    assert rms(result.values[:3]) < 0.1
    assert (result.status[:3] == sx.Status.OK).all()
    assert (result.status[3:5] == sx.Status.TOO_FEW_POINTS).all()
    np.testing.assert_allclose(result.values[5], 7)


def test_robust_removes_spikes_and_keeps_peaks():
    spikes = np.isin(T, [20, 100, 101, 200])
    y = Y[0] + 9 * spikes
    result = sx.denoise(y, noise=WHITE, robust=True)
    assert not result.weights[spikes].any()
    assert np.abs(result.values - TRUTH)[spikes | (T == 60)].max() < 0.5
    assert (sx.denoise(y, noise=WHITE).values - TRUTH)[spikes].min() > 8


@pytest.mark.parametrize("run", [2, 3, 5])
@pytest.mark.parametrize("fill", [-999, 0])
def test_robust_removes_a_run_of_equal_bad_values(fill, run):
    bad = (T >= 190) & (190 + run > T)
    result = sx.denoise(np.where(bad, fill, Y[0]), noise=WHITE, robust=True)
    assert not result.weights[bad].any()
    assert np.abs(result.values - TRUTH)[bad].max() < 0.5


@pytest.mark.parametrize("y", [Y[0], without(Y[0], (T > 90) & (T < 130))], ids=["whole", "gap"])
def test_sign_offset_unit_and_direction_change_nothing(y):
    wanted = sx.denoise(y, noise=WHITE).values
    found = sx.denoise(7 - 0.3 * y[::-1], noise=WHITE).values
    np.testing.assert_allclose((7 - found[::-1]) / 0.3, wanted, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_clean_short_curves_are_not_harmed(seed):
    rng = np.random.default_rng(seed)
    truth = (1 + np.exp(-(T[:45] - rng.uniform(10, 34, (24, 1))) / 3)) ** -3
    y = truth + rng.normal(0, 0.001, truth.shape)
    assert rms(sx.denoise(y).values, truth) < rms(y, truth)


@pytest.mark.slow
def test_the_plain_check_catches_a_network_that_has_learnt_nothing(monkeypatch):
    broken = {name: 0 * values for name, values in _network.trained().items()}
    monkeypatch.setattr("smoothax._verbs._denoising.trained", lambda: broken)
    truth = 50 * np.exp(-0.5 * ((T - 60) / 3) ** 2)
    y = truth + 0.01 * E
    result = sx.denoise(y)
    assert rms(sx.denoise(y, noise=WHITE).values, truth) > 10 * rms(y, truth)  # which is unchecked
    assert rms(result.values, truth) < 1.4 * rms(y, truth)
    assert result.status == sx.Status.UNRESOLVED


@pytest.mark.slow
def test_unsorted_and_repeated_x_with_a_split():
    order = np.random.default_rng(1).permutation(2 * D)
    x, y, truth = (np.ravel(a)[order] for a in ([T + 99 * (T > 150)] * 2, Y[:2], [TRUTH] * 2))
    options = {"x": x, "max_gap": 10}
    result = sx.denoise(y, noise=WHITE, **options)
    assert rms(result.values, truth) < 0.08
    again = sx.smooth(y, result.alpha, result.penalty, weights=result.weights, **options)
    assert relative_error(again, result.values) < 1e-10


@pytest.mark.slow
def test_the_shortest_curves():
    np.testing.assert_allclose(sx.denoise([0.0, 1, 2, 3, 4]).values, T[:5], atol=1e-2)
    assert sx.denoise([1.0, 2]).values.sum() == pytest.approx(3)
    with pytest.raises(ValueError, match="`y` needs at least 2 points"):
        sx.denoise([1.0])


@pytest.mark.slow
def test_jit_vmap_and_the_gradient():
    def call(y):
        return sx.denoise(y, noise=WHITE).values

    result = sx.denoise(Y[1], noise=WHITE)
    assert relative_error(jax.jit(jax.vmap(call))(Y)[1], result.values) < 1e-8

    def solve(y):
        return sx.smooth(y, result.alpha, result.penalty, weights=result.weights)

    found, wanted = (jax.grad(lambda y, f=f: (f(y) ** 2).sum())(Y[1]) for f in (call, solve))
    assert relative_error(found, wanted) < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["portable", "deep"])
@pytest.mark.sampled
def test_other_back_ends_agree(name):
    wanted = sx.denoise(Y[0], noise=WHITE).values
    with _backends.override(name):
        assert relative_error(sx.denoise(Y[0], noise=WHITE).values, wanted) < 1e-7


@pytest.mark.slow
def test_a_large_batch_is_done_in_chunks(monkeypatch):
    monkeypatch.setattr("smoothax._curves._chunks._POINTS", 1)
    result = sx.denoise(np.tile(Y[:5], (7, 1, 1)), noise=WHITE)
    assert rms(result.values) < 0.1
    np.testing.assert_allclose(result.values, np.broadcast_to(result.values[0], (7, 5, D)), 1e-9)


def test_a_series_keeps_its_labels():
    series = pd.Series(Y[0], pd.date_range("2020", periods=D))
    result = sx.denoise(series, noise=WHITE)
    for part in (result.values, result.weights, *result.band()):
        assert part.index.equals(series.index)
    np.testing.assert_array_equal(result.values, sx.denoise(Y[0], noise=WHITE).values)
    again = sx.smooth(series, result.alpha, result.penalty, weights=result.weights)
    assert relative_error(again, result.values) < 1e-12


@pytest.mark.slow
def test_a_lazy_cube():
    y = without(Y, (T > 90) & (T < 130) & (np.arange(6) < 3)[:, None])
    cube = xr.DataArray(y.T, dims=("time", "pixel")).chunk(pixel=3)
    lazy = sx.denoise(cube, noise=WHITE, axis="time")
    again = sx.smooth(cube, lazy.alpha, lazy.penalty, weights=lazy.weights, axis="time")
    result, again = dask.compute(lazy, again)
    assert relative_error(result.values.T[:3], sx.denoise(y[:3], noise=WHITE).values) < 1e-12
    assert relative_error(again, result.values) < 1e-12


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ({"robust": "yes"}, "robust"),
        ({"noise": 0.2}, "noise"),
        ({"weights": -np.ones(D)}, "weights"),
        ({"x": T[1:]}, "x"),
        ({"axis": 2}, "axis"),
        ({"y": np.where(T == 3, np.inf, Y[0])}, "y"),
    ],
)
def test_bad_input_is_named(arguments, name):
    with pytest.raises((TypeError, ValueError), match=f"`{name}`"):
        sx.denoise(**{"y": Y[0]} | arguments)
