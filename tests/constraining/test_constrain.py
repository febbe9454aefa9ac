"""Bounds and monotone curves, against a dense quadratic programme."""

import pickle
import warnings

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from reference import assert_slope, dense_constrain, noisy_curves, relative_error

import smoothax as sx

D = 60
Y = noisy_curves(3, D)
Y[0, 20:26] = Y[1, :4] = np.nan
SECOND, RNG = sx.whittaker(2), np.random.default_rng(1)
UNEVEN, WEIGHTS = np.cumsum(RNG.uniform(0.2, 2, D)), RNG.uniform(0.1, 5, D)
BOTH = {"lower": 0.3, "upper": 1.0, "monotone": "increasing"}
SIGNS = {None: 0, "increasing": 1, "decreasing": -1}


def check(y, alpha, penalty=SECOND, monotone=None, **options):
    result = sx.constrain(y, alpha, penalty, monotone=monotone, **options)
    values, sign = np.asarray(result.values), SIGNS[monotone]
    assert (result.status == sx.Status.OK).all()
    assert (values >= options.get("lower", -np.inf)).all()
    assert (values <= options.get("upper", np.inf)).all()
    assert (sign * np.diff(values) >= 0).all()
    for curve, found, own in zip(y, values, np.broadcast_to(alpha, len(y)), strict=True):
        assert (
            relative_error(found, dense_constrain(curve, own, penalty, sign=sign, **options)) < 1e-7
        )
    return result


def test_on_each_back_end(backend):
    check(Y, 10.0, **BOTH)


@pytest.mark.parametrize("alpha", [1e-3, 1.0, 1e3, 1e5])
@pytest.mark.sampled
def test_at_any_alpha(alpha):
    check(Y, alpha, **BOTH)
    check(-Y, alpha, lower=-1.0, upper=-0.3, monotone="decreasing")
    check(np.nan_to_num(Y), alpha, **BOTH)
    check(np.maximum(Y, 0), alpha, lower=0.0)  # zeros, where neither slack nor force is left


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": sx.whittaker(3), "x": UNEVEN, "weights": WEIGHTS, "monotone": "increasing"},
        {"penalty": sx.Penalty((1, 3), noise=sx.AR1(0.5), eta=0.5, profile=WEIGHTS), **BOTH},
        {"penalty": sx.whittaker(2, periodic=True), "lower": 0.5, "upper": 1.0},
        {"upper": np.where(np.arange(D) % 7, np.inf, np.linspace(0, 1, D))},
    ],
    ids=["uneven", "adapted", "periodic", "some points"],
)
@pytest.mark.sampled
def test_with_other_arguments(options):
    check(Y, np.array([0.5, 5, 50]), **options)


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.sampled
def test_a_direction_alone(order):
    """Active sets do most of these, and at order 3 leave the stiffest to interior points."""
    y, alpha = np.tile(Y, (4, 1)), np.repeat([1e-3, 1.0, 1e3, 1e6], 3)
    result = check(y, alpha, sx.whittaker(order), "increasing")
    check(-y, alpha, sx.whittaker(order), "decreasing")
    early = np.asarray(result.iterations).max() // 2
    with pytest.warns(RuntimeWarning, match="did not converge"):
        cut = sx.constrain(
            y, alpha, sx.whittaker(order), monotone="increasing", max_iterations=int(early)
        )
    assert (cut.iterations <= early).all() and (np.diff(cut.values) >= 0).all()
    done = np.asarray(cut.status == sx.Status.OK)
    assert relative_error(cut.values[done], result.values[done]) < 1e-7


def test_a_direction_alone_keeps_its_digits_in_a_loose_gap():
    rng = np.random.default_rng(2)
    y = np.linspace(0, 3, D) + 0.05 * rng.normal(size=(32, D))
    y[:, -10:], alpha = np.nan, np.geomspace(1e-12, 1, 32)
    with warnings.catch_warnings(action="ignore"):  # some rising curves do run far
        found, wanted = (
            sx.constrain(y, alpha, monotone="increasing", lower=lower).values
            for lower in (None, -np.inf)  # a bound has the interior-point method do it all
        )
    assert relative_error(found, wanted) < 1e-7


