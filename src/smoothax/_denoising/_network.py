"""A small U-Net that chooses the penalty, the weights and the noise for each curve.

Each level reads two points of the pyramid at a time, and adds to what the coarser ones chose. The
levels from the third on share their parameters, so that one network serves every length.
"""

import functools
import math
from importlib import resources
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smoothax._arrays._linalg import matmul
from smoothax._denoising._features import Features
from smoothax._denoising._pyramid import Length, PerRow, Rows, half, inside

Parameters = dict[str, Array]
Hidden = Float[Array, "curves positions channels"]

ORDERS = (1, 2, 3, 4)
STAGES = ("fine", "middle", "coarse")
_STIFFEST = np.minimum(2 * np.array(ORDERS) * math.log(2**14), 66)  # what float32 can solve
_LOOSEST = -11.0  # below this a strength changes nothing, and only costs digits


class Chosen(NamedTuple):
    """Logarithms, for standardised curves. Order r has the strength `strengths[r] + profile`."""

    profile: Rows
    strengths: Float[Array, "curves orders"]  # the greatest is 0
    variance: Rows  # of the noise at weight 1, over its typical value
    size: Float[Array, " curves"]  # the root of that value, over the pyramid's unit
    angles: Float[Array, "curves 4"]  # the noise's partial autocorrelations are their tanh
    doubt: Float[Array, " curves"]  # the odds that the result is twice as far off as the data


@functools.cache
def trained() -> dict[str, np.ndarray]:
    """The parameters that `make train` wrote."""
    source = resources.files("smoothax._denoising") / "parameters.npz"
    with source.open("rb") as file, np.load(file, allow_pickle=False) as stored:
        return dict(stored)


def choose(parameters: Parameters, given: Features, step: PerRow) -> Chosen:
    """The choice for each curve, given the log of its grid's typical `step`."""
    skips, hidden, lengths = [], None, [given.length]
    for k, (n, start) in enumerate(zip(given.levels, given.levels.starts, strict=False)):
        points, own = given.points[:, start : start + n + n % 2], _of_level(parameters, k)
        finer = None if hidden is None else _normed(hidden, lengths[k])
        lengths.append(half(lengths[k]))
        hidden = _encoded(own, points, given.whole[:, k], finer, lengths[-1])
        skips.append(hidden)
    hidden, local, whole = None, jnp.zeros_like(skips[-1][..., :2]), 0 * given.whole[:, 0, :1]
    for k, skip in reversed(list(enumerate(skips))):
        own, n, length = _of_level(parameters, k), given.levels[k], lengths[k + 1]
        hidden = _decoded(own, skip, hidden, length)
        local = (_doubled(local, length) + _unpaired(matmul(hidden, own["local"])))[:, :n]
        whole = whole + matmul(_mean(hidden, length), own["whole"])
    return _as_choice(local, whole, step, given.length)


def _of_level(parameters: Parameters, level: int) -> Parameters:
    """The parameters of its stage. Those that join it to a neighbour depend on both widths."""
    stage = STAGES[min(level, 2)] + "."
    own = {k.removeprefix(stage): v for k, v in parameters.items() if k.startswith(stage)}
    return own | {"down": parameters["coarse.entry"]} if level == 2 else own


def _encoded(
    own: Parameters,
    points: Hidden,
    whole: Float[Array, "curves features"],
    finer: Hidden | None,
    length: Length,
) -> Hidden:
    hidden = matmul(_paired(points), own["points"])
    hidden += (matmul(whole, own["curve"]) + own["bias"])[:, None]
    if finer is not None:
        hidden += matmul(_paired(finer), own["down"])
    return _block(own, "encoder", hidden, length)


def _decoded(own: Parameters, skip: Hidden, coarser: Hidden | None, length: Length) -> Hidden:
    context = jax.nn.relu(matmul(_mean(_normed(skip, length), length), own["pool"]))
    hidden = skip + matmul(context, own["context"])[:, None]
    if coarser is not None:
        hidden += _unpaired(matmul(coarser, own["up"]))[:, : skip.shape[1]]
    for name in ("decoder", "refiner"):
        if f"{name}.taps" in own:
            hidden = _block(own, name, hidden, length)
    return _normed(hidden, length)


def _block(own: Parameters, name: str, hidden: Hidden, length: Length) -> Hidden:
    """A residual block: a convolution of three taps, a ReLU, and a mix of the channels."""
    padded = jnp.pad(_normed(hidden, length), ((0, 0), (1, 1), (0, 0)))
    window = jnp.concatenate([padded[:, :-2], padded[:, 1:-1], padded[:, 2:]], -1)
    active = jax.nn.relu(matmul(window, own[f"{name}.taps"]) + own[f"{name}.bias"])
    return hidden + matmul(active, own[f"{name}.mix"])


def _normed(hidden: Hidden, length: Length) -> Hidden:
    """With 0 for the padding. All that mixes positions reads only this."""
    return hidden * inside(jax.lax.rsqrt((hidden**2).mean(-1, keepdims=True) + 0.01), length)


def _mean(values: Hidden, length: Length) -> Float[Array, "curves channels"]:
    """Of values whose padding is 0."""
    return values.mean(1) if length is None else values.sum(1) / length.astype(values.dtype)


def _paired(values: Hidden) -> Hidden:
    """Half as many positions, with twice the channels."""
    count, n, width = values.shape
    return jnp.pad(values, ((0, 0), (0, n % 2), (0, 0))).reshape(count, (n + 1) // 2, 2 * width)


def _unpaired(values: Hidden) -> Hidden:
    return values.reshape(len(values), 2 * values.shape[1], values.shape[2] // 2)


def _doubled(values: Hidden, length: Length) -> Hidden:
    """Twice as many positions, by linear interpolation."""
    padded = jnp.concatenate([values[:, :1], values, values[:, -1:]], 1)
    after = inside(padded[:, 2:], None if length is None else length - 1, values)
    halves = [0.75 * values + 0.25 * side for side in (padded[:, :-2], after)]
    return _unpaired(jnp.concatenate(halves, -1))


def _as_choice(
    local: Hidden, whole: Float[Array, "curves 11"], step: PerRow, length: Length
) -> Chosen:
    orders, stiffest = (np.asarray(a, local.dtype) for a in (ORDERS, _STIFFEST))
    log_reach, offsets, size, angles, doubt = jnp.split(whole, (1, 5, 6, 10), -1)
    strengths = 2 * orders * (log_reach + offsets / 2) + orders - 3
    profile = 4 * local[..., 0]
    ceiling = (stiffest - strengths).min(-1, keepdims=True)
    floor = _LOOSEST - strengths.max(-1, keepdims=True)
    profile = ceiling - jax.nn.softplus(ceiling - profile)
    profile += jax.lax.stop_gradient(jax.nn.relu(floor - profile))  # training can still raise it
    strengths += 2 * orders * step
    top = strengths.max(-1, keepdims=True)
    level = _mean(inside(local[..., 1:], length), length)
    return Chosen(
        profile=profile + top,
        strengths=jnp.maximum(strengths - top, -stiffest[-1]),
        variance=10 * jnp.tanh((local[..., 1] - level) / 10),
        size=(size + level / 2)[:, 0],
        angles=2.5 * jnp.tanh(angles / 5),
        doubt=doubt[:, 0] - 4,
    )
