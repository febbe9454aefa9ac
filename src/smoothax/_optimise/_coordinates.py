"""Coordinates for alpha and the parts of a penalty, in which every value is valid."""

import math
from collections.abc import Collection

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PyTree

from smoothax._arrays._compile import compiled
from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import eagerly
from smoothax._interface._checks import as_real, checked
from smoothax._interface._roles import Numbers
from smoothax._noise import AbstractNoise, astype, ravel
from smoothax._penalty import Penalty, is_conventional
from smoothax._penalty._stencils import quotients

_RANGE = 0.8  # the share of the dtype's exponents that the factors may take together
_REACHES = np.array([np.inf, 8, 4, 2, 1, 0.5, 0.1, 0])  # from the anchor, for a noise that fails


def unconstrained(name: str, alpha: Reals, penalty: Penalty, learn: Collection[str]) -> PyTree:
    """The coordinates of one of the settings in `learn`."""

    def floats(value: Numbers) -> Array:
        array = as_real(value, name)
        return jnp.asarray(array, array.dtype)  # a weak type would change in the first step

    def logarithm(value: Reals) -> Array:
        message = f"To be learnt, `{name}` must start above 0. Use a small value."
        return jnp.log(floats(checked(as_real(value, name), lambda v: v > 0, message)))

    if name == "eta":
        return floats(penalty.eta)
    if name == "noise":
        if (is_conventional(penalty) and "eta" not in learn) or not ravel(penalty.noise)[0].size:
            raise ValueError(
                'To `learn` the "noise", `penalty` must be adapted to one that has parameters, '
                "such as `sx.Penalty((1, 2), noise=sx.AR1(0.0))`."
            )
        return floats(astype(penalty.noise)._unconstrained())
    if name == "profile" and penalty.profile is None:
        raise ValueError(
            'To `learn` a "profile", `penalty` must have one to start from, such as '
            "`sx.whittaker(2, profile=np.ones(length))`."
        )
    return jax.tree.map(logarithm, alpha if name == "alpha" else getattr(penalty, name))


def anchor(noise: AbstractNoise) -> AbstractNoise:
    """A model of this family that has stencils. Of a user's family, only the given one is known."""
    if type(noise)._constrained is AbstractNoise._constrained:
        return noise
    blank = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), noise)
    with eagerly():
        return blank._constrained(ravel(blank)[0])


@compiled
def constrained(learnt: dict[str, PyTree], penalty: Penalty) -> dict[str, PyTree]:
    """The settings at these coordinates. If the noise is one, `penalty` holds its `anchor`."""
    found = _exponentials(learnt)
    if "eta" in learnt:  # reflected at 0 and at 1, so that it has a slope there too
        u = jnp.mod(learnt["eta"], 2)
        found["eta"] = jnp.where(u > 1, 2 - u, u)
    if "noise" in learnt:
        found["noise"] = _noise_with_stencils(learnt["noise"], penalty)
    return found


def _exponentials(learnt: dict[str, PyTree]) -> dict[str, PyTree]:
    """Each factor is kept to the range that those before it have left to the product."""
    found, low, high = {}, 0.0, 0.0
    for name in (name for name in ("strengths", "profile", "alpha") if name in learnt):
        logs, tree = jax.tree.flatten(learnt[name])
        limit = _RANGE * math.log(jnp.finfo(dtype := logs[0].dtype).max)
        ends = [jnp.asarray(end, dtype) for end in (-limit - low, limit - high)]
        held = [jnp.clip(lax.stop_gradient(u), *ends) for u in logs]
        every = jnp.concatenate([u.ravel() for u in held])
        low, high = low + every.min(initial=0), high + every.max(initial=0)
        found[name] = tree.unflatten(map(jnp.exp, map(_moved_to, logs, held)))
    return found


def _noise_with_stencils(u: Float[Array, " k"], penalty: Penalty) -> AbstractNoise:
    """Near a unit root rounding leaves no stencils, and a model nearer the anchor stands in."""
    noise = astype(penalty.noise, u.dtype)

    def has_stencils(u: Array) -> Array:
        found = quotients(noise._constrained(u), max(penalty.orders), penalty.family)
        return jnp.isfinite(found[-1]).all()

    centre, reaches = noise._unconstrained(), _REACHES[:, None].astype(u.dtype)
    trials = jnp.clip(lax.stop_gradient(u), centre - reaches, centre + reaches)
    return noise._constrained(_moved_to(u, trials[jnp.argmax(jax.vmap(has_stencils)(trials))]))


def _moved_to(u: Array, place: Array) -> Array:
    """`place`, with the derivative of `u`, so that training can find its way back."""
    return place + (u - lax.stop_gradient(u))
