import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.linalg
import scipy.optimize
import scipy.signal
import scipy.stats
from numpy.lib.stride_tricks import sliding_window_view

import smoothax as sx
from smoothax import research
from smoothax._calibration._lagged import lagged_products, mean_squares

N, D, RUNS = 200, 16, 1000
PAPER = {"location": 3, "scale": 1.0}
DESIGNS = {"one location": (7, PAPER), "pooled": (D, {})}


class TwoLags(sx.AbstractNoise):
    """MA(2) by its correlations. Only part of the square is positive definite."""

    first: float
    second: float

    def autocorrelation(self, lags):
        return jnp.select([lags == 0, lags == 1, lags == 2], [1.0, self.first, self.second])


def ar1(rho, shape=(N, D), law="gaussian", seed=0):
    rng, past = np.random.default_rng(seed), 0 if law == "gaussian" else 10
    size = (*shape[:-1], past + shape[-1])
    shocks = rng.normal(size=size) if law == "gaussian" else rng.laplace(0, 0.5**0.5, size)
    shocks[..., 1:] *= np.sqrt(1 - rho**2)
    return scipy.signal.lfilter([1], [1, -rho], shocks)[..., past:]


def moving_average(ma, shape=(N, D)):
    taps = np.array([1, *ma]) / np.linalg.norm([1, *ma])
    white = np.random.default_rng(0).normal(size=(*shape[:-1], shape[-1] + len(ma)))
    return scipy.signal.lfilter(taps, [1], white)[..., len(ma) :]


def squares(samples, rho):
    """(wᵀx)² of every complete window, with the stencils worked out by hand."""
    sigma = scipy.linalg.toeplitz(rho ** np.arange(7))
    first = np.array([0, 0, 1, 0, -1, 0, 0])
    even = np.array([[0, 1, -2, 2, -2, 1, 0], [0, 0, 1, -2, 1, 0, 0]])
    odd = np.array([[1, -3, 3, 0, -3, 3, -1], [0, 1, -2, 0, 2, -1, 0]])
    a, b = even @ sigma[3], odd @ sigma @ first
    taps = np.array([first, [a[1], -a[0]] @ even, [b[1], -b[0]] @ odd])
    windows = sliding_window_view(samples, 7, axis=-1).reshape(-1, 7)
    windows = windows[~np.isnan(windows).any(1)]
    return (windows @ taps.T) ** 2 / np.diag(taps @ sigma @ taps.T)


def brute_force(samples, start, scale=None, weighting=None):
    root = np.eye(3) if weighting is None else scipy.linalg.cholesky(weighting)

    def misfit(p):
        return root @ (squares(samples, p[0]).mean(0) / (scale or p[1]) ** 2 - 1)

    guess = [start] if scale else [start, 1.0]
    return scipy.optimize.least_squares(
        misfit, guess, "3-point", xtol=1e-14, ftol=None, gtol=None
    ).x


def each(samples, **options):
    return jax.vmap(functools.partial(sx.calibrate, **options))(samples)


def estimates(calibration):
    return np.array([calibration.noise.rho, calibration.scale], float)


@pytest.mark.slow
def test_one_location_is_the_papers_estimator():
    samples = ar1(0.6)
    fit = sx.calibrate(samples, location=11, scale=1.0)
    np.testing.assert_allclose(fit.noise.rho, brute_force(samples[:, 8:15], 0.6, 1.0)[0], 1e-8)
    h = squares(samples[:, 8:15], float(fit.noise.rho)) - 1
    np.testing.assert_allclose(fit.moments, h.mean(0), atol=1e-12)
    np.testing.assert_allclose(fit.omega, np.cov(h.T), 1e-10)
    np.testing.assert_allclose(fit.p_value, scipy.stats.chi2.sf(fit.j_statistic, 2), 1e-10)
    assert (fit.count, fit.scale, fit.degrees_of_freedom) == (N, 1, 2)
    assert fit.gamma.shape == (3, 1) and fit.covariance.shape == (1, 1)


@pytest.mark.parametrize("rho", [-0.6, 0.0, 0.6])
def test_pooled_with_gaps_and_an_unknown_scale(rho):
    samples = ar1(rho)
    samples[np.random.default_rng(1).random(samples.shape) < 0.05] = np.nan
    samples[3] = np.nan
    fit = sx.calibrate(samples)
    np.testing.assert_allclose(estimates(fit), brute_force(samples, rho), atol=1e-7)
    assert fit.count == len(squares(samples, rho)) and fit.status == sx.Status.OK


