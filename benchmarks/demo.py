"""The main job on real data: calibrate the noise, choose alpha, and smooth 1,629 spectra.

The infrared spectra of a fermentation are from Cabaneros Lopez et al., as shipped with chemotools.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from chemotools.datasets import load_fermentation_test

import smoothax as sx

CHANNELS = slice(400, 1010)  # outside these the detector gives wild noise, or zeros
PICTURE = Path("build/demo.png")


def twice(label: str, function: Callable[[], Any]) -> Any:
    """Run a step, and then again to show its time without compilation."""
    seconds, result = [], None
    for _ in range(2):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    print(f"\n{label}: {1e3 * seconds[1]:.1f} ms ({seconds[0]:.1f} s the first time, compiling)")
    return result


def noise_samples(spectra: np.ndarray) -> np.ndarray:
    """Differences of consecutive spectra, in which the signal cancels but for a slow drift.

    The pairs do not overlap, so that the differences are independent. The drift is a smooth curve
    in each difference, which a stiff smoother takes out.
    """
    pairs = len(spectra) // 2
    differences = (spectra[1::2][:pairs] - spectra[::2][:pairs]) / np.sqrt(2)
    return differences - np.asarray(sx.smooth(differences, sx.alpha_for_period(100)))


def main() -> None:
    table = load_fermentation_test()[0].iloc[:, CHANNELS]
    wavenumbers, spectra = table.columns.to_numpy(float), table.to_numpy()
    print(f"{len(spectra):,} spectra of {len(wavenumbers)} channels; back end: {sx.backend()}")

    samples = noise_samples(spectra)
    weights = samples.var() / samples.var(axis=0)  # some channels are noisier than others
    calibration = twice("Calibrate", lambda: sx.calibrate(samples * np.sqrt(weights)))
    print(calibration)
    noise = calibration.noise
    with np.printoptions(precision=3, suppress=True):
        print(f"\nAdapted stencils of orders 2 and 3:\n{np.asarray(sx.stencils(noise, 3))[2:]}")

    penalty = sx.Penalty((2, 3), noise=noise)
    result = twice(
        "Choose alpha per curve", lambda: sx.fit(spectra, penalty, noise=noise, weights=weights)
    )
    print(result)
    twice(
        "Smooth at those alphas", lambda: sx.smooth(spectra, result.alpha, penalty, weights=weights)
    )

    figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
    middle, values = len(spectra) // 2, np.asarray(result.values)
    axes[0].plot(wavenumbers, spectra[middle], color="C1", linewidth=0.8, label="measured")
    axes[0].plot(wavenumbers, values[middle], linewidth=1.2, label="smoothed")
    axes[0].set(
        xlim=(1560, 1780),
        title="Part of one spectrum",
        xlabel="Wavenumber, 1/cm",
        ylabel="Absorbance",
    )
    axes[0].legend(frameon=False)
    for i in range(0, len(values), 40):
        axes[1].plot(wavenumbers, values[i], color=plt.cm.viridis(i / len(values)), linewidth=0.7)
    axes[1].set(title="Smoothed, from first (dark) to last", xlabel="Wavenumber, 1/cm")
    usable = np.asarray(result.status) == sx.Status.OK  # the last three spectra are blank
    axes[2].plot(np.flatnonzero(usable), np.asarray(result.alpha)[usable], ".", markersize=2)
    axes[2].set(title="The chosen alpha", xlabel="Spectrum")
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=100)
    print(f"\nSaved {PICTURE}")


if __name__ == "__main__":
    main()
