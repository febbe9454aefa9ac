"""The verbs on dask arrays, chunk by chunk."""

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any, cast

import dask.array as da
import jax
import numpy as np

from smoothax._arrays._indexing import broadcasts
from smoothax._containers._container import Container
from smoothax._containers._contents import is_lazy, numbers
from smoothax._containers._results import Part, lazy_type, with_part
from smoothax._curves._arguments import warn_if_across
from smoothax._interface._roles import NEW_POSITIONS, PER_CURVE, POSITIONS, Result, Role, Verb
from smoothax._interface._storage import replaced
from smoothax._penalty import Penalty, profile_of

# For each field of a penalty: how many axes follow the batch's, and a value that is always valid.
_PER_CURVE_FIELDS = {"strengths": (1, 1.0), "eta": (0, 0.0), "profile": (1, 1.0)}


@dataclasses.dataclass(frozen=True)
class Task:
    """A verb on one chunk, whose curves run along the last axis."""

    verb: Callable[..., object]
    names: tuple[Part, ...]  # of the arguments, or their leaves, that come in chunks
    shared: dict[str, object]
    x64: bool  # as the caller needs it: a worker thread or process has its own setting
    orders: tuple[int, ...] = ()  # of a penalty that the verb chooses. A chunk may use fewer.
    method: str = ""  # of the result, to call in place of returning it

    def __call__(self, *chunks: np.ndarray) -> np.ndarray | tuple[np.ndarray, ...]:
        arguments = self.shared
        for key, chunk in zip(self.names, chunks, strict=True):
            arguments = with_part(arguments, key, chunk)
        with jax.enable_x64(self.x64):
            result = self.verb(**arguments)
            result = getattr(result, self.method)() if self.method else result
            if isinstance(result, Result):
                return tuple(map(np.array, _parts(result._of_chunk(arguments), self.orders)))
        return np.array(result)


def lazily(verb: Verb, container: Container, arguments: dict[str, Any], index: Any) -> Any:
    """The labelled, lazy result."""
    first, axis = next(iter(arguments)), container.axis
    roles = {name: role for name, role in verb.roles.items() if role is not NEW_POSITIONS}
    if callable(verb.needs_all):
        culprit = verb.needs_all(**arguments)
    else:
        culprit = verb.needs_all and f"`{verb.public.__name__}`"
    if culprit:
        raise ValueError(
            f"{culprit} does not work chunk by chunk. Load `{first}`, or a sample of it, with "
            "`.compute()`."
        )
    if container.data.ndim == 2 and arguments.get("axis", 0) is None and arguments.get("x") is None:
        warn_if_across(container.data.shape, first)
    data: Any = _moved(container.data, axis, -1)
    if data.numblocks[-1] > 1:
        data = data.rechunk((*["auto"] * (data.ndim - 1), -1))
    shared = {name: value for name, value in arguments.items() if name not in (first, "axis")}
    shared |= {"axis": -1} if "axis" in arguments else {}
    chunked: dict[Part, da.Array] = {first: data}
    core_axes, stand_ins = ["(d)"], {}
    for name, role in roles.items():
        per_curve = role is PER_CURVE
        if np.ndim(shared[name]) == 0 and not is_lazy(shared[name]):
            continue
        array = _arranged(shared.pop(name), name, container, per_curve)
        if per_curve or is_lazy(array) or array.size > array.shape[-1]:
            chunked[name] = _chunked_like(data, array)
            core_axes.append("()" if per_curve else "(d)")
            # Positions stand in as None, and anything else as a valid constant.
            stand_ins[name] = None if role is POSITIONS else np.float32(0.5)
            if role is POSITIONS and array.dtype.kind in "mM":
                stand_ins[name] = np.arange(data.shape[-1]).astype(array.dtype)
        else:
            shared[name] = array.reshape(-1)
    for name in [name for name, value in shared.items() if isinstance(value, Penalty)]:
        shared[name], leaves = _split_penalty(shared[name], data.shape[:-1])
        for k, leaf in leaves.items():
            chunked[name, k] = _chunked_like(data, leaf)
            core_axes.append(f"(leaf{k})" if leaf.ndim == data.ndim else "()")

    # A trace finds the results' types, and most mistakes, before anything is computed.
    one = numbers(np.ma.zeros((*[1] * (data.ndim - 1), data.shape[-1]), data.dtype), first)
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    x64 |= container.labelled and data.dtype in (np.float64, np.complex128)
    with jax.enable_x64(x64):
        like = jax.eval_shape(lambda y: verb.public(**{first: y}, **shared, **stand_ins), one)
    chosen = "" if isinstance(verb.returns, Role) else like._chosen_penalty()
    orders = getattr(like, chosen).orders if chosen else ()
    # Dask could not tell a default from an equal argument.
    defaults = inspect.unwrap(verb.public).__kwdefaults__ or {}
    shared = {name: value for name, value in shared.items() if value is not defaults.get(name, ...)}
    task = Task(verb.public, tuple(chunked), shared, x64, orders)
    inputs = ",".join(core_axes)

    def run(task: Task, outputs: list[tuple[jax.Array, Role | None]]) -> list[object]:
        cores = [leaf.shape[data.ndim - 1 :] for leaf, _ in outputs]
        types = [(leaf.dtype, core) for (leaf, _), core in zip(outputs, cores, strict=True)]
        arrays = _applied(task, inputs, list(chunked.values()), types)
        return [
            array
            if role is None
            else container.label(_moved(array, data.ndim - 1, axis) if core else array, role, index)
            for array, core, (_, role) in zip(arrays, cores, outputs, strict=True)
        ]

    if isinstance(verb.returns, Role):
        return run(task, [(like, verb.returns)])[0]
    found, methods = vars(like) | like._unevaluated(arguments), {}
    names = list(_with_roles(like))
    roles_of = [like._roles[name] for name in names]
    arrays = run(task, list(itertools.zip_longest(_parts(like, orders), roles_of)))
    found |= zip(names, arrays, strict=False)
    if chosen:
        strengths, *profiles = arrays[len(names) :]
        profile = dict(zip(orders, profiles, strict=True))
        found[chosen] = replaced(found[chosen], strengths=strengths, profile=profile)
    for name in like._roles.keys() - found.keys():
        real = like.values.update(dtype=np.finfo(like.values.dtype).dtype)
        output = real, like._roles[name]
        (methods[name],) = run(dataclasses.replace(task, method=name), [output])
    return lazy_type(type(like))(**found, _methods=methods)


