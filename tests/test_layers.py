"""Imports point down the layers, and never into JAX's internals."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "src" / "smoothax"
LAYERS = [
    {"_checks", "_compile", "_status"},
    {"_banded"},
    {"_noise"},
    {"_stencils"},
    {"_penalty"},
    {"_smoothing"},
    {"_inference", "research"},
    {"_adapters", "plot", "sklearn", "__init__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", sorted(HEIGHT))
def test_imports_point_down(layer):
    paths = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    assert paths
    for name in (name for path in paths for name in imports(path)):
        assert not name.startswith("jax._src")
        if name.startswith("smoothax."):
            assert HEIGHT.get(name.split(".")[1], len(LAYERS) - 1) <= HEIGHT[layer], name
