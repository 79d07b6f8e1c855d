"""Commands under `mpirun`, and under the variables that Slurm sets, all on this machine."""

import contextlib
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ddpjax import reservoirs
from ddpjax.cli import devices, main

MODEL = """format = 1
time = { start = 2020-01-01, step = "month", steps = 12 }
units = { volume = "hm3", level = "m" }
[[reservoir]]
name = "lake"
inflow = 30
storage = { initial = 60, max = 120, final_value = 3 }
release.max = 60
spill = true
rule.curve = 70
demand = [{ name = "town", amount = 28, shortage_cost = 10, escalation = 2 }]
"""
HEAD = """survey = { storage = [0, 120], level = [20, 50] }
hydropower = { efficiency = 0.9, tailwater = 0, price = 0.05 }
"""
RANKS = MODEL.replace(
    "escalation = 2 }", 'priority = 1 }, { name = "farm", amount = 9, priority = 2 }'
)
TRACES = "--record lake=record.csv"
TRAINING = f"policy head.toml {TRACES} --sees-inflow --effort 256"
DDPJAX = [sys.executable, "-m", "ddpjax"]
MPIRUN = "mpirun -n 2 --oversubscribe --allow-run-as-root".split()


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in ("model", MODEL), ("head", MODEL + HEAD), ("ranks", RANKS):
        Path(f"{name}.toml").write_text(text)
    dates = pd.date_range("1990-01-01", periods=12 * 21, freq="MS", name="date")
    flows = 30 * np.random.default_rng(0).lognormal(0, 0.5, len(dates))
    pd.Series(flows.round(2), dates, name="lake").to_csv("record.csv")


@pytest.fixture
def mpirun(need_program):
    need_program("mpirun")

    def run(command):
        whole = [*MPIRUN, *DDPJAX, *command.split()]
        return subprocess.run(whole, capture_output=True, text=True, timeout=600)

    return run


@pytest.fixture
def srun():
    """Starts each command as Slurm would. Unlike `mpirun`, that does not end one for another."""
    started = []

    def start(*commands):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        shared = dict.fromkeys(["JAX_COORDINATOR_ADDRESS", "JAX_COORDINATOR_BIND_ADDRESS"], address)
        for rank, command in enumerate(commands):
            own = os.environ | shared | {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": str(rank)}
            pipes = dict.fromkeys(["stdout", "stderr"], subprocess.PIPE)
            whole = [*DDPJAX, *command.split()]
            started.append(subprocess.Popen(whole, env=own, text=True, **pipes))
        return started[-2:]

    yield start
    for process in started:
        with process:
            process.kill()


def read_folder(name):
    return {path.name: path.read_bytes() for path in Path(name).iterdir()}


def wait_for_a_pass(process):
    while not Path("two/checkpoint.npz").exists():
        assert process.poll() is None
        time.sleep(0.02)


def compare(mpirun, capsys, command):
    assert main([*command.split(), "--json", "--out", "one", "--force"]) == 0
    done, alone = mpirun(f"{command} --json --out two --force"), capsys.readouterr()
    assert (done.returncode, done.stderr, done.stdout) == (0, alone.err, alone.out)
    assert read_folder("two") == read_folder("one")


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        f"ensemble model.toml {TRACES}",
        f"ensemble ranks.toml {TRACES}",
        "sweep model.toml --set lake.storage.max=50,60,90,120,150",
        f"simulate model.toml --rule {TRACES}",
    ],
)
def test_two_processes_give_the_results_of_one(mpirun, capsys, command):
    compare(mpirun, capsys, command)


@pytest.mark.slow
def test_two_processes_train_and_score_the_policy_of_one(mpirun, capsys):
    compare(mpirun, capsys, f"policy model.toml {TRACES} --time-limit 1000")
    Path("one").rename("policy")
    shutil.rmtree("two")
    compare(mpirun, capsys, f"simulate model.toml --policy policy {TRACES}")


