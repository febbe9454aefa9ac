"""The operations as a sweep each way, with no more arithmetic than one curve at a time needs.

The forward sweep factors and substitutes together, and the backward one sums whatever it can. So
little more than the gains passes through memory.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from smoothax._arrays._linalg import matmul, square_root
from smoothax._banded import _sweeps
from smoothax._banded._backends._portable import _causal, _steps
from smoothax._banded._backends._portable._lanes import Lanes, Matrix, Parts, Step, Vector, dot
from smoothax._banded._backends._portable._rank import lacks_rank
from smoothax._banded._backends._portable._steps import Triangle
from smoothax._banded._batch import over_batch
from smoothax._banded._system import Factor, Mode, Point, System, Toeplitz

WIDEST = 6  # The code grows with the square of the band,
LARGEST_TOEPLITZ = 8  # and of this size.


class Source(NamedTuple):
    """A right-hand side in lanes. With a `centre`, it counts as W (values − centre)."""

    values: Array
    centre: Any = None

    def at(self, values: Array, point: Point) -> Vector:
        first, *rest = values
        if self.centre is not None:
            first = point.weight * (jnp.where(point.weight > 0, first, 0) - self.centre)
        return [first, *rest]


class Forward(NamedTuple):
    """What a forward sweep leaves.

    Attributes:
        items: For `unpacked`, at each point.
        root: As in `Factor`.
        singular: For each curve.
        states: The last point's, for each source.
    """

    items: tuple[Any, ...]
    root: Matrix
    singular: Array
    states: Matrix

    def unpacked(self, item: Parts) -> tuple[Vector, Vector]:
        """One point's gains, with their variance if that was kept, and its innovations."""
        numbers = [number for part in item if part is not None for number in part]
        cut = len(numbers) - len(self.states)
        return numbers[:cut], numbers[cut:]


