"""A `Fit` in its simplest types, where those could not be known before its values were."""

from typing import NamedTuple, cast

from jaxtyping import ArrayLike, Bool

from smoothax._arrays._tracing import possibly
from smoothax._estimation._estimate import AssumedNoise
from smoothax._interface._status import Outcome
from smoothax._interface._storage import replaced
from smoothax._noise import AR1, Spectral
from smoothax._selection._result import Fit


class Needs(NamedTuple):
    """Whether a fit needs what its types allow for. None if they do not allow for it."""

    gaps: Bool[ArrayLike, ""] | None
    spectrum: Bool[ArrayLike, ""] | None  # or AR(1) would do, for noise that was estimated


def as_outcome(result: Fit, noise: AssumedNoise, simplify: bool) -> Outcome[Fit]:
    """If it is to be simplified, with its `Needs` for findings."""
    needs = needs_of(result, estimated=noise.ambiguous is not None) if simplify else None
    return Outcome(result, result.status, needs)


def needs_of(result: Fit, estimated: bool) -> Needs:
    gaps, noise = result._design.gaps, result.noise
    spectrum = noise.partials[1:].any() if estimated and type(noise) is Spectral else None
    return Needs(None if gaps is None else gaps.any(), spectrum)


def simplified(result: Fit, needs: Needs | None) -> Fit:
    if needs is None:
        return result
    if needs.spectrum is not None and not possibly(needs.spectrum):
        result = replaced(result, noise=replaced(AR1(0.0), rho=cast(Spectral, result.noise).rho))
    if not possibly(needs.gaps):
        result = replaced(result, _design=replaced(result._design, gaps=None))
    return result
