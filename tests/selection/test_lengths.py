"""One curve in NumPy is padded, so that other lengths need no compilation. That must not show."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import noisy_curves
from scipy.ndimage import uniform_filter1d

import smoothax as sx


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
def test_padding_does_not_show(d, kind, options):
    found, wanted = (
        sx.fit(convert(curve(d, kind)), **options) for convert in (np.array, jnp.array)
    )
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    for one, other in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        assert (type(one), one.dtype) == (type(other), other.dtype)
        np.testing.assert_allclose(one, other, 1e-7, 1e-9)


def test_a_new_length_compiles_nothing(caplog):
    sx.fit(noisy_curves(301), noise=sx.White())
    with jax.log_compiles():
        result = sx.fit(noisy_curves(777), noise=sx.White())
    assert result.values.shape == (777,)
    assert "Compiling" not in caplog.text
