"""Calibration at full size: `python benchmarks/calibration.py [part ...]`. No part means all.

The noise is AR(1), and there are 200 samples unless a part says otherwise. "One location" is the
paper's estimator. "Pooled" is the default, on samples of 100 points. "One record" has 20,000.
"""

import argparse
import functools
import math
import os
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.signal
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view
from threadpoolctl import threadpool_limits

import smoothax as sx
from smoothax import research

RHOS = (-0.9, -0.6, -0.3, 0.3, 0.6, 0.9)
N, D, WINDOW = 200, 100, 7
# The length of the samples, and the arguments of `calibrate`.
DESIGNS: dict[str, tuple[int, dict[str, Any]]] = {
    "one location": (WINDOW, {"location": 3, "scale": 1.0}),
    "pooled": (D, {}),
}
Samples = Float[np.ndarray, "*batch d"]
Moments = Float[np.ndarray, "*batch 7 7"]


def draw(rng: np.random.Generator, rho: float, shape: tuple[int, ...], law: str) -> Samples:
    """AR(1) noise of unit variance, made without the library."""
    past = 0 if law == "Gaussian" else 40
    size = (*shape[:-1], past + shape[-1])
    shocks = rng.normal(size=size) if law == "Gaussian" else rng.laplace(0, 0.5**0.5, size)
    shocks[..., 1:] *= math.sqrt(1 - rho**2)
    return scipy.signal.lfilter([1], [1, -rho], shocks)[..., past:]


def replicate(function: Callable[[], Any], times: int) -> Any:
    """The results of several calls, joined along their first axis."""
    return jax.tree.map(lambda *parts: np.concatenate(parts), *(function() for _ in range(times)))


def calibrate_each(samples: Samples, **options: Any) -> sx.Calibration:
    return jax.vmap(functools.partial(sx.calibrate, **options))(jnp.asarray(samples))


# The stencils of orders 1 to 3 lie in these spans.
LAGS = np.abs(np.subtract.outer(np.arange(WINDOW), np.arange(WINDOW)))
FIRST = np.array([0.0, 0, 1, 0, -1, 0, 0])
SECOND = np.array([[0.0, 1, -2, 2, -2, 1, 0], [0, 0, 1, -2, 1, 0, 0]])
THIRD = np.array([[1.0, -3, 3, 0, -3, 3, -1], [0, 1, -2, 0, 2, -1, 0]])


def numpy_stencils(rho: float) -> Float[np.ndarray, "3 7"]:
    """In closed form, worked out by hand for these three orders."""
    covariance = rho**LAGS
    a, b = SECOND @ covariance[3], THIRD @ covariance @ FIRST
    rows = np.array([FIRST, a[1] * SECOND[0] - a[0] * SECOND[1], b[1] * THIRD[0] - b[0] * THIRD[1]])
    return rows / np.sqrt((rows @ covariance * rows).sum(1, keepdims=True))


def svd_stencils(rho: float) -> Float[np.ndarray, "3 7"]:
    """By the general construction: each order is the kernel of its orthogonality conditions."""
    covariance, rows = rho**LAGS, [np.eye(WINDOW)[3], FIRST]
    for basis in SECOND, THIRD:
        rows.append(np.linalg.svd(np.array(rows) @ covariance @ basis.T)[2][-1] @ basis)
    taps = np.array(rows[1:])
    return taps / np.sqrt((taps @ covariance * taps).sum(1, keepdims=True))


def window_moments(samples: Float[np.ndarray, "n d"]) -> Moments:
    windows = sliding_window_view(samples, WINDOW, axis=-1).reshape(-1, WINDOW)
    return windows.T @ windows / len(windows)


def criterion(squares: Float[np.ndarray, "*batch 3"], known: bool) -> Float[np.ndarray, "*batch"]:
    if not known:
        squares = squares * squares.sum(-1, keepdims=True) / (squares**2).sum(-1, keepdims=True)
    return ((squares - 1) ** 2).sum(-1)


