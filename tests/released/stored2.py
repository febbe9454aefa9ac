"""What users store with the second release: all that they did with the first, and these."""

import numpy as np
from released import stored
from released.program import BLANKS, CUBE, FRAME, GAPPED, WEIGHTS, X, Y, fields
from released.program2 import (
    COUNTS,
    CUT,
    EXPOSURE,
    HOLED,
    NOISY,
    PROFILE,
    SPIKED,
    SPLIT,
    STEPS,
    TABLE,
    TIED,
)

import smoothax as sx
from smoothax.sklearn import Smoother

NOISE = sx.AR1(0.1)
ADDED = {
    "spectral": lambda k: sx.Spectral((0.3 * k, -0.2)),
    "profile": lambda k: sx.whittaker(2, profile=k * PROFILE),
    "profile_by_order": lambda k: sx.Penalty((1, 2), eta=0, profile={2: k * PROFILE}),
    "periodic": lambda k: sx.Penalty(2, strengths=k, eta=0, periodic=True),
    "fit_split": lambda k: stored.fitted(k * SPLIT, **CUT),
    "fit_tied": lambda k: stored.fitted(k * Y, x=TIED),
    "fit_polars": lambda k: stored.fitted(TABLE * k),
    "fit_list": lambda k: stored.fitted([k * Y[0], k * Y[1, :25]]),
    "fit_counts": lambda k: sx.fit(k * COUNTS, likelihood="poisson", exposure=EXPOSURE),
    "constrained": lambda k: sx.constrain(k * GAPPED, 5.0, lower=0),
    "constrained_frame": lambda k: sx.constrain(k * FRAME, 5.0, monotone="decreasing"),
    "estimate_spectral": lambda k: sx.estimate_noise(k * BLANKS, sx.Spectral([0.0] * 2)),
    "calibration_spectrum": lambda k: sx.calibrate(k * BLANKS, method="spectrum"),
    "denoised": lambda k: sx.denoise(k * NOISY, noise=None if k == 1 else NOISE),
    "denoised_one": lambda k: sx.denoise(k * NOISY[0], noise=sx.Spectral([0.1 * k] * 4)),
    "denoised_long_gap": lambda k: sx.denoise(k * HOLED, noise=NOISE),
    "denoised_robust": lambda k: sx.denoise(k * SPIKED, noise=NOISE, robust=True),
    "denoised_placed": lambda k: sx.denoise(k * Y.T, noise=NOISE, weights=WEIGHTS, x=X, axis=0),
    "denoised_tied": lambda k: sx.denoise(k * Y, noise=NOISE, x=TIED),
    "denoised_frame": lambda k: sx.denoise(k * FRAME, noise=NOISE),
    "denoised_cube": lambda k: sx.denoise(k * CUBE, noise=NOISE, axis="time"),
    "denoised_lazy": lambda k: sx.denoise(k * CUBE.chunk(), noise=NOISE, axis="time"),
    "denoiser": lambda k: Smoother(denoise=True).fit(k * NOISY),
}
MAKERS = stored.MAKERS | ADDED
NO_LEAVES = {"fit_lazy", "denoised_lazy", "smoother", "denoiser", "calls"}


def use(held):
    """Everything that can be read from an object, or computed with it."""
    match held:
        case sx.Penalty() if held.profile is not None:
            return [sx.smooth(Y, 3.0, held), held.strengths]
        case sx.Fit() if held.weights is not None:
            profile = held.penalty.profile
            profiles = profile.values() if isinstance(profile, dict) else [profile]
            return [*stored.use(held), held.weights, *profiles]
        case sx.Fit(likelihood="poisson"):
            return [*fields(held), held.stderr(), *held.band()]
        case sx.Constrained():
            return [held.values, held.iterations, held.status]
        case Smoother(denoise=True):  # what it chooses for new rows may get better
            return [held.noise_.rho, np.mean((held.transform(NOISY) - STEPS) ** 2) < 0.1]
        case [sx.Fit(), *_]:
            return [value for fit in held for value in use(fit)]
    return stored.use(held)
