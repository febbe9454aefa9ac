"""Bounds and a direction, as rows that can join a curve's system.

Everything here is for one curve, on its grid.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from smoothax._arrays._indexing import shifted
from smoothax._arrays._shapes import Curve
from smoothax._banded import System


class Rows(NamedTuple):
    """Something for each kind of constraint at each point, or None for a kind that is absent."""

    lower: Any
    upper: Any
    slope: Any  # of the step from the point before

    def like(self, other: "Rows") -> "Rows":
        """Without the kinds that `other` lacks."""
        return Rows(*(None if b is None else a for a, b in zip(self, other, strict=True)))


def each(function: Callable[..., Array], *rows: Rows) -> Rows:
    return jax.tree.map(function, *rows)


class Constraints(NamedTuple):
    """C z ≥ b, in which each row of C takes ± one value or ± one difference.

    Attributes:
        lower: It is −∞ at a point that has none.
        upper: Likewise +∞.
        direction: 1 if the values are to rise along the grid, and −1 if they are to fall.
        linked: With a direction: whether each point is in one piece with the point before.
    """

    lower: Curve | None
    upper: Curve | None
    direction: Float[Array, " 1"] | None
    linked: Bool[Array, " d"] | None

    def present(self) -> Rows:
        return each(jnp.isfinite, Rows(self.lower, self.upper, None))._replace(slope=self.linked)

    def apply(self, z: Curve, rises: Curve | None = None) -> Rows:
        """C z. The `rises` are its differences, if they are known apart. The first is void."""
        rises = z - shifted(z, -1) if rises is None else rises
        slope = None if self.direction is None else self.direction * rises
        return Rows(None if self.lower is None else z, None if self.upper is None else -z, slope)

    def slack(self, z: Curve, rises: Curve | None) -> Rows:
        """C z − b."""
        lower = None if self.lower is None else z - self.lower
        return self.apply(z, rises)._replace(
            lower=lower, upper=None if self.upper is None else self.upper - z
        )

    def force(self, multipliers: Rows) -> Curve:
        """Cᵀ times the multipliers."""
        lower, upper, slope = multipliers
        total: Any = (0 if lower is None else lower) - (0 if upper is None else upper)
        if self.direction is not None:
            total -= self.direction * (shifted(slope, 1) - slope)
        return total

    def stiffened(self, system: System, stiffness: Rows) -> System:
        """A + Cᵀ diag(stiffness) C: more weight, and a first difference with a profile."""
        system = system.folded()
        weights = system.weights + sum(jax.tree.leaves(stiffness[:2]))
        if stiffness.slope is None:
            return system.replace(weights=weights)
        own = stiffness.slope * (1 if system.steps is None else system.steps[:, 0] ** 2)
        others = jnp.ones((len(system.spans), system.length), own.dtype)
        others = others if system.profile is None else system.profile
        return system.replace(
            weights=weights,
            rows=jnp.concatenate([system.rows, np.eye(1, system.width + 1, 1, own.dtype)]),
            strengths=jnp.pad(system.strengths, (0, 1), constant_values=1),
            profile=jnp.concatenate([others, own[None]]),
            spans=(*system.spans, (1, 1)),
        )

    def pinned(self, z: Curve, active: Rows) -> Curve:
        """`z`, with the bounds that are active in its place."""
        for on, bound in ((active.lower, self.lower), (active.upper, self.upper)):
            z = z if bound is None else jnp.where(on, bound, z)
        return z

    def tightened(self) -> tuple[Any, Any]:
        """The least and the greatest value that each point can have."""
        lower = -np.inf if self.lower is None else self.raised(self.lower)
        return lower, np.inf if self.upper is None else -self.mirrored().raised(-self.upper)

    def mirrored(self) -> "Constraints":
        return self._replace(direction=None if self.direction is None else -self.direction)

    def raised(self, z: Curve) -> Curve:
        """The least curve of the right direction that is nowhere below `z`."""
        if self.direction is None or self.linked is None:
            return z
        rising, after = self.direction > 0, jnp.roll(self.linked, -1)
        ordered = jnp.where(rising, z, z[::-1]), jnp.where(rising, self.linked, after[::-1])
        found = _running_maximum(*ordered)
        return jnp.where(rising, found, found[::-1])

    def enforced(self, z: Curve) -> Curve:
        """A curve that meets every constraint, and is `z` if that does."""
        return jnp.clip(self.raised(z), *self.tightened())


def stiffness_of(system: System) -> Rows:
    """A bound on the force per unit with which the free curve resists each kind of constraint."""
    weight, top = system.weights.max(), system.profiled(system.strengths[:, None]).max(-1)
    largest = weight + jnp.sum(top * jnp.sum(system.rows**2, -1)) * 4**system.depth
    # A level stretch bends under all of its points' weight.
    return Rows(largest, largest, largest + weight * float(system.length) ** 2)


def _running_maximum(values: Curve, linked: Bool[Array, " d"]) -> Curve:
    """It starts anew at each point that is not `linked`."""

    def join(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
        (before, reaches), (own, open_ended) = earlier, later
        return jnp.where(open_ended, jnp.maximum(before, own), own), reaches & open_ended

    return lax.associative_scan(join, (values, linked))[0]
