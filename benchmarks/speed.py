"""Speed and memory, beside the fastest peer.

    python -m benchmarks.speed [shared] [layouts] [per_curve] [automatic] [beside_fit] [lengths]
        [baselines] [shapes] [single] [portable]

Each side gets its data as it likes it: ours on the device, the peers' in NumPy. Results are checked
equal. A peer's loop over curves is timed on some of them and scaled up.
"""

import functools
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import osqp
import pandas as pd
import scipy.linalg
import scipy.signal
import scipy.sparse
from pybaselines import Baseline
from whittaker_eilers import WhittakerSmoother

import smoothax as sx
from benchmarks.processes import fresh
from benchmarks.timing import Timing, machine, timed
from tests.reference import taps_of

ALPHA = 100.0
PENALTIES = {"order 2": sx.whittaker(2), "orders (1, 2, 3)": sx.Penalty((1, 2, 3))}
HENDERSON = getattr(scipy.signal, "whittaker_henderson", None)
_OSQP_TOLERANCE = 1e-7  # the loosest power of ten at which its results are right to 1e-6
_FILES = "from benchmarks.speed import files; given = files()"
ROWS: list[dict[str, Any]] = []


def curves(count: int, d: int, dtype: Any = np.float64) -> np.ndarray:
    noise = np.random.default_rng(0).standard_normal((count, d), dtype)
    return 0.2 * noise + np.sin(np.linspace(0, 6 * np.pi, d, dtype=dtype))


def band(penalty: sx.Penalty, d: int, dtype: Any = np.float64) -> np.ndarray:
    """The penalty in LAPACK's lower banded form."""
    kinds = list(taps_of(penalty))
    result = np.zeros((max(len(taps) for _, taps, _ in kinds), d), dtype)
    for strength, taps, _ in kinds:
        for a, b in zip(*np.triu_indices(len(taps)), strict=True):
            result[b - a, a : d - len(taps) + 1 + a] += strength * taps[a] * taps[b]
    return result


def solveh(bands: np.ndarray, alpha: Any, y: np.ndarray, weights: Any = None) -> np.ndarray:
    matrix = bands * bands.dtype.type(alpha)
    matrix[0] += 1 if weights is None else weights
    rhs = y.T if weights is None else weights * y
    return scipy.linalg.solveh_banded(matrix, rhs, True, lower=True, check_finite=False).T


def agree(ours: Any, theirs: Any, tolerance: float = 1e-9) -> None:
    theirs = np.asarray(theirs)
    tolerance = max(tolerance, 1e-3) if theirs.dtype == np.float32 else tolerance
    error = np.abs(np.asarray(ours[: len(theirs)]) - theirs).max() / np.abs(theirs).max()
    assert error < tolerance, f"the results differ by {error:.1e}"


def row(work: str, against: str, ours: Timing, theirs: float, cost: bool = False) -> None:
    """Print a comparison: times as fast as the peer, or for a `cost`, our time over theirs."""
    ratio = f"{ours.warm / theirs:.2f}× its time" if cost else f"{theirs / ours.warm:.1f}×"
    times = " | ".join(
        f"{1e3 * t:.3g}" if t < 1 else f"{1e3 * t:,.0f}" for t in (ours.warm, theirs)
    )
    print(f"| {work} | {against} | {times} | {ratio} | {ours.first:.1f} |", flush=True)
    ROWS.append({"work": work, "against": against, "speedup": theirs / ours.warm, "cost": cost})


def shared() -> None:
    for shape, dtype in [
        ((10_000, 1000), np.float64),
        ((100_000, 100), np.float64),
        ((1000, 1000), np.float64),
        ((10_000, 1000), np.float32),
    ]:
        host = curves(*shape, dtype)
        y, large = jnp.asarray(host), host.size > 10**6
        for name, penalty in PENALTIES.items():
            ours, peer, limit = timed(
                functools.partial(sx.smooth, y, ALPHA, penalty),
                functools.partial(solveh, band(penalty, shape[1], dtype), ALPHA, host),
                host.copy,
            )
            agree(ours.result, peer.result)
            work = f"{shape[0]:,} × {shape[1]:,}, {name}{', float32' * (dtype == np.float32)}"
            row(work, "`solveh_banded`", ours, peer.warm)
            if large:
                row(work, "`y.copy()`", ours, limit.warm, cost=True)