def mirror() -> None:
    """Of 1,000 estimates, how many a ridge of the criterion separates from the true rho."""
    grid = np.linspace(-0.999, 0.999, 1999)
    taps = np.stack([numpy_stencils(rho) for rho in grid])
    forms = np.einsum("gri,grj->grij", taps, taps)

    def downhill(values: Float[np.ndarray, " grid"], rho: float) -> int:
        at = int(np.abs(grid - rho).argmin())
        while values[at] > (near := values[max(at - 1, 0) : at + 2]).min():
            at = max(at - 1, 0) + int(near.argmin())
        return at

    def batch(rho: float, d: int, options: dict[str, Any]) -> tuple[Any, Any]:
        samples = draw(rng, rho, (250, N, d), "Gaussian")
        estimates = calibrate_each(samples, **options).noise.rho
        return estimates, np.stack([window_moments(one) for one in samples])

    rng = np.random.default_rng(10)
    print("| Design | rho | RMSE | Other basin | Wrong sign | Global minimum in other basin |")
    for name, (d, options) in DESIGNS.items():
        for rho in RHOS:
            estimates, moments = replicate(functools.partial(batch, rho, d, options), 4)
            curves = criterion(np.tensordot(moments, forms, ((1, 2), (2, 3))), "scale" in options)
            home = np.array([downhill(curve, rho) for curve in curves])
            found = np.array([downhill(*pair) for pair in zip(curves, estimates, strict=True)])
            print(
                f"| {name} | {rho} | {np.sqrt(np.mean((estimates - rho) ** 2)):.4f} "
                f"| {np.sum(found != home)} | {np.sum(~(estimates * rho > 0))} "
                f"| {np.sum(curves.argmin(1) != home)} |"
            )


def coverage() -> None:
    """Coverage of 95% intervals / rejections by the 5% J test, in % of 2,000 replications."""
    rng = np.random.default_rng(11)

    def batch(rho: float, law: str, shape: tuple[int, ...], options: dict) -> sx.Calibration:
        return calibrate_each(draw(rng, rho, (250, *shape), law), **options)

    designs = {name: ((N, d), options) for name, (d, options) in DESIGNS.items()}
    designs["one record"] = (N * D,), {}
    print("| Design | Innovations |", " | ".join(map(str, RHOS)), "|")
    for name, (shape, options) in designs.items():
        for law in "Gaussian", "Laplace":
            cells = []
            for rho in RHOS:
                fits = replicate(functools.partial(batch, rho, law, shape, options), 8)
                covered = np.abs(fits.noise.rho - rho) < 1.96 * fits.stderr()[:, 0]
                cells.append(
                    f"{100 * covered.mean():.1f} / {100 * np.mean(fits.p_value < 0.05):.1f}"
                )
            print(f"| {name} | {law} |", " | ".join(cells), "|", flush=True)


def power() -> None:
    """How often the 5% J test rejects AR(1) for MA(2) noise, in 1,000 replications."""
    rng = np.random.default_rng(12)

    def batch(ma: tuple[float, float], d: int, options: dict[str, Any]) -> Any:
        taps = np.array([1, *ma]) / np.linalg.norm([1, *ma])
        samples = scipy.signal.lfilter(taps, [1], rng.normal(size=(250, N, d + 2)))[..., 2:]
        return calibrate_each(samples, **options).p_value

    for name, (d, options) in DESIGNS.items():
        for ma in (0.8, 0.6), (0.0, 0.8), (0.5, -0.4):
            p_values = replicate(functools.partial(batch, ma, d, options), 4)
            print(f"{name}, ma = {ma}: {100 * np.mean(p_values < 0.05):.1f}%")


