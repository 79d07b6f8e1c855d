"""Every example and every snippet of the manual runs. Examples assert their own results."""

import doctest
import importlib
import json
import re
import runpy
import shlex
from pathlib import Path

import jax
import matplotlib
import pytest

from ddpjax.cli import main

matplotlib.use("agg")
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def snippets(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def commands(page):
    lines = "".join(snippets(page, "sh")).splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("ddpjax ")]


@pytest.fixture
def natively(caplog):
    """What the manual shows must not fall back to XLA, which is slower and cannot be exported."""
    caplog.set_level("INFO", "ddpjax")
    yield
    said = " ".join(record.getMessage() for record in caplog.get_records("call"))
    # C has no rule for these, of the active set's general constraints and of Diffrax.
    assert set(re.findall(r"primitive (\w+)", said)) <= {"qr", "unvmap_any"}


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script, tmp_path, monkeypatch, request):
    if script.stem.startswith("mjx"):
        pytest.importorskip("mujoco.mjx", reason="needs the extra `mjx`")
    else:
        request.getfixturevalue("natively")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")["plt"].close("all")
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 5000


@pytest.mark.core
def test_the_readme_converges_in_float32():
    scope = {}
    with jax.enable_x64(False):
        exec(snippets(ROOT / "README.md")[0], scope)
    assert scope["solution"].success and scope["solution"].controls.dtype == "float32"


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if snippets(page) or commands(page)], ids=lambda path: path.stem
)
def test_the_manual(page, tmp_path, monkeypatch, capsys, natively):
    monkeypatch.chdir(tmp_path)
    for command in commands(page):
        assert main(command) == 0, command
    exec("\n".join(snippets(page)), {})
    printed = capsys.readouterr().out
    for shown in "".join(snippets(page, "console")).splitlines():
        assert shown in printed


def test_the_forms_of_a_value(model):
    (lines,) = snippets(ROOT / "docs" / "model-files.md", "toml")
    for line in lines.splitlines():
        loaded = model(
            'time = { start = 2001-01-01, step = "month", steps = 3 }\nunits.volume = "hm3"\n'
            '[[reservoir]]\nname = "a"\nstorage = { initial = 1, final = 1 }\n' + line,
            gauge="flow\n300\n400\n500\n",
        )
        assert (loaded.problem.params["inflow"] > 0).all()


def test_the_published_schema_is_current(capsys):
    main(["schema"])
    published = json.loads((ROOT / "docs" / "model.schema.json").read_text("utf-8"))
    assert published == json.loads(capsys.readouterr().out)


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
