"""Makes a JAX primitive of an operation on one curve's system.

`vmap` adds a leading axis to every operand, of size 1 where the operand is shared. So the back end
sees the whole batch and what it shares, while derivative rules are written for one curve.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

from smoothax._arrays import _programs
from smoothax._arrays._compile import with_own_settings
from smoothax._arrays._linalg import partial_jvp
from smoothax._arrays._loops import varying_alike
from smoothax._banded._backends import implementation
from smoothax._banded._batch import batch_shape, over_batch
from smoothax._banded._rules._sharding import partitioning_marker, per_shard
from smoothax._interface._checks import check_fixed

Rule = Callable[..., Any]
Shape = tuple[int, ...]

_PLAIN_EQUATIONS = 500  # about what an operation grows to without the kernel


def only_if(succeeded: Array, tangents: PyTree) -> PyTree:
    """So that a curve that failed adds nothing to the gradient of what it shares: no 0 × NaN."""
    return jax.tree.map(lambda tangent: jnp.where(succeeded, tangent, 0), tangents)


class Operation:
    """A primitive that takes pytrees, the first of them a `System`, and returns a list of arrays.

    Args:
        name: Its name in jaxprs.
        shapes: `shapes(*args, **options)` gives the shapes of one curve's results.
        run: `run(back_end, *args, rank=rank, **options)` computes a batch of them. The default is
            the back end's function of this name.
    """

    def __init__(self, name: str, shapes: Rule, run: Rule | None = None) -> None:
        self.shapes = shapes
        self.run = run or (lambda back_end, *a, **k: getattr(back_end, name)(*a, **k))
        self.primitive = primitive = Primitive(f"smoothax_{name}")
        primitive.multiple_results = True
        static = "tree", "rank", "options", "partitioning_marker"
        primitive.def_impl(with_own_settings(jax.jit(primitive.bind, static_argnames=static)))
        primitive.def_abstract_eval(self._abstract)
        batching.fancy_primitive_batchers[primitive] = self._batch
        mlir.register_lowering(primitive, functools.partial(self._lower, False))
        mlir.register_lowering(primitive, functools.partial(self._lower, True), platform="cpu")

    def __call__(self, *args: PyTree, **options: object) -> Any:
        leaves, tree = jax.tree.flatten(args)
        leaves = varying_alike(leaves)
        return self.primitive.bind(
            *leaves,
            tree=tree,
            rank=0,
            options=tuple(options.items()),
            partitioning_marker=partitioning_marker(),
        )

    def def_jvp(self, rule: Rule) -> Rule:
        """Register `rule(args, tangents, **options)`, in which a zero tangent is None."""

        def jvp(
            primals: Any, tangents: Any, *, tree: Any, rank: int, options: Any, **_: object
        ) -> tuple[list[Array], list[Array | ad.Zero]]:
            def one(primals: list[Array], tangents: list[Array | None]) -> tuple[list[Array], ...]:
                results, dots = rule(
                    tree.unflatten(primals), tree.unflatten(tangents), **dict(options)
                )
                return list(results), list(dots)

            tangents = [None if isinstance(t, ad.Zero) else t for t in tangents]
            results, dots = over_batch(one, rank)(list(primals), tangents)
            zeros = (ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results)
            return results, [z if dot is None else dot for z, dot in zip(zeros, dots, strict=True)]

        ad.primitive_jvps[self.primitive] = with_own_settings(jvp)
        return rule

    def def_definition(self, definition: Rule) -> Rule:
        """Differentiate the operation as `definition(*args, **options)`, which equals it."""

        def rule(args: PyTree, tangents: PyTree, **options: object) -> tuple[PyTree, PyTree]:
            return partial_jvp(lambda args: definition(*args, **options), args, tangents)

        self.def_jvp(rule)
        return definition

    def def_transpose(self, rule: Rule) -> Rule:
        """Register `rule(cotangent, *other_args, like=shape, **options)`.

        The operation is linear in its last argument, which has that shape for one curve.
        """

        def transpose(
            cotangents: Any, *leaves: Any, tree: Any, rank: int, options: Any, **_: object
        ) -> Sequence[Array | None]:
            *known, linear = leaves
            if isinstance(cotangents[0], ad.Zero):
                return [None] * len(leaves)
            shape = linear.aval.shape
            # Under `linear_transpose` the curve that would mark the gaps is unknown, and has none.
            known = [None if ad.is_undefined_primal(leaf) else leaf for leaf in known]

            def one(cotangent: Array, known: list[Array | None]) -> Array:
                args = tree.unflatten([*known, None])[:-1]
                return rule(cotangent, *args, like=shape[rank:], **dict(options))

            result = over_batch(one, rank)(cotangents[0], known)
            shared = [axis for axis in range(rank) if shape[axis] != result.shape[axis]]
            return [*[None] * len(known), result.sum(shared, keepdims=True)]

        ad.primitive_transposes[self.primitive] = with_own_settings(transpose)
        return rule

    def _abstract(self, *avals: Any, tree: Any, rank: int, options: Any, **_: Any) -> Any:
        cores = tree.unflatten(jax.ShapeDtypeStruct(a.shape[rank:], a.dtype) for a in avals)
        batch, dtype = batch_shape(avals, rank), avals[0].dtype
        if any(aval.dtype != dtype for aval in avals):
            raise TypeError(f"{self.primitive} needs one dtype. Got {avals}.")
        shapes = self.shapes(*cores, **dict(options))
        unsplit = avals[0].sharding.update(spec=jax.P())
        return [
            avals[0].update(batch + shape, weak_type=False, sharding=unsplit) for shape in shapes
        ]

    def _batch(self, _: Any, leaves: Any, axes: Any, *, rank: int, **params: Any) -> Any:
        if all(axis is None for axis in axes):
            results = self.primitive.bind(*leaves, rank=rank, **params)
            return results, [None] * len(results)
        leaves = [
            jnp.expand_dims(leaf, 0) if axis is None else jnp.moveaxis(leaf, axis, 0)
            for leaf, axis in zip(leaves, axes, strict=True)
        ]
        check_fixed(tuple({leaf.shape[0] for leaf in leaves} - {1}), "The batch of `vmap`")
        results = self.primitive.bind(*leaves, rank=rank + 1, **params)
        return results, [0] * len(results)

    @with_own_settings
    def _lower(
        self, on_cpu: bool, context: Any, *values: Any, tree: Any, rank: int, options: Any, **_: Any
    ) -> Any:
        def run(*leaves: Array) -> list[Array]:
            if 0 in batch_shape(leaves, rank):
                return [jnp.zeros(aval.shape, aval.dtype) for aval in context.avals_out]
            args = tree.unflatten(leaves)
            back_end = implementation(args[0].backend, on_cpu)
            _programs.charge(0 if on_cpu and args[0].backend == "native" else _PLAIN_EQUATIONS)
            return jax.tree.leaves(self.run(back_end, *args, rank=rank, **dict(options)))

        # From here on, what varies between devices is of no concern.
        operands = [ShapedArray(aval.shape, aval.dtype) for aval in context.avals_in]
        batch = batch_shape(operands, rank)
        split = (
            math.prod(batch) > 1
            and getattr(context.module_context.axis_context, "num_devices", 1) > 1
        )
        function = per_shard(run, operands, context.avals_out, rank) if split else run
        return mlir.lower_fun(function)(context.replace(avals_in=operands), *values)
