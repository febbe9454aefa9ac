"""The banded system A = W + Σ_r strength_r D_rᵀ D_r, and the coordinates it is written in.

A row of D_r reads a window of p + 1 points that ends at point j. The window is not held as
values z_j, ..., z_{j−p}: a stiff system makes those nearly equal, and their differences would be
rounding error. It is held as the *extended state*

    e = (z_j, u z_j, ..., uᵐ z_j, uᵐ z_{j−1}, ..., uᵐ z_{j−p+m}),    u z_j = z_{j−1} − z_j,

with m the *depth*. The first p coordinates are the *state*. The previous point's state is
e_k + h_k e_{k+1} for k < m and e_{k+1} beyond. The *steps* h are 1 on an even grid; on an uneven
one they turn uᵏ into k! times a divided difference.

A curve may be split into segments that do not feel each other. A point's *age* is the number of
earlier points in its segment, and it has only that many differences. Its other coordinates carry
the end of the segment before, which passes through unchanged: e_{k+1}, from k = age on.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from smoothax._arrays._linalg import product
from smoothax._arrays._shapes import Curve

Rows = Float[Array, "rows p+1"]
States = Float[Array, "p+1 d"]  # each point's extended state, or a linear form in it
Steps = Float[Array, "m+1 *batch"] | None  # one point's entry of `System.steps`
Pair = tuple[Array, Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class System:
    """One curve's system. Batches come from `vmap`, which shows what the curves share.

    Attributes:
        rows: Each kind of difference, as a linear form in the extended state. None uses the
            value itself, so constants pass.
        strengths: What each kind is multiplied by.
        profile: What each is further multiplied by in the window that ends at each point, or None.
            It is finite and at least 0, also where the row does not exist.
        weights: The diagonal of W, or one value for all of it.
        steps: At each point its steps and then its age, or None for one segment on an even grid.
            A point of age −1 is left out: its result means nothing. Only `solve` and `causal` have
            derivatives in the steps.
        gaps: Any array that is NaN where the weight is to count as zero, or None.
        nullity: The dimension of the penalty's null space. With fewer positive weights than
            this, the system is singular.
        floor: A system with a zero weight is also singular if a final pivot is below this.
        length: The number of points d.
        depth: The number m of differenced coordinates.
        spans: The first and last coordinate that each row uses. A row starts at the first point
            that has all of them.
        split: Whether there may be several segments.
        periodic: Whether the rows run on from the last point to the first. Only `_ring` sees this:
            the primitives take open systems. `nullity` stays that of the open one.
        backend: The back end that was asked for.
    """

    rows: Float[Array, "rows p+1"]
    strengths: Float[Array, " rows"]
    profile: Float[Array, "rows d"] | None
    weights: Float[Array, " #d"]
    steps: Float[Array, "d m+1"] | None
    gaps: Float[Array, " d"] | None
    nullity: Float[Array, ""]
    floor: Float[Array, ""]
    length: int = dataclasses.field(metadata={"static": True})
    depth: int = dataclasses.field(metadata={"static": True})
    spans: tuple[tuple[int, int], ...] = dataclasses.field(metadata={"static": True})
    split: bool = dataclasses.field(metadata={"static": True})
    backend: str = dataclasses.field(metadata={"static": True})
    periodic: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def width(self) -> int:
        return self.rows.shape[-1] - 1

    @property
    def is_uniform(self) -> bool:
        """Whether the types show that every point has the same weight, and so none is a gap."""
        return self.gaps is None and len(self.weights) == 1

    def replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)

    def with_batch_axis(self, axis: int) -> Self:
        return jax.tree.map(lambda a: jnp.expand_dims(a, axis), self)

    def masked(self, values: Float[Array, " #d"]) -> Float[Array, " d"]:
        """`values` at full length, and zero in the gaps."""
        values = jnp.broadcast_to(values, (self.length,))
        return values if self.gaps is None else jnp.where(jnp.isnan(self.gaps), 0, values)

    def observed(self, y: Curve) -> Curve:
        """`y`, with 0 for whatever it holds in a gap or under a weight of 0."""
        return jnp.where(self.masked(self.weights) > 0, y, 0)

    def folded(self) -> Self:
        """The same system, with its gaps turned into zero weights. A NaN weight stays NaN."""
        if self.gaps is None:
            return self
        weights = self.masked(self.weights) + 0 * lax.stop_gradient(self.weights)
        return self.replace(weights=weights, gaps=None)

    def active(self, point: "Point") -> Bool[Array, "*points rows"]:
        """Which rows exist at a point."""
        age = point.position if point.steps is None else point.steps[..., -1]
        return age[..., None] >= np.array([high for _, high in self.spans], age.dtype)

    def points(self) -> "Point":
        """What changes along the curve, to scan over."""
        positions = jnp.arange(self.length, dtype=np.int32)
        profile = None if self.profile is None else self.profile.T
        return Point(positions, self.masked(self.weights), self.steps, profile)

    def strengths_at(self, point: "Point") -> Float[Array, "*points rows"]:
        """Each row's strength at a point, and 0 if it does not exist there."""
        strengths = self.strengths if point.profile is None else self.strengths * point.profile
        return jnp.where(self.active(point), strengths, 0)

    def penalised(self) -> Bool[Array, " d"]:
        """The points that some row of positive strength reads."""
        if self.periodic:  # its profile has no zeros
            return jnp.broadcast_to((self.strengths > 0).any(), self.length)
        on = jnp.pad(self.strengths_at(self.points()) > 0, ((0, self.width), (0, 0)))
        ends = ((r, k) for r, (_, high) in enumerate(self.spans) for k in range(high + 1))
        return jnp.stack([on[k : k + self.length, r] for r, k in ends]).any(0)

    def profiled(self, values: Float[Array, "rows #d"]) -> Float[Array, "rows #d"]:
        return values if self.profile is None else self.profile * values

    def logdet_of_steps(self) -> Float[Array, ""] | int:
        """The part of log det A that the factor's pivots leave out."""
        return 0 if self.steps is None else -2 * jnp.log(self.steps[:, :-1]).sum()

    def retreat(self, e: Float[Array, "*lead p+1"], steps: Steps) -> Float[Array, "*lead p"]:
        """The previous point's state, from this point's extended state."""
        keep, h = self._shift(steps)
        return keep * e[..., :-1] + h * e[..., 1:]

    def advance(self, form: Float[Array, "*lead p"], steps: Steps) -> Float[Array, "*lead p+1"]:
        """The transpose of `retreat`: a linear form in the previous state, rewritten."""
        keep, h = self._shift(steps)
        lead = [(0, 0)] * (form.ndim - 1)
        return jnp.pad(keep * form, [*lead, (0, 1)]) + jnp.pad(h * form, [*lead, (1, 0)])

    def _shift(self, steps: Steps) -> tuple[Any, Array | int]:
        k, lagged = np.arange(self.width, dtype=self.rows.dtype), (0, self.width - self.depth)
        if steps is None:
            return (k < self.depth).astype(k.dtype), 1
        keep = k < jnp.minimum(steps[-1], self.depth)
        return keep.astype(k.dtype), jnp.pad(steps[:-1], lagged, constant_values=1)