def plugin() -> None:
    """n E‖plug-in − oracle‖² against tr(LᵀLV), at n = 2,000 and rho = 0.6, over 4,000 runs."""
    rng, n, truth = np.random.default_rng(13), 2000, sx.AR1(0.6)
    y = np.sin(2 * np.pi * np.arange(D) / D) + 0.2 * draw(rng, 0.6, (D,), "Gaussian")
    options = DESIGNS["one location"][1]
    estimates = replicate(
        lambda: calibrate_each(draw(rng, 0.6, (500, n, WINDOW), "Gaussian"), **options).noise, 8
    )
    variance = research.sandwich(research.gamma(truth), 2 * np.eye(3))[0, 0]
    penalty = functools.partial(sx.Penalty, (1, 2, 3))
    for scheme in "simultaneous", "sequential":

        def smoothed(noise: sx.AR1, scheme: str = scheme) -> Float[jax.Array, " d"]:
            return sx.smooth(y, 2.0, penalty(noise=noise), scheme=scheme)

        oracle = penalty(noise=truth)
        risks = n * np.sum((jax.vmap(smoothed)(estimates) - smoothed(truth)) ** 2, axis=1)
        theory = variance * np.sum(sx.sensitivity(y, 2.0, oracle, scheme=scheme) ** 2)
        remainders = [
            np.linalg.norm(
                smoothed(new) - research.first_order_curve(y, 2.0, oracle, new, scheme=scheme)
            )
            for new in (sx.AR1(0.61), sx.AR1(0.601))
        ]
        print(
            f"{scheme}: simulated / theory = {risks.mean() / theory:.3f} "
            f"± {risks.std() / len(risks) ** 0.5 / theory:.3f}; "
            f"the remainder has order {np.log10(remainders[0] / remainders[1]):.3f}"
        )


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The result, and the shortest time in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        times.append(time.perf_counter() - start)
    return result, min(times)


def scipy_loop(
    samples: Float[np.ndarray, "runs n d"], method: str, stencils: Callable[[float], np.ndarray]
) -> Float[np.ndarray, " runs"]:
    """The same estimates one at a time, each from a lagged covariance that is computed once."""

    def loss(rho: Any, moments: Moments) -> float:
        taps = stencils(float(np.squeeze(rho)))
        return float(criterion((taps @ moments * taps).sum(1), known=False))

    estimates = []
    for one in samples:
        moments = window_moments(one)
        start = moments.trace(1) / moments.trace() * WINDOW / (WINDOW - 1)
        if method == "minimize":
            found = scipy.optimize.minimize(loss, [start], (moments,), bounds=[(-0.999, 0.999)])
        else:
            basin = max(start - 0.2, -0.999), min(start + 0.2, 0.999)
            found = scipy.optimize.minimize_scalar(loss, bounds=basin, args=(moments,))
        estimates.append(np.squeeze(found.x))
    return np.array(estimates)


def speed() -> None:
    """1,000 calibrations (n = 200, d = 100, rho = 0.6, float64); the best of five runs."""
    host = draw(np.random.default_rng(14), 0.6, (1000, N, D), "Gaussian")
    samples = jnp.asarray(host)
    run, compiling = timed(lambda: jax.jit(jax.vmap(sx.calibrate)).lower(samples).compile())
    fits, ours = timed(lambda: run(samples), 5)
    print(f"jit(vmap(calibrate)), with standard errors and J tests: {ours:.3f} s")
    print(f"  its compilation: {compiling:.1f} s")
    for method, kind, stencils in (
        ("minimize", "SVD", svd_stencils),
        ("minimize", "closed-form", numpy_stencils),
        ("minimize_scalar", "closed-form", numpy_stencils),
    ):
        with threadpool_limits(1):  # On problems this small, BLAS threads only slow SciPy down.
            estimates, theirs = timed(functools.partial(scipy_loop, host, method, stencils), 5)
        difference = np.abs(estimates - fits.noise.rho).max()
        assert difference < 1e-4, difference
        print(
            f"scipy.optimize.{method}, {kind} stencils, estimates only: {theirs:.3f} s, "
            f"{theirs / ours:.1f} times as long; the estimates differ by at most {difference:.0e}"
        )
    print(f"{os.cpu_count()} cores, JAX {jax.__version__}, SciPy {scipy.__version__}")


