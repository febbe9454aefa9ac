"""The verbs on dask arrays, chunk by chunk."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import dask.array as da
import jax
import numpy as np

from smoothax._containers._container import Container
from smoothax._containers._contents import is_lazy, numbers
from smoothax._containers._results import lazy_type
from smoothax._roles import NEW_POSITIONS, PER_CURVE, POSITIONS, Result, Role, Verb


@dataclasses.dataclass(frozen=True)
class Task:
    """A verb on one chunk, whose curves run along the last axis."""

    verb: Callable[..., Any]
    names: tuple[str, ...]  # of the arguments that come in chunks
    shared: dict[str, Any]
    x64: bool  # as the caller needs it: a worker thread or process has its own setting
    method: str = ""  # of the result, to call in place of returning it

    def __call__(self, *chunks: np.ndarray) -> Any:
        arrays = dict(zip(self.names, chunks, strict=True))
        with jax.enable_x64(self.x64):
            result = self.verb(**self.shared, **arrays)
            result = getattr(result, self.method)() if self.method else result
        if isinstance(result, Result):
            return tuple(np.array(a) for name, a in vars(result).items() if name in result._roles)
        return np.array(result)


def lazily(verb: Verb, container: Container, arguments: dict[str, Any], index: Any) -> Any:
    """The labelled, lazy result."""
    first, axis = next(iter(arguments)), container.axis
    roles = {name: role for name, role in verb.roles.items() if role is not NEW_POSITIONS}
    if callable(verb.pools):
        culprit = verb.pools(**arguments)
    else:
        culprit = verb.pools and f"`{verb.public.__name__}`"
    if culprit:
        raise ValueError(
            f"{culprit} does not work chunk by chunk. Load `{first}`, or a sample of it, with "
            "`.compute()`."
        )
    data: Any = da.moveaxis(container.data, axis, -1)
    if data.numblocks[-1] > 1:
        data = data.rechunk((*["auto"] * (data.ndim - 1), -1))
    shared = {name: value for name, value in arguments.items() if name not in (first, "axis")}
    chunked, stand_ins = {first: data}, {}
    for name, role in roles.items():
        per_curve = role is PER_CURVE
        if np.ndim(shared[name]) == 0 and not is_lazy(shared[name]):
            continue
        array = _arranged(shared.pop(name), name, container, per_curve)
        if per_curve or is_lazy(array) or array.size > array.shape[-1]:
            sizes = zip(data.chunks, array.shape, strict=False)
            chunked[name] = cast(Any, da.asarray(array)).rechunk(
                [c if n > 1 else 1 for c, n in sizes]
            )
            # Positions stand in as None, and anything else as a valid constant.
            stand_ins[name] = None if role is POSITIONS else np.float32(0.5)
            if role is POSITIONS and array.dtype.kind in "mM":
                stand_ins[name] = np.arange(data.shape[-1]).astype(array.dtype)
        else:
            shared[name] = array.reshape(-1)

    # A trace finds the results' types, and most mistakes, before anything is computed.
    one = numbers(np.ma.zeros((*[1] * (data.ndim - 1), data.shape[-1]), data.dtype), first)
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    x64 |= container.labelled and data.dtype == np.float64
    with jax.enable_x64(x64):
        like = jax.eval_shape(lambda y: verb.public(**{first: y}, **shared, **stand_ins), one)
    task = Task(verb.public, tuple(chunked), shared, x64)
    inputs = ",".join("()" if roles.get(name) is PER_CURVE else "(d)" for name in chunked)

    def run(task: Task, outputs: list[tuple[Any, Role]]) -> list[Any]:
        cores = [leaf.shape[data.ndim - 1 :] for leaf, _ in outputs]
        signature = ",".join(f"({','.join('mk'[: len(core)])})" for core in cores)
        meta: Any = tuple(np.empty((0,) * leaf.ndim, leaf.dtype) for leaf, _ in outputs)
        arrays: Any = da.apply_gufunc(
            task,
            f"{inputs}->{signature}",
            *chunked.values(),
            meta=meta if len(meta) > 1 else meta[0],
            output_sizes=dict(zip("mk", cores[0], strict=False)),
            allow_rechunk=True,
        )
        arrays = arrays if len(outputs) > 1 else [arrays]
        return [
            container.label(da.moveaxis(array, data.ndim - 1, axis) if core else array, role, index)
            for array, core, (_, role) in zip(arrays, cores, outputs, strict=True)
        ]

    if isinstance(verb.returns, Role):
        return run(task, [(like, verb.returns)])[0]
    found, methods = vars(like) | like._unevaluated(arguments), {}
    outputs = {name: (found[name], like._roles[name]) for name in found if name in like._roles}
    found |= zip(outputs, run(task, list(outputs.values())), strict=True)
    for name in like._roles.keys() - found.keys():
        output = like.values, like._roles[name]
        (methods[name],) = run(dataclasses.replace(task, method=name), [output])
    return lazy_type(type(like))(**found, _methods=methods)


def _arranged(value: Any, name: str, container: Container, per_curve: bool) -> Any:
    """An argument with an axis for each of the batch, and unless per curve, its points last."""
    array, target = value if is_lazy(value) else np.asarray(value), list(container.data.shape)
    if per_curve:
        del target[container.axis]
    array = array[(None,) * (len(target) - array.ndim)]
    fits = all(n in (1, full) for n, full in zip(array.shape, target, strict=False))
    if array.ndim > len(target) or not fits:
        raise ValueError(f"`{name}` must broadcast to {tuple(target)}. Got {np.shape(value)}.")
    if per_curve:
        return array
    array = np.moveaxis(array, container.axis, -1)
    return np.broadcast_to(array, (*array.shape[:-1], target[container.axis]))
