import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import signal

import smoothax as sx
from smoothax._estimation._contrasts import contrast_basis, local_contrasts

N, D = 100, 200  # one shape throughout, so that few programs are compiled
X = np.linspace(0, 1, D)
SIGNALS = {
    "sinusoid": np.sin(6 * np.pi * X),
    "peaks": 2 * np.exp(-0.5 * ((X - 0.3) / 0.02) ** 2) + np.exp(-0.5 * ((X - 0.65) / 0.06) ** 2),
    "chirp": np.sin(2 * np.pi * (X + 5 * X**2)),
    "steps": np.select([X < 0.3, X < 0.65], [0, 3], 1),
}


def noise(rho, ma=0.0):
    white = np.random.default_rng(0).normal(size=(N, D + 200))
    deviation = np.sqrt((1 + 2 * rho * ma + ma**2) / (1 - rho**2))
    return signal.lfilter([1, ma], [1, -rho], white)[:, 200:] / deviation


def curves(rho, name="sinusoid"):
    return SIGNALS[name] + 0.2 * noise(rho)


def with_gaps(y, share):
    return np.where(np.random.default_rng(1).random(y.shape) < share, np.nan, y)


def numbers(found):
    return np.array([found.noise.rho, found.scale])


@jax.jit
def weighted(y, weights):
    return sx.estimate_noise(y, weights=weights)


@pytest.mark.parametrize("name", SIGNALS)
@pytest.mark.parametrize("rho", [-0.5, 0.0, 0.3, 0.6])
def test_recovers_the_noise_under_any_signal(rho, name):
    found = sx.estimate_noise(curves(rho, name))
    assert found.status == sx.Status.OK
    assert found.noise.rho == pytest.approx(rho, abs=0.07)
    assert found.scale == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize("name", SIGNALS)
@pytest.mark.parametrize("rho", [0.0, 0.6])
def test_gcv_with_the_estimate_does_as_well_as_with_the_truth(rho, name):
    _, singular, basis = np.linalg.svd(np.diff(np.eye(D), 3, axis=0))
    gains = 1 / (1 + np.logspace(-2, 11, 60)[:, None] * np.r_[singular**2, 0, 0, 0])
    y = curves(rho, name)
    errors = np.linalg.norm((y @ basis.T)[:, None] * gains - basis @ SIGNALS[name], axis=-1)

    def error_of_gcv(rho):
        covariance = rho ** np.abs(np.subtract.outer(range(D), range(D)))
        trace = gains @ np.sum((basis @ covariance) * basis, axis=1)
        chosen = ((y @ basis.T) ** 2 @ ((1 - gains) ** 2).T / (D - trace) ** 2).argmin(1)
        return errors[range(N), chosen].mean()

    error = error_of_gcv(float(sx.estimate_noise(y).noise.rho))
    assert error < 1.05 * error_of_gcv(rho) and error < 1.5 * errors.min(1).mean()


def test_one_curve_at_a_time():
    each = jax.jit(jax.vmap(sx.estimate_noise))
    white = np.asarray(each(curves(0.0, "peaks")).noise.rho)
    assert np.mean(white == 0) > 0.75 and abs(white.mean()) < 0.03
    assert np.median(each(curves(0.6)).noise.rho) == pytest.approx(0.6, abs=0.15)
    assert np.median(each(with_gaps(curves(0.0), 0.4)).noise.rho) == 0


@pytest.mark.parametrize("share", [0.3, 0.5])
@pytest.mark.parametrize("rho", [0.0, 0.6])
def test_gaps_and_weights(rho, share):
    weights = np.random.default_rng(2).uniform(1, 9, (N, D))
    y = with_gaps(SIGNALS["sinusoid"] + 0.2 * noise(rho) / np.sqrt(weights), share)
    found = weighted(y, weights)
    assert found.noise.rho == pytest.approx(rho, abs=0.07)
    assert found.scale == pytest.approx(0.2, rel=0.1)
    masked = weighted(np.nan_to_num(y, nan=np.inf), np.where(np.isnan(y), 0, weights))
    np.testing.assert_array_equal(numbers(masked), numbers(found))


def test_expected_power_equals_a_dense_projection():
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.2, 1, 16) * (rng.random(16) > 0.3)
    weights /= weights.max()
    seen, covariance = weights > 0, 0.6 ** np.abs(np.subtract.outer(*[range(16)] * 2))
    # The squared contrasts of the columns of a square root add up to their expectation.
    y = np.linalg.cholesky(covariance).T / np.sqrt(np.where(seen, weights, 1))
    found = jax.jit(local_contrasts)(y, np.tile(seen, (16, 1)), np.tile(weights, (16, 1)))
    power = np.asarray(found.unit) ** 2 @ np.asarray(found.power)[:, 0]
    expected = (seen.sum() - 4) * np.asarray(found.response) @ covariance[0]
    np.testing.assert_allclose(power, expected, rtol=1e-10)
    design = np.sqrt(weights)[:, None] * np.vander(np.arange(16), 4)
    projection = np.diag(seen) - design @ np.linalg.pinv(design)
    taps = projection @ contrast_basis(16, y.dtype)[0]
    np.testing.assert_allclose(power, np.diag(taps.T @ covariance @ taps), rtol=1e-10)


def test_unusable_curves_leave_the_rest_alone():
    y, weights = curves(0.6), np.ones((N, D))
    y[:4] = np.nan
    expected = numbers(weighted(y, weights))
    y[1:4] = curves(0.0)[:3]
    y[1, 5], weights[2, 5], weights[3, 5] = np.inf, -1, np.nan
    np.testing.assert_array_equal(numbers(weighted(y, weights)), expected)
    nothing = weighted(y, np.full((N, D), -1.0))
    assert nothing.status == sx.Status.INVALID and np.isnan(nothing.scale)


