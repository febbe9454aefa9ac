import pickle
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, special, stats
from statsmodels.tsa.arima_process import ArmaProcess
from statsmodels.tsa.stattools import levinson_durbin_pacf

import smoothax as sx
from smoothax._noise import ravel, toeplitz

KEY = jax.random.key(0)


class Ringing(sx.AbstractNoise):
    decay: float
    frequency: float

    def autocorrelation(self, lags):
        k = lags.astype(float)
        return jnp.exp(-self.decay * k) * jnp.cos(self.frequency * k)


class Zoo(sx.AbstractNoise):
    """Several families behind a traced switch, so that they share one compilation."""

    a: float
    b: float
    kind: jax.Array

    def autocorrelation(self, lags):
        k, a, b = lags.astype(float), self.a, self.b
        shapes = [
            jnp.exp(-a * k) * jnp.cos(b * k),
            jnp.exp(-((k / a) ** 2)),
            (1 + k / b) ** -a,
            jnp.where(k == 0, 1, jnp.where(k == 1, a, jnp.where(k == 12, b, 0))),
            jnp.maximum(1 - k / a, 0),
            jnp.where(k < a, 1.0, 0.0),
        ]
        return jnp.stack(shapes)[self.kind]


COSINE, GAUSSIAN, LONG_MEMORY, SEASONAL, TRIANGLE, INDEFINITE = map(np.array, range(6))


def reference(noise, n):
    """The autocorrelation from statsmodels, or from the Bessel form of the Matérn family."""
    k = np.arange(n)
    if isinstance(noise, sx.Matern):
        nu = noise.nu
        x = np.sqrt(2 * nu) * k[1:] / noise.lengthscale
        return np.r_[1, 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)]
    if isinstance(noise, sx.ARMA):
        return ArmaProcess.from_coeffs(noise.ar, noise.ma).acf(n)
    if isinstance(noise, sx.Spectral):
        ar = levinson_durbin_pacf(np.r_[1, noise.partials])[0]
        return ArmaProcess.from_coeffs(ar).acf(n)
    if isinstance(noise, Ringing):
        return np.exp(-noise.decay * k) * np.cos(noise.frequency * k)
    return getattr(noise, "rho", 0.0) ** k


MODELS = [
    sx.White(),
    sx.AR1(-0.7),
    sx.ARMA((0.5, -0.3), (0.4,)),
    sx.ARMA(ma=(0.6, -0.2)),
    sx.Matern(3.0, nu=0.5),
    sx.Matern(30.0, nu=2.5),
    sx.Spectral((0.85, -0.7, 0.4, -0.1)),
]


@pytest.mark.parametrize("noise", [*MODELS, sx.Matern(2.0), sx.ARMA((0.9,), (0.1, 0.5))], ids=repr)
def test_autocorrelation_and_realisation_match_a_reference(noise):
    @jax.jit
    def evaluate(noise):
        return noise.autocorrelation(-jnp.arange(40)), noise._realisation(40)

    values, (transition, inflow, outflow) = jax.device_get(evaluate(noise))
    expected = reference(noise, 40)
    np.testing.assert_allclose(values, expected, atol=1e-13)
    realised = [outflow @ np.linalg.matrix_power(transition, k) @ inflow for k in range(39)]
    np.testing.assert_allclose(realised, expected[1:], atol=1e-13)


def test_toeplitz_and_an_empty_arma():
    np.testing.assert_allclose(toeplitz(sx.AR1(0.5), 4), linalg.toeplitz(0.5 ** np.arange(4)))
    np.testing.assert_array_equal(jax.jit(toeplitz, static_argnums=1)(sx.ARMA(), 4), np.eye(4))


def test_spectral_starts_white_and_each_partial_moves_its_own_lag():
    theta, unravel = ravel(sx.Spectral())
    function = lambda theta: unravel(theta).autocorrelation(jnp.arange(10))  # noqa: E731
    np.testing.assert_array_equal(function(theta), np.eye(10)[0])
    np.testing.assert_array_equal(jax.jit(jax.jacrev(function))(theta), np.eye(10, 8, -1))
    assert sx.Spectral((0.6, -0.3)).rho == 0.6


