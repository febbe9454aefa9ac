"""The criteria, the search and their derivatives with a profile."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from reference import dense_penalty, dense_rows, dense_smoother, noisy_curves, relative_error

import smoothax as sx

D = 40
RNG = np.random.default_rng(0)
Y, WEIGHTS, X = noisy_curves(D), RNG.uniform(0.5, 2, D), np.cumsum(RNG.uniform(0.3, 2, D))
PROFILE, MOVE = 10 ** RNG.uniform(-1, 1, D), RNG.uniform(0, 1, D)
CUT = np.where(np.isin(np.arange(D), [8, 15, 16, 17, *range(25, 32)]), 0, PROFILE)
WIDE = 10 ** (4 + 6 * np.sin(np.arange(D) / 5))
WHITE = {"noise": sx.White()}


def dense_score(criterion, alpha, penalty):
    smoother, p = dense_smoother(penalty, alpha, WEIGHTS), dense_penalty(penalty, D)
    z, read = smoother @ Y, np.diag(p) > 0
    rss, trace = WEIGHTS @ (Y - z) ** 2, np.trace(smoother)
    if criterion == "loo":
        return WEIGHTS[read] @ ((Y - z)[read] / (1 - np.diag(smoother)[read])) ** 2 / D
    if criterion == "vcurve":
        rate = -smoother @ (Y - z)
        return np.hypot(2 * WEIGHTS * (Y - z) @ rate / rss, 2 * z @ p @ rate / (z @ p @ z))
    return rss / (D - trace) ** 2 if criterion == "gcv" else D * np.log(rss / D) + 2 * trace


@pytest.mark.parametrize("criterion", ["gcv", "aic", "loo", "vcurve"])
def test_criteria_equal_dense(criterion):
    penalty = sx.Penalty((1, 2), eta=0, profile=CUT)
    found = sx.score(Y, 2.0, penalty, criterion=criterion, weights=WEIGHTS)
    assert found == pytest.approx(dense_score(criterion, 2, penalty), rel=1e-9)


def exact_reml(alpha, penalty, x):
    """From the determinants of P + εI at two tiny ε, in 200 digits."""
    with mpmath.workdps(200):
        p = mpmath.zeros(D)
        for strengths, rows in dense_rows(penalty, D, x):
            rows = mpmath.matrix(rows)
            p += alpha * rows.T * mpmath.diag(list(strengths)) * rows
        one, other = (mpmath.log(mpmath.det(p + mpmath.eye(D) / 10**k)) for k in (60, 61))
        nullity = round((one - other) / mpmath.log(10))
        y, a = mpmath.matrix(Y), mpmath.eye(D) + p
        squares = (y.T * (y - mpmath.lu_solve(a, y)))[0]
        logdets = mpmath.log(mpmath.det(a)) - one - nullity * 60 * mpmath.log(10)
        return float((D - nullity) * mpmath.log(squares / (D - nullity)) + logdets)


@pytest.mark.parametrize(("orders", "x"), [((3,), X), ((2, 4), None)], ids=["one", "two"])
@pytest.mark.sampled
def test_reml_with_twelve_decades_and_with_zeros(orders, x):
    profiles = np.stack([WIDE, CUT, np.where(CUT > 0, WIDE, 0)])
    wanted = [exact_reml(2, sx.Penalty(orders, eta=0, profile=p), x) for p in profiles]
    for dtype, tolerance in (("float64", 1e-6), ("float32", 1e-2)):
        y, penalty = np.tile(Y, (3, 1)).astype(dtype), sx.Penalty(orders, eta=0, profile=profiles)
        found = sx.score(y, 2.0, penalty, criterion="reml", x=x)
        np.testing.assert_allclose(found, wanted, atol=tolerance, rtol=0)


def test_the_search_covers_any_scale_and_span():
    """The best alpha suits the weak half of the third profile, and the stiff half of the last."""
    t = np.linspace(0, 1, 200)
    y = np.where(t < 0.5, np.sin(12 * np.pi * t), 0) + 0.01 * np.random.default_rng(1).normal(
        size=200
    )
    shape, halves = 10 ** np.sin(5 * t), np.where(t < 0.55, 1, 1e18)
    profiles = np.stack([1e-20 * shape, 1e20 * shape, halves, np.where(t < 0.95, 1, 1e-18)])
    penalty, y = sx.whittaker(2, profile=profiles), np.tile(y, (4, 1))
    result = sx.fit(y, penalty, **WHITE)
    assert (result.status == sx.Status.OK).all()
    assert result.alpha[0] / result.alpha[1] == pytest.approx(1e40, rel=1e-6)
    scores = jax.vmap(lambda alpha: sx.score(y, alpha, penalty))(np.logspace(-24, 24, 400))
    assert (result.score <= np.nanmin(scores, 0) * (1 + 1e-9)).all()


def test_alpha_for_edf_and_stderr_with_repeated_points():
    places = np.random.default_rng(2).permutation(np.append(np.arange(D), [3, 3, 20]))
    penalty, counts = sx.whittaker(2, profile=1e-9 * CUT[places]), np.bincount(places)
    alpha = float(sx.alpha_for_edf(Y[places], 20, penalty, x=X[places]))
    matrix = np.diag(counts) + 1e-9 * alpha * dense_penalty(sx.whittaker(2, profile=CUT), D, X)
    variances = np.diag(np.linalg.inv(matrix))
    assert counts @ variances == pytest.approx(20, rel=1e-9)
    result = sx.fit(Y[places], penalty, alphas=alpha, x=X[places], **WHITE)
    assert relative_error(result.stderr(), result.scale * np.sqrt(variances)[places]) < 1e-9


@pytest.mark.slow
def test_tune_and_the_sequential_scheme_keep_each_curve_s_profile():
    y, profiles = noisy_curves(2, D), np.stack([PROFILE, 1e6 * PROFILE[::-1]])
    penalty = sx.Penalty((1, 2), eta=0, profile={2: profiles})
    tuned = sx.tune(y, penalty, steps=5, **WHITE)
    staged = sx.fit(y, penalty, scheme="sequential", **WHITE)
    assert (
        tuned.score <= sx.fit(y, sx.whittaker(profile=profiles), **WHITE).score * (1 + 1e-9)
    ).all()
    for result in (tuned, staged):
        strengths = result.penalty.strengths[1]
        own = sx.Penalty((1, 2), strengths=strengths, eta=0, profile={2: profiles[1]})
        smoother = dense_smoother(own, result.alpha[1], np.ones(D), result.scheme)
        assert relative_error(result.values[1], smoother @ y[1]) < 1e-9
        assert result.edf[1] == pytest.approx(np.trace(smoother))


def scores(profile):
    """Order 1 is flat, so that the zeros change no rank."""
    penalty = sx.Penalty((1, 2), eta=0, profile={2: profile})
    return sum(sx.score(Y, 2.0, penalty, criterion=c) for c in ("reml", "loo", "vcurve"))


def chosen(profile):
    result = sx.fit(Y, sx.whittaker(2, profile=profile), **WHITE)
    return jnp.log(result.alpha) + MOVE @ (result.values + result.stderr())


def reweighted_and_sensitive(profile):
    penalty = sx.Penalty(1, noise=sx.AR1(0.5), profile=profile)
    baseline = sx.reweight(Y, 2.0, sx.whittaker(2, profile=profile + 0.1), method="asls").values
    return MOVE @ (baseline + sx.sensitivity(Y, 2.0, penalty)[:, 0])


@pytest.mark.slow
@pytest.mark.parametrize("function", [scores, chosen, reweighted_and_sensitive])
@pytest.mark.sampled
def test_two_derivatives_against_one_sided_differences(function):
    both, h = jax.jit(jax.value_and_grad(function)), 1e-5
    here, near, far = (both(CUT + k * h * MOVE) for k in range(3))
    slope, bend = ((4 * b - c - 3 * a) / (2 * h) for a, b, c in zip(here, near, far, strict=True))
    assert relative_error(here[1] @ MOVE, slope) < 1e-4
    found = jax.jit(lambda: jax.jvp(jax.grad(function), (CUT,), (MOVE,))[1])()
    assert relative_error(found, bend) < 1e-4


def test_a_profile_that_leaves_nothing_to_fit_is_named():
    with pytest.raises(ValueError, match="`profile` is all 0"):
        sx.fit(Y, sx.whittaker(profile=np.zeros(D)))
    with pytest.raises(ValueError, match="`profile` above 0"):
        sx.fit(np.where(CUT > 0, Y, np.nan), sx.whittaker(profile=CUT), alphas=1.0, **WHITE)
