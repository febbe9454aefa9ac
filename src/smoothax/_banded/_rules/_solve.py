"""Factoring and solving, with their derivatives. Every rule reuses the factor."""

from typing import Any, cast

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from smoothax._arrays._linalg import product, square_root, total
from smoothax._arrays._shapes import Curve
from smoothax._banded import _sweeps
from smoothax._banded._backends import BackEnd
from smoothax._banded._batch import over_batch
from smoothax._banded._rules._grid import regridded
from smoothax._banded._rules._late import Recurrence
from smoothax._banded._rules._primitive import Operation, Shape, only_if
from smoothax._banded._system import Factor, Mode, Rows, States, System


def factorise(system: System) -> Factor:
    return Factor(*_factorise(system.folded()))


def solve(system: System, y: Curve) -> Curve:
    """A⁻¹ W y: the minimiser of Σ w (y − z)² + Σ strength ‖D z‖². NaN if A is singular."""
    return _apply(system, None, y[None], weigh_in=True, fill_nan=True)[0]


def solve_states(system: System, y: Curve, whole: bool = True) -> Float[Array, "channels d"]:
    """The extended states of `solve`, or only their first channel. They are 0 if A is singular."""
    return _apply(system, None, y[None], weigh_in=True, states=whole)


def fill(system: System, y: Curve, across: tuple[bool, bool]) -> tuple[Curve, Float[Array, " 4"]]:
    """`solve` without derivatives, and its `_sweeps.ranges`, which may be 0 if there is no gap.

    The kernel finds those while the curve is in its cache. `across` says, of a batch's `y` and of
    its result, whether the curves run along the first axis in memory. That spares a transpose.
    """
    return _fill(system, y, across=across)


def apply_inverse(system: System, rhs: Float[Array, "channels d"], **mode: bool) -> Array:
    """A⁻¹ rhs, for a curve or a form in each extended state. It is 0 if A is singular."""
    return _apply(system, None, rhs, **mode)


def respond(system: System, force: Curve, z: Curve | None = None, rows: int = 0) -> Curve:
    """A⁻¹ of a force, less what the first so many rows make of `z`. It is 0 if A is singular.

    It is not refined, so the force must not grow with W.
    """
    return apply_inverse(system, net_force(system, force, z, rows), unrefined=True)[0]


def push(system: System, force: Curve, pushes: Float[Array, "rows d"]) -> Curve:
    """A⁻¹ (force + Σ_r D_rᵀ √strength_r pushes_r). It is 0 if A is singular."""
    strengths = system.strengths_at(system.points()).T
    return apply_inverse(system, pushed(system, force, square_root(strengths) * pushes))[0]


def pushed(system: System, force: Curve, loads: Float[Array, "rows d"]) -> States:
    """A force and a load on each row, as a form in each extended state."""
    return jnp.concatenate([force[None], product(system.rows.T[1:], loads)])


def solve_rises(system: System, y: Curve) -> Curve:
    """z_j − z_{j−1} of `solve` on an uneven grid. Across a short step, `z` would round it away."""
    return _rises(system, solve_states(system, y))


def respond_with_rises(
    system: System, force: Curve, pulls: Curve, z: Curve | None, rows: int, rises: Curve
) -> tuple[Curve, Curve]:
    """`respond` and its rises, with `pulls` on those as a further force. `z` has the `rises`."""
    rhs = net_force(system, force, z, rows, rises)
    rhs = jnp.pad(rhs, ((0, system.width + 1 - len(rhs)), (0, 0)))
    rhs = rhs.at[1].add(-cast(Array, system.steps)[:, 0] * pulls)
    states = apply_inverse(system, rhs, states=True, unrefined=True)
    return states[0], _rises(system, states)


def _rises(system: System, states: States) -> Curve:
    return -cast(Array, system.steps)[:, 0] * states[1]


def net_force(
    system: System, force: Curve, z: Curve | None, rows: int, rises: Curve | None = None
) -> Array:
    if z is None:
        return force[None]
    return jnp.concatenate([force[None], -_sweeps.pull(system, z, rows, rises)[1:]])


def gram(system: System, y: Curve, force: Curve) -> Rows:
    """`_sweeps.gram` of the states of A⁻¹ W y and A⁻¹ force. It is 0 if A is singular."""
    return _gram(system, None, y, force)[0]


def _apply(system: System, factor: Factor | None, rhs: Array, **mode: bool) -> Array:
    return _solve(system, factor, rhs, mode=Mode(**mode))[0]


_factorise = Operation(
    "factorise", lambda system: [(system.length, system.width + 1), (system.width, system.width)]
)
_solve = Operation(
    "solve", lambda system, *_, mode: [(system.width + 1 if mode.states else 1, system.length)]
)
_fill = Operation("fill", lambda system, _, across: [(system.length,), (4,)])


def directions_of(system: System, dot: System) -> Rows | None:
    """The t_r for which the penalty moves by Σ profile (row_r t_rᵀ + t_r row_rᵀ) at each point."""
    terms = []
    if dot.rows is not None:
        terms.append(system.strengths[:, None] * dot.rows)
    if dot.strengths is not None:
        terms.append(dot.strengths[:, None] * (system.rows / 2))
    return total(terms) if terms else None


