"""Score `fit` and `denoise` on recordings whose truth is known.

    python -m benchmarks.recordings FOLDER [--peers] [--plot FILE]

Each `.npz` file in the folder is a set. It holds `y` of shape (curves, points), with NaN in gaps,
and `truth`, which broadcasts against it. A method that returns z scores

    (mean((z − truth)²) − floor) / best

`floor` is the variance of the truth's own noise, or 0 if the file has none. `best` is that
numerator for order-3 Whittaker smoothing at the one alpha that is best for the set, and is worked
out if the file has none. A file with `x` and `truth_d2` instead scores the second derivative of its
first curve. Other files are passed over.

`--peers` compares with the smoothers of `benchmarks.peers`. Those see one curve at a time, while
`fit` and `denoise` are given each set in one call. So the last score is that of `denoise` curve by
curve. `benchmarks.unseen` builds a folder of sets.
"""

import argparse
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.signal

import smoothax as sx


class Recording(NamedTuple):
    name: str
    y: np.ndarray
    truth: np.ndarray
    floor: float
    best: float

    def score(self, values: Any) -> float:
        return (float(np.nanmean((np.asarray(values) - self.truth) ** 2)) - self.floor) / self.best

    def coverage(self, result: sx.Fit) -> float:
        errors = np.asarray(result.values) - self.truth
        variance = np.asarray(result.stderr()) ** 2 + max(self.floor, 0)
        return float(np.mean(errors**2 < 1.96**2 * variance, where=~np.isnan(errors)))


def recordings(folder: Path) -> Iterator[Recording]:
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as file:
            if "y" not in file or "truth" not in file:
                continue
            y, truth = np.atleast_2d(file["y"]).astype(float), file["truth"].astype(float)
            found = Recording(path.stem, y, truth, float(file.get("floor", 0)), 1.0)
            yield found._replace(best=float(file["best"]) if "best" in file else _best(found))


def _best(recording: Recording) -> float:
    alphas = np.geomspace(1e-3, recording.y.shape[1] ** 6.0, 120)
    return min(recording.score(sx.smooth(recording.y, a, sx.whittaker(3))) for a in alphas)


def table(
    sets: list[Recording], peers: bool, draw: Callable[[Recording, sx.Fit], None] | None = None
) -> None:
    """Print each set's scores, and their geometric means and worst cases.

    Coverage is that of the 95% bands of `denoise`, with `floor` added to their variance.
    """
    scores, covered = [], []
    for one in sets:
        fitted, denoised = sx.fit(one.y), sx.denoise(one.y)
        methods = {"Raw data": one.y, **_rivals(one, peers)}
        methods |= {"`fit`": fitted.values, "`denoise`": denoised.values}
        if peers:
            methods["Curve by curve"] = np.array([sx.denoise(curve).values for curve in one.y])
        if not scores:
            _row("Set", "Shape", *methods, "Coverage", "Unresolved: `fit`, `denoise`")
            print("|---" * (len(methods) + 4) + "|")
        scores.append([one.score(values) for values in methods.values()])
        covered.append(one.coverage(denoised))
        shape = " × ".join(f"{size:,}" for size in one.y.shape)
        marked = (str(np.sum(r.status == sx.Status.UNRESOLVED)) for r in (fitted, denoised))
        _row(f"`{one.name}`", shape, *_figures(scores[-1]), f"{covered[-1]:.0%}", ", ".join(marked))
        if draw:
            draw(one, denoised)
    means = _figures(np.exp(np.log(scores).mean(0)))
    _row("Geometric mean; median coverage", "", *means, f"{np.median(covered):.0%}", "")
    _row("Worst", "", *_figures(np.max(scores, 0)), f"{min(covered):.0%}", "")
    if peers:
        rivals = np.array(scores)[:, :-1]  # `denoise` competes once
        wins = np.sum(rivals == rivals.min(1, keepdims=True), axis=0)
        _row("Sets where it is best", "", *map(str, wins), "", "", "")


def _rivals(one: Recording, peers: bool) -> dict[str, Any]:
    if not peers:
        return {"Plain GCV": sx.fit(one.y, noise=sx.White()).values}
    from benchmarks.peers import every_peer

    return every_peer(one.y, one.score)


def _row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def _figures(values: Iterable[float]) -> list[str]:
    return [f"{value:.2f}" for value in values]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Score recordings whose truth is known.")
    parser.add_argument("folder", type=Path, help="holds .npz files with `y` and `truth`")
    parser.add_argument("--plot", type=Path, help="a picture to draw each set's first curve into")
    parser.add_argument("--peers", action="store_true", help="score four other smoothers too")
    options = parser.parse_args(arguments)
    if options.peers and not hasattr(scipy.signal, "whittaker_henderson"):
        parser.error("--peers needs SciPy 1.18 or later.")
    if options.peers and not shutil.which("Rscript"):
        parser.error("--peers needs Rscript and mgcv, such as Debian's r-cran-mgcv.")
    sets = list(recordings(options.folder))
    if not (second_derivatives(options.folder) or sets):
        parser.error(f"{options.folder} holds no .npz file with `y` and `truth`.")
    if not sets or options.plot is None:
        return table(sets, options.peers) if sets else None

    from matplotlib.figure import Figure

    figure = Figure((12, 2 * len(sets)), layout="constrained")
    panels = iter(figure.subplots(len(sets), squeeze=False).flat)

    def draw(one: Recording, result: sx.Fit) -> None:
        panel = next(panels)
        panel.plot(one.y[0], color="0.75", linewidth=0.5)
        panel.plot(np.broadcast_to(one.truth, one.y.shape)[0], color="black", linewidth=0.5)
        panel.plot(result.values[0], color="tab:red", linewidth=1)
        panel.set_title(one.name)

    table(sets, options.peers, draw)
    figure.savefig(options.plot)


def second_derivatives(folder: Path) -> bool:
    """Print each rms error over the truth's, and the band's coverage. False if there is none."""
    any_found = False
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as file:
            if "truth_d2" in file:
                x, y, truth = file["x"], np.atleast_2d(file["y"])[0], file["truth_d2"]
                for verb in (sx.fit, sx.denoise):
                    found = verb(y, x=x).derivative(2)
                    error = np.linalg.norm(found.values - truth) / np.linalg.norm(truth)
                    low, high = found.band()
                    held = np.mean((low <= truth) & (truth <= high))
                    print(
                        f"`{path.stem}`, `{verb.__name__}`: the second derivative is off by "
                        f"{error:.1%}; its band holds {held:.0%}"
                    )
                any_found = True
    return any_found


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
