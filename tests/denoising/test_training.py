"""The simulator tells the truth about its noise, and training is seeded and can be resumed."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

from smoothax._denoising import _network
from training import train
from training.lessons import Shape, lesson
from training.loss import loss
from training.recordings import recording


@pytest.mark.parametrize("irregular", [False, True])
@pytest.mark.parametrize(("count", "n"), [(1, 8), (5, 60), (2, 1500)])
def test_every_recording_is_usable(count, n, irregular):
    rng = np.random.default_rng(0)
    for _ in range(60):
        y, truth, weights, x, size, autocorrelation = recording(rng, count, n, irregular)
        assert y.shape == truth.shape == (count, n)
        assert (np.isfinite(y).sum(-1) >= (6 if irregular else n)).all()
        assert np.isfinite([truth, weights, size]).all()
        assert min(weights.min(), size.min(), np.diff(x).min()) > 0
        np.testing.assert_allclose(autocorrelation[:, 0], 1)


def test_the_noise_has_the_size_and_correlation_that_are_stated():
    rng, misses = np.random.default_rng(0), []
    for _ in range(100):
        batch = recording(rng, 1, 4000)
        relative = ((batch.y - batch.truth) / batch.size)[0]
        if relative.any():
            rho = relative[1:] @ relative[:-1] / (relative @ relative)
            misses.append([np.log(relative.std()), rho - batch.autocorrelation[0, 1]])
    assert (np.quantile(np.abs(misses), 0.9, axis=0) < 0.1).all()


def test_a_lesson_follows_from_its_seed_and_step():
    one, again, other = (lesson(0, step, 0)[0].recording.truth for step in (3, 3, 4))
    np.testing.assert_array_equal(one, again)
    assert not np.array_equal(one, other)


def test_the_shipped_parameters_are_those_of_this_network():
    assert Path(_network.__file__).with_name("parameters.npz").stat().st_size < 1e6
    assert jax.tree.map(np.shape, _network.trained()) == jax.tree.map(np.shape, train.initial(0))


def test_a_resumed_run_ends_where_an_unbroken_one_does(tmp_path, monkeypatch, default_float32):
    def part(parameters, seed, step, table):
        if step in failing:
            raise KeyboardInterrupt
        return {k: np.sin(v + step + table) for k, v in parameters.items()}, {"loss": 0.0}

    start = {"mix": np.arange(6, dtype="float32").reshape(2, 3), "bias": np.ones(3, "float32")}
    fakes = {"part": part, "workers": ThreadPoolExecutor, "initial": lambda _: start}
    for name, value in (fakes | {"SAVED_EVERY": 2, "WARM_UP": 1}).items():
        monkeypatch.setattr(train, name, value)
    with jax.numpy_dtype_promotion("standard"):
        failing = [5]
        with pytest.raises(KeyboardInterrupt):
            train.train(8, 0, tmp_path / "broken.npz")
        failing = [0, 3]
        resumed = train.train(8, 0, tmp_path / "broken.npz")
        failing = []
        whole = train.train(8, 0, tmp_path / "whole.npz")
    jax.tree.map(np.testing.assert_array_equal, resumed, whole)
    assert not np.allclose(whole["mix"], start["mix"])
    with pytest.raises(SystemExit, match="another seed"):
        train.train(8, 1, tmp_path / "whole.npz")


def test_a_warm_run_starts_from_the_shipped_parameters(tmp_path, monkeypatch):
    monkeypatch.setattr(train, "workers", ThreadPoolExecutor)
    monkeypatch.setattr(train, "part", lambda *_: None)
    found = train.train(0, 1, tmp_path / "state.npz", warm=True)
    jax.tree.map(np.testing.assert_array_equal, found, _network.trained())


@pytest.mark.slow
def test_the_loss_falls_along_its_gradient_and_training_beats_the_best_alpha(
    monkeypatch, default_float32
):
    monkeypatch.setattr("training.lessons.TABLES", [{Shape(16, 40): 1}])
    given, start = lesson(1, 0, 0)[0], train.initial(0)
    with jax.numpy_dtype_promotion("standard"):
        descent = jax.jit(jax.value_and_grad(lambda at: loss(at, given, False), has_aux=True))
        (first, untrained), slope = descent(start)
        assert descent(jax.tree.map(lambda p, g: p - 1e-4 * g, start, slope))[0][0] < first
        assert descent(_network.trained())[0][1]["log error"] < 0 < untrained["log error"]
