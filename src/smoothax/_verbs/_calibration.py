"""The verb that fits a noise model to blank recordings."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import optax

from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import is_traced, known, surely
from smoothax._calibration._consistency import warn_if_contradicted
from smoothax._calibration._estimator import FAMILY, FEWEST_BLOCKS, by_moments
from smoothax._calibration._moments import check_weighting
from smoothax._calibration._result import Calibration
from smoothax._calibration._roughness import check_max_order, select_window
from smoothax._calibration._spikes import spikes_matter, without_spikes
from smoothax._calibration._whittle import by_spectrum
from smoothax._containers._call import verb
from smoothax._interface._checks import as_real, flag, one_of, positive, require, scalar, warn
from smoothax._interface._roles import Numbers
from smoothax._interface._status import Status
from smoothax._noise import AR1, AbstractNoise, astype, check_noise, ravel
from smoothax._optimise._noise_family import check_bounds
from smoothax._penalty._stencils import half_width

_FAILURES = {
    Status.IMPRECISE: (
        "The dtype has too few digits for this calibration: the noise is lost in the rounding of "
        "`samples`, or is too smooth for the stencils. Use float64, or a lower `max_order`."
    ),
    Status.NOT_CONVERGED: (
        "The search did not converge. Try the default `optimizer`, a `noise` nearer to the answer, "
        "`bounds` inside the valid region of the family, or float64."
    ),
    Status.UNIDENTIFIED: (
        "The parameters of `noise` are unidentified: the moments do not respond to one of them, "
        "or to some combination. Use a simpler family or a higher `max_order`, or give `scale`."
    ),
    Status.CONSTANT: (
        "`samples` are constant, straight lines, or copies of one curve, so they say nothing "
        "about the noise. Pass independent recordings of noise along the last axis."
    ),
    Status.TOO_FEW_POINTS: (
        f"`samples` has too few points. It needs {FEWEST_BLOCKS} samples, or about "
        f"{FEWEST_BLOCKS**2} pooled windows, and a window with a gap does not count. Add data, "
        "or lower `max_order` or `neighbours`."
    ),
    Status.INVALID: (
        "The search cannot start: `noise`, moved inside `bounds`, is not a valid model with "
        "stencils up to `max_order`. Check both. If the noise is very smooth, use float64."
    ),
}
_SPECTRUM_FAILURES = {
    Status.IMPRECISE: "The noise is lost in the rounding of `samples`. Use float64.",
    Status.UNIDENTIFIED: (
        "The parameters of `noise` are unidentified: the spectrum does not respond to one of them, "
        "or to some combination. Use a simpler family, or `sx.Spectral`."
    ),
    Status.TOO_FEW_POINTS: (
        "`samples` has too few points. It needs 8 samples, or about 130 points in all, and in each "
        "sample twice as many as there are unknowns. Add data, or use a simpler family."
    ),
    Status.INVALID: "The search cannot start: `noise`, moved inside `bounds`, is not valid.",
}


@verb(needs_all=True)
def calibrate(
    samples: Numbers,
    noise: AbstractNoise = AR1(0.0),  # noqa: B008
    *,
    method: str = "moments",
    max_order: int = 3,
    location: int | None = None,
    scale: Numbers | None = None,
    bounds: tuple[Any, Any] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    weighting: str | Numbers = "identity",
    neighbours: int = 0,
    robust: bool = False,
    throw: bool = True,
) -> Calibration:
    """Estimate a noise model from recordings of noise alone.

    With `method="spectrum"`, the estimate maximises Whittle's likelihood of the periodogram. It is
    efficient, and sees every frequency: all that varies within a recording counts as noise, hum
    and drift included. Use it to choose alpha, and with `Spectral()` for filtered noise.

    `method="moments"` is that of Vidal and Rosseel. It sees high frequencies only, and so ignores
    drift. It warns if its model contradicts the samples' own variance or autocorrelation.
    Under the right model every adapted stencil w_r has output of unit variance. The estimate
    minimises h̄ᵀ W h̄, where h̄_r is the mean of (w_rᵀx / scale)² − 1 over the windows x. That
    criterion can have a second minimum, so the search starts from the model that best matches the
    sample autocorrelations. No offset, even one for each sample, affects the result.

    Standard errors and the J test use the observed spread of the moments, so they hold for
    overlapping windows and heavy tails. The result is differentiable in `samples`.

    Args:
        samples: Recordings along the last axis: one long record, or any batch. NaN is a gap.
        noise: The family to fit. Its values are only a first guess.
        method: `"moments"`, which alone takes `max_order`, `location` and `weighting`; or
            `"spectrum"`.
        max_order: R, the number of moments. It must be at least the number of parameters, the
            scale included. The J test needs one more.
        location: Use only the window centred at this index. By default all windows are pooled.
            With `scale=1.0` this is the estimator of Vidal and Rosseel.
        scale: The standard deviation of the noise, if it is known.
        bounds: `(low, high)` on the parameters, each a scalar, a vector or `None`.
        optimizer: An optax optimiser, as for `tune`. The default is Newton's method.
        weighting: W: `"identity"`, a positive-definite matrix, or `"efficient"` for a second fit
            with the Ω⁻¹ of the first.
        neighbours: How many of the following samples each one is correlated with: 1 for
            differences of consecutive recordings. This corrects Ω.
        robust: Whether to leave out spikes, and bursts of up to 4 points, as gaps. Heavy tails go
            with them. Without this, spikes that would mislead the estimate give a warning.
        throw: Whether a failure raises, and spikes or a contradiction warn. If not, and always
            under `jit`, `vmap` or `grad`, a failure is reported in `status`.

    Raises:
        ValueError: If the samples are too few, constant or too coarsely rounded, or do not
            identify the parameters.
        RuntimeError: If the search does not converge.

    Examples:
        >>> import jax
        >>> import smoothax as sx
        >>> blanks = 5 + 0.2 * sx.AR1(0.6).sample(jax.random.key(0), (200, 100))
        >>> calibration = sx.calibrate(blanks)
        >>> print(f"{calibration.noise.rho:.1f} {calibration.scale:.1f}")
        0.6 0.2
    """
    check_noise(noise)
    one_of(method, ("moments", "spectrum"), "method")
    by_default = max_order == 3 and location is None and str(weighting) == "identity"
    if method == "spectrum" and not by_default:
        raise ValueError('`max_order`, `location` and `weighting` are for `method="moments"`.')
    max_order = check_max_order(max_order)
    whole, width = _as_samples(samples), half_width(max_order, FAMILY)
    data = select_window(whole, "samples", width, location)
    if flag(robust, "robust") and whole.size:
        data = select_window(without_spikes(whole), "samples", width, location)
    dtype = data.dtype
    noise = astype(noise, dtype)
    _check_sizes(data, noise, max_order if method == "moments" else None, scale, neighbours)
    size = None if scale is None else positive(scalar(scale, "scale"), "scale")
    bounds = check_bounds(bounds, noise)
    if isinstance(weighting, str):
        one_of(weighting, ("identity", "efficient"), "weighting")
        matrix = jnp.asarray(np.eye(max_order, dtype=dtype))
    else:
        matrix = check_weighting(weighting, max_order, dtype)

    efficient = isinstance(weighting, str) and weighting == "efficient"
    if method == "moments":
        result = by_moments(
            data, noise, size, matrix, efficient, bounds, optimizer, int(neighbours)
        )
    else:
        require(lambda v: ~np.isinf(v), data, message="`samples` must not be infinite. Use NaN.")
        result = by_spectrum(data, noise, size, bounds, optimizer, int(neighbours))
    if not throw or is_traced(result) or (code := known(result.status)) is None:
        return result
    has_spikes = not robust and surely(spikes_matter(data))
    if has_spikes:
        warn(
            "`samples` has spikes, which make the noise seem larger and less correlated. Pass "
            "`robust=True` to leave them out."
        )
    if (status := Status(int(code))) in _FAILURES:
        message = (_FAILURES if method == "moments" else _FAILURES | _SPECTRUM_FAILURES)[status]
        raise (RuntimeError if status == Status.NOT_CONVERGED else ValueError)(message)
    if method == "moments" and not has_spikes:
        warn_if_contradicted(data, result)
    return result


def _as_samples(samples: object) -> Reals:
    """As floats. Host data that must be narrowed lose their offsets first, and keep their noise."""
    array = as_real(samples, "samples")
    if array.dtype == np.float32 and array.ndim and array.size and isinstance(array, np.ndarray):
        host = np.asarray(samples)
        if np.result_type(host.dtype, np.float32) != np.float32 and not np.isinf(array).any():
            host = host.astype(np.float64, copy=False)
            return as_real(host - np.fmax.reduce(host, axis=-1, keepdims=True), "samples")
    return array


def _check_sizes(
    samples: Reals, noise: AbstractNoise, max_order: int | None, scale: object, neighbours: object
) -> None:
    if samples.size == 0:
        raise ValueError(f"`samples` has too few points: it is empty, of shape {samples.shape}.")
    unknowns = len(ravel(noise)[0]) + (scale is None)
    if max_order is not None and unknowns > max_order:
        raise ValueError(
            f"The parameters of `noise` are unidentified: {unknowns} unknowns"
            f"{', the scale included,' if scale is None else ''} need `max_order` of at least "
            f"{unknowns}. Got {max_order}."
        )
    if is_traced(neighbours) or not isinstance(neighbours, int | np.integer):
        raise TypeError(f"`neighbours` must be an integer, static under `jit`. Got {neighbours!r}.")
    n = samples.size // samples.shape[-1]
    if not 0 <= neighbours < n:
        raise ValueError(f"`neighbours` must be from 0 to {n - 1} here. Got {neighbours}.")
