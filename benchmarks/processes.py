"""What takes a new process to measure: first calls, and memory.

python -m benchmarks.processes [first_call] [readme] [shapes] [padding] [scaling] [memory]
"""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import machine, once

_FRESH = """
import pathlib, re, time, jax, numpy as np, smoothax as sx
from benchmarks.timing import once
jax.config.update("jax_enable_x64", True)
status, reset = pathlib.Path("/proc/self/status"), pathlib.Path("/proc/self/clear_refs")
def peak():  # on Linux only
    if not reset.exists(): return np.nan
    return 1024 * int(re.search(r"VmHWM:\\s*(\\d+)", status.read_text())[1])
wave = np.sin(np.linspace(0, 20, {shape}[1]))
y = jax.jit(lambda key: 0.2 * jax.random.normal(key, {shape}) + wave)(jax.random.key(0))
{setup}
call = lambda: {call}
jax.block_until_ready(y)
time.sleep(1)  # until the memory that made y has been given back
if reset.exists(): reset.write_text("5")
before = peak()
first = once(call)[1]
top = peak()
print(first, min(once(call)[1] for _ in range(3)), top - before, top)
"""
_IMPORT = "import time; start = time.perf_counter(); import jax; print(time.perf_counter() - start)"
_SHAPES = """
import time, numpy as np, smoothax as sx
rng = np.random.default_rng(0)
for n, d in zip(rng.integers(1, 50, 40), rng.integers(200, 2000, 40)):
    y = np.sin(np.arange(d) / 20) + rng.normal(0, 0.2, (n, d))
    start = time.perf_counter()
    sx.denoise(y).values.block_until_ready()
    print(time.perf_counter() - start)
"""


def output(code: str, backend: str = "", folder: str = "") -> bytes:
    """Of a new process, whose stored programs are those in the folder; by default, none."""
    with tempfile.TemporaryDirectory() as empty:
        settings = {"SMOOTHAX_CACHE_DIR": folder or empty}
        settings |= {"SMOOTHAX_BACKEND": backend} if backend else {}
        return subprocess.check_output([sys.executable, "-c", code], env=os.environ | settings)


def fresh(
    call: str, shape: tuple[int, int], backend: str = "", setup: str = "", folder: str = ""
) -> list[float]:
    """In a new process: the first call's seconds, a warm call's, and the host's peak memory in
    bytes: what the call added, and in all."""
    code = _FRESH.format(call=call, shape=shape, setup=setup)
    return list(map(float, output(code, backend, folder).split()))


@functools.cache
def import_time() -> float:
    return float(np.median([float(output(_IMPORT)) for _ in range(5)]))


def cell(seconds: float) -> str:
    return f"{seconds:.2f} s, {seconds / import_time():.1f}×"


def first_call() -> None:
    """One process with nothing stored, and the median of three later ones."""
    print(f"\n`import jax` takes {import_time():.2f} s.")
    print("\n| First call | Shape | Nothing stored | Stored | Warm, s |\n|---|---|---|---|---|")
    for call, shape in (
        ("sx.smooth(y, 100.0)", (1000, 1000)),
        ("sx.fit(y, noise=sx.AR1(0.6))", (1000, 1000)),
        ("sx.fit(y)", (1, 1000)),
        ("sx.fit(y)", (1000, 1000)),
        ("sx.denoise(y)", (1, 1000)),
        ("sx.denoise(y)", (9, 800)),
        ("sx.denoise(y)", (1000, 1000)),
    ):
        with tempfile.TemporaryDirectory() as folder:
            cold, *later = (fresh(call, shape, folder=folder) for _ in range(4))
        stored, warm = np.median(later, 0)[:2]
        size = f"{shape[0]:,} × {shape[1]:,}"
        print(f"| `{call}` | {size} | {cell(cold[0])} | {cell(stored)} | {warm:.3f} |", flush=True)


def readme() -> None:
    """The whole process, with its imports."""
    example = Path("README.md").read_text().split("```python")[1].split("```")[0]
    print("\n| The README's example | Nothing stored | Stored |\n|---|---|---|")
    for backend in ("native", "portable"):
        with tempfile.TemporaryDirectory() as folder:
            run = functools.partial(output, example, backend, folder)
            cold, *later = (once(run)[1] for _ in range(4))
        print(f"| {backend} | {cell(cold)} | {cell(float(np.median(later)))} |", flush=True)


def shapes() -> None:
    """`denoise` of 1 to 49 curves of 200 to 1,999 points, with nothing stored."""
    times = list(map(float, output(_SHAPES).split()))
    print(f"\n40 shapes take {sum(times):.0f} s: {sum(times) / times[0]:.1f}× the first.")


def padding() -> None:
    """Warm calls on NumPy, which is padded, and on a JAX array, which is not."""
    print("\n| Warm call | Shape | Padded, ms | Not, ms |\n|---|---|---|---|")
    for verb in ("fit", "denoise"):
        for shape in ((9, 800), (33, 520)):
            setups = "y = np.array(y)", ""
            times = (f"{1e3 * fresh(f'sx.{verb}(y)', shape, setup=s)[1]:.1f}" for s in setups)
            print(f"| `{verb}` | {shape[0]} × {shape[1]} | {' | '.join(times)} |", flush=True)


def scaling() -> None:
    print("\n| Call | From | To | Time | Added memory |\n|---|---|---|---|---|")
    for call, shape in (
        ("sx.smooth(y, 100.0)", (5000, 1000)),
        ("sx.fit(y, noise=sx.White())", (2000, 1000)),
        ("sx.denoise(y, noise=sx.White())", (500, 1000)),
    ):
        base = fresh(call, shape)
        for larger in ((shape[0], 10 * shape[1]), (10 * shape[0], shape[1])):
            found = fresh(call, larger)
            sizes = " | ".join(f"{n:,} × {d:,}" for n, d in (shape, larger))
            print(
                f"| `{call}` | {sizes} | {found[1] / base[1]:.1f}× | {found[2] / base[2]:.1f}× |",
                flush=True,
            )


def memory() -> None:
    print("\n| Peak memory, MB | Input | Added by the call | Whole process |\n|---|---|---|---|")
    for call, shape, backend in (
        ("sx.smooth(y, 100.0)", (1, 10**7), ""),
        ("sx.smooth(y, 100.0)", (1, 10**7), "portable"),
        ("sx.fit(y)", (30_000, 1000), ""),
        ("sx.denoise(y)", (30_000, 1000), ""),
    ):
        sizes = 8 * shape[0] * shape[1], *fresh(call, shape, backend)[2:]
        figures = " | ".join(f"{size / 1e6:,.0f}" for size in sizes)
        print(f"| `{call}`, {shape[0]:,} × {shape[1]:,} {backend} | {figures} |", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (first_call, readme, shapes, padding, scaling, memory)}
    print(machine())
    for name in sys.argv[1:] or parts:
        parts[name]()
