"""Figure 1: the error of each subset of the orders 1 to 4, with alpha chosen by GCV."""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import smoothax as sx
from benchmarks.paper.common import key, markdown, mean_and_error, save, sinusoid

REPLICATIONS = 500
D, SCALE = 100, 0.2
ORDERS = (1, 2, 3, 4)
SUBSETS = [subset for size in ORDERS for subset in itertools.combinations(ORDERS, size)]
ALPHAS = np.logspace(-3, 6, 91)


def run(replications: int, folder: Path) -> str:
    target = sinusoid(D)
    y = target + SCALE * sx.White().sample(key("figure1"), (replications, D))
    errors, at_ends = [], []
    for subset in tqdm(SUBSETS, "figure1"):
        # Zero strengths in place of fewer orders let all subsets share one compilation.
        penalty = sx.Penalty(ORDERS, strengths=np.isin(ORDERS, subset).astype(float))
        fit = sx.fit(y, penalty, noise=sx.White(), criterion="gcv", alphas=ALPHAS)
        errors.append(np.mean((np.asarray(fit.values) - target) ** 2, -1))
        at_ends.append(", ".join(str(np.isclose(fit.alpha, end).sum()) for end in ALPHAS[[0, -1]]))

    errors = np.array(errors)
    second = errors[SUBSETS.index((2,))]
    ratios = errors.mean(-1) / second.mean()
    # The delta method, for a ratio of means over the same replications.
    _, ratio_errors = mean_and_error((errors - ratios[:, None] * second) / second.mean())
    labels = [", ".join(map(str, subset)) for subset in SUBSETS]
    save(_plot(labels, ratios, ratio_errors), folder, "figure1")
    return markdown(
        ["Orders", "100 × MSE", "Relative to order 2", "Runs at the least, largest alpha"],
        (
            [
                labels[i],
                f"{100 * errors[i].mean():.3f}",
                f"{ratios[i]:.3f} ± {ratio_errors[i]:.3f}",
                at_ends[i],
            ]
            for i in np.argsort(ratios)
        ),
    )


def _plot(labels: list[str], ratios: np.ndarray, errors: np.ndarray) -> Figure:
    figure = Figure((7, 4), layout="constrained")
    axes = figure.subplots()
    order = np.argsort(-ratios)
    colours = np.where(ratios[order] < 1, "C0", "0.7")
    bars = axes.barh(
        np.array(labels)[order], ratios[order], xerr=1.96 * errors[order], color=colours
    )
    axes.bar_label(bars, fmt="%.2f", padding=3, fontsize=9)
    axes.set(xlabel="Mean squared error relative to order 2, with 95% intervals", ylabel="Orders")
    axes.margins(x=0.08, y=0.01)
    return figure
