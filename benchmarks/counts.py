"""Score `fit` on Poisson, overdispersed and binomial counts.

    python -m benchmarks.counts [FOLDER]

Each simulated case has 50 curves of 400 points. A cell gives the mean squared error over that of
the same likelihood at order 3, at the one alpha that is best for all the curves. Then comes the
coverage of 95% bands, where the truth is above 0.001. In the last table the yardstick is Gaussian.

Sets of whole counts in the folder or below it are scored too. See `benchmarks.recordings`.
"""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from scipy.special import expit

import smoothax as sx
from benchmarks.recordings import Recording, recordings

T, CURVES = np.linspace(0, 1, 400), 50
ALPHAS = np.geomspace(1e-3, 1e22, 101)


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
RARE = {
    "A bump, 0.01 to 0.1": RATES["Rare events, 0.01 to 0.1"],
    "Flat at 0.02": 0.02 + 0 * T,
    "Flat at 0.005": 0.005 + 0 * T,
    "A burst on 0.005": 0.005 + bell(0.5, 0.01),
    "A wave about 0.05": 0.05 * np.exp(np.sin(9 * T)),
    "Aftershocks": 0.01 + 0.02 / (T + 0.02),
}
SCATTERED = {name: RATES[name] for name in list(RATES)[1:7]} | {
    "Seasons about 20": (15 + 10 * T) * np.exp(0.5 * np.cos(6 * np.pi * T)),
    "Two outbreaks on 5": 5 + 100 * bell(0.3, 0.08) + 50 * bell(0.7, 0.12),
}
# The shape of the gamma law that multiplies each rate, by the variance of the counts.
SHAPES = {
    "3 μ": lambda rate: rate / 2,
    "10 μ": lambda rate: rate / 9,
    "μ + μ² / 10": lambda _: 10,
    "μ + μ² / 2": lambda _: 2,
}
PROBABILITIES = {
    "A wave": expit(2 * np.sin(9 * T)),
    "Dose and response": expit(12 * (T - 0.5)),
    "A bump, 0.01 to 0.1": RARE["A bump, 0.01 to 0.1"],
    "A step from 0.1 to 0.9": 0.1 + 0.8 * (T > 0.5),
}


def row(*cells: str, heading: bool = False) -> None:
    print("\n" * heading + f"| {' | '.join(cells)} |", flush=True)
    if heading:
        print("|---" * len(cells) + "|")


def covered(edges: tuple[np.ndarray, np.ndarray], truth: np.ndarray) -> float:
    return float(np.mean((edges[0] <= truth) & (truth <= edges[1]), where=truth > 1e-3))


def least_error(error: Callable[[np.ndarray], float], y: np.ndarray, **options: object) -> float:
    """At the one alpha that is best for all the curves: on a coarse grid, and then nearby."""

    def at(k: int) -> float:
        with warnings.catch_warnings():  # at a tiny alpha, sparse counts may not converge
            warnings.simplefilter("ignore", RuntimeWarning)
            return error(sx.fit(y, alphas=ALPHAS[k], **options).values)

    best = min(range(12, len(ALPHAS) - 16, 4), key=at)
    return min(map(at, range(best - 3, min(best + 4, len(ALPHAS)))))


def judge(truth: np.ndarray, y: np.ndarray, **options: object) -> Callable[[sx.Fit], str]:
    """Gives a fit's error over the least that these options allow, and its coverage."""

    def error(values: np.ndarray) -> float:
        return float(np.mean((values - truth) ** 2))

    best = least_error(error, y, **options)
    return lambda fit: f"{error(fit.values) / best:.2f}, {covered(fit.band(), truth):.0%}"


def beside_gaussian(real: list[Recording], rng: np.random.Generator) -> None:
    def fits(counts: np.ndarray) -> list[sx.Fit]:
        return [sx.fit(counts, likelihood=name) for name in ("gaussian", "poisson", "quasipoisson")]

    row("Rate", "Gaussian", "Poisson", "Quasi-Poisson", "Coverage", heading=True)
    for name, rate in RATES.items():
        counts = rng.poisson(rate, (CURVES, len(T))).astype(float)
        best = min(np.mean((sx.smooth(counts, a, sx.whittaker(3)) - rate) ** 2) for a in ALPHAS)
        results = fits(counts)
        errors = (f"{np.mean((r.values - rate) ** 2) / best:.2f}" for r in results)
        row(name, *errors, f"{covered(results[1].band(), rate):.0%}")
    for one in real:
        row(f"`{one.name}`", *(f"{one.score(r.values):.2f}" for r in fits(one.y)), "")


def rare(rng: np.random.Generator) -> None:
    choices = {}, {"criterion": "gcv"}, {"penalty": sx.whittaker(1)}
    row("Rate", "Events", "Poisson", "By GCV", "With `whittaker(1)`", heading=True)
    for name, rate in RARE.items():
        counts = rng.poisson(rate, (CURVES, len(T))).astype(float)
        fits = (sx.fit(counts, likelihood="poisson", **options) for options in choices)
        row(name, f"{rate.sum():.0f}", *map(judge(rate, counts, likelihood="poisson"), fits))


def overdispersed(rng: np.random.Generator) -> None:
    row("Rate", "Variance μ", *SHAPES, "New counts", heading=True)
    for name, rate in SCATTERED.items():
        cells, new, size = [], [], (2, CURVES, len(T))
        shapes = [np.maximum(shape(rate), 1e-300) for shape in SHAPES.values()]
        for factors in [np.ones(size), *(rng.gamma(k, 1 / k, size) for k in shapes)]:
            counts, later = rng.poisson(rate * factors).astype(float)
            result = sx.fit(counts, likelihood="quasipoisson")
            cells.append(judge(rate, counts, likelihood="poisson")(result))
            low, high = result.band(prediction=True)
            new.append(np.mean((low <= later) & (later <= high)))
        row(name, *cells, f"{min(new):.0%} to {max(new):.0%}")


def binomial(rng: np.random.Generator) -> None:
    row("Probability", "1 trial", "20 trials", "New proportions", heading=True)
    for name, chance in PROBABILITIES.items():
        cells, new = [], []
        for trials in (1, 20):
            successes, later = rng.binomial(trials, chance, (2, CURVES, len(T))).astype(float)
            options = {"likelihood": "binomial", "exposure": trials}
            result = sx.fit(successes, **options)
            cells.append(judge(chance, successes, **options)(result))
            low, high = result.band(prediction=True)
            new.append(np.mean((low <= later / trials) & (later / trials <= high)))
        row(name, *cells, f"{min(new):.0%} to {max(new):.0%}")


def main() -> None:
    folders = sorted({p.parent for name in sys.argv[1:] for p in Path(name).rglob("*.npz")})
    sets = (one for folder in folders for one in recordings(folder))
    real = [one for one in sets if (one.y >= 0).all() and (one.y % 1 == 0).all()]
    if sys.argv[1:] and not real:
        sys.exit(f"{sys.argv[1]} holds no .npz file with whole counts `y` and their `truth`.")
    rare(np.random.default_rng(0))
    overdispersed(np.random.default_rng(0))
    binomial(np.random.default_rng(0))
    beside_gaussian(real, np.random.default_rng(0))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
