import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from reference import dense_penalty, noisy_curves, relative_error

import smoothax as sx

D = 60
TRUTH = np.sin(6 * np.pi * np.linspace(0, 1, D)) + np.linspace(0, 1, D)
Y = noisy_curves(4, D)


def error(values):
    return jnp.mean((values - TRUTH) ** 2)


def test_never_worse_than_the_best_single_order(capsys):
    noise, y = sx.AR1(0.2), np.concatenate([Y, np.full((1, D), np.nan)])
    tuned = sx.tune(y, sx.Penalty((1, 2, 3, 4), eta=0), noise=noise, progress=True)
    singles = np.min([sx.fit(y, sx.whittaker(r), noise=noise).score for r in (1, 2, 3, 4)], axis=0)
    assert (tuned.score[:4] <= singles[:4] * (1 + 1e-12)).all()
    assert tuned.status[4] == sx.Status.TOO_FEW_POINTS
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize(
    "optimizer",
    [None, optax.lbfgs(), optax.MultiSteps(optax.rprop(0.3), 2)],
    ids=["default", "lbfgs", "multi"],
)
@pytest.mark.sampled
def test_oracle_tuning_finds_the_dense_optimum(optimizer):
    penalty = sx.Penalty((2, 3), noise=sx.AR1(0.3))
    tuned = sx.tune(Y, penalty, loss=error, optimizer=optimizer)
    parts = [dense_penalty(sx.Penalty(r, noise=sx.AR1(0.3)), D) for r in (2, 3)]

    def dense(t):
        return float(error(np.linalg.solve(np.eye(D) + np.tensordot(np.exp(t), parts, 1), Y.T).T))

    best = scipy.optimize.minimize(dense, [0, 0], method="Nelder-Mead", tol=1e-9)
    assert tuned.score == pytest.approx(best.fun, rel=1e-4)
    assert relative_error(sx.smooth(Y, tuned.alpha, tuned.penalty), tuned.values) < 1e-12


def test_eta_is_tuned_under_jit_and_vmap():
    def tuned(y):
        result = sx.tune(y, sx.Penalty(2), loss=error, tune_eta=True)
        return result.score, result.penalty.eta

    scores, etas = jax.jit(jax.vmap(tuned))(Y)
    penalties = [dense_penalty(sx.Penalty(2, eta=eta), D) for eta in np.linspace(0, 1, 11)]
    grid = [
        np.linalg.solve(np.eye(D) + a * p, Y.T).T
        for p in penalties
        for a in np.geomspace(0.1, 100, 31)
    ]
    assert (scores <= ((np.array(grid) - TRUTH) ** 2).mean(-1).min(0) * (1 + 1e-6)).all()
    assert ((etas >= 0) & (etas <= 1)).all()


@pytest.mark.parametrize(
    ("arguments", "exception", "message"),
    [
        ({"loss": 3}, TypeError, "`loss` must be a function"),
        ({"loss": lambda z: z}, ValueError, "`loss` must return a scalar"),
        ({"steps": 0}, ValueError, "`steps`"),
        ({"optimizer": "adam"}, TypeError, "`optimizer`"),
        ({"tune_eta": True, "x": np.arange(D) ** 2}, ValueError, "`x` is uneven"),
    ],
)
def test_bad_input_is_named(arguments, exception, message):
    with pytest.raises(exception, match=message):
        sx.tune(Y, sx.whittaker(2), **arguments)


def test_a_loss_that_reads_a_global_is_never_stale():
    target, traces = {"curve": TRUTH}, []

    def loss(values):
        traces.append(None)
        return jnp.mean((values - target["curve"]) ** 2)

    first = sx.tune(Y[0], sx.whittaker(2), loss=loss)
    target["curve"] = Y[0]
    second = sx.tune(Y[0], sx.whittaker(2), loss=loss)
    assert second.alpha < first.alpha / 100
    assert float(second.score) == pytest.approx(float(loss(second.values)))
    traces.clear()
    assert sx.tune(Y[0], sx.whittaker(2), loss=loss).alpha == second.alpha
    assert len(traces) == 1  # looked at, and found compiled


def test_a_second_call_with_new_targets_does_not_compile(caplog):
    def alpha(y, target):
        return sx.tune(y, sx.whittaker(2), loss=lambda z: jnp.mean((z - target) ** 2)).alpha

    first = alpha(Y[0], TRUTH)
    with jax.log_compiles():
        second = alpha(Y[1], Y[1])
    assert not caplog.records
    assert second < first / 100


@pytest.mark.parametrize(("criterion", "dtype"), [("gcv", np.float32), ("loo", np.float64)])
@pytest.mark.sampled
def test_no_simplex_improves_on_the_result(criterion, dtype):
    options = {"criterion": criterion, "noise": sx.White()}
    tuned = sx.tune(Y.astype(dtype), sx.Penalty((1, 2, 3), eta=0), steps=40, **options)

    @jax.jit
    def score(logs, y):
        return sx.score(y, 1.0, sx.Penalty((1, 2, 3), strengths=jnp.exp(logs), eta=0), **options)

    for y, found in zip(Y, np.array(tuned.score, float), strict=True):
        bounded = {"method": "Nelder-Mead", "bounds": [(-25, 25)] * 3}
        best = scipy.optimize.minimize(score, np.ones(3), y, **bounded).fun
        assert found < best + 1e-5 * abs(best)


@pytest.mark.slow
def test_a_missing_target_does_not_stop_the_descent():
    target, penalty = np.append(np.nan, TRUTH[1:]), sx.Penalty((1, 3), eta=0)
    skipped = sx.tune(Y, penalty, loss=lambda z: jnp.nanmean((z - target) ** 2))
    cut = sx.tune(Y, penalty, loss=lambda z: jnp.mean((z[:, 1:] - TRUTH[1:]) ** 2))
    assert skipped.score == pytest.approx(float(cut.score), rel=1e-9)


@pytest.mark.slow
def test_descent_stops_when_it_has_converged():
    calls = []

    def counted(updates, state, params=None):
        jax.debug.callback(lambda: calls.append(None))
        return updates, state

    counter = optax.GradientTransformation(lambda _: (), counted)
    optimizer = optax.chain(counter, optax.lbfgs())
    sx.tune(Y, sx.Penalty((2, 3), eta=0), loss=error, optimizer=optimizer, steps=10**6)
    assert 3 < len(calls) < 200