def test_ar1_derivatives_at_zero_are_those_of_a_polynomial():
    @jax.jit
    def derivatives(rho):
        function, found = lambda rho: sx.AR1(rho).autocorrelation(jnp.arange(5)), []
        for _ in range(4):
            function = jax.jacrev(function)
            found.append(function(rho))
        return jnp.stack(found)

    np.testing.assert_array_equal(derivatives(0.0), np.diag([1, 1, 2, 6, 24])[1:])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: sx.AR1(1.0), "`rho`"),
        (lambda: sx.AR1(-1.5), "`rho`"),
        (lambda: sx.AR1(np.nan), "`rho`"),
        (lambda: sx.AR1([0.1, 0.2]), "scalar"),
        (lambda: sx.ARMA(ar=(0.6, 0.5)), "stationary"),
        (lambda: sx.ARMA(ar=(0.5, 1.0)), "stationary"),
        (lambda: sx.ARMA(ma=(np.inf,)), "`ma`"),
        (lambda: sx.ARMA(ar=np.zeros((2, 2))), "sequence"),
        (lambda: sx.Spectral((0.5, 1.0)), "`partials`"),
        (lambda: sx.Spectral(()), "`partials`"),
        (lambda: sx.Matern(0.0), "`lengthscale`"),
        (lambda: sx.Matern(1.0, nu=2), "`nu`"),
        (lambda: sx.White().sample(KEY, ()), "`shape`"),
        (lambda: sx.White().sample(KEY, 3, "cauchy"), "`innovations`"),
        (lambda: sx.White().sample(KEY, 3, "student-t", df=2), "`df`"),
        (lambda: sx.White().sample(KEY, 3, df=4), "`df`"),
        (lambda: sx.Matern(1.0).sample(KEY, 3, "laplace"), "gaussian"),
    ],
)
def test_bad_values_raise(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("noise", "theta"),
    [
        (sx.AR1(0.0), [1.0]),
        (sx.ARMA((0.0, 0.0)), [0.6, 0.5]),
        (sx.Matern(1.0, 0.5), [-1.0]),
        (sx.Spectral((0.0, 0.0)), [0.5, 1.0]),
    ],
    ids=repr,
)
def test_bad_values_that_cannot_raise_give_nan(noise, theta):
    @jax.jit
    def evaluate(theta):
        bad = ravel(noise)[1](theta)
        return bad.autocorrelation(jnp.arange(3)), bad._realisation(3)[1], bad.sample(KEY, 2)

    assert all(np.isnan(part).all() for part in evaluate(np.array(theta)))


