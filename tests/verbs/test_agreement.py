"""However a verb is called, it gives one answer; and a bad curve keeps to itself."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from recipes import BATCH, close

import smoothax as sx

D, WHITE, SECOND = 40, sx.White(), sx.whittaker(2)
# Each treats its curves apart. `a` is something that they share.
VERBS = {
    "smooth": lambda y, a, **k: sx.smooth(y, a, **k),
    "score": lambda y, a, **k: sx.score(y, a, noise=sx.AR1(a / 20), **k),
    "adapted": lambda y, a, **k: sx.smooth(y, 3, sx.Penalty((1, 2), noise=sx.AR1(a / 20)), **k),
    "sequential": lambda y, a, **k: sx.smooth(y, a, sx.Penalty((1, 2)), scheme="sequential", **k),
    "causal": lambda y, a, **k: sx.smooth(y, a, sx.whittaker(1), causal=True, **k),
    "period": lambda y, a, **k: sx.smooth(y, a, sx.whittaker(period=50), **k),
    "derivative": lambda y, a, **k: sx.derivative(sx.smooth(y, a, **k), **k),
    "fit": lambda y, a, **k: sx.fit(y, SECOND, noise=sx.AR1(a / 20), **k).band()[0],
    "reweight": lambda y, a, **k: sx.reweight(y, a, **k).values,
    "constrain": lambda y, a, **k: sx.constrain(y, a, upper=a / 20, **k).values,
}
few = settings(max_examples=5)


@st.composite
def batches(draw):
    """Four curves in any unit, each with a few gaps between its ends."""
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    y = np.sin(np.arange(D) / rng.uniform(3, 9, (4, 1))) + rng.normal(0, 0.2, (4, D))
    y[np.arange(4)[:, None], rng.integers(3, D - 3, (4, 3))] = np.nan
    return y * 10.0 ** draw(st.integers(-6, 6))


@functools.cache
def transformed(name):
    def loss(a, y):
        return jnp.sum(VERBS[name](y, a)[:3] ** 2)

    mapped = jax.jit(jax.vmap(VERBS[name], (0, None)))
    return jax.jit(VERBS[name]), mapped, jax.jit(jax.grad(loss, (0, 1)))


@pytest.mark.sampled
@pytest.mark.parametrize("name", VERBS)
@few
@given(y=batches())
def test_every_way_to_call_gives_the_same(name, y):
    verb, cube = VERBS[name], xr.DataArray(y, dims=("k", "t"))
    wanted = verb(y, 9.0)
    found = [function(y, 9.0) for function in transformed(name)[:2]]
    found += [verb(np.ma.masked_invalid(y), 9.0), verb(y.tolist(), 9.0)]
    found += [verb(c, 9.0, axis="t") for c in (cube, cube.chunk({"k": 4}))]
    found += [verb(table(y.T), 9.0).to_numpy().T for table in (pd.DataFrame, pl.DataFrame)]
    for each in found:
        close(each, wanted, 1e-6)


@pytest.mark.sampled
@pytest.mark.parametrize("name", VERBS)
@few
@given(y=batches(), place=st.integers(0, D - 1))
def test_a_bad_curve_spoils_no_other(name, y, place):
    function, _, gradient = transformed(name)
    values, (shared, own) = function(y, 9.0), gradient(9.0, y)
    is_place = np.arange(D) == place
    for bad in (np.nan, np.where(is_place, 1, np.nan), np.where(is_place, -np.inf, y[3])):
        spoilt = np.vstack([y[:3], np.broadcast_to(bad, D)])
        close(function(spoilt, 9.0)[:3], values[:3], 1e-6)
        found = gradient(9.0, spoilt)
        close(found[0], shared, 1e-5)
        close(found[1][:3], own[:3], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("verb", [sx.fit, sx.denoise, functools.partial(sx.reweight, alpha=9)])
def test_a_bad_curve_spoils_no_status(verb):
    y = BATCH.copy()
    y[3, 7] = np.inf
    assert jax.jit(verb)(y).status.tolist() == [*[sx.Status.OK] * 3, sx.Status.INVALID]


@pytest.mark.slow
@pytest.mark.parametrize("verb", [sx.fit, sx.denoise])
def test_a_result_works_wherever_it_was_made(verb):
    y = BATCH.reshape(2, 2, -1)
    wanted = np.stack([jax.jit(lambda y: verb(y).band()[0])(rows) for rows in y])
    mapped = jax.vmap(verb)(y)
    for result in (mapped, pickle.loads(pickle.dumps(mapped))):
        close(result.band()[0], wanted, 1e-6)
        assert repr(result).startswith("Fit of 4 curves")
    close(jax.jit(lambda result: result.band()[0])(mapped), wanted, 1e-6)
    close(jax.tree.map(lambda a: a[1], mapped).band()[0], wanted[1], 1e-6)


@pytest.mark.slow
def test_what_denoise_chose_for_a_curve_of_gaps_can_be_used_again():
    y = np.vstack([BATCH[:3], np.full(200, np.nan)])
    result = sx.denoise(y)
    close(sx.smooth(y, result.alpha, result.penalty, weights=result.weights), result.values)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["smooth", "score", "causal", "period", "fit"])
def test_a_bad_weight_spoils_no_other_curve(name):
    def loss(a, weights):
        return jnp.sum(VERBS[name](BATCH[:, :D], a, weights=weights)[:3] ** 2)

    function, weights = jax.jit(jax.value_and_grad(loss)), np.ones((4, D))
    wanted = function(9.0, weights)
    for bad in (-1, np.nan, np.inf):
        weights[3, 7] = bad
        close(function(9.0, weights.copy()), wanted, 1e-6)
