"""The basis and kernel smoothers, as dense matrices for d even points on [0, 1]."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import eigh

ALPHAS = np.logspace(-14, 0, 281)
BANDWIDTHS = np.logspace(-1, 1.5, 201)  # in grid points


def fourier(d: int, size: int, alphas: Iterable[float] = ALPHAS) -> Iterator[np.ndarray]:
    """For each alpha, least squares plus alpha ∫f″² over at most `size` harmonics of period 1."""
    frequencies = 2 * np.pi * np.arange(1, (size + 1) // 2)
    phases = np.outer(np.linspace(0, 1, d), frequencies)
    basis = np.column_stack([np.ones(d), np.sin(phases), np.cos(phases)])
    roughness = np.diag(np.concatenate([[0], frequencies, frequencies]) ** 4 / 2)
    return _penalised(basis, roughness, alphas)


def bspline(d: int, size: int, alphas: Iterable[float] = ALPHAS) -> Iterator[np.ndarray]:
    """For each alpha, least squares plus alpha ∫f″² over `size` cubic B-splines on even knots."""
    breaks, step = np.linspace(0, 1, size - 2, retstep=True)
    splines = BSpline(np.pad(breaks, 3, mode="edge"), np.eye(size), 3)
    # f″² is quadratic between knots, so two Gauss–Legendre nodes integrate it exactly.
    nodes = breaks[:-1, None] + step * (1 + np.array([-1, 1]) / np.sqrt(3)) / 2
    curvature = splines(nodes.ravel(), nu=2)
    return _penalised(splines(np.linspace(0, 1, d)), step / 2 * curvature.T @ curvature, alphas)


def kernel(d: int, bandwidths: Iterable[float] = BANDWIDTHS) -> Iterator[np.ndarray]:
    """For each bandwidth, the Nadaraya–Watson smoother with a Gaussian kernel."""
    lags = np.subtract.outer(np.arange(d), np.arange(d))
    for bandwidth in bandwidths:
        weights = np.exp(-0.5 * (lags / bandwidth) ** 2)
        yield weights / weights.sum(1, keepdims=True)


def least_error(smoothers: Iterable[np.ndarray], y: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Each curve's mean squared error under whichever of the smoothers suits it best."""
    return np.min([np.mean((y @ matrix.T - target) ** 2, -1) for matrix in smoothers], axis=0)


def _penalised(
    basis: np.ndarray, roughness: np.ndarray, alphas: Iterable[float]
) -> Iterator[np.ndarray]:
    """B (BᵀB + alpha R)⁻¹ Bᵀ, from one diagonalisation. BᵀB alone may be singular."""
    gram = basis.T @ basis
    unit = np.trace(gram) / np.trace(roughness)
    shares, vectors = eigh(unit * roughness, gram + unit * roughness)
    shares, columns = shares.clip(0, 1), basis @ vectors
    for alpha in alphas:
        yield columns / (1 - shares + shares * alpha / unit) @ columns.T