def optimizers() -> None:
    """The default against optax's own, for 1,000 calibrations at one location."""
    samples = jnp.asarray(draw(np.random.default_rng(15), 0.6, (1000, N, WINDOW), "Gaussian"))
    choices = {
        "default": None,
        "optax.lbfgs()": optax.lbfgs(),
        "optax.adam(0.01)": optax.adam(0.01),
    }
    for name, optimizer in choices.items():
        jax.clear_caches()
        each = functools.partial(calibrate_each, optimizer=optimizer, **DESIGNS["one location"][1])
        run, compiling = timed(lambda each=each: jax.jit(each).lower(samples).compile())
        fits, seconds = timed(functools.partial(run, samples), 5)
        print(
            f"{name}: {1000 * seconds:.0f} ms after {compiling:.1f} s of compilation; "
            f"{np.sum(fits.status == sx.Status.OK)} OK, mean rho {fits.noise.rho.mean():.12f}"
        )


def spectra() -> None:
    """Differences of consecutive fermentation spectra."""
    from chemotools.datasets import load_fermentation_test

    differences = np.diff(np.asarray(load_fermentation_test()[0]), axis=0)
    for stop in 1000, differences.shape[1]:
        for neighbours in 0, 1:
            print(f"channels 400 to {stop}, neighbours={neighbours}:")
            print(sx.calibrate(differences[:, 400:stop], neighbours=neighbours))


def whittle() -> None:
    """By the spectrum: error over the Cramér–Rao bound, coverage, and rejections of a 5% test"""
    rng = np.random.default_rng(1)
    print(
        "| Samples | rho | Moments: RMSE | Spectrum: RMSE | Over the bound | Coverage | Rejected |"
    )
    print("|---" * 7 + "|")
    for shape in ((40, 60), (1, 1000)):
        for rho in (-0.6, 0.0, 0.6, 0.9):
            samples = draw(rng, rho, (2000, *shape), "Gaussian")
            fits = [calibrate_each(samples, method=name) for name in ("moments", "spectrum")]
            errors = [np.asarray(fit.noise.rho) - rho for fit in fits]
            moments, spectrum = (np.sqrt(np.nanmean(error**2)) for error in errors)
            bound = math.sqrt((1 - rho**2) / math.prod(shape))
            covered = np.mean(np.abs(errors[1]) < 1.96 * fits[1].stderr()[:, 0])
            print(
                f"| {shape[0]} × {shape[1]:,} | {rho} | {moments:.3f} | {spectrum:.3f} | "
                f"{spectrum / bound:.2f} | {covered:.1%} | {np.mean(fits[1].p_value < 0.05):.1%} |"
            )


def robust() -> None:
    """`robust=True` on 40 × 500, clean and with spikes at 1% of the points; 1,000 replications."""
    rng = np.random.default_rng(7)
    print("| Method | rho | Clean: RMSE over the plain one's | Spikes of 20 | Spikes of 5 |")
    print("|---" * 5 + "|")
    for method in ("moments", "spectrum"):
        for rho in (-0.6, 0.0, 0.6, 0.9):
            clean = draw(rng, rho, (1000, 40, 500), "Gaussian")
            signs = rng.choice([-1, 0, 1], clean.shape, p=[0.005, 0.99, 0.005])
            fits = [calibrate_each(clean, method=method)]
            fits += [
                calibrate_each(clean + k * signs, method=method, robust=True) for k in (0, 20, 5)
            ]
            errors = [np.asarray(fit.noise.rho) - rho for fit in fits]
            cells = [f"{np.sqrt(np.mean(errors[1] ** 2) / np.mean(errors[0] ** 2)):.3f}"]
            for fit, error in zip(fits[2:], errors[2:], strict=True):
                covered = np.mean(np.abs(error) < 1.96 * fit.stderr()[:, 0])
                cells += [f"{error.mean():+.3f} ± {error.std():.3f}, {covered:.1%}"]
            print(f"| {method} | {rho} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    every = mirror, coverage, power, whittle, robust, plugin, speed, optimizers, spectra
    parts = {f.__name__: f for f in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    chosen = parser.parse_args().parts or list(parts)
    if unknown := set(chosen) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    for part in chosen:
        print(f"\n## {parts[part].__doc__}", flush=True)
        parts[part]()
