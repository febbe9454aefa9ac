"""Recurrences in plain JAX whose form is chosen when the platform and the batch are known.

A derivative rule is traced for one curve, before either is. So it names a recurrence, and the
derivatives and transposes of that are named in turn. Each runs in pieces, and keeps nothing for
the next. A first derivative may have a shortcut through the back end's own sweeps.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import Array, PyTree

from smoothax._arrays._compile import with_own_settings
from smoothax._arrays._linalg import partial_jvp
from smoothax._banded._backends import BackEnd
from smoothax._banded._backends._portable import Form, Portable
from smoothax._banded._batch import batch_shape, over_batch
from smoothax._banded._rules._primitive import Operation, Shape, only_if
from smoothax._banded._system import System, Toeplitz

# Takes a back end, the arguments, cotangents by the result's index, a tree that is None where no
# gradient is wanted, and the batch's rank. Gives the other leaves' gradients, or else None.
Pullback = Callable[[BackEnd, PyTree, dict[int, Array], PyTree, int], list[Array] | None]
Function = Callable[..., Sequence[Array]]


@dataclasses.dataclass(frozen=True)  # JAX refers weakly to callables, and cannot to a tuple
class Recurrence:
    """A function of one curve, and what a back end needs to know to run it on a batch.

    Attributes:
        function: Takes a form of the portable back end for one curve, a system, and other arrays.
        arrays: About how many it holds of a curve's length.
        swept: Whether it can take either form. Otherwise it gets the one that has a `chunk`.
        shortcut: Gives the same for a batch, from a back end and the arguments; or else None.
        pullback: For a derivative, a shortcut to its transpose.
    """

    function: Function
    arrays: int
    swept: bool
    shortcut: Callable[..., list[Array] | None] | None = None
    pullback: Pullback | None = None

    @staticmethod
    def of(function: Function, args: Sequence[PyTree], swept: bool = False) -> "Recurrence":
        """Its memory is the square of the size of its state, a few times over."""
        size = sum(a.width for a in args if type(a) is System)
        size += sum(a.inflow.shape[-1] for a in args if type(a) is Toeplitz)
        return Recurrence(function, 2 * (1 + size) ** 2, swept)

    def __call__(self, like: Iterable[Array | jax.ShapeDtypeStruct], *args: PyTree) -> list[Array]:
        """Its results, which have the shapes of those in `like`."""
        return _late(*args, recurrence=self, shapes=tuple(result.shape for result in like))

    def run(self, back_end: BackEnd, *args: PyTree, rank: int) -> list[Array]:
        found = self.shortcut and self.shortcut(back_end, *args, rank=rank)
        plain = Portable(back_end.plan)
        return found or plain.mapped(self.function, self.arrays, self.swept, *args, rank=rank)

    def derived(self, function: Function, *shortcuts: Any) -> "Recurrence":
        return Recurrence(function, 2 * self.arrays, self.swept, *shortcuts)

    def tangents(
        self, results: list[Array], args: PyTree, tangents: PyTree, pullback: Pullback | None = None
    ) -> list[Array]:
        def derivative(form: Form, *both: PyTree) -> list[Array]:
            *args, tangents = both
            return partial_jvp(lambda a: list(self.function(form, *a)), tuple(args), tangents)[1]

        shortcut = None
        if pullback and all(result.ndim == 0 or result.size == 0 for result in results):
            shortcut = functools.partial(_by_gradients, pullback, [r.shape for r in results])
        return self.derived(derivative, shortcut, pullback)(results, *args, tangents)


def _by_gradients(
    pullback: Pullback, shapes: list[Shape], back_end: BackEnd, *both: PyTree, rank: int
) -> list[Array] | None:
    """The tangents of some scalars, each from its gradient. XLA drops those that are not used."""
    (*args, tangents), batch = both, batch_shape(both, rank)
    found, dots = [], jax.tree.leaves(tangents)
    for k, shape in enumerate(shapes):
        found.append(jnp.zeros(batch + shape, dots[0].dtype))
        if not shape:
            one = jnp.ones((1,) * rank, dots[0].dtype)
            if (gradients := pullback(back_end, tuple(args), {k: one}, tangents, rank)) is None:
                return None
            products = map(jnp.multiply, gradients, dots)
            found[k] += sum(a.sum(range(rank, a.ndim)) for a in products)
    return found


def late_jvp(
    operation: Operation,
    function: Function,
    swept: bool = False,
    pullback: Pullback | None = None,
    succeeded: Callable[..., Array] | None = None,
) -> None:
    """Differentiate an operation as `function(form, *args, **options)`, which equals it.

    `succeeded` tells from a curve's results whether it is to have derivatives in the system.
    """

    @operation.def_jvp
    def rule(args: PyTree, tangents: PyTree, **options: object) -> tuple[list[Array], list[Array]]:
        recurrence = Recurrence.of(lambda *args: function(*args, **options), args, swept)
        results = operation(*args, **options)
        if succeeded is not None:
            # Only the system's tangents are masked: the results are linear in the curve.
            tangents = only_if(succeeded(*results), tangents[0]), *tangents[1:]
        return results, recurrence.tangents(results, args, tangents, pullback)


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

    def transposed(form: Form, *both: PyTree) -> list[Array]:
        *args, given = both
        known = tree.flatten_up_to(tuple(args))

        def forward(values: dict[int, Array]) -> dict[int, Array]:
            args = tree.unflatten(values.get(k, leaf) for k, leaf in enumerate(known))
            results = recurrence.function(form, *args)
            return {k: results[k] for k in given}

        return jax.tree.leaves(jax.linear_transpose(forward, like)(given))

    def shortcut(back_end: BackEnd, *both: PyTree, rank: int) -> list[Array] | None:
        *args, _, given = both
        moving = tree.unflatten(like.get(k) for k in range(len(known)))[-1]
        return recurrence.pullback and recurrence.pullback(
            back_end, tuple(args), given, moving, rank
        )

    def one(known: list[Array | None], given: dict[int, Array]) -> list[Array]:
        derived = recurrence.derived(transposed, shortcut)
        return derived(like.values(), *tree.unflatten(known), given)

    found = {}
    for (k, aval), result in zip(linear.items(), over_batch(one, rank)(known, given), strict=True):
        shared = [axis for axis in range(rank) if aval.shape[axis] == 1]
        found[k] = jnp.broadcast_to(result.sum(shared, keepdims=True), aval.shape)
    return [found.get(k) for k in range(len(leaves))]


ad.primitive_transposes[_late.primitive] = _transpose
