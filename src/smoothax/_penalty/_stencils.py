"""Difference stencils whose outputs are uncorrelated under a given noise.

The stencil of order r lies in the span of the translates of the conventional r-th difference,
with the parity of r. Linear conditions leave one direction in that span, which is scaled to unit
variance.
"""

import functools
import math
import numbers
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smoothax._arrays._compile import compiled, with_own_settings
from smoothax._arrays._linalg import product
from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import known
from smoothax._interface._checks import one_of
from smoothax._interface._storage import public
from smoothax._noise import AbstractNoise, White, astype, check_noise, dtype_of, toeplitz

MAX_ORDER = 6
FAMILIES = ("mizuta", "minimal")

# A singular value or a variance below this many eps is mostly the autocorrelation's rounding.
_ROUNDING = 16


@public
def stencils(
    noise: AbstractNoise, max_order: int, *, family: str = "mizuta"
) -> Float[Array, "orders taps"]:
    """Difference stencils of orders 0 to `max_order` that are orthonormal under `noise`.

    The rows w_r satisfy w_rᵀ Σ w_s = δ_rs. Row r sends polynomials of degree below r to zero, and
    is even or odd as r is. The result is differentiable in the parameters of `noise`.

    Args:
        noise: The noise model that gives Σ.
        max_order: The highest order, from 0 to 6.
        family: The rule that picks the window. The two agree up to order 3.
            `"minimal"` has half-width r. `"mizuta"` has half-widths 0, 1, 2, 3, 5, 6 and 9, and its
            output is uncorrelated with every point under the stencil of order r − 2. Under white
            noise that gives Mizuta's published stencils.

    Returns:
        An array of shape (max_order + 1, 2L + 1), with L the largest half-width. Each row is
        centred and padded with zeros, and its leftmost tap is positive.

    Raises:
        ValueError: If the noise does not determine a stencil. Under `jit` that row is NaN.

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> np.asarray(sx.stencils(sx.AR1(0.6), 2)[2], float).round(3).tolist()
        [0.625, -1.0, 0.75, -1.0, 0.625]
    """
    return _solution(noise, max_order, family)[0]


def quotients(
    noise: AbstractNoise, max_order: int, family: str
) -> tuple[Float[Array, " _translates"], ...]:
    """For each order r, the 2L_r + 1 − r coefficients on translates of the conventional difference.

    Convolving entry r with (−1)^k C(r, k), k = 0, ..., r, gives the taps of order r.
    """
    return _solution(noise, max_order, family)[1]


def half_width(order: int, family: str) -> int:
    """L_r: the stencil of order r has 2 L_r + 1 taps."""
    if family == "minimal" or order <= 1:
        return order
    return half_width(order - 2, family) + order // 2 + 1


def check_order(order: object, name: str) -> int:
    """`order` as a Python integer, after raising unless it is one from 0 to `MAX_ORDER`."""
    if isinstance(order, bool) or not isinstance(order, numbers.Integral):
        raise TypeError(
            f"`{name}` must be a Python integer, and static under `jit`. Got {order!r}."
        )
    if not 0 <= int(order) <= MAX_ORDER:
        raise ValueError(f"`{name}` must be from 0 to {MAX_ORDER}. Got {order}.")
    return int(order)


def _solution(noise: AbstractNoise, max_order: int, family: str) -> tuple[Array, tuple[Array, ...]]:
    check_noise(noise)
    max_order = check_order(max_order, "max_order")
    one_of(family, FAMILIES, "family")
    if type(noise) is White:
        dtype = dtype_of(noise)
        return jax.tree.map(lambda a: jnp.asarray(a.astype(dtype)), _white(max_order, family))
    taps, coefficients = _adapted(astype(noise), max_order, family)
    if (found := known(taps)) is not None:
        failed = np.flatnonzero(~np.isfinite(found).all(axis=1))
        if failed.size and failed[0] == 0:
            raise ValueError(
                f"`noise` is not valid: {noise!r}. Its autocorrelation must be 1 at lag 0 and "
                "within [-1, 1] elsewhere. Check its parameters."
            )
        if failed.size:
            raise ValueError(
                f"`noise` does not determine a stencil of order {failed[0]}: the rank condition "
                f"fails for {noise!r}, whose covariance is singular or indefinite in {taps.dtype}. "
                "Use a lower order, less strongly correlated noise"
                + (", or float64." if taps.dtype == np.float32 else ", or `eta=0`.")
            )
    return taps, coefficients


@functools.cache
def _white(max_order: int, family: str) -> tuple[np.ndarray, tuple[np.ndarray, ...]]:
    """In NumPy, so that white stencils are constants that cost nothing to compile."""
    return _construct(np.eye(2 * half_width(max_order, family) + 1), max_order, family, np)


