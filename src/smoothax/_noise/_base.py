"""What every noise family provides, with defaults that need only its autocorrelation."""

import abc
import dataclasses
import operator
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from smoothax._arrays._compile import with_own_settings
from smoothax._arrays._tracing import known
from smoothax._interface._checks import nan_unless
from smoothax._interface._storage import Stored, public
from smoothax._interface._summaries import brief
from smoothax._noise._parameters import astype, dtype_of, ravel
from smoothax._noise._realisation import Realisation, approximate_realisation
from smoothax._noise._sampling import Innovations, Samples, sample_gaussian

Lags = Int[ArrayLike, "..."] | Sequence[int]

_MOST_TERMS = 256  # Each costs compilation, and each point costs their square.


@public
class AbstractNoise(Stored):
    """Stationary noise with unit variance: Σ[i, j] = autocorrelation(|i − j|).

    A family of your own needs only `autocorrelation`. Its floats and float arrays are the
    parameters ϑ, which are estimated and differentiated. Other fields are held fixed.

    Examples:
        >>> import jax.numpy as jnp
        >>> import smoothax as sx
        >>> class Ringing(sx.AbstractNoise):
        ...     decay: float
        ...     frequency: float
        ...
        ...     def autocorrelation(self, lags):
        ...         k = jnp.abs(lags).astype(float)
        ...         return jnp.exp(-self.decay * k) * jnp.cos(self.frequency * k)
        >>> Ringing(0.3, 1.0)
        Ringing(decay=0.3, frequency=1)
        >>> sx.stencils(Ringing(0.3, 1.0), 2).shape
        (3, 5)
    """

    _takes_any_innovations = False
    _most_axes = None  # of a parameter, if that is known. More are those of a stack of models.

    @abc.abstractmethod
    def autocorrelation(self, lags: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The correlation of points `lags` apart, which is 1 at lag 0.

        The library passes a JAX array of integers from 0 upwards.
        """

    @with_own_settings
    def sample(
        self,
        key: PRNGKeyArray,
        shape: int | Sequence[int],
        innovations: str = "gaussian",
        *,
        df: float | None = None,
    ) -> Float[Array, "*batch d"]:
        """Draw independent curves with covariance Σ, stationary from the first point.

        Args:
            key: A JAX random key.
            shape: The shape of the result. The last axis runs along the curve.
            innovations: `"gaussian"`; for `White` and `AR1` also `"laplace"` or `"student-t"`.
                All have unit variance.
            df: The degrees of freedom of `"student-t"`, above 2. The default is 5.

        Examples:
            >>> import jax
            >>> import smoothax as sx
            >>> sx.AR1(0.6).sample(jax.random.key(0), (3, 100), "laplace").shape
            (3, 100)
        """
        shape = _as_shape(shape)
        law = Innovations.named(innovations, df)
        if not (law.name == "gaussian" or self._takes_any_innovations):
            raise ValueError(
                f"`innovations={innovations!r}` is for `White` and `AR1` only. "
                f'Use "gaussian" with `{type(self).__name__}`.'
            )
        if 0 in shape:
            return jnp.zeros(shape, dtype_of(self))
        return as_one_model(self)._sample(key, shape, law)

    def __repr__(self) -> str:
        names = (field.name for field in dataclasses.fields(self))
        fields = (f"{name}={brief(getattr(self, name), 6, tuple)}" for name in names)
        return f"{type(self).__name__}({', '.join(fields)})"

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...], law: Innovations) -> Samples:
        return sample_gaussian(lambda n: correlations(self, n), key, shape)

    def _terms(self) -> int:
        """How many past values or innovations its recurrence reads, if that may be many."""
        return 0

    def _unconstrained(self) -> Float[Array, " k"]:
        """ϑ in coordinates that range over all of R^k."""
        return ravel(self)[0]

    def _constrained(self, u: Float[Array, " k"]) -> Self:
        """The model of this family at the coordinates `u`: the inverse of `_unconstrained`."""
        return ravel(self)[1](u)

    def _realisation(self, length: int) -> Realisation:
        """(A, b, c) with autocorrelation(k) = c A^(k − 1) b for 1 ≤ k < length.

        This default is a fit with a fixed number of states. It is NaN where the fit is poor.
        """
        theta, unravel = ravel(self)
        return approximate_realisation(lambda t, n: correlations(unravel(t), n), theta, length)


def check_noise(noise: object, name: str = "noise") -> None:
    """Raise unless `noise` is a noise model."""
    if not isinstance(noise, AbstractNoise):
        raise TypeError(
            f"`{name}` must be a noise model, such as `sx.White()` or `sx.AR1(0.5)`. Got {noise!r}."
        )
    if noise._terms() > _MOST_TERMS:
        raise ValueError(
            f"`{name}` has {noise._terms():,} terms, and the most is {_MOST_TERMS}. Fit a shorter "
            'model to its samples, with `sx.calibrate(samples, sx.Spectral(), method="spectrum")`.'
        )


def as_one_model(noise: AbstractNoise) -> AbstractNoise:
    """Ready to compute with. A stack of models could broadcast against the lags unseen."""
    if _is_stack(noise):
        raise ValueError("`noise` is a stack of models: map the call over it, with `jax.vmap`.")
    return astype(noise)


def _is_stack(noise: AbstractNoise) -> bool:
    """A user's parameters may have any shape, but one model has one correlation at a lag."""
    leaves = jax.tree.leaves(noise)
    axes = max(map(np.ndim, leaves), default=0)
    if noise._most_axes is not None:
        return axes > noise._most_axes
    if not axes or all(n <= 1 for n in _shape_at(noise, 1) or ()):
        return False
    many = 2 * sum(map(np.size, leaves)) + 1  # more than any table of them holds
    return _shape_at(noise, many) != (many,)


def _shape_at(noise: AbstractNoise, count: int) -> tuple[int, ...] | None:
    try:
        return jax.eval_shape(lambda: noise.autocorrelation(jnp.arange(count))).shape
    except Exception:  # It may need other lags, or their values. The real call will tell.
        return None


def as_lags(lags: Lags) -> Int[Array, "..."]:
    """|lags| as integers."""
    array = jnp.asarray(lags)
    if not jnp.issubdtype(array.dtype, jnp.integer):
        if (given := known(lags)) is None or (given % 1 != 0).any():
            raise TypeError("`lags` must be integers: this noise is defined on a grid only.")
        array = array.astype(int)
    return jnp.abs(array)


def correlations(noise: AbstractNoise, n: int) -> Float[Array, " n"]:
    """The autocorrelation at lags 0 to n − 1; NaN unless it starts at 1 and stays in [−1, 1]."""
    values = jnp.asarray(as_one_model(noise).autocorrelation(jnp.arange(n)))
    if values.shape != (n,):
        raise ValueError(
            f"`{type(noise).__name__}.autocorrelation` must return one value per lag. "
            f"Got shape {values.shape} for {n} lags."
        )
    values = values.astype(dtype_of(noise))
    slack = float(jnp.finfo(values.dtype).eps) ** (1 / 3)
    valid = jnp.all(values[:1] >= 1 - slack) & jnp.all(jnp.abs(values) <= 1 + slack)
    return nan_unless(valid, values)


def toeplitz(noise: AbstractNoise, n: int) -> Float[Array, "n n"]:
    """Σ for `n` consecutive points."""
    index = np.arange(n)
    return correlations(noise, n)[np.abs(index[:, None] - index)]


def _as_shape(shape: Any) -> tuple[int, ...]:
    try:
        sizes = tuple(map(operator.index, shape if np.ndim(shape) else (shape,)))
    except TypeError:
        raise TypeError(f"`shape` must be an integer or a tuple of them. Got {shape!r}.") from None
    if not sizes or min(sizes) < 0:
        raise ValueError(f"`shape` needs an axis for the curve, and no negative size. Got {sizes}.")
    return sizes
