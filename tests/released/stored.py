"""The kinds of object that users store, and what each must still do once it is loaded."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from released.program import BLANKS, CUBE, FRAME, GAPPED, WEIGHTS, X, Y

import smoothax as sx
from smoothax.sklearn import Smoother


def fitted(y, **options):
    return sx.fit(y, sx.whittaker(2), noise=sx.AR1(0.2), alphas=[3.0, 30.0], **options)


def trained(model):
    """As an optimiser leaves it: with JAX's arrays for leaves."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) * 0.9, model)


def mixed(k):
    return sx.Penalty((1, 2), strengths=(k, 2), noise=sx.AR1(0.4 * k), eta=0.3 * k)


# Each makes the object that was stored from k = 1, and a template with other values from k = 2.
MAKERS = {
    "white": lambda k: sx.White(),
    "ar1": lambda k: sx.AR1(0.3 * k),
    "ar1_float32": lambda k: sx.AR1(np.float32(0.3 * k)),
    "arma": lambda k: sx.ARMA((0.3 * k, -0.2), (0.1 * k,)),
    "matern": lambda k: sx.Matern(1.5 * k, 2.5),
    "whittaker": lambda k: sx.Penalty(3, strengths=k, eta=0),
    "adapted": lambda k: sx.Penalty((1, 2), noise=sx.Matern(1.0 * k)),
    "mixed": mixed,
    "trained": lambda k: trained(mixed(k)),
    "fit": lambda k: fitted(k * GAPPED.T, weights=WEIGHTS, x=X, axis=0),
    "fit_default": lambda k: sx.fit(k * Y),
    "fit_series": lambda k: fitted(k * FRAME["a"]),
    "fit_frame": lambda k: fitted(k * FRAME),
    "fit_cube": lambda k: fitted(k * CUBE, axis="time"),
    "fit_lazy": lambda k: fitted(k * CUBE.chunk(), axis="time"),
    "reweighted": lambda k: sx.reweight(k * GAPPED, 30.0, method="asls"),
    "reweighted_frame": lambda k: sx.reweight(k * FRAME, 30.0, method="asls"),
    "reweighted_cube": lambda k: sx.reweight(k * CUBE, 30.0, method="asls", axis="time"),
    "estimate": lambda k: sx.estimate_noise(k * BLANKS),
    "calibration": lambda k: sx.calibrate(k * BLANKS),
    "law": lambda k: sx.research.roughness_law([k, 2.0]),
    "smoother": lambda k: Smoother(penalty=sx.whittaker(3), noise=sx.AR1(0.2)).fit(k * Y),
    "calls": lambda k: [functools.partial(sx.smooth, alpha=k), sx.whittaker, sx.research.gamma],
}
# The leaf files of format 1 hold none of these objects' numbers.
NO_LEAVES = {"fit_lazy", "reweighted_frame", "reweighted_cube", "smoother", "calls"}


def use(stored):
    """Everything that can be read from an object, or computed with it."""
    assert repr(stored)
    match stored:
        case sx.AbstractNoise():
            return [stored.autocorrelation(np.arange(4)), sx.stencils(stored, 2)]
        case sx.Penalty():
            return [sx.smooth(Y, 3.0, stored), stored.response(0.1), stored.eta]
        case sx.Fit():
            own = [stored.values, stored.alpha, stored.edf, stored.score, stored.scale]
            more = [stored.status, stored.noise.rho, stored.penalty.strengths]
            return [*own, *more, stored.stderr(), *stored.band()]
        case sx.Reweighted():
            return [stored.values, stored.weights, stored.iterations, stored.status]
        case sx.NoiseEstimate():
            return [stored.noise.rho, stored.scale, stored.status]
        case sx.Calibration():
            risk = sx.plugin_risk(Y, 3.0, sx.Penalty((1, 2), noise=stored.noise), stored)
            return [*jax.tree.leaves(stored), stored.stderr(), risk]
        case Smoother():
            return [stored.alpha_, stored.transform(Y), stored.get_params()["penalty"].strengths]
        case list():
            return [stored[0](Y), stored[1](3).orders, stored[2](sx.AR1(0.5))]
    return [stored.mean, stored.variance]


def labels(value):
    """The container and labels of a result, as text."""
    if hasattr(value, "dims"):
        return f"DataArray {value.name} {value.attrs} {value.dims} {list(value.coords)}"
    if hasattr(value, "axes"):
        ends = [(str(axis[0]), str(axis[-1]), axis.name) for axis in value.axes]
        return f"{type(value).__name__} {getattr(value, 'name', None)} {ends}"
    return ""
