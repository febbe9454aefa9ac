"""The contract of the banded engine, on every back end."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import dense_penalty, dense_smooth, exact, noisy_curves, relative_error

import smoothax as sx
from smoothax import _banded
from smoothax._arrays._compile import compiled
from smoothax._banded import _backends
from smoothax._curves._prepare import prepare
from smoothax._smoothing._systems import realise

D = 70  # long enough for low depth, and no multiple of its chunks
RNG = np.random.default_rng(0)
WEIGHTS, X = RNG.uniform(0.2, 2, D), np.cumsum(RNG.uniform(0.3, 2, D))
STIFF = sx.whittaker(2)
NOISE = sx.ARMA((0.5, -0.3), (0.4,))
SIGMA = np.asarray(NOISE.autocorrelation(np.abs(np.arange(D)[:, None] - np.arange(D))))


@compiled
def everything(curves, penalty, alpha):
    def one(curve, penalty, alpha):
        system = curve.system(penalty, alpha)
        inverse = _banded.invert(system, realise(NOISE, curve), diagonal=True)
        return _banded.solve(system, curve.y), inverse

    return curves.map(one, penalty, alpha)


@pytest.mark.parametrize(
    ("penalty", "x"),
    [
        (sx.Penalty((1, 3), strengths=(0.1, 1), eta=0), X),
        (sx.Penalty((2, 4), noise=sx.AR1(0.6), eta=0.5), None),
        (sx.Penalty((1, 3), strengths=(1, 0), eta=0.5), None),
    ],
    ids=["uneven", "wide", "widest row off"],
)
@pytest.mark.sampled
def test_solve_and_inverse_equal_dense(backend, penalty, x):
    y, alphas = noisy_curves(9, D), np.geomspace(1e-2, 1e3, 9)
    y[2, :5] = y[3, 20:45] = y[8, -7:] = y[5] = np.nan
    values, inverse = everything(prepare(y, penalty, WEIGHTS, x, None), penalty, alphas)
    assert all(np.isnan(part[5]).all() for part in (values, *inverse))
    for i in (0, 2, 3, 8):
        w = np.where(np.isnan(y[i]), 0, WEIGHTS)
        matrix = np.diag(w) + alphas[i] * dense_penalty(penalty, D, x)
        dense = np.linalg.inv(matrix)
        trace = np.sum(dense * SIGMA * np.sqrt(np.outer(w, w)))
        expected = np.linalg.slogdet(matrix)[1], w @ np.diag(dense), trace, np.diag(dense)
        assert relative_error(values[i], dense @ (w * np.nan_to_num(y[i]))) < 1e-9
        for actual, wanted in zip(inverse, expected, strict=True):
            assert relative_error(actual[i], wanted) < 1e-9


@pytest.mark.parametrize("shape", [(5, D), (130, D), (150, D)], ids=["swept", "blocks", "dense"])
@pytest.mark.sampled
def test_shared_system_with_and_without_gaps(backend, shape):
    y = noisy_curves(*shape)
    smoother = np.linalg.solve(
        np.diag(WEIGHTS) + 30 * dense_penalty(sx.whittaker(), D), np.diag(WEIGHTS)
    )
    assert relative_error(sx.smooth(y, 30.0, weights=WEIGHTS), y @ smoother.T) < 1e-12
    y[1] = np.nan
    values = np.asarray(sx.smooth(y, 30.0, weights=WEIGHTS))
    assert np.isnan(values[1]).all()
    assert relative_error(values[2:], y[2:] @ smoother.T) < 1e-12


@compiled
def with_slope(curves, penalty, alpha):
    def one(curve, penalty, alpha):
        smooth = lambda a: _banded.solve(curve.system(penalty, a), curve.y)  # noqa: E731
        return *jax.jvp(smooth, (alpha,), (alpha,)), _banded.invert(curve.system(penalty, alpha))

    return curves.map(one, penalty, alpha)


@pytest.mark.parametrize(
    ("dtype", "order", "alpha", "tolerance"),
    [("float32", 2, 1e6, 3e-4), ("float64", 2, 1e16, 1e-9), ("float64", 3, 1e18, 1e-7)],
)
@pytest.mark.sampled
def test_stiff_systems_against_mpmath(backend, dtype, order, alpha, tolerance):
    y, penalty = noisy_curves(2000).astype(dtype), sx.whittaker(order)
    curves = prepare(y, penalty, None, None, None)
    values, slope, inverse = with_slope(curves, penalty, np.asarray(alpha))
    assert values.dtype == dtype
    found = values, slope, inverse.trace, inverse.logdet
    for actual, wanted in zip(found, exact(y, alpha, penalty), strict=True):
        assert relative_error(actual, wanted) < tolerance


@pytest.mark.parametrize("batch", [(70,), (2, 75)])
def test_the_portable_back_end_in_pieces(batch, monkeypatch):
    """The last piece overlaps. Only one has a gap, which is long enough to need refinement."""
    plan = dataclasses.replace(_backends.PLANS["portable"], entries=1)
    monkeypatch.setitem(_backends.PLANS, "small", plan)
    y = noisy_curves(*batch, 41)
    y[..., 40, 7:19] = np.nan
    with _backends.override("small"):
        values = sx.smooth(y, 1e-4, x=X[:41])
    for index in np.ndindex(batch):
        wanted = dense_smooth(y[index], 1e-4, sx.whittaker(), x=X[:41])
        assert relative_error(values[index], wanted) < 1e-11


def test_an_offset_costs_no_more_than_its_own_rounding(backend):
    y = (noisy_curves(2000) + 1e4).astype("float32")
    curves = prepare(y, STIFF, None, None, None)
    values = with_slope(curves, STIFF, np.asarray(1e6))[0]
    assert relative_error(values, exact(y, 1e6, STIFF)[0]) < np.finfo("float32").eps


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.sampled
def test_very_uneven_weights(backend, dtype):
    """A gap that only a tiny alpha fills, two anchors, and weights over six decades."""
    y, weights, alphas = noisy_curves(3, D).astype(dtype), np.ones((3, D)), np.array([1e-6, 100, 1])
    weights[0, 40:45], weights[1, [20, 50]], weights[2] = 0, 1e8, 10 ** RNG.uniform(0, 6, D)
    weights = weights.astype(dtype)
    values, slope, _ = with_slope(prepare(y, STIFF, weights, None, None), STIFF, alphas)
    for i in range(3):
        wanted = exact(y[i], alphas[i], STIFF, weights[i])
        assert relative_error(values[i], wanted[0]) < 300 * np.finfo(dtype).eps
        assert np.abs(np.asarray(slope[i]) - wanted[1]).max() < 300 * np.finfo(dtype).eps


def shapes_of(name, jaxpr):
    """The shape of the first result of every such primitive in a jaxpr."""
    for equation in jaxpr.eqns:
        if equation.primitive.name == name:
            yield equation.outvars[0].aval.shape
    for inner in jax.extend.core.subjaxprs(jaxpr):
        yield from shapes_of(name, inner)


def test_vmap_factors_a_shared_system_once():
    y = noisy_curves(12, D)
    with _backends.override("native"):
        text = jax.jit(jax.vmap(lambda y: sx.smooth(y, 3.0))).lower(y).as_text()
    calls = [line for line in text.splitlines() if "@smoothax_banded" in line]
    factors = [line for line in calls if "operation = 0" in line]
    assert (len(calls), len(factors)) == (2, 1)
    assert f"-> (tensor<1x{D}x3xf64>" in factors[0]


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.grad, jax.hessian])
def test_derivatives_share_one_factor(transform):
    def loss(alpha, y):
        return jnp.sum(jax.vmap(lambda y: sx.smooth(y, alpha))(y) ** 2)

    jaxpr = jax.make_jaxpr(transform(loss))(3.0, noisy_curves(12, D)).jaxpr
    assert [np.prod(shape) for shape in shapes_of("smoothax_factorise", jaxpr)] == [D * 3]


def test_the_switch(monkeypatch):
    monkeypatch.delenv("SMOOTHAX_BACKEND", raising=False)
    assert sx.backend() == "native"
    monkeypatch.setenv("SMOOTHAX_BACKEND", "portable")
    assert sx.backend() == "portable"
    assert "smoothax_banded" not in jax.jit(sx.smooth).lower(np.ones(11), 1.0).as_text()
    monkeypatch.setenv("SMOOTHAX_BACKEND", "fast")
    with pytest.raises(ValueError, match="SMOOTHAX_BACKEND"):
        sx.backend()


@pytest.mark.parametrize(("alpha", "start"), [(1e-2, 290), (1.0, 150)])
@pytest.mark.sampled
def test_a_long_gap_costs_less_than_the_rounding_of_y(backend, alpha, start):
    """A parabola through a gap of n points magnifies each rounding error about n² / 2 times."""
    t, penalty = np.arange(300), sx.whittaker(3)
    y, rounding = np.sin(t / 200).astype("float32"), 2**-24 * (300 - start) ** 2 / 2
    values = sx.smooth(np.where(t < start, y, np.nan), alpha, penalty)
    assert relative_error(values, exact(y, alpha, penalty, t < start)[0]) < rounding
