import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.datasets
from reference import dense_penalty, dense_smoother, noisy_curves, relative_error

import smoothax as sx

D = 200
TRUTH = np.sin(6 * np.pi * np.linspace(0, 1, D))
WHITE = sx.White()


def batch(rho, seed=0):
    return np.asarray(TRUTH + 0.2 * sx.AR1(rho).sample(jax.random.key(seed), (100, D)))


def least_errors(y):
    eigenvalues, vectors = np.linalg.eigh(dense_penalty(sx.whittaker(3), D))
    gains = 1 / (1 + np.geomspace(1e-1, 1e9, 101)[:, None, None] * eigenvalues.clip(0))
    return ((gains * (y @ vectors) - TRUTH @ vectors) ** 2).mean(-1).min(0)


@pytest.mark.parametrize("rho", [0.0, 0.6])
def test_no_settings_are_near_the_best_alpha_and_bands_cover(rho):
    y = batch(rho)
    result = sx.fit(y)
    assert result.noise.rho == pytest.approx(rho, abs=0.05)
    assert result.scale.mean() == pytest.approx(0.2, rel=0.05)
    assert np.mean((result.values - TRUTH) ** 2) < 1.3 * least_errors(y).mean()
    assert relative_error(result.values, sx.smooth(y, result.alpha, result.penalty)) < 1e-12
    low, high = result.band()
    assert 0.92 <= np.mean((low <= TRUTH) & (high >= TRUTH)) <= 0.98


def test_the_continuous_choice_is_the_minimum():
    y, noise = batch(0.6), sx.AR1(0.6)
    result = sx.fit(y, noise=noise)
    at = lambda alpha: np.asarray(sx.score(y, alpha, result.penalty, noise=noise))  # noqa: E731
    np.testing.assert_allclose(result.score, at(result.alpha), rtol=1e-12)
    inside = np.asarray(result.status) == sx.Status.OK
    assert inside.mean() > 0.9
    for alpha in (result.alpha * 1.01, result.alpha / 1.01, *np.geomspace(1, 1e12, 25)[:, None]):
        assert (result.score <= at(np.broadcast_to(alpha, 100)) * (1 + 1e-3 * (len(alpha) == 1)))[
            inside
        ].all()


@pytest.mark.parametrize("shared", [False, True])
def test_a_grid_is_the_papers_gcv(shared):
    y, grid, penalty = (
        noisy_curves(5, 50),
        np.geomspace(1e-2, 1e3, 11),
        sx.Penalty((1, 2, 3), strengths=(0.01, 1, 10)),
    )
    smoothers = [dense_smoother(penalty, alpha, np.ones(50)) for alpha in grid]
    scores = np.array([((y - y @ s) ** 2).sum(1) / (50 - np.trace(s)) ** 2 for s in smoothers])
    result = sx.fit(y, penalty, noise=WHITE, alphas=grid, shared=shared)
    np.testing.assert_array_equal(
        result.alpha, grid[(scores.sum(1) if shared else scores).argmin(0)]
    )
    at_end = np.isin(result.alpha, grid[[0, -1]])
    assert ((result.status == sx.Status.AT_BOUND) == at_end).all()
    assert not at_end.all()
    edge = sx.fit(y, penalty, noise=WHITE, alphas=grid * 1e4, shared=shared)
    assert (edge.status == sx.Status.AT_BOUND).all()


def test_a_shared_alpha_minimises_the_sum():
    y = noisy_curves(5, 50) * np.arange(1, 6)[:, None]
    y[4] = np.nan
    result = sx.fit(y.T, noise=WHITE, shared=True, axis=0)
    assert (result.alpha.shape, result.values.shape, result.stderr().shape) == (
        (),
        (50, 5),
        (50, 5),
    )
    sums = [np.nansum(sx.score(y, result.alpha * f, result.penalty)) for f in (0.99, 1, 1.01)]
    assert np.argmin(sums) == 1


