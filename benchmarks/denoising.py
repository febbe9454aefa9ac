"""How far `denoise` gets beyond the best single alpha, one curve at a time.

    python -m benchmarks.denoising [features] [smooth] [square]

A cell is one signal, one noise and one ratio of their sizes, with 20 curves of 1,024 points. Its
figure is a method's mean squared error over that of order-3 Whittaker smoothing at each curve's own
best alpha. No method is told the noise, but Savitzky–Golay is given each curve's best window,
and the better of degrees 2 and 4.

A row is the geometric mean over its cells, whose signals are 3 and 7 times the noise's size.
Coverage is that of `denoise`'s 95% bands.
"""

import sys
from collections.abc import Callable, Iterable

import jax
import numpy as np
import pywt
import scipy.signal as dsp
from scipy.ndimage import median_filter

import smoothax as sx
from benchmarks.filtered import HELD_OUT_FILTERS, TUNING_FILTERS, filtered_noise
from benchmarks.signals import FEATURED, SMOOTH, signal

CURVES, LENGTH, RATIOS = 20, 1024, (3, 7)
FILTERS = TUNING_FILTERS | HELD_OUT_FILTERS
Noise = Callable[[int], np.ndarray]


def white(seed: int, d: int = LENGTH) -> np.ndarray:
    return np.random.default_rng(seed).normal(size=(CURVES, d))


def _filtered(name: str) -> Noise:
    return lambda seed: filtered_noise(FILTERS[name], (CURVES, LENGTH), seed)


def _sized(size: np.ndarray) -> Noise:
    return lambda seed: white(seed) * size / np.sqrt(np.mean(size**2))


NOISES: dict[str, Noise] = {
    "White": white,
    "Student's t with 5 degrees of freedom": lambda seed: (
        np.random.default_rng(seed).standard_t(5, (CURVES, LENGTH)) * 0.6**0.5
    ),
    "AR(1) with ρ = 0.6": lambda seed: np.asarray(
        sx.AR1(0.6).sample(jax.random.key(seed), (CURVES, LENGTH))
    ),
    **{
        name: _filtered(name)
        for name in (
            "Bessel, 4 poles, at 0.2",
            "Bessel, 4 poles, at 0.4",
            "Butterworth, 4 poles, at 0.5",
            "Moving average of 3",
            "Moving average of 5",
            "Savitzky–Golay of 11",
            "Each value held 3 times",
        )
    },
    "Size grows tenfold": _sized(np.geomspace(1, 10, LENGTH)),
    "Size jumps tenfold": _sized(np.where(np.arange(LENGTH) < 0.55 * LENGTH, 1.0, 10.0)),
}


@jax.jit
@jax.vmap
def denoised(y: jax.Array) -> tuple[jax.Array, jax.Array]:
    result = sx.denoise(y)
    return result.values, result.stderr()


@jax.jit
@jax.vmap
def fitted(y: jax.Array) -> jax.Array:
    return sx.fit(y).values


def wavelets(y: np.ndarray) -> np.ndarray:
    """Undecimated sym8, with the universal hard threshold, on the curve and its mirror image."""
    coarse, *details = pywt.swt(np.hstack([y, y[:, ::-1]]), "sym8", 6, trim_approx=True)
    size = np.median(np.abs(details[-1]), axis=1, keepdims=True) / 0.6745
    limit = size * np.sqrt(2 * np.log(y.shape[1]))
    kept = [np.where(np.abs(detail) > limit, detail, 0) for detail in details]
    return pywt.iswt([coarse, *kept], "sym8")[:, : y.shape[1]]


def least_error(truth: np.ndarray, candidates: Iterable[np.ndarray | jax.Array]) -> float:
    """The mean over curves of the error of each one's best candidate."""
    return np.min([np.mean((np.asarray(z) - truth) ** 2, -1) for z in candidates], 0).mean()


def best_alpha(truth: np.ndarray, y: np.ndarray) -> float:
    alphas = np.geomspace(1e-3, 1e15, 109)
    return least_error(truth, (sx.smooth(y, alpha, sx.whittaker(3)) for alpha in alphas))


def cell(name: str, ratio: float, noise: np.ndarray) -> dict[str, float]:
    truth = signal(name, LENGTH) * np.sqrt(2) * ratio
    y = truth + noise
    values, errors = denoised(y)
    windows = np.unique(np.geomspace(2, 150, 24).astype(int)) * 2 + 1
    methods = {
        "`fit`": [fitted(y)],
        "Savitzky–Golay": (dsp.savgol_filter(y, n, k) for n in windows for k in (2, 4) if k < n),
        "Wavelets": [wavelets(y)],
        "`denoise`": [values],
        "`denoise`, as a batch": [sx.denoise(y).values],
    }
    best = best_alpha(truth, y)
    scores = {label: least_error(truth, found) / best for label, found in methods.items()}
    return scores | {"Coverage": np.mean(np.abs(values - truth) < 1.96 * np.asarray(errors))}


def show(title: str, rows: Iterable[tuple[str, list[dict[str, float]]]]) -> None:
    """Print a table of each row's geometric means over its cells, and their mean coverage."""
    for i, (label, cells) in enumerate(rows):
        if not i:
            print(f"\n| {title} | {' | '.join(cells[0])} |\n|{'---|' * (len(cells[0]) + 1)}")
        *scores, covered = np.array([list(one.values()) for one in cells]).T
        figures = " | ".join(f"{mean:.2f}" for mean in np.exp(np.log(scores).mean(1)))
        print(f"| {label} | {figures} | {covered.mean():.0%} |", flush=True)


def _by_signal(names: Iterable[str], noise: Noise) -> dict[str, list[dict[str, float]]]:
    rows = {
        name.capitalize(): [cell(name, ratio, noise(10 * i + ratio)) for ratio in RATIOS]
        for i, name in enumerate(names)
    }
    return rows | {"All": [one for cells in rows.values() for one in cells]}


def features() -> None:
    show("White noise", _by_signal(FEATURED, white).items())
    others = list(NOISES.items())[1:]
    show("Noise", ((label, _by_signal(FEATURED, noise)["All"]) for label, noise in others))


def smooth() -> None:
    show("Evenly smooth", _by_signal(SMOOTH, white).items())
    show("Rough", list(_by_signal(["irregular"], white).items())[:1])


def square() -> None:
    truth = np.arange(LENGTH) // 20 % 2
    y = truth + 0.05 * white(0)
    ours, median = (least_error(truth, [z]) for z in (denoised(y)[0], median_filter(y, (1, 9))))
    print(f"\nA square wave: {ours / median:.2f} times the error of a 9-point median")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (features, smooth, square)}
    for name in sys.argv[1:] or parts:
        parts[name]()
