"""Derivatives in the positions `x`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_slope, noisy_curves, relative_error

import smoothax as sx

D = 40
RNG = np.random.default_rng(4)
X, PROBE = RNG.uniform(0.3, 2, D).cumsum(), RNG.normal(size=D)
Y = noisy_curves(2, D)
GAPPED = np.where((np.arange(D) > 14) & (np.arange(D) < 21), np.nan, Y)
MIXED = sx.Penalty((1, 3), strengths=(0.1, 1), eta=0, profile=RNG.uniform(0.3, 3, D))
SHUFFLE = RNG.permutation(D)

CALLS = {
    "mixed orders": lambda x: sx.smooth(GAPPED, 5.0, MIXED, x=x, weights=1 + PROBE**2),
    "sequential": lambda x: sx.smooth(Y, 5.0, MIXED, x=x, scheme="sequential"),
    "split": lambda x: jnp.nan_to_num(sx.smooth(GAPPED, 5.0, MIXED, x=x, max_gap=3.0)),
    "causal": lambda x: sx.smooth(Y, 5.0, x=x, causal=True),
    "in any order": lambda x: sx.smooth(Y, 5.0, x=x[SHUFFLE]),
    "one for each curve": lambda x: sx.smooth(Y.T, 5.0, x=jnp.stack([x, -(x**2)], 1), axis=0),
    "derivative": lambda x: sx.derivative(Y, 2, x=x),
    "evaluate": lambda x: sx.evaluate(Y, np.linspace(-2, 50, 17), x=x),
    "evaluate, falling": lambda x: sx.evaluate(Y, -x[3:9] - 0.1, x=-x, order=3),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.sampled
def test_both_modes_against_differences(name):
    assert_slope(CALLS[name], [X])


@pytest.mark.parametrize("read", [sx.derivative, lambda y, x: sx.evaluate(y, X[3:9] + 0.1, x=x)])
@pytest.mark.sampled
def test_plain_grad_sorts_and_passes_over_an_empty_curve(read):
    def total(x, y, probe):
        found = read(y, x=x).reshape(len(y), -1)[0]
        return found @ (probe if len(found) == D else PROBE[:6])

    empty = np.stack([Y[0], np.full(D, np.nan)])
    found = jax.grad(total)(X[SHUFFLE], empty[:, SHUFFLE], PROBE[SHUFFLE])
    np.testing.assert_allclose(found, jax.grad(total)(X, Y, PROBE)[SHUFFLE], atol=1e-12)


def dense(x, alpha, order=3):
    x, rows = x / (x[-1] - x[0]) * (D - 1), np.eye(D)
    for k in range(1, order + 1):
        rows = k * jnp.diff(rows, axis=0) / (x[k:] - x[:-k])[:, None]
    return PROBE @ jnp.linalg.solve(np.eye(D) + alpha * rows.T @ rows, Y[0]) ** 2


def banded(x, alpha):
    z = sx.smooth(Y[0].astype(x.dtype), alpha, sx.whittaker(3), x=x)
    return PROBE.astype(x.dtype) @ z**2


@pytest.mark.parametrize(
    ("backend", "x"),
    [("native", X), ("native", np.arange(D) / 10), ("portable", X)],
    indirect=["backend"],
)
@pytest.mark.sampled
def test_the_gradient_equals_the_dense_one(backend, x):
    assert relative_error(jax.grad(banded)(x, 30.0), jax.jit(jax.grad(dense))(x, 30.0)) < 1e-9


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.sampled
def test_second_derivatives_in_x_and_alpha(outer):
    found, wanted = (jax.jit(outer(jax.grad(f, (0, 1)), (0, 1)))(X, 30.0) for f in (banded, dense))
    assert max(jax.tree.leaves(jax.tree.map(relative_error, found, wanted))) < 1e-8


@pytest.mark.parametrize("alpha", [1e-3, 1e6])
def test_float32_keeps_three_digits(alpha):
    x = np.float32(X)
    single, double = (jax.grad(banded)(x.astype(t), t(alpha)) for t in (np.float32, np.float64))
    assert relative_error(single, double) < 1e-3


@pytest.mark.parametrize(
    "call",
    [
        lambda x: sx.score(Y, 1.0, x=x),
        lambda x: sx.reweight(Y, 1.0, x=x).values,
        lambda x: sx.smooth(Y, 1.0, sx.Penalty(2), x=x),
        lambda x: sx.smooth(Y, 1.0, sx.whittaker(2, periodic=True), x=x),
        lambda x: sx.derivative(Y, x=x, stencil=sx.White()),
    ],
)
def test_elsewhere_it_is_refused(call):
    with pytest.raises(TypeError, match="derivatives in `x`"):
        jax.grad(lambda x: call(x).sum())(np.arange(D) / 10)