def layouts() -> None:
    host = curves(10_000, 1000)
    columns, wanted = np.ascontiguousarray(host.T), solveh(band(sx.whittaker(), 1000), ALPHA, host)
    for name, y, axis in [
        ("from NumPy", host, 1),
        ("along axis 0", jnp.asarray(columns), 0),
        ("from NumPy, along axis 0", columns, 0),
        ("a DataFrame", pd.DataFrame(columns), 0),
    ]:
        ours, limit = timed(functools.partial(sx.smooth, y, ALPHA, axis=axis), host.copy)
        agree(np.moveaxis(np.asarray(ours.result), axis, 1), wanted)
        row(f"10,000 × 1,000, order 2, {name}", "`y.copy()`", ours, limit.warm, cost=True)


def per_curve() -> None:
    for dtype in (np.float64, np.float32):
        _per_curve(curves(10_000, 1000, dtype), ", float32" * (dtype == np.float32))


def _per_curve(host: np.ndarray, note: str) -> None:
    bands, alphas = band(sx.whittaker(), 1000, host.dtype), np.geomspace(1, ALPHA, len(host))
    weights = (np.random.default_rng(1).random(host.shape) > 0.1).astype(host.dtype)
    y, gapped = jnp.asarray(host), jnp.asarray(np.where(weights > 0, host, np.nan))
    for name, call, one in [
        (
            "gaps",
            lambda: sx.smooth(gapped, ALPHA),
            lambda i: solveh(bands, ALPHA, host[i], weights[i]),
        ),
        ("alpha", lambda: sx.smooth(y, alphas), lambda i: solveh(bands, alphas[i], host[i])),
    ]:
        ours, peer = timed(call, lambda one=one: [one(i) for i in range(1000)])
        agree(ours.result, peer.result)
        work = f"10,000 × 1,000, {name} per curve{note}"
        row(work, "a loop of `solveh_banded`", ours, 10 * peer.warm)


def automatic() -> None:
    host, work = curves(1000, 1000), "`fit`, 1,000 × 1,000"
    y, smoother = jnp.asarray(host), WhittakerSmoother(1.0, 3, 1000)
    for note, call in [
        ("", lambda: sx.fit(y, noise=sx.White()).values),
        (", AR(1) given", lambda: sx.fit(y, noise=sx.AR1(0.1)).values),
        (", noise estimated", lambda: sx.fit(y).values),
    ]:
        peers = {
            "whittaker-eilers": lambda: [smoother.smooth_optimal(c.tolist()) for c in host[:10]]
        }
        if HENDERSON:
            peers["a loop of SciPy's REML"] = lambda: [HENDERSON(c, order=3) for c in host[:10]]
        ours, *theirs = timed(call, *peers.values())
        for name, peer in zip(peers, theirs, strict=True):
            row(work + note, name, ours, 100 * peer.warm)
    if HENDERSON:
        ours, peer = timed(
            lambda: sx.fit(y, sx.whittaker(2), criterion="reml").values,
            lambda: [HENDERSON(c).x for c in host[:50]],
        )
        agree(ours.result, peer.result, 1e-4)
        row(f"{work}, REML, order 2", "a loop of SciPy's REML", ours, 20 * peer.warm)


