"""The driver. It runs a verb's checks, then its core, reads the device, and calls the reporter."""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import cast, get_args

from jaxtyping import PyTree

from smoothax._arrays._compile import Output, Params
from smoothax._arrays._tracing import (
    deferring,
    fetch,
    in_transformation,
    is_readable,
    is_traced,
    known,
    possibly,
)
from smoothax._banded import is_accelerated
from smoothax._curves._curves import Curves
from smoothax._curves._inspect import inspected
from smoothax._curves._prepare import step_of
from smoothax._estimation._estimate import AssumedNoise, estimate_ar1, estimate_filtered
from smoothax._interface._status import Outcome, Status
from smoothax._interface._storage import replaced
from smoothax._runtime._complex import as_complex
from smoothax._runtime._job import Job, Later
from smoothax._runtime._padding import padded, unpadded
from smoothax._runtime._report import report
from smoothax._runtime._together import FEWEST_CALLS, on_device, together
from smoothax._selection._result import Fit

Check = Callable[[], Job[Output]]
Naming = Callable[[int], AbstractContextManager[object]]  # names the kth curve of a list in errors


def driven(
    waits_once: bool = False,
) -> Callable[[Callable[Params, Job[Output]]], Callable[Params, Output]]:
    """Turn a function that checks its arguments and returns a `Job` into one that does that job.

    Args:
        waits_once: Whether an eager call on an accelerator starts all its work before it reads
            anything. Checks then act as under a trace: `checked` turns a bad value into NaN, which
            the job must pass to its core, and which must give the status `INVALID`.
    """

    def decorate(check: Callable[Params, Job[Output]]) -> Callable[Params, Output]:
        @functools.wraps(check)
        def call(*args: Params.args, **kwargs: Params.kwargs) -> Output:
            deferred = waits_once and _can_defer(args, kwargs)
            return run([functools.partial(check, *args, **kwargs)], deferred=deferred)[0]

        signature = inspect.signature(check)
        (result,) = get_args(signature.return_annotation) or (signature.empty,)
        call.__annotations__ = check.__annotations__ | {"return": result}
        vars(call).update(_check=check, __signature__=signature.replace(return_annotation=result))
        return call

    return decorate


def run(
    checks: Sequence[Check[Output]], about: Naming = contextlib.nullcontext, deferred: bool = False
) -> list[Output]:
    """The result of each check's job, as if it were alone. Alike jobs run together."""
    jobs, batches, reported = [], [], []
    with deferring() if deferred else contextlib.nullcontext():
        for k, check in enumerate(checks):
            with about(k):
                jobs.append(job := check())
                batches.append(_batch(job, in_list=len(checks) > 1))
        ladder = jobs[0].ladder
        grouped = ladder is not None and ladder.grouped and len(jobs) >= FEWEST_CALLS
        outcomes = _started(jobs, batches, grouped, deferred)
    for k, (job, batch, outcome) in enumerate(zip(jobs, batches, outcomes, strict=True)):
        if deferred:
            _wait(job, outcome, checks[k])
        with about(k):
            report(job, batch, outcome)
        if batch.layout.count is not None:
            outcome = outcome._replace(result=unpadded(outcome.result, job.curves))
        reported.append(outcome)
    if grouped or any(batch.layout.count is not None for batch in batches):
        results = on_device([outcome.result for outcome in reported])  # both leave them in NumPy
        reported = [each._replace(result=new) for each, new in zip(reported, results, strict=True)]
    return list(map(_finished, jobs, reported))


def _finished(job: Job[Output], outcome: Outcome) -> Output:
    """What the caller gets. The step of `x` is added last, so that no program depends on it."""
    result = as_complex(job.finish(outcome)) if job.curves.layout.paired else job.finish(outcome)
    if job.points and (step := step_of(*job.points, job.penalty)):
        unweighted = job.points[0].weights is None and job.curves.ties is not None
        design = replaced(cast(Fit, result)._design.with_step(step), unweighted=unweighted)
        result = replaced(result, _design=design)
    return cast(Output, result)


