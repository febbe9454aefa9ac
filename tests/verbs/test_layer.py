import copy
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
    alpha = "<learnt>" if learn else "3"
    assert repr(layer).startswith(f"Layer(alpha={alpha}, penalty=Penalty(orders=(1, 2)")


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


class Mixture(sx.AbstractNoise):
    decay: float
    terms: int

    def autocorrelation(self, lags):
        rates = [self.decay * (k + 1) for k in range(self.terms)]
        return sum(jnp.exp(-rate * lags.astype(float)) for rate in rates) / self.terms


@pytest.mark.parametrize("learn", ["alpha", "noise"])
def test_a_family_keeps_its_integers(learn):
    penalty = sx.Penalty((1, 2), noise=Mixture(0.3, 2))
    layer = pickle.loads(pickle.dumps(sx.Layer(3.0, penalty, learn=learn)))
    assert relative_error(layer(Y), sx.smooth(Y, 3.0, penalty)) < 1e-12


FAMILIES = {
    "AR1": sx.AR1,
    "ARMA": lambda value: sx.ARMA([value, -0.2], [0.3]),
    "Matern": sx.Matern,
    "Spectral": lambda value: sx.Spectral([value, 0.1]),
    "own": Ringing,
}


def assert_copies_are_alike(layer):
    for other in (pickle.loads(pickle.dumps(layer)), copy.deepcopy(layer), copy.copy(layer)):
        assert jax.tree.structure(other) == jax.tree.structure(layer)
        assert eqx.tree_equal(other, layer)


@pytest.mark.parametrize("family", FAMILIES)
def test_copies_and_twins_have_the_same_structure(default_float32, family):
    def make(learn):
        noise, ones = FAMILIES[family](0.3), jnp.ones(D)
        penalty = sx.Penalty((1, 2), strengths=ones[:2], noise=noise, eta=ones[0], profile=ones)
        return sx.Layer(ones[0], penalty, learn=learn)

    for learn in ((), *NAMES, NAMES):
        assert_copies_are_alike(make(learn))
        assert eqx.tree_equal(make(learn), make(learn))


def test_a_reloaded_layer_goes_on_with_a_live_state(default_float32):
    layer, optimizer = sx.Layer(3.0, PENALTY, learn=("alpha", "noise")), optax.adam(0.1)
    state, loaded = optimizer.init(layer), pickle.loads(pickle.dumps(layer))
    with jax.numpy_dtype_promotion("standard"):
        assert eqx.tree_equal(optimizer.update(loaded, state), optimizer.update(layer, state))


@pytest.mark.parametrize(
    ("family", "learn"),
    [*((family, "noise") for family in FAMILIES), ("AR1", NAMES), ("AR1", NAMES[:4])],
)
def test_a_stack_has_the_settings_of_its_members(family, learn):
    def make(value):
        return sx.Layer(10 * value, penalty_with(FAMILIES[family](value), value), learn=learn)

    values = jnp.array([[0.2, 0.3, 0.4], [0.5, 0.6, 0.7]])
    stack = jax.vmap(jax.vmap(make))(values)
    np.testing.assert_allclose(stack.alpha, 10 * values)
    found = jax.tree.map(lambda a: a[1, 2], (stack.penalty.noise, stack.penalty.strengths))
    expected = FAMILIES[family](0.7), np.array([0.1, 0.7])
    np.testing.assert_allclose(*(np.hstack(jax.tree.leaves(tree)) for tree in (found, expected)))
    assert "f64[2,3" in repr(stack)
    assert_copies_are_alike(stack)  # what was traced stays a leaf


def test_a_stack_that_learns_the_noise_asks_for_vmap():
    stack = jax.vmap(lambda alpha: sx.Layer(alpha, PENALTY, learn="noise"))(jnp.ones(4))
    with pytest.raises(ValueError, match="must be called under `vmap`"):
        stack(Y)


def test_gradients_are_read_in_the_coordinates():
    def loss(layer, y):
        return jnp.mean((layer(y) - TRUTH) ** 2)

    def direct(alpha, rho):
        return error(lambda y: sx.smooth(y, alpha, sx.Penalty((1, 2), noise=sx.AR1(rho))))

    layer = sx.Layer(3.0, sx.Penalty((1, 2), noise=sx.AR1(0.3)), learn=("alpha", "noise"))
    each = jax.jit(jax.vmap(jax.grad(loss), (None, 0)))(layer, Y)
    mean = jax.tree.map(lambda leaf: leaf.mean(0), each)
    of_alpha, of_rho = jax.jit(jax.grad(direct, (0, 1)))(3.0, 0.3)
    np.testing.assert_allclose(mean.coordinates["log_alpha"], 3 * of_alpha)
    np.testing.assert_allclose(mean.coordinates["raw_noise"], [(1 - 0.3**2) * of_rho])
    assert f"'log_alpha': {3 * of_alpha:.4g}," in repr(mean)
    assert "'raw_noise': f64[4,1]" in repr(each)


def test_coordinates_can_be_set_and_masked():
    layer = sx.Layer(3.0, PENALTY, learn=NAMES)
    keys = {"log_alpha", "log_strengths", "log_profile", "raw_eta", "raw_noise"}
    assert layer.coordinates.keys() == keys

    def log_alpha(layer):
        return layer.coordinates["log_alpha"]

    np.testing.assert_allclose(eqx.tree_at(log_alpha, layer, jnp.log(7.0)).alpha, 7)
    mask = eqx.tree_at(log_alpha, jax.tree.map(lambda _: False, layer), True)
    assert "'log_alpha': True, 'log_profile': {2: False}" in repr(mask)
    freeze = optax.masked(optax.set_to_zero(), mask)
    updates, _ = freeze.update(layer, freeze.init(layer))
    assert eqx.tree_equal(updates, eqx.tree_at(log_alpha, layer, jnp.zeros(())))


def test_it_prints_alike_alone_and_in_a_model():
    layer = sx.Layer(3.0, sx.Penalty((1, 2), noise=sx.AR1(0.3)), learn=("alpha", "noise"))
    assert repr(layer) == (
        "Layer(alpha=<learnt>, penalty=Penalty(orders=(1, 2), strengths=[1, 1], "
        "noise=<learnt AR1>, eta=1), coordinates={'log_alpha': 1.099, 'raw_noise': [0.3095]})"
    )
    for learn in ((), *NAMES, NAMES):
        layer = sx.Layer(3.0, PENALTY, learn=learn)
        for tree in (layer, jax.eval_shape(lambda a: a, layer), eqx.filter(layer, False)):
            assert repr(tree) in repr(eqx.nn.Sequential([tree]))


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
