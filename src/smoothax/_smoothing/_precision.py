"""Where rounding error starts to show in a smoothed curve."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from smoothax import _banded
from smoothax._arrays._compile import compiled
from smoothax._arrays._tracing import constant, eagerly, is_readable
from smoothax._curves._curves import Curves
from smoothax._interface._checks import USE_FLOAT64, warn
from smoothax._penalty import Penalty, is_conventional, rows_of, stages, width_of
from smoothax._penalty._levels import has_zeros, stiffest, weakest
from smoothax._penalty._system import DEEPEST_ADAPTED
from smoothax._smoothing._smooth import smooth_one

TOLERATED = 1e-3  # relative to the curve's largest value
REFINABLE = 0.05  # the relative error of a plain solve from which refinement may not recover
_SAFE = 1e-2  # epsilon times a ratio of weights up to which no solve needs checking
_CONVERGENT = 1e-4  # epsilon squared times a profile's fall up to which refinement converges


def amplification(penalty: Penalty, alpha: Any, length: int, scheme: str, xp: Any) -> Any:
    """About how many times the dtype's epsilon the relative error of `smooth` is.

    Errors pile up over the smoother's reach, the number of points it averages. Orders above the
    depth of the state lose a further factor of the reach each, and a blind penalty loses √alpha.
    A profile counts with its greatest value.
    `benchmarks/accuracy.py` shows where the warning falls, beside the true error.
    """
    if scheme == "sequential":
        parts = (amplification(stage, alpha, length, "", xp) for _, stage in stages(penalty))
        return sum(parts)
    strengths = alpha[..., None] * xp.asarray(stiffest(penalty, xp).strengths, alpha.dtype)
    orders = np.array(penalty.orders, strengths.dtype)
    reach = xp.clip(strengths ** (0.5 / orders), 1, length)
    if is_conventional(penalty):
        return reach.max(-1) / 4
    lost = xp.maximum(reach / 4, reach ** (orders - DEEPEST_ADAPTED)).max(-1)
    active = strengths > 0
    blind = (active.sum(-1) == 1) | ~(active & (orders % 2 == 0)).any(-1)
    unseen = (8 if penalty.periodic else 2) * xp.sqrt(strengths.max(-1))
    return lost + xp.where(blind & (xp.asarray(penalty.eta) == 1), unseen, 0)


def is_inexact(curves: Curves, penalty: Penalty, alpha: Array, scheme: str, traces: bool) -> Array:
    """Whether normalised curves, smoothed once forwards and once backwards, disagree.

    No formula foresees the error on clustered grids and very uneven weights, and this measures it.
    """

    def solved(curve: Curves, penalty: Penalty, alpha: Array) -> tuple[Array, Array]:
        edf = (
            _banded.invert(curve.system(penalty, alpha)).trace if traces else jnp.zeros_like(alpha)
        )
        values = smooth_one(curve, penalty, alpha, scheme)
        if curve.spacing is not None:  # a solve that failed for all its points has underflowed
            enough = jnp.sum(curve.observed_weights() > 0) > width_of(penalty)
            enough &= ~has_zeros(penalty)
            edf = jnp.where(enough & (alpha > 0) & jnp.isnan(values[0]), np.inf, edf)
        return (values if curve.ages is None else jnp.where(curve.ages < 0, np.nan, values)), edf

    curves, penalty, alpha = constant((curves, penalty, alpha))
    (one, edf), (other, again) = (
        c.map(solved, p, alpha) for c, p in ((curves, penalty), curves.mirrored(penalty))
    )
    other, eps = jnp.flip(other, -1), float(np.finfo(one.dtype).eps)
    extent = jnp.nanmax(one, -1) - jnp.nanmin(one, -1)
    allowed = TOLERATED / 2 * extent + 2 * eps * jnp.nanmax(jnp.abs(one), -1)
    differ = (jnp.abs(one - other) > allowed[..., None]) | (jnp.isnan(one) != jnp.isnan(other))
    return (
        differ.any(-1)
        | jnp.isinf(edf)
        | (jnp.abs(edf - again) > TOLERATED / 2 * jnp.maximum(edf, 10))
    )


@compiled
def _any_inexact(curves: Curves, penalty: Penalty, alpha: Any, scheme: str, traces: bool) -> Array:
    curves, alpha = curves.at(alpha)
    return is_inexact(curves, penalty, alpha, scheme, traces).any()


def warn_if_imprecise(
    curves: Curves, penalty: Penalty, alpha: Any, scheme: str, traces: bool = False
) -> bool:
    """Warn, and return True, if the result will have few right digits."""
    if imprecise := _is_imprecise(curves, penalty, alpha, scheme, traces):
        warn_imprecise(curves.y.dtype)
    return imprecise


def _is_imprecise(curves: Curves, penalty: Penalty, alpha: Any, scheme: str, traces: bool) -> bool:
    """Traced values cannot be judged."""
    length, dtype = curves.length, curves.y.dtype
    eps, strengths = float(np.finfo(dtype).eps), penalty.strengths
    # The commonest call is cleared first, since the rest takes as long as a short solve.
    if curves.weights is curves.spacing is None and type(alpha) is type(strengths) is np.ndarray:
        plain = alpha.size == strengths.size == 1 and length * eps < TOLERATED
        plain = plain and penalty.profile is None
        if plain and alpha.item() * strengths.item() >= 1 and is_conventional(penalty):
            return False
    if not is_readable(alpha, strengths, penalty.eta, penalty.profile, curves.weights):
        return False
    if curves.y.size == 0:
        return False
    host, heaviest, lightest = np.asarray(alpha, float), 1.0, 1.0
    if curves.extremes is not None and np.isfinite(extremes := np.asarray(curves.extremes)).all():
        lightest, heaviest = map(float, extremes)
    elif curves.weights is not None:
        with eagerly():
            heaviest = float(curves.weights.max()) or 1.0
            lightest = float(curves.weights.min(where=curves.weights > 0, initial=heaviest))
    risky = False
    if not (is_conventional(penalty) and length * eps < TOLERATED):
        growth = amplification(penalty, np.asarray(host / heaviest), length, scheme, np)
        risky = bool((eps * growth > TOLERATED).any())
        if risky and penalty.profile is None:  # with a profile, it is only a bound
            return True
    if not is_readable(curves, penalty):
        return False
    with eagerly():
        if penalty.profile is not None:
            risky = risky or _has_cliff(penalty, host / lightest, eps)
        least, power = np.inf, 2 * max(penalty.orders)
        if penalty.profile is None or _may_fill(curves):
            strength = host * np.asarray(weakest(penalty, np).strengths).sum(-1)
            least = strength.min(where=strength > 0, initial=np.inf)
        if curves.spacing is not None:  # a long step weakens the penalty; a short one may underflow
            spacing = np.asarray(curves.spacing, float)
            least /= spacing.max() ** power
            lightest *= min(1, spacing.min() ** power / eps**3)
        risky = risky or min(least, lightest) * _SAFE < eps * heaviest
        if eps * length ** (power / 2 - 1) * heaviest > REFINABLE * least and least < heaviest:
            risky = risky or curves.weights is not None or curves.inspected().gapped
        return bool(risky and _any_inexact(curves, penalty, alpha, scheme, traces))


def _may_fill(curves: Curves) -> bool:
    """Whether a weak penalty could matter: it has a gap to fill, or uneven steps."""
    if curves.spacing is not None or curves.inspected().gapped:
        return True
    return curves.weights is not None and not np.all(curves.weights)


def _has_cliff(penalty: Penalty, alpha: np.ndarray, eps: float) -> bool:
    """Whether a profile falls too steeply for refinement. `alpha` is over the least weight."""
    if is_conventional(penalty) and len(rows_of(penalty)) == 1:
        return False
    strength = float(alpha.max() * np.max(penalty.strengths))
    for profile in map(np.asarray, jax.tree.leaves(penalty.profile)):
        if strength * float(profile.max()) * eps**2 > _CONVERGENT:
            tops = profile[..., : -_banded.CLIFF] * (eps**2 / _CONVERGENT)
            if ((tops > profile[..., _banded.CLIFF :]) & (tops > 1 / strength)).any():
                return True
    return False


def warn_imprecise(dtype: Any) -> None:
    remedy = "use a less extreme `alpha`, `weights`, `x` or `profile`, or `sx.whittaker`."
    remedy = USE_FLOAT64 if dtype == np.float32 else remedy
    warn(f"At this `alpha`, {dtype} may give fewer than 3 right digits. Instead, {remedy}")
