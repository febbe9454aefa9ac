"""Derivatives, bands and draws with every layout of the points, and under JAX's transformations."""

import dataclasses
import datetime
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import assert_slope, noisy_curves

import smoothax as sx

D, KEY = 40, jax.random.key(0)
Y, SECOND = noisy_curves(3, D), sx.whittaker(2)
X = np.cumsum(np.random.default_rng(0).uniform(0.1, 1, D))
ORDER = np.random.default_rng(1).permutation(D)


def fitted(y, penalty=SECOND, noise=sx.White(), **options):  # noqa: B008
    return sx.fit(y, penalty, noise=noise, alphas=8.0, **options)


def answers(result):
    """All that can be asked, but for draws; with the noise's size divided out of the widths."""
    slope, scale = result.derivative(), np.asarray(result.scale)[..., None]
    bands = result.band(prediction=True), result.band(simultaneous=True)
    return [slope.values, slope.stderr() / scale, *((high - low) / scale for low, high in bands)]


def close(found, wanted, rtol=1e-8):
    for one, other in zip(found, wanted, strict=True):
        np.testing.assert_allclose(one, other, rtol, 1e-10)


def test_a_derivative_is_in_the_units_of_x():
    per_point = fitted(Y).derivative(2)
    days = np.datetime64("2020-01-01") + 7 * np.arange(D)
    each = np.array([[0.5], [2], [-3]])
    for x, unit, step in [
        (5 + 0.25 * np.arange(D), None, 0.25),
        (each * np.arange(D), None, each),
        (days, "D", 7),
        (days, datetime.timedelta(weeks=2), 0.5),
    ]:
        found = fitted(Y, x=x).derivative(2, unit=unit)
        close([found.values * step**2], [per_point.values])
        close([found.stderr() * step**2], [per_point.stderr()])


def test_a_derivatives_draws_are_those_of_the_curves_draws():
    result = fitted(Y)
    draws = result.sample(KEY, (2, 4))
    assert draws.shape == (2, 4, 3, D)
    close([result.derivative(2).sample(KEY, (2, 4))], [sx.derivative(draws, 2)])


@pytest.mark.slow
def test_draws_take_any_shape_and_kind_of_key_and_are_independent():
    result = fitted(Y.T, axis=0)
    assert result.sample(KEY).shape == (D, 3) and result.sample(KEY, 0).shape == (0, D, 3)
    draws = result.sample(jax.random.PRNGKey(0), 4000)
    np.testing.assert_array_equal(draws, result.sample(KEY, (4000,)))
    assert np.abs(np.corrcoef(draws[:, 20].T) - np.eye(3)).max() < 0.06
    listed = fitted([Y[0], Y[0], Y[0, :30]])
    with pytest.raises(TypeError, match="`key`"):
        listed.sample(0)
    first, second, third = listed.sample(KEY)
    assert not np.allclose(first, second) and third.shape == (30,)
    assert [len(values) for values in listed.derivative().values] == [D, D, 30]


@pytest.mark.slow
def test_the_order_of_the_points_and_the_axis_change_nothing():
    wanted = answers(fitted(Y, x=X))
    close(answers(fitted(Y[:, ORDER], x=X[ORDER])), [a[:, ORDER] for a in wanted])
    result, across = fitted(Y, x=X), fitted(Y.T, x=X, axis=0)
    for flags in ({"prediction": True}, {"simultaneous": True}):
        close(across.band(**flags), [edge.T for edge in result.band(**flags)])
    close(across.derivative().band(), [edge.T for edge in result.derivative().band()])


@pytest.mark.slow
def test_tied_points_each_predict_one_observation():
    y = np.concatenate([Y[0], np.where(np.arange(D) % 3, Y[1], np.nan)])
    for weights in (None, np.where(np.isnan(y), 0, 1.0)):
        result = fitted(y, x=np.tile(X, 2), weights=weights)
        whole = np.arange(2 * D) % D % 3 > 0 if weights is not None else np.ones(2 * D, bool)
        found = (result.band(prediction=True)[1] - result.values) / 1.959963984540054
        close([found[whole]], [np.hypot(result.stderr(), result.scale)[whole]])
    close([result.derivative().values], [sx.derivative(result.values, x=np.tile(X, 2))])


