# ruff: noqa: E402
"""Checks eager calls on a sharded batch inside `jax.set_mesh`, in a process with two devices."""

import sys
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
sys.path.insert(0, str(Path(__file__).parents[1]))

from quick import compile_quickly
from recipes import ONE_EMPTY, close

import smoothax as sx

compile_quickly()
CALLS = (
    lambda y: sx.smooth(y, 9.0),
    lambda y: sx.score(y, 9.0),
    lambda y: sx.fit(y).band()[0],
    lambda y: sx.reweight(y, 9.0).values,
    lambda y: sx.evaluate(sx.derivative(y), [1.5, 50]),
)
for call in CALLS:
    wanted = call(ONE_EMPTY)
    for kind in (jax.sharding.AxisType.Explicit, jax.sharding.AxisType.Auto):
        with jax.set_mesh(jax.make_mesh((2,), ("curves",), (kind,))):
            close(call(jax.device_put(ONE_EMPTY, jax.P("curves"))), wanted, 1e-6)
