"""The two ways to a truth: other repeats of a measurement, or a clean signal under real noise."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import numpy as np

Drift = Literal["none", "offset", "gain and offset"]


class Curves(NamedTuple):
    """Each array has the shape (curves, points)."""

    y: np.ndarray
    truth: np.ndarray
    variance: np.ndarray  # of the truth's own noise


def joined(parts: Iterable[Curves]) -> Curves:
    return Curves(*map(np.concatenate, zip(*parts, strict=True)))


def from_repeats(repeats: np.ndarray, count: int, drift: Drift = "none") -> Curves:
    """`count` evenly spread rows are the curves. The mean of the other rows is their truth."""
    repeats = np.asarray(repeats, float)
    chosen = ((np.arange(count) + 0.5) * len(repeats) / count).astype(int)
    y, others = repeats[chosen], np.delete(repeats, chosen, axis=0)
    mean = others.mean(0)
    scatter = others - _matched(mean, others, drift)[0]
    variance = np.mean(scatter**2, axis=0) / (len(others) - 1)
    truth, gain = _matched(mean, y, drift)
    return Curves(y, truth, gain**2 * variance)


def _matched(mean: np.ndarray, rows: np.ndarray, drift: Drift) -> tuple[np.ndarray, np.ndarray]:
    """`mean` fitted to each row by least squares, and the gains."""
    gain = np.ones((len(rows), 1))
    if drift == "none":
        return gain * mean, gain
    centred = mean - mean.mean()
    if drift == "gain and offset":
        gain = rows @ centred[:, None] / (centred @ centred)
    return rows.mean(1, keepdims=True) + gain * centred, gain


def with_noise(clean: np.ndarray, noise: np.ndarray) -> Curves:
    """Add rows of recorded noise, centred and scaled to a tenth of the signal's rms variation."""
    noise = noise - noise.mean(1, keepdims=True)
    size = 0.1 * np.sqrt(clean.var(1).mean())
    return Curves(clean + size * noise / noise.std(), clean, np.zeros(clean.shape))
