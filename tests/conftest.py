"""Tests run in float64 with strict dtype promotion, unless they ask for JAX's default."""

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture
def default_float32():
    """Run as a user who has not switched on x64."""
    with jax.enable_x64(False):
        yield
