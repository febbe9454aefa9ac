import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.signal
from reference import dense_penalty, dense_smoother, noisy_curves, relative_error

import smoothax as sx

D = 40
Y = noisy_curves(D) * 3 + 5
Y[[3, 17, 18]] = np.nan
GIVEN = np.random.default_rng(4).uniform(0.3, 2, D) * (np.arange(D) != 30)
W = np.where(np.isnan(Y), 0, GIVEN)
X = np.cumsum(np.random.default_rng(5).uniform(0.3, 2, D))
N = np.count_nonzero(W)
MIXED = sx.Penalty((2, 3), strengths=(0.2, 1), noise=sx.AR1(0.5), eta=0.7)


class Ringing(sx.AbstractNoise):
    decay: float

    def autocorrelation(self, lags):
        k = lags.astype(float)
        return jnp.exp(-self.decay * k) * jnp.cos(0.7 * k)


def covariance(noise):
    return np.asarray(noise.autocorrelation(jnp.abs(jnp.arange(D)[:, None] - jnp.arange(D))))


def dense(criterion, alpha, penalty, noise=sx.White(), scheme="simultaneous", x=None):  # noqa: B008
    y, p = np.nan_to_num(Y), dense_penalty(penalty, D, x)
    smoother = dense_smoother(penalty, alpha, W, scheme, x)
    z, root = smoother @ y, np.sqrt(W)
    rss = W @ (y - z) ** 2
    trace = np.trace(root[:, None] * smoother / np.where(W > 0, root, 1) @ covariance(noise))
    if criterion == "gcv":
        return rss / (N - trace) ** 2
    if criterion in ("aic", "bic"):
        return N * np.log(rss / N) + trace * (2 if criterion == "aic" else np.log(N))
    if criterion == "loo":  # by brute force
        left_out = [
            dense_smoother(penalty, alpha, W * (np.arange(D) != i), x=x)[i] @ y for i in range(D)
        ]
        return W @ (y - left_out) ** 2 / N
    if criterion == "vcurve":
        ends = [dense_smoother(penalty, alpha * np.exp(h), W, x=x) @ y for h in (-1e-3, 1e-3)]
        points = [np.log([W @ (y - z) ** 2, z @ p @ z]) for z in ends]
        return np.linalg.norm(points[1] - points[0]) / 2e-3
    rank = np.linalg.matrix_rank(p)
    freedom, eigenvalues = N - (D - rank), np.linalg.eigvalsh(alpha * p)[-rank:]
    logdets = np.linalg.slogdet(np.diag(W) + alpha * p)[1] - np.log(eigenvalues).sum()
    return freedom * np.log((rss + alpha * z @ p @ z) / freedom) + logdets


@pytest.mark.parametrize("criterion", ["gcv", "reml", "loo", "aic", "bic", "vcurve"])
@pytest.mark.parametrize(
    ("penalty", "x"), [(sx.whittaker(2), X), (MIXED, None)], ids=["uneven", "mixed"]
)
def test_criteria_equal_their_dense_formulas(criterion, penalty, x):
    for alpha in (0.3, 20.0):
        found = sx.score(Y, alpha, penalty, criterion=criterion, weights=GIVEN, x=x)
        tolerance = 1e-6 if criterion == "vcurve" else 1e-9  # its reference is a finite difference
        assert found == pytest.approx(dense(criterion, alpha, penalty, x=x), rel=tolerance)


@pytest.mark.parametrize("penalty", [sx.Penalty(2, noise=sx.AR1(0.4)), sx.Penalty((1, 3))], ids=str)
def test_reml_with_a_blind_penalty(penalty):
    found = sx.score(Y, 3.0, penalty, criterion="reml", weights=GIVEN)
    assert found == pytest.approx(dense("reml", 3.0, penalty), rel=1e-9)


@pytest.mark.parametrize(
    "noise", [sx.AR1(-0.7), sx.ARMA((0.5,), (0.4, 0.2)), sx.Matern(3.0, 2.5), Ringing(0.2)], ids=str
)
def test_gcv_under_correlated_noise(noise):
    found = sx.score(Y, 20.0, noise=noise, weights=GIVEN)
    assert found == pytest.approx(dense("gcv", 20.0, sx.whittaker(), noise), rel=1e-9)


@pytest.mark.parametrize("scheme", ["simultaneous", "sequential"])
@pytest.mark.sampled
def test_edf_score_and_stderr_equal_their_dense_formulas(scheme):
    noise, penalty = sx.AR1(0.6), sx.Penalty((1, 2), strengths=(0.1, 1), eta=0)
    given = {"noise": noise, "weights": GIVEN, "scheme": scheme, "x": X}
    result = sx.fit(Y, penalty, alphas=8.0, **given)
    smoother, sigma = dense_smoother(penalty, 8.0, W, scheme, X), covariance(noise)
    assert result.edf == pytest.approx(np.trace(smoother), rel=1e-10)
    wanted = dense("gcv", 8.0, penalty, noise, scheme, X)
    assert sx.score(Y, 8.0, penalty, **given) == pytest.approx(wanted, rel=1e-9)

    stages = (
        [penalty]
        if scheme == "simultaneous"
        else [sx.Penalty(1, strengths=0.1, eta=0), sx.whittaker(2)]
    )
    inverses = [np.linalg.inv(np.diag(W) + 8 * dense_penalty(stage, D, X)) for stage in stages]
    whole = inverses[0] if len(inverses) == 1 else inverses[0] * W @ inverses[1]
    half = whole * np.sqrt(W)
    trace = np.trace(np.sqrt(W)[:, None] * half @ sigma)
    bias = np.maximum(np.diag(whole - half @ half.T), 0)
    variance = np.diag(half @ sigma @ half.T) + trace / np.trace(smoother) * bias
    scale = np.sqrt(np.nansum(W * (Y - result.values) ** 2) / (N - trace))
    assert relative_error(result.stderr(), scale * np.sqrt(variance)) < 1e-9


