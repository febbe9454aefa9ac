"""What several verbs do with their arguments."""

import contextlib
from typing import Any

import numpy as np

from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import constant, deferring, fetch, is_readable, is_traced
from smoothax._banded import is_accelerated
from smoothax._curves._curves import Curves
from smoothax._curves._prepare import prepare
from smoothax._interface._checks import non_negative
from smoothax._interface._status import Status
from smoothax._penalty import Penalty, recheck_penalty
from smoothax._smoothing._fills import warn_extrapolated
from smoothax._smoothing._precision import warn_if_imprecise


def prepare_at(
    y: Any, alpha: Any, penalty: Penalty, weights: Any, x: Any, axis: Any, *options: Any
) -> tuple[Curves, Reals]:
    """The checked curves, and the checked alpha to smooth them at."""
    curves = prepare(y, penalty, weights, x, axis, *options)
    strength = non_negative(alpha, "alpha")
    curves.per_curve(strength.shape, "alpha")
    if is_traced(penalty):  # an optimiser may have spoilt its leaves, and plain `grad` knows them
        recheck_penalty(constant(penalty))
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


def report_iteration(
    status: Any, problem: tuple[Curves, Penalty, Reals], check: Any, remedy: str, *others: Any
) -> None:
    """Raise or warn. If reads were deferred, `check()` names a bad value, and `others` are read."""
    curves, penalty, alpha = problem
    if check:
        fetch(status, others, alpha, penalty.strengths, penalty.eta, curves.extremes)
    warn_if_imprecise(curves, penalty, alpha, "simultaneous")
    if not is_readable(status):
        return
    if ((status := np.asarray(status)) == Status.INVALID).any() and check:
        check()
    if np.isin(status, (Status.TOO_FEW_POINTS, Status.INVALID)).any():
        recheck_penalty(penalty)
    if (status == Status.EXTRAPOLATED).any():
        warn_extrapolated(can_cut=not penalty.periodic)
    if status.ndim == 0 and status == Status.TOO_FEW_POINTS:
        raise ValueError(
            "`y` has too few points of positive weight to determine a curve. Use a penalty of "
            f"lower order, {remedy}."
        )
