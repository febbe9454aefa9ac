"""One function for each set. It is given its packages' folders, and its docstring describes it."""

import csv
import gzip
import re
import subprocess
import zipfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
from astropy.io import fits
from PIL import Image

from benchmarks.unseen.packages import Package
from benchmarks.unseen.truths import Curves, from_repeats, joined, with_noise

Builder = Callable[..., Curves]
SETS: dict[Builder, tuple[Package, ...]] = {}


def source(*packages: Package) -> Callable[[Builder], Builder]:
    def register(builder: Builder) -> Builder:
        SETS[builder] = packages
        return builder

    return register


def find(root: Path, pattern: str) -> list[Path]:
    return sorted(root.rglob(pattern))


@source(Package("dtscalibration", "3.1.0", "sdist", "BSD-3", "B. des Tombe, B. Schilperoort"))
def fibre_temperature(root: Path) -> Curves:
    """Temperature along 100 m of optical fibre: 2 sweeps against 4."""
    tables = [
        np.loadtxt(re.findall(r"<data>\s*(.*?)\s*</data>", path.read_text()), delimiter=",")
        for path in find(root, "double_ended2/*.xml")
    ]
    metres = tables[0][:, 0]
    return from_repeats(np.array(tables)[:, (metres > 0) & (metres < 100), 5], 2, "offset")


@source(Package("ramanchada2", "1.5.0", "wheel", "MIT", "FNMT, CHARISMA project, IDEAconsult"))
def raman(root: Path) -> Curves:
    """Raman spectra at the lowest laser power, each less its own dark frame: 2 against 3."""
    spectra = []
    for path in find(root, "FNMT-B_BW785/twinning/*Probe_20(*.txt"):
        table = path.read_text("latin1").split("Pixel;")[1].replace(",", ".")
        spectra.append(np.loadtxt(table.splitlines()[1:], delimiter=";", usecols=7))
    return from_repeats(np.array(spectra), 2, "gain and offset")


@source(Package("skultrafast", "4.2", "wheel", "BSD-3", "T. Stensitzki"))
def pump_probe(root: Path) -> Curves:
    """Infrared pump-probe kinetics in 3 windows and 2 polarisations: 2 scans against 5 or 6."""
    with np.load(find(root, "messpyv1_data.npz")[0]) as file:
        delays = file["t"]
        scans = file["data"][:, np.isfinite(delays) & (delays > delays[0]), 16, 1]
    return joined(from_repeats(window.T[turn::2], 2) for window in scans for turn in (0, 1))


@source(Package("spec2nexus", "2021.2.8", "wheel", "CC BY 4.0", "P. Jemian"))
def xray_fluorescence(root: Path) -> Curves:
    """X-ray fluorescence of iron oxide, below the iron edge: 12 spectra against 108."""
    lines = find(root, "mca_spectra_example.dat")[0].read_text().splitlines()
    spectra = [line.removeprefix("@A1") for line in lines if line.startswith("@A1")]
    return from_repeats(np.loadtxt(spectra[:120]), 12)


@source(Package("lecroyscope", "1.0.0", "sdist", "BSD-3", "L. A. Obis Aparicio"))
def oscilloscope(root: Path) -> Curves:
    """A pulse on an oscilloscope: 5 triggers against 15."""
    samples = find(root, "pulse_sequence.trc")[0].read_bytes()[-2 * 20 * 502 :]
    return from_repeats(np.frombuffer(samples, "<i2").reshape(20, 502), 5)


@source(Package("pint-pulsar", "1.1.8", "wheel", "BSD", "PINT developers, Fermi LAT"))
def pulsar(root: Path) -> Curves:
    """Gamma rays from PSR J0030+0451 by phase, dealt into 16 exposures: 4 against 12."""
    phases = np.asarray(fits.getdata(find(root, "J0030+0451_P8*.fits")[0], 1))["PULSE_PHASE"]
    return from_repeats(_histograms(phases, 16, np.linspace(0, 1, 129)), 4)


@source(Package("fcsparser", "0.2.8", "wheel", "MIT", "E. Yurtsev"))
def cytometry(root: Path) -> Curves:
    """Flow cytometry's forward scatter, dealt into 32 histograms: 8 against 24."""
    data = find(root, "facs_diva_test.fcs")[0].read_bytes()
    events = np.frombuffer(data, ">f4", 83411 * 12, offset=3325).reshape(-1, 12)
    edges = 1024 * np.arange(256)  # leaves out the last bin, which holds the saturated events
    return from_repeats(_histograms(events[:, 1], 32, edges), 8)


def _histograms(events: np.ndarray, count: int, edges: np.ndarray) -> np.ndarray:
    return np.array([np.histogram(events[first::count], edges)[0] for first in range(count)])


