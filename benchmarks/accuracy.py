"""Rounding error against 70-digit arithmetic, beside a banded Cholesky solve.

    python -m benchmarks.accuracy

The error is the largest one, relative to max |z|, on a noisy sinusoid of 2,000 points.
"""

import warnings

import jax
import numpy as np

import smoothax as sx
from benchmarks.speed import band, solveh
from tests.reference import exact, noisy_curves, relative_error

CASES = [
    *[("float32", "whittaker(2)", sx.whittaker(2), alpha) for alpha in (1e6, 1e8, 1e16)],
    *[("float32", "whittaker(3)", sx.whittaker(3), alpha) for alpha in (1e6, 1e18)],
    ("float32", "Penalty((1, 2, 3))", sx.Penalty((1, 2, 3)), 1e8),
    *[("float32", "Penalty(3)", sx.Penalty(3), alpha) for alpha in (1e6, 1e10)],
    *[("float32", "Penalty(6, eta=0.5)", sx.Penalty(6, eta=0.5), alpha) for alpha in (1e8, 1e24)],
    *[("float64", "whittaker(2)", sx.whittaker(2), alpha) for alpha in (1e11, 1e16)],
    ("float64", "whittaker(3)", sx.whittaker(3), 1e18),
    ("float64", "whittaker(6)", sx.whittaker(6), 1e30),
]

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"| dtype | Penalty | alpha | smoothax, {sx.backend()} | Warns | `solveh_banded` |")
    print("|---" * 6 + "|")
    for dtype, name, penalty, alpha in CASES:
        y = noisy_curves(2000).astype(dtype)
        truth = exact(y, alpha, penalty)[0]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            ours = relative_error(sx.smooth(y, alpha, penalty), truth)
        try:
            peer = f"{relative_error(solveh(band(penalty, len(y), dtype), alpha, y), truth):.0e}"
        except np.linalg.LinAlgError:
            peer = "fails"
        print(
            f"| {dtype} | `{name}` | {alpha:.0e} | {ours:.0e} | {'yes' * bool(caught)} | {peer} |"
        )
