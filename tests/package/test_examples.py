"""Every example in the README, the manual and the docstrings runs, as a new user would run it."""

import ast
import doctest
import importlib
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parents[2]
SOURCES = [path for path in sorted((ROOT / "src").rglob("*.py")) if ">>>" in path.read_text()]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture(autouse=True)
def defaults(default_float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    with jax.numpy_dtype_promotion("standard"):
        yield
    plt.close("all")


def test_the_readme():
    namespace = {}
    exec(blocks(ROOT / "README.md")[0], namespace)
    values, truth = namespace["result"].values, namespace["truth"]
    assert ((values - truth) ** 2).mean() < ((namespace["y"] - truth) ** 2).mean() / 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in sorted(ROOT.glob("docs/*.md")) if blocks(p)], ids=lambda page: page.name
)
def test_the_manual(page):
    namespace = {"__name__": "example"}
    for block in blocks(page):
        exec(compile(block, page.name, "exec"), namespace)
    assert "sx" in namespace


@pytest.mark.slow
@pytest.mark.parametrize("path", SOURCES, ids=lambda path: path.name)
def test_the_docstrings(path):
    """Read from the source, since doctest passes over what goes by a public module's name."""
    runner, parser = doctest.DocTestRunner(), doctest.DocTestParser()
    name = ".".join(path.relative_to(ROOT / "src").with_suffix("").parts)
    private = vars(importlib.import_module(name)) if "_optimise" in name else {}
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and (text := ast.get_docstring(node)):
            runner.run(parser.get_doctest(text, dict(private), node.name, str(path), node.lineno))
    assert runner.tries
    assert not runner.failures
