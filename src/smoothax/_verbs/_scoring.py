"""The verbs that judge an alpha, or find the one with a given effect."""

import datetime
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smoothax._arrays._compile import with_own_settings
from smoothax._arrays._tracing import constant, surely
from smoothax._containers._call import verb
from smoothax._containers._units import magnitude, warn_if_measured
from smoothax._curves._prepare import prepare
from smoothax._interface._checks import as_real, checked
from smoothax._interface._roles import PER_CURVE, PER_POINT, POSITIONS, Axis, Numbers
from smoothax._interface._status import Outcome
from smoothax._interface._storage import public, replaced
from smoothax._noise import AbstractNoise, White, astype
from smoothax._penalty import Penalty, check_penalty, spectrum
from smoothax._runtime._driver import driven
from smoothax._runtime._job import Job, Solve
from smoothax._selection._criteria import score_all
from smoothax._selection._targets import solve_for_edf
from smoothax._smoothing._smooth import SECOND_ORDER
from smoothax._verbs._arguments import as_alpha, check_criterion


@verb(PER_CURVE, alpha=PER_CURVE, weights=PER_POINT, x=POSITIONS)
@driven()
def score(
    y: Numbers,
    alpha: Numbers,
    penalty: Penalty = SECOND_ORDER,
    *,
    noise: AbstractNoise = White(),  # noqa: B008
    criterion: str = "gcv",
    weights: Numbers | None = None,
    x: object = None,
    scheme: str = "simultaneous",
    axis: Axis = None,
) -> Job[Any]:
    """A criterion's value for each curve: lower is better. It is differentiable like `smooth`.

    With z = S y the smoothed curve, n the number of positive weights, RSS = Σ w (y − z)²,
    t = tr(SΣ), P the penalty and m the dimension of its null space:

    | `criterion` | Value |
    |---|---|
    | `"gcv"` | RSS / (n − t)² |
    | `"aic"` | n log(RSS / n) + 2 t |
    | `"bic"` | n log(RSS / n) + t log n |
    | `"loo"` | Σ w ((y − z) / (1 − diag S))² / n, the leave-one-out error |
    | `"reml"` | (n − m) log((RSS + α zᵀPz) / (n − m)) + log det(W + αP) − log det⁺(αP) |
    | `"vcurve"` | The speed of the point (log RSS, log zᵀPz) as log α grows |

    Zeros in a profile may raise m, and `"reml"` jumps where they do. Points that they leave
    unpenalised cannot be predicted from the others, and add nothing to `"loo"`.

    Args:
        y: Curves, as for `smooth`; so are `alpha`, `penalty`, `weights`, `x`, `scheme` and `axis`.
        noise: Gives Σ. The last three criteria hold for white noise and the simultaneous scheme
            only, and refuse anything else. With weights, the noise has covariance W^(−½) Σ W^(−½).
        criterion: A name from the table.

    Returns:
        One value per curve. It is NaN for a curve with no more than m points.

    Examples:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import smoothax as sx
        >>> y = jnp.sin(jnp.arange(200) / 10) + 0.2 * sx.White().sample(jax.random.key(0), 200)
        >>> slope = jax.grad(lambda alpha: sx.score(y, alpha))
        >>> bool(slope(1.0) < 0 < slope(1e4))
        True
    """
    check_criterion(criterion, penalty, noise, scheme, whole_scheme=True)
    curves = prepare(y, penalty, weights, x, axis)
    strength = checked(
        as_alpha(alpha, curves, penalty), lambda a: (a > 0) | (a != a), "`alpha` must be above 0."
    )
    arguments, solve = (strength, astype(noise), criterion, scheme), Solve(strength, scheme, True)
    return Job(score_all, curves, penalty, arguments, noise=noise, solve=solve)


@public
@with_own_settings
def alpha_for_period(period: Numbers, penalty: Penalty = SECOND_ORDER) -> Float[Array, "*shape"]:
    """The alpha at which `smooth` halves a sinusoid of this period, given unit weights.

    Much slower cycles pass, and much faster ones are removed.

    Args:
        period: In points, at least 2. With `x`, divide a period by the mean spacing.
        penalty: The penalty that the alpha is for. One with a `profile` is refused, since no one
            period is halved all along the curve. An array of periods gives a profile, for alpha 1.

    Examples:
        >>> import smoothax as sx
        >>> round(float(sx.alpha_for_period(39.7)), -1)  # Hodrick and Prescott's, in quarters
        1600.0
    """
    check_penalty(penalty)
    message = "`period` counts points, and must be finite and at least 2."
    if isinstance(period, str | datetime.timedelta | np.timedelta64):
        raise TypeError("`period` counts points. Divide a duration by the time between two points.")
    warn_if_measured(period, "period", "points")
    period = magnitude(period)
    points = checked(as_real(period, "period"), lambda p: (p >= 2) & (p < np.inf), message)
    power = spectrum(penalty, 1 / jnp.asarray(points))
    message = "`penalty` cannot damp this `period`. Use a lower order, or `eta` below 1."
    plain = spectrum(replaced(penalty, eta=SECOND_ORDER.eta), 1 / jnp.asarray(points))
    eps = np.finfo(power.dtype).eps
    return 1 / (plain * checked(power / plain, lambda ratio: ratio > eps**1.5, message))


@verb(PER_CURVE, edf=PER_CURVE, weights=PER_POINT, x=POSITIONS)
@driven()
def alpha_for_edf(
    y: Numbers,
    edf: Numbers,
    penalty: Penalty = SECOND_ORDER,
    *,
    weights: Numbers | None = None,
    x: object = None,
    axis: Axis = None,
) -> Job[Any]:
    """For each curve, the alpha at which `smooth` has these effective degrees of freedom, tr S.

    Args:
        y: Curves, as for `smooth`; so are `penalty`, `weights`, `x` and `axis`. Only the length
            and the gaps of `y` matter.
        edf: A scalar, or one per curve. It must lie above the dimension of the penalty's null
            space, which for `whittaker` is its order, and below the number of points. A curve that
            cannot reach it gets NaN. It is an error for one curve, or if gaps are not why none can.

    Examples:
        >>> import numpy as np
        >>> import smoothax as sx
        >>> y = np.sin(np.arange(100.0))
        >>> alpha = sx.alpha_for_edf(y, 10)
        >>> print(f"{sx.fit(y, sx.whittaker(2), alphas=alpha).edf:.2f}")
        10.00
    """
    curves, target = prepare(y, penalty, weights, x, axis), as_real(edf, "edf")
    curves.check_per_curve(target.shape, "edf")

    def blame(_: Job, __: Outcome) -> None:
        # Gaps alone raise nothing for a batch, which may be one chunk of many.
        wanted = constant(target)
        amiss = surely((wanted <= min(penalty.orders)) | ~(wanted < curves.length))
        if curves.batch and curves.may_have_gaps and not amiss:
            return
        raise ValueError(
            "`edf` must lie above the dimension of the penalty's null space, here at least "
            f"{min(penalty.orders)}, and below the number of points outside the gaps. Got {edf}."
        )

    return Job(
        solve_for_edf, curves, penalty, (target,), solve=Solve(None, traces=True), blame=blame
    )
