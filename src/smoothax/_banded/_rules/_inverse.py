"""The log-determinant, and what the bands of the inverse give, in O(d)."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from smoothax._arrays._linalg import partial_jvp
from smoothax._arrays._shapes import Curve
from smoothax._banded._backends import BackEnd
from smoothax._banded._batch import batch_shape, by_gaps, shared_unless_gapped
from smoothax._banded._rules._late import late_jvp
from smoothax._banded._rules._norms import norms_tangent
from smoothax._banded._rules._primitive import Operation, Rule
from smoothax._banded._rules._pullback import pullback
from smoothax._banded._rules._solve import factorise
from smoothax._banded._system import System, Toeplitz


class Inverse(NamedTuple):
    """log det A, tr(A⁻¹W), tr(A⁻¹ √W T √W) and, if asked for, diag(A⁻¹). NaN if A is singular."""

    logdet: Float[Array, ""]
    trace: Float[Array, ""]
    toeplitz_trace: Float[Array, ""]
    diagonal: Float[Array, " _d"]


def invert(system: System, toeplitz: Toeplitz | None = None, *, diagonal: bool = False) -> Inverse:
    """Summaries of A⁻¹, with T the identity unless `toeplitz` is given."""
    toeplitz = toeplitz or Toeplitz.identity(system.rows.dtype)
    logdet, *rest = _invert(system, toeplitz, diagonal=diagonal)
    return Inverse(logdet + system.logdet_of_steps(), *rest)


def assess(
    system: System, y: Curve, toeplitz: Toeplitz, *, rough: bool, diagonal: bool = False
) -> tuple[Inverse, Float[Array, " 2"]]:
    """`invert`, and the two sums that `solve` minimises, from one factorisation.

    The second sum is 0 unless `rough`. Both are finite, and mean nothing, if A is singular.
    """
    logdet, *rest, norms = _assess(system, y, toeplitz, rough=rough, diagonal=diagonal)
    return Inverse(logdet + system.logdet_of_steps(), *rest), norms


def pivot_variances(system: System) -> Float[Array, " d"]:
    """1 / each point's pivot: its variance under A⁻¹, given all later points.

    On an uneven grid they lack a factor that depends on the steps alone.
    """
    band, root = factorise(system)
    return jnp.append(band[system.width :, -1], jnp.diag(root)[::-1] ** 2)


def _run_invert(back_end: BackEnd, system: System, toeplitz: Toeplitz, **options: Any) -> Any:
    def invert(system: System) -> tuple[Array, Array]:
        return back_end.invert(system, toeplitz, **options)

    return _apart(*shared_unless_gapped(invert, system, toeplitz, options["rank"]))


def _run_assess(
    back_end: BackEnd, system: System, y: Array, toeplitz: Toeplitz, *, rough: bool, **options: Any
) -> list[Array]:
    bare, rank = system.replace(gaps=None), options["rank"]
    shape = batch_shape((system, y, toeplitz), rank)

    def each() -> tuple[Array, ...]:
        return tuple(back_end.assess(system, y, toeplitz, rough=rough, **options))

    def shared() -> tuple[Array, ...]:
        totals, values = back_end.invert(bare, toeplitz, **options)
        norms = back_end.norms(bare, y, rough=rough, rank=rank)
        parts = [jnp.broadcast_to(a, shape + a.shape[rank:]) for a in (totals, norms)]
        return jnp.concatenate(parts, -1), values

    can_share = batch_shape((bare, toeplitz), rank) != shape
    can_share = can_share and back_end.shares(system, math.prod(shape), rank)
    totals, values = by_gaps(system, each, shared, shape) if can_share else each()
    return [*_apart(totals, values), totals[..., 3:]]


def _apart(totals: Array, diagonal: Array) -> list[Array]:
    """As results of their own, so that a gradient works only on those that were used."""
    return [totals[..., 0], totals[..., 1], totals[..., 2], diagonal]


def _shapes(*more: tuple[int]) -> Rule:
    return lambda system, *_, diagonal, **__: [(), (), (), (system.length * diagonal,), *more]


_invert = Operation("invert", _shapes(), _run_invert)
_assess = Operation("assess", _shapes((2,)), _run_assess)


@_assess.def_jvp
def _assess_jvp(args: Any, tangents: Any, *, rough: bool, diagonal: bool) -> Any:
    dots = partial_jvp(lambda both: _invert(*both, diagonal=diagonal), args[::2], tangents[::2])[1]
    (system, y, _), (dot, y_dot, _) = args, tangents
    results = _assess(*args, rough=rough, diagonal=diagonal)
    return results, [*dots, norms_tangent(system, y, dot, y_dot, rough)]


def _invert_definition(form: Any, system: System, toeplitz: Toeplitz, *, diagonal: bool) -> Any:
    return _apart(*form.invert(system, factorise(system), toeplitz, diagonal=diagonal))


late_jvp(_invert, _invert_definition, swept=True, pullback=pullback)
