"""Lists of curves of unequal length."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from smoothax._arrays._tracing import is_traced
from smoothax._containers._contents import is_plain, numbers
from smoothax._interface._roles import PER_CURVE, VALUES, Results, Role, Verb
from smoothax._runtime._driver import run

_MODELS = ("penalty", "noise")  # A list of results gives a list of these.


def is_ragged(curves: Any) -> bool:
    return _is_nested(curves) and len(set(map(_length, curves))) > 1


def each(verb: Verb, arguments: dict[str, Any]) -> Any:
    """The verb on each curve alone; or if it has one result for all, on curves padded with NaN."""
    first, curves = next(iter(arguments.items()))
    if arguments.get("axis") not in (None, -1, 1) or np.ndim(curves[0]) != 1:
        raise ValueError(f"`{first}` is a list of unequal length: pass vectors, and no `axis`.")
    if arguments.get(verb.joint):
        raise ValueError(f"`{verb.joint}=True` needs curves of one length. Pad them with NaN.")
    roles = {first: VALUES} | verb.roles
    roles |= {name: PER_CURVE for name in _MODELS if isinstance(arguments.get(name), list)}
    split = {name: _split(arguments[name], name, roles[name], len(curves)) for name in roles}
    if "axis" in arguments:
        arguments["axis"] = None
    if verb.returns is None:
        padded = {name: _padded(split[name], name) for name in roles if _is_nested(split[name])}
        return verb.public(**arguments | padded)

    @contextlib.contextmanager
    def about(k: int) -> Iterator[None]:
        try:
            yield
        except (TypeError, ValueError) as error:
            error.add_note(f"This is about curve {k} of the list `{first}`.")
            raise

    calls = [arguments | {name: split[name][k] for name in split} for k in range(len(curves))]
    others = (value for name, value in arguments.items() if name not in split)
    if verb.check and is_plain(*others, *itertools.chain(*split.values())):
        results = run([functools.partial(verb.check, **call) for call in calls], about)
    else:
        results = []
        for k, call in enumerate(calls):
            with about(k):
                results.append(verb.public(**call))
    return results if isinstance(verb.returns, Role) else Results(results)


def _is_nested(value: Any) -> bool:
    objects = isinstance(value, np.ndarray) and value.dtype.hasobject and value.ndim == 1
    is_sequence = objects or isinstance(value, list | tuple)
    return is_sequence and len(value) > 0 and all(map(_is_vector, value))


def _is_vector(item: object) -> bool:
    return isinstance(item, list | tuple | range) or len(getattr(item, "shape", ())) > 0


def _length(curve: Any) -> int:
    return curve.shape[0] if hasattr(curve, "shape") else len(curve)


def _split(value: Any, name: str, role: Role, count: int) -> list[Any]:
    """One argument for each curve."""
    if isinstance(value, list) and value and all(item is None for item in value):
        return [None] * count  # such as the `weights` of a list of fits
    if not (_is_vector(value) if role is PER_CURVE else _is_nested(value)):
        return [value] * count
    if len(value) != count:
        raise ValueError(f"`{name}` must have an entry for each of the {count} curves.")
    return list(value)


def _padded(rows: list[Any], name: str) -> Any:
    arrays = [numbers(row, name) for row in rows]
    xp, longest = jnp if is_traced(arrays) else np, max(map(len, arrays))
    padded = [xp.pad(a * 1.0, (0, longest - len(a)), constant_values=np.nan) for a in arrays]
    return xp.stack(padded)
