import io
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from reference import noisy_curves, relative_error

import smoothax as sx

D = 60
TRUTH = np.sin(6 * np.pi * np.linspace(0, 1, D)) + np.linspace(0, 1, D)
Y = noisy_curves(4, D)
NAMES = ("alpha", "strengths", "profile", "eta", "noise")


def penalty_with(noise, scale=1.0):
    profile = {2: scale * np.linspace(1, 2, D)}
    return sx.Penalty((1, 2), strengths=(0.1, scale), noise=noise, profile=profile)


PENALTY = penalty_with(sx.AR1(0.3))


def error(model):
    return jnp.mean((model(Y) - TRUTH) ** 2)


def settings(layer):
    found = {name: getattr(layer.penalty, name) for name in NAMES[1:]} | {"alpha": layer.alpha}
    return {name: np.hstack(jax.tree.leaves(part) or [part]) for name, part in found.items()}


def trained(model, optimizer, steps):
    def step(carry, _):
        gradient = jax.grad(error)(carry[0])
        with jax.numpy_dtype_promotion("standard"):
            updates, state = optimizer.update(gradient, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    return jax.lax.scan(step, (model, optimizer.init(model)), length=steps)[0][0]


@pytest.mark.parametrize("learn", [(), NAMES])
def test_it_starts_as_smooth(learn):
    layer, options = sx.Layer(3.0, PENALTY, learn=learn), {"weights": 1 + Y.T**2, "axis": 0}
    assert relative_error(layer(Y.T, **options), sx.smooth(Y.T, 3.0, PENALTY, **options)) < 1e-12
    assert layer.learn == learn
    assert len(jax.tree.leaves(layer)) == len(learn)
    assert repr(layer).startswith("Layer(alpha=3, penalty=Penalty(orders=(1, 2)")


def test_it_takes_positions_and_containers():
    series = pd.Series(Y[0], np.arange(D) ** 1.5)
    pd.testing.assert_series_equal(sx.Layer(5.0)(series), sx.smooth(series, 5.0))
    np.testing.assert_allclose(sx.Layer(5.0)(Y[0], None, series.index), sx.smooth(series, 5.0))


@pytest.mark.parametrize("alpha", [1e9, 1e-6])
def test_it_finds_the_least_error_from_far_away(default_float32, alpha):
    least = min(error(sx.Layer(a)) for a in np.geomspace(0.1, 100, 31))
    assert error(trained(sx.Layer(alpha), optax.adam(0.05), 1000)) < 1.02 * least


@pytest.mark.parametrize("name", NAMES)
def test_only_what_is_named_moves_even_under_weight_decay(name):
    start = sx.Layer(3.0, PENALTY, learn=name)
    before, after = map(settings, (start, trained(start, optax.adamw(0.05, weight_decay=1), 3)))
    assert [key for key in NAMES if (before[key] != after[key]).any()] == [name]


class Ringing(sx.AbstractNoise):
    decay: float

    def autocorrelation(self, lags):
        return jnp.exp(-self.decay * lags.astype(float)) * jnp.cos(lags.astype(float))


@pytest.mark.parametrize(
    "noise", [sx.AR1(0.3), sx.ARMA([0.5, -0.2], [0.3]), sx.Matern(2.0, 2.5), Ringing(0.3)], ids=repr
)
@pytest.mark.sampled
def test_no_step_makes_it_invalid(default_float32, noise):
    rng, both = np.random.default_rng(0), jax.jit(jax.value_and_grad(error))
    start = sx.Layer(3.0, penalty_with(noise), learn=NAMES)
    for size in np.repeat([3, 30, 1e6], 10):
        layer = jax.tree.map(lambda a, s=size: a + s * np.float32(rng.normal(size=a.shape)), start)
        assert all(np.isfinite(part).all() for part in jax.tree.leaves(both(layer)))


def test_it_trains_inside_an_equinox_model():
    layer = sx.Layer(0.05, sx.Penalty((2, 3), eta=0), learn=("alpha", "strengths"))
    model = trained(eqx.nn.Sequential([layer, eqx.nn.Identity()]), optax.adam(0.1), 200)
    best = min(error(sx.Layer(alpha, sx.whittaker(3))) for alpha in np.geomspace(1, 1e3, 30))
    assert error(model) < 1.01 * best
    assert "Layer(" in repr(eqx.filter(model, lambda _: False))


def test_layers_can_be_made_under_vmap():
    def slopes(alpha):
        return jax.tree.leaves(jax.grad(error)(sx.Layer(alpha, learn="strengths")))

    of_alpha, of_strengths = jax.vmap(slopes)(jnp.array([1.0, 50.0]))[::-1]
    np.testing.assert_array_equal(of_alpha, 0)
    np.testing.assert_allclose(of_strengths[1], slopes(50.0)[0])


def test_a_layer_made_under_a_trace_has_the_same_leaves():
    def make(rho):
        return sx.Layer(3.0, penalty_with(sx.AR1(rho)), learn="noise")

    assert jax.tree.structure(jax.jit(make)(0.2)) == jax.tree.structure(make(0.1))
    assert len(repr(eqx.nn.Sequential([make(0.1)]))) < 600


def test_it_is_stored_whole():
    layer, file = sx.Layer(3.0, PENALTY, learn=NAMES), io.BytesIO()
    eqx.tree_serialise_leaves(file, layer)
    file.seek(0)
    template = sx.Layer(1.0, penalty_with(sx.AR1(0.0), 7.0), learn=NAMES)
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(file, template), layer)
    for layer in (sx.Layer(3.0, PENALTY), sx.Layer(3.0, PENALTY, learn="eta")):
        assert b"smoothax._" not in (stored := pickle.dumps(layer))
        assert eqx.tree_equal(pickle.loads(stored), layer)


@pytest.mark.parametrize(
    ("arguments", "exception", "message"),
    [
        ({"alpha": 0.0}, ValueError, "`alpha` must start above 0"),
        ({"alpha": -1.0, "learn": ()}, ValueError, "`alpha` must be finite"),
        ({"penalty": 2}, TypeError, "`penalty` must be a `Penalty`"),
        ({"learn": ("alpha", "rho")}, ValueError, "`learn` must be one of"),
        ({"learn": True}, ValueError, "`learn` must be one of"),
        ({"learn": "profile"}, ValueError, "must have one to start from"),
        ({"learn": "noise"}, ValueError, "must be adapted"),
        ({"penalty": sx.Penalty(2, strengths=0), "learn": "strengths"}, ValueError, "above 0"),
    ],
)
def test_bad_input_is_named(arguments, exception, message):
    with pytest.raises(exception, match=message):
        sx.Layer(**arguments)


@pytest.mark.parametrize("verb", [sx.smooth, sx.score])
def test_plain_grad_names_a_bad_setting(verb):
    with pytest.raises(ValueError, match="`alpha` must be finite and at least 0"):
        jax.grad(lambda alpha: verb(Y, alpha).sum())(-1.0)
    penalty = eqx.tree_at(lambda p: p.strengths, sx.whittaker(2), -jnp.ones(1))
    with pytest.raises(ValueError, match="`strengths`"):
        jax.grad(lambda penalty: verb(Y, 1.0, penalty).sum())(penalty)
