"""How far the network's choice leaves a batch from the truth."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import smoothax as sx
from smoothax._denoising import _features, _network, _pyramid
from training.recordings import Recording

PerCurve = Float[Array, " curves"]
Points = Float[Array, "curves n"]


class Lesson(NamedTuple):
    """Several batches of one length, stacked."""

    recording: Recording
    related: Float[np.ndarray, "curves curves"]  # 1 within a batch
    told: Float[np.ndarray, "curves 1"]  # 1 where the noise's correlation is given
    angles: Float[np.ndarray, "curves 4"]  # of the noise's partial autocorrelations
    slow_power: Float[np.ndarray, " curves"]


def loss(
    parameters: _network.Parameters, lesson: Lesson, irregular: bool
) -> tuple[Float[Array, ""], dict[str, Array]]:
    """The mean loss, and some figures to watch."""
    y, truth, given, x, size, autocorrelation = lesson.recording
    seen = ~jnp.isnan(y)
    given = jnp.where(seen, given, 0) if irregular else jnp.ones_like(y[:1])
    samples, step = _pyramid.as_samples(y, given, jnp.diff(x) if irregular else None)
    backwards = lesson.related @ _pyramid.lean(samples) < 0
    pyramid = _pyramid.pyramid(_pyramid.oriented(samples, backwards), irregular)
    peers = _features.as_peers(pyramid) if len(y) > 1 else None
    features = _features.features(pyramid, peers, lesson.told * autocorrelation, lesson.related)
    chosen = _network.choose(parameters, features, step)
    profile, variance = (_pyramid.turned(a, backwards) for a in (chosen.profile, chosen.variance))

    penalty = sx.Penalty(
        _network.ORDERS, strengths=jnp.exp(chosen.strengths), eta=0, profile=jnp.exp(profile)
    )
    place = x if irregular else None
    values = sx.smooth(y, 1.0, penalty, weights=samples.weights * jnp.exp(-variance), x=place)
    total, gain, harm = _curve_loss(values - truth, lesson, samples.weights, place)
    harmed = jax.lax.stop_gradient(jax.nn.sigmoid(8 * (harm - np.log(2))))
    total += 2 * (jax.nn.softplus(chosen.doubt) - harmed * chosen.doubt)
    # Where a curve is all but interpolated the error has no slope, and this takes over.
    looseness = jax.nn.softplus(-2 - profile)
    total += 0.012 * looseness.mean(-1) + 0.06 * jnp.log1p(looseness.sum(-1) / 30)

    # The noise's size at weight 1, in the pyramid's unit, against what was chosen.
    own = jnp.sqrt(_variance(samples.y, seen) / (_variance(y, seen) + 1e-30))
    wanted = jnp.log(size * jnp.sqrt(samples.weights) * own[:, None] / pyramid.unit + 1e-30)
    misses = jnp.where(seen, chosen.size[:, None] + variance / 2 - wanted, 0)
    bias = _mean(misses, seen)
    unevenness = _mean(_huber(misses - bias[:, None]), seen)
    colour = _huber(chosen.angles - lesson.angles).sum(-1)
    colour += _huber(chosen.angles.sum(-1) - jnp.log(lesson.slow_power) / 2)
    noisy = _mean((y - truth) ** 2, seen) > 0
    total += jnp.where(noisy, 3 * unevenness + 0.3 * _huber(bias) + 0.5 * colour, 0)
    figures = {"log error": gain, "harmed": 1.0 * (harm > np.log(2))}
    figures |= {"unevenness": unevenness * noisy, "colour": colour * noisy, "loss": total}
    usable = jnp.isfinite(total)
    return jnp.mean(total, where=usable), {k: jnp.mean(v, where=usable) for k, v in figures.items()}


def _curve_loss(
    errors: Points, lesson: Lesson, weights: Points, x: Points | None
) -> tuple[PerCurve, PerCurve, PerCurve]:
    """Errors count against those of the best single alpha, and those beyond it count more.

    With the loss come the logs of the squared error over that alpha's, and over the raw data's.
    """
    y, truth, _, _, size, _ = lesson.recording
    seen, n = ~jnp.isnan(y), y.shape[-1]

    def measures(errors: Points) -> Float[Array, "curves 5"]:
        errors = jnp.where(jnp.isfinite(errors), errors, 1e6)
        pairs = seen[:, 1:] & seen[:, :-1]
        inside = (seen.cumsum(-1) > 0) & (seen[:, ::-1].cumsum(-1)[:, ::-1] > 0)
        parts = [
            _mean(errors**2, seen),
            _mean(errors**2 / size**2, seen),
            _mean(jnp.diff(errors) ** 2, pairs),
            _mean(jnp.diff(errors, 2) ** 2, pairs[:, 1:] & pairs[:, :-1]),
            _mean(errors**2, inside),
        ]
        return jnp.stack(parts, -1)

    def plain(alpha: Array) -> Array:
        return measures(sx.smooth(y, alpha, sx.whittaker(3), weights=weights, x=x) - truth)

    alphas = np.geomspace(1e-3, (n / 4) ** 6, 6 + int(1.2 * np.log2(n)), dtype=np.float32)
    best = jax.lax.map(plain, alphas).min(0)
    best = jnp.maximum(best, np.float32([2 / n, 2 / n, 1e-3 / n, 1e-5 / n, 2 / n]))
    found = measures(errors)
    ratio = found / best
    logs = jnp.log(ratio + np.float32([0.02, 0.1, 0.1, 0.1, 0.1]))
    harm = jnp.log(found[:, 0] / jnp.maximum(_mean((y - truth) ** 2, seen), 0.1) + 1e-9)
    total = logs @ np.float32([1, 0.1, 0.12, 0.06, 0.1])
    total += 0.8 * jnp.log1p(ratio[:, 0] / 2) + 0.18 * jax.nn.softplus(5 * (harm - 0.25))
    return total, jnp.log(ratio[:, 0] + 1e-3), harm


def _mean(values: Points, where: Points) -> PerCurve:
    return jnp.where(where, values, 0).sum(-1) / jnp.maximum(where.sum(-1), 1)


def _variance(values: Points, where: Points) -> PerCurve:
    return _mean((values - _mean(values, where)[:, None]) ** 2, where)


def _huber(misses: Array) -> Array:
    """Half the square of a small miss, and linear in a large one."""
    return jnp.sqrt(1 + 4 * misses**2) / 4 - 0.25
