"""The derivatives of the two sums that `solve` minimises."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from smoothax._arrays._linalg import partial_jvp
from smoothax._arrays._shapes import Curve
from smoothax._banded import _sweeps
from smoothax._banded._rules._late import Recurrence
from smoothax._banded._rules._primitive import Operation
from smoothax._banded._rules._solve import directions_of, gram, solve_states
from smoothax._banded._system import Rows, System


def norms_tangent(
    system: System, y: Curve, dot: System, y_dot: Curve | None, rough: bool
) -> Float[Array, " 2"]:
    """Their total is a minimum in z. So what z's move takes from one sum, the other gains."""
    z = solve_states(system, y, False)
    tension = _sweeps.tension(system, y, z)

    def sums(both: tuple[System, Curve]) -> tuple[Array, Array]:
        return _sweeps.norms(*both, z)[0], 2 * jnp.sum(tension * solve_states(*both, False))

    pointwise = dot.replace(rows=None, strengths=None), y_dot
    misfit, passed = partial_jvp(sums, (system, y), pointwise)[1]
    roughness = jnp.zeros_like(passed)
    if (directions := directions_of(system, dot)) is not None:
        passed -= 2 * jnp.sum(directions * _residual_gram(system, y)[0])
        force = system.masked(system.weights) * system.observed(y)
        roughness += jnp.sum(directions * gram(system, y, force))
    if dot.profile is not None:
        differences = _sweeps.roughness(system, system.rows, solve_states(system, y))
        roughness += jnp.sum(system.strengths[:, None] * dot.profile * differences**2)
    return jnp.stack([misfit - passed, roughness + passed if rough else jnp.zeros_like(passed)])


# With this, a gradient in the strengths alone factors once, and stores no curve.
_residual_gram = Operation(
    "residual_gram",
    lambda system, _: [system.rows.shape],
    lambda back_end, system, y, rank: back_end.gram(system, None, y, None, rank=rank),
)


@_residual_gram.def_jvp
def _residual_gram_jvp(args: tuple[System, Curve], tangents: object) -> tuple[list[Rows], ...]:
    def definition(_: object, system: System, y: Curve) -> list[Rows]:
        return [gram(system, y, _sweeps.tension(system, y, solve_states(system, y, False)))]

    # Its derivative holds many arrays of states, so it runs in pieces.
    results, in_pieces = _residual_gram(*args), Recurrence(definition, 8 * args[0].width + 8, False)
    return results, in_pieces.tangents(results, args, tangents)
