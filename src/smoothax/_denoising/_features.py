"""What the network reads: a curve's pyramid, what its peers show, and the noise if it is given."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from smoothax._arrays._linalg import matmul
from smoothax._denoising._pyramid import ByOrder, Length, Levels, Pyramid, Rows, least_step

Autocorrelation = Float[Array, "#curves lags"]
AtLevels = Float[Array, "#curves #levels"]

LAGS = 64  # of a given noise's autocorrelation
POINT_FEATURES, LEVEL_FEATURES = 20, 24
# Copies' finest differences correlate fully, but for float32's error of this times the root of the
# length. Clean repeats of a rough signal come close to that, and are no copies.
_ROUNDING = 5e-7
_TIED = 4  # roundings, one for each term of a mean


class Features(NamedTuple):
    """The network's input, all of it of order 1."""

    levels: Levels
    points: Float[Array, "curves n point_features"]
    whole: Float[Array, "curves levels level_features"]
    length: Length


class Peers(NamedTuple):
    """What some curves of a batch tell the others. None consults a copy of its own noise."""

    second: Rows  # differences
    known: Rows
    roughness: ByOrder
    shape: Rows  # the product of two is their correlation, averaged over the levels
    fingerprint: Rows  # the product of two is that of their finest differences


def as_peers(curves: Pyramid) -> Peers:
    levels, compressed = curves.levels, _compressed(curves.differences)
    norms = jax.lax.rsqrt(len(levels) * levels.sums(compressed[1] ** 2) + 1e-12)
    finest = compressed[3, :, : levels[0]]
    return Peers(
        second=curves.differences[1],
        known=jnp.broadcast_to(curves.known[1], curves.values.shape),
        roughness=compressed**2,
        shape=compressed[1] * levels.spread(norms),
        fingerprint=finest * jax.lax.rsqrt((finest**2).sum(-1, keepdims=True) + 1e-12),
    )


def features(
    curves: Pyramid,
    peers: Peers | None,
    autocorrelation: Autocorrelation,
    related: Float[Array, "curves peers"] | float = 1.0,
) -> Features:
    """The `autocorrelation` is 0 if it is not given. A curve consults the peers `related` to it."""
    points, whole = _of_curves(curves)
    nothing = [jnp.zeros((), curves.unit.dtype)]
    hints = (6 * nothing, 8 * nothing) if peers is None else _of_peers(curves, peers, related)
    points, whole = points + hints[0], whole + hints[1] + _of_noise(autocorrelation, curves.levels)
    points, whole = (jnp.stack(jnp.broadcast_arrays(*parts)) for parts in (points, whole))
    points, whole = jax.lax.optimization_barrier((points, whole))
    points, whole = (jnp.moveaxis(parts, 0, -1) for parts in (points, whole))
    return Features(curves.levels, points, whole, curves.length)


def _of_curves(curves: Pyramid) -> tuple[list[Rows], list[AtLevels]]:
    levels, values, weights, steps, differences, known, *_ = curves
    compressed, seen = _compressed(differences), (weights > 0).astype(values.dtype)
    counts, observed = jnp.maximum(levels.sums(known), 1), jnp.maximum(levels.sums(seen), 1)
    typical = jnp.expm1(levels.sums(jnp.abs(compressed)) / counts)
    relative = _bounded(differences * levels.spread(1 / (typical + 1e-3)))
    ties = jnp.where(_is_tied(curves), known[0], 0)
    heaviness = weights * levels.spread(observed / jnp.maximum(levels.sums(weights), 1e-12))
    points = [*compressed / 1.5, *relative / 1.5, ties, _bounded(values) / 2, seen]
    points += [seen * _log(heaviness), known[1] * 2 * _log(jnp.clip(steps, 1e-2, 1e2))]
    notched = _compressed(_notched(curves, relative))
    points += [notched / 1.5]

    quantum = least_step(differences, levels, 4)
    whole = [*_log(typical), *_log(jnp.sqrt(levels.sums(differences**2) / counts))]
    whole += [levels.sums(ties) / counts[0], quantum / 2, jnp.log(jnp.minimum(observed, 256) / 32)]
    return points, [*whole, _log(jnp.expm1(levels.sums(jnp.abs(notched)) / counts[3]))]


