"""Repeated and unsorted positions, curves that are split, and short curves."""

import jax
import numpy as np
import pytest
from reference import dense_penalty, dense_smooth, noisy_curves, relative_error

import smoothax as sx

D = 70
RNG = np.random.default_rng(0)
Y, WEIGHTS = noisy_curves(D), RNG.uniform(0.5, 2, D)
TIED = RNG.choice(np.cumsum(RNG.uniform(0.5, 2, 40)), D)
SECOND, THIRD = sx.whittaker(2), sx.whittaker(3)
PIECES = slice(0, 24), slice(30, 50), slice(58, 70)
SPLIT = Y + 100.0 * (np.arange(D) > 27)
SPLIT[24:30] = SPLIT[50:58] = SPLIT[[7, 40, 41, 69]] = np.nan


def design(x, penalty, alpha, weights=WEIGHTS):
    """The hat matrix over all points, and A⁻¹ and P on the distinct ones."""
    grid, places = np.unique(x, return_inverse=True)
    picks, p = np.eye(len(grid))[places], dense_penalty(penalty, len(grid), grid)
    inverse = np.linalg.inv(picks.T * weights @ picks + alpha * p)
    return picks @ inverse @ picks.T * weights, inverse, p


def test_ties_are_pooled_and_come_back_in_the_callers_order():
    x, y = np.stack([TIED, np.round(TIED)]), np.stack([Y, Y[::-1]])
    penalty = sx.Penalty((1, 2), eta=0)
    for values in (
        sx.smooth(y.T, 5.0, penalty, x=x.T, weights=WEIGHTS[:, None], axis=0).T,
        jax.jit(lambda y, x: sx.smooth(y, 5.0, penalty, x=x, weights=WEIGHTS))(y, x),
    ):
        for k in range(2):
            assert relative_error(values[k], design(x[k], penalty, 5)[0] @ y[k]) < 1e-10
    slope = jax.grad(lambda y: sx.smooth(y, 5.0, x=TIED, weights=WEIGHTS)[3])(Y)
    assert relative_error(slope, design(TIED, SECOND, 5)[0][3]) < 1e-10


def test_the_criteria_count_every_tied_point():
    hat, inverse, p = design(TIED, SECOND, 5)
    residuals, z = Y - hat @ Y, (hat @ Y)[np.unique(TIED, return_index=True)[1]]
    rss, left = WEIGHTS @ residuals**2, D - np.trace(hat)
    logdets = -np.linalg.slogdet(inverse)[1] - np.log(5 * np.linalg.eigvalsh(p)[2:]).sum()
    wanted = {
        "gcv": rss / left**2,
        "loo": WEIGHTS @ (residuals / (1 - np.diag(hat))) ** 2 / D,
        "reml": (D - 2) * np.log((rss + 5 * z @ p @ z) / (D - 2)) + logdets,
    }
    for name, value in wanted.items():
        found = sx.score(Y, 5.0, criterion=name, x=TIED, weights=WEIGHTS)
        assert float(found) == pytest.approx(value, rel=1e-7)
    result = sx.fit(Y, SECOND, noise=sx.White(), alphas=[5.0], x=TIED, weights=WEIGHTS)
    assert relative_error(result.stderr(), np.sqrt(rss / left * np.diag(hat) / WEIGHTS)) < 1e-9


def test_a_shuffled_even_grid_is_even():
    order, penalty = RNG.permutation(D), sx.Penalty((1, 2))
    values = sx.smooth(Y[order], 5.0, penalty, x=0.1 * order)
    assert relative_error(values, dense_smooth(Y, 5, penalty)[order]) < 1e-10


def test_an_outlier_among_ties_is_rejected_alone():
    x = RNG.permutation(np.repeat(np.arange(35.0), 2))
    y = np.sin(x / 6) + 0.05 * RNG.normal(size=D) + 9 * (np.arange(D) == 11)
    result = sx.reweight(y, 5.0, x=x)
    assert np.flatnonzero(result.weights == 0).tolist() == [11]
    assert relative_error(sx.smooth(y, 5.0, x=x, weights=result.weights), result.values) < 1e-10


