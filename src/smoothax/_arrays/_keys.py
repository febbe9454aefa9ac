"""What a compiled program depends on, in words that are the same in every process."""

import datetime
import enum
import functools
import hashlib
import itertools
import os
import platform
import sys
import time
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jaxlib
import numpy as np

# What else a trace reads. A higher layer adds its own, whose changes `jit` must also see.
SWITCHES: list[Callable[[], str]] = []

_IMPORTED = time.time()
_OWN = ("builtins", "smoothax", "numpy", "jax")  # packages whose code the key covers
_PLAIN = (type(None), bool, int, float, str, enum.Enum, np.dtype, datetime.timedelta)
# Settings that change no program.
_IDLE = ("cache", "log", "traceback", "dump")


class Foreign(Exception):
    """A program holds something of the user's, which may differ in another process."""


def described(value: object) -> object:
    """Static data as nested tuples of strings."""
    if isinstance(value, jax.tree_util.PyTreeDef):
        tree: Any = value
        return described(tree.node_data()), described(tree.children())
    if isinstance(value, _PLAIN):
        return described(type(value)), repr(value)
    if isinstance(value, tuple | list):
        return described(type(value)), *map(described, value)
    if isinstance(value, types.ModuleType) and value.__name__.partition(".")[0] in _OWN:
        return value.__name__
    if isinstance(value, type | types.FunctionType):
        name = f"{value.__module__}.{value.__qualname__}"
        is_own = value.__module__.partition(".")[0] in (*_OWN[:2], "datetime")
        is_dtype = isinstance(value, type) and issubclass(value, np.dtype)
        if (is_own or is_dtype) and "<" not in name:
            return name
    if type(value).__module__.startswith("equinox.") and repr(value) == "Missing":
        return "Missing"  # in the structure of every module
    raise Foreign(value)


def settings() -> str:
    """JAX's and our own, as they are in this thread now."""
    found = sorted(jax.config.values.items())
    kept = [item for item in found if not set(item[0].split("_")) & set(_IDLE)]
    return repr((kept, [switch() for switch in SWITCHES]))


@functools.cache
def installation() -> str | None:
    """A hash of this package, its dependencies and the processor.

    It is None if the package's files are newer than its import, and so may not be what runs.
    """
    digest, package = hashlib.sha256(), sys.modules["smoothax"]
    folders = {Path(folder) for folder in package.__path__} | {Path(__file__).parents[1]}
    files = {
        f for folder in folders for kind in ("py", "so", "npz") for f in folder.rglob(f"*.{kind}")
    }
    try:
        for file in sorted(files):
            digest.update(file.read_bytes())
            if max((status := file.stat()).st_mtime, status.st_ctime) > _IMPORTED:
                return None
    except OSError:
        return None
    versions = [module.__version__ for module in (jax, jaxlib, np, eqx, sys.modules["optax"])]
    threads = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    facts = versions, sys.version, platform.machine(), _processor(), threads, os.getenv("XLA_FLAGS")
    digest.update(repr(facts).encode())
    return digest.hexdigest() if files else None


def _processor() -> list[str]:
    """Its model and instructions; or where those cannot be read, the machine's name."""
    try:
        with open("/proc/cpuinfo") as file:
            lines = list(itertools.islice(iter(file.readline, "\n"), 100))
    except OSError:
        lines = []
    names = ("model", "flags", "Features", "CPU ", "cpu family", "vendor_id")
    return [line for line in lines if line.startswith(names)] or [platform.node()]