def _applied(
    task: Task, inputs: str, arrays: list[da.Array], types: list[tuple[np.dtype, tuple[int, ...]]]
) -> list[Any]:
    """The task's results, with these dtypes and with these shapes for each curve.

    Several travel as one record, since under `array.query-planning` dask takes only one result.
    """
    record, rank = np.dtype([("", *each) for each in types]), arrays[0].ndim - 1
    dtype, core = types[0] if len(types) == 1 else (record, ())
    found: Any = da.apply_gufunc(
        task if len(types) == 1 else functools.partial(_as_records, task, record),
        f"{inputs}->({','.join(f'n{size}' for size in core)})",
        *arrays,
        meta=np.empty((0,) * (rank + len(core)), dtype),
        output_sizes={f"n{size}": size for size in core},
        allow_rechunk=True,
    )

    def field(name: str, dtype: np.dtype, core: tuple[int, ...]) -> da.Array:
        return found.map_blocks(
            functools.partial(_field, name),
            new_axis=list(range(rank, rank + len(core))) or None,
            chunks=(*found.chunks, *((size,) for size in core)),
            meta=np.empty((0,) * (rank + len(core)), dtype),
        )

    return [found] if len(types) == 1 else [field(f"f{k}", *each) for k, each in enumerate(types)]


def _as_records(task: Task, record: np.dtype, *chunks: np.ndarray) -> np.ndarray:
    records = np.empty(chunks[0].shape[:-1], record)
    for k, part in enumerate(task(*chunks)):
        records[f"f{k}"] = part
    return records


def _field(name: str, records: np.ndarray) -> np.ndarray:
    return np.array(records[name])


def _moved(array: Any, source: int, target: int) -> Any:
    """`moveaxis`, which dask lacks under `array.query-planning`."""
    order = list(range(array.ndim))
    order.insert(target % array.ndim, order.pop(source))
    return array.transpose(order)


def _with_roles(result: Result) -> dict[str, jax.Array]:
    """The fields that hold an array to be labelled."""
    return {name: a for name, a in vars(result).items() if name in result._roles and a is not None}


def _parts(result: Result, orders: tuple[int, ...]) -> list[jax.Array]:
    """What a chunk gives: those arrays, and then those of a penalty that was chosen for it."""
    arrays = list(_with_roles(result).values())
    if chosen := result._chosen_penalty():
        penalty = getattr(result, chosen)
        strengths, unused = penalty.strengths, len(orders) - len(penalty.orders)
        if unused:
            strengths = np.pad(strengths, [(0, 0)] * (strengths.ndim - 1) + [(0, unused)])
        arrays += [strengths, *(profile_of(penalty, min(r, penalty.orders[-1])) for r in orders)]
    return arrays


def _chunked_like(data: da.Array, array: np.ndarray | da.Array) -> da.Array:
    """`array` with the batch in the chunks of `data`, and any further axis whole."""
    batch = [c if n > 1 else 1 for c, n in zip(data.chunks[:-1], array.shape, strict=False)]
    return cast(Any, da.asarray(array)).rechunk(batch + [-1] * (array.ndim - len(batch)))


def _split_penalty(penalty: Penalty, batch: tuple[int, ...]) -> tuple[Penalty, dict[int, Any]]:
    """The leaves that are lazy or differ between curves, by index; and stand-ins in their place."""
    found, tree = jax.tree.flatten_with_path(penalty)
    leaves, taken = [leaf for _, leaf in found], {}
    for k, ((field, *_), leaf) in enumerate(found):
        if field.name not in _PER_CURVE_FIELDS:
            continue
        own_axes, valid = _PER_CURVE_FIELDS[field.name]
        if (rank := leaf.ndim - own_axes) or is_lazy(leaf):
            array = leaf if is_lazy(leaf) else np.asarray(leaf)
            taken[k] = _with_batch(array, rank, batch, field.name)
            leaves[k] = np.full(leaf.shape[rank:], valid)
    return tree.unflatten(leaves), taken


def _with_batch(array: Any, rank: int, target: tuple[int, ...], name: str) -> Any:
    """`array`, whose first `rank` axes broadcast to `target`, padded to as many batch axes."""
    if not broadcasts(array.shape[:rank], target):
        raise ValueError(f"`{name}` must broadcast to {target}. Got {array.shape[:rank]}.")
    return array[(None,) * (len(target) - rank)]


def _arranged(value: Any, name: str, container: Container, per_curve: bool) -> Any:
    """An argument with an axis for each of the batch, and unless per curve, its points last."""
    array, target = value if is_lazy(value) else np.asarray(value), list(container.data.shape)
    if per_curve:
        del target[container.axis]
    array = _with_batch(array, array.ndim, tuple(target), name)
    if per_curve:
        return array
    array = _moved(array, container.axis, -1)
    return np.broadcast_to(array, (*array.shape[:-1], target[container.axis]))