@pytest.mark.slow
def test_derivatives_with_a_direction_alone():
    def constrained(y, alpha, weights):
        return sx.constrain(y, alpha, weights=weights, monotone="increasing").values

    assert_slope(constrained, (Y, np.array(3.0), WEIGHTS))


def test_the_widest_penalty_has_room_for_a_direction():
    check(Y[:1], 1.0, sx.Penalty(range(1, 7), eta=0.5), "increasing")


def test_equal_bounds_are_passed_through():
    lower, upper, weights = np.full(D, -np.inf), np.full(D, np.inf), np.ones(D)
    lower[[0, 30]] = upper[[0, 30]] = 0.1, 2.0
    values = sx.constrain(Y[2], 10.0, lower=lower, upper=upper).values
    assert (values[0], values[30]) == (0.1, 2.0)
    weights[[0, 30]] = 1e12
    wanted = sx.smooth(np.where(weights > 1, lower, Y[2]), 10.0, weights=weights)
    assert relative_error(values, wanted) < 1e-7


def test_constraints_that_hold_change_nothing():
    result = sx.constrain(Y, 10.0, lower=-9.0)
    assert not result.iterations.any()
    np.testing.assert_allclose(result.values, sx.smooth(Y, 10.0), atol=1e-14)


def test_constraints_that_only_rounding_breaks():
    y = np.array([0.3 + np.arange(D) / 100, np.full(D, 0.3), np.repeat([0.3, 1.0], D // 2)])
    result = sx.constrain(y, 1e-15, **BOTH)
    assert (result.status == sx.Status.OK).all() and (np.diff(result.values) >= 0).all()
    np.testing.assert_allclose(result.values, y, atol=1e-12)


@pytest.mark.parametrize(("unit", "level"), [(1e-100, 0), (1e100, 0), (1, 1e6)])
def test_units_do_not_matter(unit, level):
    bounds = {"lower": level + 0.3 * unit, "upper": level + unit}
    values = sx.constrain(level + unit * Y, 10.0, **BOTH | bounds).values
    assert relative_error((values - level) / unit, sx.constrain(Y, 10.0, **BOTH).values) < 1e-7


@pytest.mark.slow
def test_the_direction_is_that_of_x():
    wanted = sx.constrain(Y, 10.0, x=UNEVEN, **BOTH).values
    for order in (np.arange(D)[::-1], RNG.permutation(D)):
        found = sx.constrain(Y[:, order], 10.0, x=UNEVEN[order], **BOTH).values
        assert relative_error(found, wanted[:, order]) < 1e-7


def test_tied_points_take_the_tightest_bound():
    x, lower = np.arange(D) // 2, np.where(np.arange(D) % 2, 0.5, -1)
    wanted = dense_constrain(Y[2].reshape(-1, 2).mean(1), 3, SECOND, lower=0.5, weights=2.0)
    assert relative_error(sx.constrain(Y[2], 3.0, x=x, lower=lower).values, wanted[x]) < 1e-7


@pytest.mark.slow
def test_what_is_left_out_bends_nothing():
    y = np.r_[[np.nan] * 9, Y[2, :30], [np.nan] * 5, 0.9, 0.4, [np.nan] * 5, Y[2, 30:]]
    values = sx.constrain(y, 10.0, max_gap=3, extrapolate=False, **BOTH).values
    assert (np.isnan(values) == np.isnan(y)).all()
    for piece in (slice(9, 39), slice(51, None)):
        assert (
            relative_error(values[piece], dense_constrain(y[piece], 10, SECOND, 0.3, 1, 1)) < 1e-7
        )
    assert values[44] <= values[45]
    trimmed = sx.constrain(y[:39], 10.0, extrapolate=False, lower=0.3).values
    assert relative_error(trimmed[9:], dense_constrain(y[9:39], 10, SECOND, 0.3)) < 1e-7


@pytest.mark.parametrize("options", [{"lower": 0.0, "upper": 1.0}, {"monotone": "increasing"}])
@pytest.mark.parametrize("gap", [slice(140, None), slice(60), slice(50, 150)], ids=range(3))
@pytest.mark.sampled
def test_long_gaps_in_which_the_free_curve_runs_off(options, gap):
    y = RNG.normal(size=(16, 200))
    y[:, gap], sign = np.nan, SIGNS[options.get("monotone")]
    bounds = options.get("lower", -np.inf), options.get("upper", np.inf)
    wanted = np.array([dense_constrain(curve, 1, SECOND, *bounds, sign) for curve in y])
    for dtype, tolerance in (("float64", 1e-6), ("float32", 1e-3)):
        with warnings.catch_warnings(action="ignore"):  # some rising curves do run far
            result = sx.constrain(y.astype(dtype), 1.0, **options)
        assert np.isin(result.status, (sx.Status.OK, sx.Status.EXTRAPOLATED)).all()
        assert relative_error(result.values, wanted) < tolerance


@pytest.mark.slow
def test_derivatives():
    def constrained(y, alpha, weights, lower):
        return sx.constrain(y, alpha, weights=weights, tolerance=1e-13, **BOTH | {"lower": lower})

    assert_slope(
        lambda *args: constrained(*args).values, (Y, np.array(3.0), WEIGHTS, np.array(0.5))
    )


@pytest.mark.slow
def test_second_derivatives():
    def loss(alpha):
        return (sx.constrain(Y, alpha, lower=0.0, tolerance=1e-13).values ** 3).sum()

    assert_slope(jax.grad(loss), (np.array(3.0),))


def test_statuses_and_a_bad_curve_in_a_batch():
    y = np.where(np.arange(3)[:, None] == 1, np.nan, Y)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        early = sx.constrain(y, 10.0, max_iterations=2, **BOTH)
    assert list(early.status) == [3, sx.Status.TOO_FEW_POINTS, sx.Status.NOT_CONVERGED]
    assert np.isnan(early.values[1]).all() and (np.diff(early.values[::2]) >= 0).all()
    assert "2 NOT_CONVERGED" in repr(pickle.loads(pickle.dumps(early)))

    def total(alpha, lower):
        result = sx.constrain(y, alpha, lower=lower, upper=1.0)
        return result.values[0].sum(), result.status

    slope, status = jax.jit(jax.grad(total, has_aux=True))(10.0, np.array([[0.0], [0], [2]]))
    assert list(status) == [0, sx.Status.TOO_FEW_POINTS, sx.Status.INVALID]
    assert np.isfinite(slope) and slope != 0


@pytest.mark.slow
def test_containers():
    wanted, frame = sx.constrain(Y, 10.0, **BOTH).values, pd.DataFrame(Y.T, columns=list("abc"))
    found = sx.constrain(frame, 10.0, **BOTH | {"lower": frame.fillna(0) * 0 + 0.3})
    assert list(found.status.index) == list("abc")
    assert relative_error(found.values.T, wanted) < 1e-7
    cube = xr.DataArray(Y, dims=("site", "time")).chunk(site=2)
    lazy = sx.constrain(cube, 10.0, axis="time", **BOTH | {"upper": xr.ones_like(cube)})
    assert relative_error(lazy.values.compute(), wanted) < 1e-7
    assert relative_error(sx.constrain([Y[2], Y[2, :9]], 10.0, **BOTH).values[0], wanted[2]) < 1e-7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"monotone": True}, "`monotone` must be one of 'increasing'"),
        ({"lower": np.nan}, "`lower` must not be NaN"),
        ({"upper": np.ones(7)}, "`upper` must broadcast"),
        (BOTH | {"lower": 2.0}, "`lower` exceeds `upper`"),
        (BOTH | {"lower": np.eye(D)[0], "upper": 1.5 - np.eye(D)[-1]}, "`monotone` puts above"),
        (BOTH | {"penalty": sx.whittaker(periodic=True)}, "`monotone`.*`periodic=True`"),
        ({"tolerance": -1}, "`tolerance`"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        sx.constrain(Y, 10.0, **options)
