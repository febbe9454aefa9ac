"""Penalties that differ between lazy curves, or are lazy themselves."""

import pickle

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from reference import dense_smooth, noisy_curves, relative_error

import smoothax as sx
from smoothax._interface._storage import replaced

D = 30
RNG = np.random.default_rng(0)
Y = noisy_curves(2, 4, D)
CUBE = xr.DataArray(Y.transpose(0, 2, 1), dims=("row", "time", "column")).chunk(row=1, column=2)
STRENGTHS, ETA, PROFILE = (RNG.uniform(0.1, 1, shape) for shape in ((4, 2), (2, 1), (2, 4, D)))
PENALTY = sx.Penalty((1, 2), strengths=STRENGTHS, eta=ETA, profile={1: PROFILE[0, 0], 2: PROFILE})
LAZY = replaced(
    PENALTY,
    strengths=da.from_array(STRENGTHS, 1),
    profile={order: da.from_array(a, 3) for order, a in PENALTY.profile.items()},
)


def refuse_to_compute(*args, **kwargs):
    raise AssertionError("computed too early")


@pytest.mark.parametrize("penalty", [PENALTY, LAZY], ids=["in memory", "lazy"])
def test_each_chunk_gets_its_own_part(penalty):
    with dask.config.set(scheduler=refuse_to_compute):
        lazy = sx.smooth(CUBE, 3.0, penalty, axis="time")
    values = pickle.loads(pickle.dumps(lazy)).values
    for i, k in np.ndindex(2, 4):
        profile = {1: PROFILE[0, 0], 2: PROFILE[i, k]}
        own = sx.Penalty((1, 2), strengths=STRENGTHS[k], eta=ETA[i, 0], profile=profile)
        assert relative_error(values[i, :, k], dense_smooth(Y[i, k], 3, own)) < 1e-12


def test_curves_in_memory_load_a_lazy_penalty():
    np.testing.assert_array_equal(sx.smooth(Y, 3.0, LAZY), sx.smooth(Y, 3.0, PENALTY))


def test_a_lazy_result_computes_its_penalty():
    second = sx.whittaker(profile=PROFILE)
    penalty = replaced(second, profile=da.from_array(PROFILE))
    options = {"noise": sx.White(), "alphas": 3.0}
    (result,) = dask.compute(sx.fit(da.from_array(Y, (1, 4, D)), penalty, **options))
    assert type(result.penalty.profile) is np.ndarray
    assert relative_error(result.values, sx.smooth(Y, 3.0, second)) < 1e-12


@pytest.mark.parametrize("profile", [PROFILE[:, :3], PROFILE[..., 1:]], ids=["batch", "length"])
def test_a_wrong_shape_shows_at_once(profile):
    with pytest.raises(ValueError, match="`profile` must"):
        sx.smooth(CUBE, 3.0, sx.whittaker(profile=profile), axis="time")
