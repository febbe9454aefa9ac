"""Whether a solve at a given alpha has lost its digits, judged on the host where that is cheap."""

import jax
import numpy as np
from jaxtyping import Array

from smoothax import _banded
from smoothax._arrays._compile import compiled
from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import eagerly, is_readable
from smoothax._curves._curves import Curves
from smoothax._curves._inspect import inspected, weight_range
from smoothax._penalty import Penalty, is_conventional, rows_of
from smoothax._penalty._levels import weakest
from smoothax._smoothing._precision import REFINABLE, TOLERATED, amplification, is_inexact

_SAFE = 1e-2  # epsilon times a ratio of weights up to which no solve needs checking
_CONVERGENT = 1e-4  # epsilon squared times a profile's fall up to which refinement converges


def is_imprecise(curves: Curves, penalty: Penalty, alpha: Reals, scheme: str, traces: bool) -> bool:
    """Traced values cannot be judged. Where no formula decides, the solve is repeated backwards."""
    length, dtype = curves.length, curves.y.dtype
    eps, strengths = float(np.finfo(dtype).eps), penalty.strengths
    # The commonest call is cleared first, since the rest takes as long as a short solve.
    even = curves.weights is curves.layout.spacing is None
    if even and type(alpha) is type(strengths) is np.ndarray:
        plain = alpha.size == strengths.size == 1 and length * eps < TOLERATED
        plain = plain and penalty.profile is None
        if plain and alpha.item() * strengths.item() >= 1 and is_conventional(penalty):
            return False
    judged = alpha, strengths, penalty.eta, penalty.profile, curves.weights
    if not (curves.y.size and is_readable(judged)):
        return False
    host, heaviest, lightest = np.nan_to_num(np.asarray(alpha, float)), 1.0, 1.0
    if curves.weights is not None:
        ends = weight_range(curves.weights) if curves.weight_range is None else curves.weight_range
        _, lightest, heaviest = np.asarray(ends).tolist()
        if heaviest == 0:
            lightest = heaviest = 1.0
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
        # A long step weakens the penalty; a short one may underflow.
        if curves.layout.spacing is not None:
            spacing = np.asarray(curves.layout.spacing, float)
            least /= spacing.max() ** power
            lightest *= min(1, spacing.min() ** power / eps**3)
        risky = risky or min(least, lightest) * _SAFE < eps * heaviest
        if eps * length ** (power / 2 - 1) * heaviest > REFINABLE * least and least < heaviest:
            risky = risky or curves.weights is not None or inspected(curves).gapped
        return bool(risky and _any_inexact(curves, penalty, alpha, scheme, traces))


def _may_fill(curves: Curves) -> bool:
    """Whether a weak penalty could matter: it has a gap to fill, or uneven steps."""
    if curves.layout.spacing is not None or inspected(curves).gapped:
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


@compiled
def _any_inexact(
    curves: Curves, penalty: Penalty, alpha: Reals, scheme: str, traces: bool
) -> Array:
    curves, alpha = curves.at(alpha)
    return is_inexact(curves, penalty, alpha, scheme, traces).any()
