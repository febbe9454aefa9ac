import datetime
import math

import jax
import numpy as np
import pytest
from reference import dense_smooth, noisy_curves, relative_error

import smoothax as sx

D = 40
Y = noisy_curves(D)
DAYS = np.cumsum(np.random.default_rng(3).integers(1, 5, D))
X = DAYS / 10
DATES = np.datetime64("2021-03-01") + DAYS


@pytest.mark.parametrize("order", [1, 2, 3])
def test_evaluation_is_the_local_polynomial_and_the_smoothers_continuation(order):
    penalty = sx.whittaker(order)
    z, at = dense_smooth(Y, 5, penalty, x=X), (X[:-1] + 2 * X[1:]) / 3
    starts = np.clip(np.arange(D - 1) - order + 1, 0, D - 2 * order)
    windows = [slice(start, start + 2 * order) for start in starts]
    wanted = [
        np.polyfit(X[w] - t, z[w], 2 * order - 1)[-1] for w, t in zip(windows, at, strict=True)
    ]
    assert relative_error(sx.evaluate(z, at, x=X, order=order), wanted) < 1e-10
    assert relative_error(sx.evaluate(z[::-1], at, x=X[::-1], order=order), wanted) < 1e-10

    wide = np.r_[X[0] - 2, X[0] - 0.3, X, X[-1] + 0.1, X[-1] + 1]
    padded = dense_smooth(np.pad(Y, 2, constant_values=np.nan), 5, penalty, x=wide)
    assert relative_error(sx.evaluate(padded[2:-2], wide, x=X, order=order), padded) < 1e-8


def test_evaluation_per_curve_along_an_axis_and_under_jit():
    x, y = np.stack([X, -(X**2), X + 1]), noisy_curves(3, D)
    at = x[:, [7, 2, 30, 11]] + 0.01
    wanted = [np.interp(s * a, s * t, v) for a, t, v, s in zip(at, x, y, (1, -1, 1), strict=True)]

    def run(y, at, x):
        return sx.evaluate(y, at, x=x, order=1, axis=0)

    for function in (run, jax.jit(run)):
        assert relative_error(function(y.T, at.T, x.T).T, wanted) < 1e-12
    assert relative_error(sx.evaluate(y, 2.5, order=1), y[:, 2:4].mean(1)) < 1e-14
    assert np.isnan(jax.jit(run)(y.T, at.T, np.roll(x.T, 1, 0))).all()


def test_evaluation_is_differentiable_in_the_position():
    slope = jax.jit(jax.vmap(jax.grad(lambda t: sx.evaluate(X**3, t, x=X))))
    end = (X[-1] ** 3 - X[-2] ** 3) / (X[-1] - X[-2])
    np.testing.assert_allclose(slope(np.array([2.55, 1e80])), [3 * 2.55**2, end], rtol=1e-10)


def test_dates_and_large_origins_cost_no_digits_in_float32(default_float32):
    z = (DAYS / 50) ** 2
    noon = DATES[:-1] + np.timedelta64(12, "h")
    wanted = ((DAYS[:-1] + 0.5) / 50) ** 2
    assert relative_error(sx.evaluate(z, noon, x=DATES), wanted) < 1e-6
    assert relative_error(sx.evaluate(z, 2e9 + DAYS[:-1] + 0.5, x=2e9 + DAYS), wanted) < 1e-6
    for unit, days in (("D", 1), ("Y", 365.2425), (datetime.timedelta(hours=6), 0.25)):
        assert relative_error(sx.derivative(z, x=DATES, unit=unit), days * DAYS / 1250) < 2e-5


