# ruff: noqa: E402
"""Checks verbs and their gradients inside `shard_map`, in a process with two devices."""

import sys
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
from quick import compile_quickly
from verbs.calls import CALLS, Y

compile_quickly()
mesh, spec = jax.make_mesh((2,), ("curves",), (jax.sharding.AxisType.Auto,)), jax.P("curves")
for name in sys.argv[1:]:
    call = CALLS[name]
    mapped = jax.shard_map(call, mesh=mesh, in_specs=spec, out_specs=spec)
    alone = jax.jit(call)
    wanted = np.concatenate([alone(Y[:2]), alone(Y[2:])])
    assert np.isfinite(wanted).all(), name
    np.testing.assert_allclose(jax.jit(mapped)(Y), wanted, 1e-6, err_msg=name)
    jax.jit(jax.grad(lambda y, mapped=mapped: mapped(y).sum())).lower(Y)
