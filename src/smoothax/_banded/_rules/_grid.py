"""What a change of the steps does to a solve.

The extended states are e = E z, and A = W + Eᵀ R E, with R the rows' stiffness at each point. The
steps are in E alone. Step k divides coordinate k + 1, and through it all that are built on that.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from smoothax._arrays._linalg import product
from smoothax._banded import _sweeps
from smoothax._banded._system import States, System


def regridded(
    system: System,
    steps_dot: Float[Array, "d m+1"],
    states: States,
    rhs: Float[Array, "channels d"],
) -> tuple[States, States]:
    """How solved `states` move while z stays; and the form whose solve gives the rest."""
    assert system.steps is not None
    p, m, ages = system.width, system.depth, system.steps[:, -1]
    steps = jnp.pad(system.steps.T[:m], ((0, p - m), (0, 0)), constant_values=1)
    rates = jnp.pad(-steps_dot.T[:m] / steps[:m], ((1, p - m), (0, 0)))

    def kept(coordinate: Array, k: int) -> Array:
        return jnp.where((ages > k) & (k < m), coordinate, 0)

    def stiffened(states: States) -> States:
        rough = system.profiled(_sweeps.roughness(system, system.rows, states))
        return product(system.rows.T * system.strengths, rough)

    moved = list(rates * states)
    for k in range(p):
        moved[k + 1] += (jnp.pad(moved[k][:-1], (1, 0)) - kept(moved[k], k)) / steps[k]

    forces = list((rhs if len(rhs) > 1 else 0) - stiffened(states))
    for k in reversed(range(1, p)):  # the transpose of that recurrence
        passed = forces[k + 1] / steps[k]
        forces[k] += jnp.pad(passed[1:], (0, 1)) - kept(passed, k)
    return jnp.stack(moved), rates * jnp.stack(forces) - stiffened(jnp.stack(moved))
