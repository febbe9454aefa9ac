"""A check of our own: does `tune` reach the optimum that a dense multistart in SciPy finds?"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.stats import qmc
from tqdm import tqdm

import smoothax as sx
from benchmarks.paper import printed, table2, table3
from benchmarks.paper.common import RHO, markdown
from benchmarks.paper.reconstruction import DISCRETE, Case, Discrete, errors

REPLICATIONS = printed.REPLICATIONS
CHECKED = 8  # the first replications of each Gaussian column
STARTS = 16
LOG_STRENGTHS = (-20.0, 20.0)
LOG_STARTS = (-6.0, 12.0)


def run(replications: int, folder: Path) -> str:
    irregular = Case(table2.D, "Gaussian", replications, table2.fitted_width(replications))
    shared = [method for method in table3.METHODS if method in DISCRETE]
    jobs = [(method, irregular) for method in (table2.BASELINE, *shared)]
    jobs += [(method, Case(d, "Gaussian", replications)) for d in (50, 200) for method in shared]
    rows = []
    for method, case in tqdm(jobs, "optimum"):
        smooth = _dense(DISCRETE[method], case.d)
        best = [_least(smooth, DISCRETE[method], y, case.target()) for y in case.curves()[:CHECKED]]
        excess = errors(method, case)[:CHECKED] / best - 1
        target = "sinusoid" if case.width is None else "irregular"
        figures = (f"{value:+.3%}" for value in (excess.min(), excess.mean(), excess.max()))
        rows.append([target, case.d, method, *figures])
    return markdown(["Target", "d", "Method", "Least excess of `tune`", "Mean", "Largest"], rows)


def _dense(method: Discrete, d: int) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The smoother as a function of a curve and the log strengths, then eta if that is free."""
    taps = np.asarray(sx.stencils(sx.AR1(RHO if method.adapted else 0.0), max(method.orders)))
    halves = []
    for order in sorted(method.orders, reverse=True):
        plain = np.diff(np.eye(d), order, axis=0)
        slid = np.array([np.correlate(unit, np.trim_zeros(taps[order])) for unit in np.eye(d)]).T
        halves.append((plain.T @ plain, slid.T @ slid))

    if method.eta is None:
        [(plain, slid)] = halves
        return lambda y, point: np.linalg.solve(
            np.eye(d) + np.exp(point[0]) * (plain + point[1] * (slid - plain)), y
        )

    spectra = [np.linalg.eigh(plain + method.eta * (slid - plain)) for plain, slid in halves]

    def smooth(y: np.ndarray, point: np.ndarray) -> np.ndarray:
        for strength, (values, vectors) in zip(np.exp(point), spectra, strict=True):
            y = vectors @ (y @ vectors / (1 + strength * values.clip(0)))
        return y

    return smooth


def _least(smooth: Callable, method: Discrete, y: np.ndarray, target: np.ndarray) -> float:
    blend = [(0.0, 1.0)] if method.eta is None else []
    box = [LOG_STARTS] * len(method.orders) + blend
    bounds = [LOG_STRENGTHS] * len(method.orders) + blend
    starts = qmc.scale(qmc.Sobol(len(box), rng=0).random(STARTS), *np.transpose(box))

    def objective(point: np.ndarray) -> float:
        return np.log(100 * np.mean((smooth(y, point) - target) ** 2))

    return np.exp(min(minimize(objective, start, bounds=bounds).fun for start in starts))