def test_user_and_efficient_weights():
    samples, weighting = ar1(0.6), np.array([[3, 1, 0], [1, 2, 0], [0, 0, 0.5]])
    fit = sx.calibrate(samples, weighting=weighting)
    np.testing.assert_allclose(estimates(fit), brute_force(samples, 0.6, None, weighting), 1e-7)

    inverse = np.linalg.inv(sx.calibrate(samples).omega)
    fit = sx.calibrate(samples, weighting="efficient")
    np.testing.assert_allclose(estimates(fit), brute_force(samples, 0.6, None, inverse), 1e-7)
    hansen = fit.count * fit.moments @ inverse @ fit.moments
    np.testing.assert_allclose(fit.j_statistic, hansen, 0.05)


def test_a_single_record():
    record = ar1(-0.5, (5000,))
    fit = sx.calibrate(record)
    np.testing.assert_allclose(estimates(fit), brute_force(record, -0.5), 1e-7)
    assert abs(fit.noise.rho + 0.5) < 3 * fit.stderr()[0] < 0.1


def test_memory_is_linear_in_the_length_of_a_record():
    record = jax.ShapeDtypeStruct((10**7,), jnp.float64)
    program = jax.jit(lambda x: lagged_products(x, 3)).lower(record).compile()
    assert program.memory_analysis().temp_size_in_bytes < 3 * 8 * 10**7


def test_lagged_products_serve_wider_stencils():
    samples, taps = ar1(0.6, (3, 40)), sx.stencils(sx.White(), 4)[1:]
    lagged = lagged_products(samples, 5)
    expected = ((sliding_window_view(samples, 11, -1) @ np.asarray(taps).T) ** 2).mean((0, 1))
    np.testing.assert_allclose(mean_squares(lagged.mean, taps) * lagged.unit**2, expected, 1e-12)


def test_neighbours_allow_for_differences_of_consecutive_recordings():
    # The differences have correlation −1/2, so their squares have 1/4 with each of two neighbours.
    differences = np.diff(ar1(0.3, (20_001, D)), axis=0)
    plain, allowed = (sx.calibrate(differences, neighbours=m) for m in (0, 1))
    assert plain.noise.rho == allowed.noise.rho
    np.testing.assert_allclose(np.diag(allowed.omega) / np.diag(plain.omega), 1.5, 0.03)


@pytest.mark.usefixtures("default_float32")
@pytest.mark.slow
def test_float32_with_any_unit_or_offset():
    samples = ar1(0.6)
    expected = brute_force(samples, 0.6)
    offsets = np.random.default_rng(1).normal(size=(N, 1))
    for unit, offset in (1, 0), (1e12, 0), (1e-12, 0), (1e30, 0), (1e-30, 0), (1, 1e9 * offsets):
        fit = sx.calibrate(unit * samples + offset)
        assert fit.noise.rho.dtype == fit.covariance.dtype == jnp.float32
        np.testing.assert_allclose(estimates(fit) / [1, unit], expected, 1e-5)
    rounded = (samples + 1e4).astype(np.float32)
    expected = brute_force(rounded.astype(float), 0.6)
    np.testing.assert_allclose(estimates(sx.calibrate(rounded)), expected, 1e-5)
    with pytest.raises(ValueError, match="too few digits"):
        sx.calibrate((samples + 1e7).astype(np.float32))


def test_bounds_are_met_exactly():
    fit = sx.calibrate(ar1(-0.1), bounds=(0, 1))
    assert fit.noise.rho == 0 and fit.status == sx.Status.AT_BOUND
    assert sx.calibrate(ar1(0.6), bounds=(None, 0.3)).noise.rho == 0.3
    inside = sx.calibrate(ar1(0.6), bounds=(0, 1))
    np.testing.assert_allclose(estimates(inside), estimates(sx.calibrate(ar1(0.6))), 1e-10)


@pytest.mark.filterwarnings("ignore:The model that the moments give contradicts")
def test_noise_beyond_the_family_stops_at_its_edge():
    fit = sx.calibrate(np.cumsum(ar1(0.6, (N, 30)), axis=1))
    assert 0.999 < fit.noise.rho < 1 and fit.status == sx.Status.AT_BOUND and fit.p_value < 1e-6


def test_a_users_family_with_two_parameters():
    samples = moving_average((0.8, 0.6))
    fit = sx.calibrate(samples, TwoLags(0.0, 0.0), scale=1.0)
    error = np.array([fit.noise.first, fit.noise.second]) - [0.64, 0.3]
    assert error @ np.linalg.solve(fit.covariance, error) < scipy.stats.chi2.ppf(0.999, 2)
    assert fit.stderr().max() < 0.03 and "second" in fit.summary()


