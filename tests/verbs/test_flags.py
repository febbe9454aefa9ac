"""Awkward input gives the right value, a sign that it cannot, or a quick refusal."""

import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from recipes import BATCH, ONE, F, T, close

import smoothax as sx

SECOND = sx.whittaker(2)


@pytest.mark.parametrize("x", [1.7e9 + T, 1_700_000_000_000 + 86_400_000 * T])
def test_positions_that_32_bits_have_spoilt(x, default_float32):
    function = jax.jit(lambda x: sx.smooth(ONE, 100, x=x))
    assert np.isnan(function(x)).all()
    assert np.isnan(jax.jit(lambda x: sx.derivative(F, x=x))(x)).all()
    assert np.isnan(jax.jit(lambda x: sx.evaluate(F, x[20:90], x=x))(x)).all()
    close(function((x - x[0]) / (x[1] - x[0])), sx.smooth(ONE, 100), 1e-5)
    close(function((T // 2).astype(x.dtype)), sx.smooth(ONE, 100, x=T // 2), 1e-5)
    with pytest.warns(RuntimeWarning, match="Subtract an origin"):
        sx.smooth(ONE, 100, x=jnp.asarray(x))


def test_rounding_that_rivals_what_is_left_of_the_noise(default_float32):
    angle = np.linspace(0, 2 * np.pi, 2000)
    track = 1e-3 * np.stack([np.cos(angle), np.sin(angle)])
    track += np.random.default_rng(0).normal(0, 2e-5, track.shape)
    with pytest.warns(RuntimeWarning, match="rounds `y` by about as much as its noise"):
        sx.smooth(track + np.array([[47.6], [8.5]]), 1e6)
    assert np.hypot(*np.diff(sx.smooth(track, 1e6))).sum() == pytest.approx(2e-3 * np.pi, 0.01)


def test_the_warning_about_digits_names_the_steps(default_float32):
    with pytest.warns(RuntimeWarning, match="the steps of `x` span more than float32"):
        sx.smooth(ONE, 100, x=np.geomspace(1e-12, 1e15, 200))


def test_an_infinity_is_found():
    with pytest.raises(ValueError, match=r"point 7 of curve 2 is infinite. Use NaN"):
        sx.smooth(np.where((T == 7) & (np.arange(4)[:, None] == 2), -np.inf, BATCH).T, 9, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "weight"), [(1e-17, 1e36), (1e15, 1e-30)])
def test_bands_do_not_depend_on_the_unit_of_the_weights(size, weight, default_float32):
    for verb in (sx.fit, sx.denoise):
        found, wanted = (
            verb(size * ONE, weights=np.full(200, weight)),
            verb(ONE, weights=np.ones(200)),
        )
        assert found.status == sx.Status.OK
        close(np.divide(found.band(), size), wanted.band(), 1e-3)
        weights = np.full(200, weight) if found.weights is None else found.weights
        close(
            sx.smooth(size * ONE, found.alpha, found.penalty, weights=weights), found.values, 1e-4
        )


@pytest.mark.slow
def test_denoising_pure_noise_is_precise(default_float32):
    for seed in range(20):
        noise = np.random.default_rng(seed).normal(size=1000)
        assert sx.denoise(noise).status == sx.Status.OK


@pytest.mark.slow
@pytest.mark.parametrize("gaps", [0, 0.1])
def test_monotone_curves_converge_on_random_grids(gaps):
    rng = np.random.default_rng(28)
    x = np.sort(rng.uniform(0, 1, (100, 1000)))
    y = 1 / (1 + np.exp(-10 * (x - 0.5))) + rng.normal(0, 0.2, x.shape)
    y[rng.random(y.shape) < gaps] = np.nan
    single, double = (
        sx.constrain(y.astype(kind), 1e10, sx.whittaker(3), x=x, monotone="increasing")
        for kind in ("float32", "float64")
    )
    assert (single.status == sx.Status.OK).all()
    close(single.values, double.values, 1e-3)


@pytest.mark.slow
def test_tune_judges_and_cuts_as_fit_does():
    fast = np.sin(T) + np.random.default_rng(0).normal(0, 0.01, 200)
    assert sx.tune(fast, sx.whittaker(3)).status == sx.Status.UNRESOLVED
    holed = np.where((abs(T - 90) < 20) | (T > 180), np.nan, ONE)
    options = {"max_gap": 30, "extrapolate": False, "noise": sx.White()}
    close(sx.tune(holed, SECOND, **options).values, sx.fit(holed, SECOND, **options).values, 1e-3)


@pytest.mark.slow
def test_losses_in_one_jit_see_their_own_targets():
    def alpha(target):
        return sx.tune(ONE, SECOND, loss=lambda z: jnp.mean((z - target) ** 2)).alpha

    for _ in range(2):
        smooth, rough = jax.jit(lambda a, b: (alpha(a), alpha(b)))(F, ONE)
        close(smooth, alpha(F), 1e-3)
        assert rough < 1e-3


@pytest.mark.slow
def test_an_optimiser_that_needs_more_is_named():
    for optimizer in (optax.contrib.sophia(0.1), optax.lookahead(optax.adam(0.1), 5, 0.5)):
        with pytest.raises((ValueError, AttributeError), match="`optimizer` is given the loss"):
            sx.tune(ONE, SECOND, noise=sx.White(), optimizer=optimizer)


@pytest.mark.slow
def test_a_periodic_fit_names_no_remedy_that_it_refuses():
    y = np.where(T < 8, 1.0 * T, np.nan)
    with pytest.warns(RuntimeWarning, match="Mask them"):
        result = sx.fit(y, sx.whittaker(periodic=True), noise=sx.White(), alphas=1.0)
    assert "Mask them" in repr(result) and "max_gap" not in repr(result)


@pytest.mark.slow
def test_padding_does_not_move_the_noise_of_a_long_curve_with_gaps():
    y = np.sin(np.arange(9000) / 200) + 0.2 * np.array(sx.AR1(0.6).sample(jax.random.key(0), 9000))
    y[np.random.default_rng(0).random(9000) < 0.2] = np.nan
    padded, plain = (sx.fit(curve, alphas=1.0).noise.rho for curve in (y, jnp.asarray(y)))
    close(padded, plain)


@pytest.mark.slow
def test_debugging_for_nan_finds_none():
    with jax.debug_nans(True), jax.debug_infs(True):
        assert np.isfinite(sx.fit(ONE).band()).all()
        assert sx.constrain(ONE, 9, lower=0).values.min() == 0


def endless():
    rows = [[1.0, 2.0]]
    rows += [rows, rows]
    return rows


def symbolic(function):
    shape = jax.export.symbolic_shape("b, 200")
    return jax.export.export(jax.jit(function))(jax.ShapeDtypeStruct(shape, "float32"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sx.Penalty(range(1, 10**9)), "`orders` must be from 1 to 6"),
        (lambda: sx.smooth(endless(), 1), "`y` nests over 64 lists"),
        (lambda: sx.smooth(ONE, 1, x=endless()), "`x` nests over 64 lists"),
        (lambda: sx.Penalty(2, strengths=endless()), "`strengths` nests over 64 lists"),
        (lambda: sx.reweight(ONE, 1, max_iterations=10**12), "at most 2,147,483,647"),
        (lambda: sx.tune(ONE, SECOND, steps=10**12), "`steps` must be at most"),
        (lambda: sx.score(ONE, 1, noise=sx.ARMA(np.full(3000, 1e-5))), "the most is 256"),
        (lambda: sx.fit(ONE, noise=sx.Spectral(np.zeros(3000))), "the most is 256"),
        (lambda: symbolic(lambda y: sx.smooth(y, 1)), "`y` has the symbolic shape"),
        (lambda: symbolic(jax.vmap(lambda y: sx.smooth(y, 1))), "`vmap` has the symbolic shape"),
        (lambda: symbolic(jax.vmap(lambda y: sx.fit(y).values)), "`vmap` has the symbolic shape"),
    ],
)
def test_what_is_past_a_limit_is_refused_at_once(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


AT_EXIT = """
import atexit, numpy as np, smoothax as sx
y = np.ones(1024 * 1024 + 1, "float32")[1:].reshape(1024, 1024)
atexit.register(lambda: print(np.asarray(sx.smooth(y, 9)).mean().round(4)))
"""


@pytest.mark.slow
def test_a_large_array_while_python_shuts_down():
    assert subprocess.check_output([sys.executable, "-c", AT_EXIT]).strip() == b"1.0"


@pytest.mark.slow
def test_sharded_curves_inside_a_mesh():
    script = Path(__file__).with_name("meshed.py")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-4000:]


@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="these flags are drafts in this JAX")
def test_gradients_with_jaxs_upgrade_flags():
    command = [sys.executable, Path(__file__).with_name("upgraded.py")]
    # Under `jax_scan3`, JAX cannot yet differentiate any scan.
    flags = ["jax_remat3", "jax_custom_vjp3", "jax_custom_jvp3"]
    found, wanted = (subprocess.check_output(command + on).split() for on in (flags, []))
    np.testing.assert_allclose(np.array(found, float), np.array(wanted, float), 1e-9)
