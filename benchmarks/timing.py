"""How the speed benchmarks time things."""

import os
import platform
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

import smoothax as sx

_STORE = tempfile.TemporaryDirectory()  # so that a first call compiles, whatever has run before
os.environ.setdefault("SMOOTHAX_CACHE_DIR", _STORE.name)


class Timing(NamedTuple):
    result: Any
    first: float  # seconds, compilation included
    warm: float  # the median of the later calls


def once(function: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return result, time.perf_counter() - start


def timed(*functions: Callable[[], Any], seconds: float = 1.5) -> list[Timing]:
    """Time functions in turns, so that a drift in the machine's speed hits them alike."""
    firsts = [once(function) for function in functions]
    samples: list[list[float]] = [[] for _ in functions]
    for _ in range(3):
        for function, times in zip(functions, samples, strict=True):
            end = time.perf_counter() + seconds / 3 / len(functions)
            times.append(once(function)[1])
            while time.perf_counter() < end:
                times.append(once(function)[1])
    pairs = zip(firsts, samples, strict=True)
    return [Timing(*first, float(np.median(times))) for first, times in pairs]


def machine() -> str:
    cpuinfo, processor = Path("/proc/cpuinfo"), platform.processor()
    if cpuinfo.exists():
        names = [line for line in cpuinfo.read_text().splitlines() if "model name" in line]
        processor = names[0].partition(":")[2].strip() if names else processor
    return (
        f"{processor}, {os.cpu_count()} cores; device {jax.devices()[0].device_kind}; "
        f"{sx.backend()} on the CPU; Python {platform.python_version()}, JAX {jax.__version__}, "
        f"SciPy {scipy.__version__}"
    )
