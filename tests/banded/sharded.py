# ruff: noqa: E402
"""Checks a sharded batch. `test_sharding.py` runs this in fresh processes, each with its devices.

python sharded.py BACKEND [PROCESS_ID PORT]
"""

import sys
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_num_cpu_devices", 4 if len(sys.argv) == 2 else 2)
if len(sys.argv) > 2:
    jax.distributed.initialize(
        f"127.0.0.1:{sys.argv[3]}",
        num_processes=2,
        process_id=int(sys.argv[2]),
        coordinator_bind_address=f"127.0.0.1:{sys.argv[3]}",
        initialization_timeout=120,
        cluster_detection_method="deactivate",
    )

sys.path.insert(0, str(Path(__file__).parents[1]))

import re

import jax.numpy as jnp
import numpy as np
from reference import noisy_curves

import smoothax as sx
from smoothax._banded import _backends

COUNT, D = 24, 50
Y = noisy_curves(COUNT, D)
Y[5, 10:20] = np.nan


def gradient(y):
    def loss(y, alpha, rho):
        return jnp.sum(sx.smooth(y, alpha, sx.Penalty((1, 2), noise=sx.AR1(rho))) ** 2)

    return jax.grad(loss, (0, 1, 2))(y, 3.0, 0.3)


def fitted(y):
    result = sx.fit(y, sx.whittaker(2))
    return result.values, result.alpha, result.noise.rho


def denoised(y):
    result = sx.denoise(y, noise=sx.White())
    return result.values, result.weights


def fit_gradient(y):
    return (
        jax.grad(lambda y: jnp.sum(sx.fit(y, sx.whittaker(1), noise=sx.White()).values ** 2))(y),
    )


def check(function, kind, gathers=False):
    """The results stay sharded and equal one device's, and only small statistics are exchanged."""
    mesh = jax.make_mesh((4,), ("curves",), axis_types=(kind,))
    sharding = jax.NamedSharding(mesh, jax.P("curves"))
    y = jax.make_array_from_callback(Y.shape, sharding, lambda index: Y[index])
    with jax.set_mesh(mesh):
        program = jax.jit(function).lower(y).compile()
        results = program(y)
    text = program.as_text()
    assert gathers or not re.search("all-gather|all-to-all|collective-permute", text), function
    with _backends.override("native"):
        wanted = jax.jit(function)(Y)
    assert results[0].sharding.is_equivalent_to(sharding, 2), function
    for result, expected in zip(results, wanted, strict=True):
        for shard in result.addressable_shards:
            np.testing.assert_allclose(shard.data, np.asarray(expected)[shard.index], 1e-6, 1e-9)


with _backends.override(sys.argv[1]):
    AUTO, EXPLICIT = jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit
    check(gradient, AUTO)
    check(fitted, EXPLICIT)
    if len(sys.argv) == 2:
        check(fit_gradient, AUTO)
    if sys.argv[1:] == ["native"]:
        check(gradient, EXPLICIT)
        check(denoised, AUTO, gathers=True)
        mesh, spec = jax.make_mesh((4,), ("curves",)), jax.P("curves")
        y = jax.device_put(Y, jax.NamedSharding(mesh, spec))
        eager = sx.smooth(y, np.linspace(1, 9, COUNT))
        assert eager.sharding.is_equivalent_to(y.sharding, 2)
        np.testing.assert_allclose(eager, sx.smooth(Y, np.linspace(1, 9, COUNT)))
        manual = jax.shard_map(
            gradient, mesh=mesh, in_specs=spec, out_specs=(spec, jax.P(), jax.P())
        )
        for result, expected in zip(jax.jit(manual)(y), jax.jit(gradient)(Y), strict=True):
            np.testing.assert_allclose(result, expected, atol=1e-12)
print("sharded")