@pytest.mark.slow
def test_if_one_is_killed_the_job_fails_with_no_result_and_can_be_resumed(mpirun, capsys):
    command = [*MPIRUN, *DDPJAX, *TRAINING.split(), "--out", "two"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as job:
        wait_for_a_pass(job)
        for path in Path("/proc").glob("[0-9]*"):
            with contextlib.suppress(OSError):
                is_child = f"PPid:\t{job.pid}\n" in (path / "status").read_text()
                if is_child and b"OMPI_COMM_WORLD_RANK=1" in (path / "environ").read_bytes():
                    os.kill(int(path.name), signal.SIGKILL)
        assert b"benefit" not in job.communicate(timeout=120)[0] and job.returncode
    assert [path.name for path in Path("two").glob("[!.]*")] == ["checkpoint.npz"]

    assert main([*TRAINING.split(), "--out", "two"]) == 2
    assert "Go on with --resume" in capsys.readouterr().err
    assert main([*TRAINING.split(), "--out", "two", "--resume", "--seed", "1"]) == 2
    assert "is of another training" in capsys.readouterr().err
    assert mpirun(f"{TRAINING} --out two --resume").returncode == 0
    assert main([*TRAINING.split(), "--out", "one", "--resume"]) == 0
    assert read_folder("two") == read_folder("one") and "checkpoint.npz" not in read_folder("two")


@pytest.mark.slow
@pytest.mark.parametrize("killed", [0, 1])
def test_with_no_help_from_the_launcher_the_other_ends_too(srun, killed):
    both = srun(*[f"policy model.toml {TRACES} --out two"] * 2)
    wait_for_a_pass(both[0])
    both[killed].kill()
    printed, errors = both[1 - killed].communicate(timeout=120)
    assert both[1 - killed].returncode and not printed and errors
    assert [path.name for path in Path("two").glob("[!.]*")] == ["checkpoint.npz"]


@pytest.mark.slow
def test_bad_input_is_reported_once(srun):
    Path("two").mkdir()
    Path("two/summary.json").write_text("mine")
    first, second = srun(*[f"ensemble model.toml {TRACES} --out two"] * 2)
    assert first.communicate(timeout=120)[1].startswith("error: two/summary.json exists")
    assert second.communicate(timeout=120) == ("", "")
    assert (first.returncode, second.returncode) == (2, 0)
    assert read_folder("two") == {"summary.json": b"mine"}


@pytest.mark.slow
def test_processes_that_read_other_numbers_are_refused(need_program):
    """Each finds another file under the same name."""
    need_program("mpirun")
    Path("other.toml").write_text(MODEL.replace("inflow = 30", "inflow = 31"))
    script = 'exec "$@" 3<$([ $OMPI_COMM_WORLD_RANK = 0 ] && echo model || echo other).toml'
    command = [*DDPJAX, "sweep", "/dev/fd/3", "--set", "lake.storage.max=90,120"]
    done = subprocess.run([*MPIRUN, "sh", "-c", script, "sh", *command], capture_output=True)
    assert done.returncode == 2 and b"do not have the same numbers" in done.stderr


@pytest.mark.slow
def test_different_commands_under_one_launcher_are_separate_jobs(srun):
    both = srun("solve four-reservoir-1 --json", "solve four-reservoir-2 --json")
    found = [json.loads(one.communicate(timeout=120)[0])["benefit"] for one in both]
    assert found == pytest.approx([401.3, 308.2915])


def test_alone_joins_nothing(monkeypatch, capsys):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    monkeypatch.setenv("SLURM_PROCID", "1")
    assert main(["check", "model.toml", "--alone"]) == 0 and "valid" in capsys.readouterr().out


def test_a_gpu_that_is_asked_for_must_be_there():
    command = [*DDPJAX, "solve", "model.toml", "--device", "gpu", "--out", "one"]
    done = subprocess.run(command, env=os.environ | {"JAX_PLATFORMS": "cpu"}, capture_output=True)
    assert done.returncode == 2 and b"JAX finds none" in done.stderr and not Path("one").exists()


def test_a_gpu_is_chosen_only_for_a_long_job():
    model = reservoirs.load("ten-reservoir")
    assert not devices.gpu_pays(model, 10_000) and devices.gpu_pays(model, 10**9)
