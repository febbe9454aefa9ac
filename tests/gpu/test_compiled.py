"""XLA's GPU compiler on our programs. `make test-gpu` installs it, and needs no GPU."""

import dataclasses

import jax
import jax.numpy as jnp
import pytest
from quick import trace_quickly

import smoothax as sx
from benchmarks.gpu.counting import compiled_for, cost
from benchmarks.gpu.work import MAIN, MORE, NOISE, gradient, profiled, score
from smoothax._banded import _backends

trace_quickly()

BATCH = 100_000, 1000
FIRST = sx.whittaker(1)


def rounds(y):
    with jax.named_scope("counted"):
        return jax.lax.while_loop(lambda y: y[0, 0] < 5, jnp.sin, y)


def branch(y):
    """Without the barrier, XLA would compute both sides and select."""
    with jax.named_scope("taken"):
        return jax.lax.cond(
            y[0, 0] > 0, lambda: jax.lax.optimization_barrier(y.max(1)), lambda: y[:, 0]
        )


@pytest.mark.parametrize("device", ["A100", "H100"])
def test_a_copy_counts_as_one(device):
    assert cost(lambda y: 2 * y, BATCH, device=device, usual={})[:4] == (1, 1, 0, 0)


def test_the_counts_of_known_programs():
    def traffic(function, **usual):
        return pytest.approx(cost(function, BATCH, usual=usual).traffic, abs=0.02)

    assert traffic(lambda y: y.max(1)) == 0.5
    assert traffic(lambda y: y[:25_000] + 1) == 0.25
    assert traffic(branch, taken=True) == 0.5 == traffic(branch)
    assert traffic(branch, taken=False) == 0
    few, many = (cost(rounds, BATCH, usual={"counted": count}) for count in (3, 13))
    assert (many.traffic - few.traffic, many.waits - few.waits) == (pytest.approx(10), 10)
    with pytest.raises(KeyError, match="counted"):
        cost(rounds, BATCH, usual={})


def test_a_loop_counts_only_the_rows_that_it_touches():
    """It fills its result with zeros, reads and writes each row, and reads and writes its state."""
    found = cost(
        lambda y: jax.lax.scan(lambda s, row: (jnp.sin(s) + row,) * 2, y[0], y)[1],
        (1000, 100_000),
        usual={},
    )
    assert 2.5 <= found.traffic <= 4 and 2000 <= found.launches < 5010


@pytest.mark.parametrize(
    ("name", "traffic", "launches", "memory"),
    [
        ("Shared alpha", 5, 300, 4),
        ("Alpha per curve", 25, 2000, 5),
        ("Gaps per curve", 25, 2000, 5),
        ("Alpha per curve, orders (1, 2, 3)", 100, 4000, 10),
        ("Value and gradient, alpha per curve", 80, 6000, 10),
        ("Its gradient in alpha", 80, 6000, 10),
    ],
)
def test_the_costs_of_a_solve(name, traffic, launches, memory):
    work = (MAIN | MORE)[name]
    found = cost(work.function, BATCH, BATCH[:1], usual=work.usual)
    assert found.traffic <= traffic and found.launches <= launches and found.temporary <= memory


def risk(y, alpha):
    calibration = sx.calibrate(y, max_order=2, throw=False)
    return sx.plugin_risk(y, alpha[0], sx.Penalty(1, noise=calibration.noise), calibration)


# With a gradient in y and alpha, which holds the results and their cotangents as well.
VERBS = {
    "denoise": (gradient(lambda y, _: sx.denoise(y, noise=NOISE).values), 12),
    "fit alone": (MAIN["`fit`"].function, 10),
    "fit": (gradient(lambda y, _: sx.fit(y, FIRST, noise=NOISE).values), 20),
    "tune": (gradient(lambda y, _: sx.tune(y, FIRST, noise=NOISE).values), 10),
    "smooth": (gradient(sx.smooth), 10),
    "smooth with a profile": (gradient(profiled), 17),
    "reweight": (gradient(lambda y, alpha: sx.reweight(y, alpha).values), 16),
    "constrain": (gradient(lambda y, a: sx.constrain(y, a, lower=0).values), 13),
    "counts": (lambda y, _: sx.fit(y, FIRST, likelihood="poisson").values, 12),
    "periodic": (gradient(lambda y, a: sx.smooth(y, a[0], sx.whittaker(1, periodic=True))), 30),
    "causal": (gradient(lambda y, a: sx.smooth(y, a, causal=True)), 6),
    "score": (gradient(score), 11),
    "alpha_for_edf": (
        gradient(lambda y, a: sx.alpha_for_edf(y, 5 + a) * sx.alpha_for_period(9 + a)),
        10,
    ),
    "evaluate, derivative": (gradient(lambda y, a: sx.evaluate(sx.derivative(y), a[:1000])), 10),
    "estimate_noise": (gradient(lambda y, _: sx.estimate_noise(y).scale), 30),
    "calibrate, plugin_risk": (gradient(risk), 24),
}


@pytest.mark.parametrize("name", VERBS)
def test_temporary_memory(name, monkeypatch):
    """With one point to each turn of a sweep, which stores the same and compiles far sooner."""
    monkeypatch.setattr(_backends, "GPU", dataclasses.replace(_backends.GPU, unroll=1))
    function, limit = VERBS[name]
    memory = compiled_for("A100", function, BATCH, BATCH[:1]).memory_analysis()
    assert memory.temp_size_in_bytes / (4 * BATCH[0] * BATCH[1]) <= limit
