"""Every verb as a function of a batch of curves, for the tests of JAX's switches."""

import jax
import jax.numpy as jnp
import numpy as np
from reference import noisy_curves

import smoothax as sx

Y = noisy_curves(4, 40)
Y[1, 7] = np.nan
X, FIRST = np.arange(40.0) // 1.1, sx.whittaker(1)


def adapted(y):
    return sx.Penalty((1, 2), noise=sx.AR1(y[0, 1] / 4))


def tuned(y):
    return sx.tune(y, FIRST, noise=sx.White(), steps=3).values


def risk(y):
    blanks = jnp.tile(jnp.nan_to_num(y[:, 1:] - y[:, :-1]), 4)
    return sx.plugin_risk(y, 1.0, adapted(y), sx.calibrate(blanks, max_order=2, throw=False))


def asked(y):
    result = sx.fit(y, FIRST, noise=sx.AR1(0.3), alphas=3.0)
    slope = result.derivative()
    edges = slope.band(simultaneous=True)[0], result.band(prediction=True)[1]
    return sum(edges) + slope.sample(jax.random.key(0))


CALLS = {
    "smooth": lambda y: sx.smooth(y, 3.0, adapted(y), weights=np.linspace(1, 2, 40), max_gap=2),
    "fit": lambda y: sx.fit(y, FIRST, x=X).band()[0],
    "denoise": lambda y: sx.denoise(y, noise=sx.White(), robust=True).values,
    "score": lambda y: sx.score(y, y[:, 0] ** 2, criterion="reml"),
    "tune": tuned,
    "reweight": lambda y: sx.reweight(y, 3.0).values,
    "constrain": lambda y: sx.constrain(y, 3.0, lower=0.2, monotone="increasing").values,
    "counts": lambda y: sx.fit(y * y, FIRST, likelihood="poisson", exposure=X + 1).band()[0],
    "uncertainty": asked,
    "periodic": lambda y: sx.score(y, 3.0, sx.whittaker(periodic=True), noise=sx.AR1(0.3)),
    "causal": lambda y: sx.smooth(y, 3.0, causal=True),
    "alpha_for_edf": lambda y: sx.alpha_for_edf(y, 6 + y[:, 0]) * sx.alpha_for_period(9),
    "evaluate": lambda y: sx.evaluate(sx.derivative(sx.smooth(y, 3.0)), [1.5, 50]),
    "estimate_noise": lambda y: sx.estimate_noise(y, sx.ARMA(0.1)).scale[None],
    "calibrate": risk,
    "spectrum": lambda y: sx.calibrate(jnp.tile(y, 5), method="spectrum").stderr(),
}