def beside_fit() -> None:
    y = jnp.asarray(curves(1000, 1000))
    gapped = jnp.where(np.random.default_rng(1).random(y.shape) < 0.2, np.nan, y)
    counts = jnp.asarray(
        np.random.default_rng(1).poisson(
            5 * np.exp(np.sin(np.linspace(0, 6 * np.pi, 1000))), y.shape
        ),
        float,
    )
    for work, call in [
        ("`denoise`", lambda: sx.denoise(y).values),
        ("`fit` with 20% gaps", lambda: sx.fit(gapped).values),
        ("`fit` of counts", lambda: sx.fit(counts, likelihood="poisson").values),
        ("`stderr()`", sx.fit(y).stderr),
    ]:
        ours, plain = timed(call, lambda: sx.fit(y).values, seconds=10)
        row(f"{work}, 1,000 × 1,000", "`fit`", ours, plain.warm, cost=True)
    for periods in (3, 3000):
        wave = np.sin(np.linspace(0, 2 * np.pi * periods, 10**6))
        long = jnp.asarray(wave + np.random.default_rng(0).normal(0, 0.2, wave.shape))
        ours, plain = timed(
            lambda y=long: sx.fit(y).values, functools.partial(sx.smooth, long, ALPHA)
        )
        work = f"`fit`, one curve of 10⁶ points and {periods:,} periods"
        row(work, "`smooth`", ours, plain.warm, cost=True)


def files() -> list[np.ndarray]:
    return [
        curves(1, d)[0] for d in np.random.default_rng(0).permutation(np.arange(300, 1000))[:200]
    ]


def lengths() -> None:
    if not HENDERSON:
        return
    given = files()
    ours, peer = timed(
        lambda: sx.fit(given).values, lambda: [HENDERSON(y, order=3) for y in given], seconds=5
    )
    work, against = "`fit`, 200 curves of 300 to 1,000 points", "a loop of SciPy's REML"
    row(f"{work}, as a list", against, ours, peer.warm)
    first = fresh("[sx.fit(y) for y in given]", (1, 1), setup=_FILES)[0]
    row(
        f"{work}, a loop in a new process",
        against,
        Timing(None, first, first),
        peer.warm,
        cost=True,
    )


def baselines() -> None:
    t = np.linspace(0, 1, 1000)
    host = 0.1 * (curves(1000, 1000) + 20 * t) + 5 * np.exp(-0.5 * ((t % 0.2 - 0.1) / 0.004) ** 2)
    y, fitter = jnp.asarray(host), Baseline(t, check_finite=False, assume_sorted=True)
    ours, peer = timed(
        lambda: sx.reweight(y, 1e6, method="asls", p=0.01).values,
        lambda: [fitter.asls(c, lam=1e6, p=0.01)[0] for c in host[:100]],
    )
    agree(ours.result, peer.result, 1e-6)
    row("asls, 1,000 × 1,000", "pybaselines", ours, 10 * peer.warm)


def shapes() -> None:
    host, ring = curves(1000, 1000), sx.whittaker(2, periodic=True)
    y, bands = jnp.asarray(host), band(sx.whittaker(), 1000)
    plain, periodic, causal = timed(
        lambda: sx.smooth(y, ALPHA),
        lambda: sx.smooth(y, ALPHA, ring),
        lambda: sx.smooth(y, ALPHA, causal=True),
        seconds=9,
    )
    response = 1 / (1 + ALPHA * (2 * np.sin(np.pi * np.fft.rfftfreq(1000))) ** 4)
    agree(periodic.result, np.fft.irfft(np.fft.rfft(host) * response))
    agree(causal.result[:, 499], solveh(band(sx.whittaker(), 500), ALPHA, host[:, :500])[:, -1])
    row("periodic, 1,000 × 1,000", "`smooth`", periodic, plain.warm, cost=True)
    row("causal, 1,000 × 1,000", "`smooth`", causal, plain.warm, cost=True)

    one, offsets = scipy.sparse.eye(1000, format="csr"), [0, 1, 2]
    upper = scipy.sparse.diags([ALPHA * bands[k, : 1000 - k] for k in offsets], offsets) + one
    for name, data, options, rows in [
        ("at least 0", host, {"lower": 0.0}, one),
        (
            "increasing",
            host + np.linspace(0, 9, 1000),
            {"monotone": "increasing"},
            one[1:] - one[:-1],
        ),
    ]:
        ours, peer = timed(
            functools.partial(sx.constrain, jnp.asarray(data), ALPHA, **options),
            functools.partial(_by_osqp, upper.tocsc(), rows.tocsc(), data[:20]),
        )
        agree(ours.result.values, peer.result, 1e-6)
        row(f"`constrain`, {name}, 1,000 × 1,000", "a loop of OSQP", ours, 50 * peer.warm)


