"""Local polynomials on curves with gaps, each piece of which counts as a curve of its own."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from smoothax._arrays import _loops
from smoothax._arrays._compile import compiled, with_own_settings
from smoothax._arrays._indexing import next_mark, previous_mark, with_rank
from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import anywhere, constant, is_traced, known, namespace
from smoothax._curves._chunks import by_chunks
from smoothax._curves._curves import Curves
from smoothax._curves._layout import Layout
from smoothax._interface._checks import as_real
from smoothax._interpolation._offsets import Offsets
from smoothax._interpolation._polynomials import Pieces, Windows, combined

Rule = Callable[..., Windows]  # takes some arguments, and then the pieces and the array module


def piecewise(rule: Rule, arguments: tuple, values: Reals, sum_to_one: bool, axis: int) -> Array:
    """The values, combined in the windows of a rule. Only a batch with a NaN pays for gaps."""
    traced, rest = eqx.partition(arguments, is_traced)

    def whole(values: Reals, traced: PyTree) -> Array:
        arguments = eqx.combine(traced, rest)
        xp = namespace(arguments)
        windows = rule(*(arguments if xp is np else _narrowed(arguments, values.dtype)), None, xp)
        weights = [as_real(part, "x").astype(values.dtype) for part in windows.weights]
        return combined(values, windows._replace(weights=weights), sum_to_one, axis)

    def split(values: Reals, traced: PyTree) -> Array:
        arguments = _narrowed(eqx.combine(traced, rest), values.dtype)
        return _by_pieces(rule, arguments, values, sum_to_one, axis)

    if (host := known(constant(values))) is not None:  # which plain `grad` can still read
        return (split if np.isnan(host).any() else whole)(values, traced)

    @with_own_settings
    def either(values: Array, traced: PyTree) -> Array:
        # Without the checkpoints, a gradient would hold each branch's intermediates in both.
        branches = (functools.partial(jax.checkpoint(f), values, traced) for f in (split, whole))
        return _loops.cond(anywhere(~jnp.isfinite(values)), *branches)

    @jax.custom_jvp
    def transposable(values: Array, traced: PyTree) -> Array:
        """`either`, which `jax.linear_transpose` takes for `whole`: it has no values to look at."""

        def solve(_: object, given: tuple[Array, Array]) -> tuple[Array, Array]:
            return either(given[1], traced), given[1]

        given = whole(values, traced), values
        return lax.custom_linear_solve(lambda b: b, given, solve, lambda _, b: b)[0]

    transposable.defjvp(functools.partial(jax.jvp, either))
    return transposable(values, traced)


def _narrowed(arguments: tuple, dtype: np.dtype) -> tuple:
    def narrow(part: object) -> object:
        if isinstance(part, Offsets):
            return part.narrowed(dtype)
        return part.astype(dtype) if isinstance(part, np.ndarray | jax.Array) else part

    return tuple(map(narrow, arguments))


@compiled
def _by_pieces(rule: Rule, arguments: tuple, values: Array, sum_to_one: bool, axis: int) -> Array:
    """Each curve has windows of its own, which take many times its memory."""
    arrays, rest = eqx.partition(arguments, eqx.is_array)

    def of_chunk(curves: Curves, arrays: tuple) -> Array:
        seen, index = jnp.isfinite(curves.y), jnp.arange(curves.length, dtype=np.int32)
        first = jnp.where(seen, previous_mark(~seen, -1) + 1, index)
        last = jnp.where(seen, next_mark(~seen, curves.length) - 1, index)
        windows = rule(*eqx.combine(arrays, rest), Pieces(seen, first, last), jnp)
        filled = jnp.where(seen, curves.y, 0)  # so that no gradient is NaN
        return combined(filled, windows, sum_to_one, -1)

    curves = Curves(jnp.moveaxis(values, axis, -1), None, Layout())
    arrays = jax.tree.map(lambda a: with_rank(a, values.ndim), arrays)
    return jnp.moveaxis(by_chunks(jax.checkpoint(of_chunk), curves, 1, arrays), -1, axis)
