"""Recurrences in plain JAX whose form is chosen when the platform and the batch are known.

A derivative rule is traced for one curve, before either is. So it names a function, and the
derivatives and transposes of that function are named in turn. Each runs in pieces, and keeps
nothing for the next.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import Array

from smoothax._banded._batch import batch_size, in_chunks, over_batch
from smoothax._banded._rules._primitive import Operation, Rule
from smoothax._banded._system import System
from smoothax._compile import with_own_settings
from smoothax._linalg import partial_jvp

# Of the length of a chunk, which is 0 for the sequential form, a system, and other arrays.
Recurrence = Callable[..., Sequence[Array]]

_COPIES = 6  # of the batch, that a piece may hold


def late(function: Recurrence, shapes: Any, arrays: int, system: System, *args: Any) -> list[Array]:
    """`function(chunk, system, *args)`, which holds about so many `arrays` of a curve's length."""
    return _late(system, *args, function=function, shapes=tuple(shapes), arrays=arrays)


def late_jvp(operation: Operation, function: Recurrence, arrays: Rule) -> None:
    """Differentiate an operation as `function`, which equals it and holds `arrays(*args)`."""

    @operation.def_jvp
    def rule(args: Any, tangents: Any, **options: Any) -> Any:
        def bound(chunk: int, *args: Any) -> Any:
            return function(chunk, *args, **options)

        results = operation(*args, **options)
        return results, _tangents(bound, results, arrays(*args), args, tangents)


def run_late(
    back_end: Any, *args: Any, function: Recurrence, arrays: int, rank: int, **_: Any
) -> Any:
    curves, length = batch_size(args, rank), args[0].length
    size = min(curves, back_end.plan.piece(curves, length, arrays, _COPIES))
    chunk = back_end.plan.chunk(size, length)
    return in_chunks(over_batch(lambda *args: list(function(chunk, *args)), rank), rank, size)(
        *args
    )


_late = Operation("late", lambda *_, shapes, **__: shapes, run_late)


def _tangents(function: Recurrence, results: Any, arrays: int, args: Any, tangents: Any) -> Any:
    def derivative(chunk: int, *all_: Any) -> Any:
        return partial_jvp(lambda args: list(function(chunk, *args)), all_[:-1], all_[-1])[1]

    return late(derivative, (result.shape for result in results), 2 * arrays, *args, tangents)


@_late.def_jvp
def _late_jvp(args: Any, tangents: Any, *, function: Recurrence, shapes: Any, arrays: int) -> Any:
    results = late(function, shapes, arrays, *args)
    return results, _tangents(function, results, arrays, args, tangents)


@with_own_settings
def _transpose(cotangents: Any, *leaves: Any, tree: Any, rank: int, options: Any, **_: Any) -> Any:
    function, arrays = dict(options)["function"], dict(options)["arrays"]
    linear = {k: leaf.aval for k, leaf in enumerate(leaves) if ad.is_undefined_primal(leaf)}
    given = {k: c for k, c in enumerate(cotangents) if not isinstance(c, ad.Zero)}
    if not given:
        return [None] * len(leaves)
    known = [None if k in linear else leaf for k, leaf in enumerate(leaves)]
    like = {k: jax.ShapeDtypeStruct(a.shape[rank:], a.dtype) for k, a in linear.items()}

    def transposed(chunk: int, _: System, known: list[Any], given: dict[int, Array]) -> Any:
        def forward(values: dict[int, Array]) -> dict[int, Array]:
            args = tree.unflatten(values.get(k, leaf) for k, leaf in enumerate(known))
            results = function(chunk, *args)
            return {k: results[k] for k in given}

        return jax.tree.leaves(jax.linear_transpose(forward, like)(given))

    def one(known: list[Any], given: dict[int, Array]) -> list[Array]:
        shapes = (value.shape for value in like.values())
        return late(transposed, shapes, 2 * arrays, tree.unflatten(known)[0], known, given)

    found = {}
    for (k, aval), result in zip(linear.items(), over_batch(one, rank)(known, given), strict=True):
        shared = [axis for axis in range(rank) if aval.shape[axis] == 1]
        found[k] = jnp.broadcast_to(result.sum(shared, keepdims=True), aval.shape)
    return [found.get(k) for k in range(len(leaves))]


ad.primitive_transposes[_late.primitive] = _transpose
