"""What each likelihood means for a fit's uncertainty. The penalty is on η = link(values)."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

Edges = tuple[Array, Array]


class Gaussian:
    """The identity link. The others override what differs."""

    has_scale = True  # whether the fit's `scale` multiplies the standard errors

    def link(self, values: Array) -> Array:
        return values

    def inverse(self, eta: Array) -> Array:
        return eta

    def variance(self, values: Array) -> Array | int:
        """That of an observation of unit weight and scale. It is also d values / d η."""
        return 1

    def interval(self, values: Array, width: Array) -> Edges:
        """The band for a `width` of so many standard errors. Dask's arrays pass through too."""
        return values - width, values + width

    def predicted(
        self, values: Array, errors: Array, scale: Array, weights: Array, quantile: Array
    ) -> Edges:
        """The band for new observations, at a `quantile` of the normal law."""
        return self.interval(values, quantile * jnp.hypot(errors, scale / jnp.sqrt(weights)))


class Poisson(Gaussian):
    """The values are rates, and the weights hold the exposure."""

    has_scale = False
    greatest = math.inf  # of the values

    def link(self, values: Array) -> Array:
        return jnp.log(values)

    def inverse(self, eta: Array) -> Array:
        return jnp.exp(eta)

    def variance(self, values: Array) -> Array:
        return values

    def interval(self, values: Array, width: Array) -> Edges:
        """The score interval: the two rates that are as many of their own standard errors away."""
        factor = _score_factor(width / values)
        return values / factor, values * factor

    def predicted(
        self, values: Array, errors: Array, scale: Array, weights: Array, quantile: Array
    ) -> Edges:
        """The distances to the edges of the fit and of the count add in squares.

        Cornish and Fisher's term for skewness lengthens the count's long tail. The short tail is
        left as it is, which makes up for counts being whole.
        """
        low, high = self.interval(values, quantile * errors)
        spread = quantile * scale * jnp.sqrt(self.variance(values) / weights)
        down, up = self._tails(values, spread, (quantile * scale) ** 2 / (6 * weights))
        low, high = values - jnp.hypot(values - low, down), values + jnp.hypot(high - values, up)
        return jnp.maximum(low, 0), jnp.minimum(high, self.greatest)

    def _tails(self, values: Array, spread: Array, skew: Array) -> Edges:
        return spread, spread + skew


class QuasiPoisson(Poisson):
    """The variance is Poisson's times the dispersion, which is `scale` squared."""

    has_scale = True


class Binomial(Poisson):
    """The values are probabilities, and the weights hold the trials."""

    greatest = 1.0

    def link(self, values: Array) -> Array:
        return jax.scipy.special.logit(values)

    def inverse(self, eta: Array) -> Array:
        return jax.nn.sigmoid(eta)

    def variance(self, values: Array) -> Array:
        return values * (1 - values)

    def interval(self, values: Array, width: Array) -> Edges:
        """Wilson's score interval, which multiplies and divides the odds by one factor."""
        factor, rest = _score_factor(width / self.variance(values)), 1 - values
        return values / (values + rest * factor), values / (values + rest / factor)

    def _tails(self, values: Array, spread: Array, skew: Array) -> Edges:
        return spread + skew * values, spread + skew * (1 - values)


def _score_factor(width: Array) -> Array:
    """The f above 1 with (f − 1) / √f equal to a `width` in η. It is near exp of that."""
    return (width / 2 + (1 + width**2 / 4) ** 0.5) ** 2


LIKELIHOODS: dict[str, Gaussian] = {
    "gaussian": Gaussian(),
    "poisson": Poisson(),
    "quasipoisson": QuasiPoisson(),
    "binomial": Binomial(),
}
