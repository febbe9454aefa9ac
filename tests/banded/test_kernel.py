"""The C++ kernel at its edges. `make sanitize` runs this file under the sanitisers."""

import concurrent.futures
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import dense_penalty, dense_smoother, noisy_curves

import smoothax as sx
from smoothax import _banded
from smoothax._arrays._compile import compiled
from smoothax._banded import _backends
from smoothax._curves._prepare import prepare


@pytest.fixture(autouse=True)
def native():
    with _backends.override("native"):
        yield


@compiled
def every_operation(curves, penalty, alpha):
    def one(curve, penalty, alpha):
        def total(alpha):
            values = _banded.solve(curve.system(penalty, alpha), curve.y)
            return jnp.sum(values**2), values

        system, half = curve.system(penalty, alpha), jnp.full(1, 0.5, alpha.dtype)
        toeplitz = _banded.Toeplitz(half[None], half, 2 * half)
        inverse, norms = _banded.assess(system, curve.y, toeplitz, rough=True, diagonal=True)
        slope, values = jax.grad(total, has_aux=True)(alpha)
        return values, norms, slope, inverse.diagonal

    return curves.map(one, penalty, alpha)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("penalty", "shortest"),
    [(sx.whittaker(1), 2), (sx.Penalty((1, 2, 3)), 7), (sx.whittaker(5), 6)],
    ids=str,
)
@pytest.mark.sampled
def test_odd_shapes(dtype, penalty, shortest):
    """An empty batch, one curve, the shortest curves, and remainders of lanes and of tiles."""
    tolerance = 1e4 * np.finfo(dtype).eps
    for count, d, shared in [(0, 9, 1), (1, shortest, 1), (9, shortest, 0), (35, 23, 1)]:
        y = noisy_curves(count, d).astype(dtype)
        y[9:10, 1] = np.nan
        alpha = np.array(5.0) if shared else np.full(count, 5.0)
        found = every_operation(prepare(y, penalty, None, None, None), penalty, alpha)
        assert [part.shape for part in found] == [y.shape, (count, 2), (count,), y.shape]
        for curve, *results in zip(y, *map(np.asarray, found), strict=True):
            p = dense_penalty(penalty, d)
            inverse = np.linalg.inv(np.diag(1.0 * ~np.isnan(curve)) + 5 * p)
            z = inverse @ np.nan_to_num(curve)
            norms = np.nansum((curve - z) ** 2), 5 * z @ p @ z
            wanted = z, norms, -2 * z @ inverse @ p @ z, np.diag(inverse)
            for result, expected in zip(results, wanted, strict=True):
                np.testing.assert_allclose(result, expected, atol=tolerance)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("count", "d", "shared"), [(1, 4, True), (11, 4, False), (35, 23, True)])
def test_odd_shapes_with_a_profile(dtype, count, d, shared):
    y = noisy_curves(count, d).astype(dtype)
    y[9:10, 1] = np.nan
    profile = np.random.default_rng(0).uniform(0.5, 2, (1 if shared else count, d))
    profile[:, 10:14] = 0
    penalty, alpha = sx.Penalty((1, 3), eta=0, profile=profile), np.array(5.0)
    curves = prepare(y, penalty, None, None, None)
    found = every_operation(curves, penalty, alpha)
    for i, curve in enumerate(y):
        own = sx.Penalty((1, 3), eta=0, profile=profile[i % len(profile)])
        p = dense_penalty(own, d)
        inverse = np.linalg.inv(np.diag(1.0 * ~np.isnan(curve)) + 5 * p)
        z = inverse @ np.nan_to_num(curve)
        norms = np.nansum((curve - z) ** 2), 5 * z @ p @ z
        wanted = z, norms, -2 * z @ inverse @ p @ z, np.diag(inverse)
        for result, expected in zip(found, wanted, strict=True):
            np.testing.assert_allclose(result[i], expected, atol=1e4 * np.finfo(dtype).eps)


@compiled
def variances(curves, penalty, toeplitz):
    def one(curve, penalty):
        return _banded.chain_variances([curve.system(penalty, curve.y[-1] ** 0)], toeplitz)

    return curves.map(one, penalty)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("penalty", [sx.whittaker(3), sx.Penalty((1, 4))], ids=str)
def test_the_variances_of_smoothed_noise(dtype, penalty):
    d, noise = 23, sx.Spectral([0.6, -0.4, 0.2])
    y, weights = noisy_curves(35, d).astype(dtype), np.linspace(1, 3, d)
    y[34, 5] = np.nan
    toeplitz = _banded.Toeplitz(*(part.astype(dtype) for part in noise._realisation(d)))
    found = variances(prepare(y, penalty, weights, None, None), penalty, toeplitz)
    correlations = np.asarray(noise.autocorrelation(np.arange(d) - np.c_[:d]))
    for i in (0, 34):
        own = weights * ~np.isnan(y[i])
        inverse = np.linalg.inv(np.diag(own) + dense_penalty(penalty, d))
        half = inverse * np.sqrt(own)
        wanted = [np.diag(a) for a in (inverse, half @ half.T, half @ correlations @ half.T)]
        np.testing.assert_allclose(found[i], wanted, 1e4 * np.finfo(dtype).eps)


