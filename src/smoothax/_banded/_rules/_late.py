"""Recurrences in plain JAX whose form is chosen when the platform and the batch are known.

A derivative rule is traced for one curve, before either is. So it names a recurrence, and the
derivatives and transposes of that are named in turn. Each runs in pieces, and keeps nothing for
the next.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import Array

from smoothax._banded._backends._portable import Portable
from smoothax._banded._batch import over_batch
from smoothax._banded._rules._primitive import Operation
from smoothax._banded._system import System, Toeplitz
from smoothax._compile import with_own_settings
from smoothax._linalg import partial_jvp


class Recurrence(NamedTuple):
    """A function of one curve, and what a back end needs to know to run it on a batch.

    Attributes:
        function: Takes a form of the portable back end for one curve, a system, and other arrays.
        arrays: About how many it holds of a curve's length.
        swept: Whether it can take either form. Otherwise it gets the one that has a `chunk`.
    """

    function: Callable[..., Sequence[Array]]
    arrays: int
    swept: bool

    @staticmethod
    def of(function: Callable[..., Any], args: Any, swept: bool = False) -> "Recurrence":
        """Its memory is the square of the size of its state, a few times over."""
        size = sum(a.width for a in args if type(a) is System)
        size += sum(a.inflow.shape[-1] for a in args if type(a) is Toeplitz)
        return Recurrence(function, 2 * (1 + size) ** 2, swept)

    def __call__(self, like: Iterable[Any], *args: Any) -> list[Array]:
        """Its results, which have the shapes of those in `like`."""
        return _late(*args, recurrence=self, shapes=tuple(result.shape for result in like))

    def run(self, back_end: Any, *args: Any, rank: int) -> list[Array]:
        return Portable(back_end.plan).mapped(*self, *args, rank=rank)

    def derived(self, function: Callable[..., Any]) -> "Recurrence":
        return Recurrence(function, 2 * self.arrays, self.swept)

    def tangents(self, results: Any, args: Any, tangents: Any) -> list[Array]:
        def derivative(form: Any, *both: Any) -> Any:
            *args, tangents = both
            return partial_jvp(lambda a: list(self.function(form, *a)), tuple(args), tangents)[1]

        return self.derived(derivative)(results, *args, tangents)


def late_jvp(operation: Operation, function: Callable[..., Any], swept: bool = False) -> None:
    """Differentiate an operation as `function(form, *args, **options)`, which equals it."""

    @operation.def_jvp
    def rule(args: Any, tangents: Any, **options: Any) -> Any:
        recurrence = Recurrence.of(lambda *args: function(*args, **options), args, swept)
        results = operation(*args, **options)
        return results, recurrence.tangents(results, args, tangents)


_late = Operation(
    "late",
    lambda *_, recurrence, shapes: shapes,
    lambda *args, recurrence, shapes, rank: recurrence.run(*args, rank=rank),
)


@_late.def_jvp
def _late_jvp(args: Any, tangents: Any, *, recurrence: Recurrence, shapes: Any) -> Any:
    results = _late(*args, recurrence=recurrence, shapes=shapes)
    return results, recurrence.tangents(results, args, tangents)


@with_own_settings
def _transpose(cotangents: Any, *leaves: Any, tree: Any, rank: int, options: Any, **_: Any) -> Any:
    recurrence = dict(options)["recurrence"]
    linear = {k: leaf.aval for k, leaf in enumerate(leaves) if ad.is_undefined_primal(leaf)}
    given = {k: c for k, c in enumerate(cotangents) if not isinstance(c, ad.Zero)}
    if not given:
        return [None] * len(leaves)
    known = [None if k in linear else leaf for k, leaf in enumerate(leaves)]
    like = {k: jax.ShapeDtypeStruct(a.shape[rank:], a.dtype) for k, a in linear.items()}

    def transposed(form: Any, *both: Any) -> Any:
        *args, given = both
        known = tree.flatten_up_to(tuple(args))

        def forward(values: dict[int, Array]) -> dict[int, Array]:
            args = tree.unflatten(values.get(k, leaf) for k, leaf in enumerate(known))
            results = recurrence.function(form, *args)
            return {k: results[k] for k in given}

        return jax.tree.leaves(jax.linear_transpose(forward, like)(given))

    def one(known: list[Any], given: dict[int, Array]) -> list[Array]:
        return recurrence.derived(transposed)(like.values(), *tree.unflatten(known), given)

    found = {}
    for (k, aval), result in zip(linear.items(), over_batch(one, rank)(known, given), strict=True):
        shared = [axis for axis in range(rank) if aval.shape[axis] == 1]
        found[k] = jnp.broadcast_to(result.sum(shared, keepdims=True), aval.shape)
    return [found.get(k) for k in range(len(leaves))]


ad.primitive_transposes[_late.primitive] = _transpose