def test_the_first_derivative_is_numpys_gradient():
    y = noisy_curves(3, D).T
    for x in (X, -X, np.arange(D) / 7):
        wanted = np.gradient(y, x, axis=0, edge_order=2)
        assert relative_error(sx.derivative(y, x=x, axis=0), wanted) < 1e-12
    traced = jax.jit(lambda x: sx.derivative(y, x=x, axis=0))(np.tile(x, (3, 1)).T)
    assert relative_error(traced, wanted) < 1e-12


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("kind", ["uneven", "white", "ar1"])
def test_the_error_of_a_derivative_is_of_second_order_at_full_length(order, kind):
    stencil = {"uneven": None, "white": sx.White(), "ar1": sx.AR1(0.6)}[kind]
    errors = []
    for h in (0.02, 0.01):
        x = h * (np.arange(D) - D / 2 if stencil else DAYS / 2.5 - D / 2)
        found = sx.derivative(np.exp(x), order, x=x, stencil=stencil)
        errors.append(np.abs(found / np.exp(x) - 1))
    assert (np.log2(errors[0].max() / errors[1].max())) > 1.9
    if stencil:
        np.testing.assert_allclose(np.log2(errors[0] / errors[1])[3:-3], 2, atol=0.02)


@pytest.mark.parametrize("order", [2, 3, 4])
def test_a_stencil_derivative_is_the_normalised_stencil(order):
    taps = np.asarray(sx.stencils(sx.AR1(0.6), order))[order]
    reach = len(taps) // 2
    c = taps @ np.arange(-reach, reach + 1) ** order / math.factorial(order)
    found = sx.derivative(Y, order, x=-0.5 * np.arange(D), stencil=sx.AR1(0.6))
    wanted = np.correlate(Y, taps) / (c * (-0.5) ** order)
    assert relative_error(found[reach:-reach], wanted) < 1e-11


def test_a_failed_curve_stays_nan_and_spares_the_rest():
    found = sx.derivative([np.full(D, np.nan), 2 * X], x=X)
    np.testing.assert_allclose(found, [np.full(D, np.nan), np.full(D, 2)])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: sx.evaluate([1, np.inf, 3], 0.5), ValueError, "`values` must be finite"),
        (lambda: sx.evaluate(Y, [np.nan]), ValueError, "`at` must be finite"),
        (lambda: sx.evaluate(Y, DATES), TypeError, "`at` holds dates"),
        (lambda: sx.evaluate(Y, np.ones((2, 2))), ValueError, "`at` must be a vector"),
        (
            lambda: sx.evaluate(Y, 1, x=np.append(X[1:], np.nan)),
            ValueError,
            "`x` must have none missing",
        ),
        (lambda: sx.evaluate(Y, 1, x=X[1:]), ValueError, "`x` must have one position"),
        (lambda: sx.evaluate(Y, 1, order=0), ValueError, "`order`"),
        (lambda: sx.derivative(Y[:2], 2), ValueError, "needs 3"),
        (lambda: sx.derivative(Y, x=DATES), ValueError, "`unit` must be"),
        (lambda: sx.derivative(Y, x=DATES, unit="day"), ValueError, "`unit` must be"),
        (lambda: sx.derivative(Y, unit="D"), ValueError, "`unit` is for dates"),
        (lambda: sx.derivative(Y, x=X, stencil=sx.White()), ValueError, "`x` is uneven"),
        (lambda: sx.derivative(Y, stencil=True), TypeError, "`stencil`"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.slow
def test_curves_that_start_late_or_end_early():
    x, values = np.arange(30.0) / 7, np.sin(np.arange(120.0) / 9).reshape(4, 30)
    values[1, :6] = values[2, 21:] = values[3, 2:] = np.nan
    at = np.array([-1, 0.5, x[6], 1, x[20], 3, 5])
    new = sx.evaluate(values.T, at, x=x, axis=0).T
    for options in ({"order": 2}, {"stencil": sx.AR1(0.3), "order": 2}):
        found = sx.derivative(values, x=x, **options)
        assert np.isnan(found[3]).all() and np.isnan(new[3]).all()
        for k, seen in enumerate(~np.isnan(values[:3])):
            wanted = sx.derivative(values[k, seen], x=x[seen], **options)
            np.testing.assert_allclose(found[k, seen], wanted, atol=1e-9)
            assert np.isnan(found[k, ~seen]).all()
    for k, inside in ((1, at >= x[6]), (2, at <= x[20])):
        seen = ~np.isnan(values[k])
        wanted = np.where(inside, sx.evaluate(values[k, seen], at, x=x[seen]), np.nan)
        np.testing.assert_allclose(new[k], wanted, atol=1e-9)
