"""How often 95% bands hold the slope, the whole curve, and new observations.

    python -m benchmarks.uncertainty.coverage [mgcv | elsewhere]

A row has 125 curves of each of eight smooth signals, with 300 points and white noise of 0.2 against
a signal of 0.7, unless its name says otherwise. The slope's band is pointwise, and the curve's is
simultaneous. The times are for the fit and all three bands.

The comparison with mgcv needs `Rscript` and that package, such as Debian's r-cran-mgcv.
"""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import smoothax as sx
from benchmarks.signals import FEATURED, HELD_OUT, TUNING
from benchmarks.timing import machine, timed

SIGNALS = ("sinusoid", "damped", "growth", "wander", "lorentzians", "doppler", "chirp", "peaks")
EACH, BASIS = 125, 50  # curves of each signal; mgcv's basis functions


class Bands(NamedTuple):
    """Centres, and half widths."""

    values: np.ndarray
    slopes: np.ndarray
    of_slopes: np.ndarray
    of_curve: np.ndarray
    of_new: np.ndarray


class Trial(NamedTuple):
    """Its arrays have the axes: signal, curve, point."""

    x: np.ndarray
    y: np.ndarray
    later: np.ndarray
    truth: np.ndarray
    slopes: np.ndarray

    @staticmethod
    def of(
        names: tuple[str, ...] = SIGNALS,
        points: int = 300,
        scale: float = 0.2,
        rho: float = 0.0,
        gaps: float = 0.0,
        uneven: bool = False,
    ) -> "Trial":
        rng, fine = np.random.default_rng(0), np.linspace(0, 1, 2000)
        x = np.sort(rng.uniform(size=points)) if uneven else np.linspace(0, 1, points)
        curves = np.array([(TUNING | HELD_OUT | FEATURED)[name](fine) for name in names])
        curves /= np.sqrt(2) * curves.std(-1, keepdims=True)
        truth, slopes = (
            np.array([[np.interp(x, fine, curve)] for curve in some])
            for some in (curves, np.gradient(curves, fine, axis=-1, edge_order=2))
        )
        shape = 2, len(names), EACH, points
        y, later = truth + scale * np.asarray(sx.AR1(rho).sample(jax.random.key(0), shape))
        return Trial(x, np.where(rng.random(y.shape) < gaps, np.nan, y), later, truth, slopes)

    def coverage(self, bands: Bands) -> np.ndarray:
        """For each of the three bands, and each signal."""
        slope = abs(bands.slopes - self.slopes) <= bands.of_slopes
        curve = (abs(bands.values - self.truth) <= bands.of_curve).all(-1, keepdims=True)
        new = abs(bands.values - self.later) <= bands.of_new
        return np.array([inside.mean((1, 2)) for inside in (slope, curve, new)])


def ours(verb: Callable[..., sx.Fit], trial: Trial, **options: object) -> Bands:
    """Each signal's curves are one batch."""

    def of_batch(y: np.ndarray) -> list[jax.Array]:
        result = verb(y, x=trial.x, **options)
        slope = result.derivative()
        above = (result.band(**{kind: True})[1] for kind in ("simultaneous", "prediction"))
        widths = slope.band()[1] - slope.values, *(edge - result.values for edge in above)
        return [result.values, slope.values, *widths]

    return Bands(*np.array([of_batch(y) for y in trial.y]).swapaxes(0, 1))


def mgcv(trial: Trial) -> tuple[Bands, float]:
    """With the seconds that it took, once R had started."""
    rows, points = trial.y[..., 0].size, len(trial.x)
    with tempfile.TemporaryDirectory() as folder:
        curves, results = Path(folder, "curves"), Path(folder, "results")
        trial.y.tofile(curves)
        arguments = Path(__file__).with_name("bands.R"), curves, results, rows, points, BASIS
        seconds = subprocess.check_output(["Rscript", *map(str, arguments)])
        found = np.fromfile(results).reshape(*trial.y.shape[:-1], -1, points)
    return Bands(*np.moveaxis(found, -2, 0)), float(seconds)


def row(name: str, coverage: np.ndarray, *more: str) -> None:
    cells = (f"{each.mean():.1%} ({each.min():.0%})" for each in coverage)
    print(f"| {' | '.join((name, *cells, *more))} |", flush=True)


def beside_mgcv() -> None:
    trial = Trial.of()
    theirs, seconds = mgcv(trial)
    print("| | Slope | Whole curve | New observations | Widths over mgcv's | Times as fast |")
    print("|---" * 6 + "|")
    row("mgcv", trial.coverage(theirs), "", "")
    for verb in (sx.fit, sx.denoise):
        (timing,) = timed(lambda verb=verb: ours(verb, trial))
        pairs = zip(timing.result[2:], theirs[2:], strict=True)
        ratios = [one.mean((1, 2)) / other.mean((1, 2)) for one, other in pairs]
        widths = "; ".join(f"{each.mean():.2f} ({each.max():.2f})" for each in ratios)
        speed = f"{seconds / timing.warm:.0f} (first call: {seconds / timing.first:.0f})"
        row(f"`{verb.__name__}`", trial.coverage(timing.result), widths, speed)


def elsewhere() -> None:
    cases = {
        "A fifth in gaps": (Trial.of(gaps=0.2), {}),
        "Uneven `x`": (Trial.of(uneven=True), {}),
        "50 points": (Trial.of(points=50), {}),
        "3,000 points": (Trial.of(points=3000), {}),
        "Five times the noise": (Trial.of(scale=1.0), {}),
        "AR(1) noise of 0.6, given": (Trial.of(rho=0.6), {"noise": sx.AR1(0.6)}),
        "The same, not given": (Trial.of(rho=0.6), {}),
        "Corners and narrow lines": (Trial.of(("triangle", "bumps", "narrow lines", "decay")), {}),
    }
    print(
        "\n| | `fit`: slope | Curve | New | `denoise`: slope | Curve | New |\n" + "|---" * 7 + "|"
    )
    for name, (trial, options) in cases.items():
        found = (trial.coverage(ours(verb, trial, **options)) for verb in (sx.fit, sx.denoise))
        row(name, np.concatenate(list(found)))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(machine(), "In brackets is the worst signal.", sep="\n", end="\n\n")
    if shutil.which("Rscript") and "elsewhere" not in sys.argv:
        beside_mgcv()
    if "mgcv" not in sys.argv:
        elsewhere()
