"""Whole commands on one process and on two, under `mpirun`, with one core each.

python -m benchmarks.processes [ensemble] [brazil]
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from ddpjax import reservoirs

from .plants import DATA
from .policies import draw_years, write_cascade
from .reference import ROOT

SUBSYSTEMS = "SE", "S", "NE", "N"


def prepare_ensemble(folder, traces=1000, lakes=10):
    """Ten years of reservoirs in series, with head. Each trace is a nonlinear solve."""
    (folder / "model.toml").write_text(write_cascade(lakes).replace("steps = 12", "steps = 120"))
    flows = draw_years(np.random.default_rng(0), 10 * traces, lakes).reshape(traces, 120, lakes)
    dates, flags = pd.date_range("2025-01-01", periods=120, freq="MS", name="date"), []
    for i, name in enumerate(reservoirs.load(folder).names):
        table = pd.DataFrame(flows[..., i].T.round(2), dates).add_prefix("trace_")
        table.to_csv(folder / f"{name}.csv")
        flags += ["--inflow", f"{name}={name}.csv"]
    return ["ensemble", "model.toml", *flags]


def prepare_brazil(folder):
    (folder / "data").symlink_to(DATA.parent)
    shutil.copy(ROOT / "examples" / "records" / "brazil.toml", folder)
    flags = [f"--record={name}=data/brazil/hist_{i}.csv" for i, name in enumerate(SUBSYSTEMS)]
    return ["policy", "brazil.toml", "--sees-inflow", *flags]


def measure(folder, arguments, count):
    """Seconds from an empty cache, and the files that were written."""
    launcher = ["mpirun", "-n", str(count), "--bind-to", "core"]
    command = [*launcher, sys.executable, "-m", "ddpjax", *arguments, "--out", f"out{count}"]
    settings = os.environ | {"XDG_CACHE_HOME": str(folder / f"cache{count}")}
    started = time.perf_counter()
    subprocess.run(command, cwd=folder, env=settings, check=True, stdout=subprocess.DEVNULL)
    seconds = time.perf_counter() - started
    return seconds, {path.name: path.read_bytes() for path in (folder / f"out{count}").iterdir()}


def main(names):
    print("| Job | One process (s) | Two (s) | Ratio | Files that differ |")
    for name in names or ("ensemble", "brazil"):
        with tempfile.TemporaryDirectory() as scratch:
            arguments = globals()[f"prepare_{name}"](folder := Path(scratch))
            (one, first), (two, second) = (measure(folder, arguments, count) for count in (1, 2))
        differ = ", ".join(name for name in first if first[name] != second[name]) or "none"
        print(f"| {name} | {one:.0f} | {two:.0f} | {one / two:.2f} | {differ} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
