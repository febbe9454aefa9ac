"""The verbs in real processes, which share a folder of stored programs."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

PROGRAM = """
import logging, pickle, sys
import jax, numpy as np, smoothax as sx

traced = []
logging.getLogger("jax").handlers[:] = [handler := logging.Handler()]
handler.emit = lambda record: traced.append(record.getMessage())
jax.config.update("jax_log_compiles", True)
noise = np.random.default_rng(0).normal(0, 0.1, (3, 200))
y = np.sin(np.arange(200) / 15) + noise
results = [
    sx.smooth(y, 10.0, sx.Penalty((1, 2, 3), noise=sx.AR1(0.5))),
    sx.calibrate(noise),  # which calls LAPACK
    fitted := sx.fit(y),
    fitted.stderr(),
    sx.fit([y[0, :d] for d in range(150, 160)]).values,
    sx.denoise(y),
]
slow = [line for line in traced if any(f"Compiling {name}" in line for name in sys.argv[1:])]

values = results[0]
results += [
    jax.grad(lambda z: (z * values).sum())(values),
    jax.lax.cond(True, lambda: values, lambda: 2 * values),
    jax.lax.fori_loop(0, 2, lambda _, z: z + fitted.values, values),
    sx.smooth(y, fitted.alpha, fitted.penalty),
]
found = [np.asarray(leaf) for leaf in jax.tree.leaves(results)]
pickle.dump((found, str(jax.tree.structure(results)), slow), sys.stdout.buffer)
"""


def started(folder, *names):
    return subprocess.Popen(
        [sys.executable, "-W", "error", "-c", PROGRAM, *names],
        env=os.environ | {"SMOOTHAX_CACHE_DIR": str(folder)},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )


def finished(process):
    output, errors = process.communicate(timeout=900)
    assert process.returncode == 0 and not errors, errors.decode()
    return pickle.loads(output)


@pytest.mark.slow
def test_two_processes_store_what_a_third_loads(tmp_path):
    plain, *writers = map(finished, [started(folder) for folder in ("", tmp_path, tmp_path)])
    files = {path: path.stat().st_ino for path in tmp_path.iterdir()}
    names = {f"jit({path.name.partition('-')[0]})" for path in files}
    assert {"jit(denoise_all)", "jit(_mapped)"} <= names and "jit(unfinished)" not in names

    later = finished(started(tmp_path, *names))
    assert later[2] == []
    assert {path: path.stat().st_ino for path in tmp_path.iterdir()} == files
    for found, structure, _ in (*writers, later):
        assert structure == plain[1]
        for ours, wanted in zip(found, plain[0], strict=True):
            np.testing.assert_array_equal(ours, wanted, strict=True)
