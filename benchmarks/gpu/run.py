"""On a machine with a GPU: check each call against the CPU's result, and time both.

    python -m benchmarks.gpu.run [curves] [points]

It exits with 1 if a result differs. With no GPU it rehearses: the forms that a GPU would take run
on the CPU, and their times mean nothing.
"""

import sys
from typing import Any

import jax
import numpy as np

from benchmarks.gpu.work import MAIN, MORE, Work
from benchmarks.timing import Timing, machine, once
from smoothax._banded._backends import override

# Of the root mean square difference, over that of the result. Where a call chooses something, a
# near tie may go either way in float32.
TOLERANCE, WITH_CHOICES = 1e-4, 1e-2


def inputs(shape: tuple[int, int], gaps: bool) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    y = np.sin(np.linspace(0, 6 * np.pi, shape[1])) + 0.2 * rng.standard_normal(shape, np.float32)
    if gaps:
        y[rng.random(shape, np.float32) < 0.1] = np.nan
    return y.astype(np.float32), np.geomspace(10, 1e4, shape[0], dtype=np.float32)


def run(work: Work, arrays: Any, device: Any, backend: str | None) -> Timing:
    with jax.default_device(device), override(backend):
        arrays, function = jax.device_put(arrays, device), jax.jit(work.function)
        result, first = once(lambda: function(*arrays))
        return Timing(result, first, min(once(lambda: function(*arrays))[1] for _ in range(2)))


def difference(found: Any, wanted: Any) -> float:
    pairs = zip(*(map(np.asarray, jax.tree.leaves(a)) for a in (found, wanted)), strict=True)
    return np.max([np.sqrt(np.mean((a - b) ** 2) / np.mean(b**2)) for a, b in pairs])


def compare(rows: dict[str, Work], shape: tuple[int, int]) -> bool:
    """Print a line for each, and return whether all agree."""
    cpu, device, agree = jax.devices("cpu")[0], jax.devices()[0], True
    for name, work in rows.items():
        arrays = inputs(shape, work.gaps)
        ours = run(work, arrays, device, "parallel" if device == cpu else None)
        reference = run(work, arrays, cpu, None)
        error = difference(ours.result, reference.result)
        agree &= (close := bool(error < (WITH_CHOICES if work.chooses else TOLERANCE)))
        times = f"{1e3 * ours.warm:,.1f} | {1e3 * reference.warm:,.1f} | {ours.first:.0f}"
        print(f"| {name} | {error:.0e}{'' if close else ', TOO LARGE'} | {times} |", flush=True)
    return agree


if __name__ == "__main__":
    given = [int(size) for size in sys.argv[1:]]
    count, d = given + [20_000, 1000][len(given) :]
    print(machine(), f"; {count:,} × {d:,} in float32", sep="")
    if jax.default_backend() == "cpu":
        print("JAX finds no GPU, so this is a rehearsal.")
    print("\n| Work | Difference | Device, ms | CPU, ms | First call on the device, s |")
    print("|---" * 5 + "|")
    long = {"One curve of 10⁵ points": MAIN["Alpha per curve"]}
    sys.exit(not (compare(MAIN | MORE, (count, d)) & compare(long, (1, 100_000))))
