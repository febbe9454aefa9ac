"""A user's program, written against the first release. Add to it, and change nothing in it.

It passes every argument of every exported call. `record.py` ran it to get the values to expect.
"""

import inspect

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
import pandas as pd
import xarray as xr

import smoothax as sx
from smoothax import research
from smoothax.sklearn import Smoother

D = 40
RNG = np.random.RandomState(0)  # whose stream NumPy has frozen
TRUTH = np.sin(np.arange(D) / 5)
Y = TRUTH + 0.2 * RNG.normal(size=(3, D))
WEIGHTS, X = RNG.uniform(0.5, 2, D), np.cumsum(RNG.uniform(0.5, 1.5, D))
BLANKS = RNG.normal(size=(60, 30)) @ np.linalg.cholesky(0.5 ** abs(np.r_[:30] - np.c_[:30])).T
GAPPED = np.where(np.arange(D) % 9 == 4, np.nan, Y)
MONTHS = pd.date_range("2020-01-01", periods=D, freq="MS", name="time")
FRAME = pd.DataFrame(GAPPED.T, MONTHS, ["a", "b", "c"])
CUBE = xr.DataArray(GAPPED, {"site": [7, 8, 9], "time": MONTHS}, name="level", attrs={"unit": "m"})
PLACED = {"weights": WEIGHTS, "x": X, "axis": 0}


class Decay(sx.AbstractNoise):
    rate: float

    def autocorrelation(self, lags):
        return jax.numpy.exp(-self.rate * abs(lags).astype(float))


def noises():
    models = sx.White(), sx.AR1(rho=0.5), sx.ARMA(ar=(0.5,), ma=(0.2,)), Decay(0.7)
    for noise in (*models, sx.Matern(lengthscale=2.0, nu=2.5)):
        yield noise.autocorrelation(lags=np.arange(4))
    yield sx.stencils(noise=sx.AR1(0.5), max_order=4, family="minimal")
    yield sx.AR1(0.5).sample(key=jax.random.key(0), shape=(2, 5), innovations="student-t", df=6)
    found = sx.estimate_noise(y=BLANKS.T, noise=sx.AR1(0.0), weights=np.ones(30), axis=0)
    yield isinstance(found, sx.NoiseEstimate), found.noise.rho, found.scale, found.status


def smoothing():
    penalty = sx.Penalty(orders=(1, 2), strengths=(1, 3), noise=sx.AR1(0.5), eta=0.5)
    yield sx.smooth(y=GAPPED.T, alpha=[1, 5, 9], penalty=sx.whittaker(order=3), **PLACED)
    yield sx.smooth(Y[0].tolist(), 5.0, penalty, scheme="sequential")
    yield sx.Penalty(4, family="minimal").response(frequency=np.array([0.1, 0.2]), alpha=2.0)
    yield jax.grad(lambda alpha: sx.smooth(Y, alpha).std())(5.0)
    yield sx.smooth(FRAME, 5.0)["b"], sx.smooth(CUBE, 5.0, axis="time").sel(site=8)
    yield sx.smooth(CUBE.chunk(site=2), 5.0, axis="time").compute()
    yield sx.evaluate(values=Y.T, at=[2.5, 50], x=X, order=3, axis=0)
    yield sx.derivative(
        values=Y.T, order=2, x=MONTHS[0] + pd.to_timedelta(X, "D"), unit="D", axis=0
    )
    yield sx.derivative(Y, stencil=sx.AR1(0.5))
    yield sx.backend() in ("native", "portable", "parallel"), *map(int, list(sx.Status)[:8])


def reweighting():
    spiked = Y + 9 * (np.arange(D) == 20)
    limits = {"tolerance": 1e-9, "max_iterations": 200}
    for options in ({"method": "asls", "p": 0.1}, {"method": "huber", "threshold": 2.0}, {}):
        found = sx.reweight(
            y=spiked.T, alpha=20.0, penalty=sx.whittaker(2), **options, **limits, **PLACED
        )
        yield found.values, found.weights, found.status, found.iterations > 0
    yield isinstance(found, sx.Reweighted)


def fields(fit):
    assert isinstance(fit, sx.Fit)
    assert (fit.criterion, fit.scheme) in {("gcv", "simultaneous"), ("reml", "simultaneous")}
    return fit.values, fit.alpha, fit.edf, fit.score, fit.scale, fit.status, fit.penalty.strengths


def choosing():
    found = sx.fit(Y)
    yield *fields(found), found.noise.rho, found.stderr(), *found.band(level=0.9)
    options = {"penalty": sx.whittaker(2), "noise": sx.White(), "scheme": "simultaneous"}
    grid = np.geomspace(1, 1e3, 7)
    yield fields(sx.fit(y=Y.T, criterion="reml", alphas=grid, shared=True, **options, **PLACED))
    yield sx.score(y=Y.T, alpha=3.0, criterion="loo", **options, **PLACED)
    yield sx.alpha_for_period(period=12, penalty=sx.whittaker(3))
    yield sx.alpha_for_edf(y=GAPPED.T, edf=6, penalty=sx.whittaker(2), **PLACED)
    smoother = Smoother(alpha=None, penalty=sx.whittaker(2), noise=sx.White(), x=X)
    yield smoother.fit(X=Y, y=None).transform(X=Y), smoother.alpha_


