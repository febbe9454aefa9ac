"""What can be shown of the GPU path without a GPU: it lowers, is shallow, and waits once."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import noisy_curves

import smoothax as sx
from benchmarks.gpu import run, work
from smoothax._banded import _backends
from smoothax._banded._system import Mode
from smoothax._curves._prepare import prepare

Y = noisy_curves(3, 70).astype("float32")
FIRST = sx.whittaker(1)
PENALTY = sx.Penalty((1, 2), noise=sx.AR1(0.3))


def tuned(y):
    return sx.tune(y, sx.whittaker(1), loss=lambda z: jnp.sum((z - Y) ** 2)).values


CALLS = {
    "smooth": lambda y: sx.smooth(y, y[0, 0] ** 2, sx.Penalty(1, noise=sx.AR1(y[0, 1]))),
    "stencils": lambda y: sx.stencils(sx.ARMA(y[0, :1], y[0, 1:2]), 4),
    "sample": lambda y: sx.Matern(y[0, 0]).sample(jax.random.key(0), 70),
    "fit": lambda y: sx.fit(y, sx.whittaker(1)).band()[0],
    "score": lambda y: sx.score(y, 1.0, criterion="reml"),
    "tune": tuned,
    "alpha_for_edf": lambda y: sx.alpha_for_edf(Y, 5 + y[0, 0]),
    "calibrate": lambda y: sx.plugin_risk(Y, 1.0, PENALTY, sx.calibrate(y, max_order=2)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_calls_and_their_gradients_lower_for_cuda(name, default_float32):
    both = jax.jit(jax.value_and_grad(lambda y: jnp.sum(CALLS[name](y))))
    text = both.trace(Y).lower(lowering_platforms=("cuda",)).as_text()
    targets = set(re.findall(r"custom_call @(\w+)", text))
    assert not {t for t in targets if not re.match(r"cu|Sharding|LayoutConstraint", t)}


def sequential_steps(jaxpr):
    """How many loop bodies run one after another, nested loops multiplied out."""
    total = 0
    for equation in jaxpr.eqns:
        if equation.primitive.name == "while":  # refinement, which has no rounds for these weights
            continue
        inner = [sequential_steps(j) for j in jax.extend.core.jaxprs_in_params(equation.params)]
        steps = max(inner, default=0)
        total += (
            equation.params["length"] * max(steps, 1)
            if equation.primitive.name == "scan"
            else steps
        )
    return total


@pytest.mark.parametrize("penalty", [sx.whittaker(2), sx.Penalty((1, 2, 3))], ids=str)
def test_a_long_solve_is_shallow_factoring_included(penalty):
    def solve(y):
        system = prepare(y, penalty, None, None, None).arranged().system(penalty, jnp.array(1.0))
        back_end = _backends.implementation("native", on_cpu=False)
        return back_end.solve(system, None, y[None], mode=Mode(weigh_in=True), rank=0)

    assert 100 < sequential_steps(jax.make_jaxpr(solve)(np.zeros(10**5)).jaxpr) < 1000


@pytest.mark.slow
def test_the_long_turns_of_a_gpu(monkeypatch):
    monkeypatch.setitem(_backends.PLANS, "gpu", _backends.GPU)
    y = noisy_curves(150, 70)
    for alpha in (3.0, np.linspace(1, 9, 150)):
        wanted = sx.smooth(y, alpha)
        with _backends.override("gpu"):
            np.testing.assert_allclose(sx.smooth(y, alpha), wanted, 0, 1e-13)


@pytest.mark.slow
def test_derivative_rules_follow_the_platform_that_is_compiled_for():
    slope = jax.grad(lambda alpha: sx.score(np.ones(5001), alpha))

    def longest_loop(derivative, platform):
        text = jax.jit(derivative).trace(1.0).lower(lowering_platforms=(platform,)).as_text()
        return max(
            map(int, re.findall(r"dense<(\d+)> : tensor<i\d+>\s+\S+ = stablehlo.compare", text))
        )

    assert longest_loop(slope, "cpu") == 1  # the kernel has that sweep
    assert longest_loop(jax.grad(slope), "cpu") == 5001 > 100 > longest_loop(slope, "cuda")


EAGER = {
    "smooth": lambda y, alpha, weights: sx.smooth(y, alpha, FIRST, weights=weights),
    "reweight": lambda y, alpha, weights: sx.reweight(
        y, alpha, FIRST, method="asls", weights=weights
    ),
    "fit": lambda y, _, weights: sx.fit(y, FIRST, weights=weights),
    "denoise": lambda y, _, weights: sx.denoise(y, weights=weights),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EAGER)
def test_an_eager_call_waits_once_and_is_no_different(name, monkeypatch):
    y, alpha, weights = map(jnp.asarray, (noisy_curves(3, 40), np.ones(3), np.linspace(1, 2, 40)))
    wanted, waits, read = EAGER[name](y, alpha, weights), [], []

    def recording(function, into):
        return lambda a, *args, **kwargs: into.append(a) or function(a, *args, **kwargs)

    with _backends.override("parallel"):
        EAGER[name](y, alpha, weights)
        with monkeypatch.context() as patch:
            patch.setattr(jax, "device_get", recording(jax.device_get, waits))
            patch.setattr(np, "asarray", recording(np.asarray, read))
            patch.setattr(type(y), "_value", property(recording(type(y)._value.fget, read)))
            found = EAGER[name](y, alpha, weights)
        (fetched,) = waits
        assert {id(a) for a in read if isinstance(a, jax.Array)} <= set(map(id, fetched))
        with pytest.raises(ValueError, match="`y` must be finite"):
            EAGER[name](y.at[1, 5].set(np.inf), alpha, weights)
        with pytest.raises(ValueError, match="`weights` must be"):
            EAGER[name](y, alpha, weights.at[5].set(-1))
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    for one, other in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        np.testing.assert_allclose(one, other, 1e-6, 1e-9)


@pytest.mark.slow
def test_the_check_for_a_real_gpu_can_pass_and_fail(default_float32):
    assert run.compare({"same": work.MAIN["Gaps per curve"]}, (3, 40))
    differs = work.Work(lambda y, _: y + float(sx.backend() == "parallel"))
    assert not run.compare({"differs": differs}, (3, 40))
