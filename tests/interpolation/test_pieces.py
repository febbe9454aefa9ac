"""`evaluate` and `derivative` on curves with gaps, at large positions, and beyond the ends."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from recipes import ONE_EMPTY, F, T, close

import smoothax as sx

X = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 200))
PIECES = [slice(2, 60), slice(70, 73), slice(80, 197)]
SPLIT = np.full(200, np.nan)
for piece in PIECES:
    SPLIT[piece] = F[piece]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_each_piece_is_a_curve_of_its_own(wrap):
    at = np.sort(np.r_[X, X[1:] - 0.2])
    slopes, values = np.full(200, np.nan), np.full(len(at), np.nan)
    for piece in PIECES:
        inside = (X[piece][0] <= at) & (at <= X[piece][-1])
        slopes[piece] = sx.derivative(F[piece], 2, x=X[piece])
        values[inside] = sx.evaluate(F[piece], at[inside], x=X[piece])
    both = np.stack([SPLIT, F], 1)
    close(wrap(lambda y: sx.derivative(y, 2, x=X, axis=0))(both)[:, 0], slopes)
    close(wrap(lambda y, at: sx.evaluate(y, at, x=X, axis=0))(both, at)[:, 0], values)


def test_pieces_keep_their_digits_on_a_long_curve_in_float32(default_float32):
    x = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 200_000))
    y = np.where(np.arange(len(x)) == 9, np.nan, np.sin(x / 9))
    close(sx.derivative(y, x=x)[20:], sx.derivative(y[10:], x=x[10:])[10:], 1e-5)
    close(sx.evaluate(y, x[-9:] - 0.3, x=x), np.sin((x[-9:] - 0.3) / 9), 1e-4)


def test_a_curve_of_gaps_spoils_no_gradient_in_the_positions():
    def loss(shift, y):
        return jnp.sum(sx.evaluate(sx.smooth(y, 20), 1.0 * T + shift)[:3] ** 2)

    wanted = jax.grad(loss)(0.3, ONE_EMPTY[:3])
    close(jax.grad(loss)(0.3, ONE_EMPTY), wanted)
    close(jax.jit(jax.grad(loss))(0.3, ONE_EMPTY), wanted)


def test_they_can_be_transposed():
    for function in (sx.derivative, lambda y: sx.evaluate(y, T / 2)):
        close(jax.linear_transpose(function, F)(X)[0], jax.vjp(function, F)[1](X)[0])


@pytest.mark.parametrize("origin", [1_700_000_000, 1_700_000_000.25, 1_700_000_000_000])
def test_traced_whole_positions_keep_their_digits(origin, default_float32):
    at = int(origin) + np.array([20, 50, 90])
    function = jax.jit(lambda at: sx.evaluate(F, at, x=origin + T))
    close(function(at), sx.evaluate(F, at, x=origin + T), 1e-6)
    assert np.isnan(function(at.astype(float))).all()  # float32 has steps of 128 there
    with pytest.warns(RuntimeWarning) as caught:
        sx.evaluate(F, jnp.asarray(at if origin > 2**31 else 1.0 * at), x=origin + T)
    assert "`at` has too few digits" in str(caught[0].message)


@pytest.mark.parametrize("origin, days", [(315_532_800, 73), (-1_262_304_000, 160)])
def test_traced_seconds_may_span_decades(origin, days, default_float32):
    x = origin + 86_400 * days * T
    close(jax.jit(lambda at: sx.evaluate(F, at, x=x))(x[[20, 50, 190]]), F[[20, 50, 190]], 1e-4)


def test_running_away_beyond_an_end_warns():
    with pytest.warns(RuntimeWarning, match="far outside the range"):
        assert sx.evaluate(F, 400) > 10
    assert abs(sx.evaluate(F, 205)) < 2


@pytest.mark.parametrize("verb", [lambda y: sx.evaluate(y, np.arange(2000) / 2), sx.estimate_noise])
def test_the_input_may_be_overwritten_at_once(verb, default_float32):
    memory = np.empty(500 * 2000 + 16, "float32")
    y = memory[-memory.ctypes.data % 64 // 4 :][: 500 * 2000].reshape(500, 2000)
    y[:] = np.random.default_rng(0).normal(size=2000)
    wanted = jax.block_until_ready(verb(y))
    found = verb(y)
    y[:] = 0
    jax.tree.map(np.testing.assert_array_equal, found, wanted)


@pytest.mark.slow
def test_a_batch_in_chunks_equals_its_curves_alone():
    y = np.random.default_rng(0).normal(size=(1000, 301))
    y[np.arange(301), np.arange(301)] = np.nan
    x = np.random.default_rng(1).uniform(1, 2, y.shape).cumsum(0)

    def slopes(y, x):
        return jax.grad(lambda y: jnp.nansum(sx.derivative(y, x=x, axis=0) ** 2))(y)

    np.testing.assert_allclose(slopes(y, x)[:, ::50], slopes(y[:, ::50], x[:, ::50]), atol=1e-12)
    assert jax.jit(sx.derivative)(y[:0]).shape == (0, 301)