def test_sequential_chooses_order_by_order():
    y, grid = noisy_curves(3, 50), np.geomspace(1e-2, 1e3, 11)
    result = sx.fit(y, sx.Penalty((1, 2), eta=0.5), noise=WHITE, alphas=grid, scheme="sequential")
    for values, chosen, found in zip(
        y, result.alpha[:, None] * result.penalty.strengths, result.values, strict=True
    ):
        for order in (2, 1):
            smoothers = [dense_smoother(sx.Penalty(order, eta=0.5), a, np.ones(50)) for a in grid]
            best = np.argmin(
                [((values - s @ values) ** 2).sum() / (50 - np.trace(s)) ** 2 for s in smoothers]
            )
            assert chosen[order - 1] == pytest.approx(grid[best])
            values = smoothers[best] @ values
        assert relative_error(found, values) < 1e-10


@pytest.mark.parametrize("criterion", ["loo", "aic", "bic", "vcurve"])
@pytest.mark.sampled
def test_other_criteria_find_a_sensible_minimum(criterion):
    result = sx.fit(batch(0.0), criterion=criterion, noise=WHITE)
    assert 6 < np.median(result.edf) < 20
    assert np.median(np.mean((result.values - TRUTH) ** 2, axis=1)) < 0.2**2 / 5


@pytest.mark.slow
def test_alpha_is_differentiable_in_y():
    y, direction = noisy_curves(50), np.random.default_rng(0).normal(size=50)

    @jax.jit
    def chosen(t):
        return jax.value_and_grad(lambda t: jnp.log(sx.fit(y + t * direction, noise=WHITE).alpha))(
            t
        )

    wanted = (chosen(1e-4)[0] - chosen(-1e-4)[0]) / 2e-4
    assert chosen(0.0)[1] == pytest.approx(
        float(wanted), rel=5e-3
    )  # the search itself is good to 1e-3


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_degenerate_curves_get_a_sensible_fit(dtype):
    t = np.linspace(-1, 1, D)
    y = np.array(batch(0.0) - TRUTH)
    y[:5] = 0 * t, 0 * t + 7.3, 3 * t**2 - t + 1, t**5, TRUTH
    result = sx.fit(y.astype(dtype))
    assert all(
        np.isfinite(a).all() for a in (result.values, result.alpha, result.score, result.stderr())
    )
    np.testing.assert_allclose(result.values[:5], y[:5], atol=2e-4)
    np.testing.assert_allclose(result.edf[:2], 3, atol=0.01)
    assert (result.status[:2] == sx.Status.AT_BOUND).all()
    assert result.edf[2] < 4  # any alpha is right for a parabola, so rounding picks among the stiff
    assert np.median(result.edf[5:]) < 4


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 0.1), ("float64", 1e-6)])
def test_scaling_and_shifting_leave_alpha_unchanged(dtype, tolerance):
    y = batch(0.6)
    wanted = sx.fit(y)
    for changed in (y, y * 1e12, y * 1e-12, y + 100):
        np.testing.assert_allclose(
            sx.fit(changed.astype(dtype)).alpha, wanted.alpha, rtol=tolerance
        )
    assert relative_error(sx.fit(y.astype(dtype)).values, wanted.values) < tolerance / 50


@pytest.mark.filterwarnings("ignore:Gaps were filled")  # the padding is, in some curves
def test_gaps():
    y = np.array(batch(0.0))
    padded = np.pad(y, ((0, 0), (0, 20)), constant_values=np.nan)
    np.testing.assert_allclose(
        sx.fit(padded, noise=WHITE).alpha, sx.fit(y, noise=WHITE).alpha, rtol=1e-6
    )
    np.testing.assert_allclose(sx.fit(padded).alpha, sx.fit(y).alpha, rtol=1e-6)

    padded[np.random.default_rng(0).random(padded.shape) < 0.3] = np.nan
    before = sx.fit(padded, noise=WHITE)
    assert np.mean((before.values[:, :D] - TRUTH) ** 2) < 0.2**2 / 5
    padded[0], padded[1, 3:] = np.nan, np.nan
    after = sx.fit(padded, noise=WHITE)
    assert (after.status[:2] == sx.Status.TOO_FEW_POINTS).all()
    assert all(
        np.isnan(a[:2]).all() for a in (after.values, after.alpha, after.edf, after.stderr())
    )
    np.testing.assert_array_equal(after.values[2:], before.values[2:])


