"""What is left of curves once local polynomials are projected out, and what noise would leave.

Each curve is cut into windows, and a polynomial is removed from each by weighted least squares.
The residual is expressed in contrasts of rising frequency. The power expected in a contrast is
linear in the autocorrelation, with gaps and weights too.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from smoothax._arrays import _loops
from smoothax._arrays._linalg import matmul, square_root
from smoothax._arrays._tracing import anywhere

WINDOW = 32
SHORTEST = 10  # Shorter windows give a scale, but too few contrasts for a correlation.
_DEGREE = 3
_OVERLAP_UP_TO = 200_000  # Points. Beyond that, overlapping windows cost more than they tell.
_PATTERNS = 509  # Patterns of gaps and weights that are worked out. Prime, to avoid resonance.


class Contrasts(NamedTuple):
    """The contrasts of every window, with each curve rescaled to a range of 2.

    Attributes:
        values: The contrasts, whose squares are `power`.
        freedom: The residual degrees of freedom. It is 0 for a window that does not count.
        response: `response @ autocorrelation` is the mean of `power / freedom` for unit noise,
            in each contrast or each group of them.
        coverage: The number of points over the total length of the windows, which may overlap.
        unit: What a standard deviation of 1 is in each curve's own units, at weight 1. It is 0
            for a curve that does not vary.
        enough: Whether any window has more points than the polynomial has coefficients.
    """

    values: Float[Array, "curves windows contrasts"]
    freedom: Float[Array, "curves windows"]
    response: Float[Array, "groups lags"] | Float[np.ndarray, "groups lags"]
    coverage: Float[Array, ""] | float
    unit: Float[Array, " curves"]
    enough: Bool[Array, ""]

    @property
    def power(self) -> Float[Array, "curves windows contrasts"]:
        return self.values**2


def local_contrasts(
    y: Float[Array, "curves d"],
    observed: Bool[Array, "curves d"] | None,
    weights: Float[Array, "curves d"] | None,
    window: int = WINDOW,
    groups: Float[np.ndarray, "groups contrasts"] | None = None,
    count: Int[Array, ""] | None = None,
) -> Contrasts:
    """The contrasts of the `observed` points, where `y` is finite and `weights` are positive.

    `observed=None` promises that all are, and spares compiling the code for gaps. Each row
    of `groups` averages some contrasts, and the response is then that of those averages. With a
    `count`, the result is that for the first so many points.
    """
    d, dtype = y.shape[1], y.dtype
    m = min(d, window)
    basis, complete_response = contrast_basis(m, dtype)
    probes = basis.T
    if groups is not None:
        probes, complete_response = _probes(groups, basis), groups @ complete_response
    windows = functools.partial(_windows, m=m, overlap=y.size <= _OVERLAP_UP_TO, count=count)

    # The estimate does not depend on this shift and unit, so they need no derivative.
    halves, limit = lax.stop_gradient(y) / 2, float(jnp.finfo(dtype).max) / 2
    high = jnp.max(halves, axis=1, where=observed, initial=-limit, keepdims=True)
    low = jnp.min(halves, axis=1, where=observed, initial=limit, keepdims=True)
    unit = jnp.maximum(high - low, 0)
    divisor = jnp.where(unit > 0, unit, 1)
    y = y - (high + low)
    values = windows((y if observed is None else jnp.where(observed, y, 0)) / divisor)

    def complete() -> tuple[Array, np.ndarray]:
        return matmul(values, basis), complete_response

    def general() -> tuple[Array, Array]:
        residuals = _detrend(values * roots, roots)
        return matmul(residuals, basis), _response(roots, probes, complete_response)

    if observed is None:
        counts = mass = jnp.full(values.shape[:2], m, dtype)
        contrasts, response = complete()
    elif weights is None:
        roots = windows(observed).astype(dtype)
        counts = mass = roots.sum(-1)
        partial = anywhere((counts > 0) & (counts < m))
        with jax.named_scope("gaps"):
            contrasts, response = _loops.cond(partial, general, complete)
    else:
        roots = square_root(jnp.where(observed, weights, 0))
        largest = lax.stop_gradient(roots).max(axis=1, keepdims=True)
        roots, unit = windows(roots / jnp.where(largest > 0, largest, 1)), unit * largest
        counts, mass = jnp.sum(roots > 0, axis=-1, dtype=dtype), jnp.sum(roots**2, -1)
        contrasts, response = general()

    freedom = jnp.maximum(counts - _coefficients(m), 0)
    # A window that holds only rounding error, such as a clipped stretch, is not noise.
    rounding = float(jnp.finfo(dtype).eps) * (8 + jnp.abs(high + low) / divisor)
    noise_freedom = jnp.where(jnp.sum(contrasts**2, -1) > rounding**2 * mass, freedom, 0)
    coverage = d / (values.shape[1] * m)
    if count is not None:
        coverage = count.astype(dtype) / windows(jnp.ones_like(y[:1])).sum()
    return Contrasts(contrasts, noise_freedom, response, coverage, unit[:, 0], jnp.any(freedom > 0))


def _coefficients(m: int) -> int:
    """How many coefficients the polynomial of a window has."""
    return _DEGREE + 1 if m >= SHORTEST else 2


@functools.cache
def contrast_basis(m: int, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The contrasts, (m, contrasts), and the response of a full window with equal weights.

    They are the singular vectors of a difference matrix. Those are nearly uncorrelated under any
    stationary noise, and a smooth signal shows only in the first few.
    """
    if m <= _coefficients(m):
        return np.zeros((m, 1), dtype), np.eye(1, m, dtype=dtype)
    differences = np.diff(np.eye(m), _coefficients(m), axis=0)
    contrasts = np.linalg.svd(differences, full_matrices=False)[2][::-1]
    # The SVD leaves them orthogonal to polynomials to fewer digits than a projection does.
    polynomials = np.linalg.qr(np.vander(np.linspace(-1, 1, m), _coefficients(m)))[0]
    contrasts = contrasts - contrasts @ polynomials @ polynomials.T
    response = np.stack([np.correlate(taps, taps, "full")[m - 1 :] for taps in contrasts])
    response[:, 1:] *= 2
    return contrasts.T.astype(dtype), (response / len(contrasts)).astype(dtype)


