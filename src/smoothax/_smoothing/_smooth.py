"""`smooth` and its two schemes."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from smoothax import _banded, _penalty
from smoothax._checks import is_readable, non_negative, one_of
from smoothax._compile import compiled
from smoothax._penalty import Penalty, stages, whittaker
from smoothax._smoothing._curves import Curves, prepare
from smoothax._smoothing._precision import warn_if_imprecise

SCHEMES = ("simultaneous", "sequential")
SECOND_ORDER = whittaker(2)


def smooth(
    y: Float[ArrayLike, "..."],
    alpha: Float[ArrayLike, "*batch"],
    penalty: Penalty = SECOND_ORDER,
    *,
    weights: Float[ArrayLike, "..."] | None = None,
    x: Any = None,
    scheme: str = "simultaneous",
    axis: int | None = None,
) -> Float[Array, "..."]:
    """Smooth curves: the z that minimises Σ w (y − z)² + alpha zᵀPz, with P the penalty.

    It is differentiable to any order in `y`, `alpha`, `weights` and the penalty's parameters, and
    needs no `jit` for full speed. A curve whose points do not determine z comes out as NaN, and
    leaves the rest of its batch alone.

    Args:
        y: Curves, with any number of batch axes. NaN marks a gap, which is filled in.
        alpha: The overall strength, at least 0: a scalar, or one per curve.
        penalty: What counts as rough.
        weights: At least 0, and broadcast against `y`.
        x: The points' positions, as numbers or dates: one vector, or an array like `y`. They must
            rise or fall strictly. Their unit does not matter. Uneven ones need `eta=0`.
        scheme: `"simultaneous"` solves once with the sum of all orders. `"sequential"` smooths
            with one order after another from the highest, each time with the same weights.
        axis: The axis along the curves. The default is the last.

    Returns:
        An array like `y`, in float32 or float64.

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> np.asarray(sx.smooth([1, 2, np.nan, 4, 5], 10.0)).round(3).tolist()
        [1.0, 2.0, 3.0, 4.0, 5.0]
    """
    one_of(scheme, SCHEMES, "scheme")
    curves = prepare(y, penalty, weights, x, axis)
    strength = non_negative(alpha, "alpha")
    curves.per_curve(strength.shape, "alpha")
    warn_if_imprecise(curves, penalty, strength, scheme)
    values, failed = _smooth(curves, penalty, strength, scheme)
    if is_readable(failed) and failed:
        curves.explain()
        _penalty.explain(penalty)
        _explain_zero_alpha(curves, penalty, strength)
    return values


def smooth_one(curve: Curves, penalty: Penalty, alpha: Array, scheme: str) -> Float[Array, " d"]:
    """`smooth` for one curve inside `Curves.map`."""
    if scheme == "simultaneous":
        return _banded.solve(curve.system(penalty, alpha), curve.y)
    values = curve.y
    for _, stage in stages(penalty):
        smoothed = _banded.solve(curve.system(stage, alpha), values)
        # A stage of no strength cannot fill gaps, and leaves that to the others.
        values = jnp.where((stage.strengths[0] == 0) & jnp.isnan(smoothed), values, smoothed)
    return values


@compiled
def _smooth(curves: Curves, penalty: Penalty, alpha: Any, scheme: str) -> tuple[Array, Array]:
    values = curves.map(functools.partial(smooth_one, scheme=scheme), penalty, alpha)
    # The solve ends at the first point, so whatever goes wrong anywhere shows there.
    return curves.restored(values), ~jnp.isfinite(values[..., 0]).all()


def _explain_zero_alpha(curves: Curves, penalty: Penalty, alpha: Any) -> None:
    """Raise if no curve is penalised at all, so that the gaps are what gave NaN."""
    if not (np.any(alpha) and np.any(penalty.strengths)):
        raise ValueError(
            "`alpha` times `strengths` is 0, which leaves nothing to fill gaps and zero weights "
            "with. To interpolate, use a small `alpha`, such as 1e-4."
        )
