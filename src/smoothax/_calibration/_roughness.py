"""Roughness coordinates of a curve, and the statistic that adds up their squares."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from smoothax._arrays._compile import compiled, with_own_settings
from smoothax._arrays._linalg import total
from smoothax._arrays._shapes import Reals
from smoothax._interface._checks import as_real, checked, non_negative
from smoothax._interface._storage import in_research
from smoothax._noise import AbstractNoise, toeplitz
from smoothax._penalty._stencils import check_order, stencils


@in_research
class Law(NamedTuple):
    """A statistic's `mean` and `variance`, as a named tuple."""

    mean: Float[Array, ""]
    variance: Float[Array, ""]


@in_research
def roughness_coordinates(
    x: Float[ArrayLike, "*batch d"],
    noise: AbstractNoise,
    max_order: int = 3,
    *,
    location: int | None = None,
    family: str = "mizuta",
) -> Float[Array, "... R"]:
    """Z(t) = (w_1ᵀx, ..., w_Rᵀx), with the stencils of `noise` centred at t.

    If `x` is Gaussian with the covariance of `noise`, Z(t) is standard normal.

    Args:
        x: Curves along the last axis. A coordinate whose widest window meets a NaN is NaN.
        noise: The reference noise.
        max_order: R.
        location: The index t. By default every t from L to d − L − 1, with L the half-width of
            the widest stencil.
        family: As for `stencils`.

    Returns:
        Shape (..., R) at one location, and otherwise (..., d − 2L, R).

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> from smoothax import research
        >>> research.roughness_coordinates(np.ones((5, 20)), sx.AR1(0.6)).shape
        (5, 14, 3)
    """
    taps = stencils(noise, check_max_order(max_order), family=family)[1:]
    x = checked(as_real(x, "x"), lambda v: abs(v) != np.inf, "`x` must not be infinite.")
    z = _slide(jnp.asarray(select_window(x, "x", taps.shape[1] // 2, location)), taps)
    return z if location is None else z[..., 0, :]


@in_research
@with_own_settings
def roughness(
    x: Float[ArrayLike, "*batch d"],
    noise: AbstractNoise,
    strengths: Float[ArrayLike, " R"],
    *,
    location: int | None = None,
    family: str = "mizuta",
) -> Float[Array, "..."]:
    """The roughness statistic Σ_r strengths_r Z_r(t)², over orders 1 to R = len(strengths).

    The other arguments are those of `roughness_coordinates`.

    Examples:
        >>> import smoothax as sx
        >>> from smoothax import research
        >>> print(f"{research.roughness([0, 1, 2], sx.White(), [3.0], location=1):.3f}")
        6.000
    """
    strengths = check_strengths(strengths)
    z = roughness_coordinates(x, noise, len(strengths), location=location, family=family)
    return jnp.sum(strengths.astype(z.dtype) * z**2, axis=-1)


@in_research
def roughness_law(
    strengths: Float[ArrayLike, " R"], correlation: Float[ArrayLike, "R R"] | None = None
) -> Law:
    """The mean tr(AG) and variance 2 tr((AG)²) of the roughness statistic of Gaussian noise.

    A is diag(strengths), and G is the `correlation` of the coordinates. The default, G = I, is
    that of the library's stencils under their own noise. The statistic is then a sum of
    independent χ²₁ variables weighted by `strengths`, and no other G has so small a variance.

    Examples:
        >>> from smoothax import research
        >>> [float(value) for value in research.roughness_law([1.0, 2.0, 3.0])]
        [6.0, 28.0]
    """
    strengths = jnp.asarray(check_strengths(strengths))
    size = len(strengths)
    matrix = check_square(np.eye(size) if correlation is None else correlation, size, "correlation")
    weighted = strengths[:, None] * matrix.astype(strengths.dtype)
    return Law(jnp.trace(weighted), 2 * jnp.sum(weighted * weighted.T))


@in_research
@with_own_settings
def stencil_correlation(
    taps: Float[ArrayLike, "R taps"], noise: AbstractNoise
) -> Float[Array, "R R"]:
    """G, the correlation under `noise` of the outputs of any stencils on a common window.

    G_rs = w_rᵀ Σ w_s, once each row of `taps` is scaled to unit variance.

    Examples:
        >>> import smoothax as sx
        >>> from smoothax import research
        >>> conventional = [[0, -1, 0, 1, 0], [-1, 2, 0, -2, 1]]  # orders 1 and 3
        >>> print(f"{research.stencil_correlation(conventional, sx.White())[0, 1]:.3f}")
        -0.894
    """
    rows = as_real(taps, "taps")
    if rows.ndim != 2:
        raise ValueError(f"`taps` must hold one stencil in each row. Got shape {rows.shape}.")
    checked(
        abs(rows).max(1), lambda v: (v > 0) & (v < np.inf), "`taps` needs finite, non-zero rows."
    )
    covariance = toeplitz(noise, rows.shape[1]).astype(rows.dtype)
    gram = jnp.einsum("ri,ij,sj->rs", rows, covariance, rows, precision="highest")
    deviations = jnp.sqrt(jnp.diag(gram))
    return gram / deviations / deviations[:, None]


def check_max_order(max_order: int) -> int:
    """The number of roughness coordinates, which is at least 1."""
    if check_order(max_order, "max_order") == 0:
        raise ValueError("`max_order` must be at least 1: roughness starts at order 1.")
    return int(max_order)


def check_strengths(strengths: object) -> Reals:
    """One non-negative strength for each of the orders 1 to R."""
    strengths = non_negative(strengths, "strengths")
    if strengths.ndim != 1 or strengths.size == 0:
        raise ValueError(
            f"`strengths` must hold one value for each order from 1. Got shape {strengths.shape}."
        )
    return strengths


def check_square(matrix: object, size: int, name: str) -> Reals:
    """A finite matrix with a row and a column for each order."""
    matrix = as_real(matrix, name)
    if matrix.shape != (size, size):
        raise ValueError(
            f"`{name}` must have shape {(size, size)}, a row and a column for each order. "
            f"Got {matrix.shape}."
        )
    return checked(matrix, lambda v: abs(v) < math.inf, f"`{name}` must be finite.")


def select_window(x: Reals, name: str, half_width: int, location: int | None) -> Reals:
    """The points around `location`, or all of `x`, after checking that a stencil fits."""
    width = 2 * half_width + 1
    if x.ndim == 0 or x.shape[-1] < width:
        raise ValueError(
            f"`{name}` has too few points: its last axis needs at least {width} for the widest "
            f"stencil. Got shape {x.shape}. Use longer curves or fewer orders."
        )
    if location is None:
        return x
    if isinstance(location, bool) or not isinstance(location, int | np.integer):
        raise TypeError(f"`location` must be an integer, and static under `jit`. Got {location!r}.")
    last = x.shape[-1] - half_width - 1
    if not half_width <= location <= last:
        raise ValueError(
            f"`location` must be from {half_width} to {last}, where every stencil fits. "
            f"Got {location}."
        )
    return x[..., location - half_width : location + half_width + 1]


@compiled
def _slide(x: Float[Array, "*batch d"], taps: Float[Array, "R taps"]) -> Float[Array, "*batch t R"]:
    width = taps.shape[1]
    shifted = [x[..., i : x.shape[-1] - width + 1 + i, None] for i in range(width)]
    # The taps sum to zero, so taking out the centre changes nothing but the rounding error.
    terms = [(s - shifted[width // 2]) * taps[:, i].astype(x.dtype) for i, s in enumerate(shifted)]
    return total(terms)