def _probes(
    groups: Float[np.ndarray, "groups contrasts"], basis: Float[np.ndarray, "m contrasts"]
) -> Float[np.ndarray, "groups m"]:
    """One filter for each group, with about the group's mean power under any stationary noise.

    Its contrasts get the signs of the Rudin–Shapiro sequence, which spread it over the window.
    """
    signs = [(-1) ** (j & j >> 1).bit_count() for j in range(basis.shape[1])]
    return (np.sqrt(groups) * np.array(signs, basis.dtype)) @ basis.T


def _windows(x: Array, m: int, overlap: bool, count: Int[Array, ""] | None) -> Array:
    """Windows that cover every point: end to end, and with `overlap` also across the joins.

    With a `count`, those that a curve of that length would not have are all 0.
    """
    n, d = x.shape
    starts = [start for start in ((0, m // 2) if overlap and m > 1 else (0,)) if start + m <= d]
    tilings = [x[:, start : d - (d - start) % m].reshape(n, -1, m) for start in starts]
    if count is not None:
        ends = np.concatenate([np.arange(start + m, d + 1, m, dtype=np.int32) for start in starts])
        exists = jnp.append(ends <= count, (ends != count).all())
        tilings.append(lax.dynamic_slice_in_dim(x, count - m, m, 1)[:, None])
        return jnp.where(exists[:, None], jnp.concatenate(tilings, axis=1), jnp.zeros((), x.dtype))
    if all((d - start) % m for start in starts):
        tilings.append(x[:, None, d - m :])
    return jnp.concatenate(tilings, axis=1)


def _detrend(values: Float[Array, "... m"], roots: Float[Array, "... m"]) -> Float[Array, "... m"]:
    """`values` without their projection on `roots` times polynomials.

    The orthogonal polynomials come from their three-term recurrence, so two are held at a time.
    """
    m = roots.shape[-1]
    x = jnp.asarray(np.linspace(-1, 1, m, dtype=roots.dtype))
    smallest = float(jnp.finfo(roots.dtype).eps) ** 2

    moments = jnp.stack([jnp.ones_like(x), x], -1)

    def remove(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        residual, previous, direction = carry
        squared, first = jnp.split(matmul(direction**2, moments), 2, -1)
        squared = jnp.where(squared > smallest, squared, 1)
        current = direction * lax.rsqrt(squared)
        following = (x - first / squared) * current - jnp.sqrt(squared) * previous
        along = matmul(residual * current, moments[:, :1])
        return (residual - along * current, current, following), None

    largest = lax.stop_gradient(roots).max(axis=-1, keepdims=True)
    start = values, jnp.zeros_like(roots), roots / jnp.where(largest > 0, largest, 1)
    return _loops.scan(remove, start, length=_coefficients(m))[0][0]


def _running_count(flags: Bool[Array, "n windows"]) -> Array:
    """`flags.ravel().cumsum()`, for which a sharded batch exchanges only each curve's total."""
    within, n = jnp.cumsum(flags, 1, dtype=jnp.uint32), len(flags)
    totals = jax.ops.segment_sum(within[:, -1], jnp.arange(n, dtype=jnp.uint32), n)
    return (within + (jnp.cumsum(totals) - totals)[:, None].astype(jnp.uint32)).reshape(-1)


def _response(
    roots: Float[Array, "n windows m"],
    probes: Float[np.ndarray, "groups m"],
    complete_response: Float[np.ndarray, "groups m"],
) -> Float[Array, "groups m"]:
    """The power that each lag of the autocorrelation puts in each probe, per degree of freedom.

    This is exact for up to `_PATTERNS` windows. More are dealt into that many groups, and one
    window stands for each group.
    """
    (n, _, m), dtype = roots.shape, roots.dtype
    roots = roots.reshape(-1, m)

    def freedom(roots: Array) -> Array:
        return jnp.sum(roots > 0, axis=-1, dtype=dtype) - _coefficients(m)

    usable = freedom(roots) > 0
    shares = usable.astype(dtype)
    if len(roots) > _PATTERNS:
        index = _running_count(usable.reshape(n, -1))  # which no padding changes
        group = index % _PATTERNS
        # An odd multiplier permutes the 32-bit integers, so there are no ties.
        priority = jnp.where(usable, (index + 1) * np.uint32(2654435761), 0)
        chosen = usable & (priority == jax.ops.segment_max(priority, group, _PATTERNS)[group])
        roots = jax.ops.segment_sum(jnp.where(chosen[:, None], roots, 0), group, _PATTERNS)
        shares = jax.ops.segment_sum(shares, group, _PATTERNS)

    # A contrast of the residual is the residual of that contrast, applied to the noise.
    taps = _detrend(jnp.where(roots > 0, probes[:, None], 0), roots)
    # Their autocorrelation, by a Fourier transform as a product: an FFT would gather the shards.
    angles = np.pi / m * np.outer(np.arange(m), np.arange(m) + 0.5)
    forward = np.hstack([np.cos(angles), np.sin(angles)]).astype(dtype)
    backward = np.tile(np.cos(angles).T * np.where(np.arange(m), 2, 1) / m, (2, 1)).astype(dtype)
    response = matmul(jnp.sum(matmul(taps, forward) ** 2 * shares[:, None], 1), backward)
    counted = shares * freedom(roots)
    response /= jnp.maximum(counted.sum(), 1)
    if len(probes) < (size := m - _coefficients(m)):
        # A probe misses its group's mean a little. That error is known for complete windows.
        missed = complete_response - (probes @ forward) ** 2 @ backward / size
        completeness = jnp.sum(counted * (freedom(roots) / size) ** 2)
        response += missed * completeness / jnp.maximum(counted.sum(), 1)
    # With no data any positive response will do, and it keeps the logarithms finite.
    return jnp.where(response[:, :1] > 0, response, complete_response)
