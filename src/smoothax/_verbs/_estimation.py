"""The verb that fits a noise model to the curves themselves."""

from smoothax._arrays._tracing import known
from smoothax._containers._call import verb
from smoothax._curves._arguments import as_curves
from smoothax._curves._inspect import inspected
from smoothax._estimation._estimate import NoiseEstimate, estimate_all
from smoothax._interface._checks import warn
from smoothax._interface._roles import PER_POINT, Axis, Numbers
from smoothax._interface._status import Status
from smoothax._noise import AR1, AbstractNoise, astype, check_noise


@verb(needs_all=True, weights=PER_POINT)
def estimate_noise(
    y: Numbers,
    noise: AbstractNoise = AR1(0.0),  # noqa: B008
    *,
    weights: Numbers | None = None,
    axis: Axis = None,
) -> NoiseEstimate:
    """Estimate the noise in y = signal + scale · noise / √weights, with no noise-only sample.

    Polynomials are projected out of short windows, and the model is fitted to the spectrum of what
    is left. Windows that hold a peak or a step are set aside, low frequencies are left out until
    the signal stops showing, and weak evidence of correlation is shrunk towards white noise.

    `Spectral()` is for noise that an instrument has filtered. It is read from longer windows, and
    what the curves of a batch have in common counts as signal.

    All curves share one correlation, on which each has a say in proportion to its points. `scale`
    is the root mean square of their scales. For one estimate per curve, use `jax.vmap`.

    Args:
        y: One curve, or a batch. NaN is a gap. Under `jit`, a curve with an infinite value or a
            bad weight is left out.
        noise: The family to fit, and the start of the search. `White()` gives only the scale. Of a
            `Spectral`, only the number of partials counts.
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
    curves = inspected(as_curves(y, weights, axis))
    if curves.y.size == 0:
        raise ValueError(f"`y` must hold a curve with points. Got shape {curves.y.shape}.")
    found = estimate_all(curves, astype(noise, curves.y.dtype))
    if known(found.status) == Status.NOT_CONVERGED:
        warn("The search did not converge. Start `noise` elsewhere, or use fewer parameters.")
    return found
