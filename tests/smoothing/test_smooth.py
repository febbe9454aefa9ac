import jax
import jax.numpy as jnp
import numpy as np
import pybaselines.utils
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import dense_smooth, exact, noisy_curves, relative_error
from statsmodels.tsa.filters.hp_filter import hpfilter
from whittaker_eilers import WhittakerSmoother

import smoothax as sx

D = 60
Y = noisy_curves(D)
WEIGHTS = np.random.default_rng(2).uniform(0.1, 3, D)
X = np.cumsum(np.random.default_rng(3).uniform(0.1, 2, D))


@pytest.mark.parametrize("scheme", ["simultaneous", "sequential"])
@pytest.mark.parametrize("eta", [0, 0.3, 1])
@pytest.mark.parametrize(
    ("orders", "family"),
    [((2,), "mizuta"), ((3, 1, 2), "mizuta"), ((4, 6), "mizuta"), ((1, 5), "minimal")],
)
@pytest.mark.sampled
def test_equals_a_dense_solve(scheme, eta, orders, family):
    strengths = np.linspace(0.5, 2, len(orders))
    penalty = sx.Penalty(orders, strengths=strengths, noise=sx.AR1(0.6), eta=eta, family=family)
    y = np.stack([Y, np.where(np.arange(D) % 11 == 3, np.nan, Y)])
    values = sx.smooth(y, [0.5, 40], penalty, weights=WEIGHTS, scheme=scheme)
    for row, alpha, found in zip(y, (0.5, 40), values, strict=True):
        assert relative_error(found, dense_smooth(row, alpha, penalty, WEIGHTS, scheme)) < 1e-9


def test_equals_statsmodels():
    assert relative_error(sx.smooth(Y, 1600), hpfilter(Y, 1600)[1]) < 1e-9


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_equals_whittaker_eilers_and_pybaselines(order):
    values = sx.smooth(Y, 50, sx.whittaker(order), weights=WEIGHTS / 3)
    eilers = WhittakerSmoother(50, order, D, weights=list(WEIGHTS / 3)).smooth(list(Y))
    assert relative_error(values, eilers) < 1e-9
    assert (
        relative_error(values, pybaselines.utils.whittaker_smooth(Y, 50, order, WEIGHTS / 3)) < 1e-9
    )


@given(
    st.lists(st.floats(-1, 1), min_size=3, max_size=3),
    st.floats(-3, 12),
    st.floats(-0.9, 0.9),
    st.floats(0.01, 0.99),
)
def test_polynomials_below_the_order_pass(coefficients, log_alpha, rho, eta):
    y = np.polyval(coefficients, np.linspace(-1, 1, D))
    penalty = sx.Penalty((3, 4), noise=sx.AR1(rho), eta=eta)
    np.testing.assert_allclose(sx.smooth(y, 10**log_alpha, penalty), y, atol=1e-10)


@pytest.mark.parametrize("axis", [0, 1, -1])
def test_a_batch_is_its_curves_one_by_one(axis):
    y = noisy_curves(3, 5, 21)
    y[1, 2, 4:8] = np.nan
    alphas, weights = np.geomspace(1, 1e3, 5), np.random.default_rng(0).uniform(1, 2, (3, 1, 21))
    moved = np.moveaxis(y, -1, axis), np.moveaxis(weights, -1, axis)
    values = np.moveaxis(sx.smooth(moved[0], alphas, weights=moved[1], axis=axis), axis, -1)
    for i, j in np.ndindex(3, 5):
        wanted = dense_smooth(y[i, j], alphas[j], sx.whittaker(), weights[i, 0])
        assert relative_error(values[i, j], wanted) < 1e-11


def test_a_vector_of_weights_runs_along_the_axis():
    y = noisy_curves(4, D)
    np.testing.assert_allclose(
        sx.smooth(y.T, 9, weights=WEIGHTS, axis=0).T, sx.smooth(y, 9, weights=WEIGHTS)
    )
    with pytest.raises(ValueError, match="`weights` fits both"):
        sx.smooth(np.ones((D, D)), 9, weights=WEIGHTS, axis=0)


def test_strengths_and_eta_per_curve():
    strengths, etas = np.array([[1, 0], [0.2, 5]]), np.array([0.2, 0.9])
    values = sx.smooth([Y, Y], 3, sx.Penalty((1, 2), strengths=strengths, eta=etas))
    for row, s, eta in zip(values, strengths, etas, strict=True):
        assert (
            relative_error(row, dense_smooth(Y, 3, sx.Penalty((1, 2), strengths=s, eta=eta)))
            < 1e-11
        )


