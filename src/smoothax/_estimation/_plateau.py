"""Fit the spectrum of filtered noise to a periodogram.

Such a spectrum has a *plateau* at low frequencies, and falls from a *knee* on. Signal adds power
below some *cut*. Every pair of a shape and a cut is scored, and the likely ones are averaged.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from smoothax._arrays import _loops
from smoothax._arrays._linalg import matmul
from smoothax._estimation._log_power import LogPower, log_expected, log_expected_of, log_power
from smoothax._estimation._periodogram import Periodogram
from smoothax._estimation._shapes import FREQUENCIES, LOWEST_FLOOR, shapes
from smoothax._estimation._signal_or_noise import are_repeats, judge_plateau

# Frequencies are in cycles per point. Powers are compared in logs, and a misfit is a chi-squared.
_DETAIL = 0.3  # How much further than a shape's usual error a band of filtered noise may lie.
_HIGHEST_CUT = 0.25
_LEFT_OUT = 5.0  # The misfit charged for each band below the cut.
_DROOP, _DROOP_BELOW = 1.0, 0.03  # Coupling and baseline correction take power from slow noise.
_REACH = 0.65  # A plateau is seen if the cut lies below this share of the knee,
_FEWEST = 20  # with this many degrees of freedom between them.
_CONVINCING = 10.0  # By how much a plateau must fit better than AR(1),
_TOLERATED = 6.0  # and how much worse than a spectrum that rises with no plateau.


class Plateau(NamedTuple):
    """The spectrum of the noise, and how far to believe it. It is near AR(1) unless `seen`."""

    power: Float[Array, " frequencies"]  # at `FREQUENCIES`, with a mean of 1
    variance: Float[Array, ""]  # in the units of the periodogram
    seen: Bool[Array, ""]  # whether a plateau fits, and AR(1) does not
    trusted: Bool[Array, ""]  # whether it is also safe to smooth that plateau away as noise
    ambiguous: Bool[Array, ""]  # whether it could as well be signal as noise


def fit_plateau(found: Periodogram) -> Plateau:
    dtype, window = found.power.dtype, found.response.shape[1]
    table, logs = shapes(window), log_power(found)
    frequency, knees = logs.frequency, table.knee.astype(dtype)
    inside = np.triu(np.ones((int(np.sum(frequency < _HIGHEST_CUT)), len(frequency)), dtype))
    misfit = _misfits(logs, log_expected(found, table.autocorrelation.astype(dtype)), inside)
    # Unless the curves are repeats, a little slow power is far more likely to be signal.
    misfit = jnp.where(table.is_drift & ~are_repeats(found), np.inf, misfit)

    freedom = matmul(inside * found.freedom, (frequency[:, None] <= knees).astype(dtype))
    visible = (frequency[: len(inside), None] <= _REACH * knees) & ~table.is_ar1
    visible &= freedom >= _FEWEST
    kinds = jnp.stack(jnp.broadcast_arrays(table.is_ar1, visible, ~visible & ~table.is_ar1))
    ar1, plateau, rising = jnp.where(kinds, lax.stop_gradient(misfit), np.inf).min((1, 2))
    seen = (plateau < ar1 - _CONVINCING) & (plateau < rising + _TOLERATED)

    chance = jnp.where(jnp.where(seen, visible, table.is_ar1), -misfit / 2, -np.inf)
    chance = jax.nn.softmax(chance, axis=(0, 1))
    log_shape = matmul(chance.sum(0), table.log_power.astype(dtype))
    detail = _DETAIL * seen.astype(dtype)
    power = _corrected(found, logs, log_shape, matmul(chance.sum(1), inside), detail)
    variance = power.mean()

    knee, freedom = jnp.exp(jnp.sum(chance * np.log(knees))), jnp.sum(chance * freedom)
    is_noise, in_doubt = judge_plateau(found, logs, power, knee, freedom, plateau < rising)
    return Plateau(power / variance, variance, seen, seen & is_noise, seen & in_doubt)


def _misfits(
    logs: LogPower, expected: Float[Array, "shapes bands"], inside: Float[np.ndarray, "cuts bands"]
) -> Float[Array, "cuts shapes"]:
    """Weighted least squares above each cut. Below it, only a lack of power counts."""
    # No shape falls further than this, and how far the noise does says nothing more.
    values = jnp.maximum(logs.value, logs.value + logs.depth + math.log(LOWEST_FLOOR))
    residuals = values - values.mean() - expected
    weights = inside * logs.weight
    total = weights.sum(1, keepdims=True)
    level = matmul(weights, residuals.T) / total
    above = matmul(weights, residuals.T**2) - total * level**2

    low = slice(len(inside) - 1)  # the bands that lie below some cut
    droop = np.where(logs.frequency < _DROOP_BELOW, _DROOP, 0).astype(inside.dtype)
    lack = jnp.maximum(level - (residuals + droop).T[low, None], 0)
    below = jnp.sum((logs.weight - weights).T[low, :, None] * lack**2, 0)
    return above + _LEFT_OUT * np.sum(1 - inside, 1, keepdims=True) + below


def _corrected(
    found: Periodogram,
    logs: LogPower,
    log_shape: Float[Array, " frequencies"],
    kept: Float[Array, " bands"],
    detail: Float[Array, ""],
) -> Float[Array, " frequencies"]:
    """The shape at the level of the data, moved towards each band as far as its error allows."""
    spread = detail**2 + logs.model
    rows = [np.interp(FREQUENCIES, logs.frequency, row) for row in np.eye(len(kept))]
    between, limit = np.array(rows, kept.dtype), 1 + 10 * logs.model

    def refine(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        moves = carry[0]
        power = jnp.exp(log_shape + matmul(moves, between))
        residuals = logs.value - log_expected_of(found, power) + moves
        level = jnp.average(residuals, weights=kept * logs.weight)
        # An excess below the cut is signal, and a large one anywhere is a tone.
        moves = jnp.clip(residuals - level, -limit, kept * limit)
        return (moves * spread / (spread + logs.sampling), level), None

    # At a cliff, what is moved at one band's centre shows in its neighbours.
    moves, level = _loops.scan(refine, (jnp.zeros_like(kept), kept[0]), length=3)[0]
    return jnp.exp(log_shape + level + matmul(moves, between))


def partials_of(power: Float[Array, " frequencies"], count: int) -> Float[Array, " count"]:
    """Partial autocorrelations for a spectrum of mean 1, of which the last sets its slow power.

    This is Levinson's recursion on the prediction filter's response, turned to zero phase. Each
    step takes a ratio of positive sums, so that a steep spectrum costs no digits.
    """
    cosine, sine = (wave(np.pi * FREQUENCIES).astype(power.dtype) for wave in (np.cos, np.sin))

    def step(response: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        real, imaginary = response
        real, imaginary = real * cosine - imaginary * sine, real * sine + imaginary * cosine
        angle = jnp.log(jnp.sum(power * real**2) / jnp.sum(power * imaginary**2)) / 2
        return ((1 - jnp.tanh(angle)) * real, (1 + jnp.tanh(angle)) * imaginary), angle

    angles = _loops.scan(step, (jnp.ones_like(power), jnp.zeros_like(power)), length=count)[1]
    # The power at frequency 0 is exp(2 Σ angles). A criterion suffers far more from too little of
    # it than from too much, and a deep dip would take power from the frequencies beside it.
    shortfall = jnp.log(power[0]) / 2 - angles.sum()
    return jnp.tanh(angles.at[-1].add(jnp.maximum(shortfall, -0.05)))
