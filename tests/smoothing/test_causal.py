"""The one-sided smoother, against a two-sided solve on the data so far."""

import jax
import numpy as np
import pandas as pd
import pytest
from reference import assert_slope, dense_smooth, exact, noisy_curves, relative_error

import smoothax as sx

D = 40
Y, RNG = noisy_curves(37, D), np.random.default_rng(1)
GAPPED = Y.copy()
GAPPED[20, 10:16] = GAPPED[20, -1] = np.nan
UNEVEN, WEIGHTS = np.cumsum(RNG.uniform(0.2, 2, D)), RNG.uniform(0.1, 5, D)
FIRST = 6  # from here on, every stencil below fits


def prefixes(y, alpha, make, weights=1.0, x=None):
    def last(n):
        penalty, own = make(n), np.broadcast_to(weights, D)[:n]
        if x is None:
            return dense_smooth(y[:n], alpha, penalty, own)[-1]
        ratio = np.diff(x).mean() / np.diff(x[:n]).mean()  # alpha is for the whole mean spacing
        return dense_smooth(y[:n], alpha * ratio ** (2 * penalty.orders[0]), penalty, own, x=x[:n])[
            -1
        ]

    return np.array([last(n) for n in range(FIRST + 1, D + 1)])


CASES = {
    "plain": (lambda _: sx.whittaker(2), {}),
    "weights": (
        lambda n: sx.whittaker(3, profile=WEIGHTS[::-1][:n]),
        {"weights": WEIGHTS * (WEIGHTS > 0.5)},
    ),
    "uneven": (lambda _: sx.whittaker(2), {"x": UNEVEN}),
    "adapted": (lambda _: sx.Penalty((1, 2), noise=sx.AR1(0.5), eta=0.5), {}),
}


@pytest.mark.filterwarnings("ignore:Gaps were filled")  # a parabola runs off, with one side only
@pytest.mark.parametrize("case", CASES)
@pytest.mark.sampled
def test_each_point_is_the_last_of_a_solve(backend, case):
    make, options = CASES[case]
    values = sx.smooth(GAPPED, 30.0, make(D), causal=True, **options)
    for k in (0, 20, 36):  # before and after a curve that cannot share its system
        assert relative_error(values[k, FIRST:], prefixes(GAPPED[k], 30, make, **options)) < 1e-10


def test_an_alpha_for_each_curve_and_a_wide_band():
    alphas, penalty = np.geomspace(1, 1e3, len(Y)), sx.whittaker(5)
    values = sx.smooth(Y.T, alphas, penalty, causal=True, axis=0)
    assert relative_error(values[FIRST:, 9], prefixes(Y[9], alphas[9], lambda _: penalty)) < 1e-9


def test_no_later_value_matters(backend):
    changed = np.where(np.arange(D) > 24, 1e9 * GAPPED, GAPPED)
    one, other = (sx.smooth(y, 30.0, causal=True) for y in (GAPPED, changed))
    np.testing.assert_array_equal(one[:, :25], other[:, :25])


def test_the_start(backend):
    values = sx.smooth([np.nan, 1, np.nan, 3, np.nan, 5], 30.0, causal=True)
    np.testing.assert_allclose(values, [np.nan, 1, np.nan, 3, 4, 5])


def test_the_end_may_be_left_empty():
    values = sx.smooth([1, 2, np.nan, 4, np.nan], 30.0, causal=True, extrapolate=False)
    np.testing.assert_allclose(values, [1, 2, 3, 4, np.nan])


@pytest.mark.parametrize("alpha", [1e-4, 1e8, 1e16])
def test_float32_at_any_alpha_and_weights(alpha):
    y, weights = noisy_curves(2000).astype("float32"), 10 ** RNG.uniform(-4, 4, 2000)
    found = jax.jit(lambda y: sx.smooth(y, alpha, sx.whittaker(3), weights=weights, causal=True))(y)
    assert abs(float(found[-1]) - exact(y, alpha, sx.whittaker(3), weights)[0][-1]) < 1e-4


@pytest.mark.slow
def test_derivatives():
    def filtered(y, alpha, weights, rho):
        penalty = sx.Penalty((1, 2), noise=sx.AR1(rho), eta=0.5)
        return sx.smooth(y, alpha, penalty, weights=weights, causal=True)

    assert_slope(filtered, (GAPPED[19:21], np.array(3.0), WEIGHTS, np.array(0.4)))


def test_containers():
    wanted = sx.smooth(Y, 30.0, causal=True)
    series = pd.Series(Y[0], pd.date_range("2020", periods=D, freq="D"))
    assert relative_error(sx.smooth(series, 30.0, causal=True), wanted[0]) < 1e-12
    with pytest.raises(ValueError, match="`x` to rise"):
        sx.smooth(series[::-1], 30.0, causal=True)
    long = noisy_curves(120)
    found = sx.smooth([long[:n] for n in range(100, 108)], 30.0, causal=True)
    assert relative_error(found[2], sx.smooth(long, 30.0, causal=True)[:102]) < 1e-12


@pytest.mark.parametrize(
    ("options", "culprit"),
    [
        ({"max_gap": 2}, "`max_gap`"),
        ({"scheme": "sequential"}, "`scheme"),
        ({"penalty": sx.whittaker(periodic=True)}, "`periodic=True`"),
        ({"penalty": sx.Penalty((1, 2), profile=np.arange(D))}, "`profile`"),
        ({"x": np.arange(D) // 2}, "`x`"),
        ({"x": -np.arange(D)}, "`x`"),
        ({"x": RNG.permutation(D)}, "`x`"),
    ],
)
def test_refusals(options, culprit):
    with pytest.raises(ValueError, match=f"`causal=True`.*{culprit}"):
        sx.smooth(Y, 30.0, causal=True, **options)


def test_a_traced_x():
    filtered = jax.jit(lambda x: sx.smooth(Y[0], 30.0, x=x, causal=True))
    assert relative_error(filtered(UNEVEN), sx.smooth(Y[0], 30.0, x=UNEVEN, causal=True)) < 1e-12
    assert np.isnan(filtered(RNG.permutation(UNEVEN))).all()
