"""Independent answers: dense matrices in NumPy, and banded elimination in mpmath."""

import math

import mpmath
import numpy as np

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


def dense_penalty(penalty, d, x=None):
    total = np.zeros((d, d))
    for strength, taps, order in taps_of(penalty):
        rows = sum(tap * np.eye(d - len(taps) + 1, d, k) for k, tap in enumerate(taps))
        rows = rows if x is None else divided_differences(x, order)
        total += strength * rows.T @ rows
    return total


def dense_smoother(penalty, alpha, weights, scheme="simultaneous", x=None):
    """The matrix S, with zero columns at the zero weights."""
    d = len(weights)
    if scheme == "simultaneous":
        w = np.diag(weights)
        return np.linalg.solve(w + alpha * dense_penalty(penalty, d, x), w)
    smoother = np.eye(d)
    for order, strength in sorted(zip(penalty.orders, penalty.strengths, strict=True))[::-1]:
        stage = sx.Penalty(order, noise=penalty.noise, eta=penalty.eta, family=penalty.family)
        smoother = dense_smoother(stage, alpha * strength, weights, x=x) @ smoother
    return smoother


def dense_smooth(y, alpha, penalty, weights=1.0, scheme="simultaneous", x=None):
    weights = np.where(np.isnan(y), 0, weights)
    return dense_smoother(penalty, alpha, weights, scheme, x) @ np.nan_to_num(y)


def exact(y, alpha, penalty, weights=1.0):
    """The smoothed curve, its derivative in log alpha, the edf and log det, in 70 digits."""
    d, mpf = len(y), mpmath.mpf
    weights = np.broadcast_to(weights, d).astype(float)
    with mpmath.workdps(70):
        kinds = [(mpf(float(s)) * mpf(alpha), _exact_taps(t, r)) for s, t, r in taps_of(penalty)]
        p = max(len(taps) for _, taps in kinds) - 1
        band = [[mpf(w)] + [mpf(0)] * p for w in weights]
        for strength, taps in kinds:
            pairs = [(a, b) for a in range(len(taps)) for b in range(a, len(taps))]
            products = [(a, b - a, strength * taps[a] * taps[b]) for a, b in pairs]
            for start in range(d - len(taps) + 1):
                for a, lag, value in products:
                    band[start + a][lag] += value
        reach = [range(1, min(p, d - 1 - i) + 1) for i in range(d)]
        for i in range(d):  # band[i] becomes a pivot and its row of multipliers
            row = band[i]
            for k in reach[i]:
                ratio = row[k] / row[0]
                for m in range(k, p + 1):
                    band[i + k][m - k] -= ratio * row[m]
                row[k] = ratio

        def solve(v):
            v = [w * value for w, value in zip(weights, v, strict=True)]
            for i in range(d):
                for k in reach[i]:
                    v[i + k] -= band[i][k] * v[i]
            for i in reversed(range(d)):
                v[i] = v[i] / band[i][0] - sum(band[i][k] * v[i + k] for k in reach[i])
            return v

        inverse = {}
        for i in reversed(range(d)):
            for j in [*(i + k for k in reach[i]), i]:
                known = sum(band[i][k] * inverse[min(i + k, j), max(i + k, j)] for k in reach[i])
                inverse[i, j] = (1 / band[i][0] if i == j else 0) - known
        z = solve([mpf(float(value)) for value in y])
        slope = [a - b for a, b in zip(solve(z), z, strict=True)]
        edf = sum(w * inverse[i, i] for i, w in enumerate(weights))
        logdet = sum(mpmath.log(row[0]) for row in band)
        return np.array(z, float), np.array(slope, float), float(edf), float(logdet)


def _exact_taps(taps, order):
    """The taps, with the moments that rounding left made to vanish in full."""
    quotient = [mpmath.mpf(float(tap)) for tap in taps]
    for _ in range(order):
        quotient = list(np.cumsum(quotient))[:-1]
    return list(np.diff([0] * order + quotient + [0] * order, order))