@dataclasses.dataclass(frozen=True)
class SideBySide:
    rank: int
    unroll: int

    def factorise(self, system: System) -> Factor:
        lanes = self._lanes(system)
        found, p = forward(lanes, None, [], variance=True), system.width
        root = jnp.stack([lanes.stacked([*row, *[0] * (p - len(row))]) for row in found.root], -2)
        return Factor(lanes.restored(found.items[1]).mT, _unless(found.singular, root, 0))

    def solve(self, system: System, factor: Factor | None, rhs: Array, mode: Mode) -> Array:
        lanes = self._lanes(system, rhs)
        source = _source(lanes, rhs, mode.weigh_in)
        found = forward(lanes, factor, [source])

        def step(state: Vector, point: Point, item: Parts) -> Step:
            band, (innovation,) = found.unpacked(item)
            state, e = _sweeps.substitute(lanes.depth, state, (innovation, band, point.steps))
            return Step(state, e if mode.states else e[:1])

        result = lanes.restored(lanes.sweep(step, found.states[0], found.items, reverse=True)[1])
        centre = lanes.zero if source.centre is None else source.centre
        finish = over_batch(functools.partial(_sweeps.finish, mode=mode), self.rank)
        return finish(system, found.singular, result, centre)

    def gram(
        self, system: System, factor: Factor | None, first: Array, second: Array | None
    ) -> Array:
        lanes, pairs = self._lanes(system, first, second), ((first, True), (second, False))
        sources = [_source(lanes, y[..., None, :], w) for y, w in pairs if y is not None]
        found = forward(lanes, factor, sources, variance=second is None)
        found = _with_tension(lanes, found, *sources) if second is None else found
        spans = [range(low, high + 1) for low, high in system.spans]

        def step(states: Matrix, point: Point, item: Parts) -> Step:
            band, innovations = found.unpacked(item)
            (one, a), (other, b) = (
                _sweeps.substitute(lanes.depth, state, (innovation, band, point.steps))
                for state, innovation in zip(states, innovations, strict=True)
            )
            terms = []
            for r, span in enumerate(spans):
                profile = 1 if point.profile is None else point.profile[r]
                rough = [lanes.if_active(point, r, profile * lanes.applied(r, e)) for e in (a, b)]
                terms += [dot(rough, (b[k], a[k])) for k in span]
            return Step([one, other], terms=terms)

        sums = iter(lanes.sweep(step, found.states, found.items, reverse=True)[2])
        rows = [[next(sums) if k in span else 0 for k in range(lanes.width + 1)] for span in spans]
        return _unless(found.singular, jnp.stack([lanes.stacked(row) for row in rows], -2), 0)

    def norms(self, system: System, factor: Factor | None, y: Array, rough: bool) -> Array:
        return self._summaries(system, factor, y, None, rough, False)[0]

    def invert(
        self, system: System, factor: Factor | None, toeplitz: Toeplitz, diagonal: bool
    ) -> tuple[Array, Array]:
        return self._summaries(system, factor, None, toeplitz, False, diagonal)

    def assess(
        self, system: System, y: Array, toeplitz: Toeplitz, rough: bool, diagonal: bool
    ) -> tuple[Array, Array]:
        return self._summaries(system, None, y, toeplitz, rough, diagonal)

    def causal(self, system: System, y: Array) -> tuple[Array, Array]:
        return _causal.causal(self._lanes(system, y), y)

    def factor_tangent(
        self,
        system: System,
        factor: Factor,
        directions: Array,
        weights_dot: Array,
        profile_dot: Array | None,
    ) -> Factor:
        lanes, p = self._lanes(system, factor, directions, weights_dot, profile_dot), system.width
        directions = lanes.fixed(directions)

        def step(change: Matrix, point: Point, item: Any) -> Step:
            (band, weight_dot, local_dot), moves = item, []
            for r, direction in enumerate(directions):
                move = direction if point.profile is None else point.profile[r] * direction
                if local_dot is not None:
                    move += lanes.strengths[r] * local_dot[r] * (lanes.rows[r] / 2)
                moves.append([lanes.if_active(point, r, entry) for entry in move])
            return Step(*_steps.tangent_step(lanes, change, point, band, moves, weight_dot))

        items = lanes.along(factor.band, -2), *jax.tree.map(lanes.along, (weights_dot, profile_dot))
        change, band_dot, _ = lanes.sweep(step, [[0] * (k + 1) for k in range(p)], items)
        change = jnp.stack([lanes.stacked(row) for row in _steps.symmetric(change)], -2)
        root_dot = over_batch(_sweeps.root_tangent, self.rank)(factor.root, change)
        return Factor(lanes.restored(band_dot).mT, root_dot)

    def inverse(self, system: System) -> tuple[Array, Array]:
        """All of A⁻¹, as BᵀB with B the forward substitution; and whether A is singular."""
        d, p = system.length, system.width
        system, impulses = system.with_batch_axis(self.rank), np.arange(d, dtype=np.int32)
        impulses = jnp.expand_dims(impulses, range(self.rank))
        light = p <= 2 and self.unroll > 1  # and it stores little, so a turn can take more points
        lanes = Lanes(system, impulses, self.rank + 1, self.unroll * (1 + light))

        def step(carry: tuple[Triangle, Vector], point: Point, _: None) -> Step:
            triangle, band = _steps.factor_step(lanes, carry[0], point)
            impulse = (point.position == impulses).astype(lanes.zero.dtype)
            item = [impulse], [*band[:p], jnp.sqrt(band[p])], point.steps
            form, row = _sweeps.eliminate(lanes.depth, carry[1], item)
            return Step((triangle, form), [row], [_is_empty(lanes, point, band)])

        (last, form), rows, (empty,) = lanes.sweep(step, (Triangle.empty(p), [0] * p), None)
        ends = lanes.stacked(_steps.whitened(_steps.root_of(last), form))
        half = jnp.concatenate([lanes.restored(rows).squeeze(-2), ends], -1)
        return matmul(half, half.mT), _is_singular(lanes, last, empty)[..., 0]

    def _lanes(self, system: System, *operands: PyTree) -> Lanes:
        return Lanes(system, operands, self.rank, self.unroll)

    def _summaries(
        self,
        system: System,
        factor: Factor | None,
        y: Array | None,
        toeplitz: Toeplitz | None,
        rough: bool,
        diagonal: bool,
    ) -> tuple[Array, Array]:
        """The totals of `invert` if there is a `toeplitz`, and then the norms if there is a `y`."""
        lanes = self._lanes(system, y, toeplitz)
        sources = [] if y is None else [_source(lanes, y[..., None, :], True)]
        found = forward(lanes, factor, sources, variance=toeplitz is not None)

        def traces(carry: tuple[Triangle, Matrix], point: Point, band: Vector) -> Step:
            assert toeplitz is not None
            (old, cross), (transition, inflow, outflow) = carry, map(lanes.fixed, toeplitz)
            own, size = old.scales[0], square_root(point.weight)
            new, rotations = _steps.retreated(lanes, _steps.extended(old, band), point.steps)
            later = dot(outflow, [row[0] for row in cross])
            moved = _steps.filtered(transition, inflow, cross, size)
            terms = [_log(band[-1]), point.weight * own, size * later * own]
            cross = [_steps.rewritten(row, rotations) for row in moved]
            return Step((new, cross), [own] if diagonal else [], terms)

        def norms(state: Vector, point: Point, band: Vector, innovation: Array, y: Array) -> Step:
            state, e = _sweeps.substitute(lanes.depth, state, (innovation, band, point.steps))
            residual = jnp.where(point.weight > 0, y - (e[0] + sources[0].centre), 0)
            rows = range(len(system.spans) * rough)
            strengths = [lanes.strength(point, r) for r in rows]
            roughness = dot(strengths, [lanes.applied(r, e) ** 2 for r in rows])
            return Step(state, terms=[point.weight * residual**2, roughness])

        def step(carry: tuple[Any, Any], point: Point, item: Any) -> Step:
            band, innovations = found.unpacked(item[0])
            one = Step(None) if toeplitz is None else traces(carry[0], point, band)
            other = (
                Step(None) if y is None else norms(carry[1], point, band, *innovations, *item[1])
            )
            return Step((one.state, other.state), one.stored, [*one.terms, *other.terms])

        spread = None
        if toeplitz is not None:
            cross = [[0] * lanes.width] * toeplitz.inflow.shape[-1]
            spread = _steps.last_covariance(found.root), cross
        start = spread, None if y is None else found.states[0]
        items = found.items, None if y is None else sources[0].values
        _, stored, sums = lanes.sweep(step, start, items, reverse=True)
        totals = [] if y is None else [jnp.where(found.singular, 0, a) for a in sums[-2:]]
        if toeplitz is not None:
            inverse = _logdet(sums[0], found.root), sums[1], sums[1] + 2 * sums[2]
            totals = [jnp.where(found.singular, np.nan, a) for a in inverse] + totals
        values = lanes.restored(stored).reshape(*lanes.shape, system.length * diagonal)
        return lanes.stacked(totals), _unless(found.singular, values, np.nan)


