"""Draws the figure of the architecture page: the engine on five points, at order 2 and alpha 4.

python -m benchmarks.engine
"""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

ALPHA = 4.0
COLOURS = {2: "#cfe2f3", 3: "#fce5cd", 4: "#d9ead3", None: "#e6e6e6"}


def draw(ax: Any, title: str, columns: list[str], rows: list[tuple[str, Any, Any]]) -> None:
    """Rows are (label, the step that colours it, entries)."""
    for i, (label, step, entries) in enumerate(rows):
        ax.text(-0.65, i, label, ha="right", va="center")
        for j in np.flatnonzero(np.abs(entries) > 1e-12):
            ax.add_patch(plt.Rectangle((j - 0.48, i - 0.45), 0.96, 0.9, color=COLOURS[step]))
            ax.text(j, i, f"{entries[j]:.3g}".replace("-", "−"), ha="center", va="center")
    for j, name in enumerate(columns):
        ax.text(j, -0.9, name, ha="center", va="center")
    ax.set(xlim=(-2.3, 4.6), ylim=(7.6, -1.4), title=title)
    ax.axis("off")


if __name__ == "__main__":
    identity, second = np.eye(5), np.diff(np.eye(5), 2, axis=0)
    stacked = [(f"point {j}", max(j, 2), identity[j]) for j in range(5)]
    for j in (4, 3, 2):
        stacked.insert(j + 1, (f"penalty {j}", j, ALPHA**0.5 * second[j - 2]))
    factor = np.linalg.cholesky(identity + ALPHA * second.T @ second).T
    unit = factor / np.diag(factor)[:, None]
    values = np.array([[1, 2, 1], [1, 1, 0], [1, 0, 0]])  # of a window, from its e0, e1 and e2
    gains = [(f"step {k + 2}", k + 2, (unit[k, k : k + 3] @ values)[::-1]) for k in range(3)]
    labels = [(f"step {j}", j) for j in (2, 3, 4)] + [("left over", None)] * 2

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
    points = [f"$z_{j}$" for j in range(5)]
    draw(axes[0], "The rows, in the order they come in", points, stacked)
    rows = [(*label, row) for label, row in zip(labels, unit, strict=True)]
    draw(axes[1], "Cholesky's rows, each over its diagonal", points, rows)
    draw(axes[2], "The same rows, as the engine holds them", ["$e_2$", "$e_1$", "$e_0$"], gains)
    figure.savefig(Path("docs/images/engine.png"), dpi=90)
