"""What gradients cost, and what tuning by them gains.

    python -m benchmarks.gradients [criteria] [losses] [peers] [tuning] [layer]

The row of torch-dxdt needs `pip install torch torch-dxdt`, and is left out without it.
"""

import functools
import importlib.util
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import smoothax as sx
from benchmarks.speed import ALPHA, agree, curves, row
from benchmarks.timing import machine, once, timed

NOISE = sx.AR1(0.5)
ADAPTED = sx.Penalty((1, 2, 3), noise=NOISE)


def beside_value(name: str, loss: Callable[..., Any], *args: Any) -> None:
    calls = jax.jit(jax.value_and_grad(loss)), jax.jit(loss)
    both, value = timed(*(functools.partial(call, *args) for call in calls))
    agree(both.result[0][None], value.result[None])
    row(name, "the value alone", both, value.warm, cost=True)


def criteria() -> None:
    y, alpha = jnp.asarray(curves(1000, 500)), jnp.geomspace(10, 1e4, 1000)
    cases = {
        "GCV": {},
        "REML": {"criterion": "reml"},
        "leave-one-out": {"criterion": "loo"},
        "GCV, adapted orders (1, 2, 3), AR(1)": {"penalty": ADAPTED, "noise": NOISE},
    }
    for name, options in cases.items():

        def total(alpha: Any, y: Any, options: Any = options) -> Any:
            return sx.score(y, alpha, **options).sum()

        beside_value(f"`score`, 1,000 × 500, {name}", total, alpha, y)


def losses() -> None:
    cases: dict[str, Callable[[Any, Any], Any]] = {
        "alpha": lambda theta, y: sx.smooth(y, theta[0]),
        "alpha per curve": lambda theta, y: sx.smooth(y, theta),
        "alpha and ρ, orders (1, 2, 3)": lambda theta, y: sx.smooth(
            y, theta[0], sx.Penalty((1, 2, 3), noise=sx.AR1(theta[1] / (2 * ALPHA)))
        ),
    }
    for count in (1000, 10_000):
        y, theta = jnp.asarray(curves(count, 1000)), jnp.full(count, ALPHA)
        for name, smooth in cases.items():

            def loss(theta: Any, y: Any, smooth: Any = smooth) -> Any:
                return jnp.mean((smooth(theta, y) - y) ** 2)

            beside_value(f"`smooth`, {count:,} × 1,000, {name}", loss, theta, y)


def peers() -> None:
    """The gradient is in the data, since torch-dxdt has none in alpha."""
    host, work = curves(1000, 1000), "`smooth`, 1,000 × 1,000, in `y`"
    rows = np.diff(np.eye(1000), 2, axis=0)

    def dense(y: Any, penalty: Any) -> Any:
        factor = jax.scipy.linalg.cho_factor(jnp.eye(1000) + ALPHA * penalty)
        return jnp.mean(jax.scipy.linalg.cho_solve(factor, y.T) ** 2)

    y, penalty = jnp.asarray(host), jnp.asarray(rows.T @ rows)
    losses = lambda y: jnp.mean(sx.smooth(y, ALPHA) ** 2), dense
    ours, cholesky = (jax.jit(jax.value_and_grad(loss)) for loss in losses)
    others = {"a dense Cholesky solve in JAX": functools.partial(cholesky, y, penalty)}
    if importlib.util.find_spec("torch_dxdt"):
        others["torch-dxdt"] = functools.partial(_by_torch, host)
    for name, other in others.items():
        found, theirs = timed(lambda: ours(y), other)
        agree(found.result[1], theirs.result[1])
        row(work, name, found, theirs.warm)


def _by_torch(host: np.ndarray) -> tuple[float, np.ndarray]:
    import torch
    import torch_dxdt

    y = torch.from_numpy(host).requires_grad_()
    loss = (torch_dxdt.Whittaker(ALPHA).smooth(y, torch.arange(1000.0)) ** 2).mean()
    loss.backward()
    return loss.item(), y.grad.numpy()


def tuning() -> None:
    """Eight signals at four levels of noise. The simplex starts from strengths of 1."""
    t, work = np.linspace(0, 1, 400), "`tune`, 32 × 400, adapted orders (1, 2, 3)"
    peak, walk = np.exp(-(((t - 0.3) / 0.015) ** 2)), np.random.default_rng(0).normal(size=400)
    signals = np.sin(20 * t), np.sin(6 * t) + 3 * peak, (t > 0.5) + t, np.sin(40 * t**2)
    signals += t, walk.cumsum() / 5, 0 * t, 8 * np.abs(t - 0.4)
    sizes = np.tile([0.02, 0.1, 0.2, 0.5], 8)[:, None]
    y = np.repeat(signals, 4, 0) + sizes * NOISE.sample(jax.random.key(1), (32, 400))
    adam = optax.adam(optax.cosine_decay_schedule(0.5, 100), b1=0.7, b2=0.9, eps=1e-12)
    tune = functools.partial(sx.tune, y, ADAPTED, noise=NOISE, progress=False)

    def simplex(curve: np.ndarray) -> float:
        def score(logs: np.ndarray) -> float:
            penalty = sx.Penalty((1, 2, 3), strengths=np.exp(logs.clip(-20, 20)), noise=NOISE)
            return float(sx.score(curve, 1.0, penalty, noise=NOISE))

        return scipy.optimize.minimize(score, np.zeros(3), method="Nelder-Mead").fun

    ours, by_adam, one = timed(
        lambda: tune().score,
        lambda: tune(optimizer=adam).score,
        lambda: sx.score(y, ALPHA, ADAPTED, noise=NOISE),
    )
    simplex(np.asarray(y[0]))
    least, seconds = once(lambda: np.array([simplex(curve) for curve in np.asarray(y)]))
    row(work, "one `score`, at a shared alpha", ours, one.warm, cost=True)
    row(work, "100 steps of Adam", ours, by_adam.warm)
    row(work, "a loop of Nelder–Mead over `score`", ours, seconds)
    for name, theirs in {"Adam": by_adam.result, "Nelder–Mead": least}.items():
        ratios = ours.result / theirs
        print(f"Scores over {name}'s: {ratios.mean():.6f} on average, {ratios.max():.6f} at worst")


def layer() -> None:
    """1,000 steps of Adam at a rate of 0.05, in float32, against the best of a fine grid."""
    y = curves(100, 200, np.float32)
    truth, optimizer = np.sin(np.linspace(0, 6 * np.pi, 200, dtype=y.dtype)), optax.adam(0.05)

    def error(layer: sx.Layer) -> Any:
        return jnp.mean((layer(y) - truth) ** 2)

    def step(carry: tuple[sx.Layer, Any], _: None) -> tuple[Any, None]:
        updates, state = optimizer.update(jax.grad(error)(carry[0]), carry[1])
        return (optax.apply_updates(carry[0], updates), state), None

    least = min(error(sx.Layer(alpha)) for alpha in np.geomspace(1, 1e4, 400, dtype=y.dtype))
    for alpha in np.float32([1e-6, 1e9]):
        start = sx.Layer(alpha)
        (end, _), _ = jax.lax.scan(step, (start, optimizer.init(start)), length=1000)
        print(f"A `Layer` from alpha {alpha:.0e} ends at {error(end) / least:.4f}× the least error")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parts = {part.__name__: part for part in (criteria, losses, peers, tuning, layer)}
    print(machine())
    print("\n| Work | Against | Ours, ms | Theirs, ms | Ratio | First call, s |")
    print("|---" * 6 + "|", flush=True)
    for name in sys.argv[1:] or parts:
        parts[name]()
