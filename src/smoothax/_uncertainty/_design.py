"""What a fit keeps of its curves: all but their values."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from smoothax._arrays._tracing import known
from smoothax._curves._curves import Curves
from smoothax._curves._grid import Step
from smoothax._interface._storage import Stored, replaced

Steps = float | tuple["Steps", ...]


class Design(Stored):
    """The arranged weights and grid, and where the gaps were.

    A new array here would shift those of the leaf files that users hold. So the step is static,
    and one that is traced multiplies `spacing`.

    Attributes:
        weights: For counts, the working weights. `spacing`, `ages`, `places` and `hidden` are as
            in `Layout`.
        rank: That of the curves, before any `vmap`.
        step: The mean step of `x`, shared or for each curve. None if the fit was stored without it.
        timed: Whether that is in seconds.
        scaled: Whether `spacing` holds the step instead.
        unweighted: Whether points were pooled, and each had the weight 1.
    """

    weights: Float[Array, "*#batch #d"]
    spacing: Float[Array, "*#batch d-1"] | None
    gaps: Bool[Array, "*batch d"] | None
    length: int = eqx.field(static=True)
    axis: int = eqx.field(static=True)
    ages: Float[Array, "*#batch d"] | None = None
    places: Int[Array, "*#batch n"] | None = None
    hidden: Bool[Array, "*#batch d"] | None = None
    rank: int | None = eqx.field(default=None, static=True)
    step: Steps | None = eqx.field(default=None, static=True)
    timed: bool = eqx.field(default=False, static=True)
    scaled: bool = eqx.field(default=False, static=True)
    unweighted: bool = eqx.field(default=False, static=True)

    @staticmethod
    def of(given: Curves) -> "Design":
        curves = given.arranged()
        gaps = jnp.isnan(curves.y) if curves.gapped else None
        layout = curves.layout
        cuts = layout.ages, layout.places, layout.hidden, curves.y.ndim
        return Design(
            curves.weights, layout.spacing, gaps, curves.length, layout.caller_axis, *cuts, 1.0
        )

    def with_step(self, step: Step) -> Self:
        size = step.size.reshape(step.size.shape[-(self.rank or self.weights.ndim) :])
        if (host := known(size)) is not None:
            shared = (host == host.flat[0]).all()
            return replaced(self, step=_nested(host.flat[0] if shared else host), timed=step.timed)
        spacing = None if self.spacing is None else self.spacing * size.astype(self.spacing.dtype)
        return replaced(self, spacing=spacing, scaled=True)


def _nested(array: np.ndarray) -> Steps:
    return tuple(map(_nested, array)) if array.ndim else float(array)
