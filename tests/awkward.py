"""Random awkward curves, and whether what is reported of each is right, or flagged as not."""

import warnings

import jax
import numpy as np
from reference import exact_fit

import smoothax as sx

# Of the values, relative to their range; of the edf, in degrees of freedom or relatively if that
# is more; of each standard error, relatively. Values may also be off by their own rounding.
TOLERANCES = {"smooth": 1e-3, "values": 1e-3, "edf": 1e-3, "stderr": 2e-2}


def draw(seed, d, dtype, order, uneven):
    """The arguments of `exact_fit`, in that dtype. Alpha is None if it is to be chosen."""
    rng = np.random.default_rng(seed)
    x, steps = None, np.ones(d)
    if uneven:  # some steps are up to nine decades shorter, which makes twins and larger clusters
        close = rng.random(d) < rng.choice([0.05, 0.3, 0.6, 0.9])
        depth = rng.uniform(0, 9) * (rng.random(d) if rng.random() < 0.5 else 1)
        steps = rng.uniform(0.5, 1.5, d) * np.where(close, 10.0**-depth, 1)
        x = np.cumsum(steps) * 10 ** rng.uniform(-9, 9)
    span = rng.uniform(0, 12)
    decades = [np.zeros(d), rng.random(d), rng.random(d) < 0.1, rng.random(d) > 0.1]
    weights = 10 ** (span * decades[rng.integers(4)])
    t = np.cumsum(steps) / steps.sum()
    spread = (np.median(weights) / weights) ** (0.5 * rng.integers(2))
    noise = 10 ** rng.uniform(-3, 0) * rng.normal(size=d) * np.minimum(spread, 10)
    y = np.sin(rng.uniform(2, 15) * t) + noise + rng.integers(2) * 10 ** rng.uniform(0, 5)
    y[rng.random(d) < rng.choice([0, 0.2])] = np.nan
    start = rng.choice([0, rng.integers(d), d - d // 6])
    y[start : start + rng.choice([1, d // 6])] = np.nan
    unit = 10 ** rng.uniform(-12, 12)
    y, weights = y * 10 ** rng.uniform(-12, 12), weights * unit
    finest = 2 * order * np.log10(np.median(steps) / steps.mean())
    alpha = np.median(weights) * 10 ** rng.uniform(finest - 6, 2 * order * np.log10(d))
    return {
        "y": y.astype(dtype),
        "alpha": None
        if rng.random() < 0.4
        else float(np.array(np.clip(alpha, 1e-36, 1e36), dtype)),
        "penalty": sx.whittaker(order),
        "weights": weights.astype(dtype),
        "x": x,
        "rho": rng.choice([0, 0.5]),
    }


def _flagged(call):
    """The result, and whether it came with a warning about precision."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, any("float" in str(warning.message) for warning in caught)


def judge(y, alpha, penalty, weights, x, rho):
    """For each quantity: its error over its tolerance, and whether it was flagged."""
    try:
        return _judge(y, alpha, penalty, weights, x, rho)
    except ValueError as error:
        if "span more than" not in str(error):
            raise
        return dict.fromkeys(TOLERANCES, (np.inf, True))


def _judge(y, alpha, penalty, weights, x, rho):
    with jax.enable_x64(y.dtype == np.float64):
        shared = {"penalty": penalty, "weights": weights, "x": x}
        grid = None if alpha is None else [alpha]
        fit, flagged = _flagged(lambda: sx.fit(y, noise=sx.AR1(rho), alphas=grid, **shared))
        alpha, stderr = float(fit.alpha), np.asarray(fit.stderr())
        if not 0 < alpha < np.inf:  # beyond the dtype, in this unit of the weights
            return dict.fromkeys(TOLERANCES, (np.inf, flagged))
        values, warned = _flagged(lambda: np.asarray(sx.smooth(y, alpha, **shared)))
    true = exact_fit(y, alpha, penalty, weights, x, rho)
    size = np.ptp(true["values"]) + np.nanstd(y.astype(float))
    size += np.finfo(y.dtype).eps * np.abs(true["values"]).max() / TOLERANCES["values"]
    errors = {
        "smooth": np.abs(values - true["values"]).max() / size,
        "values": np.abs(np.asarray(fit.values) - true["values"]).max() / size,
        "edf": abs(float(fit.edf) - true["edf"]) / max(true["edf"], 10),
        "stderr": np.abs(stderr / true["stderr"] - 1).max(),
    }
    return {
        name: (np.nan_to_num(error / TOLERANCES[name], nan=np.inf), said)
        for (name, error), said in zip(errors.items(), (warned, *[flagged] * 3), strict=True)
    }
