"""The criteria's derivatives, against JAX's own through dense matrices."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import divided_differences, exact, noisy_curves, relative_error

import smoothax as sx
from smoothax._selection._criteria import CRITERIA, WITH_NOISE

D, ORDERS = 24, (1, 2)
RNG = np.random.default_rng(3)
X = RNG.uniform(0.3, 2, D).cumsum()
GAPS = np.isin(np.arange(D), (0, 9, 10))
AT = {
    "y": noisy_curves(D),
    "alpha": np.array(3.0),
    "strengths": np.array([0.3, 1]),
    "profile": RNG.uniform(0.3, 3, D),
    "weights": RNG.uniform(0.5, 2, D),
    "noise": np.array([0.4, -0.2, 0.3]),
}
ALONG = {name: RNG.normal(size=value.shape) for name, value in AT.items()}


def parts(at, criterion):
    noise = sx.ARMA(at["noise"][:2], at["noise"][2:])
    return noise, noise if criterion in WITH_NOISE else sx.White()


def banded(at, criterion, x):
    adapted, noise = parts(at, criterion)
    options = {"strengths": at["strengths"], "profile": at["profile"], "noise": adapted}
    penalty = sx.Penalty(ORDERS, eta=float(x is None), **options)
    y, options = jnp.where(GAPS, np.nan, at["y"]), {"weights": at["weights"], "x": x}
    return sx.score(y, at["alpha"], penalty, noise=noise, criterion=criterion, **options)


def dense(at, criterion, x):
    (adapted, noise), penalty, index = parts(at, criterion), 0, np.arange(D)
    for strength, order in zip(at["strengths"], ORDERS, strict=True):
        if x is None:
            taps = sx.stencils(adapted, order)[order]
            rows = sum(tap * np.eye(D - 2 * order, D, k) for k, tap in enumerate(taps))
        else:
            rows = divided_differences(x, order)
        centres = np.arange(len(rows)) + (D - len(rows)) / 2
        local = jnp.interp(centres, index * 1.0, at["profile"])
        penalty += at["alpha"] * strength * (local * rows.T) @ rows
    w, y, n = jnp.where(GAPS, 0, at["weights"]), at["y"], float(D - GAPS.sum())
    inverse, root = jnp.linalg.inv(jnp.diag(w) + penalty), ~GAPS * 1.0 * at["weights"] ** 0.5
    z = inverse @ (w * y)
    rss, roughness = w @ (y - z) ** 2, z @ penalty @ z
    trace = root @ (inverse * noise.autocorrelation(abs(index[:, None] - index))) @ root
    if criterion == "gcv":
        return rss / (n - trace) ** 2
    if criterion == "loo":
        return w @ ((y - z) / (1 - w * jnp.diag(inverse))) ** 2 / n
    if criterion == "reml":  # constants are the null space
        logdets = -jnp.linalg.slogdet(inverse)[1] - jnp.linalg.slogdet(penalty + 1 / D)[1]
        return (n - 1) * jnp.log((rss + roughness) / (n - 1)) + logdets
    if criterion == "vcurve":
        return 2 * (w * (y - z)) @ inverse @ (w * (y - z)) * jnp.hypot(1 / rss, 1 / roughness)
    return n * jnp.log(rss / n) + trace * (2 if criterion == "aic" else np.log(n))


def first(function):
    return jax.grad(function)(AT), jax.jvp(function, (AT,), (ALONG,))


def forward_over_reverse(function):
    return jax.jvp(jax.grad(function), (AT,), (ALONG,))[1]


def reverse_over_forward(function):
    return jax.grad(lambda at: jax.jvp(function, (at,), (ALONG,))[1])(AT)


def reverse_twice(function):
    return jax.vjp(jax.grad(function), AT)[1](ALONG)


def assert_agree(derivative, criterion, x=None):
    functions = (functools.partial(f, criterion=criterion, x=x) for f in (banded, dense))
    found, wanted = (jax.jit(lambda f=f: derivative(f))() for f in functions)
    jax.tree.map(
        functools.partial(np.testing.assert_allclose, rtol=1e-7, atol=1e-11), found, wanted
    )


@pytest.mark.parametrize("criterion", [name for name in CRITERIA if name != "bic"])
@pytest.mark.sampled
def test_both_modes_in_every_argument(criterion):
    assert_agree(first, criterion)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "criterion", "x"),
    [
        *[("native", criterion, X) for criterion in ("bic", "loo", "reml")],
        *[("portable", criterion, X) for criterion in ("bic", "loo", "reml")],
        ("parallel", "gcv", None),
        ("deep", "gcv", None),
    ],
    indirect=["backend"],
)
@pytest.mark.sampled
def test_every_form_agrees(backend, criterion, x):
    assert_agree(first, criterion, x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("derivative", "criterion"),
    [(forward_over_reverse, "gcv"), (reverse_over_forward, "loo"), (reverse_twice, "reml")],
)
def test_second_derivatives(derivative, criterion):
    assert_agree(derivative, criterion, X)


def test_a_batch_has_the_gradients_of_its_curves():
    """In vector lanes, with an alpha that is shared or not, and beside an empty curve."""
    y, weights = noisy_curves(37, D), AT["weights"]

    @jax.jit
    def gradients(y, alpha):
        def total(alpha, weights):
            return jnp.nansum(sx.score(y, alpha, noise=sx.AR1(0.3), weights=weights))

        return jax.grad(total, (0, 1))(alpha, weights)

    each = np.array([np.hstack(gradients(curve, 3.0)) for curve in y])
    np.testing.assert_allclose(np.hstack(gradients(y, 3.0)), each.sum(0), rtol=1e-9)
    y[5], each[5] = np.nan, 0
    own, shared = gradients(y, np.full(37, 3.0))
    np.testing.assert_allclose(own, each[:, 0], rtol=1e-9)
    np.testing.assert_allclose(shared, each[:, 1:].sum(0), rtol=1e-9)


@pytest.mark.parametrize(("alpha", "heavy"), [(1e-3, 1), (1e10, 1), (1e3, 1e7)])
def test_the_slope_of_the_edf_keeps_its_digits_in_float32(alpha, heavy):
    y, penalty, h = noisy_curves(300), sx.whittaker(3), 1e-4
    weights = np.where(np.arange(300) % 70 == 20, heavy, 1.0)
    low, high = (exact(y, alpha * np.exp(step), penalty, weights)[2] for step in (-h, h))

    def edf(alpha):
        return sx.fit(np.float32(y), penalty, alphas=alpha, weights=weights, noise=sx.White()).edf

    found = alpha * jax.grad(edf)(np.float32(alpha))
    assert relative_error(found, (high - low) / (2 * h)) < 1e-4