@pytest.mark.slow
def test_default_arguments_start_no_back_end_and_follow_x64():
    script = """
import jax
import smoothax as sx
noise = sx.AR1(0.1), sx.White(), sx.ARMA((0.1,), (0.2,)), sx.Matern(1.0)
jax.config.update("jax_num_cpu_devices", 2)  # refused once a back end has started
jax.config.update("jax_enable_x64", True)
assert float(noise[0].autocorrelation(1)) == 0.1
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_repr_and_pickle():
    assert repr(sx.White()) == "White()"
    assert repr(sx.AR1(0.6)) == "AR1(rho=0.6)"
    assert repr(sx.ARMA((0.5, -0.3), 0.4)) == "ARMA(ar=(0.5, -0.3), ma=(0.4,))"
    assert repr(sx.Matern(2.0)) == "Matern(lengthscale=2, nu=1.5)"
    assert all(eqx.tree_equal(pickle.loads(pickle.dumps(noise)), noise) for noise in MODELS)


def test_ravel_keeps_field_order_and_float32():
    theta, unravel = ravel(sx.ARMA((0.5, -0.3), (0.4,)))
    np.testing.assert_array_equal(theta, [0.5, -0.3, 0.4])
    np.testing.assert_array_equal(unravel(np.array([0.1, 0.2, 0.3])).ma, [0.3])
    np.testing.assert_array_equal(ravel(Ringing(0.3, 1.0))[0], [0.3, 1.0])
    assert ravel(sx.White())[0].shape == (0,)
    assert ravel(sx.ARMA(ma=np.float32([0.4])))[0].dtype == np.float32


def test_unconstrained_coordinates_cover_exactly_the_valid_region():
    @jax.jit
    @jax.vmap
    def round_trip(u):
        arma = sx.ARMA((0.0,) * 3, (0.0,) * 2)._constrained(u)
        others = [start._constrained(u[:1]) for start in (sx.AR1(0.0), sx.Matern(1.0))]
        others.append(sx.Spectral((0.0,) * 5)._constrained(u))
        return arma, [noise._unconstrained() for noise in (arma, *others)]

    u = np.random.default_rng(0).normal(size=(20, 5))
    arma, recovered = jax.device_get(round_trip(u))
    for back in recovered:
        np.testing.assert_allclose(back, u[:, : back.shape[1]], atol=1e-9)
    for process in map(ArmaProcess.from_coeffs, arma.ar, arma.ma):
        assert process.isstationary and process.isinvertible


@pytest.mark.parametrize("noise", [*MODELS, Ringing(0.3, 1.0)], ids=repr)
@pytest.mark.sampled
def test_samples_have_the_covariance_from_the_first_point(noise):
    n, d = 20_000, 7
    samples = np.asarray(noise.sample(KEY, (n, d)))
    # Whitening makes an error in any direction count, however little variance lies along it.
    white = np.linalg.solve(np.linalg.cholesky(linalg.toeplitz(reference(noise, d))), samples.T)
    np.testing.assert_allclose(white @ white.T / n, np.eye(d), atol=5 * np.sqrt(2 / n))


def test_long_samples_of_a_users_family():
    n, d, noise = 200, 600, Ringing(0.01, 1.0)
    samples = np.asarray(noise.sample(KEY, (n, d)))
    white = np.linalg.solve(np.linalg.cholesky(linalg.toeplitz(reference(noise, d))), samples.T)
    assert abs(np.mean(white**2) - 1) < 4 * np.sqrt(2 / (n * d))
    assert abs(np.mean(white[1:] * white[:-1])) < 4 / np.sqrt(n * d)


def test_an_indefinite_autocorrelation_is_never_sampled():
    noise = Zoo(3.0, 1.0, INDEFINITE)
    with pytest.raises(ValueError, match="positive definite"):
        noise.sample(KEY, 7)
    assert np.isnan(jax.jit(lambda noise: noise.sample(KEY, 600))(noise)).all()


@pytest.mark.parametrize(
    ("name", "df", "law"),
    [
        ("laplace", None, stats.laplace(scale=0.5**0.5)),
        ("student-t", 3, stats.t(3, scale=3**-0.5)),
    ],
)
def test_heavy_tailed_innovations(name, df, law):
    x = np.asarray(sx.AR1(0.6).sample(KEY, (10_000, 20), name, df=df))
    assert stats.kstest((x[:, 1] - 0.6 * x[:, 0]) / 0.8, law.cdf).pvalue > 1e-3
    assert stats.ks_2samp(x[:, 0], x[:, -1]).pvalue > 1e-3
    assert stats.kstest(x[:, 0], "norm").pvalue < 1e-3


@jax.jit
def realised_and_exact(noise):
    """Lags 1 to 299, and two derivatives along a direction in ϑ."""
    theta, unravel = ravel(noise)

    def both(theta):
        transition, inflow, outflow = unravel(theta)._realisation(300)
        realised = jax.lax.scan(lambda s, _: (transition @ s, outflow @ s), inflow, length=299)[1]
        return jnp.stack([realised, unravel(theta).autocorrelation(jnp.arange(1, 300))])

    def with_slope(function):
        return lambda theta: jax.jvp(function, (theta,), (jnp.array([1.0, -0.3]),))

    (value, first), (_, second) = with_slope(with_slope(both))(theta)
    return value, first, second


@pytest.mark.parametrize(
    ("noise", "tolerance"),
    [
        (Zoo(0.3, 1.0, COSINE), 1e-12),
        (Zoo(1e-4, 0.5, COSINE), 1e-5),
        (Zoo(10.0, 1.0, GAUSSIAN), 1e-12),
        (Zoo(0.4, 1.0, LONG_MEMORY), 1e-7),
        (Zoo(0.3, 0.1, SEASONAL), 1e-12),
        (Zoo(1e-3, 1e-3, SEASONAL), 1e-12),
    ],
)
def test_a_users_family_is_realised_with_two_derivatives(noise, tolerance):
    for realised, exact in jax.device_get(realised_and_exact(noise)):
        np.testing.assert_allclose(realised, exact, atol=tolerance * max(1, np.abs(exact).max()))


def test_a_family_with_no_small_realisation_gives_nan():
    assert np.isnan(realised_and_exact(Zoo(60.5, 1.0, TRIANGLE))[0][0]).all()


class Mixture(sx.AbstractNoise):
    decays: jax.Array

    def autocorrelation(self, lags):
        return jnp.exp(-self.decays * lags[..., None].astype(float)).mean(-1)


class Table(sx.AbstractNoise):
    """It cannot give fewer lags than it holds."""

    values: jax.Array

    def autocorrelation(self, lags):
        return jnp.pad(self.values, (0, len(lags) - len(self.values)))


class WholeTable(Table):
    """Asked for fewer, it gives them all."""

    def autocorrelation(self, lags):
        return jnp.pad(self.values, (0, max(0, len(lags) - len(self.values))))


def test_a_family_with_a_vector_of_parameters_is_no_stack():
    pairs = (Mixture(jnp.full(5, np.log(2))), sx.AR1(0.5))
    np.testing.assert_allclose(*(sx.stencils(noise, 2) for noise in pairs))
    for family in (Table, WholeTable):
        pairs = (family(jnp.array([1, 0.4])), sx.ARMA(ma=0.5))
        np.testing.assert_allclose(*(sx.stencils(noise, 2) for noise in pairs), atol=1e-12)


@pytest.mark.parametrize(
    "family",
    [
        *(sx.AR1, sx.Matern, sx.Spectral, lambda a: sx.ARMA(a, a)),
        *(lambda a: Ringing(a, a), lambda a: Mixture(jnp.stack([a, 2 * a]))),
    ],
)
def test_a_stack_of_models_is_refused_outside_vmap(family):
    """Five models, as many as the stencils of order 2 have lags."""
    stack, y = jax.vmap(family)(np.linspace(0.1, 0.5, 5)), np.sin(np.arange(250.0)).reshape(5, 50)
    for call in (
        lambda: sx.smooth(y, 1.0, sx.Penalty((1, 2), noise=stack)),
        lambda: sx.score(y, 1.0, noise=stack),
        lambda: stack.sample(jax.random.key(0), (5, 5)),
    ):
        with pytest.raises(ValueError, match="`noise` is a stack"):
            call()
