"""A `period` folds positions onto a ring."""

import datetime
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from recipes import ONE, T, close
from reference import dense_smooth

import smoothax as sx

RING = sx.whittaker(2, periodic=True)
DAYS = (np.arange(60, 244) + 365 * np.arange(3)[:, None]).ravel()


def season(days, period=365):
    return 10 - 10 * np.cos(2 * np.pi * (days - 30) / period)


SUMMERS = season(DAYS) + np.random.default_rng(0).normal(size=len(DAYS))


def test_positions_with_no_row_are_gaps():
    year = np.full(365, np.nan)
    year[60:244] = SUMMERS.reshape(3, -1).mean(0)
    wanted = dense_smooth(year, 1e4 / 3, RING)[DAYS % 365]
    close(wanted[[0, -1]], season(DAYS[[0, -1]]), 0.05)
    order = np.random.default_rng(0).permutation(len(DAYS))
    close(sx.smooth(SUMMERS[order], 1e4, sx.whittaker(period=365), x=DAYS[order]), wanted[order])
    close(sx.smooth(SUMMERS, 1e4, sx.whittaker(period=1), x=2000 + DAYS / 365), wanted)
    series = pd.Series(SUMMERS, np.datetime64("2021-01-01") + DAYS.astype("m8[D]"))
    for period in (365, np.timedelta64(365, "D"), pd.Timedelta(days=365)):
        close(sx.smooth(series, 1e4, sx.whittaker(period=period)), wanted)


def test_business_days_keep_their_weekdays():
    days = pd.bdate_range("2024-01-01", periods=200)
    pattern = np.array([5.0, 1, 0, 2, -4])[days.day_of_week]
    for period in (pd.Timedelta(days=7), 5):
        found = sx.smooth(pd.Series(pattern, days), 1e-4, sx.whittaker(period=period))
        close(found, pattern, 1e-4)


def test_without_x_it_counts_points():
    close(sx.smooth(ONE, 30, sx.whittaker(period=200)), sx.smooth(ONE, 30, RING))
    close(sx.smooth(ONE, 30, sx.whittaker(period=50)), sx.smooth(ONE, 30, RING, x=T % 50))
    months = pd.Series(ONE, pd.date_range("2001", periods=200, freq="MS"))
    yearly = sx.whittaker(period=datetime.timedelta(days=365.25))
    close(sx.smooth(months, 30, yearly), sx.smooth(ONE, 30, RING, x=T % 12))


def test_a_period_that_the_step_does_not_divide():
    times = np.sort(np.random.default_rng(0).uniform(0, 900, 200))
    for x, period in ((times, 0.731), (1.0 * T, 7.3), (DAYS[:200], 365.25)):
        found = sx.smooth(season(x, period), 1e-2, sx.whittaker(period=period), x=x)
        close(found, season(x, period), np.pi / 256)  # half a step of the ring, at the most slope


def test_a_profile_is_folded_with_its_points():
    flat = sx.whittaker(period=365, profile=np.full(len(DAYS), 100))
    wanted = sx.smooth(SUMMERS, 1e4, sx.whittaker(period=365), x=DAYS)
    close(sx.smooth(SUMMERS, 100, flat, x=DAYS), wanted)


@pytest.mark.slow
def test_fit_and_its_bands_under_jit():
    penalty = pickle.loads(pickle.dumps(sx.whittaker(period=365)))
    result = jax.jit(lambda y: sx.fit(y, penalty, x=DAYS, noise=sx.White()))(SUMMERS)
    low, high = result.band()
    assert np.mean((low < season(DAYS)) & (season(DAYS) < high)) > 0.9
    assert result.scale == pytest.approx(1, abs=0.1) and "period=365" in repr(result)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sx.whittaker(period=0), "`period` must be finite and above 0"),
        (lambda: sx.whittaker(period=[1, 2]), "`period` must be a scalar"),
        (lambda: sx.smooth(ONE, 1, sx.whittaker(period=2)), "`period` spans 2 points"),
        (lambda: sx.smooth(ONE, 1, sx.whittaker(period=1e12)), "`period` spans 1,000,000,000,000"),
        (lambda: sx.smooth(ONE, 1, sx.whittaker(period=np.timedelta64(1, "D"))), "must hold dates"),
        (
            lambda: jax.jit(lambda x: sx.smooth(ONE, 1, sx.whittaker(period=9), x=x))(T),
            "Close over",
        ),
        (lambda: sx.smooth(ONE, 1, sx.whittaker(period=9), max_gap=2), "`period` does not work"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
