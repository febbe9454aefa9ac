import datetime
import math

import jax
import numpy as np
import pytest
from reference import (
    dense_smooth,
    dense_smoother,
    divided_differences,
    noisy_curves,
    relative_error,
)
from whittaker_eilers import WhittakerSmoother

import smoothax as sx

D = 60
Y = noisy_curves(D)
WEIGHTS = np.random.default_rng(2).uniform(0.1, 1, D)
DAYS = np.cumsum(np.random.default_rng(3).integers(1, 9, D))
X = DAYS / 3


@pytest.mark.parametrize("order", [1, 2, 3])
def test_equals_whittaker_eilers(order):
    weights = np.where(np.arange(D) % 7 == 2, 0, WEIGHTS)
    strength = 50 * (math.factorial(order) * np.diff(X).mean() ** order) ** 2
    peer = WhittakerSmoother(strength, order, D, x_input=list(X), weights=list(weights))
    values = sx.smooth(Y, 50, sx.whittaker(order), x=X, weights=weights)
    assert relative_error(values, peer.smooth(list(Y))) < 1e-8


def test_units_origin_direction_and_dates_give_the_same_curve(default_float32):
    wanted = dense_smooth(Y, 50, sx.whittaker(2), x=X)
    dates = np.datetime64("2020-01-01") + DAYS
    for x in (
        X * 1e-9,
        1.7e9 + X,
        -X,
        10**18 + DAYS,
        dates,
        dates.astype("M8[ns]"),
        dates.tolist(),
    ):
        assert relative_error(sx.smooth(Y, 50, x=x), wanted) < 1e-5
    zone = datetime.timezone(datetime.timedelta(hours=2))
    aware = [datetime.datetime(2020, 1, 1, tzinfo=zone) + datetime.timedelta(int(n)) for n in DAYS]
    assert relative_error(sx.smooth(Y, 50, x=aware), wanted) < 1e-5


def test_each_curve_on_its_own_grid():
    x, y = np.stack([X, -(X**2)]), noisy_curves(2, D)
    for values in (
        sx.smooth(y.T, 50, x=x.T, axis=0).T,
        jax.jit(sx.smooth)(y, 50, sx.whittaker(2), x=x),
    ):
        for found, row, grid in zip(values, y, x, strict=True):
            # The normal equations lose too many digits on a grid this uneven.
            stacked = np.vstack([np.eye(D), 50**0.5 * divided_differences(grid, 2)])
            wanted = np.linalg.lstsq(stacked, np.pad(row, (0, D - 2)))[0]
            assert relative_error(found, wanted) < 1e-9


def test_fit_chooses_by_the_dense_gcv():
    grid, penalty = np.geomspace(0.1, 1e3, 9), sx.whittaker(2)
    smoothers = [dense_smoother(penalty, alpha, np.ones(D), x=X) for alpha in grid]
    best = np.argmin([((Y - s @ Y) ** 2).sum() / (D - np.trace(s)) ** 2 for s in smoothers])
    result = sx.fit(Y, penalty, noise=sx.White(), alphas=grid, x=X)
    assert result.alpha == grid[best]
    assert relative_error(result.values, smoothers[best] @ Y) < 1e-9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": np.append(X[:-1], np.inf)}, "`x` must be finite"),
        ({"x": np.append(X[:-1], np.nan)}, "`x` is missing"),
        ({"x": np.ma.masked_greater(X, X[-2])}, "`x` is missing"),
        ({"x": 0 * X}, "1 distinct positions"),
        ({"x": X[1:]}, "`x` must have one position"),
        ({"x": X, "penalty": sx.Penalty(2, eta=0.5)}, "`x` is uneven.*`eta`"),
    ],
)
def test_bad_positions_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sx.smooth(Y, 1.0, **arguments)
