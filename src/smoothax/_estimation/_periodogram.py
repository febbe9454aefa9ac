"""The power of a batch in bands of frequency, without the signal that is shared or sparse.

The windows are long, so that the bands reach below the cut-off of an instrument's filter.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from smoothax._arrays import _loops
from smoothax._arrays._linalg import matmul
from smoothax._arrays._tracing import constant
from smoothax._estimation._contrasts import contrast_basis, local_contrasts
from smoothax._estimation._spectrum import screen

FEWEST_POINTS = 32
_RANGES = (0.06, 0.16)  # Cycles per point. A window is screened below, between and above these.
_LEAST = 1e-3  # Degrees of freedom. A divisor for when no window counts.
_SLOW = 0.03  # Cycles per point. The kurtosis is that of what varies faster.


class Periodogram(NamedTuple):
    """The pooled contrasts of a batch, with each curve in a unit of its own."""

    power: Float[Array, " bands"]  # per degree of freedom
    shared: Float[Array, " bands"]  # a typical curve's power with the shared signal, over without
    freedom: Float[Array, " bands"]  # the degrees of freedom behind `power`
    response: Float[Array | np.ndarray, "bands lags"]  # as in `Contrasts`
    scale: Float[Array, ""]  # the root mean square of the curves' units, at weight 1
    variance: Float[Array, ""]  # of the whole curves, signal and all, in those units
    agreement: Float[Array, ""]  # the mean correlation of a curve with the sum of the others
    kurtosis: Float[Array, ""]  # of the points within a window: about 3 for Gaussian noise


@functools.cache
def bands(window: int) -> tuple[Float[np.ndarray, "bands contrasts"], Float[np.ndarray, " bands"]]:
    """The weights that average the contrasts of each band, and its frequency in cycles per point.

    Bands are about 0.4 octaves wide at low frequencies, and of one width at high ones.
    """
    size, edges = window - 4, [0]
    while True:
        width = min(max(round(0.3 * (edges[-1] + 3)), 2), window // 12)
        if edges[-1] + 1.5 * width >= size:  # the last band takes the rest
            break
        edges.append(edges[-1] + width)
    member = np.searchsorted(edges, np.arange(size), "right") - 1 == np.c_[: len(edges)]
    groups = member / member.sum(1, keepdims=True)
    return groups, groups @ np.linspace(1.6 / window, 0.5 - 0.5 / window, size)


def periodogram(
    y: Float[Array, "curves d"],
    observed: Bool[Array, "curves d"] | None,
    weights: Float[Array, "curves d"] | None,
    count: Int[Array, ""] | None = None,
) -> Periodogram:
    """Pool curves of at least `FEWEST_POINTS`. The arguments are those of `local_contrasts`."""
    d, dtype = y.shape[1], y.dtype
    window = 256 if d >= 1536 else 128 if d >= 256 else min(d, 64)
    groups, frequency = (part.astype(dtype) for part in bands(window))
    contrasts = local_contrasts(y, observed, weights, window, groups, count)
    # The polynomial takes most of the slow noise from a window that is nearly empty.
    freedom = jnp.where(contrasts.freedom >= window / 4, contrasts.freedom, 0)
    raw = jnp.where(freedom[..., None] > 0, contrasts.values, 0)
    values, own = _unshared(raw, groups)
    sizes = np.count_nonzero(groups, axis=1).astype(dtype)
    banded = matmul(values**2, groups.T)
    kept, level, power = _screened(banded, freedom, sizes, frequency)

    counted = kept * freedom
    shares = counted.sum(1) / jnp.maximum(counted.sum(), _LEAST)
    units = jnp.where(freedom.any(1), contrasts.unit, 0)
    largest = jnp.where(units.max() > 0, lax.stop_gradient(units.max()), 1)
    variance = jnp.sum(shares * level * (units / largest) ** 2)
    scale = largest * jnp.sqrt(jnp.where(variance > 0, variance, 1))

    copies = jnp.maximum(jnp.sum(freedom.any(1), dtype=dtype), 1)
    distinct = jnp.sum(jnp.where(own[:, None], counted, counted / copies))

    # The rest only enters decisions, which have no derivative.
    raw, values, banded, counted, shares, level = constant(
        (raw, values, banded, counted, shares, level)
    )

    def typical(each: Array) -> Array:
        return jnp.exp(matmul(shares, jnp.log(each + _tiny(dtype))))

    fast = contrast_basis(window, dtype)[0] * ((frequency > _SLOW) @ (groups > 0))
    if observed is None and count is not None:
        observed = jnp.arange(d, dtype=np.int32)[None] < count
    variances, agreements = _whole_curves(*constant((y, observed, weights, contrasts.unit)))
    return Periodogram(
        power=power,
        shared=typical(matmul(jnp.sum(raw**2, 1), groups.T)) / typical(banded.sum(1)),
        freedom=distinct * contrasts.coverage * (sizes / sizes.sum()),
        response=contrasts.response,
        scale=scale,
        variance=typical(variances / level),
        agreement=jnp.sum(shares * agreements),
        kurtosis=_kurtosis(matmul(values, fast.T), freedom + 4, counted),
    )


def _kurtosis(
    points: Float[Array, "curves windows m"],
    counts: Float[Array, "curves windows"],
    weights: Float[Array, "curves windows"],
) -> Float[Array, ""]:
    """The weighted mean kurtosis of windows that have `counts` points outside their gaps."""
    energy = jnp.sum(points**2, -1, keepdims=True) + _tiny(points.dtype)
    each = counts * jnp.sum((points**2 / energy) ** 2, -1)
    return jnp.sum(weights * each) / jnp.maximum(weights.sum(), _LEAST)


def _tiny(dtype: np.dtype) -> float:
    """A power far below rounding error, that can still be divided by twice."""
    return float(jnp.finfo(dtype).tiny) ** 0.45


def _unshared(
    values: Float[Array, "curves windows contrasts"], groups: Float[np.ndarray, "bands contrasts"]
) -> tuple[Float[Array, "curves windows contrasts"], Bool[Array, " curves"]]:
    """Each curve's contrasts, less what the sum of the other curves predicts of them.

    The prediction has a gain for each curve times one for each band. A curve's own noise is not in
    it, so that unrelated curves lose nothing. Nor do copies of one curve, which share their noise
    too. The second result is False for those.
    """
    if len(values) == 1:
        return values, jnp.ones(1, bool)
    dtype = values.dtype

    def ratio(above: Array, below: Array) -> Array:
        return above / jnp.where(below > _tiny(dtype), below, 1)

    energy = jnp.sum(values**2, (1, 2))
    alike = values / jnp.sqrt(energy + _tiny(dtype))[:, None, None]
    others = jnp.where(values != 0, alike.sum(0) - alike, 0)
    cross, square = (matmul(jnp.sum(a * others, 1), groups.T) for a in (values, others))
    sizes = np.count_nonzero(groups, axis=1).astype(dtype)
    of_curve = ratio(matmul(cross, sizes), matmul(square, sizes))[:, None]
    vote = of_curve / (energy[:, None] + _tiny(dtype))
    of_band = ratio(jnp.sum(vote * cross, 0), jnp.sum(vote * of_curve * square, 0))
    gains = matmul(of_curve * of_band, (groups > 0).astype(dtype))
    rest = values - gains[:, None] * others
    own = jnp.sum(rest**2, (1, 2)) > 100 * float(jnp.finfo(dtype).eps) * energy
    return jnp.where(own[:, None, None], rest, values), own


def _screened(
    power: Float[Array, "curves windows bands"],
    freedom: Float[Array, "curves windows"],
    sizes: Float[np.ndarray, " bands"],
    frequency: Float[np.ndarray, " bands"],
) -> tuple[Float[Array, "curves windows"], Float[Array, " curves"], Float[Array, " bands"]]:
    """A weight for each window, the level of each curve, and the mean power over that level.

    A window is set aside if, whitened by the previous pass, it is outlying in any range.
    """
    dtype = power.dtype
    member = (np.searchsorted(_RANGES, frequency) == np.c_[: len(_RANGES) + 1]) * sizes
    fraction = (member.sum(1) / sizes.sum()).astype(dtype)
    share = (member / member.sum(1, keepdims=True)).astype(dtype)
    independent = jnp.maximum(freedom**2 / sizes.sum() * fraction[:, None, None], 1)
    power += _tiny(dtype)

    # A gap leaks power into the stop band. The response allows for that, so such a window must not
    # count as outlying: it is screened with a white floor added, which hides the leak.
    fast = matmul(power, fraction[1:] @ share[1:]) / jnp.maximum(freedom, 1)
    floor = jnp.exp(jnp.sum(freedom * jnp.log(fast), 1) / jnp.maximum(freedom.sum(1), 1))
    floor = jnp.where(jnp.any((freedom > 0) & (freedom < sizes.sum())), floor, 0)
    floored = power + (floor[:, None] * freedom)[..., None]

    def mean(power: Array, kept: Array, level: Array) -> Array:
        total = jnp.sum(kept * freedom)
        summed = jnp.einsum("cw,cwb->b", kept / level[:, None], power, precision="highest")
        return jnp.where(total > _LEAST, summed / jnp.maximum(total, _LEAST), 1)

    def refine(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        shape = carry[2]
        energy = jnp.einsum("rb,cwb->rcw", share / shape, floored, precision="highest")
        kept, levels = screen(energy, freedom, independent)
        # The level is set by where the noise is strong: not by its stop band, nor by slow signal.
        strength = matmul(member[1:], shape)
        kept, level = kept.prod(0), matmul(strength / strength.sum(), levels[1:, :, 0])
        return (kept, level, mean(floored, kept, level)), None

    logs = jnp.einsum("cw,cwb->b", freedom, jnp.log(floored), precision="highest")
    typical = jnp.exp(logs / jnp.maximum(freedom.sum(), 1))
    kept, level, _ = _loops.scan(refine, (freedom, freedom[:, 0], typical), length=2)[0]
    return kept, level, mean(power, kept, level)


def _whole_curves(
    y: Float[Array, "curves d"],
    observed: Bool[Array, "curves d"] | None,
    weights: Float[Array, "curves d"] | None,
    unit: Float[Array, " curves"],
) -> tuple[Float[Array, " curves"], Float[Array, " curves"]]:
    """Each curve's weighted variance in its `unit`, and its correlation with the others' sum."""
    used = jnp.ones((1, y.shape[1]), bool) if observed is None else observed
    weights = jnp.where(used, 1 if weights is None else weights, 0).astype(y.dtype)
    largest = jnp.maximum(weights.max(1, keepdims=True), _tiny(y.dtype) ** 2)
    y = jnp.where(used, y, 0) * (jnp.sqrt(largest) / jnp.where(unit > 0, unit, np.inf)[:, None])
    weights /= largest
    centre = jnp.sum(weights * y, 1, keepdims=True) / jnp.maximum(weights.sum(1, keepdims=True), 1)
    y = jnp.sqrt(weights) * (y - centre)
    others = jnp.where(used, y.sum(0) - y, 0)
    own, cross, other = (jnp.sum(a * b, 1) for a, b in ((y, y), (y, others), (others, others)))
    count = jnp.maximum(used.sum(1, dtype=y.dtype), 1)
    return own / count, cross / jnp.sqrt(own * other + _tiny(y.dtype))
