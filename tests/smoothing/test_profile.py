"""Smoothing with a profile, against dense solves and mpmath."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from reference import dense_penalty, dense_smooth, exact, exact_fit, noisy_curves, relative_error

import smoothax as sx
from smoothax import _banded
from smoothax._arrays._compile import compiled
from smoothax._banded import _backends
from smoothax._curves._prepare import prepare
from smoothax._runtime import _precision

D = 70
RNG = np.random.default_rng(0)
Y, WEIGHTS = noisy_curves(D), RNG.uniform(0.5, 2, D)
PROFILES = 10 ** RNG.uniform(-1, 2, (9, D))
PROFILE, SHUFFLED = PROFILES[0], RNG.permutation(D)
CUT = np.where((np.arange(D) >= 30) & (np.arange(D) < 38), 0, PROFILE)


def test_a_difference_takes_the_profile_at_its_centre():
    y, profile = np.array([0, 3, 1, 5.0]), np.array([1, 2, 4, 8.0])
    for order, strengths in ((1, [1.5, 3, 6]), (2, [2, 4]), (3, [3])):
        rows = np.diff(np.eye(4), order, axis=0)
        wanted = np.linalg.solve(np.eye(4) + strengths * rows.T @ rows, y)
        np.testing.assert_allclose(sx.smooth(y, 1.0, sx.whittaker(order, profile=profile)), wanted)


@pytest.mark.parametrize("scheme", ["simultaneous", "sequential"])
def test_adapted_stencils_and_a_profile_for_each_order(scheme):
    penalty = sx.Penalty((1, 2, 3), noise=sx.AR1(0.5), eta=0.5, profile={3: CUT, 1: PROFILES[1]})
    values = sx.smooth(Y, 2.0, penalty, weights=WEIGHTS, scheme=scheme)
    assert relative_error(values, dense_smooth(Y, 2, penalty, WEIGHTS, scheme)) < 1e-11


@pytest.mark.parametrize("shared", [True, False])
def test_the_points_are_on_its_last_axis(shared):
    y = noisy_curves(9, D)
    y[4, 10:15] = np.nan
    values = sx.smooth(y.T, 2.0, sx.whittaker(profile=PROFILE if shared else PROFILES), axis=0)
    for i in (0, 4, 8):
        own = sx.whittaker(profile=PROFILES[0 if shared else i])
        assert relative_error(values[:, i], dense_smooth(y[i], 2, own)) < 1e-12


def test_a_shared_profile_shares_the_factor():
    with _backends.override("native"):
        call = jax.jit(lambda y, profile: sx.smooth(y, 3.0, sx.whittaker(profile=profile)))
        text = call.lower(noisy_curves(12, D), PROFILE).as_text()
    (factor,) = (line for line in text.splitlines() if "operation = 0" in line)
    assert f"-> (tensor<1x{D}x3xf64>" in factor


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "traced"])
def test_it_follows_unsorted_and_repeated_points(wrap):
    grid, places = np.cumsum(WEIGHTS[:40]), SHUFFLED % 40
    counts = np.bincount(places)
    y, profile = (np.bincount(places, a) / counts for a in (Y, PROFILE))
    wanted = dense_smooth(y, 2, sx.whittaker(3, profile=profile), counts, x=grid)[places]
    call = wrap(lambda x, p: sx.smooth(Y, 2.0, sx.whittaker(3, profile=p), x=x))
    assert relative_error(call(grid[places], PROFILE), wanted) < 1e-10
    assert relative_error(call(grid[places], profile[places]), wanted) < 1e-10


def test_a_constant_profile_is_alpha_also_on_a_padded_curve():
    y, both = np.array([1, 3, 2.0]), {"orders": (1, 3), "eta": 0}
    found = sx.smooth(y, 1.0, sx.Penalty(**both, profile=np.full(3, 5)))
    np.testing.assert_allclose(found, sx.smooth(y, 5.0, sx.Penalty(**both)), rtol=1e-13)


def test_pieces_keep_their_own_part_of_it():
    y = np.where((np.arange(D) >= 20) & (np.arange(D) < 30), np.nan, Y)
    values = sx.smooth(y, 2.0, sx.whittaker(profile=PROFILE), max_gap=3)
    for piece in (np.s_[:20], np.s_[30:]):
        wanted = dense_smooth(y[piece], 2, sx.whittaker(profile=PROFILE[piece]))
        assert relative_error(values[piece], wanted) < 1e-12


@pytest.mark.parametrize(
    ("backend", "orders"),
    [("native", (3,)), ("native", (2, 3, 4)), ("portable", (2, 3)), ("deep", (2, 3))],
    indirect=["backend"],
    ids=lambda value: str(value).replace(" ", ""),
)
def test_what_nothing_holds_is_nan(backend, orders):
    """Random cuts and gaps. The rank of the pattern, by its singular values, says which are."""
    rng, count = np.random.default_rng(1), 200
    profiles, seen = rng.uniform(0.5, 2, (count, D)), np.ones((count, D), bool)
    for profile, mask in zip(profiles, seen, strict=True):
        start = rng.integers(50, 62)
        profile[start : start + rng.integers(1, 7)] = 0
        mask[start + rng.integers(0, 7) :] = False
        mask[rng.integers(start, D, rng.integers(0, 5))] = True
    penalty = sx.Penalty(orders, eta=0, profile=profiles)
    values = jax.jit(sx.smooth)(np.where(seen, Y, np.nan), 1.0, penalty)
    singular = [
        np.linalg.eigvalsh(np.diag(mask) + dense_penalty(sx.Penalty(orders, eta=0, profile=p), D))[
            0
        ]
        < 1e-11
        for p, mask in zip(profiles, seen, strict=True)
    ]
    assert 20 < sum(singular) < count - 20
    np.testing.assert_array_equal(np.isnan(values).any(-1), singular)


T = np.linspace(0, 1, 150)
WIDE = np.stack(
    [
        10 ** (4 + 6 * np.sin(9 * T)),
        np.where((5 * T).astype(int) % 2, 1e10, 1e-2),
        10 ** RNG.uniform(-3, 9, 150),
        np.where(np.arange(150) % 50 // 6 == 4, 0, 1e10),
    ]
).astype("float32")


STEPPED = (noisy_curves(150) + 3 * (T > 0.5)).astype("float32")
STEPPED[[3, 4, 60, 61, 62, 90, 149]] = np.nan


@compiled
def solved(curves, penalty):
    def one(curve, penalty, alpha):
        system = curve.system(penalty, alpha)
        return _banded.solve(system, curve.y), _banded.invert(system, diagonal=True)

    return curves.map(one, penalty, 1.0)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-5), ("float64", 1e-10)])
@pytest.mark.sampled
def test_twelve_decades_against_mpmath(backend, dtype, tolerance):
    """A cliff costs the variances, which are not refined, about the reach squared at order 3."""
    y, penalty = np.tile(STEPPED, (4, 1)).astype(dtype), sx.whittaker(3, profile=WIDE)
    values, inverse = solved(prepare(y, penalty, None, None, None), penalty)
    wanted = [exact_fit(STEPPED, 1, sx.whittaker(3, profile=profile)) for profile in WIDE]
    for i, own in enumerate(wanted):
        assert relative_error(values[i], own["values"]) < tolerance
        assert relative_error(inverse.trace[i], own["edf"]) < tolerance
    errors = np.sqrt(inverse.diagonal) * [[own["scale"]] for own in wanted]
    if backend == "native":
        errors = sx.fit(y, penalty, noise=sx.White(), alphas=1.0).stderr()
    np.testing.assert_allclose(errors, [own["stderr"] for own in wanted], rtol=100 * tolerance)


def test_refinement_that_diverges_is_dropped():
    """A fall of 17 decades in float32, with several rows and weights that ask for refinement."""
    y, weights = np.float32(
        [noisy_curves(150), 10 ** np.random.default_rng(2).uniform(-1.5, 1.5, 150)]
    )
    penalty = sx.Penalty((1, 2, 3), eta=0, profile=np.where(WIDE[1] > 1, 1e15, 1e-2))
    wanted = exact(y, 1, penalty, weights)[0]
    for name in ("native", "portable"):
        with _backends.override(name):
            values = jax.jit(sx.smooth)(y, 1.0, penalty, weights=weights)
        assert relative_error(values, wanted) < _precision.TOLERATED


def test_a_healthy_profile_of_twenty_decades_needs_no_second_look(monkeypatch):
    monkeypatch.delattr(_precision, "_any_inexact")
    y, rng = noisy_curves(4, 150).astype("float32"), np.random.default_rng(3)
    weights = (10 ** rng.uniform(-1, 1, y.shape)).astype("float32")
    profile, strengths = (10 ** (6 + 10 * np.sin(14 * T))).astype("float32"), np.eye(4)[[1, 2, 3]]
    strengths = np.append(strengths, [[1, 0, 1, 1]], 0)
    own = {"orders": (1, 2, 3, 4), "eta": 0, "profile": profile}
    values = sx.smooth(y, 1.0, sx.Penalty(**own, strengths=strengths), weights=weights)
    for i in range(4):
        wanted = exact(y[i], 1, sx.Penalty(**own, strengths=strengths[i]), weights[i])[0]
        assert relative_error(values[i], wanted) < 1e-4


def test_a_gap_that_next_to_nothing_holds_is_warned_of():
    y = np.where((np.arange(D) >= 30) & (np.arange(D) < 38), np.nan, Y).astype("float32")
    with pytest.warns(RuntimeWarning, match="right digits"):
        sx.smooth(y, 1.0, sx.whittaker(3, profile=np.maximum(CUT, 1e-16)))
    x = SHUFFLED  # the check reads the curve backwards, and the profile with it
    sx.smooth(y[x], 1e-5, sx.whittaker(1, profile=PROFILE[x]), x=x)


def test_derivatives_in_every_entry():
    """The loss is rational in the profile, so the dense formula is smooth through its zeros."""
    probe, move = np.random.default_rng(4).normal(size=(2, D))
    y = np.where(np.arange(D) % 20 == 7, np.nan, Y)
    rows = [np.diff(np.eye(D), order, axis=0) for order in (1, 2)]

    def dense(profile, alpha):
        strengths = (profile[1:] + profile[:-1]) / 2, profile[1:-1]
        penalty = sum(s * r.T @ r for s, r in zip(strengths, rows, strict=True))
        z = jnp.linalg.solve(np.diag(1.0 * ~np.isnan(y)) + alpha * penalty, np.nan_to_num(y))
        return probe @ z**2

    def banded(profile, alpha):
        return probe @ sx.smooth(y, alpha, sx.Penalty((1, 2), eta=0, profile=profile)) ** 2

    found, wanted = (
        jax.jit(lambda f=f: jax.jvp(jax.grad(f, (0, 1)), (CUT, 2.0), (move, 0.5)))()
        for f in (banded, dense)
    )
    for actual, expected in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        assert relative_error(actual, expected) < 1e-9


def test_reweight_leaves_free_points_alone():
    y, penalty = Y + 9 * np.isin(np.arange(D), [15, 33]), sx.whittaker(profile=CUT)
    result = sx.reweight(y, 3.0, penalty)
    assert result.status == sx.Status.OK
    assert (result.weights[15], result.weights[33]) == (0, 1)
    assert relative_error(result.values, dense_smooth(y, 3, penalty, result.weights)) < 1e-12


def test_it_is_stored_as_given(tmp_path):
    penalty = sx.Penalty((1, 2), profile={np.int64(2): pd.Series(PROFILE, index=-np.arange(D))})
    eqx.tree_serialise_leaves(tmp_path / "p", jax.tree.map(lambda a: jnp.float32(a), penalty))
    loaded = eqx.tree_deserialise_leaves(tmp_path / "p", sx.Penalty((1, 2), profile={2: Y**2}))
    for found in (penalty, pickle.loads(pickle.dumps(penalty)), loaded):
        np.testing.assert_allclose(found.profile[2], PROFILE, rtol=1e-7)
    assert repr(sx.whittaker(profile=PROFILES)).endswith("eta=0, profile=f64[9,70](numpy))")
    assert sx.whittaker().profile is None


@pytest.mark.parametrize(
    ("profile", "message"),
    [
        (PROFILE[1:], "each of the 70 points"),
        (PROFILES, "shared, or given per curve"),
        (2.0, "Got a scalar"),
        ({3: PROFILE}, "among the penalty's orders"),
        (-PROFILE, "at least 0"),
        ({2: np.nan * PROFILE}, "finite"),
        (np.inf * PROFILE, "finite"),
    ],
    ids=range(7),
)
def test_a_bad_profile_is_named(profile, message):
    with pytest.raises(ValueError, match=f"`profile`.*{message}"):
        sx.smooth(Y, 1.0, sx.whittaker(profile=profile))


@pytest.mark.parametrize("x", [None, np.arange(D) // 2], ids=["plain", "tied"])
def test_a_bad_value_that_comes_in_later(x):
    """No second difference is centred on the first point, and its tie has a positive mean."""
    bad = PROFILES[:2].copy()
    bad[0, 0] = -0.01
    penalty = eqx.tree_at(lambda p: p.profile, sx.whittaker(profile=PROFILES[:2]), bad)
    values = jax.jit(lambda p: sx.smooth(np.stack([Y, Y]), 1.0, p, x=x))(penalty)
    assert np.isnan(values[0]).all()
    assert np.isfinite(values[1]).all()
    with pytest.raises(ValueError, match="`profile` must be finite"):
        sx.smooth(np.stack([Y, Y]), 1.0, penalty, x=x)


def test_there_is_no_single_response():
    penalty = sx.whittaker(profile=PROFILE)
    for call in (lambda: penalty.response(0.1), lambda: sx.alpha_for_period(10, penalty)):
        with pytest.raises(ValueError, match="`profile`"):
            call()
