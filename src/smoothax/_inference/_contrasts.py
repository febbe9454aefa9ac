"""What is left of curves once local polynomials are projected out, and what noise would leave.

Each curve is cut into windows. In each, polynomials of rising degree are removed by weighted least
squares, and the residual is expressed in contrasts that act like frequencies. A *stage* is one
such degree: a higher one lets less signal through, and says less about the noise.

The power expected in a contrast is linear in the autocorrelation, with gaps and weights too.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

WINDOW = 32
SHORTEST = 10  # Shorter windows give a scale, but too few contrasts for a correlation.
_STEP = 3  # Degrees added by each stage.
_STAGES = 4
_FEWEST_CONTRASTS = 4
_OVERLAP_UP_TO = 200_000  # Points. Beyond that, overlapping windows cost more than they tell.
_PATTERNS = 509  # Patterns of gaps and weights that are worked out. Prime, to avoid resonance.


class Contrasts(NamedTuple):
    """The squared contrasts of every window, for curves rescaled to amplitude 1.

    Attributes:
        power: The squares. Stages with fewer contrasts are padded with zeros.
        freedom: The residual degrees of freedom. It is 0 for a window that does not count.
        response: `response @ autocorrelation` is the mean of `power / freedom` for unit noise.
        present: 1 for a contrast, and 0 for padding.
        coverage: The number of points over the total length of the windows, which may overlap.
        unit: What a standard deviation of 1 is in each curve's own units, at weight 1.
        spread: Each curve's variance about its mean: the last resort for a scale.
        enough: Whether any window has more points than the first stage removes.
    """

    power: Float[Array, "stages curves windows contrasts"]
    freedom: Float[Array, "stages curves windows"]
    response: Float[Array, "stages contrasts lags"]
    present: Float[Array, "stages contrasts"]
    coverage: float
    unit: Float[Array, " curves"]
    spread: Float[Array, " curves"]
    enough: Bool[Array, ""]


class _Plan(NamedTuple):
    step: int
    degrees: Float[np.ndarray, " stages"]
    bases: Float[np.ndarray, "stages m contrasts"]
    present: Float[np.ndarray, "stages contrasts"]
    response: Float[np.ndarray, "stages contrasts m"]  # of a full window with equal weights


def local_contrasts(
    y: Float[Array, "curves d"],
    observed: Bool[Array, "curves d"],
    weights: Float[Array, "curves d"] | None,
) -> Contrasts:
    """The contrasts of the `observed` points, where `y` is finite and `weights` are positive."""
    d, dtype = y.shape[1], y.dtype
    m = min(d, WINDOW)
    plan = _plan(m, dtype)
    eps = float(jnp.finfo(dtype).eps)

    # The results do not depend on these shifts and units, so they need no derivative.
    held = lax.stop_gradient(y)
    seen = observed.any(axis=1)
    high = jnp.where(seen, jnp.max(held, axis=1, where=observed, initial=-jnp.inf), 0) / 2
    low = jnp.where(seen, jnp.min(held, axis=1, where=observed, initial=jnp.inf), 0) / 2
    unit = jnp.where(high > low, high - low, 1)
    y = jnp.where(observed, y - (high + low)[:, None], 0) / unit[:, None]
    rounding = eps * jnp.where(high > low, 8 + jnp.abs(high + low) / unit, 0)
    if weights is None:
        root = observed.astype(dtype)
    else:
        root = jnp.where(observed, jnp.sqrt(jnp.where(observed, weights, 1)), 0)
        largest = jnp.where(seen, lax.stop_gradient(root).max(axis=1), 1)
        root, unit = root / largest[:, None], unit * largest

    overlap = y.size <= _OVERLAP_UP_TO
    values, roots = _windows(y, m, overlap), _windows(root, m, overlap)
    counts = jnp.sum(roots > 0, axis=-1, dtype=dtype)

    def complete() -> tuple[Array, Array]:
        power = jnp.stack([jnp.matmul(values, basis, precision="highest") for basis in plan.bases])
        return power**2, jnp.asarray(plan.response)

    def general() -> tuple[Array, Array]:
        power = _peel(values * roots, roots, plan, lambda contrasts, _: contrasts**2)
        return power, _response(roots.reshape(-1, m), counts.ravel(), plan)

    if weights is None:
        power, response = lax.cond(_anywhere((counts > 0) & (counts < m)), general, complete)
    else:
        power, response = general()

    freedom = jnp.maximum(counts - plan.degrees[:, None, None] - 1, 0)
    # A window that holds only rounding error, such as a clipped stretch, is not noise.
    audible = power[0].sum(-1) > rounding[:, None] ** 2 * jnp.sum(roots**2, -1)
    return Contrasts(
        power=power,
        freedom=jnp.where(audible, freedom, 0),
        response=response,
        present=jnp.asarray(plan.present),
        coverage=d / (values.shape[1] * m),
        unit=unit,
        spread=_spread(y, root),
        enough=jnp.any(freedom[0] > 0),
    )


@functools.cache
def _plan(m: int, dtype: np.dtype) -> _Plan:
    step = _STEP if m >= SHORTEST else 1
    stages = min(_STAGES, (m - 1 - _FEWEST_CONTRASTS) // step) if m >= SHORTEST else 1
    degrees = step * np.arange(1, stages + 1)
    polynomials = np.polynomial.legendre.legvander(np.linspace(-1, 1, m), degrees[-1])
    orthonormal = np.linalg.qr(polynomials, mode="complete")[0]
    bases = np.zeros((stages, m, max(m - 1 - step, 1)))
    for basis, degree in zip(bases, degrees, strict=True):
        # Contrasts that are uncorrelated under one stationary noise are nearly so under others.
        rest = orthonormal[:, degree + 1 :]
        basis[:, : rest.shape[1]] = rest @ np.linalg.eigh(rest.T @ 0.5 ** _lags(m) @ rest)[1]
    present = bases.any(axis=1)
    products = np.einsum("saj,sbj->sjab", bases, bases).reshape(*present.shape, m * m)
    response = products @ _by_lag(m) / np.maximum(m - 1 - degrees, 1)[:, None, None]
    return _Plan(step, *(a.astype(dtype) for a in (degrees, bases, present, response)))


def _lags(m: int) -> np.ndarray:
    return np.abs(np.subtract.outer(np.arange(m), np.arange(m)))


def _by_lag(m: int) -> np.ndarray:
    """Sums the entries of a flattened m × m matrix that share a lag."""
    return np.eye(m)[_lags(m).ravel()]


def _windows(x: Float[Array, "curves d"], m: int, overlap: bool) -> Float[Array, "curves w m"]:
    """Windows that cover every point: end to end, and with `overlap` also across the joins."""
    n, d = x.shape
    starts = [start for start in ((0, m // 2) if overlap else (0,)) if start + m <= d]
    tilings = [x[:, start : d - (d - start) % m].reshape(n, -1, m) for start in starts]
    if all((d - start) % m for start in starts):
        tilings.append(x[:, None, d - m :])
    return jnp.concatenate(tilings, axis=1)


def _peel(
    values: Float[Array, "... m"],
    roots: Float[Array, "... m"],
    plan: _Plan,
    summarise: Callable[[Array, Array], Array],
) -> Array:
    """`summarise(contrasts, degree)` at each stage, with polynomials orthogonal under roots².

    They come from the three-term recurrence, so only two are held at a time.
    """
    x = np.linspace(-1, 1, roots.shape[-1], dtype=roots.dtype)
    counts = jnp.sum(roots > 0, axis=-1, keepdims=True, dtype=roots.dtype)
    tiny = float(jnp.finfo(roots.dtype).tiny) ** 0.5

    def dot(a: Array, b: Array) -> Array:
        return jnp.sum(a * b, axis=-1, keepdims=True)

    def remove(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        residual, previous, direction, degree = carry
        squared = dot(direction, direction)
        exists = (degree < counts) & (squared > tiny)
        norm = jnp.sqrt(jnp.where(exists, squared, 1))
        current = jnp.where(exists, direction / norm, 0)
        following = x * current - norm * previous
        following -= dot(following, current) * current
        return (residual - dot(residual, current) * current, current, following, degree + 1), None

    def stage(carry: tuple[Array, ...], basis: Array) -> tuple[tuple[Array, ...], Array]:
        def more(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
            return remove(carry, None)

        carry = lax.scan(more, carry, length=plan.step)[0]
        return carry, summarise(jnp.matmul(carry[0], basis, precision="highest"), carry[3] - 1)

    start = remove((values, jnp.zeros_like(roots), roots, jnp.zeros((), roots.dtype)), None)[0]
    return lax.scan(stage, start, jnp.asarray(plan.bases))[1]


def _response(
    roots: Float[Array, "windows m"], counts: Float[Array, " windows"], plan: _Plan
) -> Float[Array, "stages contrasts m"]:
    """The power that each lag of the autocorrelation puts in each contrast, per degree of freedom.

    This is exact for up to `_PATTERNS` windows. More are dealt into that many groups, and one
    window stands for each group.
    """
    total, m = roots.shape
    shares = (counts > plan.degrees[0] + 1).astype(roots.dtype)
    if total > _PATTERNS:
        index = jnp.arange(total, dtype=jnp.uint32)
        group = index % _PATTERNS
        # An odd multiplier permutes the 32-bit integers, so there are no ties.
        priority = jnp.where(shares > 0, (index + 1) * np.uint32(2654435761), 0)
        chosen = (priority == jax.ops.segment_max(priority, group, _PATTERNS)[group]) & (shares > 0)
        roots = jax.ops.segment_sum(jnp.where(chosen[:, None], roots, 0), group, _PATTERNS)
        shares = jax.ops.segment_sum(shares, group, _PATTERNS)
        counts = jnp.sum(roots > 0, axis=-1, dtype=roots.dtype)

    def summarise(taps: Float[Array, "windows m contrasts"], degree: Array) -> Array:
        share = jnp.where(counts > degree + 1, shares, 0)
        products = jnp.einsum(
            "waj,wbj->jab", taps * share[:, None, None], taps, precision="highest"
        )
        by_lag = (jnp.asarray(_lags(m)).reshape(-1, 1) == jnp.arange(m)).astype(taps.dtype)
        response = jnp.matmul(products.reshape(-1, m * m), by_lag, precision="highest")
        return response / jnp.maximum(jnp.sum(share * (counts - degree - 1)), 1)

    impulses = jnp.where(roots[:, None, :] > 0, np.eye(m, dtype=roots.dtype), 0)
    response = _peel(impulses, roots[:, None, :], plan, summarise)
    # A stage with no data gets any positive response, which keeps the logarithms finite.
    return jnp.where(response[..., :1] > 0, response, plan.response)


def _spread(y: Float[Array, "curves d"], root: Float[Array, "curves d"]) -> Float[Array, " curves"]:
    weights = root**2
    total = weights.sum(1, keepdims=True)
    mean = jnp.sum(weights * y, 1, keepdims=True) / jnp.where(total > 0, total, 1)
    freedom = jnp.sum(root > 0, axis=1, dtype=y.dtype) - 1
    return jnp.sum(weights * (y - mean) ** 2, 1) / jnp.maximum(freedom, 1)


@jax.custom_batching.custom_vmap
def _anywhere(flags: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`any`, over the axes of enclosing `vmap`s too, so that a `cond` on it runs one branch."""
    return flags.any()


@_anywhere.def_vmap
def _anywhere_vmap(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return _anywhere(flags), False
