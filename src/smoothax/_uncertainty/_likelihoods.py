"""What each likelihood means for a fit's uncertainty. The penalty is on η = link(values)."""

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

    def link(self, values: Array) -> Array:
        return jnp.log(values)

    def inverse(self, eta: Array) -> Array:
        return jnp.exp(eta)

    def variance(self, values: Array) -> Array:
        return values

    def interval(self, values: Array, width: Array) -> Edges:
        """The score interval: the two rates that are as many of their own standard errors away."""
        half = width / values / 2
        factor = (half + (1 + half**2) ** 0.5) ** 2
        return values / factor, values * factor


LIKELIHOODS: dict[str, Gaussian] = {"gaussian": Gaussian(), "poisson": Poisson()}
