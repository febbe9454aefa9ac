"""Other smoothers, for `benchmarks.recordings`. Each takes curves as rows, and smooths one by one.

They need SciPy 1.18, PyWavelets, and `Rscript` with mgcv.
"""

import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.signal as dsp

from benchmarks import denoising

LARGEST_BASIS = 500  # mgcv's time grows as its cube


def every_peer(y: np.ndarray, score: Callable[[np.ndarray], float]) -> dict[str, np.ndarray]:
    """Gaps are first filled with straight lines, since not every peer takes them."""
    x = np.arange(y.shape[1])
    y = np.array([np.interp(x, x[~np.isnan(row)], row[~np.isnan(row)]) for row in y])
    return {
        "SciPy": whittaker(y),
        "Wavelets": wavelets(y),
        "Savitzky–Golay": savitzky_golay(y, score),
        "mgcv": mgcv(y),
    }


def whittaker(y: np.ndarray) -> np.ndarray:
    """SciPy's defaults: order 2, with the strength by REML."""
    return np.array([dsp.whittaker_henderson(row).x for row in y])  # pyright: ignore


def wavelets(y: np.ndarray) -> np.ndarray:
    """The curves are mirrored up to a multiple of 32 points, which the six levels need."""
    points = y.shape[1]
    return denoising.wavelets(np.pad(y, ((0, 0), (0, -points % 32)), "symmetric"))[:, :points]


def savitzky_golay(y: np.ndarray, score: Callable[[np.ndarray], float]) -> np.ndarray:
    """At the window and the degree, 2 or 4, that score best for all the curves together."""
    windows = np.unique(np.geomspace(1, (y.shape[1] - 1) // 2, 60).astype(int)) * 2 + 1
    candidates = (dsp.savgol_filter(y, n, k) for n in windows for k in (2, 4) if k < n)
    return min(map(np.asarray, candidates), key=score)


def mgcv(y: np.ndarray) -> np.ndarray:
    """Adaptive P-splines by REML, with three basis functions to four points, up to a limit."""
    basis = min(3 * y.shape[1] // 4, LARGEST_BASIS)
    with tempfile.TemporaryDirectory() as folder:
        curves, results = Path(folder, "curves"), Path(folder, "results")
        y.astype(float).tofile(curves)
        arguments = Path(__file__).with_name("adaptive.R"), curves, results, *y.shape, basis
        subprocess.run(["Rscript", *map(str, arguments)], check=True)
        return np.fromfile(results).reshape(y.shape)