@source(Package("r-cran-luminescence", "0.9.21-1", "deb", "GPL-3", "Bayreuth Luminescence Lab"))
def glow_curves(root: Path) -> Curves:
    """Thermoluminescence of 8 quartz aliquots after a test dose: 2 cycles against 5."""
    script = """
        load(commandArgs(TRUE))
        about <- attr(CWOSL.SAR.Data, "METADATA")
        for (aliquot in 1:8) {
          chosen <- about$POSITION == aliquot & about$SET == 5
          cat(unlist(attr(CWOSL.SAR.Data, "DATA")[chosen]), "\\n")
        }
    """
    path = find(root, "ExampleData.BINfileData.rda")[0]
    table = subprocess.check_output(["Rscript", "-", path], input=script, text=True)
    aliquots = np.loadtxt(table.splitlines()).reshape(8, 7, 250)
    return joined(from_repeats(cycles, 2, "gain and offset") for cycles in aliquots)


@source(Package("jscatter", "1.9.0.5", "wheel", "GPL-3", "R. Biehl"))
def diffraction_rings(root: Path) -> Curves:
    """Adjacent pixel rows across X-ray diffraction rings, from 60 pixels out: 3 against 7."""
    image = np.asarray(Image.open(find(root, "calibration.tiff")[0]))
    return from_repeats(image[503:513, 243 + 60 :], 3)  # the beam is at (507.7, 243.5)


@source(Package("nitime", "0.12.1", "wheel", "BSD", "NIPY developers"))
def mri_profiles(root: Path) -> Curves:
    """Four lines through the slices of a functional MRI series: 8 volumes against 31."""
    data = gzip.decompress(find(root, "fmri1.nii.gz")[0].read_bytes())
    volumes = np.frombuffer(data, "<i2", 40 * 1800, offset=352).reshape(40, 18, 10, 10)
    return joined(
        from_repeats(volumes[1:, :, row, column], 8) for row in (3, 6) for column in (3, 6)
    )


@source(Package("bluepyefe", "2.3.63", "sdist", "LGPL-3", "Blue Brain Project/EPFL"))
def action_potentials(root: Path) -> Curves:
    """A neuron's voltage as it starts to fire, plus noise from another recording's current."""

    def sweeps(pattern: str) -> np.ndarray:
        files = find(root, pattern)
        return np.array([np.fromfile(path, ">f4", 12000, offset=384) for path in files], float)

    return with_noise(sweeps("B6_Ch3_*.ibw")[:, 2000:5000], sweeps("B8_Ch0_*.ibw")[:, 4000:7000])


@source(Package("curveball", "0.3.0", "wheel", "MIT", "Y. Ram"))
def bacterial_growth(root: Path) -> Curves:
    """Three cultures' mean growth over 30 wells or more, plus noise from another plate's blanks."""
    readings = defaultdict(list)
    with (root / "data/Tecan_210115.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            readings[row["Strain"]].append(float(row["OD"]))
    means = [np.reshape(readings[strain], (-1, 52)).mean(0) for strain in ("G", "R", "RG")]
    lines = (root / "data/Spectramax_growth_curve.txt").read_text("latin1").splitlines()
    wells = np.loadtxt(lines[3:484], usecols=range(2, 98)).T
    blanks = wells[wells.max(1) < 0.1]
    return with_noise(np.tile(means, (5, 1)), blanks[:, -52:])


@source(
    Package("spm1d", "0.4.55", "wheel", "GPL-3", "Pataky et al. (2008)"),
    Package("nanite", "4.2.3", "sdist", "GPL-3", "P. Müller, S. Abuhattum"),
)
def ground_force(steps: Path, cantilever: Path) -> Curves:
    """Ground reaction forces of 20 steps, plus noise from a force microscope out of contact."""
    forces = np.load(find(steps, "ex_grf_subj000.npy")[0])[::3].astype(float)
    with zipfile.ZipFile(find(cantilever, "*reference-points.jpk-force-map")[0]) as archive:
        deflection = archive.read("index/109/segments/0/channels/vDeflection.dat")
    return with_noise(forces, np.frombuffer(deflection, ">i4", forces.size).reshape(forces.shape))


@source(Package("obspy", "1.5.2", "wheel", "LGPL-3", "ObsPy Development Team"))
def earthquake(root: Path) -> Curves:
    """Three components of a local earthquake, plus the station's noise from before it."""
    traces = np.array([np.loadtxt(path) for path in find(root, "loc_RJOB20050801145719850.?")])
    return with_noise(traces[:, 5800:7800], traces[:, :2000])
