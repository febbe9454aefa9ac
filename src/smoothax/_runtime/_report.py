"""The reporter, which turns statuses into errors and warnings."""

import numpy as np

from smoothax._arrays._tracing import known
from smoothax._curves._curves import Curves
from smoothax._interface._checks import USE_FLOAT64, warn
from smoothax._interface._status import WARNINGS, Outcome, Status
from smoothax._penalty import recheck_penalty
from smoothax._runtime._job import Job, Solve
from smoothax._runtime._precision import is_imprecise
from smoothax._selection._criteria import check_realisable
from smoothax._smoothing._fills import REMEDY, REMEDY_WITHOUT_CUTS
from smoothax._smoothing._iteration import Stop

_FAILURES = {Status.INVALID, Status.TOO_FEW_POINTS}  # such a curve is NaN
_MORE_STEPS = "Raise `max_iterations` or `tolerance`."


def report(job: Job, batch: Curves, outcome: Outcome) -> None:
    """Raise or warn about what can be read of an outcome. `batch` is what the core was given."""
    status = known(outcome.status)
    is_fine = status is None or not np.count_nonzero(status)  # several times as fast as `any`
    codes = set() if is_fine else set(np.unique(np.asarray(status)).tolist())
    if codes & _FAILURES:
        _blame_arguments(job, outcome, codes)
    lost_digits = job.solve is not None and _has_lost_digits(job, job.solve, outcome)
    if not (codes or lost_digits):
        return
    if outcome.status.ndim == (1 if job.curves.layout.paired else 0):  # one curve, real or complex
        for code in codes & job.errors.keys():
            raise ValueError(_filled_in(job.errors[Status(code)], job))

    # A curve that is NaN for no bad argument has overflowed. Where one alone raises, a batch warns.
    if lost_digits or (Status.INVALID in codes and Status.INVALID in job.errors):
        codes.add(Status.IMPRECISE)
    if job.confirm and Status.EXTRAPOLATED in codes:
        is_far = Status.IMPRECISE not in codes and job.confirm(batch, outcome.result)
        codes = codes if is_far else codes - {Status.EXTRAPOLATED}
    for code, message in WARNINGS.items():
        if code in codes:
            warn(_filled_in(message, job))


def _blame_arguments(job: Job, outcome: Outcome, codes: set[int]) -> None:
    """A model's leaves can be changed after its checks, so those are made again."""
    recheck_penalty(job.penalty)
    if job.noise is not None and Status.INVALID in codes:
        check_realisable(job.noise, job.curves)
    if job.blame:
        job.blame(job, outcome)


def _has_lost_digits(job: Job, solve: Solve, outcome: Outcome) -> bool:
    alpha = solve.alpha
    if alpha is None:
        if (found := known(outcome.result)) is None:
            return False
        alpha = np.nan_to_num(found)
    return is_imprecise(job.curves, job.penalty, alpha, solve.scheme, solve.traces)


def _filled_in(message: str, job: Job) -> str:
    dtype, may_cut = job.curves.y.dtype, job.may_cut and not job.penalty.periodic
    has_limit = any(type(argument) is Stop for argument in job.arguments)
    less_extreme = "use a less extreme `alpha`, `weights`, `x` or `profile`, or `sx.whittaker`."
    for_digits = USE_FLOAT64 if dtype == np.float32 else less_extreme
    spacing = known(job.curves.layout.spacing)
    if spacing is not None and spacing.min() < spacing.max() * np.finfo(dtype).eps:
        for_digits = (
            "round `x` so that near ties are pooled, or take its logarithm: the steps of `x` span "
            f"more than {dtype} can hold. Or {for_digits}"
        )
    return message.format(
        penalty=job.penalty,
        dtype=dtype,
        for_digits=for_digits,
        for_steps=_MORE_STEPS if has_limit else "Use a larger `alphas`, or float64.",
        for_fills=REMEDY if may_cut else REMEDY_WITHOUT_CUTS,
    )
