"""A checked batch of curves: their values and weights, and what pure methods do with them."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from smoothax import _banded
from smoothax._arrays._compile import Output
from smoothax._arrays._indexing import broadcasts, gather, with_rank
from smoothax._arrays._shapes import PerCurve, Points, Reals, Scalar
from smoothax._arrays._tracing import is_key
from smoothax._curves._layout import Layout
from smoothax._curves._segments import mirrored_ages
from smoothax._curves._ties import Ties, profile_on_grid
from smoothax._interface._checks import non_negative
from smoothax._interface._storage import replaced
from smoothax._penalty import Penalty
from smoothax._penalty._system import system

Mapper = Callable[[Callable[..., PyTree], int], Callable[..., PyTree]]  # as `over_batch` is

_UNIT_WEIGHT = np.ones((), np.float32)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Curves:
    """A batch as the caller gave it, perhaps still in NumPy; or inside `map`, one curve of it.

    A *gap* is a point whose `observed_weights` are 0, and that is all that a method needs to know.
    A missing value is stored as NaN in `y`, so that the curves can still share their weights.
    This is no Equinox module, since making one takes longer than smoothing a short curve.

    Attributes:
        y: The values.
        weights: Broadcasts against `y`. It is None for unit weights, until they are `arranged`.
        layout: Where the points lie.
        gapped: False if `y` is known to have no NaN.
        ties: The caller's own points, if some were pooled.
        weight_range: The least weight, the least positive one and the greatest, if they are known.
        moderate: Whether `at` may leave the weights in their own unit.
    """

    y: Points
    weights: Any
    layout: Layout
    gapped: bool = dataclasses.field(default=True, metadata={"static": True})
    ties: Ties | None = None
    weight_range: Reals | None = None
    moderate: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def length(self) -> int:
        return self.y.shape[self.layout.axis]

    @property
    def batch(self) -> tuple[int, ...]:
        shape = list(self.y.shape)
        del shape[self.layout.axis]
        return tuple(shape)

    @property
    def may_have_gaps(self) -> bool:
        """From the types alone: `y` may hold NaN, or the weights vary along the curves."""
        shape, axis = np.shape(self.weights), self.layout.axis
        return self.gapped or (len(shape) >= -axis and shape[axis] > 1)

    def replace(self, **changes: PyTree) -> Self:
        return replaced(self, **changes)

    def with_layout(self, **changes: PyTree) -> Self:
        return self.replace(layout=replaced(self.layout, **changes))

    def arranged(self) -> Self:
        """With the curves along the last axis, and every array of the rank and dtype of `y`.

        Any padding becomes a gap, and is cut off from its curve.
        """
        layout, gapped = self.layout, self.gapped or self.layout.count is not None

        def arrange(array: Array) -> Array:
            array = jnp.asarray(array, self.y.dtype)
            return jnp.moveaxis(with_rank(array, self.y.ndim), layout.axis, -1)

        y, ages, hidden = self.y, layout.ages, layout.hidden
        if layout.count is not None:
            y = jnp.where(layout.inside(y.shape), y, np.nan)
            index = with_rank(jnp.arange(self.length, dtype=np.int32), y.ndim)
            hidden = index >= layout.count
            ages = jnp.where(hidden, -1, index)
        weights = _UNIT_WEIGHT if self.weights is None else self.weights
        ages, spacing, weights, y = jax.tree.map(arrange, (ages, layout.spacing, weights, y))
        arranged = self.replace(y=y, weights=weights, gapped=gapped, weight_range=None)
        return arranged.with_layout(
            axis=-1, spacing=spacing, ages=ages, hidden=hidden, count=None, rows=None
        )

    def normalised(self, shared: bool = False) -> tuple[Self, PerCurve]:
        """Arranged, and with weights near 1; and the power of two that they were divided by.

        Divide alpha by it too. No digit changes, and nothing overflows for the weights' unit.
        """
        curves = self.arranged()
        if self.weights is None:
            return curves, cast(Array, np.ones((), self.y.dtype))
        unit = _typical(jax.lax.stop_gradient(curves.weights))
        unit = unit.max(initial=0) if shared else unit
        ties = curves.ties and curves.ties._replace(weights=curves.ties.weights / unit[..., None])
        return curves.replace(weights=curves.weights / unit[..., None], ties=ties), unit

    def at(self, alpha: ArrayLike) -> tuple[Self, PerCurve]:
        """The curves arranged, `normalised` if they need it, and alpha to match."""
        curves, unit = (self.arranged(), 1) if self.moderate else self.normalised()
        return curves, jnp.asarray(alpha, curves.y.dtype) / unit

    def mirrored(self, penalty: Penalty) -> tuple[Self, Penalty]:
        """Arranged curves and their penalty read backwards, which changes only the rounding."""
        parts = self.y, self.weights, self.layout.spacing, self.profile_on_grid(penalty)
        y, weights, spacing, profile = jax.tree.map(lambda a: jnp.flip(a, -1), parts)
        ages = None if self.layout.ages is None else mirrored_ages(self.layout.ages)
        curves = self.replace(y=y, weights=weights)
        curves = curves.with_layout(spacing=spacing, ages=ages, places=None)
        return curves, replaced(penalty, profile=profile)

    def map(
        self,
        function: Callable[..., Output],
        penalty: Penalty,
        *per_curve: PyTree,
        over: Mapper = _banded.over_batch,
    ) -> Output:
        """`function(curve, penalty, *scalars)` for each curve. What they share is done once.

        The penalty's profile comes in at the caller's points, and reaches `function` on the grid.
        An argument with the rank of `y` keeps its last axis. `over` may run it in chunks.
        """
        rank, dtype = self.y.ndim - 1, self.y.dtype
        strengths = with_rank(jnp.asarray(penalty.strengths, dtype), rank + 1)
        eta, scalars = jax.tree.map(
            lambda a: with_rank(a if is_key(a) else jnp.asarray(a, dtype), rank),
            (penalty.eta, per_curve),
        )
        fields = {"strengths": strengths, "eta": eta, "profile": self.profile_on_grid(penalty)}

        def one(curve: Curves, fields: dict[str, PyTree], scalars: PyTree) -> Output:
            return function(curve, replaced(penalty, **fields), *scalars)

        return over(one, rank)(self.arranged(), fields, scalars)

    def profile_on_grid(self, penalty: Penalty) -> PyTree:
        """The penalty's profile, with the rank and dtype of `y`, and its points last."""

        def carry(given: Reals) -> Array:
            profile = with_rank(jnp.asarray(given, self.y.dtype), self.y.ndim)
            if self.layout.places is None:
                return profile
            profile = jnp.asarray(non_negative(profile, "profile"))
            return profile_on_grid(profile, self.layout.places, self.length)

        return jax.tree.map(carry, penalty.profile)

    def system(self, penalty: Penalty, alpha: Scalar, least_width: int = 0) -> _banded.System:
        """The system of one curve."""
        gaps = jax.lax.stop_gradient(self.y) if self.gapped else None
        spacing, ages = self.layout.spacing, self.layout.ages
        return system(penalty, alpha, self.weights, spacing, ages, gaps, self.length, least_width)

    def has_invalid_input(self, system: _banded.System) -> Bool[Array, ""]:
        """Whether a bad value reached one curve under a trace, where the checks could not raise."""
        parts = system.rows, system.strengths, self.weights, self.layout.spacing
        bad = jnp.isnan(sum(part.sum() for part in jax.tree.leaves(parts)))
        return bad | jnp.isinf(self.y).any() if self.gapped else bad

    def check_per_curve(self, shape: tuple[int, ...], name: str) -> None:
        """Raise unless an array of this shape is a scalar or has one value per curve."""
        if shape and not broadcasts(shape, batch := self.batch[self.layout.paired :]):
            hint = "To try several values on the same curves, use `jax.vmap`."
            if name == "alpha" and shape[-1] == self.length:
                hint = "Positions go in `x=`, and a strength for each point in a `profile`."
            raise ValueError(
                f"`{name}` must be shared, or given per curve: `y` has the batch shape "
                f"{batch}, and `{name}` has {shape}. {hint}"
            )

    def observed_weights(self) -> Float[Array, "*batch d"]:
        """The weights of arranged curves, with 0 in the gaps. They stay shared if they can."""
        weights = jnp.broadcast_to(self.weights, (*self.weights.shape[:-1], self.length))
        return jnp.where(jnp.isnan(self.y), 0, weights) if self.gapped else weights

    def weights_at_points(self) -> Float[Array, "*batch n"]:
        """The same at the caller's own points, for each curve."""
        points = self.unpooled()
        return jnp.broadcast_to(points.observed_weights(), points.y.shape)

    def weighted(self, factors: Float[Array, "*batch d"]) -> Self:
        """Arranged curves, with their weights multiplied by a factor for each place on the grid."""
        ties = self.ties
        ties = ties and ties._replace(weights=ties.weights * gather(factors, self.layout.places))
        return self.replace(weights=self.weights * factors, ties=ties)

    def unpooled(self) -> "Curves":
        """The caller's own points, of arranged curves."""
        if self.ties is None:
            return Curves(self.y, self.weights, Layout(), self.gapped)
        return Curves(self.ties.y, self.ties.weights, Layout(places=self.layout.places))

    def without_values(self) -> Self:
        """Arranged curves with `y` as one curve of zeros, for what does not depend on it."""
        y = jnp.zeros((*[1] * (self.y.ndim - 1), self.length), self.y.dtype)
        return self.replace(y=y, gapped=False, ties=None).with_layout(hidden=None)


def _typical(weights: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
    """A power of two near the geometric mean of the positive weights, and not far below any."""
    digits, integer = np.finfo(weights.dtype).nmant, np.dtype(f"int{8 * weights.dtype.itemsize}")
    used = (weights > 0) & (weights < np.inf)
    exponents = jnp.where(used, jax.lax.bitcast_convert_type(weights, integer) >> digits, 0)
    mean = exponents.sum(-1, dtype=weights.dtype) / used.sum(-1, dtype=weights.dtype)
    exponent = jnp.maximum(jnp.nan_to_num(mean).astype(integer), exponents.max(-1) - 40)
    unit = jax.lax.bitcast_convert_type(exponent << digits, weights.dtype)
    return jnp.where(unit > 0, unit, 1)
