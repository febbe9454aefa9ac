import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pybaselines import Baseline
from reference import dense_smooth, relative_error

import smoothax as sx

N, D = 20, 200
T = np.linspace(0, 1, D)
TRUTH = np.sin(4 * np.pi * T)
CLEAN = TRUTH + 0.2 * np.random.default_rng(0).normal(size=(N, D))
PEAKS = np.exp(-(((T - np.linspace(0.2, 0.8, N)[:, None]) / 0.02) ** 2))
SPECTRA = T**2 + 5 * PEAKS + (CLEAN - TRUTH) / 4


def spoiled(size, signs=(-1, 1)):
    rng = np.random.default_rng(1)
    hit = rng.random((N, D)).argsort(1) < D // 20
    return CLEAN + hit * size * rng.choice(signs, (N, D)) * rng.uniform(1, 2, (N, D))


def error(values):
    return np.sqrt(np.mean((np.asarray(values) - TRUTH) ** 2))


@pytest.mark.parametrize(
    ("method", "options"), [("asls", {"p": 0.02}), ("asls", {"p": 0.9}), ("arpls", {})]
)
def test_equals_pybaselines_with_each_curve_stopping_on_its_own(method, options):
    result = sx.reweight(SPECTRA, 1e4, method=method, **options)
    assert len(set(result.iterations.tolist())) > 1
    for k, row in enumerate(SPECTRA):
        baseline, details = getattr(Baseline(), method)(row, 1e4, **options)
        history = details["tol_history"]
        assert relative_error(result.values[k], baseline) < 1e-6
        assert result.iterations[k] == len(history) - 1
        assert result.status[k] == (sx.Status.OK if history[-1] < 1e-3 else sx.Status.NOT_CONVERGED)


@pytest.mark.parametrize("method", ["huber", "bisquare"])
@pytest.mark.parametrize(("size", "signs"), [(2, (-1, 1)), (10, (1,)), (1e8, (-1, 1))])
def test_gross_outliers_cost_little(method, size, signs):
    result = sx.reweight(spoiled(size, signs), 1e3, method=method)
    assert error(result.values) <= 1.5 * error(sx.smooth(CLEAN, 1e3))


@pytest.mark.parametrize("method", ["huber", "bisquare"])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_clean_peak_keeps_its_height_in_float32(method, noise, default_float32):
    t = np.arange(300.0)
    y = 20 + 5 * np.exp(-(((t - 150) / 20) ** 2)) + np.random.default_rng(0).normal(0, noise, 300)
    result = sx.reweight(y, sx.alpha_for_period(20), method=method)
    assert result.status == sx.Status.OK
    assert abs(result.values.max() - 25) < 0.05
    assert (result.weights > 0).all()
    np.testing.assert_allclose(result.values, sx.smooth(y, sx.alpha_for_period(20)), atol=0.01)


