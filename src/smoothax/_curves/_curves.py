"""A checked batch of curves, with their weights and grid."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smoothax import _banded
from smoothax._arrays import _host
from smoothax._arrays._compile import compiled
from smoothax._arrays._tracing import eagerly, is_readable
from smoothax._curves._layout import Ties, gather, mirrored_ages, profile_on_grid, restored
from smoothax._interface._checks import checked, non_negative
from smoothax._interface._storage import replaced
from smoothax._penalty import Penalty
from smoothax._penalty._system import system

_UNIT_WEIGHT = np.ones((), np.float32)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Curves:
    """Curves as the user gave them, or after `map`, one of them.

    It is no Equinox module, since making one takes longer than smoothing a short curve.

    Attributes:
        y: The values.
        weights: Broadcasts against `y`; None for unit weights.
        spacing: The relative distances between points, or None on an even grid.
        axis: The axis along the curves, counted from the end.
        gapped: False if `y` is known to have no NaN.
        ages: As for `System`, if the curves may be split.
        places: Where each of the caller's points lies, if they were sorted, pooled or padded.
        hidden: Where the results are to be NaN, if anywhere.
        ties: What was pooled, if anything.
        count: The number of points before any padding was added. Once the curves are
            arranged, that is a gap.
        extremes: The least positive weight and the greatest; NaN or None if unknown.
        moderate: Whether `at` may leave the weights in their own unit.
        home: The caller's `axis`, if the curves were moved. With `ages`, `places`, `hidden` or
            `ties`, `axis` itself is the last.
    """

    y: Any
    weights: Any
    spacing: Any
    axis: int = dataclasses.field(metadata={"static": True})
    gapped: bool = dataclasses.field(default=True, metadata={"static": True})
    ages: Any = None
    places: Any = None
    hidden: Any = None
    ties: Ties | None = None
    count: Any = None
    extremes: Any = None
    moderate: bool = dataclasses.field(default=False, metadata={"static": True})
    home: int | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def length(self) -> int:
        return self.y.shape[self.axis]

    @property
    def batch(self) -> tuple[int, ...]:
        shape = list(self.y.shape)
        del shape[self.axis]
        return tuple(shape)

    @property
    def caller_axis(self) -> int:
        return self.home or self.axis

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def arranged(self) -> Self:
        """With the curves along the last axis, and every array of the rank and dtype of `y`."""

        def arrange(array: Any) -> Array:
            array = jnp.asarray(array, self.y.dtype)
            return jnp.moveaxis(_with_rank(array, self.y.ndim), self.axis, -1)

        weights = _UNIT_WEIGHT if self.weights is None else self.weights
        floats = {"y": self.y, "weights": weights, "spacing": self.spacing, "ages": self.ages}
        if self.count is not None:
            floats["y"] = jnp.where(self.hidden, np.nan, self.y)
        home, gapped = self.caller_axis, self.gapped or self.count is not None
        return self.replace(
            **jax.tree.map(arrange, floats),
            axis=-1,
            home=home,
            gapped=gapped,
            count=None,
            extremes=None,
        )

    def in_memory_order(self) -> Self:
        """Large curves in NumPy, as JAX can read them with no copy or transpose of its own."""
        y, curves = self.y, self
        if type(y) is not np.ndarray or y.nbytes < _host.LARGE or jax.default_backend() != "cpu":
            return self
        if self.weights is self.spacing is self.home is None and not y.flags.c_contiguous:
            for axis in (-1, -y.ndim):
                if (moved := np.moveaxis(y, self.axis, axis)).flags.c_contiguous:
                    y, curves = moved, self.replace(axis=axis, home=self.axis)
                    break
        return curves.replace(y=y if _host.is_aligned(y) else _host.copied(y))

    def normalised(self, shared: bool = False) -> tuple[Self, Any]:
        """Arranged, and with weights near 1; and the power of two that they were divided by.

        Divide alpha by it too. No digit changes, and nothing overflows for the weights' unit.
        """
        curves = self.arranged()
        if self.weights is None:
            return curves, np.ones((), self.y.dtype)
        unit = _typical(jax.lax.stop_gradient(curves.weights))
        unit = unit.max(initial=0) if shared else unit
        ties = curves.ties and curves.ties._replace(weights=curves.ties.weights / unit[..., None])
        return curves.replace(weights=curves.weights / unit[..., None], ties=ties), unit

    def at(self, alpha: Any) -> tuple[Self, Float[Array, "*#batch"]]:
        """The curves arranged, `normalised` if they need it, and alpha to match."""
        curves, unit = (self.arranged(), 1) if self.moderate else self.normalised()
        return curves, jnp.asarray(alpha, curves.y.dtype) / unit

    def mirrored(self, penalty: Penalty) -> tuple[Self, Penalty]:
        """Arranged curves and their penalty read backwards, which changes only the rounding."""
        parts = {"y": self.y, "weights": self.weights, "spacing": self.spacing}
        ages = None if self.ages is None else mirrored_ages(self.ages)
        parts, profile = jax.tree.map(
            lambda a: jnp.flip(a, -1), (parts, self.profile_on_grid(penalty))
        )
        return self.replace(**parts, ages=ages, places=None), replaced(penalty, profile=profile)

    def restored(self, values: Float[Array, "*batch d"]) -> Array:
        """A result of `map` at the caller's points, along the caller's axis."""
        return restored(values, self.places, self.hidden, self.caller_axis)

    def map(
        self,
        function: Callable[..., Any],
        penalty: Penalty,
        *per_curve: Any,
        over: Any = _banded.over_batch,
    ) -> Any:
        """`function(curve, penalty, *scalars)` for each curve. What they share is done once.

        The penalty's profile comes in at the caller's points, and reaches `function` on the grid.
        An argument with the rank of `y` keeps its last axis. `over` may run it in chunks.
        """
        rank, dtype = self.y.ndim - 1, self.y.dtype
        strengths = _with_rank(jnp.asarray(penalty.strengths, dtype), rank + 1)
        eta, scalars = jax.tree.map(
            lambda a: _with_rank(jnp.asarray(a, dtype), rank), (penalty.eta, per_curve)
        )

        fields = {"strengths": strengths, "eta": eta, "profile": self.profile_on_grid(penalty)}

        def one(curve: Curves, fields: dict[str, Any], scalars: Any) -> Any:
            return function(curve, replaced(penalty, **fields), *scalars)

        return over(one, rank)(self.arranged(), fields, scalars)

    def profile_on_grid(self, penalty: Penalty) -> Any:
        """The penalty's profile, with the rank and dtype of `y`, and its points last."""

        def carry(given: Any) -> Array:
            profile = _with_rank(jnp.asarray(given, self.y.dtype), self.y.ndim)
            if self.places is None:
                return profile
            return profile_on_grid(
                jnp.asarray(non_negative(profile, "profile")), self.places, self.length
            )

        return jax.tree.map(carry, penalty.profile)

    def system(self, penalty: Penalty, alpha: Float[Array, ""]) -> _banded.System:
        """The system of one curve."""
        gaps = jax.lax.stop_gradient(self.y) if self.gapped else None
        return system(penalty, alpha, self.weights, self.spacing, self.ages, gaps, self.length)

    def has_invalid_input(self, system: _banded.System) -> Bool[Array, ""]:
        """Whether a bad value reached one curve under a trace, where the checks could not raise."""
        parts = system.rows, system.strengths, self.weights, self.spacing
        bad = jnp.isnan(sum(part.sum() for part in jax.tree.leaves(parts)))
        return bad | jnp.isinf(self.y).any() if self.gapped else bad

    def per_curve(self, shape: tuple[int, ...], name: str) -> None:
        """Raise unless an array of this shape is a scalar or has one value per curve."""
        if shape and not broadcasts(shape, self.batch):
            hint = "To try several values on the same curves, use `jax.vmap`."
            if name == "alpha" and shape[-1] == self.length:
                hint = "Positions go in `x=`, and a strength for each point in a `profile`."
            raise ValueError(
                f"`{name}` must be shared, or given per curve: `y` has the batch shape "
                f"{self.batch}, and `{name}` has {shape}. {hint}"
            )

    def inspected(self) -> Self:
        """After a look at `y`, if one can be had: infinities raise, and no gaps is noted."""
        if not is_readable(self.y):
            return self._without_unweighted_infinities()
        # On one CPU device NumPy reads the array in place, with nothing to compile.
        devices = list(self.y.devices()) if isinstance(self.y, jax.Array) else []
        xp = jnp if len(devices) > 1 or any(d.platform != "cpu" for d in devices) else np
        with eagerly():
            if xp.isfinite(self.y).all():
                return self.replace(gapped=False)
        self.refuse_infinities()
        return self._without_unweighted_infinities()

    def _without_unweighted_infinities(self) -> Self:
        if self.weights is None:
            return self
        with eagerly(self):
            return self.replace(y=_zero_if_unweighted(self.y, self.weights))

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
        ties = ties and ties._replace(weights=ties.weights * gather(factors, self.places))
        return self.replace(weights=self.weights * factors, ties=ties)

    def unpooled(self) -> "Curves":
        """The caller's own points, of arranged curves."""
        if self.ties is None:
            return Curves(self.y, self.weights, None, -1, self.gapped)
        return Curves(self.ties.y, self.ties.weights, None, -1, places=self.places)

    def without_values(self) -> Self:
        """Arranged curves with `y` as one curve of zeros, for what does not depend on it."""
        y = jnp.zeros((*[1] * (self.y.ndim - 1), self.length), self.y.dtype)
        return self.replace(y=y, gapped=False, hidden=None, ties=None)

    def refuse_infinities(self) -> None:
        """Raise if `y` is to blame for a NaN result. This pass over `y` is spared until then."""
        y = self._without_unweighted_infinities().y
        if is_readable(y):
            checked(y, lambda y: abs(y) != np.inf, "`y` must be finite. Use NaN for a gap.")


@compiled
def _zero_if_unweighted(y: Array, weights: Array) -> Array:
    return jnp.where(jnp.isinf(y) & (weights == 0), 0, y)


def _typical(weights: Float[Array, "*batch d"]) -> Float[Array, "*batch"]:
    """A power of two near the geometric mean of the positive weights, and not far below any."""
    digits, integer = np.finfo(weights.dtype).nmant, np.dtype(f"int{8 * weights.dtype.itemsize}")
    used = (weights > 0) & (weights < np.inf)
    exponents = jnp.where(used, jax.lax.bitcast_convert_type(weights, integer) >> digits, 0)
    mean = exponents.sum(-1, dtype=weights.dtype) / used.sum(-1, dtype=weights.dtype)
    exponent = jnp.maximum(jnp.nan_to_num(mean).astype(integer), exponents.max(-1) - 40)
    unit = jax.lax.bitcast_convert_type(exponent << digits, weights.dtype)
    return jnp.where(unit > 0, unit, 1)


def _with_rank(array: Array, rank: int) -> Array:
    return jnp.expand_dims(array, range(rank - array.ndim))


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, full) for size, full in pairs)
