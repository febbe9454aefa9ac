"""The main jobs on real data: smooth 1,629 spectra under calibrated noise, and denoise a recording.

The infrared spectra of a fermentation are from Cabaneros Lopez et al., as shipped with chemotools.
The membrane potential is from Matplotlib's sample data. No noise is added to either.
"""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from chemotools.datasets import load_fermentation_test
from matplotlib import cbook

import smoothax as sx

CHANNELS = slice(400, 1010)  # outside these the detector gives wild noise, or zeros
PARTS = {  # of the recording: the points, and the range to show
    "At rest, magnified": (np.arange(650, 1012), (-0.68, -0.65)),
    "A spike": (np.arange(1450, 1530), (-0.58, -0.05)),
}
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


def fermentation() -> None:
    """Calibrate the noise, adapt the stencils to it, and choose each spectrum's alpha."""
    spectra = load_fermentation_test()[0].to_numpy()[:, CHANNELS]
    print(f"{len(spectra):,} spectra of {spectra.shape[1]} channels; back end: {sx.backend()}")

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


def recording() -> None:
    """One alpha must leave the rest rough or blunt the spikes. A profile does neither."""
    y = np.fromfile(cbook.get_sample_data("membrane.dat", asfileobj=False), np.float32)
    denoised, fitted = twice(f"Denoise {len(y):,} points", lambda: sx.denoise(y)), sx.fit(y)
    print(denoised)
    curves = {
        f"sx.fit: {fitted.edf:,.0f} degrees of freedom": fitted.values,
        "A stiffer alpha": sx.smooth(y, sx.alpha_for_period(60, fitted.penalty), fitted.penalty),
        f"sx.denoise: {denoised.edf:,.0f} degrees of freedom": denoised.values,
    }
    figure = plt.figure(figsize=(12, 5.6), layout="constrained")
    panels = figure.subplot_mosaic("WWW;abc;ABC", height_ratios=(2, 3, 3))
    panels["W"].plot(y[:4000], color="0.55", linewidth=0.7)
    panels["W"].set(title="A membrane potential, and two parts of it", xlim=(0, 4000), yticks=[])
    for names, (label, (part, limits)) in zip(("abc", "ABC"), PARTS.items(), strict=True):
        panels["W"].axvspan(part[0], part[-1], color="C1", alpha=0.2, linewidth=0)
        panels[names[0]].set_ylabel(label)
        for name, (title, values) in zip(names, curves.items(), strict=True):
            colour = "C0" if name in "cC" else "C3"
            panels[name].plot(part, y[part], ".", color="0.55", markersize=3)
            panels[name].plot(part, np.asarray(values)[part], color=colour, linewidth=1.5)
            panels[name].set(ylim=limits, yticks=[], title=title if name.islower() else "")
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=100)
    print(f"\nSaved {PICTURE}")


if __name__ == "__main__":
    fermentation()
    recording()
