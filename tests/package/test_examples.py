"""Every example in the README, the manual and the docstrings runs, as a new user would run it."""

import ast
import doctest
import importlib

import jax
import matplotlib.pyplot as plt
import pytest

from benchmarks.pictures import ROOT, blocks, images, pages, run

SOURCES = [path for path in sorted((ROOT / "src").rglob("*.py")) if ">>>" in path.read_text()]


@pytest.fixture(autouse=True)
def defaults(default_float32, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    with jax.numpy_dtype_promotion("standard"):
        yield
    plt.close("all")


@pytest.mark.slow
def test_the_readme():
    namespace = {}
    exec(blocks(ROOT / "README.md")[0], namespace)
    noisy, fitted, denoised = (
        ((values - namespace["truth"]) ** 2).mean()
        for values in (namespace["y"], namespace["fitted"].values, namespace["denoised"].values)
    )
    assert fitted < noisy / 2
    assert denoised < fitted / 4


def test_every_picture_is_shown_and_none_is_missing():
    shown = {
        path for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")) for path in images(page)
    }
    assert shown == set(ROOT.glob("docs/images/*"))


@pytest.mark.slow
@pytest.mark.parametrize("page", pages(), ids=lambda page: page.name)
def test_the_manual(page):
    namespace, _ = run(page)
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
