"""Score `fit(likelihood="poisson")` beside the Gaussian verbs.

    python -m benchmarks.counts [FOLDER]

The folder is as for `benchmarks.recordings`. Its sets of whole counts are scored too.
"""

import sys
from pathlib import Path

import jax
import numpy as np

import smoothax as sx
from benchmarks.recordings import recordings

T, CURVES = np.linspace(0, 1, 400), 50


def bell(centre: float, width: float) -> np.ndarray:
    return np.exp(-(((T - centre) / width) ** 2))


RATES = {
    "Rare events, 0.01 to 0.1": 0.01 + 0.1 * bell(0.5, 0.1),
    "A wave about 0.2": 0.2 * np.exp(np.sin(9 * T)),
    "A wave about 3": 3 * np.exp(np.sin(9 * T)),
    "A wave about 1,000": 1000 * np.exp(np.sin(20 * T)),
    "A decay from 100": 100 * np.exp(-15 * T),
    "Peaks on no background": 300 * bell(0.2, 0.02) + 20 * bell(0.6, 0.05),
    "A narrow line on 50": 50 + 1e4 / (1 + ((T - 0.5) / 0.01) ** 2),
    "A step from 0 to 10": 10.0 * (T > 0.5),
}


def fits(counts: np.ndarray) -> list[sx.Fit]:
    poisson = (sx.fit(counts, likelihood="poisson", criterion=c) for c in ("gcv", "reml"))
    return [sx.fit(counts), sx.denoise(counts), *poisson]


def main() -> None:
    print(
        "| Rate | `fit` | `denoise` | Poisson | Poisson by REML | Coverage |\n" + "|---" * 6 + "|"
    )
    alphas, rng = np.geomspace(1e-3, 1e16, 77), np.random.default_rng(0)
    for name, rate in RATES.items():
        counts = rng.poisson(rate, (CURVES, len(T))).astype(float)
        best = min(np.mean((sx.smooth(counts, a, sx.whittaker(3)) - rate) ** 2) for a in alphas)
        results = fits(counts)
        errors = " | ".join(f"{np.mean((r.values - rate) ** 2) / best:.2f}" for r in results)
        low, high = results[2].band()
        covered = np.mean(((low < rate) & (rate < high))[:, rate > 1e-3])
        print(f"| {name} | {errors} | {covered:.0%} |", flush=True)
    for one in recordings(Path(sys.argv[1])) if sys.argv[1:] else ():
        if (one.y >= 0).all() and (one.y % 1 == 0).all():
            scores = " | ".join(f"{one.score(r.values):.2f}" for r in fits(one.y))
            print(f"| `{one.name}` | {scores} | |")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
