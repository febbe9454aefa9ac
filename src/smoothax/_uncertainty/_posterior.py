"""The Gaussian law of the true curves that a fit implies, on the scale of its link.

With A = W + αP, G = A⁻¹ and the noise's correlation Σ, the covariance is

    V = scale² (G √W Σ √W G + c G αP G),    c = tr(SΣ) / tr S.

The first term is the noise that passes the smoother, and the second allows for its bias.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from smoothax import _banded
from smoothax._arrays._compile import Output
from smoothax._arrays._shapes import Column, Curve, FlagColumn, PerCurve, Points, Scalar
from smoothax._banded import Toeplitz
from smoothax._curves._chunks import chunked
from smoothax._curves._curves import Curves
from smoothax._curves._layout import Layout
from smoothax._noise import AbstractNoise
from smoothax._penalty import Penalty
from smoothax._smoothing._smooth import smooth_one
from smoothax._smoothing._systems import realise, systems
from smoothax._uncertainty._design import Design, weights_and_step
from smoothax._uncertainty._likelihoods import LIKELIHOODS, Gaussian


class Fitted(NamedTuple):
    """The parts of a `Fit` that its uncertainty rests on.

    `design` comes without its `tail`, so that no program depends on it, and `start` is the tail's.
    """

    values: Array
    design: Design
    start: int | None
    penalty: Penalty
    alpha: PerCurve
    scale: PerCurve
    noise: AbstractNoise
    scheme: str
    likelihood: str
    weights: Array | None


@dataclasses.dataclass(frozen=True, eq=False)
class Posterior:
    """A fit on its grid. A curve that failed has stand-ins, which keep its NaN out of gradients.

    `values` and `weights` are at the caller's points, which run along the last axis.
    """

    curves: Curves  # normalised, with 0 for their values
    penalty: Penalty
    alpha: PerCurve  # for those weights, as is `scale`
    scale: Column
    unit: Column  # what the weights were divided by
    step: Column  # the mean step of `x`
    noise: AbstractNoise
    scheme: str
    likelihood: Gaussian
    succeeded: FlagColumn
    values: Float[Array, "parts *batch n"]  # one part, or the real and the imaginary
    weights: Points | None  # if they are known

    @staticmethod
    def of(fit: Fitted) -> "Posterior":
        design, likelihood = fit.design, LIKELIHOODS[fit.likelihood]
        succeeded = ~jnp.isnan(fit.scale)[..., None]
        weights, step = weights_and_step(design.weights, fit.start)
        scale, alpha = (jnp.where(jnp.isnan(a), 1, a) for a in (fit.scale, fit.alpha))
        if weights.shape[:-1] == scale.shape:
            weights = jnp.where(succeeded, weights, 1)
        y = jnp.zeros((*[1] * scale.ndim, design.length), scale.dtype)
        if design.gaps is not None:
            y = jnp.where(design.gaps & succeeded, np.nan, y)
        layout = Layout(-1, design.axis, design.spacing, design.ages, design.places, design.hidden)
        curves, unit = Curves(y, weights, layout, design.gaps is not None).normalised()
        scale = (scale if likelihood.has_scale else jnp.ones_like(scale)) / jnp.sqrt(unit)

        values = jnp.moveaxis(fit.values, design.axis, -1)
        values = jnp.stack([values.real, values.imag]) if jnp.iscomplexobj(values) else values[None]
        values = jnp.where(jnp.isnan(values), 0.5, values)  # which every link takes
        own = None if fit.weights is None else jnp.moveaxis(fit.weights, design.axis, -1)
        own = jnp.ones(1, scale.dtype) if own is None and design.unweighted else own
        step = jnp.nan_to_num(jnp.asarray(step, scale.dtype), nan=1)
        sizes = alpha / unit, scale[..., None], jnp.asarray(unit)[..., None], step
        model = fit.noise, fit.scheme, likelihood
        return Posterior(curves, fit.penalty, *sizes, *model, succeeded, values, own)

    @property
    def axis(self) -> int:
        return self.curves.layout.caller_axis

    @property
    def has_link(self) -> bool:
        return type(self.likelihood) is not Gaussian

    @property
    def kernel(self) -> Toeplitz:
        return realise(self.noise, self.curves)

    def map(self, function: Callable[..., Output], *per_curve: PyTree) -> Output:
        """`function(curve, penalty, alpha, *arguments)` for each curve, in bounded memory."""

        def over(one: Callable[..., PyTree], rank: int) -> Callable[..., PyTree]:
            def run(*args: PyTree) -> PyTree:
                shape = *_banded.batch_shape(args, rank), self.curves.length
                unlike = self.curves.replace(y=jnp.broadcast_to(self.curves.y, shape))
                return chunked(unlike)(one, rank)(*args)

            return run

        return self.curves.map(function, self.penalty, self.alpha, *per_curve, over=over)

    @functools.cached_property
    def deviations(self) -> Points:
        """√diag V on the grid, at unit scale."""
        return self._deviations("simultaneous")

    @functools.cached_property
    def stretch(self) -> Points | None:
        """What brings those to the size of a sequential fit's standard errors.

        That has no V of its own, since its smoother is not symmetric.
        """
        if self.scheme == "simultaneous" or len(self.penalty.orders) == 1:
            return None
        return self._deviations(self.scheme) / self.deviations

    @property
    def size(self) -> Points:
        """What multiplies an error from V at unit scale."""
        return self.scale if self.stretch is None else self.scale * self.stretch

    def _deviations(self, scheme: str) -> Points:
        kernel = self.kernel

        def deviation(curve: Curves, penalty: Penalty, alpha: Scalar) -> Curve:
            chain = systems(curve, penalty, alpha, scheme)
            edf, trace = _banded.chain_traces(chain, kernel)
            whole, white, correlated = _banded.chain_variances(chain, kernel)
            # At a point that a profile leaves free the bias is 0, and its derivative is not.
            bias = whole - white - jax.lax.stop_gradient(jnp.minimum(whole - white, 0))
            return jnp.sqrt(correlated + trace / edf * bias)

        return self.map(deviation)

    def on_grid(self) -> Array:
        """The link of `values`, at each point of the grid."""
        eta, places = self.likelihood.link(self.values), self.curves.layout.places
        if places is None:
            return eta
        d, places = self.curves.length, jnp.broadcast_to(places, eta.shape)
        blank = jnp.full((*eta.shape[:-1], d + 1), np.nan, eta.dtype)
        places = jnp.where(places < 0, d, places)  # points that share a place have one value
        eta = jnp.put_along_axis(blank, places, eta, -1, inplace=False)[..., :d]
        if self.penalty.period is None:
            return jnp.nan_to_num(eta)

        # Where the ring has no row, the fit is the least rough curve through the rest.
        def filled(curve: Curves, penalty: Penalty, _: Scalar, eta: Curve) -> Curve:
            known = curve.replace(y=eta, weights=jnp.ones(1, eta.dtype), gapped=True)
            strongest = jax.lax.stop_gradient(penalty.strengths.max())
            faint = float(np.finfo(eta.dtype).eps) ** 0.5 / strongest
            return jnp.where(jnp.isnan(eta), smooth_one(known, penalty, faint, self.scheme), eta)

        return jax.vmap(lambda part: self.map(filled, part))(eta)

    def resmoothed(self, eta: Points) -> Points:
        """S η. What it takes from the fit estimates what the fit took from the true curve."""

        def one(curve: Curves, penalty: Penalty, alpha: Scalar, eta: Curve) -> Curve:
            return smooth_one(curve.replace(y=curve.y + eta), penalty, alpha, self.scheme)

        return self.map(one, eta)

    def shown(self, array: Array, missing: Array | None = None) -> Array:
        """From the grid to the caller's points and axis, with NaN for a curve that failed."""
        failed = ~self.succeeded if missing is None else missing | ~self.succeeded
        return self.curves.layout.restored(jnp.where(failed, np.nan, array))


def is_stacked(fit: Fitted) -> bool:
    """Whether it came out of `vmap`, so that even what its curves share has a new first axis."""
    return fit.design.rank is not None and fit.design.weights.ndim > fit.design.rank


def unstacked(function: Callable[..., Output]) -> Callable[..., Output]:
    """Let a function of a `Posterior` take a `Fitted`, stacked or not."""

    @functools.wraps(function)
    def call(fit: Fitted, *arguments: PyTree) -> Output:
        if is_stacked(fit):
            return eqx.filter_vmap(lambda one: call(one, *arguments))(fit)
        return function(Posterior.of(fit), *arguments)

    return call
