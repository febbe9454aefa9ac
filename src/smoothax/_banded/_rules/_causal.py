"""The one-sided smoother, from one forward sweep."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from smoothax._arrays._shapes import Curve
from smoothax._banded._backends._portable import Form
from smoothax._banded._rules._late import late_jvp
from smoothax._banded._rules._primitive import Operation
from smoothax._banded._system import System


def causal(system: System, y: Curve) -> tuple[Curve, Float[Array, ""]]:
    """At each point, the last point of `solve` on the points so far; and the number of gaps.

    It is NaN where those do not determine it. The system must be one open segment.
    """
    return _causal(system, y)


def _definition(form: Form, system: System, y: Curve) -> list[Array]:
    return list(form.causal(system, y))


_causal = Operation("causal", lambda system, _: [(system.length,), ()])
late_jvp(_causal, _definition, swept=True, succeeded=lambda values, _: jnp.isfinite(values[-1]))
