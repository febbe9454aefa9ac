# ruff: noqa: E402
"""Prints some gradients, with those of JAX's upgrade flags on that the arguments name."""

import sys
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)
for flag in jax.config.values.keys() & sys.argv[1:]:
    jax.config.update(flag, True)
sys.path.insert(0, str(Path(__file__).parents[1]))

from quick import compile_quickly
from recipes import BATCH

import smoothax as sx

compile_quickly()
for function in (
    lambda a: sx.derivative(sx.smooth(BATCH, a)).std(),
    lambda a: sx.smooth(BATCH, a, causal=True).std(),
    lambda a: sx.score(BATCH, a, noise=sx.AR1(a / 20)).sum(),
    lambda a: sx.score(BATCH, a, criterion="loo").sum(),
    lambda a: sx.fit(BATCH, alphas=a, noise=sx.White()).stderr().sum(),
    lambda a: sx.fit(BATCH**3 + a * BATCH, noise=sx.White()).edf.sum(),
):
    print(jax.jit(jax.grad(function))(9.0))
