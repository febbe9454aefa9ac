"""How large the noise is, and how its size changes along a curve.

It is read from the residuals of a light smoother, in which there is little signal whatever the
profile turns out to be. Residuals of the fit itself would not do: a feature that was smoothed away
would look like loud noise, and so be smoothed harder.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from smoothax import _loops
from smoothax._denoising._local import local_mean, mean, on_grid, over_curves
from smoothax._denoising._passband import WHITE_DEPENDENCE, Passband
from smoothax._smoothing._curves import Curves
from smoothax._smoothing._layout import gather
from smoothax._smoothing._weight_rules import PerCurve, Points

_RANGES = (48.0, 12.0, 3.0)  # of the averages, in points: from wide to narrow
_PASSES = 2
_CONVINCING = 4.0  # standard errors, at which half of a local change in size is believed
_LOCAL_CAP, _LEVEL_CAP = 9.0, 2.0  # the most that one squared residual counts, over the variance
_LEAK = 0.4  # the share of a local estimate's variance that more curves do not average away
_TURNING = 0.1  # the share of changing points that are extremes. White noise has two thirds.
_WIDEST = 1e4  # the most by which the local variance differs from the typical one


class Size(NamedTuple):
    """The noise's variance at a point is level · shape / weight."""

    level: PerCurve
    shape: Points


class _Squares(NamedTuple):
    """At each of the caller's points, an estimate of the variance, and how much it counts."""

    values: Points
    mass: Points


def noise_size(
    curves: Curves,
    residuals: Points,
    leverage: Points,
    band: Passband,
    shape: Points,
    pooled: bool,
    finest: float = 0,
) -> Size:
    """Start from `shape`, and depart from it where one curve, or the `pooled` batch, insists.

    No average has a range of fewer points than `finest`.
    """
    residuals = _unshared(residuals) if pooled else residuals
    squares = _squares(curves, residuals, band.residual(leverage))
    mass = on_grid(curves, squares.mass)
    total, count = (over_curves(mass), curves.y.size // curves.length) if pooled else (mass, 1)
    ranges = jnp.asarray(
        np.maximum(np.tile(_RANGES, _PASSES), finest) * min(1, 1.5 / count**0.5), mass.dtype
    )

    # Under correlated noise, features leak into the residuals of every curve, and look like a rise.
    doubt = 1 + _LEAK * (count - 1) * (1 - WHITE_DEPENDENCE / band.dependence)

    def relative(size: Size) -> Points:
        return squares.values / (size.level * gather(size.shape, curves.places))

    def levelled(size: Size, cap: float) -> Size:
        # The cap damps every step towards the fixed point, and the power makes up for it.
        change = mean(_capped(relative(size), cap), squares.mass) ** (1 + cap**-0.5)
        return size._replace(level=size.level * jnp.where(change > 0, change, 1))

    def refine(size: Size, reach: Array) -> tuple[Size, None]:
        size = levelled(size, _LOCAL_CAP)
        excess = on_grid(curves, squares.mass * _capped(relative(size), _LOCAL_CAP))
        excess = (over_curves(excess) if pooled else excess) / jnp.where(total > 0, total, 1)
        ratio, error = local_mean(excess, total, reach**2 * total.mean(-1, keepdims=True))
        # The fourth root of a mean of squares is close to normal, with a variance of `error` / 8.
        change = jnp.sqrt(jnp.sqrt(jnp.clip(jnp.nan_to_num(ratio, nan=1), 1e-2))) - 1
        evidence = 8 * change**2 / (error * band.dependence * jnp.where(change > 0, doubt, 1))
        belief = 1 - _CONVINCING**6 / (jnp.nan_to_num(evidence**3) + _CONVINCING**6)
        return size._replace(shape=size.shape * (1 + belief * change) ** 4), None

    logs = jnp.log(squares.values / gather(shape, curves.places))
    level = jnp.exp(mean(logs, squares.mass) + 1.15)  # E log of a floored χ² is −1.15
    size = _loops.scan(refine, Size(level, jnp.broadcast_to(shape, total.shape)), ranges)[0]
    typical = jnp.exp(mean(jnp.log(size.shape), total))
    size = Size(size.level * typical, jnp.clip(size.shape / typical, 1 / _WIDEST, _WIDEST))
    size = _loops.fori_loop(0, 3, lambda _, size: levelled(size, _LEVEL_CAP), size)
    return Size(*(jnp.where(jnp.isfinite(part), part, 1) for part in size))


def is_stuck(curves: Curves) -> Bool[Array, "*batch d"]:
    """Runs of one value in a noisy curve, as from clipping, padding, rounding or low counts.

    They say nothing of the noise. A curve that hardly ever turns sharply has none to speak of, and
    its runs do say that. A lone stick is no such turn, unless it is one step of the rounding.
    """
    before, after = (jnp.roll(curves.y, shift, -1) - curves.y for shift in (1, -1))
    flat = (before == 0) & (after == 0)
    sizes = jnp.abs(before)
    step = sizes.min(-1, where=sizes > 0, initial=np.inf, keepdims=True)
    turning = (before * after > 0) & ((before != after) | (sizes < 1.5 * step))
    turns, changes = (
        jnp.sum(mask, -1, keepdims=True, dtype=curves.y.dtype)
        for mask in (turning, ~flat & ~jnp.isnan(before + after))
    )
    return flat & (turns > _TURNING * changes + 2)


def _unshared(residuals: Points) -> Points:
    """Less what the other curves predict of them. What repeats at one place is a feature."""
    residuals = jnp.where(jnp.isfinite(residuals), residuals, 0)
    norm = jnp.sqrt(jnp.mean(residuals**2, -1, keepdims=True)) + np.finfo(residuals.dtype).tiny
    others = over_curves(residuals / norm) - residuals / norm
    sums = jnp.concatenate([over_curves(residuals / norm * others), over_curves(others**2)])
    cross, square = local_mean(sums, jnp.ones_like(sums), jnp.full_like(sums, 2))[0]
    return residuals - cross / jnp.where(square > 0, square, 1) * others * norm


def _squares(curves: Curves, residuals: Points, expected: Points) -> _Squares:
    weights, eps = curves.observed_weights(), float(np.finfo(residuals.dtype).eps)
    if (ties := curves.ties) is not None:  # the scatter within a tie is noise that nothing passes
        pooled, residuals, expected = (
            gather(part, curves.places) for part in (weights, residuals, expected)
        )
        weights, residuals = ties.weights, residuals + ties.deviations
        expected = 1 - (1 - expected) * weights / pooled
    seen = (weights > 0) & ~gather(is_stuck(curves), curves.places)
    # Where the pilot follows a feature, its residuals say little.
    mass = jnp.where(seen, jnp.minimum(expected / mean(expected, seen.astype(weights.dtype)), 1), 0)
    values = jnp.where(seen, weights * residuals**2 / expected, 1)
    # One that happens to vanish must not sink the logarithms, and rounding is noise too.
    typical = mean(jnp.sqrt(jnp.sqrt(values)), mass) ** 4
    return _Squares(jnp.maximum(values, 1e-2 * typical + (16 * eps) ** 2), mass)


def _capped(ratio: Points, cap: float) -> Points:
    """About `ratio`, but bounded, and still with a mean of 1 under normal noise."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    return ratio / (ratio + cap) / float(np.average(nodes**2 / (nodes**2 + cap), weights=weights))
