"""Independent answers: dense matrices in NumPy, and banded elimination in mpmath."""

import itertools
import math

import jax
import mpmath
import numpy as np
from scipy.optimize import nnls

import smoothax as sx


def relative_error(actual, expected):
    expected = np.asarray(expected, float)
    return np.abs(np.asarray(actual, float) - expected).max() / np.abs(expected).max()


def noisy_curves(*shape, seed=0):
    t = np.linspace(0, 1, shape[-1])
    return np.sin(6 * np.pi * t) + t + 0.2 * np.random.default_rng(seed).normal(size=shape)


def taps_of(penalty):
    """Each kind of difference in a penalty, as (strength, taps, order)."""
    eta = float(penalty.eta)
    for order, strength in zip(penalty.orders, np.asarray(penalty.strengths), strict=True):
        if eta < 1:
            yield (1 - eta) * strength, np.diff(np.eye(order + 1), order, axis=0)[0], order
        if eta > 0:
            row = np.asarray(sx.stencils(penalty.noise, order, family=penalty.family))[order]
            yield eta * strength, row, order


def divided_differences(x, order):
    x = (x - x[0]) / np.diff(x).mean()
    matrix = np.eye(len(x))
    for k in range(1, order + 1):
        matrix = np.diff(matrix, axis=0) / (x[k:] - x[:-k])[:, None]
    return math.factorial(order) * matrix


def profile_of(penalty, order):
    return penalty.profile.get(order) if isinstance(penalty.profile, dict) else penalty.profile


def multipliers(penalty, order, taps, d):
    """The profile, interpolated at the centre of each window."""
    profile, centres = profile_of(penalty, order), np.arange(d - taps + 1) + (taps - 1) / 2
    return np.interp(centres, np.arange(d), np.ones(d) if profile is None else profile)


def dense_rows(penalty, d, x=None):
    """Each kind of difference as a matrix, with the strength of each of its rows."""
    for strength, taps, order in taps_of(penalty):
        if penalty.periodic:
            profile, index = profile_of(penalty, order), np.arange(d)
            profile = np.ones(d) if profile is None else profile
            local = np.interp(index + (len(taps) - 1) / 2, index, profile, period=d)
            yield strength * local, sum(t * np.roll(np.eye(d), k, 1) for k, t in enumerate(taps))
            continue
        rows = sum(tap * np.eye(d - len(taps) + 1, d, k) for k, tap in enumerate(taps))
        rows = rows if x is None else divided_differences(x, order)
        yield strength * multipliers(penalty, order, len(taps), d), rows


def dense_penalty(penalty, d, x=None):
    return sum(strengths * rows.T @ rows for strengths, rows in dense_rows(penalty, d, x))


def dense_smoother(penalty, alpha, weights, scheme="simultaneous", x=None):
    """The matrix S, with zero columns at the zero weights."""
    d = len(weights)
    if scheme == "simultaneous":
        w = np.diag(weights)
        return np.linalg.solve(w + alpha * dense_penalty(penalty, d, x), w)
    smoother = np.eye(d)
    for order, strength in sorted(zip(penalty.orders, penalty.strengths, strict=True))[::-1]:
        kind = {"noise": penalty.noise, "eta": penalty.eta, "family": penalty.family}
        kind["periodic"] = penalty.periodic
        stage = sx.Penalty(order, **kind, profile=profile_of(penalty, order))
        smoother = dense_smoother(stage, alpha * strength, weights, x=x) @ smoother
    return smoother


def dense_smooth(y, alpha, penalty, weights=1.0, scheme="simultaneous", x=None):
    weights = np.where(np.isnan(y), 0, weights)
    return dense_smoother(penalty, alpha, weights, scheme, x) @ np.nan_to_num(y)


def dense_constrain(y, alpha, penalty, lower=-np.inf, upper=np.inf, sign=0, weights=1.0, x=None):
    """The quadratic programme, by Lawson and Hanson's reduction to non-negative least squares."""
    d, free = len(y), dense_smooth(y, alpha, penalty, weights, x=x)
    matrix = np.diag(np.where(np.isnan(y), 0, weights)) + alpha * dense_penalty(penalty, d, x)
    root = np.linalg.inv(np.linalg.cholesky(matrix)).T
    if sign:  # bounds then bind at one end each. SciPy's solver trips over the redundant ones.
        top = np.arange(d) == (d - 1) * (sign > 0)
        lower, upper = np.where(top[::-1], lower + 0.0, -np.inf), np.where(top, upper + 0.0, np.inf)
    rows = np.vstack([np.eye(d), -np.eye(d), sign * np.diff(np.eye(d), axis=0)])
    limits = np.r_[np.broadcast_to(lower, d), -np.broadcast_to(upper, d), np.zeros(d - 1)]
    rows, limits = rows[np.isfinite(limits)], limits[np.isfinite(limits)]
    stacked, last = np.vstack([(rows @ root).T, limits - rows @ free]), np.eye(d + 1)[-1]
    residual = stacked @ nnls(stacked, last, maxiter=100 * d)[0] - last
    return free - root @ residual[:-1] / residual[-1]