def tuning():
    found = sx.tune(
        y=Y.T,
        penalty=sx.whittaker(2),
        loss=lambda z: ((z - TRUTH[:, None]) ** 2).mean(),
        noise=sx.White(),
        criterion="gcv",
        tune_eta=False,
        shared=True,
        optimizer=optax.adam(0.1),
        steps=5,
        progress=False,
        scheme="simultaneous",
        **PLACED,
    )
    yield found.values, found.alpha, found.score


def calibrating():
    found = sx.calibrate(
        samples=BLANKS,
        noise=sx.AR1(0.0),
        max_order=3,
        location=None,
        scale=1.0,
        bounds=(-0.9, 0.9),
        optimizer=None,
        weighting="identity",
        neighbours=0,
        throw=True,
    )
    assert isinstance(found, sx.Calibration)
    assert "J test" in found.summary()
    yield found.noise.rho, found.scale, found.covariance, found.gamma, found.omega, found.stderr()
    yield found.j_statistic, found.p_value, found.status, found.moments, found.weighting
    yield found.count, found.scale_estimated, found.degrees_of_freedom
    shared = {"y": Y.T, "alpha": 3.0, "penalty": sx.Penalty((1, 2), noise=found.noise)}
    shared |= {"weights": WEIGHTS, "scheme": "simultaneous", "axis": 0}
    yield sx.sensitivity(**shared), research.first_order_curve(noise=sx.AR1(0.6), **shared)
    for call in (sx.plugin_risk, research.integrated_plugin_risk, research.plugin_stderr):
        yield call(calibration=found, **shared)
    yield research.plugin_roughness_law(calibration=found, strengths=[1, 0, 2], fresh=50)
    ax = sx.plot.autocorrelation(samples=BLANKS, calibration=found, max_lag=3, ax=None)
    yield ax.lines[-1].get_ydata()
    plt.close("all")


def researching():
    window = {"x": Y, "noise": sx.AR1(0.5), "location": 9, "family": "mizuta"}
    yield research.roughness_coordinates(max_order=2, **window)
    yield research.moments(max_order=2, **window), research.roughness(strengths=[1, 2], **window)
    correlation = research.stencil_correlation(taps=[[-1, 0, 1], [-1, 1, 0]], noise=sx.AR1(0.5))
    gamma = research.gamma(noise=sx.AR1(0.5), max_order=2, family="mizuta")
    omega = research.omega(correlation=correlation)
    yield gamma, omega, research.sandwich(gamma=gamma, omega=omega, weighting=np.eye(2))
    yield research.roughness_law(strengths=[1, 2], correlation=correlation)


def plotting():
    y, penalty = Y[0], sx.Penalty((1, 2), noise=sx.AR1(0.5))
    found = sx.fit(y, sx.whittaker(2), noise=sx.White(), alphas=[1.0, 10.0])
    for ax in (
        sx.plot.fit(y=y, result=found, x=X, level=0.9, ax=None)[0],
        sx.plot.criterion(y=y, result=found, alphas=[1, 10], weights=None, x=None, ax=None),
        sx.plot.stencils(noise=sx.AR1(0.5), max_order=2, family="mizuta", ax=None),
        sx.plot.response(penalty=penalty, alpha=2.0, ax=None),
        sx.plot.sensitivity(
            y=y, alpha=2.0, penalty=penalty, weights=None, scheme="simultaneous", ax=None
        ),
    ):
        yield ax.lines[-1].get_ydata()[:5]
    plt.close("all")


PARTS = noises, smoothing, reweighting, choosing, tuning, calibrating, researching, plotting


def run(part):
    """The arrays that a part yields."""
    plt.switch_backend("agg")
    lines = (line if isinstance(line, tuple) else (line,) for line in part())
    return [np.asarray(value, float) for line in lines for value in line]


def signatures():
    """For each exported call and method, its parameters as [name, kind, default]."""
    found = {}
    for module in (sx, research, sx.plot, sx.sklearn):
        for name in module.__all__:
            path, value = f"{module.__name__}.{name}", getattr(module, name)
            calls = {path: value} if callable(value) and value is not sx.Status else {}
            if inspect.isclass(value):
                members = ((k, v) for k, v in vars(value).items() if inspect.isfunction(v))
                calls |= {f"{path}.{k}": v for k, v in members if k[0] != "_"}
            found[path] = []
            for path, call in calls.items():
                parameters = inspect.signature(call).parameters.values()
                found[path] = [[p.name, p.kind.name, repr(p.default)] for p in parameters]
    return found
