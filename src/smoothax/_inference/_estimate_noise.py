"""The noise of curves, estimated from the curves themselves."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from smoothax._checks import is_readable
from smoothax._compile import compiled
from smoothax._inference._contrasts import SHORTEST, local_contrasts
from smoothax._inference._noise_spectrum import FEWEST, STRONGEST, fit_model, pool, slow_limit
from smoothax._noise import AR1, AbstractNoise, White, astype, check_noise
from smoothax._smoothing import Curves, as_curves
from smoothax._status import Status


class NoiseEstimate(eqx.Module):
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
            f"status={Status(int(self.status)).name})"
        )


def estimate_noise(
    y: Float[ArrayLike, "*batch d"],
    noise: AbstractNoise = AR1(0.0),  # noqa: B008
    *,
    weights: Float[ArrayLike, "..."] | None = None,
    axis: int | None = None,
) -> NoiseEstimate:
    """Estimate the noise in y = signal + scale · noise / √weights, with no noise-only sample.

    Polynomials are projected out of short windows, and the model is fitted to the spectrum of what
    is left. Windows that hold a peak or a step are set aside, low frequencies are left out until
    the signal stops showing, and weak evidence of correlation is shrunk towards white noise.

    All curves share one correlation, on which each has a say in proportion to its points. `scale`
    is the root mean square of their scales. For one estimate per curve, use `jax.vmap`.

    Args:
        y: One curve, or a batch. NaN is a gap. Under `jit`, a curve with an infinite value or a
            bad weight is left out.
        noise: The family to fit, and the start of the search. `White()` gives only the scale.
        weights: Inverse relative variances, broadcast against `y`. Zero is a gap.
        axis: The axis along the curves. The default is the last.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import smoothax as sx
        >>> signal = jnp.sin(jnp.linspace(0, 20, 500))
        >>> y = signal + 0.2 * sx.AR1(0.6).sample(jax.random.key(0), (100, 500))
        >>> found = sx.estimate_noise(y)
        >>> print(f"{found.noise.rho:.1f} {found.scale:.1f}")
        0.6 0.2
    """
    check_noise(noise)
    curves = as_curves(y, weights, axis).inspected()
    if curves.y.size == 0:
        raise ValueError(f"`y` must hold a curve with points. Got shape {curves.y.shape}.")
    return _estimate(curves, astype(noise, curves.y.dtype), False)


def estimate(curves: Curves) -> AbstractNoise:
    """An AR(1) model for choosing alpha. It never raises on values.

    The correlation is capped at 1 − 3.5 / √d. On short curves, GCV with a correlation above that
    tends to smooth real features away, even where the correlation is right. It is also capped by
    `slow_limit`.
    """
    return _estimate(curves, astype(AR1(0.0), curves.y.dtype), True).noise


@compiled
def _estimate(given: Curves, noise: AbstractNoise, capped: bool) -> NoiseEstimate:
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
    heard = jnp.any(contrasts.freedom > 0, axis=1)
    units = jnp.where(heard | ~contrasts.enough, contrasts.unit, 0)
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
    status = np.int32(Status.OK)
    for condition, code in (
        (~converged, Status.NOT_CONVERGED),
        (at_bound, Status.AT_BOUND),
        (few, Status.TOO_FEW_POINTS),
        (contrasts.enough & (unit == 0), Status.CONSTANT),
        (invalid, Status.INVALID),
    ):
        status = jnp.where(condition, np.int32(code), status)
    return NoiseEstimate(noise, jnp.where(invalid, jnp.nan, scale), jnp.asarray(status))
