"""What a fit keeps of its curves: all but their values."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from smoothax._arrays._compile import compiled
from smoothax._arrays._shapes import Column, Points, Reals
from smoothax._arrays._tracing import is_traced, known
from smoothax._curves._curves import Curves
from smoothax._curves._grid import Step
from smoothax._interface._storage import Stored, on_set, replaced


@dataclasses.dataclass(frozen=True)
class Tail:
    """Says that a design's weights have one more column, with the mean step of `x`.

    An array of its own would shift those of the leaf files that users hold, and a static step would
    keep fits on different grids from being stacked.

    Attributes:
        start: The column's index.
        timed: Whether the step is in seconds.
        spare: The step, for a leaf file that has none; or NaN if it was traced.
    """

    start: int
    timed: bool
    spare: np.ndarray = dataclasses.field(compare=False, repr=False)


class Design(Stored):
    """The arranged weights and grid, and where the gaps were.

    Attributes:
        weights: For counts, the working weights. `spacing`, `ages`, `places` and `hidden` are as
            in `Layout`.
        rank: That of the curves, before any `vmap`. None in storage formats 1 and 2.
        tail: If the fit had an `x`, and was stored with its step.
        unweighted: Whether points were pooled, and each had the weight 1.
    """

    weights: Float[Array, "*#batch n"]
    spacing: Float[Array, "*#batch d-1"] | None
    gaps: Bool[Array, "*batch d"] | None
    length: int = eqx.field(static=True)
    axis: int = eqx.field(static=True)
    ages: Float[Array, "*#batch d"] | None = None
    places: Int[Array, "*#batch n"] | None = None
    hidden: Bool[Array, "*#batch d"] | None = None
    rank: int | None = eqx.field(default=None, static=True)
    tail: Tail | None = eqx.field(default=None, static=True)
    unweighted: bool = eqx.field(default=False, static=True)

    @staticmethod
    def of(given: Curves) -> "Design":
        curves = given.arranged()
        gaps = jnp.isnan(curves.y) if curves.gapped else None
        layout = curves.layout
        cuts = layout.ages, layout.places, layout.hidden, curves.y.ndim
        return Design(
            curves.weights, layout.spacing, gaps, curves.length, layout.caller_axis, *cuts
        )

    @property
    def has_x(self) -> bool:
        """Whether slopes are per unit of `x`, and not per point."""
        return self.tail is not None

    @property
    def lacks_step(self) -> bool:
        """Whether it is unknown if the fit had an `x`."""
        return self.rank is None and not self.has_x

    def with_step(self, step: Step) -> Self:
        size = step.size.reshape(step.size.shape[-self.weights.ndim :])
        spare = np.full(size.shape, np.nan) if (host := known(size)) is None else host
        tail = Tail(self.weights.shape[-1], step.timed, spare)
        return replaced(self, weights=_appended(self.weights, size), tail=tail)


def weights_and_step(weights: Points, start: int | None) -> tuple[Points, Column | float]:
    """From a design's `weights`, and the `start` of its tail."""
    return (weights, 1.0) if start is None else (weights[..., :start], weights[..., start:])


def _joined(weights: Reals, step: Reals) -> Reals:
    xp = np if type(weights) is np.ndarray else jnp  # a labelled result holds NumPy's arrays
    batch = np.broadcast_shapes(weights.shape[:-1], step.shape[:-1])
    parts = weights, step.astype(weights.dtype)
    return xp.concatenate([xp.broadcast_to(a, (*batch, a.shape[-1])) for a in parts], -1)


_appended = compiled(_joined)


def _completed(design: Design, tail: object) -> object:
    """Give weights that come from a leaf file in storage format 1 or 2 their template's step."""
    weights = vars(design).get("weights")
    if not (isinstance(tail, Tail) and isinstance(weights, Array | np.ndarray)):
        return tail
    if weights.shape[-1:] == (tail.start,) and not is_traced(weights):
        vars(design)["weights"] = _joined(weights, tail.spare)
    return tail


on_set(Design, _completed, "tail")