def test_a_parameter_without_effect_is_unidentified():
    # Matérn noise cannot have negative correlation, and any short length scale is as good.
    with pytest.raises(ValueError, match="unidentified: the moments do not respond"):
        sx.calibrate(ar1(-0.3), sx.Matern(1.0))
    fit = sx.calibrate(ar1(0.6), sx.Matern(1.0))
    assert fit.status == sx.Status.OK


def test_an_optax_optimizer_agrees_or_says_that_it_failed():
    def run(rate):
        return sx.calibrate(samples, optimizer=optax.adam(rate))

    samples = ar1(0.6)
    np.testing.assert_allclose(estimates(run(0.01)), brute_force(samples, 0.6), 1e-7)
    with pytest.raises(RuntimeError, match="did not converge"):
        run(1e-12)


@pytest.mark.slow
def test_the_gradient_in_the_samples_matches_finite_differences():
    samples, direction = ar1(0.6), ar1(0.0, seed=1)
    samples[0, 5] = np.nan

    def outputs(x):
        fit = sx.calibrate(x)
        return fit.noise.rho + fit.scale

    gradient = jax.jit(jax.grad(outputs))(samples)
    expected = (outputs(samples + 1e-5 * direction) - outputs(samples - 1e-5 * direction)) / 2e-5
    assert gradient[0, 5] == 0
    np.testing.assert_allclose(np.sum(gradient * direction), expected, 1e-6)


def test_new_values_do_not_recompile(caplog):
    sx.calibrate(ar1(0.6), sx.AR1(0.1), scale=1.0, bounds=(0.0, 0.9))
    with jax.log_compiles():
        sx.calibrate(ar1(0.3), sx.AR1(0.2), scale=1.1, bounds=(0.1, 0.8))
    assert not caplog.records


def test_summary_and_pickle():
    fit = sx.calibrate(ar1(0.6))
    assert f"rho     {fit.noise.rho:.5g} ± {fit.stderr()[0]:.2g}" in repr(fit)
    assert "2,000 windows" in repr(fit) and "1 df" in repr(fit)
    assert repr(pickle.loads(pickle.dumps(fit))) == repr(fit)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("rho", [-0.9, -0.6, -0.3, 0.3, 0.6, 0.9])
@pytest.mark.sampled
def test_no_estimate_lands_in_the_mirror_minimum(design, rho):
    d, options = DESIGNS[design]
    fits = each(ar1(rho, (RUNS, N, d)), **options)
    # Near ±1 an interval may leave the stationary range, which marks a sound estimate.
    is_marked = (abs(rho) == 0.9) & (fits.status == sx.Status.UNRESOLVED)
    assert np.all((fits.status <= sx.Status.AT_BOUND) | is_marked)
    assert np.all(~is_marked | (abs(fits.noise.rho) + 2 * fits.stderr()[..., 0] >= 1))
    # At one location and rho = −0.3, zero is under three standard errors away.
    assert np.all(np.abs(fits.noise.rho + rho) > 2 / 3 * abs(rho))


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("law", ["gaussian", "laplace"])
@pytest.mark.sampled
def test_intervals_cover_and_the_j_test_holds_its_level(design, law):
    d, options = DESIGNS[design]
    fits = [each(ar1(0.6, (RUNS, N, d), law, seed), **options) for seed in range(3)]
    covered = [np.abs(fit.noise.rho - 0.6) < 1.96 * fit.stderr()[:, 0] for fit in fits]
    assert 0.93 <= np.mean(covered) <= 0.97
    assert 0.03 <= np.mean([fit.p_value < 0.05 for fit in fits]) <= 0.07


def test_the_j_test_rejects_a_moving_average():
    assert np.all(each(moving_average((0.8, 0.6), (RUNS, N, D))).p_value < 0.01)


@pytest.mark.parametrize("design", DESIGNS)
def test_the_law_of_the_plug_in_roughness(design):
    d, options = DESIGNS[design]
    strengths, samples = np.array([1.0, 2.0, 0.5]), ar1(0.6, (RUNS, N, d))
    fits = each(samples, **options)
    for new, fresh in (samples, None), (ar1(0.6, samples.shape, seed=1), N * (d - 6)):
        triples = zip(new, np.asarray(fits.noise.rho), np.asarray(fits.scale), strict=True)
        statistics = [squares(x / scale, rho).mean(0) @ strengths for x, rho, scale in triples]
        law = jax.jit(
            jax.vmap(functools.partial(research.plugin_roughness_law, fresh=fresh), (0, None))
        )(fits, strengths)
        assert np.all(law.mean == 3.5)
        # A variance from 1,000 runs has a relative standard error of 4.5%.
        np.testing.assert_allclose(np.var(statistics), law.variance.mean(), 0.15)


