"""The checks before a result's methods run their cores."""

import operator
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from smoothax._arrays._compile import with_own_settings
from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import is_key, surely
from smoothax._curves._grid import Unit, seconds
from smoothax._interface._checks import checked, flag, positive_integer, scalar, warn
from smoothax._noise import AbstractNoise
from smoothax._penalty._stencils import check_order
from smoothax._uncertainty._bands import edges
from smoothax._uncertainty._design import Design
from smoothax._uncertainty._draws import draws
from smoothax._uncertainty._posterior import Fitted
from smoothax._uncertainty._slopes import Slope

Shape = int | Sequence[int]


def as_level(level: object) -> Reals:
    message = "`level` must be between 0 and 1."
    return checked(scalar(level, "level"), lambda p: (p > 0) & (p < 1), message)


@with_own_settings
def band(
    fit: Fitted, slope: Slope | None, level: object, simultaneous: object, prediction: object
) -> tuple[Array, Array]:
    flags = flag(simultaneous, "simultaneous"), flag(prediction, "prediction")
    return edges(fit, slope, as_level(level), *flags)


def sample(fit: Fitted, slope: Slope | None, key: PRNGKeyArray, shape: Shape) -> Array:
    found = draws(fit, slope, as_key(key), as_shape(shape))
    # Only the families that users write are sampled in a way that can fail.
    fallible = type(fit.noise)._sample is AbstractNoise._sample and found.size
    if fallible and surely(jnp.isnan(found).all() & ~jnp.isnan(fit.scale).all()):
        raise ValueError(
            f"`noise={fit.noise!r}` decays too slowly to sample curves of this length. Fit an "
            "`sx.ARMA` or an `sx.Spectral` to it, and smooth with that."
        )
    return found


def as_key(key: object) -> PRNGKeyArray:
    if isinstance(key, jax.Array | np.ndarray):
        if key.dtype == np.uint32 and key.ndim == 1:
            return jax.random.wrap_key_data(jnp.asarray(key))
        if is_key(key) and not key.ndim:
            return cast(PRNGKeyArray, key)
    raise TypeError(f"`key` must be one random key, such as `jax.random.key(0)`. Got {key!r}.")


def as_shape(shape: Shape) -> tuple[int, ...]:
    try:
        sizes = tuple(map(operator.index, shape if isinstance(shape, Sequence) else (shape,)))
    except TypeError:
        raise TypeError(f"`shape` must be an integer or a tuple of them. Got {shape!r}.") from None
    if min(sizes, default=0) < 0:
        raise ValueError(f"`shape` must have no negative size. Got {sizes}.")
    return sizes


def check_slope(design: Design, order: int, unit: Unit) -> float:
    """The length of `unit` in the units of the design's step."""
    positive_integer(order, "order")
    check_order(order, "order")
    if design.length <= order:
        raise ValueError(
            f"`order` must be below the fit's number of points, {design.length}. Got {order}."
        )
    if design.scaled and design.spacing is None:
        raise TypeError(
            "The fit is periodic and its `x` was traced, so it does not hold the step. Close over "
            "`x` in `jit`, or leave it out and divide the derivative by the step."
        )
    if design.step is None:
        warn(
            "This fit was stored without the step of its `x`, so the derivative is per mean step "
            "between its points. If it had an `x`, fit again, or divide by that step per order."
        )
    return seconds(unit, design.timed)


def as_slope(design: Design, order: int, unit: float) -> Slope:
    return Slope(order, unit / np.array(1.0 if design.step is None else design.step))
