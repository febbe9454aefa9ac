"""A checked batch of curves, with their weights and grid."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smoothax import _banded
from smoothax._checks import Reals, as_real, checked, non_negative
from smoothax._compile import is_readable
from smoothax._penalty import Penalty, check_penalty, replaced, rows_of, system
from smoothax._smoothing._grid import as_positions, relative_spacing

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
    """

    y: Any
    weights: Any
    spacing: Any
    axis: int = dataclasses.field(metadata={"static": True})
    gapped: bool = dataclasses.field(default=True, metadata={"static": True})

    @property
    def length(self) -> int:
        return self.y.shape[self.axis]

    @property
    def batch(self) -> tuple[int, ...]:
        shape = list(self.y.shape)
        del shape[self.axis]
        return tuple(shape)

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def arranged(self) -> Self:
        """With the curves along the last axis, and every array of the rank and dtype of `y`."""

        def arrange(array: Any) -> Array:
            array = jnp.asarray(array, self.y.dtype)
            return jnp.moveaxis(_with_rank(array, self.y.ndim), self.axis, -1)

        weights = _UNIT_WEIGHT if self.weights is None else self.weights
        y, weights, spacing = jax.tree.map(arrange, (self.y, weights, self.spacing))
        return self.replace(y=y, weights=weights, spacing=spacing, axis=-1)

    def restored(self, values: Float[Array, "*batch d"]) -> Array:
        """A result of `map` with the curves along their original axis."""
        return jnp.moveaxis(values, -1, self.axis)

    def map(self, function: Callable[..., Any], penalty: Penalty, *per_curve: Any) -> Any:
        """`function(curve, penalty, *scalars)` for each curve. What they share is done once."""
        rank, dtype = self.y.ndim - 1, self.y.dtype
        strengths = _with_rank(jnp.asarray(penalty.strengths, dtype), rank + 1)
        eta, scalars = jax.tree.map(
            lambda a: _with_rank(jnp.asarray(a, dtype), rank), (penalty.eta, per_curve)
        )

        def one(curve: Curves, strengths: Array, eta: Any, scalars: Any) -> Any:
            return function(curve, replaced(penalty, strengths=strengths, eta=eta), *scalars)

        return _banded.over_batch(one, rank)(self.arranged(), strengths, eta, scalars)

    def system(self, penalty: Penalty, alpha: Float[Array, ""]) -> _banded.System:
        """The system of one curve."""
        gaps = jax.lax.stop_gradient(self.y) if self.gapped else None
        return system(penalty, alpha, self.weights, self.spacing, gaps, self.length)

    def has_invalid_input(self, system: _banded.System) -> Bool[Array, ""]:
        """Whether a bad value reached one curve under a trace, where the checks could not raise."""
        parts = system.rows, system.strengths, self.weights, self.spacing
        bad = jnp.isnan(sum(part.sum() for part in jax.tree.leaves(parts)))
        return bad | jnp.isinf(self.y).any() if self.gapped else bad

    def per_curve(self, shape: tuple[int, ...], name: str) -> None:
        """Raise unless an array of this shape is a scalar or has one value per curve."""
        if shape and not _broadcasts(shape, self.batch):
            raise ValueError(
                f"`{name}` must be shared, or given per curve: `y` has the batch shape "
                f"{self.batch}, and `{name}` has {shape}. To try several values on the same "
                "curves, use `jax.vmap`."
            )

    def inspected(self) -> Self:
        """After a look at `y`, if one can be had: infinities raise, and no gaps is noted."""
        if not is_readable(self.y):
            return self
        # On one CPU device NumPy reads the array in place, with nothing to compile.
        devices = list(self.y.devices()) if isinstance(self.y, jax.Array) else []
        xp = jnp if len(devices) > 1 or any(d.platform != "cpu" for d in devices) else np
        with jax.ensure_compile_time_eval():
            if xp.isfinite(self.y).all():
                return self.replace(gapped=False)
        self.refuse_infinities()
        return self

    def observed_weights(self) -> Float[Array, "*batch d"]:
        """The weights of arranged curves, with 0 in the gaps. They stay shared if they can."""
        weights = jnp.broadcast_to(self.weights, (*self.weights.shape[:-1], self.length))
        return jnp.where(jnp.isnan(self.y), 0, weights) if self.gapped else weights

    def without_values(self) -> Self:
        """Arranged curves with `y` as one curve of zeros, for what does not depend on it."""
        y = jnp.zeros((*[1] * (self.y.ndim - 1), self.length), self.y.dtype)
        return self.replace(y=y, gapped=False)

    def refuse_infinities(self) -> None:
        """Raise if `y` is to blame for a NaN result. This pass over `y` is spared until then."""
        if is_readable(self.y):
            checked(self.y, lambda y: abs(y) != np.inf, "`y` must be finite. Use NaN for a gap.")