@pytest.mark.slow
def test_points_of_extreme_weight():
    """A fill value of no weight, an outlier of next to none, and an anchor."""
    y, weights = np.tile(noisy_curves(D), (4, 1)), np.ones((4, D))
    weights[0, 50], y[1, 50], weights[1, 50], y[2, 50], weights[2, 50] = 0, 9.97e36, 0, 1e6, 1e-14
    weights[3, 50] = 1e6
    result = sx.fit(y.astype("float32"), noise=WHITE, weights=weights)
    assert (result.status == sx.Status.OK).all()
    np.testing.assert_array_equal(result.values[1], result.values[0])
    np.testing.assert_allclose(result.values[2], result.values[0], atol=0.02)
    assert result.edf[3] == pytest.approx(
        sx.fit(y, noise=WHITE, weights=weights).edf[3].item(), rel=0.02
    )


@pytest.mark.parametrize("name", ["sunspots", "elnino"])
def test_short_cycles_are_not_taken_for_noise(name):
    table = getattr(statsmodels.datasets, name).load_pandas().data
    y = table.iloc[:, 1:].to_numpy().ravel()
    assert np.var(y - np.asarray(sx.fit(y).values)) < 0.2 * np.var(y)


def test_under_jit_and_vmap_failure_is_a_status():
    y, weights = noisy_curves(4, 50), np.ones((4, 50))
    y[1, 5], y[2], weights[3, 5] = np.inf, np.nan, -1
    result = jax.jit(jax.vmap(lambda y, w: sx.fit(y, noise=WHITE, weights=w)))(y, weights)
    names = [sx.Status(code).name for code in result.status.tolist()]
    assert names == ["OK", "INVALID", "TOO_FEW_POINTS", "INVALID"]
    assert not np.isfinite(result.values[1:]).any()
    assert relative_error(result.values[0], sx.fit(y[0], noise=WHITE).values) < 1e-9


def test_a_million_points_and_three():
    t = np.arange(10**6)
    y = np.sin(t / 2000) + np.random.default_rng(0).normal(size=len(t))
    result = sx.fit(y, sx.whittaker(2), noise=WHITE, alphas=1e8)
    assert result.edf == pytest.approx(1 + len(t) / (8**0.5 * 100), rel=1e-3)  # its large-d limit
    assert np.isfinite(sx.fit([1.0, 3.0, 2.0]).values).all()


def test_summary_and_pickle():
    result = pickle.loads(pickle.dumps(sx.fit(batch(0.6))))
    assert repr(result).startswith("Fit of 100 curves of 200 points by gcv")
    assert len(repr(result).splitlines()) == 7
    np.testing.assert_array_equal(result.stderr(), sx.fit(batch(0.6)).stderr())


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"criterion": "cv"}, ValueError, "`criterion` must be one of"),
        ({"alphas": [1, 0]}, ValueError, "`alphas` must be finite and above 0"),
        ({"alphas": []}, ValueError, "`alphas` must be a vector"),
        ({"noise": "white"}, TypeError, "`noise` must be a noise model"),
        ({"penalty": sx.Penalty(2, strengths=0)}, ValueError, "`strengths` are all 0"),
        ({"y": np.full(50, np.inf)}, ValueError, "`y` must be finite"),
        ({"y": np.full(50, np.nan)}, ValueError, "too few points"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        sx.fit(**({"y": noisy_curves(50), "noise": WHITE} | arguments))


@pytest.mark.parametrize("criterion", ["gcv", "reml"])
def test_the_search_ends_early_only_past_the_best_alpha(criterion):
    """A fast wave on a slow one gives two basins, and its size decides between them."""
    t, rng = np.arange(200), np.random.default_rng(0)
    y = np.sin(t / 40) + np.c_[np.linspace(0, 1.2, 9)] * np.sin(t / 1.5) + rng.normal(0, 0.2, 200)
    options = {"noise": sx.White(), "criterion": criterion}
    found = [sx.fit(curve, **options) for curve in jnp.asarray(y)]
    best = sx.fit(y, alphas=np.geomspace(1e-2, 1e12, 200), **options)
    assert best.alpha.max() > 1e4 * best.alpha.min()
    assert np.all(np.array([result.score for result in found]) <= best.score + 1e-9)