def test_evaluate_and_derivative_take_the_same_x():
    np.testing.assert_allclose(sx.derivative(TIED**2, x=TIED), 2 * TIED, atol=1e-9)
    np.testing.assert_allclose(sx.evaluate(TIED**2, [5.0, 9.5], x=TIED), [25, 90.25])


@pytest.mark.slow
def test_what_is_unused_may_be_missing():
    gapped, missing = np.array([1, 2, np.nan, 4, 5]), np.array([1, 1, np.nan, 1, 1])
    infinite, zero = np.array([-5, -4, -np.inf, -2, -1]), np.array([1.0, 1, 0, 1, 1])
    for call in (sx.smooth, jax.jit(sx.smooth)):
        np.testing.assert_allclose(call(gapped, 10, weights=missing), [1, 2, 3, 4, 5])
        np.testing.assert_allclose(call(infinite, 10, weights=zero), [-5, -4, -3, -2, -1])
        np.testing.assert_allclose(call(gapped, 10, x=gapped), gapped)
    result = sx.fit(infinite, SECOND, weights=zero)
    np.testing.assert_allclose(result.values, [-5, -4, -3, -2, -1])
    with pytest.raises(ValueError, match="`weights`"):
        sx.smooth([gapped, zero], 10, weights=missing)


def test_a_short_curve_is_as_if_padded():
    np.testing.assert_allclose(sx.smooth([1, 3], 10), [1, 3])
    penalty, padded = sx.Penalty((1, 3), eta=0), np.array([1, 3, 2, np.nan])
    np.testing.assert_allclose(
        sx.smooth([1, 3, 2], 10, penalty), dense_smooth(padded, 10, penalty)[:3]
    )
    for y in (np.ones((9, 2)), [[1.0]]):
        with pytest.raises(ValueError, match="`axis`"):
            sx.smooth(y, 10)


@pytest.mark.parametrize(
    ("penalty", "x"),
    [(THIRD, np.cumsum(RNG.uniform(0.9, 1.1, D))), (sx.Penalty((1, 2), eta=0.5), None)],
    ids=["uneven", "adapted"],
)
@pytest.mark.sampled
def test_pieces_do_not_feel_each_other(backend, penalty, x):
    def total(alpha):
        values = sx.smooth(np.stack([SPLIT] * 5), alpha, penalty, x=x, weights=WEIGHTS, max_gap=4)
        return sum((values[4, piece] ** 2).sum() for piece in PIECES), values[4]

    def alone(alpha):
        values = np.full(D, np.nan)
        for piece in PIECES:
            own = None if x is None else x[piece]
            stretch = 1 if x is None else (np.diff(x).mean() / np.diff(own).mean()) ** 6
            values[piece] = dense_smooth(
                SPLIT[piece], alpha * stretch, penalty, WEIGHTS[piece], x=own
            )
        return values

    slope, values = jax.grad(total, has_aux=True)(30.0)
    np.testing.assert_allclose(values, alone(30), atol=1e-9)
    wanted = np.nansum(alone(30.1) ** 2 - alone(29.9) ** 2) / 0.2
    assert float(slope) == pytest.approx(wanted, rel=1e-3)


