"""Compiled programs that outlive the process, for eager calls on one CPU device.

JAX's own persistent cache is one global, which is the user's. It also saves only the compiler's
time, and tracing takes as long as importing JAX several times over.
"""

import contextlib
import copyreg
import functools
import hashlib
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer
from jax.experimental import serialize_executable
from jax.experimental.layout import Layout
from jaxtyping import PyTree

from smoothax._arrays import _keys, _programs
from smoothax._arrays._folder import Folder, log
from smoothax._arrays._skeleton import Leaves, Skeleton, split
from smoothax._arrays._tracing import in_transformation

Program = Callable[[Leaves], tuple[Leaves, Skeleton]]

_NEWEST_TRIED = (0, 12, 2)  # With a later JAX, only a folder that the user names is used.
_STDERR = threading.Lock()

# A copy of this singleton would give a loaded program's results types that equal no others.
copyreg.pickle(type(Layout.AUTO), lambda _: (getattr, (Layout, "AUTO")))


@jax.tree_util.register_static
class _Context(NamedTuple):
    folder: Folder | None  # None if nothing can be stored or loaded
    settings: str


@functools.partial(jax.jit, static_argnums=0)
def _context(name: str | None) -> _Context:
    """`jit` works this out again whenever a setting changes that would make it trace again."""
    on_one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    is_wanted = jax.__version_info__ <= _NEWEST_TRIED if name is None else bool(name)
    is_plain = jax.sharding.get_abstract_mesh().empty
    if not (is_wanted and on_one_cpu and is_plain and (installation := _keys.installation())):
        return _Context(None, "")
    import platformdirs

    try:
        path = Path(name or platformdirs.user_cache_dir("smoothax", False)).expanduser().absolute()
    except (OSError, RuntimeError):  # there is no home, or no working folder
        return _Context(None, "")
    settings = hashlib.sha256((installation + _keys.settings()).encode()).hexdigest()
    return _Context(Folder(path), settings)


class Programs:
    """Those of one function that were loaded, or compiled to be stored."""

    def __init__(self, function: Callable[..., object], jitted: Any) -> None:
        self._function, self._jitted = function, jitted
        self._found: dict[object, Program | None] = {}

    def find(self, arrays: Leaves, skeleton: Skeleton) -> Program | None:
        """The program for these arguments, or None if they have to go through `jit`."""
        name = os.environ.get("SMOOTHAX_CACHE_DIR")
        if name == "" or in_transformation():
            return None
        context, types = _context(name), tuple(map(_type, arrays))
        if context.folder is None or False in types:
            return None
        key = name, context.settings, skeleton, types
        if (program := self._found.get(key, self)) is self:
            program = self._fetch(context.folder, context.settings, types, arrays, skeleton)
            self._found[key] = program
        return program  # pyright: ignore[reportReturnType]

    def clear_cache(self) -> None:
        self._found.clear()
        self._jitted.clear_cache()

    def _fetch(
        self, folder: Folder, settings: str, types: tuple, arrays: Leaves, skeleton: Skeleton
    ) -> Program | None:
        try:
            text = repr((settings, _keys.described((self._function, skeleton, types))))
        except _keys.Foreign:
            return None
        key = f"{self._function.__name__}-{hashlib.sha256(text.encode()).hexdigest()[:32]}"
        if (contents := folder.read(key)) is not None:
            try:
                program, size = _loaded(contents, arrays)
            except Exception as error:  # whatever it is, compiling mends it
                log.info("%s does not load: %r", key, error)
            else:
                _programs.note(self, size)
                return program
        # What JAX's own cache returns would be stored without its code.
        if jax.config.values["jax_compilation_cache_dir"] or not folder.is_writeable():
            return None
        traced = self._jitted.trace(arrays, skeleton)
        program, size = traced.lower().compile(), _programs.size(traced.jaxpr)
        try:
            folder.write(key, _dumped(program, size))
        except Exception as error:  # it still serves this process
            log.info("%s cannot be stored: %r", key, error)
        _programs.note(self, size)
        return program


def _type(array: PyTree) -> tuple[object, ...] | bool | None:
    """What `jit` would tell arguments apart by. It is False for one that only `jit` can take."""
    if array is None:
        return None
    if isinstance(array, np.ndarray | np.generic):
        return array.shape, array.dtype, False, False
    if isinstance(array, Tracer) or not isinstance(array.dtype, np.dtype):
        return False
    is_plain = not isinstance(array.sharding, jax.sharding.NamedSharding)
    return is_plain and (array.shape, array.dtype, array.weak_type, array.committed)


def _dumped(program: jax.stages.Compiled, size: int) -> bytes:
    """The result's structure goes as a result with empty arrays, whose classes can pickle."""
    code, _, structure = serialize_executable.serialize(program)
    arrays, skeleton = structure.unflatten([np.zeros(0)] * structure.num_leaves)
    like = pickle.dumps(skeleton.filled(arrays))
    if jax.tree.structure(split(pickle.loads(like))) != structure:
        raise ValueError("its result would come back with another structure")
    return pickle.dumps((code, like, size))


def _loaded(contents: bytes, arrays: Leaves) -> tuple[Program, int]:
    code, like, size = pickle.loads(contents)
    if b"lapack_" in code or b"blas_" in code:
        _initialise_lapack()
    structures = map(jax.tree.structure, (((arrays,), {}), split(pickle.loads(like))))
    with _without_false_errors():
        load = serialize_executable.deserialize_and_load
        return load(code, *structures, execution_devices=jax.devices()), size


@functools.cache
def _initialise_lapack() -> None:
    """JAX does that when it lowers a call to it. Without it, a loaded call would crash."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


@contextlib.contextmanager
def _without_false_errors() -> Iterator[None]:
    """Before JAX 0.11, XLA logs its own tuning flags as features that the processor lacks."""
    if jax.__version_info__ >= (0, 11) or sys.platform != "linux":
        yield
        return
    with _STDERR, open(os.memfd_create("smoothax"), "w+b") as caught:
        original = os.dup(2)
        os.dup2(caught.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(original, 2)
            os.close(original)
            caught.seek(0)
            os.write(2, b"".join(line for line in caught if b"+prefer-no-" not in line))
