"""Where the points of a batch lie, apart from their values."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from smoothax._arrays._indexing import gather
from smoothax._arrays._shapes import Mask, Places, Points


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """The grid that is smoothed, and the way back from it to the caller's points.

    Attributes:
        axis: The axis along the curves, counted from the end. With `ages`, `places` or `hidden`
            it is the last.
        caller_axis: The one that results are to have.
        spacing: The relative distances between points, or None on an even grid.
        ages: Each point's index in its segment, or −1 if it is left out; if curves may be split.
        places: Where each of the caller's points lies, if they were sorted, pooled or extended.
        hidden: Where the results are to be NaN, if anywhere.
        count: The true length, if the driver has padded the curves. `Curves.arranged` turns it
            into `ages` and `hidden`.
        rows: The true number of curves, if it has padded a batch. That has one axis.
        paired: Whether the first axis holds the real and the imaginary part of complex curves.
    """

    axis: int = dataclasses.field(default=-1, metadata={"static": True})
    caller_axis: int = dataclasses.field(default=-1, metadata={"static": True})
    spacing: Float[Array, "*#batch d-1"] | None = None
    ages: Float[Array, "*#batch d"] | None = None
    places: Places | None = None
    hidden: Mask | None = None
    count: Int[Array, ""] | None = None
    rows: Int[Array, ""] | None = None
    paired: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def is_plain(self) -> bool:
        """Whether the grid is the caller's own points, evenly spaced and in one piece."""
        return self.spacing is self.ages is self.places is self.hidden is None

    def inside(self, shape: tuple[int, ...]) -> Mask:
        """Which points of padded curves are the caller's."""
        assert self.count is not None
        found = jnp.arange(shape[-1], dtype=np.int32) < self.count
        if self.rows is None:
            return found
        return found[None] & (jnp.arange(shape[0], dtype=np.int32) < self.rows)[:, None]

    def restored(self, values: Points) -> Array:
        """A result on the grid as the caller had the curves, with NaN where none is wanted."""
        if self.hidden is not None:
            values = jnp.where(self.hidden, np.nan, values)
        if self.places is not None:
            values = jnp.where(self.places < 0, np.nan, gather(values, self.places))
        return jnp.moveaxis(values, -1, self.caller_axis)
