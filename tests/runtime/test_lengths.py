"""Curves in NumPy are padded, so that other shapes need no compilation. That must not show."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import noisy_curves
from scipy.ndimage import uniform_filter1d

import smoothax as sx
from smoothax._arrays import _programs
from smoothax._arrays._compile import compiled


def curve(d, kind):
    rng = np.random.default_rng(d)
    noise = rng.normal(size=d)
    y = np.sin(np.arange(d) / 30) + 0.2 * (
        uniform_filter1d(noise, 4) if kind == "filtered" else noise
    )
    gaps = (rng.random(d) < 0.1) | (np.arange(d) > d - 9)
    return np.where(gaps, np.nan, y) if kind == "gaps" else y


@pytest.mark.parametrize(
    ("d", "kind", "options"),
    [
        (301, "white", {}),
        (704, "filtered", {}),
        pytest.param(97, "gaps", {}, marks=pytest.mark.slow),
        pytest.param(1024, "gaps", {"criterion": "reml"}, marks=pytest.mark.slow),
        pytest.param(257, "filtered", {"weights": np.linspace(1, 3, 257)}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.sampled
def test_padding_does_not_show(d, kind, options):
    found, wanted = (
        sx.fit(convert(curve(d, kind)), **options) for convert in (np.array, jnp.array)
    )
    assert_same(found, wanted)


def batch(shape, kind):
    *counts, d = shape
    rows = [
        curve(d + k, kind)[k:] + (np.arange(d) > d // 3) for k in range(np.prod(counts, dtype=int))
    ]
    return np.reshape(rows, shape)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("verb", "shape", "kind", "options"),
    [
        (sx.fit, (2, 3, 130), "filtered", {"axis": 0}),
        (sx.fit, (19, 257), "gaps", {"weights": np.linspace(1, 3, 257)}),
        (sx.denoise, (37,), "white", {}),
        (sx.denoise, (70, 33), "filtered", {}),
        (sx.denoise, (2, 3, 75), "gaps", {"axis": 0}),
    ],
)
def test_padding_a_batch_does_not_show(verb, shape, kind, options):
    y = np.moveaxis(batch(shape, kind), -1, options.get("axis", -1))
    assert_same(verb(y, **options), verb(jnp.array(y), **options))


@pytest.mark.slow
@pytest.mark.parametrize(("verb", "shapes"), [(sx.fit, (130, 255)), (sx.denoise, (9, 64))])
def test_a_new_batch_compiles_nothing(verb, shapes, caplog):
    options = {"noise": sx.White()} if verb is sx.fit else {}
    verb(batch((10, 10, shapes[0]), "white"), **options)
    with jax.log_compiles():
        result = verb(batch((2, 33, shapes[1]), "white"), **options)
    assert result.values.shape == (2, 33, shapes[1])
    assert "Compiling" not in caplog.text


def test_a_new_length_compiles_nothing(caplog):
    sx.fit(noisy_curves(301), noise=sx.White())
    with jax.log_compiles():
        result = sx.fit(noisy_curves(777), noise=sx.White())
    assert result.values.shape == (777,)
    assert "Compiling" not in caplog.text


def files():
    """Enough of two kinds to go together, and some that cannot."""
    alike = [curve(d, "filtered" if d % 3 else "white") for d in range(300, 1000, 19)]
    return [*alike, curve(400, "gaps"), curve(40, "white")]


def assert_same(found, wanted):
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    for one, other in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        assert (type(one), one.dtype) == (type(other), other.dtype)
        np.testing.assert_allclose(one, other, 1e-7, 1e-9)


@pytest.mark.slow
def test_a_list_gives_each_curve_its_own_fit():
    found = sx.fit(files())
    assert {type(noise) for noise in found.noise} == {sx.AR1, sx.Spectral}
    assert_same(list(found), [sx.fit(y) for y in files()])


def test_a_list_is_smoothed_with_no_program_for_each_length(caplog):
    curves = files()
    alphas = np.geomspace(1, 1e6, len(curves))
    with jax.log_compiles():
        found = sx.smooth(curves, alphas)
    assert caplog.text.count("Compiling") < 8
    assert_same(
        found[::6], [sx.smooth(y, a) for y, a in zip(curves[::6], alphas[::6], strict=True)]
    )


@pytest.mark.parametrize("verb", [sx.fit, lambda y: sx.smooth(y, 1.0)])
def test_an_error_names_its_curve(verb):
    curves = files()
    curves[11][5] = np.inf
    with pytest.raises(ValueError, match=r"(?s)finite.*curve 11 of"):
        verb(curves)


def test_programs_are_forgotten_past_a_budget(monkeypatch, caplog):
    double = compiled(lambda y: 2 * y)
    monkeypatch.setattr(_programs, "_holders", set())
    monkeypatch.setattr(_programs, "_spent", _programs._BUDGET - 2)
    with jax.log_compiles():
        for d in (1, 2, 1, 2, 3, 1):
            double(np.ones(d))
    assert caplog.text.count("Compiling") == 4
