import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import smoothax as sx
from smoothax import research

NOISE = sx.AR1(0.6)
LAGS = np.arange(7)
SIGMA = scipy.linalg.toeplitz(0.6**LAGS)
# Conventional central differences of orders 1 to 3.
CENTRAL = np.array([[0, 0, -1, 0, 1, 0, 0], [0, 0, 1, -2, 1, 0, 0], [0, -1, 2, 0, -2, 1, 0.0]])


@pytest.fixture(scope="module")
def draws():
    return np.random.default_rng(0).multivariate_normal(np.zeros(7), SIGMA, 200_000)


def arma_correlations(phi, theta):
    first = (1 + phi * theta) * (phi + theta) / (1 + 2 * phi * theta + theta**2)
    return np.append(1, first * phi ** LAGS[:-1])


@pytest.mark.parametrize(
    ("noise", "theta", "correlations"),
    [
        (NOISE, [0.6], lambda rho: rho**LAGS),
        (sx.AR1(0.0), [0.0], lambda rho: rho**LAGS),
        (sx.ARMA((0.5,), (0.3,)), [0.5, 0.3], arma_correlations),
    ],
)
def test_gamma_equals_the_closed_form_and_the_slope_through_the_stencils(
    noise, theta, correlations
):
    taps = np.asarray(sx.stencils(noise, 3))[1:]
    slopes = [correlations(*(theta + 1e-30j * e)).imag * 1e30 for e in np.eye(len(theta))]
    expected = [-np.diag(taps @ scipy.linalg.toeplitz(slope) @ taps.T) for slope in slopes]
    np.testing.assert_allclose(research.gamma(noise).T, expected, rtol=0, atol=1e-10)

    def variances(model):
        taps = sx.stencils(model, 3)[1:]
        return jnp.diag(taps @ scipy.linalg.toeplitz(correlations(*theta)) @ taps.T)

    columns = jax.tree.leaves(jax.jit(jax.jacfwd(variances))(noise))
    np.testing.assert_allclose(np.column_stack(columns).T, expected, rtol=0, atol=1e-10)


def test_coordinates_are_the_stencils_outputs():
    x, taps = np.random.default_rng(0).normal(size=(2, 12)), np.asarray(sx.stencils(NOISE, 3))[1:]
    expected = np.array([[np.correlate(curve, row) for row in taps] for curve in x])
    z = research.roughness_coordinates(x, NOISE)
    np.testing.assert_allclose(z, expected.transpose(0, 2, 1), atol=1e-13)
    np.testing.assert_allclose(research.moments(x, NOISE), z**2 - 1, atol=1e-13)


def test_omega_is_twice_the_identity(draws):
    correlation = research.stencil_correlation(sx.stencils(NOISE, 3)[1:], NOISE)
    np.testing.assert_allclose(research.omega(correlation), 2 * np.eye(3), atol=1e-13)
    h = np.asarray(research.moments(draws, NOISE, location=3))
    np.testing.assert_allclose(h.mean(0), 0, atol=0.013)  # four standard errors
    np.testing.assert_allclose(np.cov(h.T), 2 * np.eye(3), atol=0.07)


def test_the_laws_of_adapted_and_conventional_roughness(draws):
    strengths = np.array([1.0, 2.0, 0.5])
    adapted = np.asarray(research.roughness(draws, NOISE, strengths, location=3))
    law = research.roughness_law(strengths)
    np.testing.assert_allclose([adapted.mean(), adapted.var()], law, rtol=0.03)

    z = draws @ CENTRAL.T / np.sqrt(np.diag(CENTRAL @ SIGMA @ CENTRAL.T))
    correlation = research.stencil_correlation(CENTRAL, NOISE)
    wider = research.roughness_law(strengths, correlation)
    np.testing.assert_allclose(np.cov(z.T**2), research.omega(correlation), atol=0.07)
    np.testing.assert_allclose([(z**2 @ strengths).mean(), (z**2 @ strengths).var()], wider, 0.03)
    assert wider.variance > law.variance


@pytest.mark.parametrize("seed", range(10))
def test_no_weights_beat_the_efficient_ones(seed):
    rng = np.random.default_rng(seed)
    gamma, (omega, w) = rng.normal(size=(4, 2)), (a @ a.T for a in rng.normal(size=(2, 4, 6)))
    bread = np.linalg.solve(gamma.T @ w @ gamma, gamma.T @ w)
    variance = research.sandwich(gamma, omega, w)
    best = research.sandwich(gamma, omega, np.linalg.inv(omega))
    np.testing.assert_allclose(variance, bread @ omega @ bread.T, 1e-10)
    np.testing.assert_allclose(best, np.linalg.inv(gamma.T @ np.linalg.solve(omega, gamma)), 1e-10)
    assert np.linalg.eigvalsh(variance - best).min() > -1e-12


def test_the_quantities_are_differentiable():
    def total(rho):
        noise = sx.AR1(rho)
        variance = research.sandwich(research.gamma(noise, 2), 2 * jnp.eye(2))[0, 0]
        return variance + research.roughness(np.sin(LAGS), noise, [1.0, 2.0]).sum()

    run = jax.jit(jax.value_and_grad(total))
    np.testing.assert_allclose(run(0.3)[1], (run(0.30001)[0] - run(0.29999)[0]) / 2e-5, 1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: research.sandwich(np.ones((4, 2)), np.eye(4)), "unidentified"),
        (lambda: research.sandwich(np.ones((1, 2)), np.eye(1)), "`gamma` must have shape"),
        (lambda: research.sandwich(np.eye(4, 2), np.eye(3)), "`omega` must have shape"),
        (lambda: research.omega(np.ones((2, 3))), "`correlation` must have shape"),
        (lambda: research.roughness_law([-1.0]), "`strengths` must be finite"),
        (lambda: research.roughness_law(1.0), "`strengths` must hold one value"),
        (lambda: research.moments(np.ones(6), NOISE), "`x` has too few points"),
        (lambda: research.moments(np.full(7, np.inf), NOISE), "`x` must not be infinite"),
        (lambda: research.stencil_correlation(np.zeros((2, 3)), NOISE), "non-zero rows"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