@pytest.mark.slow
def test_the_pieces_of_a_split_curve_are_read_apart():
    x = np.concatenate([np.arange(17.0), [30], 50 + np.arange(22.0)])
    y = np.where(np.arange(D) < 2, np.nan, Y[0])
    result = fitted(y, x=x, max_gap=5, extrapolate=False)
    found, alpha = result.derivative(2), 8 * ((x[-1] - x[0]) / (D - 1)) ** 4
    for piece in (slice(2, 17), slice(18, D)):
        alone = sx.fit(y[piece], SECOND, noise=sx.White(), alphas=alpha)
        close([found.values[piece]], [alone.derivative(2).values], 1e-6)
        close([found.stderr()[piece] / result.scale], [alone.derivative(2).stderr() / alone.scale])
    for array in (found.values, found.stderr(), *found.band(simultaneous=True), found.sample(KEY)):
        np.testing.assert_array_equal(np.flatnonzero(np.isnan(array)), [0, 1, 17])
    for array in (result.sample(KEY), *result.band(simultaneous=True, prediction=True)):
        np.testing.assert_array_equal(np.isnan(array), np.isnan(result.values))


@pytest.mark.slow
def test_a_folded_curve_has_the_derivative_of_its_whole_ring():
    kept = np.flatnonzero(np.arange(D) % 7 < 5)
    ring = fitted(np.where(np.isin(np.arange(D), kept), Y, np.nan), sx.whittaker(2, periodic=True))
    folded = fitted(Y[:, kept], sx.whittaker(2, period=D / 2), x=(kept + D * (kept > 20)) / 2)
    found, wanted = folded.derivative(), ring.derivative()
    close(
        [found.values, found.stderr()],
        [2 * a[:, kept] for a in (wanted.values, wanted.stderr())],
        1e-6,
    )


@pytest.mark.slow
def test_the_shortest_curves_work():
    result = fitted(np.array([1.0, 3, 2]), sx.whittaker(1), x=[0, 1, 3])
    close([result.derivative(2).values], [sx.derivative(result.values, 2, x=[0, 1, 3])])
    found, again = result.derivative(2), sx.smooth(result.values, 8, result.penalty, x=[0, 1, 3])
    size = np.hypot(found.stderr(), found.values - sx.derivative(again, 2, x=[0, 1, 3]))
    close([found.band(simultaneous=True)[1]], [found.values + 1.959963984540054 * size])
    with pytest.raises(ValueError, match="`order` must be below"):
        result.derivative(3)


@pytest.mark.slow
def test_a_complex_curves_parts_have_errors_of_their_own():
    result, real = fitted(Y[0] + 1j * Y[1]), fitted(Y[:2])
    slope, draws = result.derivative(), result.sample(KEY, 4000)[:, 20]
    close([slope.values.real, slope.values.imag], real.derivative().values)
    close([slope.stderr() / result.scale], [real.derivative().stderr()[0] / real.scale[0]])
    covariance = np.cov(draws.real, draws.imag) / float(result.stderr()[20]) ** 2
    np.testing.assert_allclose(covariance, np.eye(2), atol=0.08)
    low, high = slope.band(simultaneous=True)
    assert ((low.real < slope.values.real) & (slope.values.imag < high.imag)).all()
    low, high = slope.band()
    close([(high - low).real], [(high - low).imag])


@pytest.mark.slow
def test_a_curve_that_failed_is_nan_and_spoils_no_other():
    y = np.where(np.arange(3)[:, None] == 1, np.nan, Y)
    result = fitted(y)
    for found, wanted in zip(answers(result), answers(fitted(Y)), strict=True):
        assert np.isnan(found[1]).all()
        close([found[::2]], [wanted[::2]])
    np.testing.assert_array_equal(np.isnan(result.sample(KEY)), np.isnan(y))


@pytest.mark.slow
def test_jit_and_vmap_give_the_same_with_a_traced_x():
    each = np.stack([X, -2 * X, np.arange(D) / 8])
    wanted = answers(fitted(Y, x=each))
    mapped = jax.jit(jax.vmap(lambda y, x: fitted(y, x=x)))(Y, each)
    close(answers(mapped), wanted)
    inside = jax.jit(lambda y, x: fitted(y, x=x).derivative().stderr())(Y, each)
    close([inside / mapped.scale[:, None]], wanted[1:2])
    draws = mapped.sample(KEY, 4000)
    np.testing.assert_allclose(draws.std(0), mapped.stderr(), rtol=0.06)
    assert np.abs(np.corrcoef(draws[..., 20].T) - np.eye(3)).max() < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("rho", [0.0, 0.4])
