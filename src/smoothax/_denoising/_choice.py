"""From a batch of curves to the network's choice for each."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from smoothax import _banded
from smoothax._curves._curves import Curves
from smoothax._denoising._features import LAGS, as_peers, features
from smoothax._denoising._network import ORDERS, Chosen, Parameters, choose
from smoothax._denoising._pyramid import (
    PerRow,
    Samples,
    as_samples,
    inside,
    lean,
    oriented,
    pyramid,
    turned,
)
from smoothax._noise import AbstractNoise
from smoothax._selection._criteria import Units, standardised


def chooser(
    parameters: Parameters, sample: Curves | None, noise: AbstractNoise | None, batch: Curves
) -> Callable[[Curves, Units], Chosen]:
    """The choice for standardised curves of the `batch`, with two batch axes.

    Its `size` is over the curve's own. All consult the `sample`, if there is one, and are read in
    its direction.
    """
    dtype, length = batch.y.dtype, batch.layout.count
    given = jnp.zeros(LAGS) if noise is None else noise.autocorrelation(jnp.arange(LAGS))
    parameters, given = jax.tree.map(lambda a: jnp.asarray(a, dtype), (parameters, given[None]))
    peers = direction = None
    if sample is not None:
        others, units = standardised(sample)
        samples = _as_samples(jax.tree.map(lambda a: a[0], others))[0]
        direction = lean(samples, length).sum(0, keepdims=True) < 0
        gapped = (sample if length is None else batch).may_have_gaps  # padding is no gap here
        samples = oriented(samples, direction, length)
        peers = as_peers(pyramid(samples, gapped, length, _rounding(units)[0]))

    def of_rows(rows: Curves, rounding: PerRow) -> Chosen:
        samples, step = _as_samples(rows)
        backwards = lean(samples, length) < 0 if direction is None else direction
        own = pyramid(oriented(samples, backwards, length), batch.may_have_gaps, length, rounding)
        chosen = choose(parameters, features(own, peers, given), step)
        spread = jnp.mean(samples.y**2, -1, where=samples.weights > 0, keepdims=True)
        size = chosen.size + (jnp.log(own.unit) - jnp.log(spread) / 2)[:, 0]
        profile, variance = (
            turned(a, backwards, length) for a in (chosen.profile, chosen.variance)
        )
        if length is not None:  # a cliff in the padding would have the solve refined
            profile = inside(profile, length, profile[:, length - 1, None])
            variance = inside(variance, length, np.inf)
        return chosen._replace(profile=profile, variance=variance, size=size)

    return lambda curves, units: _banded.over_batch(of_rows, 1)(curves, _rounding(units))


def for_both_parts(chosen: Chosen, curves: Curves) -> Chosen:
    """One choice for a complex curve: the rougher part's orders, and at each point the least reach.

    A part that does not vary has no say.
    """
    y, orders = (
        jnp.where(curves.observed_weights() > 0, curves.y, np.nan),
        np.array(ORDERS, curves.y.dtype),
    )
    says = jnp.nanmax(y, -1, keepdims=True) > jnp.nanmin(y, -1, keepdims=True)
    says |= ~says.any(0)
    reach = ((chosen.strengths[..., None, :] + chosen.profile[..., None]) / orders).max(-1)
    reach = jnp.where(says, reach, np.inf)
    strengths = jnp.where(jnp.less(*reach.mean(-1, keepdims=True)), *chosen.strengths)
    profile = (orders * reach.min(0)[..., None] - strengths[..., None, :]).min(-1)
    common = {"profile": profile, "strengths": strengths}
    common["variance"] = chosen.variance.mean(0, where=says)
    return chosen._replace(**{name: jnp.stack([a, a]) for name, a in common.items()})


def _rounding(units: Units) -> Float[Array, "*batch 1"]:
    """Centring does not undo it: tenths of a kelvin are not evenly spaced in floating point."""
    return (np.finfo(units.size.dtype).eps * jnp.abs(units.centre) / units.size)[..., None]


def _as_samples(rows: Curves) -> tuple[Samples, Float[Array, "#curves 1"]]:
    """A bad value counts as a gap here, so that it spoils no peer. The solve still meets it."""
    weights = rows.observed_weights()
    if rows.may_have_gaps:
        weights = jnp.where(jnp.isfinite(weights) & jnp.isfinite(rows.y), weights, 0)
    spacing = rows.layout.spacing
    if spacing is not None:
        spacing = jnp.where(spacing > 0, spacing, 1)
    return as_samples(jnp.where(jnp.isfinite(rows.y), rows.y, 0), weights, spacing)
