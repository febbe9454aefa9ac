"""The checks before a result's methods run their cores."""

import operator
from collections.abc import Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from smoothax._arrays._compile import with_own_settings
from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import as_key, is_readable, known, surely
from smoothax._curves._grid import Unit, seconds
from smoothax._curves._rounding import warn_if_differences_round
from smoothax._interface._checks import checked, flag, positive_integer, scalar, warn
from smoothax._noise import AbstractNoise
from smoothax._penalty._stencils import check_order
from smoothax._uncertainty._bands import derivative_values, edges
from smoothax._uncertainty._design import Design, weights_and_step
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


def as_shape(shape: Shape) -> tuple[int, ...]:
    try:
        sizes = tuple(map(operator.index, shape if isinstance(shape, Sequence) else (shape,)))
    except TypeError:
        raise TypeError(f"`shape` must be an integer or a tuple of them. Got {shape!r}.") from None
    if min(sizes, default=0) < 0:
        raise ValueError(f"`shape` must have no negative size. Got {sizes}.")
    return sizes


def derivative(fit: Fitted, design: Design, order: int, unit: Unit) -> tuple[Array, float]:
    """Its values, and the length of `unit` on the scale of `x`."""
    positive_integer(order, "order")
    check_order(order, "order")
    if design.length <= order:
        raise ValueError(
            f"`order` must be below the fit's number of points, {design.length}. Got {order}."
        )
    step = None
    if (weights := known(design.weights)) is not None:
        step = np.asarray(weights_and_step(cast(Array, weights), fit.start)[1], float)
    if design.lacks_step or (step is not None and np.isnan(step).all()):
        lost = "This fit was stored without the step of its `x`"
        if design.lacks_step and unit is not None:
            raise ValueError(f"{lost}, so it takes no `unit`. Fit the curves again.")
        warn(
            f"{lost}, so the derivative is per mean step between its points. If it had an `x`, fit "
            "again, or divide by that step per order."
        )
    length = seconds(unit, design.tail is not None and design.tail.timed)
    found = derivative_values(fit, as_slope(int(order), length))
    if step is not None and is_readable(fit.values, found):
        _check_digits(np.asarray(fit.values), np.asarray(found), design, int(order), step / length)
    return found, length


def as_slope(order: int, unit: float) -> Slope:
    return Slope(order, np.array(unit))


def _check_digits(
    values: np.ndarray, found: np.ndarray, design: Design, order: int, step: np.ndarray
) -> None:
    if np.isinf(found).any():
        raise ValueError(
            f"This derivative overflows {found.dtype}. Fit with `x` in a smaller unit."
        )
    taps = np.convolve(np.diff(np.eye(order + 1), order)[:, 0], [0.5, 0.5] if order % 2 else [1])
    with np.errstate(all="ignore"):  # A power of an extreme step may leave the range of floats.
        size = np.atleast_1d(abs(step)) ** order
        span = (design.length - 1.0) ** order * size[..., 0]
        weights = [tap / size for tap in taps]
        warn_if_differences_round(np.real(values), weights, np.real(found), design.axis, span)
