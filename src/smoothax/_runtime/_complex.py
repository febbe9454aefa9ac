"""The result for complex curves, from that for their real and imaginary parts."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from smoothax._arrays._compile import compiled
from smoothax._curves._parts import joined
from smoothax._interface._status import Status, first_status
from smoothax._interface._storage import replaced
from smoothax._selection._result import Fit

_FAILURES = Status.INVALID, Status.TOO_FEW_POINTS, Status.IMPRECISE, Status.EXTRAPOLATED


@compiled
def as_complex(result: Array | Fit) -> Array | Fit:
    if not isinstance(result, Fit):
        return joined(result)
    rank = result.values.ndim

    def one(array: Array, full: int = rank) -> Array:
        """What was chosen is the same for both parts, and what was given has no axis for them."""
        return array[0] if array.ndim == full else array

    def in_either(code: Status) -> tuple[Array, Status]:
        return (result.status == np.int32(code)).any(0), code

    penalty, failed = result.penalty, first_status(*map(in_either, _FAILURES))
    strengths, profile, weights, design = jax.tree.map(
        one, (penalty.strengths, penalty.profile, result.weights, result._design)
    )
    return replaced(
        result,
        values=joined(result.values),
        alpha=one(result.alpha, rank - 1),
        edf=result.edf[0],
        score=result.score.sum(0),
        scale=jnp.hypot(*result.scale) * np.sqrt(0.5).item(),
        penalty=replaced(penalty, strengths=strengths, profile=profile),
        status=jnp.where(failed > 0, failed, result.status.max(0)),
        weights=weights,
        _design=replaced(design, rank=rank - 1),
    )
