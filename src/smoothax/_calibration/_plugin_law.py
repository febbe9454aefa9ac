"""The law of the roughness statistic when its stencils come from a calibration."""

import jax.numpy as jnp
from jaxtyping import ArrayLike, Float

from smoothax._arrays._linalg import product
from smoothax._calibration._moments import influence, with_scale
from smoothax._calibration._result import Calibration, check_calibration
from smoothax._calibration._roughness import Law, check_strengths
from smoothax._interface._checks import positive, scalar
from smoothax._interface._storage import in_research


@in_research
def plugin_roughness_law(
    calibration: Calibration,
    strengths: Float[ArrayLike, " R"],
    *,
    fresh: Float[ArrayLike, ""] | None = None,
) -> Law:
    """The normal limit of the average of `roughness(x / calibration.scale, calibration.noise, a)`.

    The mean is Σ a_r, with a the `strengths`. The variance is not aᵀΩa / N, as for known noise:
    the estimate moves with the moments. Let D be Γ, with a column for an estimated scale, and
    B = D (DᵀWD)⁻¹ DᵀW. Over the N windows of the calibration itself the variance is

        aᵀ (I − B) Ω (I − B)ᵀ a / N,

    and over `fresh` windows of independent samples it is aᵀΩa / fresh + aᵀ B Ω Bᵀ a / N.

    Args:
        calibration: From `calibrate`, with an estimate that is not on a bound.
        strengths: One for each order of the calibration.
        fresh: The number of new windows, taken as the calibration took its own: pooled, or at
            one location.

    Examples:
        >>> import jax
        >>> import smoothax as sx
        >>> from smoothax import research
        >>> calibration = sx.calibrate(sx.AR1(0.6).sample(jax.random.key(0), (200, 100)))
        >>> float(research.plugin_roughness_law(calibration, [1.0, 0.0, 2.0]).mean)
        3.0
    """
    check_calibration(calibration)
    if calibration.method != "moments":
        raise ValueError('This law is that of the moments. Calibrate with `method="moments"`.')
    omega = calibration.omega
    a = jnp.asarray(check_strengths(strengths), omega.dtype)[None]
    if a.size != len(omega):
        raise ValueError(
            f"`strengths` must hold one value for each of the {len(omega)} orders of "
            f"`calibration`. Got {a.size}."
        )
    jacobian = with_scale(calibration.gamma, calibration.scale_estimated)
    absorbed = product(a, jacobian, influence(jacobian, calibration.weighting))
    if fresh is None:
        variance = product(a - absorbed, omega, (a - absorbed).T) / calibration.count
    else:
        windows = positive(scalar(fresh, "fresh"), "fresh")
        variance = product(a, omega, a.T) / windows.astype(omega.dtype)
        variance += product(absorbed, omega, absorbed.T) / calibration.count
    return Law(a.sum(), variance[0, 0])
