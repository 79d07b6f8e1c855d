"""Many scenarios, on one device, on four, and in two processes."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ddpjax
from benchmarks.reference import CASES
from ddpjax import Status

WORKER = """
import sys, jax, numpy as np
folder, devices, *cluster = sys.argv[1:]
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", int(devices))
if cluster:
    jax.distributed.initialize(cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0])
import ddpjax
from benchmarks.reference import CASES
case = CASES["four-reservoir-2"]()
assert jax.device_count() == int(devices) * (2 if cluster else 1)
params = {"inflow": np.load(f"{folder}/inflow.npy")}
found = ddpjax.solve_ensemble(case.problem(), case.guess, params)
np.save(f"{folder}/{devices}-{cluster[-1:]}.npy", np.asarray(found.controls))
"""


def scenarios(case, count):
    return case.series["inflow"] * np.random.default_rng(0).uniform(
        0.85, 1.05, (count, *case.guess.shape)
    )


def test_failed_members_harm_no_other():
    case = CASES["ten-reservoir"]()
    problem, inflow = case.problem(), scenarios(case, 1000)
    inflow[17] *= 50
    inflow[500, 3, 2] = np.nan
    with pytest.warns(ddpjax.SolveWarning, match="2 of 1000"):
        found = ddpjax.solve_ensemble(problem, case.guess, {"inflow": inflow}, chunk_size=96)
    assert (found.status[17], found.status[500]) == (Status.INFEASIBLE, Status.NON_FINITE)
    objectives, controls = np.asarray(found.objective), np.asarray(found.controls)
    for i in set(range(1000)) - {17, 500}:
        alone = ddpjax.solve(
            problem.replace(params={**problem.params, "inflow": inflow[i]}), case.guess
        )
        assert_allclose(objectives[i], alone.objective, rtol=1e-9)
        assert_allclose(controls[i], alone.controls, atol=1e-4)


@pytest.mark.optimised  # As the workers are; with tied prices, rounding picks among equal optima.
def test_devices_and_processes_agree(tmp_path):
    case = CASES["four-reservoir-2"]()
    np.save(tmp_path / "inflow.npy", inflow := scenarios(case, 13))
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, tmp_path, *arguments],
            cwd=Path(__file__).parents[1],
            env=environment,
        )
        for arguments in (["4"], ["1", address, "0"], ["1", address, "1"])
    ]
    try:
        expected = ddpjax.solve_ensemble(case.problem(), case.guess, {"inflow": inflow}).controls
        assert [worker.wait(timeout=300) for worker in workers] == [0, 0, 0]
    finally:
        for worker in workers:
            worker.kill()
    results = list(tmp_path.glob("?-*.npy"))
    assert len(results) == 3
    for path in results:
        assert_allclose(np.load(path), expected, atol=1e-6)