def test_a_loud_curve_has_no_more_say_than_a_quiet_one():
    y = curves(0.6)
    y[0] = 1000 * noise(-0.5)[0]
    assert sx.estimate_noise(y).noise.rho == pytest.approx(0.6, abs=0.05)


def test_float32_in_any_units(default_float32):
    y = curves(0.6)
    with jax.enable_x64(True):
        exact = numbers(sx.estimate_noise(y))
    for factor, shift in ((1, 0), (1e12, 0), (1e-12, 0), (1, 1000)):
        found = sx.estimate_noise(factor * y + shift)
        assert found.scale.dtype == found.noise.rho.dtype == np.float32
        np.testing.assert_allclose(numbers(found) / [1, factor], exact, rtol=1e-3)


@pytest.mark.parametrize(
    ("y", "status"),
    [
        (0 * X, sx.Status.CONSTANT),
        (5 + X - X**3, sx.Status.CONSTANT),
        (np.nan * X, sx.Status.TOO_FEW_POINTS),
        (np.where(np.arange(D) % 50, np.nan, X), sx.Status.TOO_FEW_POINTS),
    ],
)
def test_curves_that_say_nothing_are_white(y, status):
    found = weighted(np.tile(y, (N, 1)), np.ones((N, D)))
    assert found.status == status and found.noise.rho == 0 and 0 <= found.scale < 1


def test_a_smooth_curve_without_noise():
    found = sx.estimate_noise(np.tile(SIGNALS["sinusoid"], (N, 1)))
    assert found.status == sx.Status.AT_BOUND and found.scale < 0.02


def test_a_handful_of_points():
    found = sx.estimate_noise(0.2 * noise(0.0)[:, :5].T, axis=0)
    assert found.status == sx.Status.TOO_FEW_POINTS and found.noise.rho == 0
    assert found.scale == pytest.approx(0.2, rel=0.15)
    assert repr(found).startswith("NoiseEstimate(noise=AR1(rho=0), scale=0.")


def test_the_estimate_for_choosing_alpha_is_capped_by_the_length():
    assert sx.estimate_noise(curves(0.9)).noise.rho == pytest.approx(0.9, abs=0.05)
    capped = sx.fit(curves(0.9), alphas=1.0)
    assert capped.noise.rho == pytest.approx(1 - 3.5 / D**0.5)


def test_the_estimate_for_choosing_alpha_has_the_slow_power_of_filtered_noise():
    y = SIGNALS["sinusoid"] + 0.2 * noise(0.5, 0.4)
    power = (1 + 0.4) ** 2 / (1 - 0.5) ** 2 * (1 - 0.5**2) / (1 + 2 * 0.5 * 0.4 + 0.4**2)
    assert sx.estimate_noise(y).noise.rho > 0.8
    assert sx.fit(y, alphas=1.0).noise.rho == pytest.approx((power - 1) / (power + 1), abs=0.1)


@pytest.mark.slow
def test_other_families():
    assert sx.estimate_noise(curves(0.0), sx.White()).scale == pytest.approx(0.2, rel=0.02)
    start = sx.ARMA((0.0,), (0.0,))
    found = sx.estimate_noise(SIGNALS["sinusoid"] + 0.2 * noise(0.5, 0.4), start)
    assert found.status == sx.Status.OK
    np.testing.assert_allclose(np.r_[found.noise.ar, found.noise.ma], [0.5, 0.4], atol=0.07)
    found = sx.estimate_noise(curves(0.0), start)
    np.testing.assert_allclose(found.noise.autocorrelation([1, 2]), 0, atol=0.02)


@pytest.mark.slow
def test_gradient_matches_finite_differences():
    def total(inputs):
        found = weighted(*inputs)
        return found.noise.rho + found.scale

    rng = np.random.default_rng(3)
    y, weights = with_gaps(curves(0.5), 0.2), rng.uniform(1, 2, (N, D))
    y[0], y[1] = np.nan, 1.0
    inputs, direction = np.stack([y, weights]), rng.normal(size=(2, N, D))
    direction[0, 1] = 0  # noise on the constant curve would make it count
    slope = np.sum(np.asarray(jax.jit(jax.grad(total))(inputs)) * direction)
    above, below = (weighted(*(inputs + h * direction)) for h in (1e-7, -1e-7))
    assert slope == pytest.approx(np.sum(numbers(above) - numbers(below)) / 2e-7, rel=1e-4)


@pytest.mark.slow
def test_a_sharded_batch_is_never_gathered():
    script = """
import jax, numpy as np
import smoothax as sx
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)
y = np.random.default_rng(0).normal(size=(100, 200)).astype("float32")
y[:, ::7] = np.nan
y = jax.device_put(y, jax.NamedSharding(jax.make_mesh((2,), ("curves",)), jax.P("curves")))
program = jax.jit(sx.estimate_noise).lower(y).compile()
assert "all-gather" not in program.as_text() and abs(float(program(y).scale) - 1) < 0.05
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"y": [1.0, np.inf]}, ValueError, "`y` must be finite"),
        ({"y": 1.0}, ValueError, "`y`"),
        ({"y": X + 1j}, TypeError, "complex"),
        ({"axis": 1}, ValueError, "`axis`"),
        ({"weights": -X}, ValueError, "`weights`"),
        ({"weights": X[1:]}, ValueError, "broadcast"),
        ({"noise": sx.AR1}, TypeError, "`noise`"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        sx.estimate_noise(**{"y": X} | arguments)
