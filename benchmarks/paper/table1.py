"""Table 1: how far the white and the plug-in smoothers lie from the one for the true ρ."""

from pathlib import Path

import numpy as np
from tqdm import tqdm

import smoothax as sx
from benchmarks.paper import printed, strengths
from benchmarks.paper.common import WINDOW, estimate_rho, key, markdown, mean_and_error, root_mean

REPLICATIONS = 1000
CALIBRATION_SIZE = 200


def run(replications: int, folder: Path) -> str:
    accuracy, white_rows, plugin_rows = [], [], []
    for rho, (rmse, white, plugin) in tqdm(printed.TABLE_1.items(), "table1"):
        shape = replications, CALIBRATION_SIZE, WINDOW
        estimates = estimate_rho(sx.AR1(rho).sample(key("table1", rho), shape))
        ours, error = root_mean((estimates - rho) ** 2)
        accuracy.append([rho, rmse, f"{ours:.4f} ± {error:.4f}", f"{ours / rmse - 1:+.1%}"])
        plugin_rows.append([rho, f"{plugin:.2f}", *_logarithms(estimates, rho)])
        if white is not None:
            white_rows.append([rho, f"{white:.2f}", *_logarithms(np.zeros(1), rho)])

    columns = ["Paper", *(f"Ours, {name} strengths" for name in strengths.CANDIDATES)]
    return "\n\n".join(
        [
            markdown(["ρ", "Paper's RMSE", "Ours", "Difference"], accuracy),
            strengths.describe(),
            markdown(["White, at ρ", *columns], white_rows),
            markdown(["Plug-in, at ρ", *columns], plugin_rows),
        ]
    )


def _logarithms(estimates: np.ndarray, rho: float) -> list[str]:
    """log₁₀ of the mean discrepancy, at each candidate for the strengths."""
    cells = []
    for candidate in strengths.CANDIDATES.values():
        values = np.asarray(strengths.discrepancy(estimates, rho, candidate()))
        cells.append(f"{np.log10(values.mean()):.2f}")
        if len(values) > 1:
            mean, error = mean_and_error(values)
            cells[-1] += f" ± {error / mean / np.log(10):.2f}"
    return cells
