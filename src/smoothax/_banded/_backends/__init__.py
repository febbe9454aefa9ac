"""The back ends, which run the operations on whole batches, and the choice between them."""

import dataclasses
import functools
import os
import sys
from types import ModuleType

import jax
from jax.core import Tracer

from smoothax._arrays._keys import SWITCHES
from smoothax._banded._backends import _native
from smoothax._banded._backends._portable import Portable
from smoothax._banded._plan import CPU, GPU
from smoothax._interface._checks import one_of, warn
from smoothax._interface._storage import public

BackEnd = Portable | ModuleType  # the module is `_native`
BACKENDS = ("native", "portable", "parallel")
# On a CPU, the steps of a GPU's long turns would each be compiled apart.
PLANS = {"portable": CPU, "parallel": dataclasses.replace(GPU, unroll=2)}

# `with override("portable"):` is the switch within a process. It is part of jit's cache key.
override = jax.make_user_context(default_value=None)


@public
def backend() -> str:
    """Which back end the CPU uses: `"native"`, the C++ kernel, or `"portable"`, plain JAX.

    It is `"native"` if the kernel was built and loads, and a warning says once if not. Windows has
    no kernel. To force the other, set the environment variable `SMOOTHAX_BACKEND=portable`
    before Python starts. The value `parallel` runs, on the CPU, the forms that the portable back
    end chooses for accelerators.

    Examples:
        >>> import smoothax as sx
        >>> sx.backend() in ("native", "portable", "parallel")
        True
    """
    if override.value in PLANS:
        return override.value
    name = override.value or os.environ.get("SMOOTHAX_BACKEND")
    if not name:
        return _fallback(reason) if (reason := _native.failure()) else "native"
    one_of(name, BACKENDS, "SMOOTHAX_BACKEND")
    if name == "native" and (reason := _native.failure()):
        raise RuntimeError(
            f"`SMOOTHAX_BACKEND` asks for the native kernel, which {reason}. Reinstall smoothax "
            "with GCC or Clang at hand, or unset the variable."
        )
    return name


SWITCHES.append(backend)


@functools.cache
def _fallback(reason: str) -> str:
    if jax.default_backend() == "cpu" and sys.platform != "win32":  # there it cannot be built
        warn(
            f"smoothax's CPU kernel {reason}, so the slower portable back end is used. Reinstall "
            "smoothax with GCC or Clang at hand, or set SMOOTHAX_BACKEND=portable to silence this."
        )
    return "portable"


def implementation(name: str, on_cpu: bool) -> BackEnd:
    """The object that has the operations on batches, `solve` and the rest, for a platform."""
    if not on_cpu:
        return Portable(GPU)
    return _native if name == "native" else Portable(PLANS[name])


def is_accelerated(array: object) -> bool:
    """Whether an array's program seems to be for a GPU or TPU, before that is known for certain.

    It is for choices that cannot wait until then, and that change no result.
    """
    kind = None
    if isinstance(array, Tracer):
        kind = getattr(jax.typeof(array).sharding.mesh.abstract_device, "device_kind", None)
    elif isinstance(array, jax.Array):
        kind = next(iter(array.sharding.device_set)).platform
    return (kind or jax.default_backend()) != "cpu" or backend() == "parallel"