@compiled
def _adapted(noise: AbstractNoise, max_order: int, family: str) -> tuple[Array, tuple[Array, ...]]:
    covariance = toeplitz(noise, 2 * half_width(max_order, family) + 1)
    return _construct(covariance, max_order, family, jnp)


def _construct(covariance: Reals, max_order: int, family: str, xp: ModuleType) -> tuple[Any, Any]:
    """The padded taps and the quotients, computed with the array module `xp`."""
    dtype, centre = covariance.dtype, len(covariance) // 2
    floor = _ROUNDING * float(np.finfo(dtype).eps)
    unit = 1 + 0 * covariance[0, :1]  # NaN if the noise is invalid
    rows, coefficients = [xp.pad(unit, centre)], [unit]
    # Differences do not see a constant added to Σ, and strong correlation cancels less without it.
    covariance = covariance - 1

    for order in range(1, max_order + 1):
        basis, to_quotient = (a.astype(dtype) for a in _admissible(order, family, centre))
        image = product(covariance, basis)
        # Conditions of the other parity hold by symmetry, and are left out.
        if order == 1:
            conditions = image[:0]
        elif family == "minimal":
            conditions = product(xp.stack(rows[order % 2 :: 2]), image)
        else:
            conditions = image[centre + order % 2 : centre + half_width(order - 2, family) + 1]
        direction, margin = _kernel(conditions, xp)
        if order > 1 and family == "minimal":  # those rows magnify rounding by their own size
            margin = margin / xp.abs(xp.stack(rows[order % 2 :: 2])).max()

        taps = product(basis, direction)
        variance = xp.sum(taps * product(image, direction))
        sign = xp.where(taps[centre - half_width(order, family)] < 0, -1.0, 1.0)
        sign = xp.where((margin > floor) & (variance > floor), sign, np.nan).astype(dtype)
        scale = sign / xp.sqrt(variance)
        rows.append(scale * taps)
        coefficients.append(scale * product(to_quotient, direction))
    return xp.stack(rows), tuple(coefficients)


@functools.cache
def _admissible(order: int, family: str, centre: int) -> tuple[np.ndarray, np.ndarray]:
    """An orthonormal basis of the admissible stencils, padded, and the quotient of each column."""
    width = half_width(order, family)
    identity = np.eye(2 * width + 1 - order)
    symmetric = (identity + identity[::-1])[:, : (len(identity) + 1) // 2]
    difference = [(-1) ** k * math.comb(order, k) for k in range(order + 1)]

    def taps(quotient: np.ndarray) -> np.ndarray:
        return np.stack([np.convolve(column, difference) for column in quotient.T], axis=1)

    quotient = symmetric @ np.linalg.inv(np.linalg.qr(taps(symmetric), mode="r"))
    basis = taps(quotient)
    basis = (basis + (-1) ** order * basis[::-1]) / 2
    return np.pad(basis, ((centre - width,) * 2, (0, 0))), quotient


def _kernel(conditions: Reals, xp: ModuleType) -> tuple[Reals, Reals | float]:
    """The unit vector that m − 1 conditions on R^m leave, and their least singular value."""
    if len(conditions) == 0:
        return np.ones(1, conditions.dtype), np.inf
    if len(conditions) == 1:  # the SVD of one row, without loading LAPACK
        norm = xp.sqrt(xp.sum(conditions**2))
        return conditions[0, ::-1] * np.array([1, -1], conditions.dtype) / norm, norm
    if xp is np:
        _, singular, right = np.linalg.svd(conditions)
        return right[-1], singular[-1]
    return _svd_kernel(conditions)


@jax.custom_jvp
def _svd_kernel(conditions: Float[Array, "m-1 m"]) -> tuple[Float[Array, " m"], Float[Array, ""]]:
    finite = jnp.isfinite(conditions).all()
    _, singular, right = jnp.linalg.svd(jnp.where(finite, conditions, 0))
    return right[-1], singular[-1]


@_svd_kernel.defjvp
@with_own_settings
def _svd_kernel_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    # C a = 0 and aᵀa = 1 give ȧ = −C⁺ Ċ a. Solving with C bordered by a applies C⁺ without
    # differentiating the SVD, which is NaN at tied singular values. The singular value is only
    # ever compared, so it gets no tangent.
    (conditions,), (change,) = primals, tangents
    direction, margin = _svd_kernel(conditions)
    bordered = jnp.concatenate([conditions, direction[None]])
    inverse = jnp.linalg.inv(bordered)[:, :-1]
    tangent = -product(inverse, product(change, direction))
    return (direction, margin), (tangent, jnp.zeros_like(margin))