def as_curves(y: Any, weights: Any, axis: Any) -> Curves:
    """Check curves on an even grid."""
    y = as_real(y, "y")
    axis = _check_axis(axis, y.ndim)
    if weights is not None:
        weights = _along(non_negative(weights, "weights"), y.shape, axis, "weights")
    return Curves(y, weights, None, axis)


def prepare(y: Any, penalty: Penalty, weights: Any, x: Any, axis: Any) -> Curves:
    """Check the arguments that every smoothing verb takes."""
    check_penalty(penalty)
    curves = as_curves(y, weights, axis)
    y, axis = curves.y, curves.axis
    needed = max(row.width for row in rows_of(penalty)) + 1
    if y.shape[axis] < needed:
        raise ValueError(
            f"`y` has {y.shape[axis]} points along axis {axis + y.ndim}, and the penalty's widest "
            f"stencil needs {needed}. Use a lower order, or set `axis` to the one along the curves."
        )
    if x is not None:
        x = as_positions(x)
        x = x.reshape(-1, *[1] * (-1 - axis)) if x.ndim == 1 else x
        if x.ndim < -axis or x.shape[axis] != y.shape[axis] or not _broadcasts(x.shape, y.shape):
            raise ValueError(
                f"`x` must have one position for each of the {y.shape[axis]} points, shared or in "
                f"the shape of `y`, {y.shape}. Got shape {np.squeeze(x).shape}."
            )
        adapted = not is_readable(penalty.eta) or bool(np.any(penalty.eta))
        curves = curves.replace(spacing=relative_spacing(x, axis, must_be_even=adapted))
    curves.per_curve(penalty.strengths.shape[:-1], "strengths")
    curves.per_curve(getattr(penalty.eta, "shape", ()), "eta")
    return curves


def _check_axis(axis: Any, rank: int) -> int:
    if rank == 0:
        raise ValueError("`y` must have an axis along the curve. Got a scalar.")
    if axis is None:
        return -1
    if not isinstance(axis, int | np.integer):
        raise TypeError(f"`axis` must be an integer for an array. Got {axis!r}.")
    if not -rank <= axis < rank:
        raise ValueError(f"`axis` must be from {-rank} to {rank - 1} for this `y`. Got {axis}.")
    return int(axis) % rank - rank


def _along(array: Reals, shape: tuple[int, ...], axis: int, name: str) -> Reals:
    """`array` broadcastable against `shape`. A vector that fits only `axis` runs along it."""
    if array.shape == (shape[axis],) and axis != -1:
        if shape[-1] == shape[axis]:
            raise ValueError(
                f"`{name}` fits both `axis` and the last axis of `y`. Give it as many axes as `y`."
            )
        return array.reshape(-1, *[1] * (-1 - axis))
    if not _broadcasts(array.shape, shape):
        raise ValueError(
            f"`{name}` must broadcast to the shape of `y`, {shape}. Got {array.shape}."
        )
    return array


def _broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, full) for size, full in pairs)


def _with_rank(array: Array, rank: int) -> Array:
    return jnp.expand_dims(array, range(rank - array.ndim))
