"""The log-determinant, and what the bands of the inverse give, in O(d)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from smoothax._banded import _covariance
from smoothax._banded._backends import is_parallel
from smoothax._banded._rules._primitive import Operation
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
    (logdet, trace, toeplitz_trace), values = _invert(system, toeplitz, diagonal=diagonal)
    return Inverse(logdet + system.logdet_of_steps(), trace, toeplitz_trace, values)


def pivot_variances(system: System) -> Float[Array, " d"]:
    """1 / each point's pivot: its variance under A⁻¹, given all later points.

    On an uneven grid they lack a factor that depends on the steps alone.
    """
    band, root = factorise(system)
    return jnp.append(band[system.width :, -1], jnp.diag(root)[::-1] ** 2)


_invert = Operation(
    "invert", lambda system, _, diagonal: [(3,), (system.length if diagonal else 0,)]
)


@_invert.def_definition
def _invert_definition(system: System, toeplitz: Toeplitz, *, diagonal: bool) -> list[Array]:
    factor = factorise(system)
    totals, values = _covariance.invert(system, factor, toeplitz, is_parallel(system.backend))
    return [totals, values if diagonal else values[:0]]
