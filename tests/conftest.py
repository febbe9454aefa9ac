"""Tests run in float64 with strict dtype promotion, unless they ask for JAX's default."""

import dataclasses
import os
import re

import jax
import pytest
from hypothesis import settings
from quick import compile_quickly

from smoothax import _banded
from smoothax._arrays import _programs
from smoothax._banded import _backends

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
compile_quickly()
if "split_count=1" in os.environ.get("XLA_FLAGS", ""):
    _programs._BUDGET *= 5  # Such a program holds few memory mappings, and later tests share it.

# What an accelerator does for a few long curves, for curves of any length.
_backends.PLANS["deep"] = dataclasses.replace(_backends.PLANS["parallel"], long=0)

collect_ignore = ["defaults", "gpu"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--kernel", help="a folder with another build of the kernel")


def pytest_configure(config):
    if folder := config.getoption("--kernel"):
        _banded.__path__.insert(0, folder)
        _backends._native._TARGET += "_other"  # the installed build has taken its name
        _backends._native.failure.cache_clear()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Plain JAX compiles for long, as does each case of a `sampled` test. A sample stays quick."""
    seen = set()
    for item in items:
        heavy = re.search(r"\[(parallel|deep)", item.name) and "equal_dense" not in item.name
        heavy = heavy or "hessian[portable]" in item.name
        if heavy or (item.get_closest_marker("sampled") and item.function in seen):
            item.add_marker(pytest.mark.slow)
        seen.add(item.function)


@pytest.fixture(autouse=True)
def room_for_programs(request, monkeypatch):
    """A test that reads the log of compilations must not meet the budget that others have spent."""
    if "caplog" in request.fixturenames:
        monkeypatch.setattr(_programs, "_spent", 0)


@pytest.fixture
def default_float32():
    """Run as a user who has not switched on x64."""
    with jax.enable_x64(False):
        yield


@pytest.fixture(params=[*_backends.BACKENDS, "deep"])
def backend(request):
    """Run on each back end. The kernel has to be there: a failed build must not go unseen."""
    with _backends.override(request.param):
        yield request.param
