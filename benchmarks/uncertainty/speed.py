"""What draws and standard errors cost, over the calls that made the fit.

python -m benchmarks.uncertainty.speed
"""

import jax
import numpy as np

import smoothax as sx
from benchmarks.signals import signal
from benchmarks.timing import machine, timed


def measure(curves: int, points: int, draws: int) -> None:
    rng, key = np.random.default_rng(0), jax.random.key(0)
    y = jax.numpy.asarray(signal("chirp", points) + rng.normal(0, 0.2, (curves, points)))
    result = sx.fit(y)
    first, second = result.derivative(), result.derivative(2)
    smooth, draw, fit, *rest = timed(
        lambda: sx.smooth(y, result.alpha, result.penalty),
        lambda: result.sample(key, draws),
        lambda: sx.fit(y),
        first.stderr,
        second.stderr,
        lambda: result.band(simultaneous=True),
        seconds=6,
    )
    cells = [f"{curves:,} × {points:,}", f"{draws:,}", f"{draw.warm / draws / smooth.warm:.2g}"]
    cells += [f"{each.warm / fit.warm:.2g}" for each in rest]
    cells += [f"{max(each.first for each in (draw, *rest)):.1f} s"]
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(machine(), end="\n\n")
    print(
        "| Batch | Draws | A draw, over `smooth` | `stderr` of the slope, over `fit` "
        "| Of the second derivative | Simultaneous band | Longest first call |\n" + "|---" * 7 + "|"
    )
    for sizes in ((1, 1000, 1), (1, 1000, 1000), (1, 1_000_000, 1), (1000, 1000, 1)):
        measure(*sizes)
