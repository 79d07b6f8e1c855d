"""Batches of the four-reservoir problem on the accelerator's paths, beside native code."""

import contextlib
import time

import jax
import numpy as np

import ddpjax

from ..reference import CASES

_REPEATED_SECONDS = 1.0


def _time_ensemble(device, inflows):
    """The seconds to compile, the least to run, and the objectives."""
    case = CASES["four-reservoir-2"]()

    def solve(inflow):
        found = ddpjax.solve_ensemble(
            case.problem(), case.guess, {"inflow": inflow}, devices=[device]
        )
        return found.objective, found.success

    with jax.default_device(device):
        started, inflows = time.perf_counter(), jax.device_put(inflows, device)
        run, seconds = jax.jit(solve).lower(inflows).compile(), []
        compiling = time.perf_counter() - started
        while sum(seconds) < _REPEATED_SECONDS and len(seconds) < 20:
            started = time.perf_counter()
            objectives, success = jax.device_get(run(inflows))
            seconds.append(time.perf_counter() - started)
    assert success.all(), f"{(~success).sum()} solves failed on {device}"
    return compiling, min(seconds), objectives


def compare(largest, paths=contextlib.nullcontext):
    usual, random = CASES["four-reservoir-2"]().series["inflow"], np.random.default_rng(0)
    print("| Members | Accelerator's paths (ms) | CPU (ms) | CPU / accelerator | Compiling (s) |")
    for count in (10**power for power in range(6) if 10**power <= largest):
        inflows = usual * random.uniform(0.85, 1.05, (count, *usual.shape))
        with jax.enable_x64(True):
            with paths():
                compiling, ours, found = _time_ensemble(jax.devices()[0], inflows)
            _, native, wanted = _time_ensemble(jax.devices("cpu")[0], inflows)
        np.testing.assert_allclose(found, wanted, 1e-6)
        figures = f"{1e3 * ours:,.2f} | {1e3 * native:,.2f} | {native / ours:.3g} | {compiling:.0f}"
        print(f"| {count:,} | {figures} |", flush=True)
