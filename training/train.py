"""Train the network of `denoise` on simulated curves, and write its parameters into the package.

python -m training.train [--steps N] [--seed N] [--state FILE] [--output FILE] [--warm]

The state is saved as it goes, and a later run with the same file goes on from there.
With `--warm` a new run starts from the shipped parameters. Give it a seed of its own.
"""

import argparse
import collections
import functools
import multiprocessing
import os
import time
from concurrent.futures import Future, ProcessPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

from smoothax._denoising import _network
from smoothax._denoising._features import LEVEL_FEATURES, POINT_FEATURES
from smoothax._denoising._network import Parameters
from training.lessons import SHARES, lesson
from training.loss import loss

Figures = dict[str, jax.Array]
State = tuple[Parameters, Parameters, optax.OptState]

STEPS = 50_000
WIDTHS = dict(zip(_network.STAGES, (24, 32, 48), strict=True))
RATE, WARM_UP, COOLING = 4e-3, 200, 0.55  # the rate falls to 0 over the last share of the steps
SAVED_EVERY = 500
OPTIMISER = optax.contrib.muon(1.0, weight_decay=0.02, adam_weight_decay=0.0)


def initial(seed: int) -> Parameters:
    rng, found = np.random.default_rng(seed), {}

    def matrix(name: str, rows: int, columns: int, gain: float = 1.0) -> None:
        found[name] = gain * rng.standard_normal((rows, columns)) / np.sqrt(rows)

    fine, middle, coarse = WIDTHS.values()
    for (stage, width), above in zip(WIDTHS.items(), (middle, coarse, coarse), strict=True):
        matrix(f"{stage}.points", 2 * POINT_FEATURES, width)
        matrix(f"{stage}.curve", LEVEL_FEATURES, width, 0.5)
        matrix(f"{stage}.pool", width, 2 * width)
        matrix(f"{stage}.context", 2 * width, width, 0.3)
        matrix(f"{stage}.up", above, 2 * width, 0.7)
        matrix(f"{stage}.local", width, 4, 0.01)
        matrix(f"{stage}.whole", width, 11, 0.01)
        found[f"{stage}.bias"] = np.zeros(width)
        for block in ("encoder", "decoder", "refiner")[: 3 if stage == "coarse" else 2]:
            matrix(f"{stage}.{block}.taps", 3 * width, width)
            matrix(f"{stage}.{block}.mix", width, width, 0.5)
            found[f"{stage}.{block}.bias"] = np.zeros(width)
    matrix("middle.down", 2 * fine, middle, 0.7)
    matrix("coarse.entry", 2 * middle, coarse, 0.7)
    matrix("coarse.down", 2 * coarse, coarse, 0.7)
    return {name: jnp.asarray(value, np.float32) for name, value in found.items()}


@functools.partial(jax.jit, static_argnums=2)
def gradient(parameters: Parameters, *given: object) -> tuple[Parameters, Figures]:
    """Clipped, so that one odd curve cannot decide a step."""
    found, figures = jax.grad(loss, has_aux=True)(parameters, *given)
    norm = optax.tree.norm(found)
    clipped = jax.tree.map(lambda g: jnp.where(jnp.isfinite(norm), g / (1 + norm / 5), 0), found)
    return clipped, figures | {"failed": 1.0 - jnp.isfinite(norm), "norm": jnp.nan_to_num(norm)}


@jax.jit
def update(
    parameters: Parameters, state: optax.OptState, gradients: list[Parameters], rate: float
) -> tuple[Parameters, optax.OptState]:
    total = jax.tree.map(lambda *parts: sum(map(jnp.multiply, SHARES, parts)), *gradients)
    moves, state = OPTIMISER.update(total, state, parameters)
    # The outputs are summed over the levels, so their matrices take smaller steps.
    slow = {k: 0.25 if k.endswith(("local", "whole")) else 1 for k in parameters}
    return {k: v + rate * slow[k] * moves[k] for k, v in parameters.items()}, state


def save(path: Path, *arrays: np.ndarray, **named: np.ndarray) -> None:
    """Never leaves half a file."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with (partial := path.with_suffix(".partial")).open("wb") as file:
        np.savez(file, *arrays, **named)
    partial.replace(path)


def part(parameters: Parameters, seed: int, step: int, table: int) -> tuple[Parameters, Figures]:
    given, shape = lesson(seed, step, table)
    return jax.device_get(gradient(parameters, given, shape.irregular))


def take_a_core(cores: "multiprocessing.Queue[int]") -> None:
    """These programs are too small for XLA's threads, so each worker keeps to one core."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {cores.get()})


def workers() -> ProcessPoolExecutor:
    context = multiprocessing.get_context("spawn")
    free = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(2)
    cores, used = context.Queue(), sorted(free)[: 2 * len(SHARES)]
    for core in used:
        cores.put(core)
    return ProcessPoolExecutor(len(used), context, take_a_core, (cores,))


def restored(path: Path, seed: int, start: State) -> tuple[int, State]:
    if not path.exists():
        return 0, start
    structure = jax.tree.structure(start)
    with np.load(path) as stored:
        if stored["seed"] != seed:
            raise SystemExit(f"{path} holds a run with another seed. Delete it, or use --state.")
        leaves = [stored[f"arr_{k}"] for k in range(structure.num_leaves)]
        return int(stored["done"]), structure.unflatten(leaves)


def train(steps: int, seed: int, path: Path, warm: bool = False) -> Parameters:
    """A gradient is taken at the parameters of one step before, so that no worker waits."""
    start = jax.tree.map(jnp.asarray, _network.trained()) if warm else initial(seed)
    done, (parameters, before, state) = restored(path, seed, (start, start, OPTIMISER.init(start)))
    log, began = collections.defaultdict(list), time.time()
    with workers() as pool:

        def ordered(step: int, at: Parameters) -> list[Future[tuple[Parameters, Figures]]]:
            at = jax.device_get(at)
            return [pool.submit(part, at, seed, step, table) for table in range(len(SHARES))]

        coming = ordered(done, before)
        for step in range(done, steps):
            due, coming, before = coming, ordered(step + 1, parameters), parameters
            gradients, figures = zip(*(future.result() for future in due), strict=True)
            rate = RATE * min((step + 1) / WARM_UP, 1, (1 - step / steps) / COOLING)
            parameters, state = update(parameters, state, list(gradients), rate)
            for name in figures[0]:
                log[name].append([each[name] for each in figures])
            if (step + 1) % SAVED_EVERY == 0 or step + 1 == steps:
                save(path, *jax.tree.leaves((parameters, before, state)), done=step + 1, seed=seed)
                means = (f"{name} {np.nanmean(rows, 0).round(3)}" for name, rows in log.items())
                print(step + 1, f"{time.time() - began:.0f} s", *means, sep=", ", flush=True)
                log.clear()
    return parameters


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--state", type=Path, default=Path("build/training.npz"))
    shipped = Path(_network.__file__).with_name("parameters.npz")
    parser.add_argument("--output", type=Path, default=shipped)
    parser.add_argument("--warm", action="store_true")
    options = parser.parse_args()
    save(options.output, **train(options.steps, options.seed, options.state, options.warm))


if __name__ == "__main__":
    main()
