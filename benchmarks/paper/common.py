"""What the experiments share: seeds, the sinusoid, the estimator of ρ, and reporting."""

import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

import smoothax as sx

RHO = 0.6
ORDERS = (1, 2, 3)
WINDOW = 7  # the points under the widest of their stencils


def key(*labels: object) -> jax.Array:
    """A random key named by what it is for, so that no draw depends on which experiments run."""
    return jax.random.key(zlib.crc32(" ".join(map(str, labels)).encode()))


def sinusoid(d: int) -> np.ndarray:
    return np.sin(6 * np.pi * np.linspace(0, 1, d))


def adapted(rho: float | jax.Array, strengths: jax.Array | None = None) -> sx.Penalty:
    return sx.Penalty(ORDERS, strengths=strengths, noise=sx.AR1(rho))


@jax.jit
def _calibrate(windows: jax.Array) -> jax.Array:
    def one(samples: jax.Array) -> jax.Array:
        return sx.calibrate(samples, location=WINDOW // 2, scale=1.0, bounds=(0.0, None)).noise.rho

    return jax.lax.map(one, windows)


def estimate_rho(windows: jax.Array) -> np.ndarray:
    """The paper's estimate from each replication's noise, of shape (replications, n, WINDOW).

    Its moments read one location, so the rest of each calibration curve need not be drawn.
    """
    estimates = np.asarray(_calibrate(windows))
    if failed := np.isnan(estimates).sum():
        raise RuntimeError(f"{failed} of {len(estimates)} calibrations failed.")
    return estimates


def mean_and_error(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean along the last axis, and its Monte Carlo standard error."""
    return values.mean(-1), values.std(-1, ddof=1) / np.sqrt(values.shape[-1])


def root_mean(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The root of the mean along the last axis, and its standard error by the delta method."""
    mean, error = mean_and_error(squares)
    return np.sqrt(mean), error / (2 * np.sqrt(mean))


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    head, *body = ("| " + " | ".join(map(str, row)) + " |" for row in (header, *rows))
    return "\n".join([head, "|" + "---|" * len(header), *body])


def save(figure: Figure, folder: Path, name: str) -> None:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(folder / f"paper-{name}.png", dpi=100)
