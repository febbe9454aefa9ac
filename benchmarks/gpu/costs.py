"""What the GPU path costs as compiled. It needs JAX's CUDA plug-in, and no GPU.

python -m benchmarks.gpu.costs [A100] [H100] [main] [more] [long]
"""

import sys

import jax

import smoothax as sx
from benchmarks.gpu.counting import DEVICES, cost
from benchmarks.gpu.work import MAIN, MORE, Work

TABLES = {
    "main": (MAIN, (100_000, 1000)),
    "more": (MORE, (100_000, 1000)),
    "long": ({"One curve of 10⁵ points": Work(sx.smooth)}, (1, 100_000)),
}

if __name__ == "__main__":
    jax.config.update("jax_platforms", "cpu")
    print(f"JAX {jax.__version__}, float32. Traffic and temporary memory are over the input.\n")
    print("| Work | Device | Traffic | Launches | Waits | Temporary memory | Compiling, s |")
    print("|---" * 7 + "|")
    for table in [name for name in TABLES if name in sys.argv] or TABLES:
        rows, shape = TABLES[table]
        for name, work in rows.items():
            for device in [name for name in DEVICES if name in sys.argv] or DEVICES:
                found = cost(work.function, shape, shape[:1], device=device, usual=work.usual)
                line = "{:,.1f} | {:,.0f} | {:,.0f} | {:.1f} | {:.0f}".format(*found)
                print(f"| {name} | {device} | {line} |", flush=True)
