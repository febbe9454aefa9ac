"""Minimisation over a noise family, inside its valid region and the user's bounds."""

import math
from collections.abc import Callable, Iterable

import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from smoothax._arrays._shapes import Scalar
from smoothax._interface._checks import as_real, nan_unless, require
from smoothax._interface._roles import Numbers
from smoothax._interface._status import Status, first_status
from smoothax._noise import AbstractNoise, dtype_of, ravel, toeplitz
from smoothax._optimise._minimise import Vector, minimise

Bounds = tuple[Float[Array, "..."], Float[Array, "..."]]

# Unconstrained coordinates stop at ±_REACH log(1 / eps), beyond which a loss is flat to rounding.
# For AR(1) that is |rho| = 0.998 in float32, and 0.9999997 in float64.
_REACH = 0.22


def check_bounds(bounds: Iterable[Numbers | None] | None, noise: AbstractNoise) -> Bounds | None:
    """`(low, high)` as arrays that broadcast against ϑ. `None` on one side is no bound."""
    k = len(ravel(noise)[0])
    if bounds is None and k != 1:
        return None
    try:  # With one parameter, searches with and without bounds share their compiled code.
        low, high = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise TypeError(f"`bounds` must be a pair (low, high). Got {bounds!r}.") from None
    low = as_real(-np.inf if low is None else low, "bounds")
    high = as_real(np.inf if high is None else high, "bounds")
    if not {low.shape, high.shape} <= {(), (k,)}:
        raise ValueError(
            f"Each side of `bounds` must be a scalar, or hold one value for each of the {k} "
            f"parameters of `noise`. Got shapes {low.shape} and {high.shape}."
        )
    message = f"`bounds` must be (low, high) with low <= high. Got {bounds!r}."
    require(np.less_equal, low, high, message=message)
    dtype = dtype_of(noise)
    return jnp.asarray(low, dtype), jnp.asarray(high, dtype)


def minimise_noise(
    loss: Callable[[AbstractNoise, PyTree], Scalar],
    noise: AbstractNoise,
    args: PyTree,
    optimizer: optax.GradientTransformation | None = None,
    *,
    bounds: Bounds | None = None,
    window: int,
) -> tuple[AbstractNoise, Int[Array, ""]]:
    """`minimise` over the family of `noise`, downhill from it: the best model, and a `Status`.

    That is `OK`, `AT_BOUND`, `NOT_CONVERGED`, or `INVALID` if the search could not start. The
    `bounds` are on ϑ, from `check_bounds`, and an estimate on a bound equals it exactly. A user's
    family counts as valid where Σ of the size `window` is positive definite.
    """
    theta, unravel = ravel(noise)
    if len(theta) == 0:
        return noise, first_status((~jnp.isfinite(loss(noise, args)), Status.INVALID))

    mapped = type(noise)._constrained is not AbstractNoise._constrained
    reach = jnp.full_like(theta, -_REACH * math.log(jnp.finfo(theta.dtype).eps))
    low, high = (
        jnp.broadcast_to(jnp.asarray(bound, theta.dtype), theta.shape)
        for bound in bounds or (-np.inf, np.inf)
    )
    usable = jnp.all(low <= high)

    # A box on ϑ is a box in the unconstrained coordinates only if there is a single parameter.
    unconstrained = mapped and (bounds is None or len(theta) == 1)
    if not unconstrained:
        start, box = theta, (low, high)
    elif bounds is None:
        start, box = noise._unconstrained(), (-reach, reach)
    else:
        least, most = (ravel(noise._constrained(u))[0] for u in (-reach, reach))
        usable &= jnp.all((low <= most) & (high >= least))
        low, high = jnp.clip(low, least, most), jnp.clip(high, least, most)
        start = noise._unconstrained()
        box = unravel(low)._unconstrained(), unravel(high)._unconstrained()

    def objective(u: Vector, packed: tuple[AbstractNoise, PyTree]) -> Scalar:
        family, args = packed
        if unconstrained:
            return loss(family._constrained(u), args)
        model = ravel(family)[1](u)
        return nan_unless(_is_valid(model, mapped, window), loss(model, args))

    found = minimise(objective, nan_unless(usable, start), (noise, args), optimizer, bounds=box)
    theta = ravel(noise._constrained(found.point))[0] if unconstrained else found.point
    if unconstrained and bounds is not None:
        theta = jnp.where(found.point <= box[0], low, jnp.where(found.point >= box[1], high, theta))
    status = first_status(
        (~jnp.isfinite(found.value), Status.INVALID),
        (~found.converged, Status.NOT_CONVERGED),
        (found.at_bound.any(), Status.AT_BOUND),
    )
    return unravel(theta), status


def _is_valid(model: AbstractNoise, mapped: bool, window: int) -> Bool[Array, ""]:
    theta, unravel = ravel(model)
    model = unravel(lax.stop_gradient(theta))
    if not mapped:
        return jnp.isfinite(jnp.linalg.cholesky(toeplitz(model, window))).all()
    back = ravel(model._constrained(model._unconstrained()))[0]
    return jnp.allclose(back, theta, atol=float(jnp.finfo(theta.dtype).eps) ** 0.5)