def _is_tied(curves: Pyramid) -> Bool[Array, "#curves n"]:
    """Within rounding: on coarse levels, equal means are sums of different terms."""
    rounding = _TIED * np.finfo(curves.values.dtype).eps * (1 + jnp.abs(curves.values))
    rounding += curves.rounding
    return (curves.differences[0] * curves.unit) ** 2 <= curves.weights * rounding**2


def _notched(curves: Pyramid, relative: ByOrder) -> Rows:
    """Fourth differences, less their regression on the second: what is left without a hum."""
    second, fourth = curves.differences[1] * curves.known[3], curves.differences[3]
    say = jnp.maximum(1 - relative[1] ** 2 / 16, 0) ** 3
    cross, squares = curves.levels.sums(jnp.stack([fourth, second]) * second * say)
    return fourth - second * curves.levels.spread(cross / (squares + 1e-9))


def _of_peers(
    curves: Pyramid, peers: Peers, related: Array | float
) -> tuple[list[Rows], list[AtLevels]]:
    """Where the peers are rough, what they predict of each curve, and what that leaves."""
    levels, own = curves.levels, as_peers(curves)
    length = levels[0] if curves.length is None else curves.length.astype(own.second.dtype)
    same = 1 - _ROUNDING * length**0.5
    is_other = jnp.abs(matmul(own.fingerprint, peers.fingerprint.T)) < same
    consulted = related * (is_other & peers.second.any(-1)).astype(own.second.dtype)
    likeness = consulted * matmul(own.shape, peers.shape.T)
    count, power = consulted.sum(-1, keepdims=True), (likeness**2).sum(-1, keepdims=True)
    present, any_peer = jnp.maximum(matmul(consulted, peers.known), 1), jnp.minimum(count, 1)
    roughness = jnp.sqrt(jnp.stack([matmul(consulted, r) for r in peers.roughness]) / present)

    predicted = own.known * matmul(likeness * jnp.abs(likeness) / (power + 1e-9), peers.second)
    products = [own.second * predicted, predicted**2, own.second**2, own.known]
    cross, squares, own_squares, counts = levels.sums(jnp.stack(products))
    left = any_peer * _compressed(own.second - predicted * levels.spread(cross / (squares + 1e-9)))
    sizes = levels.sums(jnp.stack([*roughness * own.known, jnp.abs(left)])) / jnp.maximum(counts, 1)
    whole = [
        *any_peer * _log(sizes),
        cross / jnp.sqrt(squares + 1e-9) / jnp.sqrt(own_squares + 1e-9),
    ]
    whole += [2 * jnp.sqrt(power / (count + 1e-9)), jnp.log1p(jnp.minimum(count, 31)) / 2]
    return [*roughness / 1.5, _compressed(predicted) / 1.5, left / 1.5], whole


def _of_noise(autocorrelation: Autocorrelation, levels: Levels) -> list[AtLevels]:
    """Whether it is given; its power below each level, below all, and in third differences."""
    lags, widths = np.arange(LAGS)[:, None], np.minimum(2.0 ** np.arange(len(levels)), 20)
    third = np.pad([1, -0.75, 0.3, -0.05], (0, LAGS - 4))
    windows = np.c_[np.exp(-0.5 * (lags / np.r_[widths, 20]) ** 2), third] * np.where(lags, 2, 1)
    given = autocorrelation[:, :1]
    logs = given * _log(matmul(autocorrelation, windows.astype(autocorrelation.dtype)))
    return [given, logs[:, :-2], logs[:, -2:-1], logs[:, -1:]]


def _compressed(values: Array) -> Array:
    return jnp.sign(values) * jnp.log(1 + jnp.abs(values))


def _bounded(values: Array) -> Array:
    return values * jax.lax.rsqrt(1 + values**2 / 16)


def _log(values: Array) -> Array:
    return jnp.log(jnp.clip(values, 1e-3, 1e5)) / 2
