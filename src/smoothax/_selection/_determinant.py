"""What REML needs of the penalty alone: its null space, and its other eigenvalues' product."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from smoothax import _banded
from smoothax._arrays._shapes import Scalar
from smoothax._arrays._tracing import constant
from smoothax._banded import System
from smoothax._curves._curves import Curves
from smoothax._interface._storage import replaced
from smoothax._penalty import Endpoint, Penalty, spectrum

_BLIND = 64  # epsilons, of a stencil's response over that of the conventional difference


def pseudo_determinant(curve: Curves, penalty: Penalty, alpha: Scalar) -> tuple[Scalar, Scalar]:
    """log det⁺(αP) for one curve, and the dimension of the null space of P."""
    dtype, d = alpha.dtype, curve.length
    if penalty.periodic:
        logdet, nullity = _circulant(penalty, d, dtype)
        return logdet + (d - nullity) * jnp.log(alpha), nullity
    bare = curve.replace(weights=jnp.ones(1, dtype), gapped=False)
    system = bare.system(penalty, jnp.ones((), dtype))
    points = d if curve.layout.ages is None else jnp.sum(curve.layout.ages >= 0, dtype=dtype)
    if system.profile is None:
        strengths, orders = lax.stop_gradient(penalty.strengths), np.array(penalty.orders, dtype)
        lowest = jnp.argmin(jnp.where(strengths > 0, orders, np.inf))
        log_beta = _log_beta(system, jnp.asarray(orders)[lowest]) - jnp.log(strengths[lowest])
        logdet, nullity = _in_the_limit(system, log_beta, system.nullity, points), system.nullity
    else:
        logdet, nullity = _with_profile(system, max(penalty.orders), points)
    return logdet + (points - nullity) * jnp.log(alpha), nullity


def _circulant(penalty: Penalty, d: int, dtype: np.dtype) -> tuple[Scalar, Scalar]:
    """The eigenvalues are the spectrum at k / d. One of those may be a blind frequency."""
    frequencies = (np.minimum(k := np.arange(1, d), d - k) / d).astype(dtype)
    plain = spectrum(replaced(penalty, eta=Endpoint(0)), jnp.asarray(frequencies))
    powers = spectrum(penalty, jnp.asarray(frequencies))
    damped = powers > (_BLIND * np.finfo(dtype).eps) ** 2 * plain
    return jnp.log(jnp.where(damped, powers, 1)).sum(), d - damped.sum(dtype=dtype)


def _with_profile(system: System, order: int, points: Scalar | int) -> tuple[Scalar, Scalar]:
    """No β suits a profile of many decades, so P is compared with its pattern P₀ of 0s and 1s.

    The two share their null space. For any B that pins down just that,
    det⁺ P / det⁺ P₀ = det(P + B) / det(P₀ + B). With one kind of row, it is the strengths' product.
    """
    dtype, strengths = system.rows.dtype, system.strengths_at(system.points()).T
    on, ones = strengths > 0, jnp.ones_like(system.strengths)
    pattern = system.replace(strengths=ones, profile=on.astype(dtype), nullity=0 * system.nullity)
    pattern = pattern.replace(floor=pattern.nullity)
    log_beta = jnp.asarray(min(_log_beta(system, order), 0.9 * _log_max(system)), dtype)
    if len(strengths) == 1:
        nullity = points - on.sum(dtype=dtype)
        ratio = jnp.log(jnp.where(on, strengths, 1)).sum()
        return _in_the_limit(pattern, log_beta, nullity, points) + ratio, nullity

    fixed, top = constant((pattern, strengths.max()))
    pins = _undetermined(fixed, log_beta).astype(dtype)
    nullity = pins.sum()
    pinned, pinned_pattern = (
        _banded.invert(s.replace(weights=pins)).logdet
        for s in (pattern.replace(profile=strengths / top), fixed)
    )
    ratio = pinned - pinned_pattern + (points - nullity) * jnp.log(top)
    return _in_the_limit(fixed, log_beta, nullity, points) + ratio, nullity


def _undetermined(pattern: System, log_beta: Scalar) -> Bool[Array, " d"]:
    """The points that the rows leave free when all later points are given."""
    if pattern.steps is not None:  # how many there are does not depend on the spacing
        pattern = pattern.replace(steps=pattern.steps.at[:, :-1].set(1))
    stiff = _stiffened(pattern, log_beta / 2)
    relative = _banded.pivot_variances(stiff) * stiff.strengths[0]
    free = relative > float(np.finfo(relative.dtype).eps) ** -0.5
    return free if pattern.steps is None else free & (pattern.steps[:, -1] >= 0)


def _in_the_limit(
    system: System, log_beta: Scalar, nullity: Scalar, points: Scalar | int
) -> Scalar:
    """log det⁺ P, from log det(I + βP)."""
    half = jnp.minimum(log_beta / 2, 0.7 * _log_max(system))
    return _banded.invert(_stiffened(system, half)).logdet + (2 * nullity - points) * half


def _stiffened(system: System, half: Scalar) -> System:
    """(I + βP) / √β, whose weights and strengths both stay within range."""
    return system.replace(weights=jnp.exp(-half)[None], strengths=jnp.exp(half) * system.strengths)


def _log_beta(system: System, order: Float[Array, ""] | int) -> Float[Array, ""] | float:
    """A β that dwarfs 1 / the least nonzero eigenvalue, for rows of this order and strength 1."""
    return 2 * order * math.log(system.length) - 0.5 * math.log(np.finfo(system.rows.dtype).eps)


def _log_max(system: System) -> float:
    return math.log(np.finfo(system.rows.dtype).max)
