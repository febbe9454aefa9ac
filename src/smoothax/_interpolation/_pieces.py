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
from smoothax._arrays._indexing import next_mark, previous_mark
from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import anywhere, constant, is_traced, known, namespace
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
        branches = (functools.partial(f, values, traced) for f in (jax.checkpoint(split), whole))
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
    seen = jnp.moveaxis(finite := jnp.isfinite(values), axis, -1)
    d, index = seen.shape[-1], jnp.arange(seen.shape[-1], dtype=np.int32)
    first = jnp.where(seen, previous_mark(~seen, -1) + 1, index)
    last = jnp.where(seen, next_mark(~seen, d) - 1, index)
    windows = rule(*arguments, Pieces(seen, first, last), jnp)
    return combined(jnp.where(finite, values, 0), windows, sum_to_one, axis)  # no NaN in gradients
