"""The covariance of a curve's differences, in O(d).

These are the coordinates e of `_banded`'s extended state. Their variances cannot come from bands
of V, which would cancel. But give the penalty one more row r, with the strength s = 0 at each
point. Then rᵀG r is the derivative in s of log det A, and rᵀG N G r is that of −tr(G N). The
engine has a sweep for such gradients.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smoothax import _banded
from smoothax._arrays._loops import varying_with
from smoothax._arrays._shapes import Curve, Scalar
from smoothax._banded import System, Toeplitz
from smoothax._curves._curves import Curves
from smoothax._penalty import Penalty

_MOST_ROWS = 13  # that the kernel takes


def variances(
    curve: Curves, penalty: Penalty, alpha: Scalar, kernel: Toeplitz, orders: range
) -> Float[Array, "orders d"]:
    """Of the differences of these orders, from 1, that end at each point. 0 where there is none."""
    system = curve.system(penalty, alpha, least_width=orders[-1])
    room, power = _MOST_ROWS - len(system.spans), passed_power(curve.system(penalty, alpha), kernel)
    groups = (orders[k : k + room] for k in range(0, len(orders), room))
    return jnp.concatenate([_probed(system, kernel, power, group) for group in groups])


def passed_power(system: System, kernel: Toeplitz) -> Scalar:
    """c = tr(SΣ) / tr S: the noise's power at the frequencies that pass."""
    if not len(kernel.inflow):
        return jnp.ones((), system.rows.dtype)
    found = _banded.invert(system, kernel)
    return found.toeplitz_trace / found.trace


def _probed(
    system: System, kernel: Toeplitz, power: Scalar, orders: range
) -> Float[Array, "orders d"]:
    """V = c G + G √W (Σ − c) √W G, where Σ − c is 1 − c times a matrix of unit diagonal."""
    dtype, depth, rest = system.rows.dtype, system.depth, 1 - power
    rest += jnp.where(abs(rest) < (least := float(np.finfo(dtype).eps) ** (2 / 3)), 2 * least, 0)
    rows = np.stack([_banded.coordinates(k, 1, depth, system.width)[:, 0] for k in orders])
    profile = system.profiled(jnp.ones((len(system.spans), system.length), dtype))

    def summary(strengths: Array) -> Scalar:
        probed = system.replace(
            rows=jnp.concatenate([system.rows, rows.astype(dtype)]),
            strengths=jnp.pad(system.strengths, (0, len(orders)), constant_values=1),
            profile=jnp.concatenate([profile, strengths]),
            spans=(*system.spans, *((min(k, depth), k) for k in orders)),
        )
        found = _banded.invert(probed, kernel._replace(inflow=kernel.inflow / rest))
        if not len(kernel.inflow):
            return found.logdet
        return power * found.logdet - rest * found.toeplitz_trace

    # Inside `shard_map`, the gradient in a constant would be summed over the devices.
    zeros = jnp.zeros((len(orders), system.length), dtype)
    return jax.grad(summary)(varying_with(zeros, (system, kernel, power)))


def steps(curve: Curves, orders: range) -> Float[Array, "orders #d"]:
    """The h of each order, with which the previous point's e_k is e_k + h e_(k+1)."""
    spacing, ages = curve.layout.spacing, curve.layout.ages
    if spacing is None:
        return jnp.ones((len(orders), 1), curve.y.dtype)
    ages = jnp.arange(curve.length, dtype=spacing.dtype) if ages is None else ages
    return _banded.grid_steps(spacing, ages, orders.stop).T[orders.start : orders.stop]


def covariances(own: Float[Array, "k d"], h: Float[Array, "k-1 #d"]) -> list[list[Curve]]:
    """Entry [n][a] is that of the a-th order with the one n higher, from their variances `own`.

    It follows from how those of lower n change from the previous point.
    """
    found = [list(own)]
    for n in range(len(own) - 1):
        found.append([])
        for a in range(len(own) - n - 1):
            b, known = a + n, found[n]
            change = jnp.roll(known[a], 1) - known[a] - h[a] * h[b] * known[a + 1]
            change = change - h[a] * found[n - 1][a + 1] if n else change / 2
            found[-1].append(change / h[b])
    return found
