"""Build the unseen sets from their public packages, for `benchmarks.recordings` to score.

    python -m benchmarks.unseen FOLDER [SET ...]

It needs pip, Astropy and Pillow. `glow_curves` also needs Debian 12's apt-get, and `Rscript`.
The packages stay in FOLDER/packages. Several are under the GPL, so no set is shipped.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.unseen.sets import SETS, Builder


def build(builder: Builder, folder: Path) -> None:
    packages = SETS[builder]
    curves = builder(*(package.unpack(folder / "packages") for package in packages))
    about = {
        "description": builder.__doc__,
        "source": "; ".join(map(str, packages)),
        "licence": "; ".join(package.licence for package in packages),
        "credit": "; ".join(package.credit for package in packages),
    }
    path = folder / f"{builder.__name__}.npz"
    np.savez(path, y=curves.y, truth=curves.truth, floor=curves.variance.mean(), **about)
    print(f"| `{path.stem}` | {' | '.join(about.values())} |", flush=True)


def main(arguments: list[str] | None = None) -> None:
    known = {builder.__name__: builder for builder in SETS}
    parser = argparse.ArgumentParser(description="Build the unseen sets from public packages.")
    parser.add_argument("folder", type=Path, help="where the .npz files go")
    parser.add_argument("sets", nargs="*", metavar="SET", help="the default is all of them")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.sets if name not in known]:
        parser.error(f"no set is named {', '.join(unknown)}. Choose from {', '.join(known)}.")
    print("| Set | What | Source | Licence | Credit |\n|---|---|---|---|---|")
    for name in options.sets or known:
        build(known[name], options.folder)


if __name__ == "__main__":
    main()
