"""What a factor gives, for one curve. These recurrences define what the kernel computes."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from smoothax._arrays._linalg import product
from smoothax._arrays._shapes import Curve
from smoothax._banded._scans import recur
from smoothax._banded._system import Factor, Mode, Point, Rows, States, Steps, System

CLIFF = 8  # the number of points over which a profile's fall is measured


def solve(
    system: System, factor: Factor, rhs: Float[Array, "channels d"], mode: Mode, chunk: int
) -> Float[Array, "results d"]:
    """A⁻¹ rhs. With p + 1 channels, `rhs` holds a linear form in each point's extended state."""
    first, centre = begin(system, rhs[0], mode)
    rhs = rhs.at[0].set(first)
    start = [jnp.zeros_like(rhs[0, 0] * factor.root[0, 0])] * system.width
    step = functools.partial(eliminate, system.depth)
    form, innovations = recur(step, start, (rhs.T, factor.band, system.steps), chunk)

    def back(state: list[Array], item: tuple[Array, Array, Steps]) -> tuple[list[Array], Array]:
        state, e = substitute(system.depth, state, item)
        return state, jnp.stack(e if mode.states else e[:1])

    items = innovations, factor.band, system.steps
    result = recur(back, list(factor.last(jnp.stack(form))), items, chunk, reverse=True)[1].T
    return finish(system, factor.singular, result, centre, mode)


# The steps of a solve hold their states as lists of scalars, so that the curves, and not the
# coordinates, lie in the vector lanes.


def eliminate(depth: int, form: list[Array], item: Any) -> tuple[list[Array], Array]:
    """Forward substitution at one point: the right-hand side so far, and the point's innovation."""
    (source, band, h), p = item, len(form)
    wide = advance(depth, form, h)
    wide[: len(source)] = [w + s for w, s in zip(wide, source, strict=False)]
    return [wide[k] - band[k] * wide[p] for k in range(p)], band[p] * wide[p]


def substitute(depth: int, state: list[Array], item: Any) -> tuple[list[Array], list[Array]]:
    """Back substitution at one point: the previous point's state, and this point's extended one."""
    oldest, band, h = item
    for k in range(len(state)):
        oldest = oldest - band[k] * state[k]
    return retreat(depth, e := [*state, oldest], h), e


def advance(depth: int, form: list[Any], h: Steps) -> list[Any]:
    """`System.advance`, for a form that may stop short of the last coordinates."""
    kept = [_kept(form[k], h, k) for k in range(min(depth, len(form)))]
    wide = [kept[0]]
    for k in range(len(form)):
        moved = form[k] if h is None or k >= depth else h[k] * form[k]
        wide.append(moved + kept[k + 1] if k + 1 < len(kept) else moved)
    return wide


def retreat(depth: int, e: list[Any], h: Steps) -> list[Any]:
    """`System.retreat`."""
    moved = [e[k + 1] if h is None else h[k] * e[k + 1] for k in range(depth)]
    return [_kept(e[k], h, k) + moved[k] for k in range(depth)] + e[depth + 1 :]


def _kept(coordinate: Array, steps: Steps, k: int) -> Array:
    """Coordinate k, unless it belongs to an earlier segment."""
    return coordinate if steps is None else jnp.where(steps[-1] > k, coordinate, 0)


def level(system: System, y: Curve) -> Float[Array, ""]:
    """The weighted mean. A⁻¹W keeps constants, so a solve can subtract it to round less."""
    weights = system.masked(system.weights)
    mass = jnp.maximum(weights.sum(), jnp.finfo(y.dtype).tiny)
    return jnp.sum(weights * system.observed(y)) / mass


def begin(system: System, rhs: Float[Array, " d"], mode: Mode) -> tuple[Array, Array]:
    """The right-hand side to solve for, and the constant that was taken out of it."""
    if not mode.weigh_in:
        return rhs, jnp.zeros((), rhs.dtype)
    centre = level(system, rhs)
    return system.masked(system.weights) * (system.observed(rhs) - centre), centre


def is_singular(system: System, pivots: Float[Array, " p"]) -> Bool[Array, ""]:
    """As far as the weights and the last pivots show, for a system with its gaps folded."""
    weights = system.masked(system.weights)
    floor = jnp.where((weights == 0).any(), system.floor, 0)
    few = jnp.sum(weights > 0, dtype=floor.dtype) < system.nullity
    return few | (pivots < jnp.maximum(floor, jnp.finfo(floor.dtype).tiny)).any()


def finish(system: System, singular: Array, result: Array, centre: Array, mode: Mode) -> Array:
    values = result[:1] + centre
    values = system.masked(system.weights) * values if mode.weigh_out else values
    result = jnp.concatenate([values, result[1:]])
    fill = np.zeros((len(result), 1), result.dtype)
    fill[0] = np.nan if mode.fill_nan else 0
    return jnp.where(singular, fill, result)


def roughness(system: System, rows: Rows, states: States) -> Float[Array, "rows d"]:
    """Each row applied at every point, and 0 before the row starts."""
    return jnp.where(system.active(system.points()).T, product(rows, states), 0)


