"""Keeps a batch that is sharded over its curves sharded through an operation."""

import functools
from collections.abc import Callable, Sequence

import jax
from jax.core import ShapedArray
from jax.experimental.custom_partitioning import custom_partitioning
from jax.sharding import Mesh, NamedSharding, PartitionSpec

Run = Callable[..., Sequence[jax.Array]]
Shards = Sequence[jax.ShapeDtypeStruct]


def per_shard(
    run: Run, operands: Sequence[ShapedArray], results: Sequence[ShapedArray], rank: int
) -> Run:
    """`run`, with a rule that lets each device apply it to its own curves.

    Batch axes may be split, except where an operand is shared. Everything else is replicated.
    """
    batch, whole = results[0].shape[:rank], []

    def factors(array: ShapedArray) -> str:
        names = []
        for axis, size in enumerate(array.shape):
            if axis < rank and size == batch[axis] > 1:
                names.append(f"curves{axis}")
            else:
                whole.append(f"whole{len(whole)}")
                names.append(whole[-1])
        return " ".join(names)

    def partition(mesh: Mesh, operands: Shards, results: Shards) -> tuple[object, ...]:
        spec = getattr(results[0].sharding, "spec", ())

        def sharding(array: jax.ShapeDtypeStruct) -> NamedSharding:
            split = zip(spec, array.shape[:rank], strict=False)
            return NamedSharding(mesh, PartitionSpec(*(s if n > 1 else None for s, n in split)))

        return mesh, unmeshed, list(map(sharding, results)), tuple(map(sharding, operands))

    def unmeshed(*arrays: jax.Array) -> Sequence[jax.Array]:
        """On one device's part, the mesh of an enclosing `set_mesh` no longer applies."""
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            return run(*arrays)

    rule = " -> ".join(", ".join(map(factors, arrays)) for arrays in (operands, results))
    function = custom_partitioning(jax.jit(run))  # `jit` holds the constants, which it would refuse
    function.def_partition(partition, sharding_rule=rule, need_replication_factors=tuple(whole))
    return function


@functools.cache
def partitioning_marker() -> object:
    """A jaxpr for an operation to carry as a parameter, or None if there is only one device.

    `per_shard` needs the devices, which JAX passes to a lowering only if it has seen a
    `custom_partitioning` somewhere in the program.
    """
    if jax.device_count() == 1:
        return None
    function = custom_partitioning(lambda x: x)
    function.def_partition(None, sharding_rule="i -> i")
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        return jax.make_jaxpr(function)(jax.ShapeDtypeStruct((1,), "float32"))
