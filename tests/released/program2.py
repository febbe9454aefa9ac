"""A user's program, written against the second release. Add to it, and change nothing in it.

It passes every argument that the release added. What `denoise` chooses may get better, so of its
results the program keeps what a user could rely on: shapes, types and identities.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
import polars as pl
from released.program import BLANKS, CUBE, FRAME, GAPPED, MONTHS, PLACED, WEIGHTS, D, X, Y, fields

import smoothax as sx
from smoothax.sklearn import Smoother

RNG = np.random.RandomState(2)
STEPS = np.repeat([0.0, 5.0, 2.0], 40)
NOISY = STEPS + 0.5 * RNG.normal(size=(3, 120))
HOLED = np.where(abs(np.arange(120) - 60) < 12, np.nan, NOISY)
SPIKED = NOISY + 30 * (np.arange(120) == 20)
COUNTS, EXPOSURE = RNG.poisson(20 + 10 * np.sin(np.arange(D) / 5), (3, D)), RNG.uniform(1, 2, D)
PROFILE, TIED = RNG.uniform(0.2, 5, D), RNG.permutation(np.round(X / 2))
SPLIT = np.where(abs(np.arange(D) - 20) < 4, np.nan, GAPPED)
CUT = {"max_gap": 4.0, "extrapolate": False}
TABLE = pl.DataFrame({"a": GAPPED[0], "b": GAPPED[1]})
GRID = np.geomspace(1, 1e3, 7)


def profiles():
    yield sx.smooth(Y, 5.0, sx.whittaker(order=2, profile=PROFILE))
    yield sx.smooth(Y, 5.0, sx.Penalty((1, 2), eta=0, profile={1: PROFILE}))
    yield sx.smooth(GAPPED, 5.0, sx.whittaker(2, periodic=True))
    yield sx.smooth(Y, 5.0, sx.Penalty(2, eta=0.5, profile=PROFILE, periodic=True))
    yield jax.grad(lambda p: sx.smooth(Y, 5.0, sx.whittaker(2, profile=p)).std())(PROFILE)


def layouts():
    yield sx.smooth(Y, 5.0, causal=True), sx.smooth(Y, 5.0, x=TIED)
    yield sx.smooth(SPLIT.T, 5.0, **CUT, **PLACED)
    yield sx.reweight(SPLIT.T, 5.0, method="huber", tolerance=1e-9, **CUT, **PLACED).values
    yield sx.smooth(SPLIT, 5.0, x=MONTHS, max_gap=np.timedelta64(100, "D"))
    yield tuple(sx.smooth([Y[0], Y[1, :25]], 5.0))
    yield sx.smooth(TABLE, 5.0)["b"], sx.smooth(TABLE["a"], 5.0)
    options = {"noise": sx.White(), "alphas": GRID}
    yield fields(sx.fit(SPLIT.T, sx.whittaker(2), **options, **CUT, **PLACED))
    yield fields(sx.fit([Y[0], Y[1, :25]], sx.whittaker(2), **options)[1])
    yield tuple(map(int, (sx.Status.EXTRAPOLATED, sx.Status.UNRESOLVED)))


def constraining():
    found = sx.constrain(
        y=SPLIT.T,
        alpha=5.0,
        penalty=sx.whittaker(3),
        lower=-0.5,
        upper=0.8,
        monotone="decreasing",
        tolerance=1e-10,
        max_iterations=200,
        **CUT,
        **PLACED,
    )
    yield isinstance(found, sx.Constrained), found.values, found.status, found.iterations > 0


def counting():
    found = sx.fit(COUNTS, sx.whittaker(2), likelihood="poisson", exposure=EXPOSURE, alphas=GRID)
    assert found.likelihood == "poisson"
    yield *fields(found), found.stderr(), *found.band()


def spectra():
    noise = sx.Spectral(partials=(0.6, -0.3))
    yield noise.autocorrelation(np.arange(4)), noise.rho, noise.partials
    found = sx.calibrate(BLANKS, sx.Spectral([0.0] * 2), method="spectrum")
    yield found.noise.partials, found.scale, found.status
    yield sx.score(Y, 5.0, noise=noise)


def denoising():
    found = sx.denoise(NOISY)
    penalty, (lower, upper) = found.penalty, found.band()
    assert (found.criterion, found.scheme, found.likelihood) == ("gcv", "simultaneous", "gaussian")
    yield (
        np.mean((found.values - STEPS) ** 2) < 0.1,
        (lower < upper).all(),
        abs(found.noise.rho) < 1,
    )
    yield penalty.orders, penalty.strengths.shape, penalty.profile.shape
    yield penalty.strengths.max(-1), (penalty.profile >= 0).all(), found.weights.shape
    yield found.alpha.shape, found.edf.shape, found.score.shape, found.status
    yield abs(found.scale - 0.5) < 0.15
    yield np.allclose(sx.smooth(NOISY, found.alpha, penalty, weights=found.weights), found.values)
    yield sorted(sx.denoise(HOLED).penalty.profile)
    yield jax.grad(lambda y: sx.denoise(y).values.sum())(NOISY[0]).sum()

    where = {"x": X, "axis": 0, **CUT}
    found = sx.denoise(y=SPLIT.T, noise=sx.AR1(0.2), robust=False, weights=WEIGHTS, **where)
    again = sx.smooth(SPLIT.T, found.alpha, found.penalty, weights=found.weights, **where)
    yield found.noise.rho, np.isnan(found.values), np.allclose(again, found.values, equal_nan=True)
    yield sx.denoise(SPIKED, robust=True).weights[:, 20]
    yield sx.denoise(FRAME).values.shape, sx.denoise(CUBE, axis="time").weights.shape
    smoother = Smoother(denoise=True).fit(NOISY)
    yield np.mean((smoother.transform(NOISY) - STEPS) ** 2) < 0.1, abs(smoother.noise_.rho) < 1
    axes = sx.plot.denoise(y=NOISY[0], result=sx.denoise(NOISY[0]), x=None, level=0.9, ax=None)
    yield len(axes)
    plt.close("all")


PARTS = profiles, layouts, constraining, counting, spectra, denoising
