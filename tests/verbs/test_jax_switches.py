"""The verbs under `shard_map`, `disable_jit` and strict rank promotion; and exported."""

import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.experimental import serialize_executable
from reference import dense_smoother, relative_error
from verbs.calls import CALLS, Y

import smoothax as sx


@pytest.mark.slow
@pytest.mark.parametrize("names", [list(CALLS)[:3], list(CALLS)[3:]], ids=["first", "second"])
def test_inside_shard_map(names):
    script = Path(__file__).with_name("mapped.py")
    done = subprocess.run([sys.executable, script, *names], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-4000:]


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "smooth")) for n in CALLS]
)
@pytest.mark.slow
def test_without_jit_and_without_rank_promotion(name):
    wanted = CALLS[name](Y)
    with jax.disable_jit(), jax.numpy_rank_promotion("raise"):
        np.testing.assert_allclose(CALLS[name](Y), wanted, 1e-9)
        if name == "smooth":
            assert np.isfinite(jax.grad(lambda y: CALLS[name](y).sum())(Y)).all()
    with jax.numpy_rank_promotion("raise"):
        jax.jit(jax.grad(lambda y: CALLS[name](y).sum())).lower(Y)


@pytest.mark.slow
def test_models_without_rank_promotion():
    noises = sx.AR1(0.5), sx.ARMA(0.5, 0.2), sx.Matern(2.0)
    with jax.disable_jit(), jax.numpy_rank_promotion("raise"):
        for noise in noises:
            assert noise.autocorrelation(np.zeros((2, 3), int)).sum() == 6
            assert noise.sample(jax.random.key(0), (2, 9)).shape == (2, 9)
            assert sx.Penalty(2, noise=noise).response(np.zeros((2, 3))).sum() == 6
        assert sx.research.roughness(np.ones((2, 9)), noises[0], [1, 2]).sum() == 0


@pytest.mark.parametrize(
    "options", [{}, {"weights": np.linspace(0, 2, 40)}], ids=["plain", "weighted"]
)
def test_linear_transpose(options):
    (found,) = jax.linear_transpose(lambda y: sx.smooth(y, 3.0, **options), Y[0])(Y[2])
    smoother = dense_smoother(sx.whittaker(), 3, options.get("weights", np.ones(40)))
    assert relative_error(found, smoother.T @ Y[2]) < 1e-10


LOADER = """
import pickle, sys, jax, numpy as np, smoothax
from jax.experimental import serialize_executable
exported, executable = pickle.load(open(sys.argv[1], "rb"))
loaded = serialize_executable.deserialize_and_load(*executable)
for call in loaded, jax.export.deserialize(exported).call:
    np.testing.assert_allclose(call(np.array([1, 2, np.nan, 4], "float32")), [1, 2, 3, 4], 1e-6)
"""


@pytest.mark.slow
def test_a_stored_program_runs_in_a_new_process(default_float32, tmp_path):
    function, y = jax.jit(lambda y: sx.smooth(y, 3.0)), np.ones(4, "float32")
    kernel = jax.export.DisabledSafetyCheck.custom_call("smoothax_banded")
    exported = jax.export.export(function, disabled_checks=[kernel])(y).serialize()
    executable = serialize_executable.serialize(function.lower(y).compile())
    (tmp_path / "stored").write_bytes(pickle.dumps((exported, executable)))
    subprocess.run([sys.executable, "-c", LOADER, tmp_path / "stored"], check=True)
