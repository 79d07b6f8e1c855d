"""The code paths of an accelerator, run on the CPU; and the programs that CUDA would get."""

import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ddpjax
from benchmarks.gpu import checks
from benchmarks.reference import CASES, with_head
from ddpjax.execution import accelerator, slots
from ddpjax.numerics import riccati
from ddpjax.numerics.topology import Topology

ROOT = Path(__file__).parents[2]
CHECKED_BY_OTHER_TESTS = {"linear", "nonlinear", "ensemble", "policy_by_cuts"}


def lower_for_cuda(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.core
@pytest.mark.parametrize(
    "needed",
    [
        np.r_[np.full(199, 3), 30],
        np.r_[30, np.full(199, 3)],
        np.tile([3, 30], 100),
        np.random.default_rng(0).integers(0, 31, 200),
    ],
    ids=["slow last", "slow first", "half slow", "any"],
)
def test_a_finished_member_gives_up_its_slot(needed):
    taken = []

    def count_down(step, carry):
        jax.debug.callback(taken.append, carry[0])
        return carry[0] - 1, carry[1] + step

    def run(first, step):
        return slots.iterate(lambda carry: carry[0] > 0, count_down, step, (first, 0), 4)[1]

    with accelerator.paths():
        assert_array_equal(jax.jit(jax.vmap(run))(needed, np.arange(200)), needed * np.arange(200))
    jax.effects_barrier()
    assert needed.sum() <= len(taken) <= 1.2 * needed.sum()


@pytest.mark.slow
def test_a_batch_of_solves_takes_little_more_than_its_members_need(capsys):
    """Each slot prints a line at each iteration, whether or not it is in use."""

    def solve(start, **options):
        problem = ddpjax.Problem(
            lambda x, p, t: jnp.sum(jnp.cosh(x)) + 0.1 * p @ p,
            lambda x, p, t: x + 0.1 * p,
            start,
            5,
        )
        return ddpjax.solve(problem, jnp.zeros((5, 2)), **options)

    random = np.random.default_rng(0)
    starts = random.uniform(0.01, 0.1, (120, 2)) + 30 * (random.uniform(size=(120, 1)) < 0.1)
    usual = jax.jit(jax.vmap(solve))(starts)
    with accelerator.paths():
        found = jax.jit(jax.vmap(functools.partial(solve, verbose=True)))(starts)
    jax.effects_barrier()
    assert found.success.all() and found.iterations.max() >= 10 * found.iterations.min() > 0
    assert_array_equal(found.iterations, usual.iterations)
    assert_allclose(found.controls, usual.controls, atol=1e-7)
    needed = (found.iterations + 1).sum()
    assert needed <= len(re.findall(r"^ *\d", capsys.readouterr().out, re.M)) <= 1.3 * needed


@pytest.mark.slow
@pytest.mark.parametrize("name", ["linear", "nonlinear"])
def test_an_ensemble_with_failures_is_that_of_the_usual_paths(name):
    case = CASES["ten-reservoir"]() if name == "linear" else with_head(CASES["four-reservoir-2"]())
    inflow = case.series["inflow"] * np.linspace(0.95, 1.05, 7)[:, None, None]
    inflow[2], inflow[5, 3, 1] = 50 * inflow[2], np.nan

    def solve():
        with pytest.warns(ddpjax.SolveWarning, match="2 of 7"):
            return ddpjax.solve_ensemble(case.problem(), case.guess, {"inflow": inflow})

    usual = solve()
    with accelerator.paths():
        found = solve()
    assert_array_equal(found.status, usual.status)
    assert_array_equal(found.fault.codes[5], usual.fault.codes[5])
    assert_allclose(found.objective[usual.success], usual.objective[usual.success], 1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({*checks.CHECKS} - CHECKED_BY_OTHER_TESTS))
def test_the_known_optima_of_the_gpu_check(name):
    with accelerator.paths():
        assert checks.measure_error(name, "float64") < checks.TOLERANCES["float64"]


def test_the_gpu_check_fails_with_no_gpu():
    done = subprocess.run(
        ["make", "gpu-check", f"PYTHON={sys.executable}"],
        cwd=ROOT,
        env=os.environ | {"JAX_PLATFORMS": "cpu"},
        capture_output=True,
        text=True,
    )
    assert done.returncode and "JAX finds no GPU" in done.stderr


@pytest.mark.slow
def test_the_gpu_check_needs_no_more_than_it_says(tmp_path):
    absent = [*checks.NEEDS["river"], "flatbuffers", "platformdirs", "threadpoolctl", "tqdm"]
    (tmp_path / "sitecustomize.py").write_text(
        f"import sys\nsys.modules.update(dict.fromkeys({absent}))"
    )
    flags = "--on-cpu --only river policy_by_cuts --largest 1".split()
    done = subprocess.run(
        [sys.executable, "-m", "benchmarks.gpu", *flags],
        cwd=ROOT,
        env=os.environ | {"PYTHONPATH": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert "3 passed, 0 failed, 2 skipped" in done.stdout, done.stdout + done.stderr
    assert "skipped  river, float32: it needs babel" in done.stdout and not done.returncode


@pytest.mark.core
def test_on_cuda_the_riccati_sweep_tests_only_its_counter():
    dynamics = riccati.Dynamics(None, jnp.ones((1, 2, 2)), Topology())
    factorise = jax.vmap(lambda diagonal: riccati.factorise(dynamics, None, diagonal))
    diagonals = np.ones((2, 9, 4))
    diagonals[1, 5] = -100
    text = lower_for_cuda(factorise, diagonals)
    (condition,) = re.findall(r"cond \{(.*?)\} do", text, re.S)
    assert set(re.findall(r"stablehlo\.(\w+)", condition)) == {"constant", "compare", "return"}
    with accelerator.paths():
        assert jax.jit(factorise)(diagonals)[1].tolist() == [True, False]


@pytest.mark.slow
def test_on_cuda_every_product_has_full_precision_and_nothing_calls_the_host():
    case = CASES["10x120-head"]()
    problem = case.problem(np.float32)

    def use(start):
        found = ddpjax.solve(own := problem.replace(initial_state=start), case.guess.astype("f4"))
        command, _ = controller.step(controller.start(), start)
        followed = ddpjax.simulate(own, ddpjax.feedback_policy(own, found))
        return (found.controls**2).sum() + command.control.sum() + followed.objective

    with jax.enable_x64(False):
        controller = ddpjax.Controller(problem, case.guess)
        text = lower_for_cuda(jax.vmap(jax.grad(use)), np.tile(problem.initial_state, (3, 1)))
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)
    called = set(re.findall(r"custom_call @(\w+)", text))
    assert {name for name in called if not name.startswith("cu")} == set()


def test_a_device_holds_fewer_of_a_larger_member():
    def count(size):
        return accelerator.count_members(lambda x: jnp.sin(jnp.outer(x, x)).sum(), np.ones(size))

    # A CPU counts as 1 GB, and two matrices are needed at once.
    assert count(100) == pytest.approx(2**29 / (2 * 8 * 100**2), rel=0.01)
    assert count(100_000) == 1
