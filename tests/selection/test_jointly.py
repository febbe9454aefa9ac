"""What a whole batch shows about an automatic choice."""

import jax
import numpy as np
import pytest

import smoothax as sx
from smoothax._selection._jointly import shares_what_was_removed, with_common_doubt

OK, DOUBT, EMPTY = sx.Status.OK, sx.Status.UNRESOLVED, sx.Status.TOO_FEW_POINTS
TREND = 10 * np.sin(np.arange(45) / 9)
DETAIL, *NOISE = np.random.default_rng(0).normal(size=(25, 45))
NOISE = np.array(NOISE)
GAINS = np.linspace(1, 3, 24)[:, None]
COMPILED = jax.jit(shares_what_was_removed, static_argnums=2)


def shares(y, smooth=TREND, paired=False):
    return bool(COMPILED(y, np.broadcast_to(smooth, y.shape), paired))


def test_fit_marks_repeats_that_lose_the_same_detail():
    y = TREND + DETAIL + 0.1 * NOISE
    result = sx.fit(y)
    assert (result.status == DOUBT).all()
    np.testing.assert_allclose(result.alpha, sx.fit(y, criterion="gcv").alpha)
    assert (sx.fit(TREND + NOISE).status <= sx.Status.AT_BOUND).all()


def test_it_takes_more_detail_than_noise():
    assert shares(TREND + 1.5 * DETAIL + NOISE)
    assert not shares(TREND + 0.7 * DETAIL + NOISE)


def test_gaps_and_empty_curves_have_no_say():
    y = np.where(NOISE[::-1] > 1.5, np.nan, TREND + DETAIL + 0.1 * NOISE)
    y[:12] = np.nan
    assert shares(y)
    y[:23] = np.nan
    assert not shares(y)


def test_copies_do_not_count_whatever_their_units_and_gaps():
    y = GAINS * (TREND + DETAIL)
    y[np.arange(24), np.arange(24)] = np.nan
    y[-1] = GAINS[-1] * TREND + NOISE[0]
    assert not shares(y, GAINS * TREND)
    assert shares(y + 0.01 * NOISE, GAINS * TREND)


def test_what_unrelated_curves_share_is_noise_from_a_common_source():
    waves = np.sin(np.arange(45) / np.linspace(3, 9, 24)[:, None] + np.arange(24)[:, None])
    assert not shares(waves + DETAIL + 0.1 * NOISE, waves)
    assert shares(TREND + waves + DETAIL + 0.1 * NOISE, TREND + waves)


def test_the_parts_of_a_complex_curve_are_not_repeats():
    assert not shares(TREND + DETAIL + 0.1 * NOISE[:2], paired=True)
    assert shares(TREND + DETAIL + 0.1 * NOISE.reshape(2, 12, 45), paired=True)


def test_slow_noise_in_two_curves_is_seldom_alike_by_chance():
    walks = np.random.default_rng(1).normal(size=(100, 2, 45)).cumsum(-1)
    assert sum(shares(TREND + pair) for pair in walks) <= 1


@pytest.mark.parametrize(
    ("given", "spreads"),
    [
        ([DOUBT, OK], False),
        ([DOUBT, DOUBT, OK, OK, OK, OK, OK, OK], False),
        ([DOUBT, DOUBT, OK, OK, OK, OK, OK, EMPTY], True),
        ([EMPTY, EMPTY, DOUBT, OK], False),
    ],
)
def test_doubt_spreads_from_several_curves_that_are_over_a_quarter(given, spreads):
    given = np.int32(given)
    wanted = np.where(given == OK, DOUBT, given) if spreads else given
    np.testing.assert_array_equal(with_common_doubt(given, False), wanted)
    np.testing.assert_array_equal(with_common_doubt(np.stack([given, given]), True)[1], wanted)