@pytest.mark.parametrize("criterion", ["gcv", "reml", "loo", "bic", "vcurve"])
@pytest.mark.sampled
def test_gradients_in_alpha_strengths_eta_and_rho(criterion):
    def function(theta):
        noise = sx.AR1(theta[3])
        penalty = sx.Penalty((1, 2), strengths=[theta[1], 1], noise=noise, eta=theta[2])
        assumed = noise if criterion in ("gcv", "bic") else sx.White()
        return sx.score(Y, theta[0], penalty, noise=assumed, criterion=criterion, weights=GIVEN)

    both, theta = jax.jit(jax.value_and_grad(function)), np.array([3.0, 0.2, 0.5, 0.3])
    wanted = [(both(theta + h)[0] - both(theta - h)[0]) / 2e-5 for h in 1e-5 * np.eye(4)]
    np.testing.assert_allclose(both(theta)[1], wanted, rtol=1e-5)


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.sampled
def test_reml_chooses_as_scipy_does(order):
    """Against SciPy itself from version 1.18, and everywhere against a dense minimisation."""
    y, penalty = noisy_curves(100), sx.whittaker(order)
    alpha = sx.fit(y, penalty, criterion="reml").alpha
    eigenvalues, vectors = np.linalg.eigh(dense_penalty(penalty, 100))
    eigenvalues, squares = eigenvalues[order:], (y @ vectors)[order:] ** 2

    def reml(t):
        share = 1 / (1 + np.exp(-t) / eigenvalues)
        return len(share) * np.log(share @ squares) - np.log(share).sum()

    best = scipy.optimize.minimize_scalar(reml, bounds=(-5, 15), options={"xatol": 1e-8}).x
    assert alpha == pytest.approx(np.exp(best), rel=1e-3)
    if peer := getattr(scipy.signal, "whittaker_henderson", None):
        assert alpha == pytest.approx(peer(y, lamb="reml", order=order).lamb, rel=1e-3)


@pytest.mark.parametrize("criterion", ["reml", "loo", "vcurve"])
def test_a_criterion_says_what_it_cannot_honour(criterion):
    for call in (lambda **k: sx.score(Y, 1.0, **k), lambda **k: sx.fit(Y, **k)):
        with pytest.raises(ValueError, match="cannot honour `noise=AR1"):
            call(criterion=criterion, noise=sx.AR1(0.5))
    with pytest.raises(ValueError, match="sequential"):
        sx.score(Y, 1.0, criterion=criterion, scheme="sequential")


@pytest.mark.slow
def test_noise_with_no_short_recurrence_is_refused():
    class Echo(sx.AbstractNoise):
        def autocorrelation(self, lags):
            return jnp.where(lags == 0, 1.0, jnp.where(lags == 90, 0.4, 0.0))

    with pytest.raises(ValueError, match="cannot honour `noise=Echo"):
        sx.score(noisy_curves(300), 1.0, noise=Echo())


def test_alpha_for_edf_and_period():
    y = np.stack([Y, noisy_curves(D), np.full(D, np.nan)])
    alphas = np.asarray(sx.alpha_for_edf(y, [2.01, 39.9, 5], weights=GIVEN + 0.1))
    for row, alpha, edf in zip(y[:2], alphas, (2.01, 39.9), strict=False):
        smoother = dense_smoother(sx.whittaker(), alpha, np.where(np.isnan(row), 0, GIVEN + 0.1))
        assert np.trace(smoother) == pytest.approx(edf, rel=1e-8)
    assert np.isnan(alphas[2])
    with pytest.raises(ValueError, match="`edf` must lie above"):
        sx.alpha_for_edf(y, [2, 40, 50], weights=GIVEN + 0.1)

    wave = np.cos(2 * np.pi * np.arange(-500, 501) / 25)
    assert sx.smooth(wave, sx.alpha_for_period(25, MIXED), MIXED)[500] == pytest.approx(0.5)
    with pytest.raises(ValueError, match="`period`"):
        sx.alpha_for_period(1.5)
    with pytest.raises(ValueError, match="cannot damp"):
        sx.alpha_for_period(3, sx.Penalty(2))


def test_alpha_for_edf_has_a_gradient_beside_an_empty_curve():
    y = np.stack([Y, np.full(D, np.nan)])
    both = jax.jit(jax.value_and_grad(lambda edf: sx.alpha_for_edf(y, edf)[0]))
    assert float(both(6.0)[1]) == pytest.approx(float(both(6.0001)[0] - both(5.9999)[0]) / 2e-4)