def test_a_split_fit_adds_up_its_pieces():
    options = {"noise": sx.AR1(0.3), "alphas": [30.0]}
    whole = sx.fit(SPLIT, SECOND, max_gap=4, **options)
    padded = np.stack(
        [np.pad(SPLIT[p], (0, 24 + p.start - p.stop), constant_values=np.nan) for p in PIECES]
    )
    with pytest.warns(RuntimeWarning, match="far outside"):
        parts = sx.fit(padded, SECOND, **options)
    assert float(whole.edf) == pytest.approx(float(parts.edf.sum()))
    np.testing.assert_array_equal(np.isnan(whole.stderr()), np.isnan(whole.values))
    white = sx.fit(SPLIT, SECOND, max_gap=4, criterion="reml", alphas=[30.0])
    total, logdets, variances = 0, 0, np.full(D, np.nan)
    for piece in PIECES:
        y, w = np.nan_to_num(SPLIT[piece]), 1.0 * ~np.isnan(SPLIT[piece])
        p = 30 * dense_penalty(SECOND, len(y))
        inverse = np.linalg.inv(np.diag(w) + p)
        total, variances[piece] = total + y @ (y - w * (inverse @ y)), np.diag(inverse)
        logdets -= np.linalg.slogdet(inverse)[1] + np.log(np.linalg.eigvalsh(p)[2:]).sum()
    freedom = np.isfinite(SPLIT).sum() - 6
    assert float(white.score) == pytest.approx(
        freedom * np.log(total / freedom) + logdets, rel=1e-6
    )
    np.testing.assert_allclose(white.stderr(), white.scale * np.sqrt(variances), rtol=1e-8)


def test_a_stiff_piece_keeps_its_digits_beside_a_jump(default_float32):
    y = noisy_curves(900).astype("float32")
    y[440:460], y[460:] = np.nan, y[460:] + 10
    assert (
        relative_error(sx.smooth(y, 1e14, THIRD, max_gap=5)[:440], sx.smooth(y[:440], 1e14, THIRD))
        < 1e-4
    )


def test_how_gaps_are_measured():
    nan = np.nan
    y = np.array([nan, 1, 2, nan, nan, 5, 6, nan, nan, nan, 9, nan, nan, nan])
    filled = np.array([0, 1, 2, 3, 4, 5, 6, nan, nan, nan, 9, nan, nan, nan])
    days = np.datetime64("2024-01-01") + np.arange(14)
    np.testing.assert_allclose(sx.smooth(y, 9.0, max_gap=2), filled, atol=1e-12)
    np.testing.assert_allclose(jax.jit(sx.smooth)(y, 9.0, max_gap=2), filled, atol=1e-12)
    for x, limit in ((0.1 * np.arange(14), 0.3), (days, np.timedelta64(3, "D"))):
        found = sx.smooth(y, 9.0, x=x, max_gap=limit, extrapolate=False)
        np.testing.assert_allclose(found, np.append(nan, filled[1:]))
    jump = sx.smooth([1, 2, 3, 9, 8, 7], 9.0, x=[1, 2, 3, 20, 21, 22], max_gap=5)
    np.testing.assert_allclose(jump, [1, 2, 3, 9, 8, 7])


def test_reweight_splits_too():
    y = SPLIT + 9 * (np.arange(D) == 15)
    result = sx.reweight(y, 3.0, max_gap=4, extrapolate=False)
    assert (result.status, result.weights[15]) == (sx.Status.OK, 0)
    wanted = sx.smooth(y, 3.0, weights=result.weights, max_gap=4, extrapolate=False)
    np.testing.assert_allclose(result.values, wanted, rtol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"max_gap": -1}, ValueError, "`max_gap` must be at least 0"),
        ({"max_gap": [1, 2]}, ValueError, "`max_gap` must be a scalar"),
        ({"max_gap": np.timedelta64(1, "D")}, TypeError, "`max_gap` counts points"),
        ({"max_gap": 3, "x": np.arange(D).astype("M8[D]")}, TypeError, "must be a duration"),
        ({"y": [1, np.inf, 3, 4], "x": [1, 0, 2, 3]}, ValueError, "`y` must be finite"),
        ({"y": [1, np.inf]}, ValueError, "`y` must be finite"),
        ({"y": Y * np.nan, "x": Y * np.nan}, ValueError, "distinct positions"),
        ({"extrapolate": "no"}, TypeError, "`extrapolate`"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        sx.smooth(**{"y": Y, "alpha": 1.0} | arguments)
