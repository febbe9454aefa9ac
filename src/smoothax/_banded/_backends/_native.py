"""The CPU back end: the C++ kernel in `src/kernel`, called through `jax.ffi`."""

import ctypes
import functools
import importlib
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from smoothax._banded._batch import batch_shape, batch_size, shared_unless_gapped
from smoothax._banded._plan import CPU
from smoothax._banded._system import Factor, Mode, System, Toeplitz, Wanted

_TARGET = "smoothax_banded"
# As in `task.h`:
_OPERATIONS = ("factorise", "solve", "gram", "invert", "norms", "variances", "assess", "causal")
_OPERATIONS += ("logdet_slopes", "trace_slopes")
_VERSION = 7  # of the operands' layout
_CURVES = 5, 10  # the operands `kGaps` and `kFirst`
_LANES = 4

plan = CPU


@functools.cache
def failure() -> str | None:
    """Why the kernel cannot be used, or None. The first call loads and registers it.

    JAX puts a registration off until its CPU back end starts, and then fails to start if XLA
    rejects the kernel's version of the FFI. So XLA is asked first, under another name.
    """
    folders = importlib.import_module("smoothax._banded").__path__
    paths = [path for folder in folders if (path := Path(folder, "libkernel.so")).exists()]
    if not paths:
        return "was not built"
    try:
        handler = jax.ffi.pycapsule(ctypes.CDLL(str(paths[0])).smoothax_banded)
        if probe := _probe():
            probe(f"{_TARGET}_probe", handler, "cpu", 1)
        else:
            jax.devices("cpu")  # from here on, a registration fails at once
        jax.ffi.register_ffi_target(_TARGET, handler, platform="cpu")
    except Exception as error:  # whatever went wrong, plain JAX can do the work
        return f"does not load with this jaxlib ({error})"
    return None


def _probe() -> Callable[..., object] | None:
    """jaxlib's own, immediate registration. It is not public, and so may go."""
    return getattr(sys.modules.get("jaxlib._jax"), "register_custom_call_target", None)


def shares(system: System, curves: int, rank: int) -> bool:
    return curves > batch_size(system.replace(gaps=None), rank)


def factorise(system: System, *, rank: int) -> Factor:
    d, p = system.length, system.width
    return Factor(*_call("factorise", system, None, (), [(d, p + 1), (p, p)], rank))


def solve(system: System, factor: Factor | None, rhs: Array, *, mode: Mode, rank: int) -> Array:
    shape = (system.width + 1 if mode.states else 1, system.length)
    factor = _stored(system, factor, rhs, rank)
    return _call("solve", system, factor, (rhs,), [shape, (0,)], rank, mode)[0]


def fill(system: System, y: Array, *, across: tuple[bool, bool], rank: int) -> tuple[Array, Array]:
    factor, rhs = _stored(system, None, y, rank), jnp.expand_dims(y, rank)
    mode = Mode(weigh_in=True, fill_nan=True)
    return _call("solve", system, factor, (rhs,), [(system.length,), (4,)], rank, mode, across)


def gram(
    system: System, factor: Factor | None, first: Array, second: Array | None, *, rank: int
) -> Array:
    factor = _stored(system, factor, (first, second), rank)
    return _call("gram", system, factor, (first, second), [system.rows.shape[rank:], (0,)], rank)[0]


def norms(system: System, y: Array, *, rough: bool, rank: int) -> Array:
    factor, mode = _stored(system, None, y, rank), Mode(weigh_in=True, states=rough)
    return _call("norms", system, factor, (y,), [(2,), (0,)], rank, mode)[0]


def invert(system: System, toeplitz: Toeplitz, *, diagonal: bool, rank: int) -> tuple[Array, Array]:
    shapes = [(3,), (system.length if diagonal else 0,)]
    return _call("invert", system, None, (None, None, *toeplitz), shapes, rank)


