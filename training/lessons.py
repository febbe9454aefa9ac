"""What one step of training sees. It follows from the seed and the step's number alone."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from training.chance import Rng, between, pick
from training.loss import Lesson
from training.noises import LAGS
from training.recordings import joined, recording


class Shape(NamedTuple):
    """Each shape compiles once."""

    count: int
    length: int
    irregular: bool = False


# A step draws one shape from each table, by these odds. Its gradient is their weighted sum.
SHORT = {
    Shape(32, 9, True): 1,
    Shape(40, 22): 3,
    Shape(40, 47): 4,
    Shape(24, 61, True): 2,
    Shape(32, 105): 4,
}
MEDIUM = {Shape(24, 230): 3, Shape(16, 300, True): 2, Shape(16, 441): 4, Shape(8, 1000): 3}
LONG = {
    Shape(8, 1000): 35,
    Shape(4, 1700, True): 15,
    Shape(4, 2900): 40,
    Shape(1, 11_000): 28,
    Shape(1, 120_000): 1.3,
}
TABLES, SHARES = (SHORT, MEDIUM, LONG), (0.3, 0.42, 0.28)


def lesson(seed: int, step: int, table: int) -> tuple[Lesson, Shape]:
    rng = np.random.default_rng([seed, step, table])
    shape, counts = pick(rng, TABLES[table]), []
    while left := shape.count - sum(counts):
        counts.append(1 if rng.random() < 0.68 else min(left, int(between(rng, 2, _most(rng)))))
    batches = [recording(rng, count, shape.length, shape.irregular) for count in counts]
    whole = joined(batches)
    # Centred, since float32 would lose the noise under a level.
    level = np.nanmean(whole.y, -1, keepdims=True)
    whole = whole._replace(y=whole.y - level, truth=whole.truth - level)
    related = block_diag(*(np.ones((count, count)) for count in counts))
    told = np.repeat(rng.random(len(counts)) < 0.12, counts)[:, None]
    targets = _colour(whole.autocorrelation)
    whole = whole._make(np.float32(array) for array in whole)
    return Lesson(whole, *map(np.float32, (related, told, *targets))), shape


def _most(rng: Rng) -> int:
    """A large batch teaches little for its cost, so most are small."""
    return 40 if rng.random() < 0.25 else 8


def _colour(
    autocorrelation: Float[np.ndarray, "curves lags"],
) -> tuple[Float[np.ndarray, "curves 4"], Float[np.ndarray, " curves"]]:
    """Four partial autocorrelations, as angles, by Levinson's recursion; and the slow power.

    A little white noise is added, since no smoother cares how deep a spectrum's valleys are.
    """
    rho = np.c_[autocorrelation[:, :1], 0.97 * autocorrelation[:, 1:]]
    taps, variance, partials = rho[:, :0], rho[:, 0], []
    for k in range(1, 5):
        partial = (rho[:, k] - (taps * rho[:, k - 1 : 0 : -1]).sum(-1)) / variance
        partials.append(partial := np.clip(partial, -0.97, 0.97))
        taps = np.c_[taps - partial[:, None] * taps[:, ::-1], partial]
        variance = variance * (1 - partial**2)
    slow = 2 * rho @ np.exp(-0.5 * (np.arange(LAGS) / 8) ** 2) - 1
    return np.arctanh(partials).T, np.maximum(slow, 0.1)
