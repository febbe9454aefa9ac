import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

import smoothax as sx
from smoothax._penalty._stencils import FAMILIES, MAX_ORDER, half_width, quotients


class Table(sx.AbstractNoise):
    values: np.ndarray

    def autocorrelation(self, lags):
        return jnp.asarray(self.values)[lags]


def table(values):
    """Any autocorrelation as one family, so that the tests share a compilation."""
    return Table(np.pad(np.array(values, float), (0, 19 - len(values))))


def rows(noise, family="mizuta"):
    return np.asarray(sx.stencils(noise, MAX_ORDER, family=family))


def left_half(taps, order, family="mizuta"):
    centre = taps.shape[1] // 2
    return taps[order, centre - half_width(order, family) : centre + 1]


@pytest.mark.parametrize("noise", [sx.White(), table([1])], ids=["White", "general"])
@pytest.mark.parametrize(
    ("order", "family", "integers"),
    [
        (1, "mizuta", [1, 0]),
        (2, "mizuta", [1, -1, 0]),
        (3, "mizuta", [2, -3, 0, 0]),
        (4, "mizuta", [7, -16, 9, 0, 0, 0]),
        (5, "mizuta", [6, -16, 11, 0, 0, 0, 0]),
        (6, "mizuta", [91, -312, 357, -136, 0, 0, 0, 0, 0, 0]),
        (4, "minimal", [13, -27, 7, 7, 0]),
    ],
)
def test_white_stencils_are_the_published_integers(noise, order, family, integers):
    expected = np.array(integers) / np.sqrt(2) / np.linalg.norm(integers)
    np.testing.assert_allclose(left_half(rows(noise, family), order, family), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("order", "family", "expected"),
    [
        (1, "mizuta", [0.883883476, 0]),
        (2, "mizuta", [0.625, -1, 0.75]),
        (3, "mizuta", [0.542651964, -1.023286560, 0.418617229, 0]),
        (4, "mizuta", [0.327589011, -0.917249232, 0.825524309, -0.235864088, 0, 0]),
        (4, "minimal", [0.393017591, -0.986116865, 0.628828146, 0.071457744, -0.214373231]),
    ],
)
def test_taps_under_ar1(order, family, expected):
    taps = rows(table(0.6 ** np.arange(19)), family)
    np.testing.assert_allclose(left_half(taps, order, family), expected, atol=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
@given(rho=st.floats(-0.99, 0.99), frequency=st.floats(0, 1), seed=st.integers(0, 99))
def test_defining_properties(family, rho, frequency, seed):
    values = rho ** np.arange(19) * np.cos(frequency * np.arange(19))
    taps = rows(table(values), family)
    offsets = np.arange(taps.shape[1]) - taps.shape[1] // 2
    covariance = linalg.toeplitz(values[: len(offsets)])
    np.testing.assert_allclose(taps @ covariance @ taps.T, np.eye(MAX_ORDER + 1), atol=1e-10)

    coefficients = quotients(table(values), MAX_ORDER, family)
    for order, row in enumerate(taps):
        size, inside = np.abs(row).max(), np.abs(offsets) <= half_width(order, family)
        assert row[inside][0] > 0 and not row[~inside].any()
        np.testing.assert_allclose(row[::-1], (-1) ** order * row, atol=1e-14 * size)
        moments = np.vander(offsets / offsets[-1], order).T @ row
        np.testing.assert_allclose(moments, 0, atol=1e-13 * size)
        difference = [(-1) ** k * math.comb(order, k) for k in range(order + 1)]
        rebuilt = np.convolve(coefficients[order], difference)
        np.testing.assert_allclose(rebuilt, row[inside], atol=1e-12 * size)

    # Parseval: the squared outputs add up to the squared Σ⁻¹-norm of the projection on Σ w.
    x = np.random.default_rng(seed).normal(size=len(offsets))
    factor = np.linalg.cholesky(covariance)
    projected = linalg.orth(factor.T @ taps.T).T @ np.linalg.solve(factor, x)
    np.testing.assert_allclose(np.sum((taps @ x) ** 2), np.sum(projected**2), rtol=1e-9)


def test_families_agree_up_to_order_three():
    noise = table(0.8 ** np.arange(19))
    np.testing.assert_allclose(rows(noise)[:4, 3:-3], rows(noise, "minimal")[:4], atol=1e-13)


@pytest.mark.parametrize("family", FAMILIES)
def test_two_derivatives_match_finite_differences(family):
    @jax.jit
    def derivatives(rho):
        def output(rho):
            taps = sx.stencils(sx.AR1(rho), 4, family=family)
            return jnp.sum(taps * np.random.default_rng(0).normal(size=taps.shape))

        return jax.jvp(jax.value_and_grad(output), (rho,), (1.0,))

    for rho in (0.0, 0.6, -0.9):
        (_, gradient), (slope, curvature) = derivatives(rho)
        above, below = np.array(derivatives(rho + 1e-6)[0]), np.array(derivatives(rho - 1e-6)[0])
        np.testing.assert_allclose([slope, curvature], (above - below) / 2e-6, rtol=1e-6)
        np.testing.assert_allclose(gradient, slope, rtol=1e-10)


def test_float32_is_accurate():
    for rho in (-0.9, 0.0, 0.6, 0.95):
        exact, single = rows(table(rho ** np.arange(19))), rows(sx.AR1(np.float32(rho)))
        assert single.dtype == np.float32
        np.testing.assert_allclose(single, exact, atol=1e-4 * np.abs(exact).max())


def test_white_stencils_are_constants(default_float32):
    program = jax.make_jaxpr(lambda: sx.stencils(sx.White(), MAX_ORDER))()
    assert "mul" not in str(program) and program.out_avals[0].dtype == np.float32


def test_a_failed_rank_condition_names_the_order():
    sinusoid = table(np.cos(0.7 * np.arange(19)))  # its covariance has rank 2
    with pytest.raises(ValueError, match="order 2: the rank condition"):
        rows(sinusoid)
    taps = np.asarray(jax.jit(lambda noise: sx.stencils(noise, 2))(sinusoid))
    assert np.isfinite(taps[:2]).all() and np.isnan(taps[2]).all()


def test_a_covariance_in_place_of_a_correlation_is_refused():
    with pytest.raises(ValueError, match="1 at lag 0"):
        rows(table([2, 1]))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"max_order": 7}, ValueError, "`max_order` must be from 0 to 6"),
        ({"max_order": -1}, ValueError, "`max_order`"),
        ({"max_order": 2.0}, TypeError, "`max_order`"),
        ({"family": "widest"}, ValueError, "`family`"),
        ({"noise": 0.5}, TypeError, "`noise`"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        sx.stencils(**{"noise": sx.White(), "max_order": 2} | arguments)