def test_a_stage_of_no_strength_is_passed_over():
    y = np.where(np.arange(D) == 7, np.nan, Y)
    for strengths, order in (((0, 1), 2), ((1, 0), 1)):
        values = sx.smooth(
            y, 5, sx.Penalty((1, 2), strengths=strengths, eta=0), scheme="sequential"
        )
        assert relative_error(values, dense_smooth(y, 5, sx.whittaker(order))) < 1e-11


@pytest.mark.parametrize(
    ("dtype", "result"),
    [(bool, "float64"), ("int8", "float64")]
    + [(dtype, "float32") for dtype in ("bfloat16", "float16", "float32")],
)
def test_results_are_floats_and_the_input_is_kept(dtype, result):
    y = (np.arange(D) % 3 == 0).astype(dtype)
    values = sx.smooth(y, 10.0, sx.Penalty((1, 2), noise=sx.AR1(0.3)))
    assert values.dtype == result
    wanted = dense_smooth(y.astype(float), 10, sx.Penalty((1, 2), noise=sx.AR1(0.3)))
    assert relative_error(values, wanted) < 100 * np.finfo(result).eps
    assert (y == (np.arange(D) % 3 == 0)).all()


def test_jax_default_is_float32(default_float32):
    assert sx.smooth(Y, 10.0).dtype == "float32"
    with pytest.raises(ValueError, match=r"`alpha` is too large.*x64"):
        sx.smooth(Y, 1e40)


@pytest.mark.parametrize("weights", [None, [1, 1, 0, 1, 1]])
def test_a_gap_is_filled(weights):
    np.testing.assert_allclose(sx.smooth([1, 2, np.nan, 4, 5], 7, weights=weights), [1, 2, 3, 4, 5])


def test_x64_can_be_switched_after_a_traced_call():
    traced = jax.jit(lambda y: sx.smooth(y, 1.0))
    wanted = traced(Y[:13])
    with jax.enable_x64(False):
        assert relative_error(sx.smooth(Y[:13], 1.0), wanted) < 1e-6


def test_traced_timestamps_keep_their_digits(default_float32):
    x = 1_700_000_000 + np.round(60 * X).astype("int32")
    assert (
        relative_error(jax.jit(lambda x: sx.smooth(Y, 9.0, x=x))(x), sx.smooth(Y, 9.0, x=x)) < 1e-5
    )


def test_three_points():
    np.testing.assert_allclose(sx.smooth([0, 1, 0], 1), np.array([2, 3, 2]) / 7)


def test_too_few_points_spoil_only_their_curve():
    penalty, y = sx.Penalty((2, 3), eta=0.5), noisy_curves(9, D)
    before = np.asarray(sx.smooth(y, 10, penalty))
    y[1], y[2, 1:], y[3, 2:] = np.nan, np.nan, np.nan
    after = np.asarray(sx.smooth(y, 10, penalty))
    assert np.isnan(after[1:3]).all()
    np.testing.assert_allclose(after[3], y[3, 0] + np.arange(D) * (y[3, 1] - y[3, 0]))
    np.testing.assert_allclose(after[[0, 4, 8]], before[[0, 4, 8]], rtol=0, atol=1e-14)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("orders", "period"), [(1, 2), (2, 3), ((1, 3), 2)])
def test_gaps_that_hide_a_blind_frequency(dtype, orders, period):
    """Seen at one point per period, the blind wave cannot be told from a constant."""
    index = np.arange(D)
    y = np.stack([np.where(index % period == 0, Y, np.nan), np.where(index % 7 == 0, np.nan, Y)])
    for alpha in (1e-2, 1.0, 1e3):
        values = sx.smooth(y.astype(dtype), alpha, sx.Penalty(orders))
        assert np.isnan(values[0]).all()
        wanted = dense_smooth(y[1], alpha, sx.Penalty(orders))
        assert relative_error(values[1], wanted) < 2e3 * np.finfo(dtype).eps


@pytest.mark.parametrize(("d", "order", "alpha"), [(20_000, 3, 1e11), (2000, 6, 1e20)])
def test_long_stiff_curves_are_accurate_and_tend_to_the_polynomial(d, order, alpha):
    y, weights = noisy_curves(d), np.random.default_rng(0).uniform(0.5, 2, d)
    penalty, t = sx.whittaker(order), np.linspace(-1, 1, d)
    values = sx.smooth(y, alpha, penalty, weights=weights)
    assert relative_error(values, exact(y, alpha, penalty, weights)[0]) < 1e-11
    polynomial = np.polynomial.Legendre.fit(t, y, order - 1, w=np.sqrt(weights))(t)
    assert relative_error(sx.smooth(y, 1e60, penalty, weights=weights), polynomial) < 1e-10


