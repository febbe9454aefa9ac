"""How a numerical result turned out."""

import enum
from typing import Generic, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from smoothax._arrays._compile import Output
from smoothax._interface._storage import public


@public
class Status(enum.IntEnum):
    """Codes in the `status` array of a result. Compare with `fit.status == sx.Status.OK`.

    For a Series of their names, use `fit.status.map(lambda code: sx.Status(code).name)`.

    Attributes:
        OK: Nothing to report.
        AT_BOUND: The result is usable, but lies at the edge of the range that was searched.
        IMPRECISE: The dtype has too few digits for this result. Use float64.
        NOT_CONVERGED: The iteration ran out of steps.
        UNIDENTIFIED: The data do not determine every parameter.
        CONSTANT: The samples do not vary, so they say nothing about the noise.
        TOO_FEW_POINTS: Too few points are left once the gaps are taken out.
        INVALID: A bad value came in under `jit`, where it could not raise an error.
        EXTRAPOLATED: A gap was filled with values far outside the range of the data. The rest of
            the curve is usable. See `extrapolate` and `max_gap`.
        UNRESOLVED: Signal and noise could not be told apart, so noise may be left or signal lost.
            For a calibration: its 95% interval reaches beyond the valid parameters.
    """

    OK = 0
    AT_BOUND = 1
    IMPRECISE = 2
    NOT_CONVERGED = 3
    UNIDENTIFIED = 4
    CONSTANT = 5
    TOO_FEW_POINTS = 6
    INVALID = 7
    EXTRAPOLATED = 8
    UNRESOLVED = 9


# What the reporter says if any curve has the status, in this order. It fills in the fields.
WARNINGS = {
    Status.IMPRECISE: (
        "At this `alpha`, {dtype} may give fewer than 3 right digits. Instead, {for_digits}"
    ),
    Status.NOT_CONVERGED: (
        "The iteration did not converge for every curve: `status` says for which. {for_steps}"
    ),
    Status.EXTRAPOLATED: (
        "Gaps were filled with values far outside the range of the data. {for_fills}"
    ),
}


class Outcome(NamedTuple, Generic[Output]):
    """What the pure core of a verb gives the driver.

    Attributes:
        result: What the caller gets.
        status: Each curve's code. A core whose result has no statuses may give `any_status`, with
            `INVALID` for a NaN of any cause.
        findings: Any other flags that the verb wants to read. They come in the same wait.
    """

    result: Output
    status: Int[Array, "..."]
    findings: PyTree = None


def first_status(*cases: tuple[Bool[ArrayLike, "..."], Status]) -> Int[Array, "..."]:
    """The status of the first case that holds, or `OK`."""
    status = jnp.int32(Status.OK)
    for holds, code in reversed(cases):
        status = jnp.where(holds, jnp.int32(code), status)
    return status


def any_status(*cases: tuple[Bool[Array, "..."], Status]) -> Int[Array, " cases"]:
    """For each case its status, if it holds for any curve. This spares a code for every curve."""
    return jnp.stack([first_status((holds.any(), code)) for holds, code in cases])
