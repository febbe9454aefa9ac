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

_WORST_FIRST = "INVALID TOO_FEW_POINTS IMPRECISE EXTRAPOLATED UNRESOLVED AT_BOUND"


@compiled
def as_complex(result: Array | Fit) -> Array | Fit:
    if not isinstance(result, Fit):
        return joined(result)
    rank = result.values.ndim

    def one(array: Array, full: int = rank) -> Array:
        """What was chosen is the same for both parts, and what was given has no axis for them."""
        return array[0] if array.ndim == full else array

    penalty, codes = result.penalty, (Status[name] for name in _WORST_FIRST.split())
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
        status=first_status(*(((result.status == np.int32(c)).any(0), c) for c in codes)),
        weights=weights,
        _design=replaced(design, rank=rank - 1),
    )
