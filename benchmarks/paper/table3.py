"""Table 3: six methods on a sinusoid, at three lengths and under three laws of the innovations."""

import itertools
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from benchmarks.paper import printed
from benchmarks.paper.common import markdown, mean_and_error, save
from benchmarks.paper.reconstruction import FULL_BASES, LAWS, Case, errors, summary, z_score

REPLICATIONS = printed.REPLICATIONS
METHODS = tuple(printed.TABLE_3[100])
LIMIT = 3  # standard errors of the difference


def run(replications: int, folder: Path) -> str:
    rows, scores = [], {}
    jobs = list(itertools.product(printed.TABLE_3, METHODS + FULL_BASES))
    for d, method in tqdm(jobs, "table3"):
        rows.append([d, method])
        for column, law in enumerate(LAWS):
            ours = errors(method, Case(d, law, replications))
            if method in FULL_BASES:
                rows[-1] += ["", summary(ours), ""]
                continue
            mean, deviation = printed.TABLE_3[d][method][column]
            z = scores[method, d, law] = z_score(ours, mean, deviation)
            flag = "**" if abs(z) > LIMIT else ""
            rows[-1] += [f"{mean:.3f}", summary(ours), f"{flag}{z:+.1f}{flag}"]

    save(_plot(scores), folder, "table3")
    header = ["d", "100 × MSE", *itertools.chain(*((f"{law}, paper", "Ours", "z") for law in LAWS))]
    within = sum(abs(z) <= LIMIT for z in scores.values())
    verdict = f"{within} of {len(scores)} entries lie within {LIMIT} standard errors."
    tables = [markdown(header, rows), verdict, _outlier(replications), _convex(replications)]
    return "\n\n".join(tables)


def _outlier(replications: int) -> str:
    """A t₃ innovation can be so large that one replication widens a whole column's errors."""
    cases = [Case(d, law, replications) for d in printed.TABLE_3 for law in LAWS]
    totals = {case: sum(errors(method, case) for method in METHODS) for case in cases}
    case = max(cases, key=lambda case: totals[case].max() / totals[case].sum())
    total, column = totals[case], list(LAWS).index(case.law)
    rows = []
    for method, entries in printed.TABLE_3[case.d].items():
        rest = np.delete(errors(method, case), total.argmax())
        z = z_score(rest, *entries[column])
        rows.append([method, f"{entries[column][0]:.3f}", summary(rest), f"{z:+.1f}"])
    share = f"{total.max() / total.sum():.0%} of the error at d = {case.d}, {case.law}"
    table = markdown(["Without it", "Paper", "Ours", "z"], rows)
    return f"The most dominant replication holds {share}.\n\n{table}"


def _convex(replications: int) -> str:
    """Both methods penalise second differences, so their paired difference is a sharper test."""
    rows = []
    for d, table in printed.TABLE_3.items():
        rows.append([d])
        for column, law in enumerate(LAWS):
            case = Case(d, law, replications)
            paper = table["Convex discrete"][column][0] - table["B-spline"][column][0]
            ours = errors("Convex discrete", case) - errors("B-spline", case)
            rows[-1] += [f"{paper:.3f}", "{:.4f} ± {:.4f}".format(*mean_and_error(ours))]
    header = itertools.chain(*((f"{law}, paper", "Ours") for law in LAWS))
    return markdown(["Convex less B-spline, at d", *header], rows)


def _plot(scores: dict[tuple[str, int, str], float]) -> Figure:
    figure = Figure((9, 2.9), layout="constrained")
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    for axes, d in zip(panels, printed.TABLE_3, strict=True):
        axes.axvspan(-LIMIT, LIMIT, color="0.92")
        axes.axvline(0, color="0.6", linewidth=1)
        for shift, marker, law in zip((-0.2, 0, 0.2), "os^", LAWS, strict=True):
            values = [scores[method, d, law] for method in METHODS]
            axes.plot(values, np.arange(len(METHODS)) + shift, marker, markersize=5, label=law)
        axes.set_title(f"d = {d}", fontsize=10)
    panels[0].set_yticks(range(len(METHODS)), METHODS)
    panels[0].invert_yaxis()
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=3)
    figure.supxlabel("Ours less the paper's, in standard errors of the difference", fontsize=10)
    return figure