def assert_slope(function, at, rtol=1e-5, step=1e-5):
    """Both modes of differentiation, along one direction, against a central difference."""
    rng = np.random.default_rng(5)
    along = [rng.uniform(0.5, 1, np.shape(a)) for a in at]
    function = jax.jit(function)
    low, high = (
        function(*(a + h * v for a, v in zip(at, along, strict=True))) for h in (-step, step)
    )
    wanted = (high - low) / (2 * step)
    assert relative_error(jax.jvp(function, tuple(at), tuple(along))[1], wanted) < rtol
    back = jax.grad(lambda at: (function(*at) * wanted).sum())(list(at))
    total = sum(np.sum(g * v) for g, v in zip(back, along, strict=True))
    assert relative_error(total, np.sum(wanted**2)) < rtol


class _Exact:
    """The banded normal equations, factored. Use it under `mpmath.workdps`."""

    def __init__(self, d, alpha, penalty, weights, x):
        mpf = mpmath.mpf
        self.weights = [mpf(w) for w in np.broadcast_to(weights, d).astype(float)]
        kinds = [
            (float(s) * multipliers(penalty, r, len(t), d), _exact_taps(t, r))
            for s, t, r in taps_of(penalty)
        ]
        p = max(len(taps) for _, taps in kinds) - 1
        self.band = band = [[w] + [mpf(0)] * p for w in self.weights]
        if x is not None:
            x = [mpf(float(v)) * (d - 1) / (mpf(float(x[-1])) - float(x[0])) for v in x]
        for strengths, taps in kinds:
            for start, strength in enumerate(mpf(s) * mpf(alpha) for s in strengths):
                row = taps if x is None else _divided_taps(x[start : start + len(taps)])
                for a, b in itertools.combinations_with_replacement(range(len(row)), 2):
                    band[start + a][b - a] += strength * row[a] * row[b]
        self.reach = [range(1, min(p, d - 1 - i) + 1) for i in range(d)]
        for i, row in enumerate(band):  # which becomes a pivot and its multipliers
            for k in self.reach[i]:
                ratio = row[k] / row[0]
                for m in range(k, p + 1):
                    band[i + k][m - k] -= ratio * row[m]
                row[k] = ratio

    def smooth(self, y):
        v, band = [w * value for w, value in zip(self.weights, y, strict=True)], self.band
        for i, reach in enumerate(self.reach):
            for k in reach:
                v[i + k] -= band[i][k] * v[i]
        for i in reversed(range(len(v))):
            v[i] = v[i] / band[i][0] - sum(band[i][k] * v[i + k] for k in self.reach[i])
        return v

    def diagonal(self):
        inverse, band = {}, self.band
        for i, reach in reversed(list(enumerate(self.reach))):
            for j in [*(i + k for k in reach), i]:
                known = sum(band[i][k] * inverse[min(i + k, j), max(i + k, j)] for k in reach)
                inverse[i, j] = (1 / band[i][0] if i == j else 0) - known
        return [inverse[i, i] for i in range(len(band))]


def exact(y, alpha, penalty, weights=1.0, x=None):
    """The smoothed curve, its derivative in log alpha, the edf and log det, in 70 digits."""
    with mpmath.workdps(70):
        system = _Exact(len(y), alpha, penalty, weights, x)
        z = system.smooth([mpmath.mpf(float(value)) for value in y])
        slope = [a - b for a, b in zip(system.smooth(z), z, strict=True)]
        edf = mpmath.fdot(system.weights, system.diagonal())
        logdet = sum(mpmath.log(row[0]) for row in system.band)
        return np.array(z, float), np.array(slope, float), float(edf), float(logdet)


def exact_fit(y, alpha, penalty, weights=1.0, x=None, rho=0.0):
    """What `fit` reports at this alpha under AR(1) noise, in 120 digits. NaN is a gap."""
    d, weights = len(y), np.where(np.isnan(y), 0, weights)
    with mpmath.workdps(120):
        system = _Exact(d, alpha, penalty, weights, x)
        y, w = [mpmath.mpf(float(value)) for value in np.nan_to_num(y)], system.weights
        z, whole = system.smooth(y), system.diagonal()
        trace = edf = mpmath.fdot(w, whole)
        variances, used = whole, np.flatnonzero(weights)
        if rho:  # the rows of `half` are the columns of A⁻¹√W
            half = [system.smooth([1 / w[k] ** 0.5 * (i == k) for i in range(d)]) for k in used]
            half, sigma = np.array(half, float), rho ** np.abs(used[:, None] - used)
            trace = np.sum(half[:, used] * weights[used].astype(float) ** 0.5 * sigma)
            bias = np.array(whole, float) - (half**2).sum(0)
            variances = (half * (sigma @ half)).sum(0) + trace / float(edf) * bias
        rss = mpmath.fdot(w, [(a - b) ** 2 for a, b in zip(y, z, strict=True)])
        scale = float(mpmath.sqrt(rss / (len(used) - trace)))
        stderr = scale * np.sqrt(np.array(variances, float))
        return {"values": np.array(z, float), "edf": float(edf), "scale": scale, "stderr": stderr}


def _divided_taps(x):
    factor = math.factorial(len(x) - 1)
    return [factor / mpmath.fprod(a - b for b in x if b is not a) for a in x]


def _exact_taps(taps, order):
    """The taps, with the moments that rounding left made to vanish in full."""
    quotient = [mpmath.mpf(float(tap)) for tap in taps]
    for _ in range(order):
        quotient = list(np.cumsum(quotient))[:-1]
    return list(np.diff([0] * order + quotient + [0] * order, order))