def pull(system: System, z: Curve, rows: int, rises: Curve | None = None) -> States:
    """The first so many rows' part of A z, as a form in each extended state.

    As a curve it would carry a rounding error that A⁻¹ magnifies, most of all in a gap. On an
    uneven grid, `rises` may give z_j − z_{j−1} with more digits than `z` does.
    """
    states = [z] if rises is None or system.steps is None else [z, -rises / system.steps[:, 0]]
    for k in range(len(states) - 1, system.width):
        earlier = jnp.pad(states[k][:-1], (1, 0))
        step = 1 if system.steps is None or k >= system.depth else system.steps[:, k]
        states.append((earlier - states[k]) / step if k < system.depth else earlier)
    rough = system.profiled(roughness(system, system.rows, jnp.stack(states)))
    return product((system.rows.T * system.strengths)[:, :rows], rough[:rows])


def tension(system: System, y: Curve, states: Float[Array, "channels d"]) -> Curve:
    """W (y − z), with which the data pull on a solved curve."""
    return system.masked(system.weights) * system.observed(y - states[0])


def norms(system: System, y: Float[Array, " d"], states: Array) -> Float[Array, " 2"]:
    """Σ w (y − z)² and, given whole states, Σ strength (row · state)²."""
    misfit = jnp.sum(system.masked(system.weights) * system.masked(y - states[0]) ** 2)
    if len(states) == 1:
        return jnp.stack([misfit, jnp.zeros_like(misfit)])
    squares = system.profiled(roughness(system, system.rows, states) ** 2)
    return jnp.stack([misfit, jnp.sum(system.strengths[:, None] * squares)])


def gram(system: System, first: States, second: States) -> Rows:
    """For each row r, Σ profile ((r · first) second + (r · second) first), in its span."""
    rough = (system.profiled(roughness(system, system.rows, a)) for a in (first, second))
    sums = sum((a[:, None] * b).sum(-1) for a, b in zip(rough, (second, first), strict=True))
    low, high = np.array(system.spans).T[..., None]
    coordinate = np.arange(system.width + 1)
    return jnp.where((low <= coordinate) & (coordinate <= high), sums, 0)


def factor_tangent(
    system: System,
    factor: Factor,
    directions: Rows,
    weights_dot: Float[Array, " d"],
    profile_dot: Float[Array, "rows d"] | None,
    chunk: int,
) -> Factor:
    """How the factor moves with W, the profile, and each row's `directions`.

    Those move A by Σ profile (row directionᵀ + direction rowᵀ).
    The change in the state's information matrix obeys a linear recurrence whose coefficients are
    the factor itself. No rotation is differentiated, so zero weights and strengths are harmless.
    """
    p = system.width
    newest = np.diag(np.eye(p + 1, dtype=directions.dtype)[0])

    def step(change: Array, item: tuple[Array, Array, Array | None, Point]) -> tuple[Array, Array]:
        band, weight_dot, local_dot, point = item
        moves = directions if point.profile is None else point.profile[:, None] * directions
        if local_dot is not None:
            moves += (system.strengths * local_dot)[:, None] * (system.rows / 2)
        half = product(system.rows.T, jnp.where(system.active(point)[:, None], moves, 0))
        wide = system.advance(system.advance(change, point.steps).T, point.steps)
        wide += half + half.T + weight_dot * newest
        reduced = wide[:, :p] - wide[:, p:] * band[:p]
        change = reduced[:p] - band[:p, None] * reduced[p]
        band_dot = band[p] * jnp.append(reduced[p], -band[p] * wide[p, p])
        return (change + change.T) / 2, band_dot

    local_dots = None if profile_dot is None else profile_dot.T
    items = factor.band, weights_dot, local_dots, system.points()._replace(weight=None)
    change, band_dot = recur(step, jnp.zeros_like(factor.root), items, chunk)
    return Factor(band_dot, root_tangent(factor.root, change))


def root_tangent(root: Float[Array, "p p"], change: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """How the factor's root moves with the last state's information matrix."""
    lower = (np.tri(len(root)) - np.eye(len(root)) / 2).astype(change.dtype)
    return -product(root, lower * product(root.T, product(change, root)))


def ranges(system: System, y: Curve, values: Curve) -> Float[Array, " 4"]:
    """The least and greatest of the observed `y`, and then of the smoothed `values`."""
    seen = system.masked(system.weights) > 0
    ends = jnp.where(seen, y, np.inf).min(), jnp.where(seen, y, -np.inf).max()
    return jnp.stack([*ends, values.min(), values.max()])


def least_stiffness(system: System) -> Float[Array, ""]:
    """The rows' total strength.

    With a profile it is the least that is not 0 among the windows that hold a gap, or on an uneven
    grid among all.
    """
    if system.profile is None:
        return system.strengths.sum()
    totals = product(system.strengths, system.profile)
    counted = totals > 0
    if system.steps is None:
        gaps = jnp.pad(system.masked(system.weights) == 0, (system.width, 0))
        counted &= jnp.stack([gaps[k : k + system.length] for k in range(system.width + 1)]).any(0)
    return totals.min(where=counted, initial=np.inf)


def gap_loss(system: System, gap: Array | float | None = None) -> Float[Array, ""]:
    """About how many epsilons an unrefined solve loses through a gap: by default, its longest."""
    weights, index = system.weights, jnp.arange(system.length, dtype=np.int32)
    if gap is None:
        weights = system.masked(weights)
        held = weights > 0 if system.steps is None else (weights > 0) | (system.steps[:, -1] < 0)
        gap = (index - lax.cummax(jnp.where(held, index, -1))).max().astype(weights.dtype)
    ratio = weights.max() / least_stiffness(system)
    reach = jnp.maximum(ratio ** (-0.5 / system.depth), 1)
    return jnp.where(gap > 0, jnp.maximum(ratio, 1) * (gap / reach) ** (system.depth - 1), 0)
