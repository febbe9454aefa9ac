"""How close `fit` comes to the best alpha under the filtered noise of instruments.

    python -m benchmarks.filtered

A cell is one signal and one noise, with 30 curves of 1,000 points. Its figure is a method's mean
squared error over that of order-3 Whittaker smoothing at the one alpha that is best for the cell.
A row is the geometric mean over 13 signals, and coverage is taken on the four smooth ones.

The estimator's candidate spectra include moving averages and Butterworth's. So of the held-out
filters, only the last three are ones that it has no model of.
"""

from collections.abc import Callable

import jax
import numpy as np
import scipy.signal as dsp
from tqdm import tqdm

import smoothax as sx
from benchmarks.signals import HELD_OUT, SMOOTH, TUNING, signal

CURVES, LENGTH, SCALE = 30, 1000, 0.2
Filter = Callable[[np.ndarray], np.ndarray]


def _linear(numerator: np.ndarray | list[float], denominator: np.ndarray | float = 1.0) -> Filter:
    return lambda white: dsp.lfilter(numerator, denominator, white)


def _held(times: int) -> Filter:
    return lambda white: np.repeat(white, times, axis=1)


def _with_floor(white: np.ndarray) -> np.ndarray:
    filtered = dsp.lfilter(*dsp.bessel(4, 0.3), white)
    return filtered / filtered.std() + 0.1 * white[::-1, ::-1]


# Cut-offs are shares of the Nyquist frequency. The estimator was tuned on the first set.
TUNING_FILTERS = {
    "Bessel, 4 poles, at 0.1": _linear(*dsp.bessel(4, 0.1)),
    "Bessel, 4 poles, at 0.2": _linear(*dsp.bessel(4, 0.2)),
    "Bessel, 4 poles, at 0.4": _linear(*dsp.bessel(4, 0.4)),
    "Bessel at 0.3, plus 10% white": _with_floor,
    "Chebyshev, 6 poles, at 0.3": _linear(*dsp.cheby1(6, 1, 0.3)),
    "Moving average of 3": _linear(np.ones(3)),
    "Moving average of 5": _linear(np.ones(5)),
    "Savitzky–Golay of 11": _linear(dsp.savgol_coeffs(11, 2)),
    "Anticorrelated: taps 1, −0.8": _linear([1.0, -0.8]),
}
HELD_OUT_FILTERS = {
    "Butterworth, 4 poles, at 0.5": _linear(*dsp.butter(4, 0.5)),
    "Each value held 3 times": _held(3),
    "Elliptic, 4 poles, at 0.35": _linear(*dsp.ellip(4, 0.5, 40, 0.35)),
    "Hann window of 9": _linear(dsp.windows.hann(9)),
    "Resampled by 5 / 2": lambda white: dsp.resample_poly(white, 5, 2, axis=1),
}


def filtered_noise(apply: Filter, shape: tuple[int, int], seed: int) -> np.ndarray:
    """Curves of unit variance, cut from after the filter has settled."""
    white = np.random.default_rng(seed).normal(size=(shape[0], shape[1] + 200))
    noise = apply(white)[:, 200 : 200 + shape[1]]
    return noise / noise.std()


def table(title: str, filters: dict[str, Filter]) -> None:
    """Print the geometric means over the signals, and the worst cell of a batch or a curve."""
    alone = jax.jit(jax.vmap(lambda y: sx.fit(y).values))
    alphas = np.geomspace(1e-2, 1e14, 97)
    columns = "Plain GCV | `fit`, 30 curves | One curve | Worst cell | Coverage of 95% bands"
    print(f"\n| {title} | {columns} |\n|{'---|' * 6}")
    for label, apply in filters.items():
        scores, covered = [], []
        for seed, name in enumerate(tqdm(TUNING | HELD_OUT, leave=False, disable=None)):
            truth = signal(name, LENGTH)
            y = truth + SCALE * filtered_noise(apply, (CURVES, LENGTH), seed)
            result = sx.fit(y)
            fits = [sx.fit(y, noise=sx.White()).values, result.values, alone(y)]
            fits += [sx.smooth(y, alpha, sx.whittaker(3)) for alpha in alphas]
            errors = np.mean((np.array(fits) - truth) ** 2, axis=(1, 2))
            scores.append(errors[:3] / errors[3:].min())
            if name in SMOOTH:
                low, high = result.band()
                covered.append(np.mean((low <= truth) & (truth <= high)))
        figures = [*np.exp(np.log(scores).mean(0)), np.max(np.array(scores)[:, 1:])]
        cells = " | ".join(f"{figure:.2f}" for figure in figures)
        print(f"| {label} | {cells} | {np.mean(covered):.1%} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    table("Filters tuned on", TUNING_FILTERS)
    table("Held-out filters", HELD_OUT_FILTERS)