@pytest.mark.parametrize("alpha", [1e8, 1e14, 1e30])
def test_float32_is_accurate_at_any_alpha(alpha):
    y = noisy_curves(5000).astype("float32")
    wanted = sx.smooth(y.astype(float), alpha, sx.whittaker(3))
    assert relative_error(sx.smooth(y, alpha, sx.whittaker(3)), wanted) < 3e-4


def test_a_warning_where_precision_runs_out():
    with pytest.warns(RuntimeWarning, match="jax_enable_x64") as caught:
        sx.smooth(noisy_curves(200_000).astype("float32"), 1e22)
    assert caught[0].filename == __file__
    with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        sx.smooth(Y.astype("float32"), 1e12, sx.Penalty(3))
    with pytest.warns(RuntimeWarning, match="jax_enable_x64"):
        sx.smooth(np.where(np.arange(D) == 7, np.nan, Y).astype("float32"), 1e-12)
    sx.smooth(Y.astype("float32"), 1e-12)  # harmless without a gap
    with pytest.warns(RuntimeWarning, match="less extreme `alpha`"):
        sx.smooth(Y, 1e30, sx.Penalty(3))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"y": [[1.0, 2.0]]}, ValueError, "`y` has 2 points.*needs 3"),
        ({"y": Y[None, :5], "penalty": sx.Penalty(3)}, ValueError, "needs 7"),
        ({"y": 1.0}, ValueError, "`y` must have an axis"),
        ({"weights": Y + 1j}, TypeError, "`weights` is complex"),
        ({"y": ["a", "b", "c"]}, TypeError, "`y` must hold real numbers"),
        ({"y": np.append(Y, np.inf)}, ValueError, "`y` must be finite"),
        ({"y": [1, 2, -np.inf, 4], "weights": [1, 0, 1, 1]}, ValueError, "`y` must be finite"),
        ({"alpha": -1}, ValueError, "`alpha` must be finite and at least 0"),
        ({"alpha": np.nan}, ValueError, "`alpha`"),
        ({"alpha": np.inf}, ValueError, "`alpha`"),
        ({"alpha": np.ones(D)}, ValueError, "`alpha` must be shared, or given per curve"),
        ({"alpha": 0, "y": [1, 2, np.nan, 4]}, ValueError, "small `alpha`"),
        ({"weights": -WEIGHTS}, ValueError, "`weights` must be finite and at least 0"),
        ({"weights": np.append(WEIGHTS[1:], np.nan)}, ValueError, "`weights`"),
        ({"weights": WEIGHTS[1:]}, ValueError, "`weights` must broadcast"),
        ({"weights": np.ones((2, D))}, ValueError, "`weights` must broadcast"),
        ({"penalty": 2}, TypeError, "`penalty` must be a `Penalty`"),
        ({"penalty": sx.Penalty(2, strengths=np.ones((3, 1)))}, ValueError, "`strengths`"),
        ({"scheme": "serial"}, ValueError, "`scheme` must be one of"),
        ({"axis": 1}, ValueError, "`axis`"),
        ({"axis": "time"}, TypeError, "`axis`"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    with pytest.raises(error, match=message):
        sx.smooth(**({"y": Y, "alpha": 1.0} | arguments))


def test_under_jit_a_bad_value_gives_nan(backend):
    @jax.jit
    def run(y, alpha, weight, strength, eta, rho):
        penalty = sx.Penalty(1, strengths=strength, noise=sx.AR1(rho), eta=eta)
        values = jnp.asarray(noisy_curves(70)).at[40].set(y)
        return sx.smooth(values, alpha, penalty, weights=jnp.ones(70).at[40].set(weight))

    good = {"y": 1.0, "alpha": 1.0, "weight": 1.0, "strength": 1.0, "eta": 0.5, "rho": 0.5}
    assert np.isfinite(run(**good)).all()
    bad = {"y": [np.inf], "eta": [-0.01, 1.01, np.nan], "rho": [1.0, -1.2, np.nan]}
    bad |= {name: [-1e-3, np.nan, np.inf] for name in ("alpha", "weight", "strength")}
    for name, values in bad.items():
        for value in values:
            assert not np.isfinite(run(**(good | {name: value}))).any(), (name, value)
    assert np.isnan(run(**(good | {"y": np.nan, "weight": -1.0}))).all()