def _can_defer(args: tuple[object, ...], kwargs: Mapping[str, object]) -> bool:
    """Whether the call can start without reading any value. An `x` is read, to be sorted."""
    y = args[0] if args else kwargs.get("y")
    return kwargs.get("x") is None and is_accelerated(y) and is_readable(args, kwargs)


def _batch(job: Job, in_list: bool) -> Curves:
    """The curves for the core. They are padded on the host, so only if that can read enough."""
    curves, ladder = job.curves, job.ladder
    if ladder is None or (ladder.only_in_lists and not in_list):
        return curves
    if ladder.only_in_lists:  # the look at `y` is cheap beside compiling for gaps
        curves = inspected(curves)
    needed = (curves.weights, job.penalty, job.arguments) if curves.batch else curves.weights
    return padded(curves, job, ladder) if is_readable(needed) else curves


def _each(function: Callable[..., Output], calls: list[tuple[PyTree, ...]]) -> Iterable[Output]:
    """`function(*args)` for each. Many calls run together, if the host can stack them."""
    if len(calls) >= FEWEST_CALLS and is_readable(calls):
        return together(function, calls)
    return [function(*args) for args in calls]


def _started(
    jobs: list[Job], batches: list[Curves], grouped: bool, deferred: bool
) -> Iterable[Outcome]:
    """The jobs come from one call of one verb, so they ask for the same ladder and stand-ins."""
    estimated = any(argument is Later.NOISE for argument in jobs[0].arguments)
    noises = _estimated_noise(batches) if estimated else [None] * len(jobs)
    calls = [_call(*each, grouped, deferred) for each in zip(jobs, batches, noises, strict=True)]
    if grouped:
        return _each(jobs[0].core, calls)
    return [job.core(*call) for job, call in zip(jobs, calls, strict=True)]


def _call(
    job: Job, batch: Curves, noise: AssumedNoise | None, grouped: bool, deferred: bool
) -> tuple[PyTree, ...]:
    """The core's arguments, with the stand-ins filled in."""
    inputs = batch, job.penalty, job.arguments, noise

    def filled(argument: Later) -> AssumedNoise | bool | None:
        match argument:
            case Later.TRACED:
                return in_transformation() and is_traced(inputs)
            case Later.ALONE:
                return not grouped and math.prod(batch.batch) == 1 and is_readable(inputs)
            case Later.DEFERRED:
                return deferred
            case Later.NOISE:
                return noise

    arguments = (batch if a is job.curves else a for a in job.arguments)
    return batch, job.penalty, *(filled(a) if type(a) is Later else a for a in arguments)


def _estimated_noise(batches: list[Curves]) -> list[AssumedNoise]:
    """AR(1), unless the noise is clearly filtered. Only a batch that may be so gets a second look.

    Under a trace the model's type cannot depend on the values, so there it is always `Spectral`.
    """
    found = list(_each(estimate_ar1, [(batch,) for batch in batches]))
    doubtful = [k for k, assumed in enumerate(found) if possibly(assumed.ambiguous)]
    again = _each(estimate_filtered, [(batches[k], found[k]) for k in doubtful])
    for k, (spectral, trusted) in zip(doubtful, again, strict=True):
        found[k] = spectral if possibly(trusted) else spectral._replace(model=found[k].model)
    return found


def _wait(job: Job, outcome: Outcome, check: Check) -> None:
    """The one read of a deferred call. If a value was bad, the checks can now name it."""
    judged = job.solve and (job.solve.alpha, job.penalty.strengths, job.penalty.eta)
    fetch(outcome.status, outcome.findings, judged, job.curves.weight_range)
    if (status := known(outcome.status)) is not None and (status == Status.INVALID).any():
        check()
