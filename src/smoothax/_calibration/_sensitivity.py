"""How the error of a calibration carries over to the smoothed curves."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from smoothax._arrays._compile import compiled
from smoothax._curves._curves import Curves
from smoothax._interface._status import Outcome, Status, any_status
from smoothax._interface._storage import replaced
from smoothax._noise import astype, ravel
from smoothax._penalty import Penalty
from smoothax._smoothing._smooth import smooth_one


@compiled
def jacobian(curves: Curves, penalty: Penalty, alpha: ArrayLike, scheme: str) -> Outcome[Array]:
    theta, unravel = ravel(astype(penalty.noise))
    curves, alpha = curves.at(alpha)

    def smoothed(theta: Float[Array, " k"]) -> tuple[Array, Array]:
        adapted = replaced(penalty, noise=unravel(theta))
        values = curves.layout.restored(
            curves.map(functools.partial(smooth_one, scheme=scheme), adapted, alpha)
        )
        return values, jnp.isfinite(values)

    columns, finite = jax.jacfwd(smoothed, has_aux=True)(theta)
    columns = jnp.where(finite[..., None], columns, jnp.nan)
    return Outcome(columns, any_status((~finite, Status.INVALID)))


@compiled
def propagated(columns: Float[Array, "*y k"], matrix: Float[Array, "k k"]) -> Float[Array, "*y"]:
    terms = columns[..., :, None] * matrix.astype(columns.dtype) * columns[..., None, :]
    return terms.sum((-2, -1))
