"""Table 2: nine methods on a locally irregular curve, under three laws of the innovations.

The paper does not give the width of the moving average behind its curve. It is fitted here to one
printed entry, and the Gaussian column is then repeated at about half and twice that width.
"""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from benchmarks.paper import printed
from benchmarks.paper.common import markdown, mean_and_error, save
from benchmarks.paper.reconstruction import FULL_BASES, LAWS, Case, errors, summary

REPLICATIONS = printed.REPLICATIONS
D = 100
WIDTHS = range(2, 41)
METHODS = (*printed.TABLE_2, *FULL_BASES)
BASELINE = "Adapted, true ρ"


def fitted_width(replications: int) -> int:
    """The width at which the kernel's error under Gaussian noise is nearest the printed one."""
    goal, _ = printed.TABLE_2["Gaussian kernel"][0]
    cases = (Case(D, "Gaussian", replications, width) for width in WIDTHS)
    return min(cases, key=lambda case: abs(errors("Gaussian kernel", case).mean() - goal)).width


def run(replications: int, folder: Path) -> str:
    width = fitted_width(replications)
    main = [Case(D, law, replications, width) for law in LAWS]
    others = [Case(D, "Gaussian", replications, other) for other in (width // 2, 2 * width)]
    for method, case in tqdm(list(itertools.product(METHODS, main + others)), "table2"):
        errors(method, case)
    save(_plot(main), folder, "table2")

    gap = np.ptp(main[0].target()[[0, -1]])
    header = ["100 × MSE", *(f"{law}, {source}" for law in LAWS for source in ("paper", "ours"))]
    beside = (
        [method, *itertools.chain(*((_printed(method, c), _ours(method, c)) for c in main))]
        for method in METHODS
    )
    cases = main + others
    labels = [f"{case.law}, width {case.width}" for case in cases]
    excess = ([method, *(_excess(method, case) for case in cases)] for method in METHODS[1:])
    return "\n\n".join(
        [
            f"The fitted width is {width}. The target's ends differ by {gap:.2f}, which costs any "
            f"periodic fit at least {100 * gap**2 / (2 * D):.3f} in 100 × MSE.",
            markdown(header, beside),
            markdown([f"Excess over “{BASELINE}”, %", *labels], excess),
            markdown(
                ["Case", "Pairs in the paper's order", "Reversed: ours has"],
                ([label, *_ranking(case)] for label, case in zip(labels, cases, strict=True)),
            ),
        ]
    )


def _paper(case: Case) -> dict[str, float]:
    column = list(LAWS).index(case.law)
    return {method: row[column][0] for method, row in printed.TABLE_2.items()}


def _printed(method: str, case: Case) -> str:
    return f"{_paper(case)[method]:.3f}" if method in printed.TABLE_2 else ""


def _ours(method: str, case: Case) -> str:
    return summary(errors(method, case))


def _relative(method: str, case: Case) -> tuple[np.ndarray, np.ndarray]:
    """The excess over the baseline in percent. Methods share their noise, so errors are paired."""
    baseline = errors(BASELINE, case)
    return mean_and_error(100 * (errors(method, case) - baseline) / baseline.mean())


def _excess(method: str, case: Case) -> str:
    return "{:+.2f} ± {:.2f}".format(*_relative(method, case))


def _ranking(case: Case) -> tuple[str, str]:
    """Of the pairs that the paper does not tie, how many we order alike, and which we do not."""
    paper = _paper(case)
    pairs = [(a, b) for a, b in itertools.permutations(paper, 2) if paper[a] < paper[b]]
    reversals = []
    for better, worse in pairs:
        gap, error = mean_and_error(errors(better, case) - errors(worse, case))
        if gap >= 0:
            reversals.append(f"{worse} < {better} ({gap / error:.1f} SE)")
    return f"{len(pairs) - len(reversals)} of {len(pairs)}", "; ".join(reversals)


def _plot(cases: list[Case]) -> Figure:
    figure = Figure((9, 3.3), layout="constrained")
    methods = list(printed.TABLE_2)
    for axes, case in zip(figure.subplots(1, 3, sharex=True, sharey=True), cases, strict=True):
        paper = _paper(case)
        excess, error = np.transpose([_relative(method, case) for method in methods])
        theirs = [100 * (value / paper[BASELINE] - 1) for value in paper.values()]
        axes.plot(theirs, methods, "o", color="k", fillstyle="none", markersize=8, label="paper")
        axes.errorbar(excess, methods, xerr=1.96 * error, fmt=".", label="ours, 95% interval")
        axes.set_title(case.law, fontsize=10)
        axes.grid(axis="y", color="0.92")
    figure.axes[0].invert_yaxis()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=2)
    figure.supxlabel("Mean squared error above the first method's, %", fontsize=10)
    return figure
