"""What the dask graph of a lazy result runs, chunk by chunk. Pickles hold these names."""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, cast

import dask.array as da
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from smoothax._containers._container import Container
from smoothax._containers._results import Part, lazy_type, with_part
from smoothax._interface._roles import PER_POINT, VALUES, Result, Role
from smoothax._penalty import profile_of


@dataclasses.dataclass(frozen=True)
class Task:
    """A verb on one chunk, whose curves run along the last axis."""

    verb: Callable[..., object]
    names: tuple[Part, ...]  # of the arguments, or their leaves, that come in chunks
    shared: dict[str, object]
    x64: bool  # as the caller needs it: a worker thread or process has its own setting
    orders: tuple[int, ...] = ()  # of a penalty that the verb chooses. A chunk may use fewer.
    method: str = ""  # of the result, to call in place of returning it
    steps: tuple[Callable[[Any], object], ...] = ()  # that lead from the result to what is wanted

    def __call__(self, *chunks: np.ndarray) -> np.ndarray | tuple[np.ndarray, ...]:
        arguments = self.shared
        for key, chunk in zip(self.names, chunks, strict=True):
            arguments = with_part(arguments, key, chunk)
        with jax.enable_x64(self.x64):
            result = self.asked(self.verb(**arguments))
            if isinstance(result, Result):
                result = tuple(parts(result._of_chunk(arguments), self.orders))
            return jax.tree.map(np.array, result)

    def asked(self, result: object) -> Any:
        result = functools.reduce(lambda found, step: step(found), self.steps, result)
        return getattr(result, self.method)() if self.method else result

    def then(self, step: Callable[[Any], object]) -> "Task":
        return dataclasses.replace(self, steps=(*self.steps, step))


@dataclasses.dataclass(frozen=True, eq=False)
class Rerun:
    """What makes lazy arrays of a task. A lazy result keeps it, for its methods with arguments."""

    task: Task
    inputs: str  # the core axes of `arrays`, as a gufunc's signature has them
    arrays: list[da.Array]  # the curves first
    examples: dict[str, object]  # stand in for those in a trace
    container: Container

    def like(self, task: Task) -> Any:
        """The types of its result. This trace also finds most mistakes before any computing."""
        (first, one), *rest = self.examples.items()
        call = functools.partial(task.verb, **task.shared | dict(rest))
        with jax.enable_x64(task.x64):
            return jax.eval_shape(lambda y: task.asked(call(**{first: y})), one)

    def run(
        self, task: Task, outputs: Sequence[tuple[jax.Array, Role | None]], index: object = None
    ) -> list[Any]:
        last, axis = self.arrays[0].ndim - 1, self.container.axis
        cores = [leaf.shape[last:] for leaf, _ in outputs]
        types = [(leaf.dtype, core) for (leaf, _), core in zip(outputs, cores, strict=True)]
        arrays = _applied(task, self.inputs, self.arrays, types)
        return [
            array
            if role is None
            else self.container.label(moved(array, last, axis) if core else array, role, index)
            for array, core, (_, role) in zip(arrays, cores, outputs, strict=True)
        ]

    def result(self, like: Any, fields: dict[str, object]) -> Result:
        """The lazy result of these fields, with the task's for its methods."""
        real = like.values.update(dtype=np.finfo(like.values.dtype).dtype)
        methods = {}
        for name in like._roles.keys() - fields.keys():
            task = dataclasses.replace(self.task, method=name)
            (methods[name],) = self.run(task, [(real, like._roles[name])])
        return lazy_type(type(like))(**fields, _methods=methods, _rerun=self)

    def query(self, name: str, *args: Any, **kwargs: Any) -> object:
        task = self.task.then(operator.methodcaller(name, *args, **kwargs))
        like = self.like(task)
        if name == "sample":
            return self._draws(like, *args, **kwargs)
        if not isinstance(like, Result):
            role = PER_POINT if self.task.steps else VALUES
            return tuple(self.run(task, [(edge, role) for edge in like]))
        get = operator.attrgetter("values")
        (values,) = self.run(task.then(get), [(get(like), PER_POINT)])
        return dataclasses.replace(self, task=task).result(like, vars(like) | {"values": values})

    def _draws(self, like: jax.Array, key: PRNGKeyArray, shape: object = ()) -> da.Array:
        data = self.arrays[0]
        rank, lead = data.ndim - 1, like.shape[: -data.ndim]
        batch = tuple(map(int, data.shape[:-1]))
        numbers = chunked_like(data, np.arange(math.prod(batch)).reshape(batch))
        task: Any = functools.partial(_drawn, self.task, key, lead)
        types = [(like.dtype, (*lead, like.shape[-1]))]
        (found,) = _applied(task, f"{self.inputs},()", [*self.arrays, numbers], types)
        found = found.transpose([*range(rank, rank + len(lead)), *range(rank), found.ndim - 1])
        return moved(found, -1, len(lead) + self.container.axis)


def _drawn(
    task: Task, key: PRNGKeyArray, shape: tuple[int, ...], *arrays: np.ndarray
) -> np.ndarray:
    """A chunk's draws, with its batch first. Its first curve's number gives it a key of its own."""
    *chunks, numbers = arrays
    key = jax.random.fold_in(key, int(numbers.flat[0]) if numbers.size else 0)
    found = np.asarray(task.then(operator.methodcaller("sample", key, shape))(*chunks))
    return np.moveaxis(found, range(len(shape)), range(-1 - len(shape), -1))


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


def moved(array: Any, source: int, target: int) -> Any:
    """`moveaxis`, which dask lacks under `array.query-planning`."""
    order = list(range(array.ndim))
    order.insert(target % array.ndim, order.pop(source))
    return array.transpose(order)


def with_roles(result: Result) -> dict[str, jax.Array]:
    """The fields that hold an array to be labelled."""
    return {name: a for name, a in vars(result).items() if name in result._roles and a is not None}


def parts(result: Result, orders: tuple[int, ...]) -> list[jax.Array]:
    """What a chunk gives: those arrays, and then those of a penalty that was chosen for it."""
    arrays = list(with_roles(result).values())
    if chosen := result._chosen_penalty():
        penalty = getattr(result, chosen)
        strengths, unused = penalty.strengths, len(orders) - len(penalty.orders)
        if unused:
            strengths = np.pad(strengths, [(0, 0)] * (strengths.ndim - 1) + [(0, unused)])
        arrays += [strengths, *(profile_of(penalty, min(r, penalty.orders[-1])) for r in orders)]
    return arrays


def chunked_like(data: da.Array, array: np.ndarray | da.Array) -> da.Array:
    """`array` with the batch in the chunks of `data`, and any further axis whole."""
    batch = [c if n > 1 else 1 for c, n in zip(data.chunks[:-1], array.shape, strict=False)]
    return cast(Any, da.asarray(array)).rechunk(batch + [-1] * (array.ndim - len(batch)))
