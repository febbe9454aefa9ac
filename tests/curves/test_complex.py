"""Complex curves: both parts share their gaps, and whatever is chosen."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from recipes import BATCH, F, T, close

import smoothax as sx

TRUTH = F + 1j * np.sin(T / 4)
NOISE = np.random.default_rng(1).normal(0, 0.1, BATCH.shape)
Z = BATCH + 1j * (TRUTH.imag + NOISE)
SECOND = sx.whittaker(2)


@pytest.mark.parametrize(
    "verb",
    [
        lambda y: sx.smooth(y, np.arange(1.0, 5), weights=1 + T % 3, max_gap=0),
        lambda y: sx.smooth(y.T, 9, x=T[::-1] // 2, axis=0),
        sx.derivative,
        lambda y: sx.evaluate(y, 3.5),
    ],
)
def test_linear_verbs_act_on_each_part(verb):
    z = Z.copy()
    z.imag[1, 50] = np.nan
    real = np.where(np.isnan(z), np.nan, z.real)
    close(verb(z), np.asarray(verb(real)) + 1j * np.asarray(verb(z.imag)))
    close(jax.jit(verb)(z), verb(z))


@pytest.mark.sampled
@pytest.mark.parametrize("criterion", ["gcv", "reml"])
def test_fit_pools_the_parts_whatever_the_phase(criterion):
    options = {"penalty": SECOND, "noise": sx.White(), "criterion": criterion}
    result, turned = (sx.fit(z, **options) for z in (Z, Z * np.exp(0.7j)))
    close(turned.alpha, result.alpha, 1e-6)
    close(sx.smooth(Z, result.alpha, result.penalty), result.values)
    assert result.alpha.shape == result.status.shape == (4,)
    close(result.scale, np.full(4, 0.1), 0.15)
    low, high = map(np.asarray, pickle.loads(pickle.dumps(result)).band())
    for part in (np.real, np.imag):
        assert np.mean((part(low) < part(TRUTH)) & (part(TRUTH) < part(high))) > 0.9
    if criterion == "gcv":
        factors = (0.98, 1, 1.02)
        sums = [sum(sx.score(p, k * result.alpha) for p in (Z.real, Z.imag)) for k in factors]
        assert (np.argmin(sums, 0) == 1).all()
        close(result.score, sums[1])


@pytest.mark.slow
def test_a_real_curve_as_a_complex_one_and_other_ways_to_fit():
    small = 1e-12 * BATCH[0]
    close(sx.fit(small + 0j).values, sx.fit(small).values, 0.01)
    assert sx.fit(Z, shared=True).alpha.shape == ()
    staged = sx.fit(Z, sx.Penalty((1, 2), eta=0), scheme="sequential", noise=sx.White())
    close(sx.smooth(Z, staged.alpha, staged.penalty, scheme="sequential"), staged.values)
    with pytest.raises(ValueError, match="too few points"):
        sx.fit(np.full(200, np.nan + 0j))

    def chosen(gain):
        return sx.fit(jax.lax.complex(Z[0].real, gain * Z[0].imag), SECOND, noise=sx.White()).alpha

    close(jax.grad(chosen)(1.0), (chosen(1.001) - chosen(0.999)) / 0.002, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("robust", [False, True])
def test_denoise_keeps_a_feature_of_either_part(robust):
    truth = 3.0 * (T > 60) + 1j * (F + 3.0 * (T > 140))
    z = truth + (BATCH - F) + 1j * NOISE + robust * 50j * (T == 20)
    z[1, 90:115] = np.nan
    result = sx.denoise(z, robust=robust)
    assert np.mean(np.abs(np.asarray(result.values) - truth)[~np.isnan(z)] ** 2) < 0.02 / 4
    close(sx.smooth(z, result.alpha, result.penalty, weights=result.weights), result.values)
    assert result.stderr().shape == z.shape and result.stderr().dtype == "float64"


def test_containers_keep_their_precision(default_float32):
    with jax.enable_x64():
        wanted = np.asarray(sx.smooth(Z, 9))
    cube = xr.DataArray(Z, dims=("k", "t"))
    close(sx.smooth(pd.DataFrame(Z.T), 9).T, wanted)
    close(sx.smooth(cube, 9, axis="t"), wanted)
    close(sx.smooth(cube.chunk({"k": 2}), 9, axis="t"), wanted)
    close(sx.smooth([Z[0], Z[1, :50]], 9)[0], wanted[0], 1e-5)
    assert sx.smooth(Z, 9).dtype == jnp.complex64


def test_other_verbs_say_which_take_them():
    with pytest.raises(TypeError, match="Only the curves of `smooth`"):
        sx.reweight(Z, 9)
