"""The noise of curves, estimated from the curves themselves."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from smoothax._compile import compiled, is_readable
from smoothax._estimation._contrasts import SHORTEST, local_contrasts
from smoothax._estimation._spectrum import FEWEST, STRONGEST, fit_model, pool, slow_limit
from smoothax._noise import AR1, AbstractNoise, White, astype
from smoothax._smoothing._curves import Curves
from smoothax._status import Status, first_status
from smoothax._storage import Stored, public, widening
from smoothax._summaries import statuses


@public
@widening("scale")
class NoiseEstimate(Stored):
    """The result of `estimate_noise`.

    Attributes:
        noise: The fitted model, of the family that was asked for.
        scale: The standard deviation of the noise at a point of weight 1.
        status: A `Status` code. With `TOO_FEW_POINTS`, or `CONSTANT` for curves that have no
            noise, `noise` is as white as its family allows. `AT_BOUND` means that the correlation
            is too strong to tell from signal. `INVALID` means that no curve was usable, or that
            the starting model was not valid.
    """

    noise: AbstractNoise
    scale: Float[Array, ""]
    status: Int[Array, ""]

    def __repr__(self) -> str:
        if not is_readable(self) or np.ndim(self.scale):
            return eqx.tree_pformat(self)
        return (
            f"NoiseEstimate(noise={self.noise!r}, scale={float(self.scale):.4g}, "
            f"status={statuses(self.status)})"
        )


def estimate(curves: Curves) -> AbstractNoise:
    """An AR(1) model for choosing alpha. It never raises on values.

    The correlation is capped at 1 − 3.5 / √d. On short curves, GCV with a correlation above that
    tends to smooth real features away, even where the correlation is right. It is also capped by
    `slow_limit`.
    """
    return estimate_all(curves, astype(AR1(0.0), curves.y.dtype), True).noise


@compiled
def estimate_all(given: Curves, noise: AbstractNoise, capped: bool) -> NoiseEstimate:
    curves, d = given.arranged(), given.length
    rows, relative = curves.y.reshape(-1, d), None
    if given.weights is not None:
        relative = jnp.broadcast_to(curves.weights, curves.y.shape).reshape(-1, d)
    observed, invalid = None, False
    if relative is not None or curves.gapped:
        observed, bad = ~jnp.isnan(rows), jnp.isinf(rows)
        if relative is not None:
            observed &= relative > 0
            bad = (bad & observed) | ~((relative >= 0) & (relative < jnp.inf))
        bad = bad.any(axis=1, keepdims=True)
        observed, invalid = observed & ~bad, bad.all()

    contrasts = local_contrasts(rows, observed, relative)
    # Variances are pooled in the largest unit, so that no square overflows.
    has_noise = jnp.any(contrasts.freedom > 0, axis=1)
    units = jnp.where(has_noise | ~contrasts.enough, contrasts.unit, 0)
    unit = units.max()
    squared_units = (units / jnp.where(unit > 0, unit, 1)) ** 2
    spectrum = pool(contrasts, squared_units, any_shape=type(noise) not in (AR1, White))
    few = (spectrum.freedom[0] < FEWEST) | (d < SHORTEST)
    cap = STRONGEST
    if capped:
        cap = jnp.minimum(slow_limit(spectrum), min(max(1 - 3.5 / math.sqrt(d), 0.1), 0.94))
    noise, variance, at_bound, converged = fit_model(noise, spectrum, few, cap)

    # With no residual at all, half the range of the data has to stand for the scale.
    scale = unit * jnp.sqrt(jnp.where(variance == 0, 1, variance))
    invalid |= jnp.isnan(scale)
    status = first_status(
        (invalid, Status.INVALID),
        (contrasts.enough & (unit == 0), Status.CONSTANT),
        (few, Status.TOO_FEW_POINTS),
        (at_bound, Status.AT_BOUND),
        (~converged, Status.NOT_CONVERGED),
    )
    return NoiseEstimate(noise, jnp.where(invalid, jnp.nan, scale), status)
