"""How often `fit` and `denoise` leave curves worse than they were, and whether they say so.

    python -m benchmarks.harm [fit] [denoise] [--batches N]

The batches come from the simulator that `denoise` was trained on, with a seed of their own. Those
with no noise at all are passed over. A batch is harmed if its squared error is over twice the raw
data's, and silently so if the same holds for those of its curves whose status is OK.

The simulator's noise goes down to 10⁻⁴ of the signal's size. A rough signal that is taken for noise
then gives a huge ratio.
"""

import argparse
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

import smoothax as sx
from training.recordings import Recording, recording

SHAPES = (1, 12), (12, 24), (1, 45), (24, 45), (1, 100), (6, 100), (1, 300), (4, 500), (1, 2000)
SEED = 2026


class Outcome(NamedTuple):
    ratio: float  # of the squared error to the raw data's
    silent_ratio: float  # the same for the curves whose status is OK
    unresolved: float  # the share of the curves
    covered: float  # the share of the truth inside the 95% band


def batches(shape: tuple[int, int], count: int, seed: int = SEED) -> Iterator[Recording]:
    rng = np.random.default_rng([seed, *shape])
    while count:
        batch = recording(rng, *shape)
        if np.any(batch.y != batch.truth):
            count -= 1
            yield batch


def outcome(verb: Callable[[np.ndarray], sx.Fit], batch: Recording) -> Outcome:
    result = verb(batch.y)
    errors, status = np.asarray(result.values) - batch.truth, np.asarray(result.status)
    ours, raw = np.sum(errors**2, -1), np.sum((batch.y - batch.truth) ** 2, -1) + 1e-12
    ok = status == sx.Status.OK
    return Outcome(
        ratio=ours.sum() / raw.sum(),
        silent_ratio=ours[ok].sum() / raw[ok].sum() if ok.any() else 0.0,
        unresolved=np.mean(status == sx.Status.UNRESOLVED),
        covered=np.mean(np.abs(errors) < 1.96 * np.asarray(result.stderr())),
    )


def row(label: str, outcomes: list[Outcome]) -> None:
    ratio, silent_ratio, unresolved, covered = np.array(outcomes).T
    silent = np.minimum(ratio, silent_ratio)
    cells = [label, f"{len(ratio):,}", np.sum(ratio > 2), np.sum(silent > 2), f"{silent.max():.1f}"]
    cells += [f"{unresolved.mean():.1%}", f"{covered.mean():.1%}"]
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description="Count the simulated batches that are harmed.")
    parser.add_argument("verbs", nargs="*", default=["fit", "denoise"])
    parser.add_argument("--batches", type=int, default=10_000)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.verbs:
        columns = "Batches | Harmed | Silently | Worst silent ratio | Curves unresolved | Coverage"
        print(f"\n| `{name}` | {columns} |\n|{'---|' * 7}")
        everything = []
        for k, shape in enumerate(SHAPES):
            count = len(range(k, options.batches, len(SHAPES)))
            found = [outcome(getattr(sx, name), batch) for batch in batches(shape, count)]
            row(" × ".join(f"{size:,}" for size in shape), found)
            everything += found
        row("All", everything)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
