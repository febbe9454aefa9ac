"""Test signals on [0, 1]. Defaults were chosen on the first set, and are reported on the second."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d


def _bump(t: np.ndarray, centre: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((t - centre) / width) ** 2)


def _irregular(t: np.ndarray) -> np.ndarray:
    """The paper's construction: the softplus of moving-averaged noise."""
    z = uniform_filter1d(np.random.default_rng(1).normal(size=len(t)), len(t) // 20)
    return np.logaddexp(0, z / z.std())


def _wander(t: np.ndarray) -> np.ndarray:
    z = gaussian_filter1d(np.random.default_rng(2).normal(size=2000), 60)
    return np.interp(t, np.linspace(0, 1, 2000), z)


TUNING = {
    "sinusoid": lambda t: np.sin(6 * np.pi * t),
    "peaks": lambda t: 2 * _bump(t, 0.3, 0.02) + _bump(t, 0.65, 0.06),
    "chirp": lambda t: np.sin(2 * np.pi * (t + 5 * t**2)),
    "steps": lambda t: np.select([t < 0.3, t < 0.65], [0.0, 3.0], 1.0),
    "irregular": _irregular,
}
HELD_OUT = {
    "damped": lambda t: np.exp(-3 * t) * np.cos(9 * np.pi * t),
    "growth": lambda t: 1 / (1 + np.exp(-14 * (t - 0.4))),
    "lorentzians": lambda t: sum(
        height / (1 + ((t - centre) / width) ** 2)
        for height, centre, width in ((1, 0.2, 0.03), (0.6, 0.5, 0.05), (0.8, 0.62, 0.025))
    ),
    "doppler": lambda t: np.sqrt(t * (1 - t)) * np.sin(2.6 * np.pi / (t + 0.3)),
    "triangle": lambda t: np.abs((2.5 * t) % 1 - 0.5),
    "heavisine": lambda t: 4 * np.sin(4 * np.pi * t) - np.sign(t - 0.3) - np.sign(0.72 - t),
    "plateau": lambda t: 1.0 * ((t > 0.35) & (t < 0.7)) + t,
    "wander": _wander,
}

# Donoho and Johnstone's, from "Ideal spatial adaptation by wavelet shrinkage" (1994), and two more.
_PLACES = np.array([[0.1, 0.13, 0.15, 0.23, 0.25, 0.4, 0.44, 0.65, 0.76, 0.78, 0.81]]).T
_JUMPS = np.array([4, -5, 3, -4, 5, -4.2, 2.1, 4.3, -3.1, 2.1, -4.2])
_HEIGHTS = np.array([4, 5, 3, 4, 5, 4.2, 2.1, 4.3, 3.1, 5.1, 4.2])
_WIDTHS = np.array([[5, 5, 6, 10, 10, 30, 10, 10, 5, 8, 5]]).T / 1000
FEATURED = {
    "blocks": lambda t: _JUMPS @ (t > _PLACES),
    "bumps": lambda t: _HEIGHTS @ (1 + np.abs(t - _PLACES) / _WIDTHS) ** -4,
    "heavisine": HELD_OUT["heavisine"],
    "fast doppler": lambda t: np.sqrt(t * (1 - t)) * np.sin(2.1 * np.pi / (t + 0.05)),
    "narrow lines": lambda t: sum(
        height * _bump(t, centre, width)
        for height, centre, width in (
            (1, 0.17, 0.002),
            (0.5, 0.35, 0.003),
            (0.8, 0.58, 0.002),
            (0.3, 0.6, 0.004),
            (0.6, 0.85, 0.005),
        )
    ),
    "decay": lambda t: np.where(t > 0.15, np.exp(-(t - 0.15) / 0.08), 0),
}
SMOOTH = ("sinusoid", "damped", "growth", "wander")


def signal(name: str, d: int) -> np.ndarray:
    """The named signal at d points, with the standard deviation of a unit sinusoid."""
    values = (TUNING | HELD_OUT | FEATURED)[name](np.linspace(0, 1, d))
    return values / (np.sqrt(2) * values.std())
