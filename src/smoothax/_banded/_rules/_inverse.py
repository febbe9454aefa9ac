"""The log-determinant, and what the bands of the inverse give, in O(d)."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from smoothax._banded import _sweeps
from smoothax._banded._batch import batch_shape, by_gaps, shared_unless_gapped
from smoothax._banded._rules._late import late_jvp
from smoothax._banded._rules._primitive import Operation
from smoothax._banded._rules._solve import factorise, solve_states
from smoothax._banded._system import Curve, System, Toeplitz


class Inverse(NamedTuple):
    """log det A, tr(A⁻¹W), tr(A⁻¹ √W T √W) and, if asked for, diag(A⁻¹). NaN if A is singular."""

    logdet: Float[Array, ""]
    trace: Float[Array, ""]
    toeplitz_trace: Float[Array, ""]
    diagonal: Float[Array, " _d"]


def invert(system: System, toeplitz: Toeplitz | None = None, *, diagonal: bool = False) -> Inverse:
    """Summaries of A⁻¹, with T the identity unless `toeplitz` is given."""
    toeplitz = toeplitz or Toeplitz.identity(system.rows.dtype)
    (logdet, trace, toeplitz_trace), values = _invert(system, toeplitz, diagonal=diagonal)
    return Inverse(logdet + system.logdet_of_steps(), trace, toeplitz_trace, values)


def assess(
    system: System, y: Curve, toeplitz: Toeplitz, *, rough: bool, diagonal: bool = False
) -> tuple[Inverse, Float[Array, " 2"]]:
    """`invert`, and the two sums that `solve` minimises, from one factorisation.

    The second sum is 0 unless `rough`. Both are finite, and mean nothing, if A is singular.
    """
    totals, values = _assess(system, y, toeplitz, rough=rough, diagonal=diagonal)
    return Inverse(totals[0] + system.logdet_of_steps(), totals[1], totals[2], values), totals[3:]


def pivot_variances(system: System) -> Float[Array, " d"]:
    """1 / each point's pivot: its variance under A⁻¹, given all later points.

    On an uneven grid they lack a factor that depends on the steps alone.
    """
    band, root = factorise(system)
    return jnp.append(band[system.width :, -1], jnp.diag(root)[::-1] ** 2)


def _run_invert(back_end: Any, system: System, toeplitz: Toeplitz, **options: Any) -> Any:
    return shared_unless_gapped(
        lambda system: back_end.invert(system, toeplitz, **options),
        system,
        toeplitz,
        options["rank"],
    )


def _run_assess(
    back_end: Any, system: System, y: Array, toeplitz: Toeplitz, *, rough: bool, **options: Any
) -> Any:
    bare, rank = system.replace(gaps=None), options["rank"]
    shape = batch_shape((system, y, toeplitz), rank)

    def each() -> Any:
        return tuple(back_end.assess(system, y, toeplitz, rough=rough, **options))

    def shared() -> Any:
        totals, values = back_end.invert(bare, toeplitz, **options)
        norms = back_end.norms(bare, y, rough=rough, rank=rank)
        parts = [jnp.broadcast_to(a, shape + a.shape[rank:]) for a in (totals, norms)]
        return jnp.concatenate(parts, -1), values

    can_share = batch_shape((bare, toeplitz), rank) != shape
    if can_share and back_end.shares(system, math.prod(shape), rank):
        return by_gaps(system, each, shared, shape)
    return each()


def _shapes(totals: int) -> Any:
    return lambda system, *_, diagonal, **__: [(totals,), (system.length if diagonal else 0,)]


_invert = Operation("invert", _shapes(3), _run_invert)
_assess = Operation("assess", _shapes(5), _run_assess)


@_assess.def_definition
def _assess_definition(
    system: System, y: Curve, toeplitz: Toeplitz, *, rough: bool, diagonal: bool
) -> list[Array]:
    totals, values = _invert(system, toeplitz, diagonal=diagonal)
    return [jnp.append(totals, _sweeps.norms(system, y, solve_states(system, y, rough))), values]


def _invert_definition(form: Any, system: System, toeplitz: Toeplitz, *, diagonal: bool) -> Any:
    return form.invert(system, factorise(system), toeplitz, diagonal=diagonal)


late_jvp(_invert, _invert_definition, swept=True)
