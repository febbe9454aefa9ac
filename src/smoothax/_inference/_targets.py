"""Alpha from something that is easier to name: a cut-off period, or degrees of freedom."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from smoothax import _banded, _penalty
from smoothax._checks import as_real, checked, is_readable
from smoothax._compile import compiled
from smoothax._inference._search import lattice
from smoothax._penalty import Penalty, check_penalty, spectrum
from smoothax._smoothing import SECOND_ORDER, Curves, prepare

_MARGIN = 12.0  # in log alpha, beyond the range that `fit` searches


def alpha_for_period(
    period: Float[ArrayLike, "*shape"], penalty: Penalty = SECOND_ORDER
) -> Float[Array, "*shape"]:
    """The alpha at which `smooth` halves a sinusoid of this period, given unit weights.

    Much slower cycles pass, and much faster ones are removed.

    Args:
        period: In points, at least 2. With `x`, divide a period by the mean spacing.
        penalty: The penalty that the alpha is for.

    Examples:
        >>> import smoothax as sx
        >>> round(float(sx.alpha_for_period(39.7)), -1)  # Hodrick and Prescott's, in quarters
        1600.0
    """
    check_penalty(penalty)
    message = "`period` counts points, and must be finite and at least 2."
    period = checked(as_real(period, "period"), lambda p: (p >= 2) & (p < np.inf), message)
    power = spectrum(penalty, 1 / jnp.asarray(period))
    message = "`penalty` cannot damp this `period`. Use a lower order, or `eta` below 1."
    plain = spectrum(_penalty.replaced(penalty, eta=SECOND_ORDER.eta), 1 / jnp.asarray(period))
    eps = np.finfo(power.dtype).eps
    return 1 / (plain * checked(power / plain, lambda ratio: ratio > eps**1.5, message))


def alpha_for_edf(
    y: Float[ArrayLike, "..."],
    edf: Float[ArrayLike, "*batch"],
    penalty: Penalty = SECOND_ORDER,
    *,
    weights: Float[ArrayLike, "..."] | None = None,
    x: Any = None,
    axis: int | None = None,
) -> Float[Array, "*batch"]:
    """For each curve, the alpha at which `smooth` has these effective degrees of freedom, tr S.

    Args:
        y: Curves, as for `smooth`; so are `penalty`, `weights`, `x` and `axis`. Only the length
            and the gaps of `y` matter.
        edf: A scalar, or one per curve. It must lie above the dimension of the penalty's null
            space, which for `whittaker` is its order, and below the number of points. A curve that
            cannot reach it gets NaN, and it is an error if none can.

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> y = np.sin(np.arange(100.0))
        >>> alpha = sx.alpha_for_edf(y, 10)
        >>> print(f"{sx.fit(y, sx.whittaker(2), alphas=alpha).edf:.2f}")
        10.00
    """
    curves = prepare(y, penalty, weights, x, axis).inspected()
    target = as_real(edf, "edf")
    curves.per_curve(target.shape, "edf")
    alpha = _alpha_for_edf(curves, penalty, target)
    if is_readable(alpha) and alpha.size and np.isnan(alpha).all():
        _penalty.explain(penalty)
        raise ValueError(
            "`edf` must lie above the dimension of the penalty's null space, here at least "
            f"{min(penalty.orders)}, and below the number of points outside the gaps. Got {edf}."
        )
    return alpha


@compiled
def _alpha_for_edf(given: Curves, penalty: Penalty, target: Any) -> Array:
    curves = given.arranged()
    curves = curves if curves.gapped else curves.without_values()

    def one(curve: Curves, penalty: Penalty, target: Array, low: Array, high: Array) -> Array:
        def excess(log_alpha: Array) -> Array:
            return _banded.invert(curve.system(penalty, jnp.exp(log_alpha))).trace - target

        def bisect(function: Any, _: Array) -> Array:
            def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
                middle = (ends[0] + ends[1]) / 2
                rough = function(middle) > 0
                return jnp.where(rough, middle, ends[0]), jnp.where(rough, ends[1], middle)

            return lax.fori_loop(0, np.finfo(low.dtype).nmant + 2, halve, (low, high))[0]

        def divide(slope: Any, b: Array) -> Array:
            rate = slope(jnp.ones_like(b))
            return b / jnp.where(rate < 0, rate, -1)  # 0 would spoil the other curves' gradients

        root = lax.custom_root(excess, low, bisect, divide)
        reached = (excess(low) > 0) & (excess(high) < 0)
        return jnp.where(reached, jnp.exp(root), np.nan)

    points = lattice(curves, penalty)
    alpha = curves.map(one, penalty, target, points.low - _MARGIN, points.high + _MARGIN)
    return jnp.broadcast_to(alpha, given.batch)
