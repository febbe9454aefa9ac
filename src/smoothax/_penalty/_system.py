"""The banded system that a penalty defines for one curve."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from smoothax import _banded
from smoothax._arrays._linalg import product
from smoothax._interface._checks import nan_unless
from smoothax._penalty._penalty import (
    Penalty,
    Row,
    is_conventional,
    profile_of,
    row_quotients,
    row_shares,
    rows_of,
    width_of,
)
from smoothax._penalty._stencils import MAX_ORDER

DEEPEST_ADAPTED = 3  # wide stencils lose more to higher differences than they gain


def system(
    penalty: Penalty,
    alpha: Float[Array, ""],
    weights: Float[Array, " #d"],
    spacing: Float[Array, " d-1"] | None,
    ages: Float[Array, " d"] | None,
    gaps: Float[Array, " d"] | None,
    length: int,
    least_width: int = 0,
) -> _banded.System:
    """W + alpha · penalty, for one curve. A profile must be on the curve's grid.

    Its states hold the differences up to `least_width`, even if no row reads them.
    """
    dtype, kinds = weights.dtype, rows_of(penalty)
    width, depth = max(width_of(penalty), least_width), max(*penalty.orders, least_width)
    if not is_conventional(penalty):
        depth = min(depth, DEEPEST_ADAPTED)
    pairs = zip(kinds, row_quotients(penalty, dtype), strict=True)
    bases = ((_banded.coordinates(row.order, len(q), depth, width), q) for row, q in pairs)
    rows = jnp.stack([product(basis.astype(dtype), q) for basis, q in bases])
    shares = jnp.stack(row_shares(penalty, dtype))
    nullity, blind = _null_space(kinds, shares > 0)
    profile = _row_profiles(penalty, dtype)
    for given in jax.tree.leaves(penalty.profile):  # also where no difference is centred
        enough = given > 0 if penalty.periodic else given >= 0
        shares = nan_unless(jnp.all(enough & (given < np.inf)), shares)
    # A blind penalty can be singular through where the gaps fall, and not only their number. The
    # pivot that should then be zero is the square of the rounding error.
    rounding = 8 * 4**depth * length * float(np.finfo(dtype).eps) ** 2
    typical = shares if profile is None or is_conventional(penalty) else shares * profile.mean(-1)
    rounding *= alpha * jnp.sum(typical * rows.T**2)
    steps, nullity = None, nullity.astype(dtype)
    if spacing is not None or ages is not None:
        spacing = jnp.ones(length - 1, dtype) if spacing is None else spacing
        counted = jnp.arange(length, dtype=dtype) if ages is None else ages
        steps = _banded.grid_steps(spacing, counted, depth)
    if ages is not None:  # each segment has a null space, and a point on its own has its value
        nullity = jnp.sum(ages == 1, dtype=dtype) * (nullity - 1) + jnp.sum(ages == 0, dtype=dtype)
    return _banded.System(
        rows=rows,
        strengths=alpha * shares,
        profile=profile,
        weights=weights,
        steps=steps,
        gaps=gaps,
        nullity=nullity,
        floor=jax.lax.stop_gradient(jnp.where(blind, rounding, 0)),
        length=length,
        depth=depth,
        spans=tuple((min(row.order, depth), row.width) for row in kinds),
        split=ages is not None,
        backend=_banded.backend(),
        periodic=penalty.periodic,
    )


def _null_space(kinds: tuple[Row, ...], active: Array) -> tuple[Array, Array]:
    """The null space's dimension, and whether it holds more than polynomials.

    The active rows share the polynomials below their lowest order. A single row also leaves
    its other roots, and adapted rows of odd order all leave the sawtooth.
    """
    orders, widths = np.array([(row.order, row.width) for row in kinds], np.int32).T
    damps_sawtooth = np.array([not (row.adapted and row.order % 2) for row in kinds])
    lowest = jnp.where(active, orders, MAX_ORDER).min()
    nullity = jnp.where((active & damps_sawtooth).any(), lowest, lowest + 1)
    nullity = jnp.where(active.sum() <= 1, jnp.where(active, widths, 0).max(), nullity)
    return nullity, nullity > lowest


def _row_profiles(penalty: Penalty, dtype: DTypeLike) -> Float[Array, "rows d"] | None:
    """One curve's profile as `System` takes it: at the centre of each window, listed by its end."""
    if not (given := jax.tree.leaves(penalty.profile)):
        return None

    def delayed(profile: Array, lag: int) -> Array:
        if penalty.periodic:
            return jnp.roll(profile, lag)
        return jnp.pad(profile[: len(profile) - lag], (lag, 0))

    def centred(row: Row) -> Array:
        if (profile := profile_of(penalty, row.order)) is None:
            return jnp.ones(len(given[0]), dtype)
        profile = jnp.asarray(profile, dtype)
        early, late = (delayed(profile, lag) for lag in ((row.width + 1) // 2, row.width // 2))
        return early / 2 + late / 2 if row.width % 2 else late

    return jnp.stack([centred(row) for row in rows_of(penalty)])
