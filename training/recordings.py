"""Batches as an instrument gives them: noisy, counted or rounded, weighted and gapped."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.interpolate import CubicSpline

from training.chance import Curves, Rng, between, coloured, drift, pick
from training.noises import LAGS, Noise, glitches, mains, noises
from training.signals import signals, spells


class Recording(NamedTuple):
    """A batch of curves, in a unit in which the noise has a variance of about 1."""

    y: Curves  # NaN in the gaps
    truth: Curves
    weights: Curves  # as a user would pass them
    x: Curves  # with a mean step of 1
    size: Curves  # the noise's standard deviation
    autocorrelation: Float[np.ndarray, "count lags"]


def joined(parts: list[Recording]) -> Recording:
    return Recording(*map(np.concatenate, zip(*parts, strict=True)))


def recording(rng: Rng, count: int, n: int, irregular: bool = False) -> Recording:
    """Only an `irregular` batch has gaps, weights or an uneven grid."""
    if 1 < count <= 8 and rng.random() < 0.08:  # curves that have nothing to do with each other
        return joined([recording(rng, 1, n, irregular) for _ in range(count)])
    truth, x, weights = signals(rng, count, n), np.arange(n, dtype=float), np.ones((count, n))
    if irregular and rng.random() < 0.4:
        x = _grid(rng, n)
        truth = CubicSpline(np.arange(n), truth, axis=-1)(x)
    odds = {"analogue": 80, "counter": 9, "rounding": 7, "staircase": 3, "ideal": 1.5}
    detector = pick(rng, odds | {"unshielded": 4.5 * (n > 100), "tracker": min(n // 250, 7)})
    if detector == "counter":
        truth, noise = _counted(rng, truth)
    elif detector == "staircase":
        truth, noise = _staircase(rng, truth)
    elif detector == "unshielded":
        truth, noise = _detailed(rng, truth * _strength(rng, n)), mains(rng, count, n)
    elif detector == "tracker":
        truth, noise = _motion(rng, count, n) * between(rng, 2, 50), glitches(rng, count, n)
    else:
        noise = noises(rng, truth)
        if irregular and rng.random() < 0.35:
            noise, weights = _weighted(rng, noise)
        truth = truth * _strength(rng, n)
    if detector == "rounding":
        noise = _rounded(rng, truth, noise, between(rng, 0.3, 4))
    elif detector == "ideal":
        truth = truth / (truth.std() + 1e-9) * between(rng, 300, 1e4)
        noise = Noise(0 * truth, np.ones_like(truth), np.eye(LAGS)[0])
    y = truth + noise.values
    if irregular and rng.random() < 0.7:
        y = np.where(_gaps(rng, count, n), np.nan, y)
    x, size = (np.broadcast_to(a, y.shape) for a in (x, noise.size))
    return Recording(y, truth, weights, x, size, np.tile(noise.autocorrelation, (count, 1)))


def _strength(rng: Rng, n: int) -> float:
    """The signal's standard deviation over the noise's. Short curves are more often clean."""
    if rng.random() < 0.015:
        return 0.0
    if rng.random() < (0.2 if n < 120 else 0.06):
        return between(rng, 50, 1e4)
    return np.clip(rng.lognormal(np.log(9 if n < 120 else 5 if n < 5000 else 3), 1.3), 0.15, 1e4)


def _detailed(rng: Rng, truth: Curves) -> Curves:
    """Mostly with fine structure, which a hum can hide from the eye."""
    cutoff, steepness = between(rng, 0.03, 0.25), between(rng, 4, 30)
    detail = coloured(rng, *truth.shape, lambda f: 1 / (1 + (f / cutoff) ** steepness))
    return truth + (rng.random() < 0.7) * between(rng, 0.05, 2) * detail


def _motion(rng: Rng, count: int, n: int) -> Curves:
    """Smooth and irregular, perhaps with spells of rest."""
    knee, slope, steepness = between(rng, 0.005, 0.05), rng.uniform(0, 2), rng.uniform(3, 10)
    curves = coloured(
        rng, count, n, lambda f: (f + knee / 20) ** -slope / (1 + (f / knee) ** steepness)
    )
    return curves * spells(rng, count, n) if rng.random() < 0.6 else curves


def _counted(rng: Rng, shape: Curves) -> tuple[Curves, Noise]:
    upright = shape * (-1 if np.mean(shape**3) < 0 else 1)
    rate = upright - upright.min() + between(rng, 0.01, 10)
    rate *= between(rng, max(0.03, 20 / shape.shape[1]), 1e4) / rate.mean()
    unit = np.sqrt(rate.mean())
    errors = (rng.poisson(rate) - rate) / unit
    return rate / unit, Noise(
        errors, np.sqrt(rate + 0.05 * min(rate.mean(), 1)) / unit, np.eye(LAGS)[0]
    )


def _rounded(rng: Rng, truth: Curves, noise: Noise, step: float) -> Noise:
    origin = rng.random()
    errors = step * (np.round((truth + noise.values) / step + origin) - origin) - truth
    size = np.sqrt(noise.size**2 + step**2 / 12)
    n, relative = truth.shape[1], errors / size
    sums = np.array([np.vdot(relative[:, k:], relative[:, : max(n - k, 0)]) for k in range(LAGS)])
    return Noise(errors, size, (sums + 1e-9 * np.eye(LAGS)[0]) / (sums[0] + 1e-9))


def _staircase(rng: Rng, shape: Curves) -> tuple[Curves, Noise]:
    """A reading in steps that are larger than its noise."""
    truth, jitter = shape * between(rng, 4, 80), between(rng, 0.003, 0.7)
    noise = Noise(jitter * rng.standard_normal(truth.shape), jitter + 0 * truth, np.eye(LAGS)[0])
    return truth, _rounded(rng, truth, noise, np.sqrt(12))


def _weighted(rng: Rng, noise: Noise) -> tuple[Noise, Curves]:
    """Weights that know the noise's size, or a part of it, or only claim to."""
    shape = noise.values.shape
    factors = rng.lognormal(0, rng.uniform(0, 0.8), shape)
    if rng.random() < 0.3:
        factors = np.where(rng.random(shape) < rng.uniform(0.05, 0.4), between(rng, 2, 30), 1.0)
    factors /= np.sqrt(np.mean(factors**2))
    if rng.random() < 0.15:
        return noise, factors**-2
    noise = Noise(noise.values * factors, noise.size * factors, noise.autocorrelation)
    return noise, (noise.size if rng.random() < 0.4 else factors) ** -2