@pytest.mark.sampled
def test_everything_has_its_gradient(rho):
    gaps, probe = np.where(np.arange(D) == 7, np.nan, 0), np.cos(np.arange(D))

    def asked(y, weights, rho, level):
        result = sx.fit(y + gaps, SECOND, noise=sx.AR1(rho), weights=weights)
        slope = result.derivative()
        parts = slope.band(level, simultaneous=True)[1], result.band(prediction=True)[0]
        return jnp.sum(probe * (sum(parts) + slope.sample(KEY)))

    assert_slope(jax.jit(asked), (Y[0], 1 + X / 20, rho, 0.9), rtol=1e-4)


@pytest.mark.slow
def test_denoise_and_tune_answer_too():
    truth = np.sin(np.arange(300) / 20) + 3 * (np.arange(300) > 150)
    noise = np.random.default_rng(0).normal(size=(2, 300)) * np.geomspace(0.03, 0.3, 300)
    x = np.arange(300) / 10
    result = sx.denoise(truth + noise[0], x=x)
    low, high = result.band(prediction=True)
    assert 0.9 < np.mean((low < truth + noise[1]) & (truth + noise[1] < high)) < 0.99
    assert (high - low)[-50:].mean() > 4 * (high - low)[:50].mean()
    for one in (result, sx.tune(truth + noise[0], sx.Penalty((1, 2), eta=0), x=x, steps=3)):
        slope = one.derivative()
        close([slope.values], [sx.derivative(one.values, x=x)])
        np.testing.assert_allclose(slope.sample(KEY, 4000).std(0), slope.stderr(), rtol=0.06)


def test_a_mistake_names_its_argument():
    result = fitted(Y)
    for kind, name, call in [
        (TypeError, "key", lambda: result.sample(0)),
        (TypeError, "key", lambda: result.sample(jax.random.split(KEY))),
        (TypeError, "key", lambda: result.sample(np.zeros(3, np.uint32))),
        (TypeError, "shape", lambda: result.sample(KEY, 2.5)),
        (ValueError, "shape", lambda: result.sample(KEY, -1)),
        (ValueError, "level", lambda: result.band(95)),
        (TypeError, "simultaneous", lambda: result.band(simultaneous="yes")),
        (ValueError, "order", lambda: result.derivative(0)),
        (ValueError, "order", lambda: result.derivative(7)),
        (ValueError, "unit", lambda: result.derivative(unit="s")),
        (ValueError, "unit", lambda: fitted(Y, x=np.arange(D).astype("M8[D]")).derivative()),
    ]:
        with pytest.raises(kind, match=f"`{name}`"):
            call()


@pytest.mark.slow
def test_what_cannot_be_known_raises():
    class Slow(sx.AbstractNoise):
        def autocorrelation(self, lags):
            return jnp.exp(-((lags.astype(float) / 3000) ** 2))

    with pytest.raises(ValueError, match="decays too slowly"):
        dataclasses.replace(fitted(noisy_curves(600)), noise=Slow()).sample(KEY)
    with pytest.raises(ValueError, match="overflows float64"):
        fitted(Y, x=1e-200 * np.arange(D)).derivative(2)
    assert not fitted(Y, x=1e200 * np.arange(D)).derivative(2).values.any()  # with no warning


@pytest.mark.slow
def test_rounding_that_rivals_a_derivative_warns():
    result = fitted((1e6 + Y).astype(np.float32), x=np.arange(D) / 100)
    with pytest.warns(RuntimeWarning, match="float32 rounding"):
        result.derivative(2)


@pytest.mark.slow
def test_a_ring_keeps_the_step_of_a_traced_x():
    ring = sx.whittaker(periodic=True)
    found = jax.jit(lambda x: fitted(Y, ring, x=x))(np.arange(D) / 2)
    close([found.derivative().values], [2 * fitted(Y, ring).derivative().values])


@pytest.mark.slow
@pytest.mark.parametrize("x", [np.arange(D) + 0.5, X], ids=["even", "uneven"])
def test_each_fit_keeps_its_own_step_through_trees_and_files(x, tmp_path):
    one, other = fitted(Y[0], x=x), fitted(Y[0], x=10 * x)
    wanted = [each.derivative().values for each in (one, other)]
    close([wanted[0]], [10 * wanted[1]])
    close(jax.tree.map(lambda *a: jnp.stack(a), one, other).derivative().values, wanted)
    both = fitted(Y[[0, 0]], x=np.stack([x, 10 * x]))
    second = jax.tree.map(lambda a: a[1] if np.shape(a)[:1] == (2,) else a, both)
    eqx.tree_serialise_leaves(tmp_path / "fit.eqx", other)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "fit.eqx", one)
    for copy in (second, loaded, pickle.loads(pickle.dumps(other))):
        close(copy.derivative().band(), other.derivative().band())
