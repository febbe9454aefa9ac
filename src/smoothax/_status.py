"""How a numerical result turned out."""

import enum


class Status(enum.IntEnum):
    """Codes in the `status` array of a result. Compare with `fit.status == sx.Status.OK`.

    Attributes:
        OK: Nothing to report.
        AT_BOUND: The result is usable, but lies at the edge of the range that was searched.
        IMPRECISE: The dtype has too few digits for this result. Use float64.
        NOT_CONVERGED: The iteration ran out of steps.
        UNIDENTIFIED: The data do not determine every parameter.
        CONSTANT: The samples do not vary, so they say nothing about the noise.
        TOO_FEW_POINTS: Too few points are left once the gaps are taken out.
        INVALID: A bad value came in under `jit`, where it could not raise an error.
    """

    OK = 0
    AT_BOUND = 1
    IMPRECISE = 2
    NOT_CONVERGED = 3
    UNIDENTIFIED = 4
    CONSTANT = 5
    TOO_FEW_POINTS = 6
    INVALID = 7
