"""Random numbers and random functions that signals and noise are both built from."""

import bisect
import itertools
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jaxtyping import Float
from scipy import fft

Rng = np.random.Generator
Curves = Float[np.ndarray, "count n"]
Frequencies = Float[np.ndarray, " frequencies"]  # in cycles per point
Option = TypeVar("Option")


def between(rng: Rng, low: float, high: float, shape: tuple[int, ...] | None = None) -> np.ndarray:
    """Uniform in the logarithm. If `high` is below `low`, it is `low`."""
    return low * (max(high, low) / low) ** rng.random(shape)


def pick(rng: Rng, odds: dict[Option, float]) -> Option:
    edges = list(itertools.accumulate(odds.values()))
    return list(odds)[bisect.bisect(edges, rng.random() * edges[-1])]


def standard(curves: Curves) -> Curves:
    """Each with a mean of 0, and together with a variance of 1."""
    centred = curves - curves.sum(-1, keepdims=True) / curves.shape[-1]
    squares = np.vdot(centred, centred)
    varies = squares > 1e-18 * np.vdot(curves, curves)
    return centred * (math.sqrt(curves.size / squares) if varies else 0)


def coloured(rng: Rng, count: int, n: int, power: Callable[[Frequencies], np.ndarray]) -> Curves:
    """Standard Gaussian curves with this spectrum. They do not wrap around."""
    length = fft.next_fast_len(3 * n, real=True)
    gain = np.sqrt(power(fft.rfftfreq(length)))
    parts = rng.standard_normal((2, count, len(gain)))
    return standard(fft.irfft((parts[0] + 1j * parts[1]) * gain, length)[:, :n])


def drift(rng: Rng, count: int, n: int, cycles: float) -> Curves:
    """Standard curves that rise and fall about this many times."""
    return coloured(rng, count, n, lambda f: np.exp(-np.minimum((f * n / cycles) ** 2, 200)))
