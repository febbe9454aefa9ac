import pickle

import equinox as eqx
import jax
import numpy as np
import pytest
from reference import dense_penalty, noisy_curves

import smoothax as sx
from smoothax._curves._prepare import prepare


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"orders": 7}, ValueError, "`orders` must be from 1 to 6"),
        ({"orders": (0, 1)}, ValueError, "`orders` must be from 1 to 6"),
        ({"orders": 2.5}, TypeError, "`orders` must be a Python integer"),
        ({"orders": ()}, ValueError, "at least one order"),
        ({"orders": (2, 2)}, ValueError, "none twice"),
        ({"strengths": (1, 2, 3)}, ValueError, "`strengths` must have one entry"),
        ({"strengths": (1, -2)}, ValueError, "`strengths` must be finite"),
        ({"eta": 1.5}, ValueError, "`eta` must be from 0 to 1"),
        ({"eta": np.nan}, ValueError, "`eta` must be from 0 to 1"),
        ({"noise": 0.5}, TypeError, "`noise` must be a noise model"),
        ({"family": "other"}, ValueError, "`family`"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        sx.Penalty(**({"orders": (1, 2)} | arguments))


def test_leaves_changed_after_the_checks_are_caught():
    penalty, y = sx.Penalty((1, 2), noise=sx.AR1(0.5), eta=0.5), noisy_curves(30)
    for where, name in ((lambda p: p.eta, "`eta`"), (lambda p: p.noise.rho, "`noise`")):
        with pytest.raises(ValueError, match=name):
            sx.smooth(y, 1.0, eqx.tree_at(where, penalty, np.array(1.5)))


def test_a_penalty_passes_through_jit_and_pickle():
    penalty = pickle.loads(pickle.dumps(sx.whittaker(2)))
    values = jax.jit(lambda p: sx.smooth([0.0, 1, 0], 1, p))(
        penalty
    )  # too short unless eta is static
    np.testing.assert_allclose(values, np.array([2, 3, 2]) / 7)


@pytest.mark.parametrize(
    "penalty", [sx.whittaker(3), sx.Penalty((1, 4), strengths=(0.1, 2), noise=sx.AR1(0.6), eta=0.4)]
)
def test_response_is_what_smooth_does_to_a_wave(penalty):
    frequencies = np.array([0.0, 0.02, 0.11, 0.37, 0.5])
    waves = np.cos(2 * np.pi * frequencies[:, None] * np.arange(-400, 401))
    np.testing.assert_allclose(
        sx.smooth(waves, 20, penalty)[:, 400], penalty.response(frequencies, 20), atol=1e-10
    )


@pytest.mark.parametrize(("order", "period"), [(1, 2), (2, 3), (3, 2), (3, 3.45), (4, 5.56)])
def test_single_adapted_orders_are_blind_and_blends_are_not(order, period):
    nearby = 1 / np.linspace(period - 0.005, period + 0.005, 101)
    assert sx.Penalty(order).response(nearby, 1e4).max() > 0.99
    assert sx.Penalty(order, eta=0.5).response(nearby, 1e4).max() < 1e-3


@pytest.mark.parametrize(
    "penalty",
    [
        sx.whittaker(3),
        sx.Penalty(2),
        sx.Penalty((1, 3)),
        sx.Penalty((2, 3)),
        sx.Penalty((1, 2), strengths=(0, 1)),
        sx.Penalty((1, 3), eta=0.5),
        sx.Penalty(2, eta=np.array(1.0)),
    ],
    ids=str,
)
def test_nullity_is_the_dense_one(penalty):
    curve = prepare(np.zeros(25), penalty, None, None, None).arranged()
    nullity = jax.jit(lambda: curve.system(penalty, jax.numpy.array(1.0)).nullity)()
    assert int(nullity) == 25 - np.linalg.matrix_rank(dense_penalty(penalty, 25))
