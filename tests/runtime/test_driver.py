"""A verb that is written as the architecture page says gets lists, containers and reports."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import smoothax as sx
from smoothax._arrays._compile import compiled
from smoothax._banded import _backends
from smoothax._containers._call import verb
from smoothax._curves._prepare import prepare
from smoothax._interface._roles import PER_POINT, VALUES
from smoothax._interface._status import Outcome, first_status
from smoothax._runtime._driver import driven
from smoothax._runtime._job import Job, Later
from smoothax._runtime._padding import IN_LISTS


@compiled
def doubled(given, penalty, traced):
    curves = given.arranged()
    values = jnp.where(curves.observed_weights() > 0, (3 if traced else 2) * curves.y, 0)
    status = first_status(
        (~jnp.isfinite(values).all(-1), sx.Status.INVALID),
        (~values.any(-1), sx.Status.TOO_FEW_POINTS),
        (values.max(-1) > 100, sx.Status.EXTRAPOLATED),
    )
    return Outcome(curves.layout.restored(values), status)


@verb(VALUES, weights=PER_POINT)
@driven(waits_once=True)
def double(y, *, weights=None, axis=None) -> Job[jax.Array]:
    curves = prepare(y, sx.whittaker(), weights, None, axis)
    errors = {sx.Status.TOO_FEW_POINTS: "No points in {dtype}."}
    return Job(doubled, curves, sx.whittaker(), (Later.TRACED,), IN_LISTS, errors=errors)


def test_it_is_told_whether_it_is_traced():
    assert double(np.ones(5))[0] == 2 and jax.jit(double)(np.ones(5))[0] == 3


def test_it_takes_containers():
    frame = pd.DataFrame(np.ones((5, 2)), columns=["a", "b"])
    pd.testing.assert_frame_equal(double(frame), 2 * frame)


def test_a_list_is_padded_grouped_and_cut_again():
    curves = [np.linspace(1, 2, d) for d in (9, *range(100, 140), 300)]
    for found, y in zip(double(curves), curves, strict=True):
        assert isinstance(found, jax.Array)
        np.testing.assert_array_equal(found, 2 * y)


def test_tiny_results_of_a_list_reach_jax_in_their_order():
    curves = [np.full(4 + k % 2, 1 + k / 2) for k in range(75)] + [np.full(5, 0.5, np.float32)]
    for found, y in zip(double(curves), curves, strict=True):
        assert isinstance(found, jax.Array) and found.dtype == y.dtype
        np.testing.assert_array_equal(found, 2 * y)


def test_a_failure_raises_for_one_curve_only():
    assert not double(np.full((2, 5), np.nan)).any()
    with pytest.raises(ValueError, match=r"(?s)No points in float64.*curve 1 of"):
        double([np.ones(5), np.full(6, np.nan)])


def test_a_warning_points_at_the_caller():
    with pytest.warns(RuntimeWarning, match="far outside.*`max_gap`") as caught:
        double(np.full((2, 5), 99.0))
    assert [warning.filename for warning in caught] == [__file__]


def test_a_deferred_call_still_names_a_bad_value():
    with _backends.override("parallel"), pytest.raises(ValueError, match="`y` must be finite"):
        double(jnp.array([1, 2, np.inf, 4, 5]))


def test_no_public_signature_shows_a_job():
    assert inspect.signature(double).return_annotation is jax.Array
    functions = filter(inspect.isfunction, (getattr(sx, name) for name in sx.__all__))
    assert "Job" not in str([(inspect.signature(f), f.__annotations__) for f in functions])


@pytest.mark.parametrize("function", [double, lambda y: sx.smooth(y, 1.0)])
def test_a_deferred_call_on_constants_inside_jit(function):
    with _backends.override("parallel"):
        found = jax.jit(lambda factor: factor * function(np.arange(5.0)))(2.0)
    np.testing.assert_allclose(found, 2 * function(np.arange(5.0)), atol=1e-12)


def test_each_curve_of_a_list_runs_its_own_core():
    @verb(VALUES)
    @driven()
    def over_length(y):
        curves = prepare(y, sx.whittaker(), None, None, None)
        return Job(lambda c, _: Outcome(c.y / len(y), jnp.int32(0)), curves, sx.whittaker(), ())

    assert [z[0] for z in over_length([np.ones(4), np.ones(5)])] == [1 / 4, 1 / 5]


def test_a_failed_curve_is_reported_under_plain_grad():
    y = np.stack([np.sin(np.arange(20.0)), np.full(20, np.nan)])
    both, alone = (
        jax.grad(lambda rho, y=y: sx.score(y, 1.0, noise=sx.AR1(rho))[0])(0.3)
        for y in (y, y[[0, 0]])
    )
    assert both == pytest.approx(alone) != 0


def test_a_zero_in_a_causal_profile_is_refused_however_it_comes():
    def filtered(profile):
        penalty = sx.Penalty((1, 2), eta=0, profile=profile)
        return sx.smooth(np.arange(9.0), 1.0, penalty, causal=True)

    profile = jnp.ones(9).at[4].set(0)
    assert np.isnan(jax.jit(filtered)(profile)[2:]).all()
    with _backends.override("parallel"), pytest.raises(ValueError, match="must be above 0"):
        filtered(profile)
