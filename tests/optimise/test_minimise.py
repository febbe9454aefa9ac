import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

from smoothax._optimise._minimise import minimise


def rosenbrock(u, a):
    return (a - u[0]) ** 2 + 10 * (u[1] - u[0] ** 2) ** 2


def barrier(u, a):
    """Least at 1 / a, and NaN below zero."""
    return jnp.sum(a * u - jnp.log(u))


OPTIMIZERS = {
    "default": None,
    "lbfgs": optax.lbfgs(),
    "adam": optax.adam(0.05),
    "backtracking": optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(20)),
}


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_every_optimizer_reaches_full_precision_with_and_without_bounds(name):
    @jax.jit
    def run(high):
        start = jnp.array([-1.0, 1.0])
        return minimise(rosenbrock, start, 1.5, OPTIMIZERS[name], bounds=(-jnp.inf, high))

    free = run(jnp.array([jnp.inf, jnp.inf]))
    assert free.converged and not free.at_bound.any()
    np.testing.assert_allclose(free.point, [1.5, 2.25], rtol=1e-12)

    held = run(jnp.array([jnp.inf, 1.0]))
    expected = scipy.optimize.brentq(lambda x: 2 * (x - 1.5) - 40 * x * (1 - x * x), 0.5, 2)
    assert held.converged and held.at_bound.tolist() == [False, True]
    assert held.point[1] == 1.0
    np.testing.assert_allclose(held.point[0], expected, rtol=1e-10)


@pytest.mark.parametrize("name", ["default", "lbfgs"])
def test_backs_away_from_nan_and_one_failure_spares_the_batch(name):
    run = jax.vmap(lambda a: minimise(barrier, jnp.array([0.3]), a, OPTIMIZERS[name]))
    found = jax.jit(run)(jnp.array([50.0, jnp.nan, 0.1]))
    assert found.converged.tolist() == [True, False, True]
    assert found.steps[1] == 1
    np.testing.assert_allclose(found.point[::2, 0], [0.02, 10], rtol=1e-10)


@pytest.mark.usefixtures("default_float32")
def test_units_of_the_loss_do_not_matter_in_float32():
    run = jax.vmap(lambda c: minimise(lambda u, c: c * rosenbrock(u, 1.5), jnp.zeros(2), c))
    found = jax.jit(run)(jnp.array([1e-12, 1.0, 1e12]))
    assert found.converged.all() and found.point.dtype == jnp.float32
    np.testing.assert_allclose(found.point, np.tile([1.5, 2.25], (3, 1)), rtol=1e-5)


def test_leaves_a_maximum_and_tolerates_an_idle_parameter():
    found = minimise(lambda u, _: (u[0] ** 2 - 1) ** 2, jnp.zeros(2), None)
    assert found.converged
    np.testing.assert_allclose(np.abs(found.point), [1, 0], atol=1e-12)


def test_a_wall_of_nan_is_no_minimum():
    found = minimise(lambda u, _: jnp.where(u[0] < 1, -u[0], jnp.nan), jnp.zeros(1), None)
    assert not found.converged and 0.99 < found.point[0] < 1


def test_reports_running_out_of_steps():
    found = minimise(rosenbrock, jnp.zeros(2), 1.5, optax.sgd(1e-6))
    assert not found.converged and found.steps == 10_000


@pytest.mark.slow
def test_implicit_derivatives_match_the_closed_form():
    def solved(a):
        found = minimise(barrier, jnp.ones(1), a)
        return jnp.append(found.point, barrier(found.point, a))

    def exact(a):
        return jnp.array([1 / a, 1 + jnp.log(a)])

    for derivative in jax.jacfwd, jax.jacrev, jax.hessian, lambda f: jax.jacrev(jax.jacrev(f)):
        np.testing.assert_allclose(jax.jit(derivative(solved))(2.0), derivative(exact)(2.0), 1e-10)


def test_a_coordinate_on_a_bound_follows_the_bound():
    def solved(p):
        return minimise(rosenbrock, jnp.zeros(2), p[0], bounds=(-9, p[1:])).point

    jacobian = jax.jit(jax.jacrev(solved))(jnp.array([1.5, 0.5, 9.0]))
    np.testing.assert_allclose(jacobian, [[0, 1, 0], [0, 1, 0]], atol=1e-12)


def test_rejects_what_is_not_an_optimizer():
    with pytest.raises(TypeError, match="`optimizer` must be an optax"):
        minimise(rosenbrock, jnp.zeros(2), 1.0, optax.adam)