def test_many_python_threads():
    """Each call is large enough to spread over XLA's pool, which the calls compete for."""
    y = noisy_curves(2003, 101)
    y[7, 5] = np.nan

    def call(alpha):
        with _backends.override("native"):
            return np.asarray(sx.smooth(y, alpha))

    alphas = np.geomspace(1, 1e4, 32)
    with concurrent.futures.ThreadPoolExecutor(8) as pool:
        for alpha, values in zip(alphas, pool.map(call, alphas), strict=True):
            smoother = dense_smoother(sx.whittaker(), alpha, np.ones(101))
            np.testing.assert_allclose(values[8:], y[8:] @ smoother, atol=1e-10)
            assert np.isfinite(values).all()


@pytest.mark.parametrize("switch", ["SMOOTHAX_NO_AVX2", "SMOOTHAX_NO_AVX512"])
@pytest.mark.sampled
def test_the_narrower_instruction_sets(switch):
    code = (
        "import numpy as np, smoothax as sx\n"
        "y = np.tile([1, 2, np.nan, 4, 5, 6, 7, 8, 9.0], (35, 1)) * np.arange(35)[:, None]\n"
        "np.testing.assert_allclose(sx.smooth(y, 3.0), np.outer(range(35), range(1, 10)), 1e-5)\n"
        "import jax; jax.config.update('jax_enable_x64', True)\n"
        "np.testing.assert_allclose(sx.smooth(y, 3.0), np.outer(range(35), range(1, 10)), 1e-13)"
    )
    settings = {switch: "1", "SMOOTHAX_BACKEND": "native"}
    subprocess.run([sys.executable, "-c", code], env=os.environ | settings, check=True)


def test_curves_at_any_alignment():
    y = noisy_curves(16, 101).astype("float32")
    smoother = dense_smoother(sx.whittaker(), 5, np.ones(101))
    np.testing.assert_allclose(sx.smooth(y, 5.0), y @ smoother, atol=1e-5)


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.slow
def test_it_asks_for_the_memory_that_it_uses():
    """Eight curves fill the lanes. Their factor is shared, so a copy of them is all it needs."""
    code = (
        "import re, resource, jax, numpy as np, smoothax as sx\n"
        "y = jax.numpy.ones((8, 2_000_000))\n"
        "call = jax.jit(lambda y: sx.smooth(y, 5.0, sx.Penalty((1, 2, 3)))).lower(y).compile()\n"
        "now = int(re.search(r'VmSize:\\s*(\\d+)', open('/proc/self/status').read())[1])\n"
        "resource.setrlimit(resource.RLIMIT_AS, (1024 * now + 16 * y.nbytes, -1))\n"
        "assert call(y)[7, -1] == 1"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


REJECTED = """
#include "xla/ffi/api/c_api.h"
XLA_FFI_Error* smoothax_banded(XLA_FFI_CallFrame* frame) {
  ((XLA_FFI_Metadata_Extension*)frame->extension_start)->metadata->api_version.major_version = 99;
  return 0;
}
"""


@pytest.mark.parametrize("fault", ["missing", "corrupt", "rejected"])
@pytest.mark.sampled
def test_without_a_usable_kernel_it_says_so_once_and_works(fault, tmp_path):
    ignore = shutil.ignore_patterns("*.so", "__pycache__")
    package = shutil.copytree(Path(sx.__file__).parent, tmp_path / "smoothax", ignore=ignore)
    kernel = package / "_banded" / "libkernel.so"
    if fault == "corrupt":
        kernel.write_bytes(b"no library")
    if fault == "rejected":
        command = ["cc", "-shared", "-fPIC", f"-I{jax.ffi.include_dir()}", "-xc", "-", "-o", kernel]
        subprocess.run(command, input=REJECTED, text=True, check=True)
    code = (
        f"import sys; sys.path[:0] = {[str(tmp_path), *sys.path]}\n"
        "import smoothax as sx\n"
        "print(sx.backend(), sx.backend(), '%.4f' % sx.smooth([1, None, 3], 1.0)[1])"
    )
    # Without `site`, an editable install cannot lead back to the real package.
    done = subprocess.run(
        [sys.executable, "-S", "-Walways", "-c", code], capture_output=True, text=True
    )
    assert done.stdout == "portable portable 2.0000\n", done.stderr
    assert done.stderr.count("the slower portable back end") == 1


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    "penalty", [sx.whittaker(3), sx.Penalty((1, 2, 3)), sx.Penalty(2)], ids=str
)
@pytest.mark.parametrize("count", [1, 9])
@pytest.mark.sampled
def test_a_settled_recursion_equals_the_whole_one(dtype, penalty, count):
    """Weights given point by point keep the kernel from looking whether it has settled."""
    y, alpha = noisy_curves(count, 5000).astype(dtype), np.geomspace(30, 1e-2, count)
    settled, whole = (
        every_operation(prepare(y, penalty, weights, None, None), penalty, alpha)
        for weights in (None, np.ones(5000))
    )
    for found, wanted in zip(settled, whole, strict=True):
        np.testing.assert_allclose(found, wanted, 0, 100 * np.finfo(dtype).eps * abs(wanted).max())


@pytest.mark.parametrize(("dtype", "alpha"), [("float32", 1e8), ("float64", 1e17)])
def test_a_blind_frequency_keeps_the_factor_from_settling(dtype, alpha):
    """Its row of the factor is steady long before its pivots are."""
    y, penalty = np.random.default_rng(0).normal(size=(1, 20_000)).astype(dtype), sx.Penalty(3)
    found, wanted = (
        every_operation(prepare(y, penalty, weights, None, None), penalty, np.array([alpha]))[0]
        for weights in (None, np.ones(y.size))
    )
    np.testing.assert_array_equal(found, wanted)
