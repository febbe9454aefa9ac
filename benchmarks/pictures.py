"""Redraws the pictures of the manual, from the code that its pages show.

    python -m benchmarks.pictures [PAGE ...]

A page is named by its stem, such as `counts` or `spectra`. Its `python` blocks run from top to
bottom in one namespace. If they open any Matplotlib figures, the nth figure is saved as the nth
image that the page shows, so there must be as many of one as of the other. The look is set here,
which keeps it out of the examples. `architecture` is drawn by `benchmarks.engine`.
"""

import argparse
import io
import re
import runpy
import time
from contextlib import chdir
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from PIL import Image

ROOT = Path(__file__).parents[1]
STYLE = {
    "figure.figsize": (9, 3.6),
    "figure.constrained_layout.use": True,
    "axes.prop_cycle": plt.cycler(color=["#0b63b6", "#e8710a", "#188a5a", "#c5221f", "#8e5bb5"]),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.xmargin": 0.01,
    "lines.linewidth": 1.6,
    "lines.markersize": 4,
    "legend.edgecolor": "none",
}


def blocks(page: Path) -> list[str]:
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def images(page: Path) -> list[Path]:
    links = re.findall(r"!\[[^]]*\]\(([^)]+)\)", page.read_text("utf-8"))
    return [page.parent / link for link in links]


def pages() -> list[Path]:
    """Those that have examples."""
    return [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if blocks(page)]


def run(page: Path) -> tuple[dict[str, Any], dict[Path, Figure]]:
    """The names that a page's examples define, and their figures by the file that each is for."""
    plt.close("all")
    namespace: dict[str, Any] = {"__name__": "example"}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), namespace)
    figures = [plt.figure(number) for number in plt.get_fignums()]
    shown = images(page) if figures else []
    if len(figures) != len(shown):
        raise ValueError(f"{page.name} opens {len(figures)} figures and shows {len(shown)} images.")
    return namespace, dict(zip(shown, figures, strict=True))


def save(figure: Figure, path: Path) -> None:
    """With a palette, which makes the file much smaller."""
    buffer = io.BytesIO()
    figure.savefig(buffer, dpi=120)
    image = Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    image.save(path, optimize=True)


def main() -> None:
    known = {page.stem: page for page in (*pages(), ROOT / "docs/architecture.md")}
    parser = argparse.ArgumentParser(description="Redraw the pictures of the manual.")
    parser.add_argument("pages", nargs="*", metavar="PAGE", help="the default is all of them")
    names = [Path(name).stem for name in parser.parse_args().pages] or list(known)
    if unknown := [name for name in names if name not in known]:
        parser.error(f"no examples in {', '.join(unknown)}. Choose from {', '.join(known)}.")
    plt.switch_backend("agg")
    for name in names:
        start = time.perf_counter()
        if name == "architecture":
            with chdir(ROOT):
                runpy.run_module("benchmarks.engine", run_name="__main__")
        elif images(known[name]):
            with plt.rc_context(STYLE):
                for path, figure in run(known[name])[1].items():
                    save(figure, path)
        else:
            continue
        print(f"Drew {name} in {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    main()
