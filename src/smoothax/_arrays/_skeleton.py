"""A pytree, apart into its arrays and all else."""

import jax
import numpy as np
from jaxtyping import Array, PyTree

Leaves = list[Array | np.ndarray | np.generic | None]  # None where a leaf is no array

_ARRAYS = (np.ndarray, np.generic, jax.Array)


@jax.tree_util.register_static
class Skeleton(tuple):
    """A pytree without its arrays: its structure, and its other leaves."""

    def filled(self, arrays: Leaves) -> PyTree:
        tree, *static = self
        return tree.unflatten([s if a is None else a for a, s in zip(arrays, static, strict=True)])


def split(tree: PyTree) -> tuple[Leaves, Skeleton]:
    leaves, structure = jax.tree.flatten(tree)
    static = [None] * len(leaves)
    for i, leaf in enumerate(leaves):
        if type(leaf) is np.ndarray:
            # JAX remembers an array's dtype by its identity, even after x64 has been switched.
            leaves[i] = leaf.view()
        elif not isinstance(leaf, _ARRAYS):
            leaves[i], static[i] = None, leaf
    return leaves, Skeleton((structure, *static))
