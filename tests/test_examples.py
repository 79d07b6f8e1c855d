"""Every example and every snippet of the manual runs. Examples assert their own results."""

import doctest
import importlib
import re
import runpy
from pathlib import Path

import jax
import matplotlib
import pytest

matplotlib.use("agg")
ROOT = Path(__file__).parents[1]


def snippets(page):
    return re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script))["plt"].close("all")
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 5000


@pytest.mark.core
def test_the_readme_converges_in_float32():
    scope = {}
    with jax.enable_x64(False):
        exec(snippets(ROOT / "README.md")[0], scope)
    assert scope["solution"].success and scope["solution"].controls.dtype == "float32"


@pytest.mark.parametrize(
    "page",
    [page for page in sorted(ROOT.glob("docs/*.md")) if snippets(page)],
    ids=lambda path: path.stem,
)
def test_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(snippets(page)), {})


@pytest.mark.parametrize(
    "name",
    [
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for path in sorted(ROOT.glob("ddpjax/**/*.py"))
        if ">>>" in path.read_text("utf-8")
    ],
)
def test_docstrings(name):
    outcome = doctest.testmod(importlib.import_module(name))
    assert outcome.attempted and not outcome.failed