def forward(
    lanes: Lanes, factor: Factor | None, sources: list[Source], variance: bool = False
) -> Forward:
    """Forward substitution, with the factor made on the way unless it is given."""
    p = lanes.width

    def step(carry: tuple[Any, Matrix], point: Point, item: Any) -> Step:
        (triangle, forms), (band, values), stored, terms = carry, item, [], []
        if factor is None:
            triangle, band = _steps.factor_step(lanes, triangle, point)
            stored, terms = band[: p + variance], [_is_empty(lanes, point, band)]
        found = [
            _sweeps.eliminate(lanes.depth, form, (source.at(value, point), band, point.steps))
            for source, form, value in zip(sources, forms, values, strict=True)
        ]
        return Step((triangle, [f for f, _ in found]), stored + [i for _, i in found], terms)

    given = None if factor is None else lanes.along(factor.band, -2)
    start: Any = Triangle.empty(p) if factor is None else None, [[0] * p] * len(sources)
    (last, forms), stored, sums = start, None, []
    if factor is None or sources:
        (last, forms), stored, sums = lanes.sweep(step, start, (given, [s.values for s in sources]))
    if factor is None:
        root, singular = _steps.root_of(last), _is_singular(lanes, last, sums[0])
    else:
        root = [list(row[: k + 1]) for k, row in enumerate(lanes.fixed(factor.root))]
        singular = root[0][0] == 0
    return Forward((given, stored), root, singular, [_last(root, form) for form in forms])


def _with_tension(lanes: Lanes, found: Forward, source: Source) -> Forward:
    """With the `tension` of its one source as a second."""

    def back(state: Vector, point: Point, item: tuple[Parts, Array]) -> Step:
        band, (innovation,) = found.unpacked(item[0])
        state, e = _sweeps.substitute(lanes.depth, state, (innovation, band, point.steps))
        return Step(state, source.at(item[1] - e[0], point))

    def forth(form: Vector, point: Point, item: tuple[Parts, Array]) -> Step:
        band = found.unpacked(item[0])[0]
        form, innovation = _sweeps.eliminate(lanes.depth, form, (item[1], band, point.steps))
        return Step(form, [innovation])

    tension = lanes.sweep(back, found.states[0], (found.items, source.values), reverse=True)[1]
    form, innovations, _ = lanes.sweep(forth, [0] * lanes.width, (found.items, tension))
    states = [*found.states, _last(found.root, form)]
    return found._replace(items=(*found.items, innovations), states=states)


def _last(root: Matrix, form: Vector) -> Vector:
    """`Factor.last`."""
    return [dot(row, _steps.whitened(root, form)) for row in root]


def _source(lanes: Lanes, rhs: Array, weigh: bool) -> Source:
    centre = over_batch(_sweeps.level, lanes.rank)(lanes.system, rhs[..., 0, :]) if weigh else None
    return Source(lanes.along(rhs), centre)


def _is_empty(lanes: Lanes, point: Point, band: Vector) -> Array:
    return (point.position >= lanes.width) & (band[-1] == 0)


def _is_singular(lanes: Lanes, last: Triangle, empty: Array) -> Array:
    def one(system: System, pivots: Array) -> Array:
        singular = _sweeps.is_singular(system := system.folded(), pivots)
        return singular if system.profile is None else singular | lacks_rank(system)

    return (empty > 0) | over_batch(one, lanes.rank)(lanes.system, lanes.stacked(last.scales))


def _log(variance: Array) -> Array:
    return jnp.log(jnp.where(variance == 0, 1, variance))


def _logdet(logs: Array, root: Matrix) -> Array:
    return -logs - 2 * sum(_log(row[-1]) for row in root)


def _unless(singular: Array, result: Array, fill: float) -> Array:
    return jnp.where(jnp.expand_dims(singular, range(singular.ndim, result.ndim)), fill, result)
