"""`posterior` against dense matrices, on every back end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import dense_penalty, dense_rows, noisy_curves, relative_error

import smoothax as sx
from smoothax import _banded
from smoothax._compile import compiled
from smoothax._smoothing._prepare import prepare

D = 70
RNG = np.random.default_rng(0)
WEIGHTS, X = RNG.uniform(0.2, 2, (9, D)), np.cumsum(RNG.uniform(0.3, 2, D))
PROFILES = 10 ** RNG.uniform(-2, 3, (9, D))
PROFILES[:, 50:56] = 0


@compiled
def posteriors(curves, penalty):
    return curves.map(lambda c, *args: _banded.posterior(c.system(*args), c.y), penalty, 2.0)


def dense_posterior(y, penalty, weights, x=None):
    d, weights = len(y), np.where(np.isnan(y), 0, weights)
    matrix = np.diag(weights) + 2 * dense_penalty(penalty, d, x)
    inverse = np.linalg.inv(matrix)
    z = inverse @ (weights * np.nan_to_num(y))
    rows = np.stack([np.pad(r, ((d - len(r), 0), (0, 0))) for _, r in dense_rows(penalty, d, x)])
    spreads = np.sum(rows @ inverse * rows, -1)
    return z, np.diag(inverse), np.abs(rows @ z), spreads, np.linalg.slogdet(matrix)[1]


def unsigned(found):
    return found._replace(differences=np.abs(found.differences))


@pytest.mark.parametrize(
    ("orders", "eta", "x"),
    [((3,), 0, None), ((1, 2), 0, X), ((1, 2), 0.5, None)],
    ids=["even", "uneven", "adapted"],
)
def test_it_is_the_dense_posterior(backend, orders, eta, x):
    y = noisy_curves(9, D)
    y[2, :5] = y[3, 20:30] = y[5] = y[6, 50:56] = np.nan
    penalty = sx.Penalty(orders, eta=eta, profile=PROFILES)
    found = unsigned(posteriors(prepare(y, penalty, WEIGHTS, x, None), penalty))
    assert all(np.isnan(part[5:7]).all() for part in found)
    for i in (0, 2, 3, 8):
        own = sx.Penalty(orders, eta=eta, profile=PROFILES[i])
        for actual, wanted in zip(found, dense_posterior(y[i], own, WEIGHTS[i], x), strict=True):
            assert relative_error(actual[i], wanted) < 1e-9


def test_segments_do_not_feel_each_other(backend):
    y, penalty = noisy_curves(D), sx.whittaker(2, profile=PROFILES[0])
    y[20:30] = np.nan
    found = unsigned(posteriors(prepare(y, penalty, None, None, None, max_gap=3), penalty))
    logdet = 0
    for piece in (np.s_[:20], np.s_[30:]):
        *wanted, own = dense_posterior(y[piece], sx.whittaker(2, profile=PROFILES[0, piece]), 1.0)
        logdet += own
        for actual, expected in zip(found, wanted, strict=False):
            assert relative_error(actual[..., piece], expected) < 1e-9
    assert relative_error(found.logdet, logdet) < 1e-9
    assert not found.difference_variances[:, 20:32].any()


def test_its_gradient_equals_a_finite_difference():
    y, move = noisy_curves(D), np.random.default_rng(1).normal(size=(3, D))

    @jax.jit
    def total(t):
        penalty = sx.whittaker(2, profile=PROFILES[0] * jnp.exp(t * move[0]))
        curves = prepare(y + t * move[1], penalty, WEIGHTS[0] * jnp.exp(t * move[2]), None, None)
        return jnp.stack([jnp.sum(part**2) for part in posteriors(curves, penalty)])

    wanted = (total(1e-5) - total(-1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.jacrev(total))(0.0), wanted, rtol=1e-6)