def features(x):
    """Peaks, a step and a chirp about 5 high, each at four noise levels, and those levels."""
    u = x - x[D // 2]
    shapes = [5 * np.exp(-((u / width) ** 2)) for width in (6, 20)]
    chirp = 2.5 * np.sin(x**2 / 1600) * np.sin(np.pi * T)  # no sharp turn at the very end
    shapes += [20 + 5 / (1 + (u / 6) ** 2), 5.0 * (u > 10), chirp]
    noise = np.tile([0, 0.001, 0.01, 0.1], 5)[:, None]
    return np.repeat(shapes, 4, 0) + noise * (CLEAN - TRUTH) / 0.2, noise


def spikes(size):
    """At both ends, on a top, on a flank and beside it, and a burst."""
    added = np.zeros(D)
    added[[0, 100, 120, 121, 122, *range(40, 46)]] = size
    added[[92, 93, D - 1]] = -size
    return added


@pytest.mark.parametrize("period", [10, 20, 60])
@pytest.mark.parametrize("size", [0, 6, -6, 1e8])
def test_peaks_and_steps_survive_beside_spikes(size, period):
    (y, noise), added = features(np.arange(D)), spikes(size)
    alpha = sx.alpha_for_period(period)
    wanted = sx.smooth(y, alpha, weights=added == 0)
    huber, bisquare = (sx.reweight(y + added, alpha, method=m) for m in ("huber", "bisquare"))
    assert not bisquare.weights[:, added != 0].any()
    assert (huber.weights > 0).all()
    # The noise moves the weights, and under Huber each spike keeps a pull of its size.
    assert (np.abs(bisquare.values - wanted) < 0.02 + 2 * noise).all()
    assert (np.abs(huber.values - wanted) < 0.1 + 10 * noise).all()
    again = sx.smooth(y + added, alpha, weights=bisquare.weights)
    assert relative_error(again, bisquare.values) < 1e-10


@pytest.mark.parametrize("order", [1, 3])
def test_peaks_survive_with_gaps_weights_and_uneven_x_in_any_units(order):
    rng = np.random.default_rng(3)
    prior, x = rng.uniform(0.5, 2, D), np.cumsum(rng.uniform(0.5, 1.5, D))
    (y, noise), added = features(x), spikes(6)
    y[:, 60:75] = y[:, 5::13] = np.nan
    penalty = sx.whittaker(order)
    alpha = sx.alpha_for_period(20, penalty)
    result = sx.reweight(y + added, alpha, penalty, weights=prior, x=x)
    wanted = sx.smooth(y, alpha, penalty, weights=prior * (added == 0), x=x)
    assert not result.weights[:, added != 0].any()
    assert (np.abs(result.values - wanted) < 0.02 + 2 * noise).all()
    scaled = sx.reweight((y + added) / 2**40, alpha * 2**20, penalty, weights=prior * 2**20, x=x)
    np.testing.assert_allclose(scaled.values * 2**40, result.values, atol=1e-9)


def test_the_treads_of_a_quantised_curve_are_no_bursts():
    y = np.round(np.linspace(3, 12, N)[:, None] * TRUTH)
    assert (sx.reweight(y, 100.0).weights > 0).all()


def test_zero_alpha_keeps_every_point():
    y = spoiled(1)
    np.testing.assert_allclose(sx.reweight(y, 0.0).values, y)


@pytest.mark.slow
def test_a_robust_fit_under_vmap_and_grad_holds_its_factors():
    y = features(np.arange(D))[0] + spikes(6)
    slopes = jax.vmap(jax.grad(lambda row: sx.reweight(row, 100.0).values[D // 2]))(y)
    weights = sx.reweight(y, 100.0).weights
    wanted = jax.grad(lambda y: sx.smooth(y, 100.0, weights=weights)[:, D // 2].sum())(y)
    np.testing.assert_allclose(slopes, wanted, atol=1e-7)


def test_a_robust_fit_with_automatic_alpha():
    y, penalty = spoiled(10), sx.whittaker(2)
    kept = sx.reweight(y, sx.alpha_for_period(20)).weights > 0
    result = sx.fit(y, penalty, weights=kept, noise=sx.White())
    clean = sx.fit(CLEAN, penalty, weights=np.ones((N, D)), noise=sx.White())
    assert error(result.values) <= 1.5 * error(clean.values)


@pytest.mark.slow
def test_robust_fits_solve_their_equations_with_gaps_weights_and_uneven_x():
    rng = np.random.default_rng(2)
    y = np.where(rng.random((N, D)) < 0.2, np.nan, spoiled(3))[:3]
    prior, x = rng.uniform(0.5, 2, D), np.cumsum(rng.uniform(0.5, 1.5, D))
    options = {"weights": prior, "x": x, "axis": 0, "tolerance": 1e-10, "max_iterations": 200}
    huber, bisquare = (sx.reweight(y.T, 300, method=m, **options) for m in ("huber", "bisquare"))
    for k, row in enumerate(y):
        first, second = (np.abs(row - r.values[:, k]) * prior**0.5 for r in (huber, bisquare))
        scale = np.nanquantile(first, 0.5, method="higher") / 0.6744897501960817
        factors = (
            np.minimum(1, 1.345 * scale / first),
            (1 - (second / scale / 4.685) ** 2).clip(0) ** 2,
        )
        for result, factor in zip((huber, bisquare), factors, strict=True):
            weights = np.nan_to_num(prior * factor)
            np.testing.assert_allclose(result.weights[:, k], weights, atol=1e-7)
            wanted = dense_smooth(row, 300, sx.whittaker(2), weights, x=x)
            assert relative_error(result.values[:, k], wanted) < 1e-7


@pytest.mark.parametrize("method", ["bisquare", "asls", "arpls"])
def test_units_and_degenerate_curves_in_float32(method, default_float32):
    y = np.array(SPECTRA)
    y[:6] = 0 * T, 0 * T + 7.3, 2 * T - 1, np.nan * T, y[6] * 2.0**70, y[6] * 2.0**-60
    result = sx.reweight(y, 1e4, method=method)
    # Residuals that are only rounding must not start the loop.
    np.testing.assert_array_equal(result.values[:4], sx.smooth(y, 1e4)[:4])
    assert not result.iterations[:4].any()
    assert result.status[:4].tolist() == [sx.Status.OK] * 3 + [sx.Status.TOO_FEW_POINTS]
    for k, factor in ((4, 2.0**70), (5, 2.0**-60)):
        assert relative_error(result.values[k] / factor, result.values[6]) < 1e-4


def test_under_jit_vmap_and_grad():
    @jax.jit
    @jax.vmap
    def run(y, alpha, p):
        def total(alpha):
            result = sx.reweight(y, alpha, sx.whittaker(2), method="asls", p=p)
            return jnp.sum(result.values**2), result

        return jax.grad(total, has_aux=True)(alpha)

    alphas, p = np.full(N, 1e4), np.full(N, 0.02)
    alphas[-1], p[-2] = -1, 2
    slopes, result = run(SPECTRA, alphas, p)
    assert (result.status[-2:] == sx.Status.INVALID).all()
    assert np.isnan(result.values[-2:]).all()
    low, eager, high = (
        sx.reweight(SPECTRA, 1e4 + h, method="asls", p=0.02) for h in (-0.1, 0, 0.1)
    )
    assert relative_error(result.values[:-2], eager.values[:-2]) < 1e-12
    wanted = (high.values**2 - low.values**2).sum(1) / 0.2
    assert relative_error(slopes[:-2], wanted[:-2]) < 1e-6


def test_running_out_of_iterations_is_a_status_and_results_pickle():
    with pytest.warns(RuntimeWarning, match="did not converge.*`max_iterations`"):
        result = sx.reweight(SPECTRA, 1e4, method="asls", max_iterations=1)
    result = pickle.loads(pickle.dumps(result))
    assert repr(result) == "Reweighted(shape=(20, 200), at most 1 iterations, 20 NOT_CONVERGED)"
    wanted = dense_smooth(SPECTRA[0], 1e4, sx.whittaker(2), result.weights[0])
    assert relative_error(result.values[0], wanted) < 1e-8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "als"}, "`method` must be one of"),
        ({"p": 0.9}, "`p` is for"),
        ({"method": "asls", "p": 1}, "`p` must be between"),
        ({"method": "asls", "p": [0.1, 0.2]}, "`p` must be shared"),
        ({"method": "arpls", "threshold": 2}, "`threshold` is for"),
        ({"threshold": 0}, "`threshold` must be"),
        ({"max_iterations": 0}, "`max_iterations`"),
        ({"tolerance": -1}, "`tolerance`"),
        ({"y": [1, np.inf, 2]}, "`y` must be finite"),
        ({"y": [1, None, None], "method": "asls"}, "too few points"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        sx.reweight(**({"y": T, "alpha": 1.0} | arguments))


@pytest.mark.parametrize("repeats", [2, 3, 5])
@pytest.mark.sampled
def test_a_peak_survives_ties_and_held_values(repeats):
    t, rng = np.arange(300.0), np.random.default_rng(0)
    x = np.repeat(t[::repeats], repeats)
    clean = 20 + 5 * np.exp(-(((x - 150) / 20) ** 2)) + 0.01 * rng.normal(size=300)
    spikes = [40, 141, 200]
    result = sx.reweight(clean + 4 * np.isin(t, spikes), 1.0, x=x)
    assert np.flatnonzero(result.weights == 0).tolist() == spikes
    assert np.abs(result.values - sx.smooth(clean, 1.0, x=x)).max() < 0.05
    held, alpha = np.repeat(clean[::repeats], repeats), sx.alpha_for_period(20)
    assert np.abs(sx.reweight(held, alpha).values - sx.smooth(held, alpha)).max() < 0.15
