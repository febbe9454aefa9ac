"""What several verbs do with their arguments."""

from typing import Any

from smoothax._checks import Reals, non_negative
from smoothax._penalty import Penalty
from smoothax._smoothing._curves import Curves
from smoothax._smoothing._prepare import prepare


def prepare_at(
    y: Any, alpha: Any, penalty: Penalty, weights: Any, x: Any, axis: Any, *gaps: Any
) -> tuple[Curves, Reals]:
    """The checked curves, and the checked alpha to smooth them at."""
    curves, strength = prepare(y, penalty, weights, x, axis, *gaps), non_negative(alpha, "alpha")
    curves.per_curve(strength.shape, "alpha")
    return curves, strength
