"""The verbs on dask arrays, chunk by chunk."""

import dataclasses
from collections.abc import Callable
from typing import Any, cast

import dask.array as da
import jax
import numpy as np

from smoothax._adapters._container import Container, Shape
from smoothax._adapters._plain import is_lazy, numbers
from smoothax._adapters._results import FIELDS, LazyFit, fields
from smoothax._inference._result import Fit
from smoothax._penalty import whittaker


@dataclasses.dataclass(frozen=True)
class _Task:
    """A verb on one chunk, whose curves run along the last axis."""

    verb: Callable[..., Any]
    names: tuple[str, ...]  # of the arguments that come in chunks
    shared: dict[str, Any]
    x64: bool  # as the caller had it: a worker thread or process has its own setting
    stderr: bool = False

    def __call__(self, *chunks: np.ndarray) -> Any:
        given = zip(self.names, chunks, strict=True)
        arrays = {name: a if name == "x" else numbers(a, name) for name, a in given}
        with jax.enable_x64(self.x64):
            result = self.verb(**self.shared, **arrays)
            result = result.stderr() if self.stderr else result
        if type(result) in FIELDS:
            return tuple(np.array(getattr(result, name)) for name in FIELDS[type(result)])
        return np.array(result)


def lazily(
    verb: Callable[..., Any],
    container: Container,
    arguments: dict[str, Any],
    roles: dict[str, bool],
    shape: Shape | None,
    index: Any,
) -> Any:
    """The labelled, lazy result. `roles` says of each array argument whether it is per curve."""
    first, axis = next(iter(arguments)), container.axis
    _check(verb, arguments)
    data: Any = da.moveaxis(container.data, axis, -1)
    if data.numblocks[-1] > 1:
        data = data.rechunk((*["auto"] * (data.ndim - 1), -1))
    shared = {name: value for name, value in arguments.items() if name not in (first, "axis")}
    chunked, stand_ins = {first: data}, {}
    for name, per_curve in roles.items():
        if np.ndim(shared[name]) == 0 and not is_lazy(shared[name]):
            continue
        array = _arranged(shared.pop(name), name, container, per_curve)
        if per_curve or is_lazy(array) or array.size > array.shape[-1]:
            sizes = zip(data.chunks, array.shape, strict=False)
            chunked[name] = cast(Any, da.asarray(array)).rechunk(
                [c if n > 1 else 1 for c, n in sizes]
            )
            # Positions stand in as None, and anything else as a valid constant.
            stand_ins[name] = None if name == "x" else np.float32(0.5)
            if name == "x" and array.dtype.kind in "mM":
                stand_ins[name] = np.arange(data.shape[-1]).astype(array.dtype)
        else:
            shared[name] = array.reshape(-1)

    # A trace finds the results' types, and most mistakes, before anything is computed.
    one = numbers(np.ma.zeros((*[1] * (data.ndim - 1), data.shape[-1]), data.dtype), first)
    like = jax.eval_shape(lambda y: verb(**{first: y}, **shared, **stand_ins), one)
    task = _Task(verb, tuple(chunked), shared, bool(jax.config.jax_enable_x64))  # pyright: ignore[reportAttributeAccessIssue]
    inputs = ",".join("()" if roles.get(name) else "(d)" for name in chunked)

    def run(task: _Task, outputs: list[tuple[Any, Shape]]) -> list[Any]:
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
            container.label(da.moveaxis(array, data.ndim - 1, axis) if core else array, kind, index)
            for array, core, (_, kind) in zip(arrays, cores, outputs, strict=True)
        ]

    if shape is not None:
        return run(task, [(like, shape)])[0]
    shapes = FIELDS[type(like)]
    found = run(task, [(getattr(like, name), kind) for name, kind in shapes.items()])
    arrays: dict[str, Any] = dict(zip(shapes, found, strict=True))
    if not isinstance(like, Fit):
        return dataclasses.replace(like, **arrays)
    (errors,) = run(dataclasses.replace(task, stderr=True), [(like.values, Shape.VALUES)])
    arrays["penalty"] = shared.get("penalty") or whittaker(like.penalty.orders[0])
    arrays["noise"] = shared.get("noise")
    return LazyFit(**fields(like) | arrays, _errors=errors)


def _check(verb: Callable[..., Any], arguments: dict[str, Any]) -> None:
    """Refuse what would tie the chunks together."""
    penalty, culprit = arguments.get("penalty"), None
    if arguments.get("shared"):
        culprit = "`shared=True`"
    elif verb.__name__ == "fit" and arguments.get("scheme") == "sequential":
        culprit = '`scheme="sequential"`'
    elif np.ndim(getattr(penalty, "strengths", 0)) > 1 or np.ndim(getattr(penalty, "eta", 0)):
        culprit = "A `penalty` that differs between curves"
    if culprit:
        raise ValueError(
            f"{culprit} does not work chunk by chunk. Load the curves, or a sample of them, with "
            "`.compute()`."
        )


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
