"""ddpjax beside HiGHS, IPOPT and Fatrop. `python -m benchmarks.speed [PROBLEM ...]`.

Each problem runs in a process of its own, so that first calls and memory are its own too. All
solvers get a tolerance of 1e-8, and a time counts only if its answer passes a check.
"""

import concurrent.futures
import multiprocessing
import resource
import sys
import time

import jax
import numpy as np

import ddpjax

from . import colorado, kkt
from .peers import Transcription, run_highs
from .reference import CASES, ROOT
from .timing import in_turn, seconds

_HIGHS = {"primal_feasibility_tolerance": 1e-8, "dual_feasibility_tolerance": 1e-8}


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e3
    )


def peers_of(case):
    transcription = Transcription(case)
    if case.linear:
        return {f"HiGHS {name}": transcription.highs(name, **_HIGHS) for name in ("simplex", "ipm")}
    return {"IPOPT": transcription.ipopt(), "Fatrop": transcription.fatrop()}


def single(name):
    """The table's row, and the ratio."""
    if name == "colorado":
        from ddpjax import reservoirs

        model, case = reservoirs.load(name), colorado.case(ROOT / "models" / name / "model.toml")
        problem, guess, unit = model.problem, model.guess, colorado.MONEY
    else:
        case = CASES[name]()
        problem, guess, unit = case.problem(), case.guess, 1
    problem, guess = jax.device_put((problem, guess))
    solve = jax.jit(ddpjax.solve)
    first, memory = seconds(lambda: solve(problem, guess)), peak_megabytes()
    solution = solve(problem, guess)
    assert solution.success and (name == "colorado" or max(kkt.errors(case, solution)) < 1e-6)
    objective = float(solution.objective) / unit
    if case.optimum is not None:
        assert abs(objective / case.optimum - 1) < 1e-6

    # Nonconvex problems have many optima, a little apart.
    allowed = 1e-6 if case.linear or case.optimum else 1e-3
    peers, cells = peers_of(case), {}
    for peer, run in list(peers.items()):
        answer = run()
        cells[peer] = f" ({answer.iterations})"
        if not answer.solved or abs(answer.objective / objective - 1) > allowed:
            assert not answer.solved or answer.objective > objective, f"{peer} did better on {name}"
            cells[peer] = "failed"
            del peers[peer]
    ours, *theirs = in_turn([lambda: solve(problem, guess), *peers.values()], budget=0.6)
    for peer, taken in zip(peers, theirs, strict=True):
        cells[peer] = f"{1e3 * taken:.1f}{cells[peer]}"
    ratio = min(theirs) / ours
    row = [
        name,
        f"{1e3 * ours:.2f} ({solution.iterations})",
        *cells.values(),
        f"{ratio:.1f}",
        f"{first:.1f}",
        f"{memory:.0f}",
    ]
    return f"| {' | '.join(row)} |", ratio


def ensemble(count=1000, rounds=9):
    jax.config.update("jax_num_cpu_devices", multiprocessing.cpu_count())
    case = CASES["ten-reservoir"]()
    inflow = case.series["inflow"] * np.random.default_rng(0).uniform(
        0.85, 1.05, (count, *case.guess.shape)
    )
    problem, lp = case.problem(), Transcription(case).linear_program()

    def ours():
        return ddpjax.solve_ensemble(problem, case.guess, {"inflow": inflow})

    def loop():
        answers = []
        for scenario in inflow:
            lp.row_lower_ = lp.row_upper_ = scenario.ravel()
            answers.append(run_highs(lp, **_HIGHS))
        return answers

    found, ratios = ours(), []
    for _ in range(rounds):
        answers, taken = loop(), seconds(ours)
        ratios.append((sum(answer.seconds for answer in answers) / taken, taken))
    assert found.success.all()
    np.testing.assert_allclose(found.objective, [answer.objective for answer in answers], rtol=1e-6)
    ratio, taken = sorted(ratios)[rounds // 2]
    return (
        f"{count} ten-reservoir scenarios on {jax.device_count()} CPU devices: {taken:.2f} s, "
        f"{ratio:.1f} times the throughput of a loop over HiGHS (median of {rounds} rounds, "
        f"from {min(ratios)[0]:.1f} to {max(ratios)[0]:.1f})."
    )


def _with_float64(function, *arguments):
    jax.config.update("jax_enable_x64", True)
    return function(*arguments)


def alone(function, *arguments):
    """Call `function` in a fresh process."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_float64, function, *arguments).result()


def main(names):
    names = names or [*CASES, "colorado", "ensemble"]
    print(
        f"JAX {jax.__version__}, {time.strftime('%Y-%m-%d')}. Warm times in ms, with iterations.\n"
    )
    print(
        "| Problem | ddpjax | Simplex or IPOPT | HiGHS IPM or Fatrop | Ratio | First call (s) "
        "| Peak (MB) |"
    )
    print("|---" * 7 + "|")
    ratios = []
    for name in names:
        if name != "ensemble":
            row, ratio = alone(single, name)
            ratios.append(ratio)
            print(row, flush=True)
    if ratios:
        print(f"\nGeometric mean {np.exp(np.log(ratios).mean()):.1f}; least {min(ratios):.2f}.")
    if "ensemble" in names:
        print(alone(ensemble))


if __name__ == "__main__":
    main(sys.argv[1:])
