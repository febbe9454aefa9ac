"""Imports point down the layers, and never into JAX's internals."""

import ast
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[2] / "src" / "smoothax"
# From the bottom. Names on one line may not import each other.
LAYERS = """
_arrays
_interface
_banded._system _banded._plan
_banded._batch _banded._scans
_banded._sweeps
_banded._covariance
_banded._backends
_banded._rules
_banded._turning
_banded._ring
_banded
_noise
_penalty
_curves
_smoothing _optimise _interpolation
_reweighting _constraining _estimation _uncertainty
_selection _calibration
_counts _tuning _denoising
_runtime
_containers
_verbs
research
_migrations
__init__
plot sklearn
"""
HEIGHT = {name: k for k, line in enumerate(LAYERS.splitlines()) for name in line.split()}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in sorted(PACKAGE.rglob("*.py"))
}


def layer(name):
    matches = (known for known in HEIGHT if f"{name}.".startswith(f"{known}."))
    return max(matches, key=len, default="__init__")


def imports(node):
    """Those that run: an import for the type checker alone does not count."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif not (isinstance(node, ast.If) and "TYPE_CHECKING" in ast.unparse(node.test)):
        for child in ast.iter_child_nodes(node):
            yield from imports(child)


@pytest.mark.parametrize("module", MODULES)
def test_imports_point_down(module):
    own = layer(module)
    assert module.startswith(own), "give this module a layer"
    for name in imports(ast.parse(MODULES[module].read_text())):
        assert not name.startswith("jax._src")
        if name.startswith("smoothax."):
            other = layer(name.removeprefix("smoothax."))
            assert other == own or HEIGHT[other] < HEIGHT[own], name


def test_there_is_one_way_to_compile():
    for path in MODULES.values():
        assert not any(way in path.read_text() for way in ("@jax.jit", "@eqx.filter_jit")), path


def test_loops_above_the_back_ends_work_inside_shard_map():
    lowered = ("_arrays", "_banded._backends", "_banded._batch")  # past the point where it matters
    for name, path in MODULES.items():
        if layer(name) not in lowered:
            assert not re.search(
                r"lax\.(scan|cond|switch|while_loop|fori_loop)\(", path.read_text()
            ), name
