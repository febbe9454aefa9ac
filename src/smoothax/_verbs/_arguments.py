"""What several verbs do with their arguments."""

import contextlib
from typing import Any

from smoothax._banded import is_accelerated
from smoothax._checks import Reals, non_negative
from smoothax._compile import deferring, is_readable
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


def waiting_once(
    y: list[Any], x: list[Any], *others: Any
) -> contextlib.AbstractContextManager[bool]:
    """On an accelerator, an eager call starts all its work before it reads anything.

    Bad values then give NaN, as under a trace, and the caller checks again if they did. The context
    gives whether reads are deferred. They are not for a list of several `y`, or with an `x`.
    """
    wanted = len(y) == 1 and x[0] is None and is_accelerated(y[0]) and is_readable(y, others)
    return deferring() if wanted else contextlib.nullcontext(False)
