"""The noise of curves, estimated from the curves themselves."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from smoothax._arrays import _loops
from smoothax._arrays._compile import compiled
from smoothax._arrays._tracing import anywhere
from smoothax._curves._chunks import spread_indices
from smoothax._curves._curves import Curves
from smoothax._estimation._contrasts import local_contrasts
from smoothax._estimation._periodogram import FEWEST_POINTS, periodogram
from smoothax._estimation._plateau import fit_plateau, partials_of
from smoothax._estimation._spectrum import (
    STRONGEST,
    cautious_rho,
    departs_from_ar1,
    fit_model,
    pooled_spectrum,
)
from smoothax._interface._status import Status, first_status
from smoothax._interface._storage import Stored, public, replaced, widening
from smoothax._interface._summaries import statuses, summarising
from smoothax._noise import AR1, AbstractNoise, Spectral, White, astype, ravel

_PARTIALS = 4  # In the model for choosing alpha. Traces cost their square, and more gain nothing.
_ENOUGH_POINTS = 100_000  # For the spectrum of that model. More would only cost time.


@public
@widening("scale")
class NoiseEstimate(Stored):
    """The result of `estimate_noise`.

    Attributes:
        noise: The fitted model, of the family that was asked for.
        scale: The standard deviation of the noise at a point of weight 1.
        status: A `Status` code. With `TOO_FEW_POINTS`, or `CONSTANT` for curves that have no
            noise, `noise` is as white as its family allows. `AT_BOUND` means that the correlation
            is too strong to tell from signal, and `UNRESOLVED` that some of a `Spectral` estimate
            may be signal. `INVALID` means that no curve was usable, or that the starting model
            was not valid.
    """

    noise: AbstractNoise
    scale: Float[Array, ""]
    status: Int[Array, ""]

    @summarising
    def __repr__(self) -> str:
        if np.ndim(self.scale):
            return eqx.tree_pformat(self)
        scale, status = float(self.scale), statuses(self.status)
        return f"NoiseEstimate(noise={self.noise!r}, scale={scale:.4g}, status={status})"


class AssumedNoise(NamedTuple):
    """The noise that a criterion assumes."""

    model: AbstractNoise
    ambiguous: Bool[ArrayLike, ""] | None = None  # whether it may be signal; None if it was given


@compiled
def estimate_ar1(curves: Curves) -> AssumedNoise:
    """A model for choosing alpha. It is ambiguous if no AR(1) fits, and then has a cautious ρ."""
    rows = _as_rows(curves)
    contrasts = local_contrasts(rows.y, rows.observed, rows.weights, count=curves.layout.count)
    spectrum = pooled_spectrum(contrasts, any_shape=False)
    length = curves.length if curves.layout.count is None else curves.layout.count
    model = replaced(AR1(0.0), rho=cautious_rho(spectrum, jnp.asarray(length, rows.y.dtype)))
    return AssumedNoise(model, departs_from_ar1(spectrum) & (curves.length >= FEWEST_POINTS))


@compiled
def estimate_filtered(curves: Curves, first: AssumedNoise) -> tuple[AssumedNoise, Bool[Array, ""]]:
    """A `Spectral`, and whether it is trusted. If not, it has the correlation of the `first`."""
    ar1, departs = first.model, jnp.asarray(first.ambiguous)
    fallback = jnp.pad(ravel(ar1)[0], (0, _PARTIALS - 1))
    if curves.length < FEWEST_POINTS:
        return AssumedNoise(Spectral(fallback), departs), departs

    def filtered() -> tuple[Array, Array, Array]:
        found = periodogram(*_sampled(_as_rows(curves)[:3]), count=curves.layout.count)
        plateau = fit_plateau(found)
        trusted = departs & plateau.trusted
        partials = jnp.where(trusted, partials_of(plateau.power, _PARTIALS), fallback)
        return partials, trusted, departs & plateau.ambiguous

    with jax.named_scope("filtered"):
        partials, trusted, ambiguous = _loops.cond(
            anywhere(departs), filtered, lambda: (fallback, departs, departs)
        )
    return AssumedNoise(Spectral(partials), ambiguous), trusted


def _sampled(arrays: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
    """Enough rows of a large batch."""
    count, d = arrays[0].shape
    index = spread_indices(count, max(_ENOUGH_POINTS // d, 16))
    return arrays if len(index) == count else jax.tree.map(lambda array: array[index], arrays)


@compiled
def estimate_all(curves: Curves, noise: AbstractNoise) -> NoiseEstimate:
    """Fit the family of `noise` to curves that are not padded."""
    rows = _as_rows(curves)
    if type(noise) is Spectral:
        return _fit_spectral(rows, len(noise.partials))
    return _fit_short_windows(rows, noise)


class _Rows(NamedTuple):
    """Curves as `local_contrasts` takes them, and whether every one has a bad value."""

    y: Float[Array, "curves d"]
    observed: Bool[Array, "curves d"] | None
    weights: Float[Array, "curves d"] | None
    invalid: Bool[Array, ""] | bool


def _as_rows(given: Curves) -> _Rows:
    curves, d = given.arranged(), given.length
    rows, relative = (curves if given.layout.count is None else given).y.reshape(-1, d), None
    if given.weights is not None:
        relative = jnp.broadcast_to(curves.weights, curves.y.shape).reshape(-1, d)
    observed, invalid = None, False
    if relative is not None or given.gapped:
        observed, bad = ~jnp.isnan(rows), jnp.isinf(rows)
        if relative is not None:
            observed &= relative > 0
            bad = (bad & observed) | ~((relative >= 0) & (relative < jnp.inf))
        bad = bad.any(axis=1, keepdims=True)
        if given.layout.rows is not None:  # an empty curve may share the others' weights
            bad |= ~given.layout.inside(rows.shape)[:, :1]
        observed, invalid = observed & ~bad, bad.all()
    return _Rows(rows, observed, relative, invalid)


def _fit_spectral(rows: _Rows, count: int) -> NoiseEstimate:
    """With too few data for a periodogram, this is the AR(1) estimate."""
    ar1 = _fit_short_windows(rows, astype(AR1(0.0), rows.y.dtype))
    partials = jnp.pad(ravel(ar1.noise)[0], (0, count - 1))
    if rows.y.shape[1] < FEWEST_POINTS:
        return NoiseEstimate(Spectral(partials), ar1.scale, ar1.status)
    found = periodogram(rows.y, rows.observed, rows.weights)
    plateau = fit_plateau(found)
    usable = (found.freedom.sum() >= FEWEST_POINTS / 2) & (ar1.status <= Status.AT_BOUND)
    partials = jnp.where(usable, partials_of(plateau.power, count), partials)
    scale = jnp.where(usable, found.scale * jnp.sqrt(plateau.variance), ar1.scale)
    status = first_status(
        (plateau.seen & ~plateau.trusted, Status.UNRESOLVED),
        (~plateau.seen & (jnp.abs(partials[0]) > STRONGEST), Status.AT_BOUND),
    )
    return NoiseEstimate(Spectral(partials), scale, jnp.where(usable, status, ar1.status))


def _fit_short_windows(rows: _Rows, noise: AbstractNoise) -> NoiseEstimate:
    """Fit a family by its likelihood."""
    contrasts = local_contrasts(rows.y, rows.observed, rows.weights)
    spectrum = pooled_spectrum(contrasts, any_shape=type(noise) not in (AR1, White))
    noise, variance, at_bound, converged = fit_model(noise, spectrum)
    # With no residual at all, half the range of the data has to stand for the scale.
    scale = spectrum.unit * jnp.sqrt(jnp.where(variance == 0, 1, variance))
    invalid = rows.invalid | jnp.isnan(scale)
    status = first_status(
        (invalid, Status.INVALID),
        (contrasts.enough & (spectrum.unit == 0), Status.CONSTANT),
        (spectrum.few, Status.TOO_FEW_POINTS),
        (at_bound, Status.AT_BOUND),
        (~converged, Status.NOT_CONVERGED),
    )
    return NoiseEstimate(noise, jnp.where(invalid, jnp.nan, scale), status)
