"""Figure 2: the rates at which the estimate of ρ, and the curve smoothed with it, converge."""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from tqdm import tqdm

import smoothax as sx
from benchmarks.paper import printed, strengths
from benchmarks.paper.common import (
    ORDERS,
    RHO,
    WINDOW,
    adapted,
    estimate_rho,
    key,
    markdown,
    mean_and_error,
    root_mean,
    save,
)
from smoothax import research

REPLICATIONS = 1000
SIZES = np.array([50, 100, 200, 400, 800, 1600])


class Rate(NamedTuple):
    """A quantity at each of `SIZES`: measured, its standard error, and by first-order theory."""

    values: np.ndarray
    errors: np.ndarray
    predicted: np.ndarray

    def line(self) -> tuple[float, float, float]:
        """The slope and intercept of the log-log regression, and the slope's standard error."""
        weights = np.linalg.pinv(np.vander(np.log(SIZES), 2))
        slope, intercept = weights @ np.log(self.values)
        return slope, intercept, np.linalg.norm(weights[0] * self.errors / self.values)


def run(replications: int, folder: Path) -> str:
    estimates = np.array([_estimates(n, replications) for n in tqdm(SIZES, "figure2")])
    y = strengths.noisy_sinusoids("figure2 curves", estimates.size).reshape(*estimates.shape, -1)
    variance = research.sandwich(research.gamma(sx.AR1(RHO)), 2 * np.eye(len(ORDERS))).item()

    rates = {"RMSE": Rate(*root_mean((estimates - RHO) ** 2), np.sqrt(variance / SIZES))}
    for name, candidate in strengths.CANDIDATES.items():
        measured, sensitivity = map(np.asarray, _discrepancies(y, estimates, candidate()))
        predicted = sensitivity.mean() * variance / SIZES
        rates[f"Δ, {name} strengths"] = Rate(*mean_and_error(measured), predicted)

    figure = Figure((8, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    _draw(left, rates["RMSE"], "RMSE of the estimate of ρ", "√(V/n)")
    _draw(right, rates["Δ, oracle strengths"], "Δ at the oracle strengths", "tr(LᵀLV)/(nd)")
    save(figure, folder, "figure2")

    slopes = (
        [name, printed.FIGURE_2[name != "RMSE"], "{0:.3f} ± {2:.3f}".format(*rate.line())]
        for name, rate in rates.items()
    )
    ratios = (
        [name, *map("{:.2f} ± {:.2f}".format, values / predicted, errors / predicted)]
        for name, (values, errors, predicted) in rates.items()
    )
    return "\n\n".join(
        [
            f"{strengths.describe()}\n- V is {variance:.4f}.",
            markdown(["Slope of", "Paper", "Ours"], slopes),
            markdown(["Measured / predicted", *(f"n = {n}" for n in SIZES)], ratios),
        ]
    )


def _estimates(n: int, replications: int) -> np.ndarray:
    # Gaps pad every sample to the largest size, so that all sizes share one compilation.
    samples = sx.AR1(RHO).sample(key("figure2", n), (replications, SIZES[-1], WINDOW))
    return estimate_rho(jnp.where(np.arange(SIZES[-1])[:, None] < n, samples, np.nan))


@jax.jit
def _discrepancies(y: jax.Array, estimates: jax.Array, mix: jax.Array) -> tuple[jax.Array, ...]:
    """For each curve, ‖S(estimate) y − S(ρ) y‖² / d and ‖L(y)‖² / d."""
    plugin = jax.vmap(jax.vmap(lambda y, rho: sx.smooth(y, 1.0, adapted(rho, mix))))(y, estimates)
    exact = sx.smooth(y, 1.0, adapted(RHO, mix))
    columns = sx.sensitivity(y, 1.0, adapted(RHO, mix))
    return jnp.mean((plugin - exact) ** 2, -1), jnp.mean(columns[..., 0] ** 2, -1)


def _draw(axes: Axes, rate: Rate, label: str, formula: str) -> None:
    slope, intercept, _ = rate.line()
    low, high = rate.values - 1.96 * rate.errors, rate.values + 1.96 * rate.errors
    axes.fill_between(SIZES, low, high, alpha=0.25, linewidth=0)
    axes.loglog(SIZES, rate.values, "o", label="measured, with 95% band")
    axes.loglog(SIZES, np.exp(intercept) * SIZES**slope, "C0--", label=f"fitted slope {slope:.3f}")
    axes.loglog(SIZES, rate.predicted, "k:", label=f"predicted, {formula}")
    axes.set_xticks(SIZES, map(str, SIZES))
    axes.set_xticks([], minor=True)
    axes.set(xlabel="Calibration sample size n", ylabel=label)
    axes.legend(frameon=False, fontsize=9)
