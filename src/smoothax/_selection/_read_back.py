"""The end of a call that deferred its reads: one wait, and the result as if it had looked first."""

from collections.abc import Callable
from typing import Any

import numpy as np

from smoothax._arrays._tracing import fetch, is_readable
from smoothax._interface._status import Status
from smoothax._interface._storage import replaced
from smoothax._noise import AR1, Spectral
from smoothax._selection._result import Fit


def read_back(result: Fit, check: Callable[[], Any], estimated: bool, *others: Any) -> Fit:
    """Fetch what decides the types of a result as a trace gives it, and `others`.

    `check()` raises if an argument has a bad value. `estimated` is whether the noise was.
    """
    if not is_readable(result.status):
        return result
    design, noise = result._design, result.noise
    gapped = design.gaps is not None and design.gaps.any()
    fetch(result.status, noise, gapped, others)
    if (np.asarray(result.status) == Status.INVALID).any():
        check()
    if estimated and type(noise) is Spectral and not np.asarray(noise.partials)[1:].any():
        noise = replaced(AR1(0.0), rho=noise.rho)
    return replaced(result, noise=noise, _design=design if gapped else replaced(design, gaps=None))
