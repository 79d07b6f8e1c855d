"""Ctrl-C, a full memory, a damaged cache and a folder that cannot be written."""

import concurrent.futures
import contextlib
import errno
import functools
import json
import os
import signal
import subprocess
import sys
import tempfile
import time

import jax
import platformdirs
import pytest

from ddpjax import reservoirs
from ddpjax.cli import cache, main, runtime
from ddpjax.execution import disk_cache
from ddpjax.reservoirs.results import files

ENDLESS = """
import ddpjax, jax, jax.numpy as jnp
jax.config.update("jax_enable_x64", True)
problem = ddpjax.Problem(
    lambda x, p, t: 1e4 * (p[1] - jnp.sin(9 * p[0])) ** 2 + (p[0] - 1e3) ** 2 / 1e3,
    lambda x, p, t: x, [0.0], 1)
while True:
    ddpjax.solve(problem, jnp.zeros((1, 2)), max_iterations=100_000, verbose=True)
"""
posix = pytest.mark.skipif(os.name != "posix", reason="it sends a signal")


@pytest.fixture
def ctrl_c():
    """A shell's background job ignores it, and its children would inherit that."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@posix
def test_ctrl_c_ends_a_solve_that_prints_as_it_goes(ctrl_c):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", ENDLESS], text=True, **pipes) as child:
        counts = [child.stdout.readline().split()[0] for _ in range(5)]
        child.send_signal(signal.SIGINT)
        printed, errors = child.communicate()
    assert counts[-1] == "3"
    assert "KeyboardInterrupt" in errors and printed.count("\n") < 1000


@posix
def test_ctrl_c_leaves_no_output(ctrl_c, tmp_path):
    command = [
        sys.executable,
        "-m",
        "ddpjax",
        "solve",
        "colorado",
        "--json",
        "--out",
        tmp_path / "out",
    ]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as child:
        while child.poll() is None and not list(tmp_path.rglob("*-cache")):
            time.sleep(0.05)
        child.send_signal(signal.SIGINT)
        printed = child.communicate()[0]
    assert child.returncode == 130 and not printed and not (tmp_path / "out").exists()


def run_with_cache(folder, *arguments, **environment):
    environment = os.environ | {"XDG_CACHE_HOME": str(folder)} | environment
    command = [sys.executable, "-m", "ddpjax", *arguments]
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-2000:]
    return run


@pytest.mark.slow
def test_with_no_compiler_a_repeated_solve_is_not_traced_again_and_sees_every_edit(model, tmp_path):
    def solve(inflow, more=""):
        model(
            f'time.steps = 2\n[[reservoir]]\nname = "a"\ninflow = {inflow}\n'
            f"storage = {{ initial = 1, final = 1 }}\nrelease.benefit = [1, 3]\n{more}"
        )
        run = run_with_cache(tmp_path, "solve", tmp_path, "--json", JAX_LOG_COMPILES="1", CC="none")
        return json.loads(run.stdout)["benefit"], "tracing flat_function" in run.stderr

    assert solve(2) == (pytest.approx(12), True)
    assert solve(5) == (pytest.approx(30), False)
    assert solve(5, "seepage.share = 0.5") == (pytest.approx(3 * (5.5 / 2 + 4)), True)


@pytest.mark.slow
def test_a_truncated_cache_heals(tmp_path):
    run = functools.partial(run_with_cache, tmp_path, "solve", "four-reservoir-1")
    first = run()
    assert (entries := list(tmp_path.rglob("*-cache")))
    for path in entries:
        path.write_bytes(path.read_bytes()[:9])
    second = run()
    assert second.stdout == first.stdout and not second.stderr
    assert all(path.stat().st_size > 9 for path in tmp_path.rglob("*-cache"))


@posix
@pytest.mark.parametrize("existed", [False, True])
def test_the_cache_is_private(existed, tmp_path, monkeypatch):
    folder = tmp_path / "ddpjax" / "compiled"
    if existed:
        folder.mkdir(0o777, parents=True)
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda name: tmp_path / name)
    with cache.in_use():
        assert folder.stat().st_mode & 0o777 == folder.parent.stat().st_mode & 0o777 == 0o700


@pytest.mark.slow
def test_the_cache_obeys_the_switch_of_jax(tmp_path):
    run_with_cache(tmp_path, "solve", "four-reservoir-1", JAX_ENABLE_COMPILATION_CACHE="false")
    assert not (tmp_path / "ddpjax").exists()


@pytest.mark.slow
def test_nothing_in_a_shared_cache_is_deleted_or_rewritten(tmp_path):
    shared = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "shared"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    first = run_with_cache(tmp_path, "solve", "four-reservoir-1", **shared)
    entries = list(tmp_path.glob("shared/*-cache"))
    assert entries and not list(tmp_path.glob("shared/traced-*"))
    for path in entries:
        path.write_bytes(b"damaged")
    assert run_with_cache(tmp_path, "solve", "four-reservoir-1", **shared).stdout == first.stdout
    assert all(path.read_bytes() == b"damaged" for path in entries)


def test_the_cache_drops_its_oldest_entries(tmp_path):
    for age in range(4):
        (path := tmp_path / f"{age}-cache").write_bytes(bytes(1000))
        os.utime(path, (1e9 - age, 1e9 - age))
    disk_cache.trim(tmp_path, 0.0025)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["0-cache", "1-cache"]


@pytest.mark.parametrize(
    "error", [MemoryError(), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")]
)
def test_a_full_memory_has_its_own_status(error, monkeypatch, capsys):
    def solve(*arguments, **options):
        raise error

    monkeypatch.setattr(reservoirs.Model, "solve", solve)
    assert main(["solve", "ten-reservoir"]) == 3
    assert "ran out of memory" in capsys.readouterr().err


def test_a_read_only_folder_is_refused_before_the_solve(tmp_path, monkeypatch, capsys):
    def refuse(**options):
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    monkeypatch.delattr(reservoirs.Model, "solve")
    assert main(["solve", "ten-reservoir", "--out", str(tmp_path / "out")]) == 2
    assert "Read-only file system" in capsys.readouterr().err


def test_ctrl_c_during_start_up_gives_no_traceback(tmp_path):
    """A stand-in for JAX sends the signal while it is being imported."""
    (tmp_path / "jax.py").write_text("import signal\nsignal.raise_signal(signal.SIGINT)\n")
    command = [sys.executable, "-m", "ddpjax", "models"]
    # A shell's background job ignores the signal, and so would its children.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    signal.signal(signal.SIGINT, before)
    assert (done.returncode, done.stderr) == (130, "")


def test_results_are_kept_if_another_run_takes_their_folder(tmp_path, monkeypatch, capsys):
    solve = reservoirs.Model.solve

    def solve_beside_another(*arguments, **options):
        (tmp_path / "out").mkdir()
        (tmp_path / "out" / "summary.json").write_text("theirs")
        return solve(*arguments, **options)

    monkeypatch.setattr(reservoirs.Model, "solve", solve_beside_another)
    assert main(["solve", "four-reservoir-1", "--out", str(tmp_path / "out")]) == 2
    (ours,) = tmp_path.glob("out-*")
    assert str(ours) in capsys.readouterr().err
    assert reservoirs.read_results(ours)[0]["benefit"] == pytest.approx(401.3)
    assert (tmp_path / "out" / "summary.json").read_text() == "theirs"


def test_two_saves_to_one_folder_take_turns(tmp_path):
    def save(number):
        contents = dict.fromkeys(files.PLAN_FILES, str(number) * 100_000)
        files.write(tmp_path, contents, force=True)

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(save, range(20)))
    assert len({path.read_text() for path in tmp_path.iterdir()}) == 1


@pytest.mark.slow
def test_ctrl_c_replaces_no_finished_policy(tmp_path, monkeypatch):
    @contextlib.contextmanager
    def interrupting(activity):
        def show(news):
            if news.startswith("pass 2"):
                raise KeyboardInterrupt

        yield show

    (folder := tmp_path / "p").mkdir()
    (folder / "policy.json").write_text("finished")
    monkeypatch.setattr(runtime, "progress", interrupting)
    record = f"lake={reservoirs.bundled()['water-supply'] / 'record.csv'}"
    assert (
        main(["policy", "water-supply", "--record", record, "--out", str(folder), "--force"]) == 130
    )
    assert (folder / "policy.json").read_text() == "finished"
    assert not reservoirs.load_policy(*tmp_path.glob("p-*")).sees_inflow
