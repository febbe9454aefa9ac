"""Rerun the paper's experiments, and write their tables and plots to a folder."""

import argparse
import importlib
import os
import time
from pathlib import Path

EXPERIMENTS = ("figure1", "table1", "figure2", "table2", "table3", "optimum")
# The problems are small and many: optimised code and BLAS threads cost more than they save.
DEFAULTS = {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "OPENBLAS_NUM_THREADS": "1"}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(EXPERIMENTS)}; default: all")
    parser.add_argument("--replications", type=int, help="in place of each experiment's own number")
    parser.add_argument("--output", type=Path, default=Path("build/paper"), help="the folder")
    args = parser.parse_args()
    if unknown := [name for name in args.names if name not in EXPERIMENTS]:
        parser.error(f"no experiment {', '.join(unknown)}: choose from {', '.join(EXPERIMENTS)}")
    if args.replications is not None and args.replications < 3:
        parser.error("the standard errors need at least 3 replications")

    # JAX and NumPy read these when they are first imported, which is below.
    os.environ.update(DEFAULTS | dict(os.environ) | {"JAX_ENABLE_X64": "1"})
    args.output.mkdir(parents=True, exist_ok=True)
    for name in args.names or EXPERIMENTS:
        experiment = importlib.import_module(f"benchmarks.paper.{name}")
        replications = args.replications or experiment.REPLICATIONS
        wall, cpu = time.perf_counter(), time.process_time()
        tables = experiment.run(replications, args.output)
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        cost = f"{replications} replications; {wall:.0f} s wall, {cpu:.0f} s CPU."
        page = f"# {name}\n\n{tables}\n\n{cost}\n"
        (args.output / f"{name}.md").write_text(page, encoding="utf-8")
        print(page, flush=True)


if __name__ == "__main__":
    main()
