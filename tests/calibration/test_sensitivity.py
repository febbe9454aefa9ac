import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import dense_penalty, dense_smooth, noisy_curves

import smoothax as sx
from smoothax import research

D, ALPHA, STEP = 30, 2.0, 1e-6
Y = noisy_curves(4, D)


def adapted(rho):
    return sx.Penalty((1, 2, 3), strengths=(0.2, 1, 3), noise=sx.AR1(rho))


def calibration_of(noise, covariance):
    """A result with a chosen covariance, which is all that the plug-in formulas read."""
    one, unused = jnp.ones(()), jnp.eye(3)
    return sx.Calibration(
        noise,
        one,
        jnp.array(covariance),
        unused,
        unused,
        one,
        one,
        jnp.int32(0),
        one,
        unused,
        one,
        False,
    )


def test_sensitivity_is_the_papers_formula():
    smoother = np.linalg.inv(np.eye(D) + ALPHA * dense_penalty(adapted(0.6), D))
    change = dense_penalty(adapted(0.6 + STEP), D) - dense_penalty(adapted(0.6 - STEP), D)
    expected = -Y @ smoother @ (ALPHA * change / (2 * STEP)) @ smoother
    np.testing.assert_allclose(sx.sensitivity(Y, ALPHA, adapted(0.6))[..., 0], expected, atol=1e-8)


def test_two_parameters_sequentially_with_weights_gaps_and_an_axis():
    def penalty(theta):
        return sx.Penalty((1, 2), noise=sx.ARMA(theta[:1], theta[1:]), eta=0.7)

    def dense(theta):
        return np.stack([dense_smooth(c, ALPHA, penalty(theta), weights, "sequential") for c in y])

    y, weights, theta = Y.copy(), np.linspace(0.5, 2, D), np.array([0.5, 0.3])
    y[1, 7:9] = np.nan
    slopes = [(dense(theta + e) - dense(theta - e)) / (2 * STEP) for e in STEP * np.eye(2)]
    expected = np.transpose(slopes)
    options = {"weights": weights, "scheme": "sequential", "axis": 0}
    columns = sx.sensitivity(y.T, ALPHA, penalty(theta), **options)
    np.testing.assert_allclose(columns, expected, atol=1e-8)

    covariance = np.array([[2.0, -1.0], [-1.0, 3.0]])
    arguments = y.T, ALPHA, penalty(theta), calibration_of(penalty(theta).noise, covariance)
    per_curve = expected.transpose(1, 0, 2)
    risks = [np.trace(curve.T @ curve @ covariance) for curve in per_curve]
    errors = np.sqrt([np.diag(curve @ covariance @ curve.T) for curve in per_curve])
    np.testing.assert_allclose(sx.plugin_risk(*arguments, **options), risks, 1e-6)
    np.testing.assert_allclose(research.plugin_stderr(*arguments, **options).T, errors, atol=1e-7)
    integrated = research.integrated_plugin_risk(*arguments, **options)
    np.testing.assert_allclose(integrated, np.mean(risks), 1e-6)


def test_the_remainder_of_the_expansion_is_second_order():
    def remainder(step):
        linear = research.first_order_curve(Y, ALPHA, adapted(0.6), sx.AR1(0.6 + step))
        return np.linalg.norm(linear[0] - dense_smooth(Y[0], ALPHA, adapted(0.6 + step)))

    orders = -np.diff(np.log10([remainder(step) for step in (1e-2, 1e-3, 1e-4)]))
    np.testing.assert_allclose(orders, 2, atol=0.02)


def test_the_risk_is_differentiable():
    def risk(rho):
        penalty = sx.Penalty(2, noise=sx.AR1(rho))
        return sx.plugin_risk(Y[0], ALPHA, penalty, calibration_of(penalty.noise, [[0.01]]))

    run = jax.jit(jax.value_and_grad(risk))
    np.testing.assert_allclose(run(0.0)[1], (run(STEP)[0] - run(-STEP)[0]) / (2 * STEP), 1e-6)


def test_penalties_that_ignore_the_noise():
    assert sx.sensitivity(Y, ALPHA, sx.whittaker(2)).shape == (4, D, 0)
    assert not sx.sensitivity(Y, ALPHA, sx.Penalty(2, noise=sx.AR1(0.6), eta=0)).any()


def test_an_empty_curve_is_nan_and_an_infinite_one_raises():
    y = Y.copy()
    y[2] = np.nan
    columns = sx.sensitivity(y, ALPHA, adapted(0.6))
    assert np.isnan(columns[2]).all()
    np.testing.assert_allclose(columns[:2], sx.sensitivity(Y, ALPHA, adapted(0.6))[:2], atol=1e-12)
    y[2] = np.inf
    with pytest.raises(ValueError, match="`y` must be finite"):
        sx.sensitivity(y, ALPHA, adapted(0.6))


def test_the_calibration_must_match_the_penalty():
    calibration = calibration_of(sx.AR1(0.6), [[0.01]])
    with pytest.raises(ValueError, match=r"noise=calibration\.noise"):
        sx.plugin_risk(Y, ALPHA, sx.Penalty(2), calibration)
    with pytest.raises(TypeError, match=r"must come from `sx\.calibrate`"):
        sx.plugin_risk(Y, ALPHA, adapted(0.6), sx.AR1(0.6))
    with pytest.raises(ValueError, match="batch of results"):
        sx.plugin_risk(Y, ALPHA, adapted(0.6), jax.tree.map(lambda a: a[None], calibration))
