"""A verb's call on a dask array: its arguments are cut into chunks like the curves."""

import dataclasses
import inspect
import itertools
from typing import Any

import dask.array as da
import jax
import numpy as np

from smoothax._arrays._indexing import broadcasts
from smoothax._containers._container import Container
from smoothax._containers._contents import is_lazy, numbers
from smoothax._containers._lazy import Rerun, Task, chunked_like, moved, parts, with_roles
from smoothax._containers._results import Part
from smoothax._curves._arguments import warn_if_across
from smoothax._interface._roles import NEW_POSITIONS, PER_CURVE, POSITIONS, Role, Verb
from smoothax._interface._storage import replaced
from smoothax._penalty import Penalty

# For each field of a penalty: how many axes follow the batch's, and a value that is always valid.
_PER_CURVE_FIELDS = {"strengths": (1, 1.0), "eta": (0, 0.0), "profile": (1, 1.0)}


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
    data: Any = moved(container.data, axis, -1)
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
            chunked[name] = chunked_like(data, array)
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
            chunked[name, k] = chunked_like(data, leaf)
            core_axes.append(f"(leaf{k})" if leaf.ndim == data.ndim else "()")

    one = numbers(np.ma.zeros((*[1] * (data.ndim - 1), data.shape[-1]), data.dtype), first)
    x64 = jax.dtypes.canonicalize_dtype(float) == np.float64
    x64 |= container.labelled and data.dtype in (np.float64, np.complex128)
    # Dask could not tell a default from an equal argument.
    defaults = inspect.unwrap(verb.public).__kwdefaults__ or {}
    shared = {name: value for name, value in shared.items() if value is not defaults.get(name, ...)}
    task, examples = Task(verb.public, tuple(chunked), shared, x64), {first: one} | stand_ins
    rerun = Rerun(task, ",".join(core_axes), list(chunked.values()), examples, container)
    like = rerun.like(task)
    if isinstance(verb.returns, Role):
        return rerun.run(task, [(like, verb.returns)], index)[0]

    chosen = like._chosen_penalty()
    task = dataclasses.replace(task, orders=getattr(like, chosen).orders if chosen else ())
    found, names = vars(like) | like._unevaluated(arguments), list(with_roles(like))
    roles_of = [like._roles[name] for name in names]
    arrays = rerun.run(task, list(itertools.zip_longest(parts(like, task.orders), roles_of)))
    found |= zip(names, arrays, strict=False)
    if chosen:
        strengths, *profiles = arrays[len(names) :]
        profile = dict(zip(task.orders, profiles, strict=True))
        found[chosen] = replaced(found[chosen], strengths=strengths, profile=profile)
    return rerun.result(like, found)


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
    array = moved(array, container.axis, -1)
    return np.broadcast_to(array, (*array.shape[:-1], target[container.axis]))