def assess(
    system: System, y: Array, toeplitz: Toeplitz, *, rough: bool, diagonal: bool, rank: int
) -> tuple[Array, Array]:
    shapes, mode = [(5,), (system.length if diagonal else 0,)], Mode(weigh_in=True, states=rough)
    return _call("assess", system, None, (y, None, *toeplitz), shapes, rank, mode)


def causal(system: System, y: Array, *, rank: int) -> tuple[Array, Array]:
    return _call("causal", system, None, (y,), [(system.length,), ()], rank)


def variances(system: System, toeplitz: Toeplitz, *, rank: int) -> Array:
    def call(system: System) -> Array:
        shapes = [(3, system.length), (0,)]
        return _call("variances", system, None, (None, None, *toeplitz), shapes, rank)[0]

    return shared_unless_gapped(call, system, toeplitz, rank)


def has_slopes(*_: System | Toeplitz, rank: int) -> bool:
    return True


def slopes(
    system: System, toeplitz: Toeplitz, given: Array | None, *, wanted: Wanted, rank: int
) -> tuple[Array, Array]:
    q, size = toeplitz.inflow.shape[-1], len(system.spans) * (system.width + 1)
    shapes = [(size + q * (q + 2),), (wanted.channels, system.length)]
    name, mode = "logdet_slopes" if wanted.logdet else "trace_slopes", Mode(states=wanted.noise)
    return _call(name, system, None, (given, None, *toeplitz), shapes, rank, mode)


def _stored(system: System, factor: Factor | None, operands: PyTree, rank: int) -> Factor | None:
    """The factor to hand to the kernel.

    None makes the kernel factor each curve in its lane. That is faster than writing a factor per
    curve to memory and reading it back, unless the curves are too few to fill the lanes.
    """
    bare = system.replace(gaps=None)
    systems, curves = batch_size(bare, rank), batch_size((system, operands), rank)
    if curves >= _LANES and curves < _LANES * systems:
        return None
    return factorise(bare, rank=rank) if factor is None and curves > systems else factor


def _call(
    operation: str,
    system: System,
    factor: Factor | None,
    operands: tuple[Array | None, ...],
    shapes: list[tuple[int, ...]],
    rank: int,
    mode: Mode = Mode(),  # noqa: B008
    across: tuple[bool, bool] = (False, False),
) -> tuple[Array, Array]:
    dtype, batch = system.rows.dtype, batch_shape((system, operands), rank)
    arrays = [system.rows, system.strengths, system.profile, system.weights, system.steps]
    arrays += [system.gaps, system.nullity, system.floor, *(factor or (None, None))]
    arrays += [*operands, *[None] * (5 - len(operands))]
    arrays = [jnp.zeros(0, dtype) if array is None else array for array in arrays]
    results = [jax.ShapeDtypeStruct(batch + shape, dtype) for shape in shapes]
    across = across[0] and all(arrays[k].shape[:rank] == batch for k in _CURVES), across[1]
    # These transposes cancel the caller's. XLA would not do that for a mere change of layout.
    for k in _CURVES if across[0] else ():
        arrays[k] = jnp.moveaxis(arrays[k].reshape(*batch, -1), -1, 0)
    if across[1]:
        results[0] = jax.ShapeDtypeStruct(shapes[0] + batch, dtype)
    first, second = jax.ffi.ffi_call(_TARGET, results)(
        *arrays,
        across_in=across[0],
        across_out=across[1],
        operation=np.int64(_OPERATIONS.index(operation)),
        version=np.int64(_VERSION),
        rank=np.int64(rank),
        length=np.int64(system.length),
        depth=np.int64(system.depth),
        spans=np.array(system.spans, np.int64).ravel(),
        weigh_in=mode.weigh_in,
        weigh_out=mode.weigh_out,
        states=mode.states,
        fill_nan=mode.fill_nan,
        unrefined=mode.unrefined,
    )
    return jnp.moveaxis(first, 0, -1) if across[1] else first, second


if _probe():  # a serialised executable needs the kernel before any call of ours
    failure()