def _grid(rng: Rng, n: int) -> Float[np.ndarray, " n"]:
    match pick(rng, {"jittered": 2, "random": 3, "warped": 3, "interrupted": 1}):
        case "jittered":
            steps = 1 + rng.uniform(0, 0.9) * rng.uniform(-1, 1, n - 1)
        case "random":
            steps = rng.gamma(between(rng, 0.5, 3), size=n - 1) + 0.01
        case "warped":
            steps = np.exp(rng.uniform(0.2, 1.2) * drift(rng, 1, n - 1, between(rng, 0.3, 4))[0])
        case _:
            steps = np.where(rng.random(n - 1) < between(rng, 1 / n, 0.1), between(rng, 2, 20), 1)
    return np.r_[0, steps.cumsum()] / steps.mean()


def _gaps(rng: Rng, count: int, n: int) -> Bool[np.ndarray, "count n"]:
    """Scattered, in runs, at regular places or at an end. At least six points stay."""
    rows, index = count if rng.random() < 0.7 else 1, np.arange(n)
    match pick(rng, {"scattered": 5, "runs": 4, "regular": 0.7, "end": 1}):
        case "scattered":
            gaps = rng.random((rows, n)) < rng.choice([between(rng, 0.01, 0.3), 0.9 * rng.random()])
        case "runs":
            gaps = drift(rng, rows, n, between(rng, 1.5, n / 6)) > rng.uniform(0.3, 2)
        case "regular":
            gaps = (index % rng.integers(2, 8) == 0) ^ (rng.random((1, 1)) < 0.4)
        case _:
            gaps = index < rng.uniform(0, 0.4 * n, (rows, 1))
    return np.broadcast_to(gaps & ((~gaps).sum(-1, keepdims=True) >= 6), (count, n))
