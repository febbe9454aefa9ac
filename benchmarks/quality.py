"""How close automatic smoothing comes to the best alpha.

    python -m benchmarks.quality [penalties] [fit] [peers] [bands]

A cell is one signal, length and noise. Its figure is a method's mean squared error over the
yardstick's: order-3 Whittaker smoothing at each curve's own best alpha. It has 100 curves, with
noise of size 0.2 against a signal of size 0.7. The tables give geometric means over the cells.

`penalties` takes the signals that the defaults were tuned on, and the other parts those held out.
The peers are whittaker-eilers' `smooth_optimal` and, from SciPy 1.18 on, `whittaker_henderson`.
"""

import functools
import itertools
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.signal
from tqdm import tqdm
from whittaker_eilers import WhittakerSmoother

import smoothax as sx
from benchmarks.signals import HELD_OUT, TUNING, signal

LENGTHS = (100, 200, 1000)
NOISES = {f"ρ={rho}": sx.AR1(rho) for rho in (0.0, 0.3, 0.6, 0.8)} | {"ARMA": sx.ARMA(0.5, 0.4)}
CURVES, PEER_CURVES, SCALE = 100, 20, 0.2


class Cell(NamedTuple):
    label: str
    noise: sx.AbstractNoise
    truth: np.ndarray
    y: np.ndarray
    yardstick: np.ndarray


@functools.cache
def _eigen(d: int) -> tuple[np.ndarray, np.ndarray]:
    _, singular, vectors = np.linalg.svd(np.diff(np.eye(d), 3, axis=0))
    return np.append(singular**2, np.zeros(3)), vectors.T


def cells(names: Any, noises: Any = NOISES, scale: float = SCALE) -> Iterator[Cell]:
    grid = list(itertools.product(LENGTHS, names, noises))
    for seed, (d, name, label) in enumerate(tqdm(grid, leave=False, disable=None)):
        truth, (eigenvalues, vectors) = signal(name, d), _eigen(d)
        y = truth + scale * np.asarray(NOISES[label].sample(jax.random.key(seed), (CURVES, d)))
        kept = 1 / (1 + np.logspace(-4, 17, 211)[:, None] * eigenvalues)
        ours, true = y @ vectors, truth @ vectors
        errors = kept**2 @ (ours**2).T - 2 * kept @ (ours * true).T + true @ true
        yield Cell(label, NOISES[label], truth, y, errors.min(0) / d)


def table(title: str, methods: dict[str, Callable[[Cell], Any]], each: Iterator[Cell]) -> None:
    """Print the geometric mean for each noise and over all, and the worst cell."""
    ratios: dict[str, dict[str, list[float]]] = {name: {} for name in methods}
    for cell in each:
        for name, method in methods.items():
            values = np.asarray(method(cell))
            ratio = np.mean((values - cell.truth) ** 2) / cell.yardstick[: len(values)].mean()
            ratios[name].setdefault(cell.label, []).append(ratio)
    labels = list(next(iter(ratios.values())))
    print(f"\n| {title} | {' | '.join(labels)} | All | Worst cell |\n|{'---|' * (len(labels) + 3)}")
    for name, found in ratios.items():
        every = np.concatenate(list(found.values()))
        figures = [np.exp(np.log(part).mean()) for part in (*found.values(), every)] + [every.max()]
        print(f"| {name} | {' | '.join(f'{figure:.2f}' for figure in figures)} |", flush=True)


def penalties() -> None:
    candidates = {f"whittaker({order})": sx.whittaker(order) for order in (2, 3, 4)} | {
        "Penalty(3, eta=0.5)": sx.Penalty(3, eta=0.5),
        "Penalty((2, 3))": sx.Penalty((2, 3)),
        "Penalty((1, 2, 3))": sx.Penalty((1, 2, 3)),
    }
    methods = {
        f"`{name}`": lambda cell, penalty=penalty: sx.fit(cell.y, penalty).values
        for name, penalty in candidates.items()
    }
    table("Tuning signals", methods, cells(TUNING))


def fit() -> None:
    alone = jax.jit(jax.vmap(lambda y: sx.fit(y).values))
    methods = {
        "Noise given": lambda cell: sx.fit(cell.y, noise=cell.noise).values,
        "Noise from 100 curves": lambda cell: sx.fit(cell.y).values,
        "Noise from one curve": lambda cell: alone(cell.y),
        "Plain GCV": lambda cell: sx.fit(cell.y, noise=sx.White()).values,
    }
    table("Held-out signals", methods, cells(HELD_OUT))
    del methods["Noise from one curve"]
    table("The same, with noise of 0.05", methods, cells(HELD_OUT, scale=0.05))


def peers() -> None:
    def reml(order: int, cell: Cell) -> Any:
        smooth = scipy.signal.whittaker_henderson
        return [smooth(y, lamb="reml", order=order).x for y in cell.y[:PEER_CURVES]]

    def eilers(order: int, serial: bool, cell: Cell) -> Any:
        smoother = WhittakerSmoother(1.0, order, len(cell.truth))
        found = (smoother.smooth_optimal(y.tolist(), serial) for y in cell.y[:PEER_CURVES])
        return [result.get_optimal().get_smoothed() for result in found]

    methods: dict[str, Any] = {"`sx.fit(y)`": lambda cell: sx.fit(cell.y).values[:PEER_CURVES]}
    for order in (2, 3):
        if hasattr(scipy.signal, "whittaker_henderson"):
            methods[f"SciPy's REML, order {order}"] = functools.partial(reml, order)
        for serial in (False, True):
            name = f"whittaker-eilers, order {order}, `break_serial_correlation={serial}`"
            methods[name] = functools.partial(eilers, order, serial)
    table(f"Held-out signals, {PEER_CURVES} curves a cell", methods, cells(HELD_OUT))


def bands() -> None:
    print("\n| Coverage of 95% bands | Mean | Lowest cell | Highest cell |\n|---|---|---|---|")
    for label in ("ρ=0.0", "ρ=0.6"):
        shares = []
        for cell in cells(("sinusoid", "damped", "growth", "wander"), [label]):
            low, high = sx.fit(cell.y).band()
            shares.append(np.mean((low <= cell.truth) & (cell.truth <= high)))
        print(f"| {label} | {np.mean(shares):.1%} | {min(shares):.1%} | {max(shares):.1%} |")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (penalties, fit, peers, bands)}
    for name in sys.argv[1:] or parts:
        parts[name]()