class Point(NamedTuple):
    position: Array
    weight: Array
    steps: Array | None
    profile: Array | None


class Factor(NamedTuple):
    """The triangular factor R of A = RᵀR, read as a recursion from the last point backwards.

    Attributes:
        band: At each point (gain, variance): the row of R is (e_p + gain · state) / √variance.
            It is zero at the first p points, whose e_p lies before the curve.
        root: The lower-triangular inverse of R's last p rows. It is zero if A is singular.
    """

    band: Float[Array, "d p+1"]
    root: Float[Array, "p p"]

    @property
    def singular(self) -> Bool[Array, ""]:
        return self.root[..., 0, 0] == 0

    def last(self, form: Float[Array, " p"]) -> Float[Array, " p"]:
        """The last point's state, from the right-hand side that forward substitution ends with."""
        return product(self.root, product(form, self.root))


class Mode(NamedTuple):
    """Which product with A⁻¹ a solve computes.

    Attributes:
        weigh_in: Multiply by W first, which also drops what has no weight.
        weigh_out: Multiply by W last.
        states: Return whole extended states, and not only the values.
        fill_nan: Return NaN for a singular system. Otherwise it gets 0, so that it adds nothing to
            the gradient of what it shares with other curves.
        unrefined: Skip the refinement, which a right-hand side with no heavy terms does not need.
    """

    weigh_in: bool = False
    weigh_out: bool = False
    states: bool = False
    fill_nan: bool = False
    unrefined: bool = False


class Wanted(NamedTuple):
    """Which derivatives `slopes` finds.

    Attributes:
        logdet: Those of log det A. Otherwise of a trace.
        noise: Whether in what a noise sets: each row's direction, and the Toeplitz matrix.
        channels: At each point: none; in its weight; or in that and in each row's strength there.
    """

    logdet: bool
    noise: bool
    channels: int


class Toeplitz(NamedTuple):
    """A symmetric matrix of unit diagonal, with outflow · transition^(k−1) · inflow at lag k."""

    transition: Float[Array, "q q"]
    inflow: Float[Array, " q"]
    outflow: Float[Array, " q"]

    @staticmethod
    def identity(dtype: jax.typing.DTypeLike) -> "Toeplitz":
        return Toeplitz(jnp.zeros((0, 0), dtype), jnp.zeros(0, dtype), jnp.zeros(0, dtype))


def coordinates(order: int, size: int, depth: int, width: int) -> np.ndarray:
    """The matrix from a row's `size` coefficients on u^order z_{j−l} to the extended state."""
    basis = np.eye(size)
    lowest = []
    for _ in range(order, depth):  # divide by u: the remainder is the next coordinate
        sums = np.cumsum(basis[::-1], axis=0)[::-1]
        lowest.append(sums[:1])
        basis = sums[1:]
    for _ in range(depth, order):  # multiply by u
        basis = np.pad(basis, ((1, 0), (0, 0))) - np.pad(basis, ((0, 1), (0, 0)))
    matrix = np.concatenate([np.zeros((min(order, depth), size)), *lowest, basis])
    return np.pad(matrix, ((0, width + 1 - len(matrix)), (0, 0)))


def grid_steps(spacing: Float[Array, " d-1"], ages: Curve, depth: int) -> Float[Array, "d m+1"]:
    """h_k = (x_j − x_{j−k−1}) / (k + 1), or 1 where that leaves the segment; and the age."""
    steps, span = [], spacing
    for k in range(1, depth + 1):
        steps.append(jnp.where(ages < k, 1, jnp.pad(span / k, (k, 0))))
        span = span[:-1] + spacing[k:]
    return jnp.stack([*steps, ages], axis=-1)
