"""The checks that several verbs share."""

import numpy as np

from smoothax._arrays._shapes import Reals
from smoothax._arrays._tracing import (
    constant,
    eagerly,
    in_transformation,
    is_readable,
    is_traced,
    known,
)
from smoothax._curves._curves import Curves
from smoothax._curves._inspect import without_infinities
from smoothax._estimation._estimate import AssumedNoise
from smoothax._interface._checks import (
    USE_FLOAT64,
    as_real,
    non_negative,
    one_of,
    positive_integer,
    scalar,
)
from smoothax._interface._status import Outcome, Status
from smoothax._noise import AbstractNoise, White, astype, check_noise
from smoothax._penalty import Penalty, recheck_penalty
from smoothax._penalty._levels import stiffest
from smoothax._runtime._job import Job, Later
from smoothax._selection._criteria import CRITERIA, WITH_NOISE
from smoothax._smoothing._iteration import Stop
from smoothax._smoothing._smooth import SCHEMES

TOO_FEW_POINTS = (
    "`y` has too few points of positive weight to determine a curve. Use a penalty of lower order, "
)
INDEPENDENT = AssumedNoise(White(), np.False_)
OUT_OF_RANGE = (
    "`y`, `weights` or the clusters of `x` span more than {dtype} can hold. Round `x` so that near "
    f"ties are pooled, rescale, or {USE_FLOAT64}"
)


def as_alpha(alpha: object, curves: Curves, penalty: Penalty) -> Reals:
    """The checked strength to smooth these curves at."""
    if isinstance(alpha, int | float):
        strength = non_negative(alpha, "alpha")
    else:
        strength = as_real(alpha, "alpha")
        curves.check_per_curve(strength.shape, "alpha")
        strength = _unless_given_up(strength, curves)
    # An optimiser may have spoilt the penalty's leaves, and plain `grad` knows them.
    if in_transformation() and is_traced(penalty):
        recheck_penalty(constant(penalty))
    return strength


def _unless_given_up(alpha: Reals, curves: Curves) -> Reals:
    """`non_negative`, except for the NaN that `fit` gives a curve with too many gaps."""
    host = known(constant(alpha)) if alpha.ndim else None
    if host is None or not (missing := np.isnan(host)).any():
        return non_negative(alpha, "alpha")
    with eagerly(curves):
        gapped = known(constant((curves.arranged().observed_weights() == 0).any(-1)))
    non_negative(np.where(missing & (True if gapped is None else gapped), 0, host), "alpha")
    return alpha


def as_stop(tolerance: object, max_iterations: int) -> Stop:
    positive_integer(max_iterations, "max_iterations")
    return Stop(non_negative(scalar(tolerance, "tolerance"), "tolerance"), np.int32(max_iterations))


def blame_solve(job: Job, _: Outcome) -> None:
    """Raise if an argument is why a curve is NaN, and not its lack of points."""
    without_infinities(job.curves)
    if job.solve and not (np.any(np.asarray(job.solve.alpha)) and np.any(job.penalty.strengths)):
        raise ValueError(
            "`alpha` times `strengths` is 0, which leaves nothing to fill gaps and zero weights "
            "with. To interpolate, use a small `alpha`, such as 1e-4."
        )


def check_strength(penalty: Penalty) -> None:
    if (strengths := known(penalty.strengths)) is not None and not strengths.any(-1).all():
        raise ValueError("`strengths` are all 0, so that alpha does nothing. Make one positive.")
    if penalty.profile is not None and is_readable(penalty.strengths, penalty.profile):
        reaches = np.any(stiffest(penalty, np).strengths, axis=-1)
        if reaches.size and not reaches.any():
            raise ValueError("`profile` is all 0, so that alpha does nothing. Make some positive.")


def check_criterion(
    criterion: str, penalty: object, noise: object, scheme: str, whole_scheme: bool
) -> None:
    """Raise unless the criterion can honour the noise, and the scheme if it must judge it whole."""
    one_of(criterion, CRITERIA, "criterion")
    one_of(scheme, SCHEMES, "scheme")
    if isinstance(penalty, Penalty) and penalty.periodic:
        if scheme == "sequential":
            raise ValueError(
                'With `periodic=True`, only `smooth` takes `scheme="sequential"`. Leave it out.'
            )
        if criterion == "reml" and penalty.profile is not None:
            raise ValueError(
                '`criterion="reml"` does not work with both `periodic=True` and a `profile`. Use '
                "another criterion."
            )
    if noise is not None:
        check_noise(noise)
    if criterion in WITH_NOISE:
        return
    others = ", ".join(map(repr, WITH_NOISE))
    if noise is not None and type(noise) is not White:
        raise ValueError(
            f"`criterion={criterion!r}` assumes white noise, and cannot honour `noise={noise!r}`. "
            f"Use one of {others}, or `noise=sx.White()`."
        )
    if whole_scheme and scheme == "sequential":
        raise ValueError(
            f"`criterion={criterion!r}` is not defined for the sequential scheme as a whole. "
            f"Use one of {others}."
        )


def assumed_noise(
    noise: AbstractNoise | None, curves: Curves, criterion: str
) -> AssumedNoise | Later:
    """The noise that was given, or else the best that the criterion can honour."""
    if noise is not None or not curves.y.size:
        return AssumedNoise(astype(White() if noise is None else noise))
    return Later.NOISE if criterion in WITH_NOISE else INDEPENDENT


def fit_errors(penalty: Penalty) -> dict[Status, str]:
    hint = "" if penalty.profile is None else " Keep `profile` above 0 in and around gaps."
    too_few = (
        "`y` has too few points, outside its gaps and zero `weights`, to determine a fit with "
        "{penalty!r}. Use a lower order, or `eta` below 1."
    )
    return {Status.TOO_FEW_POINTS: too_few + hint, Status.INVALID: OUT_OF_RANGE}
