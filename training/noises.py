"""Noise: its spectrum, its tails, and how its size changes along a curve."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import fft, special

from training.chance import Curves, Frequencies, Rng, between, drift, pick

LAGS = 64


class Noise(NamedTuple):
    """Noise, with its standard deviation at each point and the autocorrelation of their ratio."""

    values: Curves
    size: Curves
    autocorrelation: Float[np.ndarray, " lags"]


def _low_pass(rng: Rng, f: Frequencies, cutoff: float) -> np.ndarray:
    match pick(rng, {"butterworth": 5, "gaussian": 3, "average": 2}):
        case "butterworth":
            ratio = np.tan(np.pi * np.minimum(f, 0.4999)) / np.tan(np.pi * cutoff)
            return 1 / (
                1 + (ratio if rng.random() < 0.5 else f / cutoff) ** (2 * rng.integers(1, 7))
            )
        case "gaussian":
            return np.exp(-0.7 * (f / cutoff) ** 2)
    return (np.sinc(f * max(2, round(0.45 / cutoff))) / np.sinc(f)) ** 2


def spectrum(rng: Rng, f: Frequencies, points: int, kind: str) -> np.ndarray:
    """Power with a mean of 1. The fewer `points` there are to show it, the whiter it is."""
    slowest = np.clip(14 / points, 0.035, 0.3)
    floor = between(rng, 1e-5, 0.2) if rng.random() < 0.5 else 1e-7
    if kind == "autoregressive":
        rho = rng.uniform(0, np.exp(-4 * slowest))
        power, floor = 1 / (1 + rho**2 - 2 * rho * np.cos(2 * np.pi * f)), 0
    elif kind == "filtered":
        power = _low_pass(rng, f, between(rng, slowest, 0.45))
    elif kind == "band":
        low = between(rng, slowest, 0.25)
        power = 1 / (1 + (low / (f + 1e-9)) ** (2 * rng.integers(1, 3))) + between(rng, 0.003, 0.3)
        power = power * _low_pass(rng, f, min(low * between(rng, 1.2, 6), 0.48))
    elif kind == "rate":  # the difference of a filtered reading
        cutoff = between(rng, 1.3 * slowest, 0.35)
        power = (f / cutoff) ** 2 + between(rng, 0.003, 0.3)
        if rng.random() < 0.5:
            power *= _low_pass(rng, f, cutoff)
        else:
            power /= (1 + (f / cutoff) ** 2) ** rng.uniform(1.5, 4)
    elif kind == "differenced":
        power = 1 + between(rng, 1, 100) * np.sin(np.pi * f) ** 2
    elif kind == "drifting":
        knee = between(rng, max(0.01, slowest / 3), 0.1)
        power, floor = 1 + between(rng, 0.5, 10) / (1 + (f / knee) ** rng.uniform(1, 2)), 0
    else:
        return np.ones_like(f)
    power = power / power.mean() + floor
    return power / power.mean()


def _tails(rng: Rng, shape: tuple[int, int]) -> Curves:
    """A factor for each point's size: Student's, or a few wild points."""
    if rng.random() < 0.7:
        freedom = between(rng, 3, 12)
        return np.sqrt(freedom / rng.chisquare(freedom, shape))
    return np.where(rng.random(shape) < between(rng, 0.002, 0.05), between(rng, 2, 6), 1.0)


def _bursts(rng: Rng, count: int, n: int) -> Curves:
    """Between 0 and 1, and mostly near one of them."""
    level = drift(rng, count, n, between(rng, 1.5, n / 60)) - rng.uniform(0, 1.5)
    return special.expit(level * between(rng, 2, 20))


def _envelope(rng: Rng, truth: Curves) -> Curves:
    count, n = truth.shape
    rows = count if rng.random() < 0.3 else 1
    odds = {"even": 55, "drift": 11, "ramp": 8, "level": 12, "jump": 3}
    match pick(rng, odds | ({"bursts": 7, "gusts": 4} if n > 150 else {})):
        case "drift":
            return np.exp(rng.uniform(0.1, 0.9) * drift(rng, rows, n, between(rng, 0.5, 3)))
        case "gusts":
            return np.exp(rng.uniform(0.2, 0.9) * drift(rng, rows, n, between(rng, 3, n / 40)))
        case "ramp":
            ramp = np.linspace(0, 1, n)[None, :: rng.choice([-1, 1])] ** between(rng, 1, 8)
            return between(rng, 1.5, 20) ** ramp
        case "level":
            upright = truth * (-1 if np.mean(truth**3) < 0 else 1)
            return (upright - upright.min() + between(rng, 0.02, 2)) ** rng.choice([0.5, 0.5, 1])
        case "jump":
            return between(rng, 0.07, 14) ** (np.arange(n) > rng.uniform(0, n, (rows, 1)))
        case "bursts":
            return 1 + between(rng, 1.5, 20) * _bursts(rng, rows, n)
    return np.ones((1, n))


def _stationary(rng: Rng, count: int, n: int, kind: str, heavy: bool) -> Noise:
    length = fft.next_fast_len(n + 4 * LAGS, real=True)
    power = spectrum(rng, fft.rfftfreq(length), round(n * count**0.3), kind)
    factors = _tails(rng, (count, length)) if heavy else np.ones((count, length))
    white = rng.standard_normal((count, length))
    if not heavy and rng.random() < 0.05:
        shape = between(rng, 1, 10)
        white = (rng.gamma(shape, size=white.shape) - shape) / np.sqrt(shape)
    covariance = fft.irfft(power, length)[:LAGS]
    if kind == "white":
        return Noise((factors * white)[:, :n], factors[:, :n], covariance)
    values = fft.irfft(fft.rfft(factors * white) * np.sqrt(power), length)
    response = fft.rfft(fft.irfft(np.sqrt(power), length) ** 2)
    variance = fft.irfft(fft.rfft(factors**2) * response, length)
    return Noise(values[:, :n], np.sqrt(variance[:, :n]), covariance / covariance[0])


def _hum(rng: Rng, count: int, n: int) -> Noise:
    """A steady line of variance 1, perhaps with harmonics, which alias."""
    first = rng.uniform(0.13, 0.48) if rng.random() < 0.85 else rng.uniform(0.09, 0.13)
    lines = first * np.arange(1, 4)
    powers = np.r_[1, between(rng, 1e-4, 0.1, (2,)) * (rng.random(2) < 0.5)]
    powers = powers * (np.abs(lines - lines.round()) > 0.08)
    powers /= powers.sum()
    phases = rng.random((3, count, 1)) + lines[:, None, None] * np.arange(n)
    size = np.exp(rng.uniform(0, 0.15) * drift(rng, count, n, 2))
    values = size * np.tensordot(np.sqrt(2 * powers), np.sin(2 * np.pi * phases), 1)
    return Noise(values, size, powers @ np.cos(2 * np.pi * np.outer(lines, np.arange(LAGS))))


def _scaled(noise: Noise, factor: Curves) -> Noise:
    return Noise(noise.values * factor, noise.size * factor, noise.autocorrelation)


def _added(one: Noise, other: Noise) -> Noise:
    variance = one.size**2 + other.size**2
    share = np.mean(one.size**2 / variance)
    mixed = share * one.autocorrelation + (1 - share) * other.autocorrelation
    return Noise(one.values + other.values, np.sqrt(variance), mixed)


def mains(rng: Rng, count: int, n: int) -> Noise:
    """Hum over next to no other noise."""
    floor = _stationary(rng, count, n, pick(rng, {"white": 3, "autoregressive": 2}), False)
    return _added(_hum(rng, count, n), _scaled(floor, between(rng, 0.003, 0.3)))


def glitches(rng: Rng, count: int, n: int) -> Noise:
    """As in the rate of a tracker: its reading jumps and jitters, in quiet and restless spells."""
    length = fft.next_fast_len(n + 4 * LAGS, real=True)
    f, cutoff = fft.rfftfreq(length), between(rng, 0.05, 0.3)
    response = (1j * f / cutoff + between(rng, 0.03, 0.5)) / (1 + 1j * f / cutoff) ** 2
    if rng.random() < 0.6:
        response *= np.sqrt(_low_pass(rng, f, between(rng, 1.3 * cutoff, 0.48)))
    logs = rng.uniform(0, 0.9) * rng.standard_normal((count, length))
    logs += rng.uniform(0.2, 0.8) * drift(rng, count, length, length / between(rng, 20, 200))
    logs += rng.uniform(0, 0.7) * drift(rng, count, length, between(rng, 0.5, n / 200))
    white = np.exp(logs) * rng.standard_normal((count, length))
    values = fft.irfft(fft.rfft(white) * response, length)[:, :n]
    spread = fft.rfft(fft.irfft(response, length) ** 2)
    variance = fft.irfft(fft.rfft(np.exp(2 * logs)) * spread, length)[:, :n]
    covariance = fft.irfft(np.abs(response) ** 2, length)[:LAGS]
    noise = Noise(values, np.sqrt(variance), covariance / covariance[0])
    return _scaled(noise, 1 / np.sqrt(variance.mean()))


def noises(rng: Rng, truth: Curves) -> Noise:
    """Noise of one kind for all these curves, with a mean variance of 1."""
    count, n = truth.shape
    colours = {"autoregressive": 11, "filtered": 22, "band": 7, "differenced": 3, "drifting": 6}
    colours |= {"white": 50 if n > 120 else 130, "rate": 9 if n > 900 else 3}
    kind = pick(rng, colours)
    heavy = rng.random() < (0.35 if kind in ("band", "rate") else 0.12)
    noise = _scaled(_stationary(rng, count, n, kind, heavy), _envelope(rng, truth))
    typical = np.median(noise.size)
    if n > 150 and rng.random() < 0.06:  # interference of another colour, as from a muscle
        other = _stationary(rng, count, n, pick(rng, {"band": 3, "rate": 1, "white": 1}), False)
        gate = _bursts(rng, count, n) + between(rng, 0.01, 0.3)
        noise = _added(noise, _scaled(other, typical * between(rng, 2, 20) * gate))
    if n > 60 and rng.random() < 0.04:
        noise = _added(noise, _scaled(_hum(rng, count, n), typical * between(rng, 0.5, 8)))
    return _scaled(noise, 1 / np.sqrt(np.mean(noise.size**2)))
