"""Noise of any short-range spectrum."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from smoothax._arrays._compile import compiled
from smoothax._arrays._shapes import Reals
from smoothax._interface._checks import checked, nan_unless
from smoothax._interface._roles import Numbers
from smoothax._interface._storage import public, widening
from smoothax._noise._base import AbstractNoise, Lags, as_lags
from smoothax._noise._parameters import as_parameter, dtype_of, ravel
from smoothax._noise._realisation import Realisation, realised
from smoothax._noise._sampling import Innovations, Samples, run_recurrence


@public
@widening("partials")
class Spectral(AbstractNoise):
    """Noise of any short-range spectrum: filtered, averaged, held, anticorrelated or white.

    The parameters are the first p partial autocorrelations, and the later ones are 0. They can
    match any autocorrelation up to lag p, and give the spectrum of greatest entropy that does: an
    autoregression of order p. Its power at frequency 0, over that of white noise, is the product
    of (1 + partial) / (1 − partial).

    Args:
        partials: The correlation of points 1, 2, ... apart, given the points between them. Any
            values between −1 and 1 are valid, and one value is `AR1`. The default is eight zeros:
            white noise, as a start for `estimate_noise` or `calibrate`.

    Examples:
        >>> import smoothax as sx
        >>> noise = sx.Spectral((0.8, -0.5))
        >>> [round(float(value), 3) for value in noise.autocorrelation([0, 1, 2, 3])]
        [1.0, 0.8, 0.46, 0.152]
        >>> float(noise.rho)
        0.8
    """

    partials: Reals
    _most_axes = 1

    def __init__(self, partials: Numbers = (0.0,) * 8) -> None:
        values = as_parameter(partials, "partials", 1)
        if len(values) == 0:
            raise ValueError("`partials` must hold a value. For no parameters, use `sx.White()`.")
        self.partials = checked(
            values, lambda v: abs(v) < 1, "`partials` must lie strictly between -1 and 1."
        )

    @property
    def rho(self) -> Reals:
        """The correlation of neighbouring points."""
        return self.partials[..., 0]

    def autocorrelation(self, lags: Lags) -> Float[Array, "..."]:
        """The autocorrelation at `lags`, which are whole numbers."""
        return realised(self._realisation(0), as_lags(lags))

    def _terms(self) -> int:
        return self.partials.shape[-1]

    @compiled
    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...], law: Innovations) -> Samples:
        step = _lattice(jnp.asarray(self.partials, dtype_of(self)))
        size = len(step)
        white = law.draw(key, (*shape[:-1], size + shape[-1]), step.dtype)
        inputs = step[:, -1].reshape(size, *[1] * len(shape)) * white[..., size - 1 :]
        inputs = inputs.at[..., 0].set(jnp.moveaxis(white[..., :size], -1, 0))
        return run_recurrence(step[:, :-1], inputs)[0, ..., 1:]

    def _unconstrained(self) -> Float[Array, " p"]:
        return jnp.arctanh(ravel(self)[0])

    def _constrained(self, u: Float[Array, " p"]) -> Self:
        return ravel(self)[1](jnp.tanh(u))

    def _realisation(self, length: int) -> Realisation:
        step = _lattice(jnp.asarray(self.partials, dtype_of(self)))
        return step[:, :-1], step[:, 0], jnp.eye(len(step), dtype=step.dtype)[0]


@compiled
def _lattice(partials: Float[Array, " p"]) -> Float[Array, "p p+1"]:
    """The normalised lattice filter: the next state, from the state and an innovation.

    The state holds the backward prediction errors, of which the first is the noise itself. They
    are uncorrelated with unit variance, and a step is a product of rotations, so that rounding
    does not grow however steep the spectrum is.
    """
    cosines = jnp.sqrt((1 - partials) * (1 + partials))
    *states, forward = jnp.eye(len(partials) + 1, dtype=partials.dtype)
    rows = []
    for m, state in reversed(list(enumerate(states))):
        rows.insert(0, cosines[m] * state - partials[m] * forward)
        forward = cosines[m] * forward + partials[m] * state
    return nan_unless(jnp.all(jnp.abs(partials) < 1), jnp.stack([forward, *rows[:-1]]))