@_factorise.def_jvp
def _factorise_jvp(args: Any, tangents: Any) -> Any:
    (system,), (dot,) = args, tangents
    factor, directions = factorise(system), directions_of(system, dot)
    if directions is None and dot.weights is None and dot.profile is None:
        return factor, (None, None)
    if directions is None:
        directions = jnp.zeros_like(system.rows)
    weights = system.masked(jnp.zeros_like(system.weights) if dot.weights is None else dot.weights)
    args = system, factor, directions, weights, dot.profile
    recurrence = Recurrence.of(lambda form, *args: form.factor_tangent(*args), args, swept=True)
    return factor, recurrence(factor, *args)


@_solve.def_jvp
def _solve_jvp(args: Any, tangents: Any, *, mode: Mode) -> Any:
    # From A z = b: A ż = ḃ − Ȧ z.
    (system, factor, rhs), (dot, _, rhs_dot) = args, tangents
    if factor is None:
        factor = factorise(lax.stop_gradient(system.replace(gaps=None)))
    result = _apply(system, factor, rhs, **mode._asdict())
    dot = only_if(jnp.isfinite(result[0, 0]), dot)  # any failure shows at the first point
    outwards = {"weigh_out": mode.weigh_out, "states": mode.states}
    terms = []

    if rhs_dot is not None:
        terms.append(_apply(system, factor, rhs_dot, weigh_in=mode.weigh_in, **outwards))

    if dot.weights is not None:
        z = _apply(system, factor, rhs, weigh_in=mode.weigh_in) if mode.weigh_out else result
        z, change = jnp.where(jnp.isnan(z[0]), 0, z[0]), system.masked(dot.weights)
        source = change * (jnp.where(jnp.isfinite(rhs[0]), rhs[0], 0) - z if mode.weigh_in else -z)
        terms.append(_apply(system, factor, source[None], **outwards))
        if mode.weigh_out:
            terms.append(jnp.pad((change * z)[None], ((0, len(result) - 1), (0, 0))))

    if (directions := directions_of(system, dot)) is not None:
        if len(rhs) == 1 and mode.weigh_in and not any(outwards.values()):
            terms.append(_perturb(system, factor, rhs[0], -directions)[0][None])
        else:
            states = _apply(system, factor, rhs, weigh_in=mode.weigh_in, states=True)
            terms.append(_apply(system, factor, _force(system, -directions, states), **outwards))

    if dot.profile is not None:
        states = _apply(system, factor, rhs, weigh_in=mode.weigh_in, states=True)
        rough = system.strengths[:, None] * _sweeps.roughness(system, system.rows, states)
        force = product(system.rows.T, dot.profile * -rough)
        terms.append(_apply(system, factor, force, **outwards))

    if dot.steps is not None:
        states = _apply(system, factor, rhs, weigh_in=mode.weigh_in, states=True)
        moved, force = regridded(system, dot.steps, states, rhs)
        terms += [_apply(system, factor, force, **outwards), *[moved] * mode.states]

    return [result], [total(terms) if terms else None]


@_solve.def_transpose
def _solve_transpose(
    cotangent: Array, system: System, factor: Factor | None, *, mode: Mode, like: Shape
) -> Array:
    return _apply(
        system,
        factor,
        cotangent,
        weigh_in=mode.weigh_out,
        weigh_out=mode.weigh_in,
        states=like[0] > 1,
    )


def _force(system: System, directions: Rows, states: Array) -> States:
    """The change in the penalty, applied to a curve, as a form in each extended state."""
    pairs = ((system.rows, directions), (directions, system.rows))
    one, other = (
        product(a.T, system.profiled(_sweeps.roughness(system, b, states))) for a, b in pairs
    )
    return one + other


# A gradient in alpha or ϑ needs the differences of two solved curves at every point. `_perturb` is
# a primitive only so that its transpose, `_gram`, can reduce them without storing them.


def _run_perturb(
    back_end: BackEnd, system: System, factor: Factor, y: Array, directions: Array, rank: int
) -> Array:
    rhs = jnp.expand_dims(y, rank)
    states = back_end.solve(system, factor, rhs, mode=Mode(True, states=True), rank=rank)
    force = over_batch(_force, rank)(system, directions, states)
    return back_end.solve(system, factor, force, mode=Mode(), rank=rank).squeeze(rank)


_perturb = Operation("perturb", lambda system, *_: [(system.length,)], _run_perturb)
_gram = Operation("gram", lambda system, *_: [system.rows.shape])


@_perturb.def_definition
def _perturb_definition(system: System, factor: Factor, y: Curve, directions: Rows) -> list[Curve]:
    states = _apply(system, factor, y[None], weigh_in=True, states=True)
    return [_apply(system, factor, _force(system, directions, states))[0]]


@_perturb.def_transpose
def _perturb_transpose(
    cotangent: Curve, system: System, factor: Factor, y: Curve, *, like: Shape
) -> Rows:
    return _gram(system, factor, y, cotangent)[0]


@_gram.def_definition
def _gram_definition(
    system: System, factor: Factor | None, y: Curve, cotangent: Curve
) -> list[Rows]:
    first = _apply(system, factor, y[None], weigh_in=True, states=True)
    return [_sweeps.gram(system, first, _apply(system, factor, cotangent[None], states=True))]


@_gram.def_transpose
def _gram_transpose(
    directions: Rows, system: System, factor: Factor, y: Curve, *, like: Shape
) -> Curve:
    return _perturb(system, factor, y, directions)[0]
