"""Flat penalties that stand in for one with a profile, where only its range matters."""

from collections.abc import Callable
from types import ModuleType

import jax.numpy as jnp
import numpy as np

from smoothax._arrays._shapes import Flags, Reals
from smoothax._interface._storage import replaced
from smoothax._penalty import Penalty, profile_of


def stiffest(penalty: Penalty, xp: ModuleType = jnp) -> Penalty:
    """Each order at its profile's greatest value."""
    return _levelled(penalty, lambda profile: profile.max(-1), xp)


def weakest(penalty: Penalty, xp: ModuleType = jnp) -> Penalty:
    """Each order at its profile's least value that is not 0, if it has one."""
    return _levelled(penalty, lambda p: xp.where(p > 0, p, p.max(-1, keepdims=True)).min(-1), xp)


def typical(penalty: Penalty) -> Penalty:
    """Each order at the geometric mean of its profile's values that are not 0."""

    def mean(profile: Reals) -> Reals:
        logs = jnp.log(profile).mean(-1, where=profile > 0)
        return jnp.where(jnp.isnan(logs), 0, jnp.exp(logs))

    return _levelled(penalty, mean, jnp)


def has_zeros(penalty: Penalty) -> Flags:
    """For one curve's penalty, whether its profile switches any difference off."""
    profiles = (profile_of(penalty, order) for order in penalty.orders)
    return jnp.array([np.False_ if p is None else (p == 0).any() for p in profiles]).any()


def _levelled(penalty: Penalty, level: Callable[[Reals], Reals], xp: ModuleType) -> Penalty:
    if penalty.profile is None:
        return penalty
    strengths = xp.asarray(penalty.strengths)
    if isinstance(penalty.profile, dict):
        profiles = (profile_of(penalty, order) for order in penalty.orders)
        each = (1 if p is None else level(xp.asarray(p)) for p in profiles)
        levels = xp.stack(xp.broadcast_arrays(*(xp.asarray(a, strengths.dtype) for a in each)), -1)
    else:
        levels = xp.asarray(level(xp.asarray(penalty.profile)), strengths.dtype)[..., None]
    return replaced(penalty, strengths=strengths * levels, profile=None)
