"""A solve together with its variances, for loops that adapt a profile to the curve."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from smoothax._banded import _covariance
from smoothax._banded._rules._late import late_jvp
from smoothax._banded._rules._primitive import Operation
from smoothax._banded._rules._solve import factorise, solve_states
from smoothax._banded._system import Curve, System


class Posterior(NamedTuple):
    """The Gaussian of mean A⁻¹ W y and covariance A⁻¹. All is NaN if A is singular.

    Attributes:
        values: Its mean.
        variances: diag(A⁻¹).
        differences: Each row applied to the mean, in the window that ends at each point. It is 0
            where the row does not exist, and takes no account of strengths or the profile.
        difference_variances: Their variances.
        logdet: log det A.
    """

    values: Curve
    variances: Curve
    differences: Float[Array, "rows d"]
    difference_variances: Float[Array, "rows d"]
    logdet: Float[Array, ""]


def posterior(system: System, y: Curve) -> Posterior:
    """From one factorisation. Unlike `solve`, it is not refined for very uneven weights."""
    moments, logdet = _posterior(system, y)
    (values, variances), (differences, spreads) = moments[:2], jnp.split(moments[2:], 2)
    return Posterior(values, variances, differences, spreads, logdet + system.logdet_of_steps())


_posterior = Operation(
    "posterior", lambda system, _: [(2 + 2 * len(system.spans), system.length), ()]
)


def _posterior_definition(form: Any, system: System, y: Curve) -> list[Array]:
    return list(
        _covariance.posterior(system, factorise(system), solve_states(system, y), form.chunk)
    )


late_jvp(_posterior, _posterior_definition)
