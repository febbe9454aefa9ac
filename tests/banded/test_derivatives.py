"""Derivatives against finite differences and the paper's formula, on every back end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import dense_penalty, noisy_curves, relative_error

import smoothax as sx
from smoothax._banded import _backends

D = 66
RNG = np.random.default_rng(1)
Y = noisy_curves(2, D)
Y[1, 10:14] = np.nan
WEIGHTS, PROBE = RNG.uniform(0.5, 2, D), RNG.normal(size=(2, D))
MOVES = 0.2 * RNG.normal(size=(2, D))


def smoothed(theta):
    """Depends on y, alpha, a strength, eta, the weights and rho, which is 0 at theta = 0."""
    y, alpha, strength, eta, weights, rho = theta
    penalty = sx.Penalty((1, 2), strengths=[0.3 + strength, 1], noise=sx.AR1(rho), eta=0.6 + eta)
    values, scale = Y + y * MOVES[0], WEIGHTS + weights * MOVES[1]
    return jax.vmap(lambda y: sx.smooth(y, 4 + alpha, penalty, weights=scale))(values)


def differences(function, theta, h=1e-5):
    steps = h * np.eye(len(theta))
    return np.stack([(function(theta + s) - function(theta - s)) / (2 * h) for s in steps], -1)


@pytest.fixture(scope="module")
def expected():
    """The gradient and Hessian of a loss, from values alone."""
    with _backends.override("native"):
        loss = jax.jit(lambda theta: jnp.sum(PROBE * smoothed(theta) ** 2))
        slope = lambda theta: differences(loss, theta, 1e-4)  # noqa: E731
        return differences(loss, np.zeros(6)), differences(slope, np.zeros(6), 1e-4)


@pytest.mark.parametrize("backend", _backends.BACKENDS, indirect=True)
def test_gradient_and_hessian(backend, expected):
    def gradient(theta):
        return (jax.grad(lambda theta: jnp.sum(PROBE * smoothed(theta) ** 2))(theta),) * 2

    hessian, slope = jax.jit(jax.jacfwd(gradient, has_aux=True))(np.zeros(6))
    np.testing.assert_allclose(slope, expected[0], rtol=1e-6)
    np.testing.assert_allclose(hessian, expected[1], rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("outer", "inner"),
    [(jax.jacfwd, jax.jacfwd), (jax.jacrev, jax.jacrev), (jax.jacrev, jax.jacfwd)],
    ids=["forward twice", "reverse twice", "reverse over forward"],
)
@pytest.mark.sampled
def test_other_orders_of_differentiation(outer, inner, expected):
    hessian = jax.jit(outer(inner(lambda theta: jnp.sum(PROBE * smoothed(theta) ** 2))))
    np.testing.assert_allclose(hessian(np.zeros(6)), expected[1], rtol=1e-4, atol=1e-5)


@pytest.mark.sampled
def test_the_smoother_moves_by_minus_s_pdot_s(backend):
    def penalty(rho):
        return sx.Penalty((1, 2, 3), strengths=(0.5, 2, 7), noise=sx.AR1(rho))

    smoother, change = jax.jit(
        lambda rho: jax.jvp(lambda r: sx.smooth(np.eye(20), 1.0, penalty(r)), (rho,), (1.0,))
    )(0.6)
    taps, taps_dot = jax.jvp(lambda rho: sx.stencils(sx.AR1(rho), 3), (0.6,), (1.0,))
    p_dot = np.zeros((20, 20))
    for r, strength in zip((1, 2, 3), (0.5, 2, 7), strict=True):
        rows, rows_dot = (
            sum(float(t[r, 3 - r + k]) * np.eye(20 - 2 * r, 20, k) for k in range(2 * r + 1))
            for t in (taps, taps_dot)
        )
        p_dot += strength * (rows_dot.T @ rows + rows.T @ rows_dot)
    assert (
        relative_error(smoother, np.linalg.inv(np.eye(20) + dense_penalty(penalty(0.6), 20)))
        < 1e-12
    )
    assert relative_error(change, -smoother @ p_dot @ smoother) < 1e-11


@pytest.mark.sampled
def test_derivatives_of_traces_and_determinants(backend):
    """REML's gradient needs the log-determinant's, and GCV's that of tr(SΣ)."""

    def scores(theta):
        weights = WEIGHTS + theta[1] * MOVES[1]
        gcv = sx.score(Y[1], 4 + theta[0], noise=sx.AR1(theta[2]), weights=weights)
        return jnp.log(gcv) + sx.score(Y[1], 4 + theta[0], criterion="reml", weights=weights) / D

    with _backends.override("native"):
        wanted = differences(jax.jit(scores), np.zeros(3))
    np.testing.assert_allclose(jax.jit(jax.grad(scores))(np.zeros(3)), wanted, rtol=1e-6)


def test_gradients_at_the_ends_of_their_ranges():
    """Zero alpha, strength and weight, and eta at 0 and 1: all have one-sided derivatives."""

    @jax.jit
    def loss(theta):
        penalty = sx.Penalty((1, 2), strengths=[theta[0], 1], eta=theta[1])
        weights = jnp.asarray(WEIGHTS).at[5].set(theta[2])
        both = sx.smooth(Y[0], 3.0, penalty, weights=weights) + sx.smooth(Y[0], theta[3])
        return jnp.sum(PROBE[0] * both)

    for eta, side in ((0.0, 1), (1.0, -1)):
        theta, steps = np.array([0, eta, 0, 0.0]), 1e-6 * np.diag([1, side, 1, 1])
        wanted = [
            (4 * loss(theta + s) - loss(theta + 2 * s) - 3 * loss(theta)) / (2 * s.sum())
            for s in steps
        ]
        np.testing.assert_allclose(jax.grad(loss)(theta), wanted, rtol=1e-5)


def test_an_empty_curve_stays_out_of_shared_gradients(backend):
    @jax.jit
    def squares(y):
        return jax.grad(lambda a: jnp.sum(jnp.nan_to_num(sx.smooth(y, a)) ** 2))(3.0)

    y = noisy_curves(2, 20)
    empty, zero = (np.stack([y[0], np.full(20, fill)]) for fill in (np.nan, 0))
    assert squares(zero) != 0
    np.testing.assert_allclose(squares(empty), squares(zero), rtol=1e-12)


def test_float32_gradients_with_a_tiny_alpha_in_a_gap():
    @jax.jit
    def gradients(y, log_alpha):
        probe = jnp.asarray(PROBE[0], y.dtype)
        return jax.grad(lambda y, t: probe @ sx.smooth(y, jnp.exp(t)), (0, 1))(y, log_alpha)

    single, double = (gradients(Y[1].astype(t), np.array(-13, t)) for t in ("float32", "float64"))
    for found, wanted in zip(single, double, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-4)


def test_new_values_never_recompile(caplog):
    def calls(alpha, rho):
        penalty = sx.Penalty((1, 2), strengths=(alpha, 1), noise=sx.AR1(rho), eta=rho)
        return sx.smooth(Y, alpha, penalty), sx.smooth(Y, int(alpha), penalty)

    calls(1.0, 0.1)
    with jax.log_compiles():
        calls(250.0, 0.7)
        assert not caplog.records
        sx.smooth(Y[:, :31], 1.0)
        assert caplog.records
