"""Draw docs/images/real.png from a folder that `benchmarks.unseen` has built.

    python -m benchmarks.unseen.picture FOLDER

It shows a third of the first curve of `fibre_temperature`, a set on which the score of `denoise`
is near its median. The data are dtscalibration's (BSD-3), by Bas des Tombe and Bart Schilperoort.
"""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import smoothax as sx
from benchmarks import peers
from benchmarks.pictures import ROOT, STYLE, save
from benchmarks.recordings import Recording

METRES_PER_POINT = 0.127
SHOWN = slice(146, 396)


def draw(one: Recording) -> None:
    methods = {
        "Savitzky–Golay at its best window": peers.savitzky_golay(one.y, one.score),
        "Wavelet shrinkage": peers.wavelets(one.y),
        "sx.denoise": np.asarray(sx.denoise(one.y).values),
    }
    x = METRES_PER_POINT * np.arange(one.y.shape[1])[SHOWN]
    figure, panels = plt.subplots(1, 3, sharey=True, figsize=(10, 3))
    for panel, (title, z), colour in zip(panels, methods.items(), ("C1", "C2", "C0"), strict=True):
        panel.plot(x, one.y[0, SHOWN], ".", color="0.7", markersize=3, label="One sweep")
        panel.plot(x, one.truth[0, SHOWN], "k", linewidth=0.5, label="Mean of 4 others")
        panel.plot(x, z[0, SHOWN], colour, linewidth=1.4)
        panel.set(title=title, xlabel="Distance along an optical fibre (m)", ylim=(12, 19.3))
    panels[0].set_ylabel("Temperature (°C)")
    panels[-1].legend(loc="upper right", fontsize=8, handlelength=1, borderaxespad=0)
    save(figure, ROOT / "docs/images/real.png")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description="Draw the README's picture of real data.")
    parser.add_argument("folder", type=Path, help="holds fibre_temperature.npz")
    path = parser.parse_args().folder / "fibre_temperature.npz"
    with np.load(path) as file, plt.rc_context(STYLE):
        draw(Recording(path.stem, file["y"], file["truth"], float(file["floor"]), best=1.0))