def _by_osqp(matrix: Any, rows: Any, data: np.ndarray) -> list[np.ndarray]:
    """One set-up for all curves, each starting from the last."""
    solver, zeros = osqp.OSQP(), np.zeros(rows.shape[0])
    accuracy = {"eps_abs": _OSQP_TOLERANCE, "eps_rel": _OSQP_TOLERANCE, "max_iter": 10**6}
    solver.setup(matrix, -data[0], rows, zeros, zeros + np.inf, verbose=False, **accuracy)

    def solve(curve: np.ndarray) -> np.ndarray:
        solver.update(q=-curve)
        return solver.solve(raise_error=True).x.copy()

    return [solve(curve) for curve in data]


def single() -> None:
    host = curves(1, 10**6)[0]
    y, bands = jnp.asarray(host), band(sx.whittaker(), 10**6)
    ours, peer = timed(lambda: sx.smooth(y, ALPHA), lambda: solveh(bands, ALPHA, host))
    agree(ours.result, peer.result)
    row("one curve of 10⁶ points", "`solveh_banded`", ours, peer.warm)
    if HENDERSON:
        short = curves(1, 100)[0]
        ours, peer = timed(lambda: sx.smooth(short, ALPHA), lambda: HENDERSON(short, lamb=ALPHA).x)
        agree(ours.result, peer.result)
        row(
            "one curve of 100 points, from NumPy",
            "`whittaker_henderson`",
            ours,
            peer.warm,
            cost=True,
        )


def portable() -> None:
    """The back end is a setting of the process, so this part starts another."""
    if os.environ.get("SMOOTHAX_BACKEND") != "portable":
        command = [sys.executable, "-m", "benchmarks.speed", "portable", "--rows-only"]
        subprocess.run(command, env=os.environ | {"SMOOTHAX_BACKEND": "portable"}, check=True)
        return
    host = curves(10_000, 1000)
    y = jnp.asarray(host)
    for name, penalty in PENALTIES.items():
        ours, peer = timed(
            functools.partial(sx.smooth, y, ALPHA, penalty),
            functools.partial(solveh, band(penalty, 1000), ALPHA, host),
        )
        agree(ours.result, peer.result)
        row(f"10,000 × 1,000, {name}, portable", "`solveh_banded`", ours, peer.warm)


def plot(path: Path) -> None:
    import matplotlib.pyplot as plt

    rows = [r for r in ROWS if "copy" not in r["against"] and "value" not in r["against"]]
    rows = [r for r in rows if not r["cost"] or "henderson" in r["against"]]
    rows = [r for r in rows if "float32" not in r["work"]][::-1]
    figure, axes = plt.subplots(figsize=(9, 0.8 + 0.27 * len(rows)), layout="constrained")
    labels = [f"{r['work']}  vs  {r['against']}".replace("`", "") for r in rows]
    bars = axes.barh(labels, [r["speedup"] - 1 for r in rows], left=1, log=True)
    axes.bar_label(bars, [f"{r['speedup']:.1f}×" for r in rows], padding=3, fontsize=8)
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xlabel="Times as fast as the peer, float64", xlim=(0.1, 3 * axes.get_xlim()[1]))
    axes.tick_params(labelsize=8)
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    every = (
        shared,
        layouts,
        per_curve,
        automatic,
        beside_fit,
        lengths,
        baselines,
        shapes,
        single,
        portable,
    )
    parts = {part.__name__: part for part in every}
    names = [name for name in sys.argv[1:] if name != "--rows-only"]
    if "--rows-only" not in sys.argv:
        print(machine())
        print("\n| Work | Against | Ours, ms | Theirs, ms | Ratio | First call, s |")
        print("|---" * 6 + "|", flush=True)
    for name in names or parts:
        parts[name]()
    if not names:
        plot(Path("build/speed.png"))
