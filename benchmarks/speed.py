"""ddpjax beside HiGHS, PIQP, IPOPT and Fatrop. `python -m benchmarks.speed [PROBLEM ...]`.

Each problem runs in a process of its own, so that first calls and memory are its own too. All
solvers get a tolerance of 1e-8, and a time counts only if its answer passes a check. A peer's time
is that of its fastest setting.
"""

import functools
import multiprocessing
import sys
import time

import jax
import numpy as np

import ddpjax

from . import colorado, kkt
from .literature import CLASSICS
from .peers import Transcription, run_highs
from .reference import CASES, ROOT
from .scaling import network
from .timing import alone, in_turn, peak_megabytes, seconds

_HIGHS = {"primal_feasibility_tolerance": 1e-8, "dual_feasibility_tolerance": 1e-8}
SETTINGS = {
    "HiGHS": [lambda form, name=name: form.highs(name, **_HIGHS) for name in ("simplex", "ipm")],
    "PIQP": [
        lambda form, name=name: form.piqp(name) for name in ("sparse_ldlt", "sparse_multistage")
    ],
    "IPOPT": [
        lambda form, name=name: form.ipopt(mu_strategy=name) for name in ("monotone", "adaptive")
    ],
    "Fatrop": [lambda form: form.fatrop(jit=True)],
}
STANDARD = (*CASES, "colorado")
FURTHER = {f"{n}x365": lambda n=n: network(n) for n in (30, 100)} | {
    name: functools.partial(CLASSICS[name].case, name, 100, "constant")
    for name in (
        "robot arm",
        "Goddard rocket",
        "particle steering",
        "catalyst mixing",
        "orbit raising",
    )
}


def best_peer(case, solve, objective, peers):
    """Our time, and that of each peer that finds the optimum."""
    # Nonconvex problems have many optima, a little apart.
    allowed, form, runs = 1e-6 if case.linear or case.optimum else 1e-3, Transcription(case), {}
    for peer in peers:
        # The multistage solver needs a chain.
        for prepared in SETTINGS[peer][: 1 if case.tree and peer == "PIQP" else None]:
            answer = (run := prepared(form))()
            if not answer.solved or abs(answer.objective / objective - 1) > allowed:
                assert not answer.solved or answer.objective > objective, (
                    f"{peer} did better on {case.name}"
                )
            elif peer not in runs or seconds(run) < seconds(runs[peer]):
                runs[peer] = run
    ours, *theirs = in_turn([solve, *runs.values()], budget=0.6)
    return ours, dict(zip(runs, theirs, strict=True))


def single(name):
    """The table's row, and the ratio."""
    if name == "colorado":
        from ddpjax import reservoirs

        model, case = reservoirs.load(name), colorado.case(ROOT / "models" / name / "model.toml")
        problem, guess, unit = model.problem, model.guess, colorado.MONEY
    else:
        case = (CASES | FURTHER)[name]()
        problem, guess, unit = case.problem(), case.guess, 1
    problem, guess = jax.device_put((problem, guess))
    solve = functools.partial(jax.jit(ddpjax.solve), problem, guess)
    first, memory, solution = seconds(solve), peak_megabytes(), solve()
    assert solution.success and (name == "colorado" or max(kkt.errors(case, solution)) < 1e-6)
    objective = float(solution.objective) / unit
    if case.optimum is not None:
        assert abs(objective / case.optimum - 1) < 1e-6
    peers = ("HiGHS", "PIQP") if case.linear else ("IPOPT", "Fatrop")
    ours, theirs = best_peer(case, solve, objective, peers)
    cells = [f"{1e3 * theirs[peer]:.1f}" if peer in theirs else "failed" for peer in peers]
    ratio = min(theirs.values()) / ours
    row = [
        name,
        f"{1e3 * ours:.2f} ({solution.iterations})",
        *cells,
        f"{ratio:.2g}" if ratio < 10 else f"{ratio:.0f}",
        f"{first:.0f}",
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


def main(names):
    names = names or [*STANDARD, *FURTHER, "ensemble"]
    print(
        f"JAX {jax.__version__}, {time.strftime('%Y-%m-%d')}. Warm times in ms, with iterations.\n"
    )
    print(
        "| Problem | ddpjax | HiGHS or IPOPT | PIQP or Fatrop | Ratio | First call (s) | Peak "
        "(MB) |"
    )
    print("|---" * 7 + "|")
    ratios = {}
    for name in (name for name in names if name != "ensemble"):
        row, ratios[name] = alone(single, name)
        print(row, flush=True)
    if standard := [ratios[name] for name in STANDARD if name in ratios]:
        print(
            f"\nGeometric mean of the first {len(standard)}: {np.exp(np.log(standard).mean()):.1f}."
        )
    if "ensemble" in names:
        print(alone(ensemble))


if __name__ == "__main__":
    main(sys.argv[1:])