@pytest.mark.slow
def test_the_plug_in_risk_matches_its_limit_at_n_2000():
    def smoothed(noise):
        return sx.smooth(y, 2.0, sx.Penalty((1, 2, 3), noise=noise))

    y, truth = ar1(0.6, (D,)), sx.AR1(0.6)
    fits = [each(ar1(0.6, (RUNS, 2000, 7), seed=seed), **PAPER) for seed in range(2)]
    errors = [jax.vmap(smoothed)(fit.noise) - smoothed(truth) for fit in fits]
    slope = (smoothed(sx.AR1(0.6 + 1e-6)) - smoothed(sx.AR1(0.6 - 1e-6))) / 2e-6
    variance = 2 / np.sum(np.square([1.875, 2.875, 2.84423]))
    np.testing.assert_allclose(
        2000 * np.square(errors).sum(-1).mean(), slope @ slope * variance, 0.1
    )
    np.testing.assert_allclose(2000 * fits[0].covariance.mean(), variance, 0.02)


BAD_SAMPLES = {
    "constant": (np.full((N, D), 3.0), sx.Status.CONSTANT),
    "straight": (np.arange(N * D).reshape(N, D) * 0.1, sx.Status.CONSTANT),
    "copies": (np.tile(ar1(0.6)[0], (N, 1)), sx.Status.CONSTANT),
    "too few": (np.where(np.arange(N)[:, None] < 3, ar1(0.6), np.nan), sx.Status.TOO_FEW_POINTS),
    "window with a gap": (np.full((N, D), np.nan), sx.Status.TOO_FEW_POINTS),
    "infinite": (np.where(np.arange(D) == 4, np.inf, ar1(0.6)), sx.Status.INVALID),
}


@pytest.mark.parametrize("cause", BAD_SAMPLES)
@pytest.mark.parametrize("weighting", ["identity", "efficient"])
def test_bad_samples_raise_with_their_cause(cause, weighting):
    with pytest.raises(ValueError, match=cause):
        sx.calibrate(BAD_SAMPLES[cause][0], weighting=weighting)


def test_bad_samples_get_a_status_and_spare_the_batch():
    samples, bad = ar1(0.6, (RUNS, N, D)), len(BAD_SAMPLES)
    samples[:bad], statuses = zip(*BAD_SAMPLES.values(), strict=True)
    fits = each(samples)
    assert fits.status.tolist() == [*statuses, *[sx.Status.OK] * (RUNS - bad)]
    assert np.isnan(fits.noise.rho[:bad]).all() and np.isnan(fits.covariance[:bad]).all()
    np.testing.assert_allclose(fits.noise.rho[-1], sx.calibrate(samples[-1]).noise.rho, 1e-10)
    assert "994 OK, 3 CONSTANT" in repr(fits) and len(repr(fits)) < 300
    assert sx.calibrate(samples[0], throw=False).status == sx.Status.CONSTANT


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"samples": np.ones((N, 6))}, ValueError, "`samples` has too few points"),
        ({"samples": np.ones((0, D))}, ValueError, "`samples` has too few points"),
        ({"samples": np.ones((N, D), complex)}, TypeError, "`samples` is complex"),
        ({"noise": 0.5}, TypeError, "`noise` must be a noise model"),
        ({"noise": sx.ARMA((0.1, 0.1), (0.1,))}, ValueError, "`max_order` of at least 4"),
        ({"max_order": 0}, ValueError, "`max_order` must be at least 1"),
        ({"location": 2}, ValueError, "`location` must be from 3 to 12"),
        ({"location": 5.0}, TypeError, "`location` must be an integer"),
        ({"scale": 0.0}, ValueError, "`scale` must be finite and above 0"),
        ({"scale": [1.0, 2.0]}, ValueError, "`scale` must be a scalar"),
        ({"bounds": 0.5}, TypeError, "`bounds` must be a pair"),
        ({"bounds": (0.5, 0.1)}, ValueError, "low <= high"),
        ({"bounds": ([0, 0], 1)}, ValueError, "Each side of `bounds`"),
        ({"bounds": (2, 3)}, ValueError, "inside `bounds`, is not a valid model"),
        ({"weighting": "best"}, ValueError, "`weighting` must be one of"),
        ({"weighting": -np.eye(3)}, ValueError, "`weighting` must be a positive-definite"),
        ({"weighting": np.eye(2)}, ValueError, "`weighting` must have shape"),
        ({"neighbours": -1}, ValueError, "`neighbours` must be from 0"),
    ],
)
def test_bad_arguments_are_named(options, error, message):
    with pytest.raises(error, match=message):
        sx.calibrate(**{"samples": ar1(0.6), **options})
