"""1,000 feasible linear networks beside HiGHS, half with no interior.

python -m benchmarks.networks [FIRST_SEED]
"""

import sys
import warnings

import jax
import numpy as np

import ddpjax

from .generator import FAMILIES, generate
from .peers import Transcription

MOST_ITERATIONS = 60


def check(family, seed):
    """Whether the optimum is HiGHS's, the iterations, and the largest water value in prices."""
    case = generate(family, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ddpjax.SolveWarning)
        solution = case.solve()
    peer = Transcription(case).highs(unit=np.max(case.state_bounds[1]))()
    assert peer.solved, case.name
    # An optimum of 0 is measured against one step's benefit.
    step = np.max(case.series["benefit"]) * np.max(case.state_bounds[1])
    gap = abs(float(solution.objective) - peer.objective) / (abs(peer.objective) or step)
    right = bool(solution.success) and gap < 1e-6 and solution.iterations <= MOST_ITERATIONS
    value = np.abs(np.asarray(solution.costates)).max() / np.max(case.series["benefit"])
    return right, int(solution.iterations), value


def main(first=0, count=500):
    jax.config.update("jax_enable_x64", True)
    print("| Kind | Cases | Right | Median iterations | Most | Largest water value, in prices |")
    print("|---" * 6 + "|")
    for kind in ("river", "closed"):
        families = [name for name in FAMILIES if name.split()[:-1] == [kind]]
        cases = [(families[i % len(families)], first + i) for i in range(count)]
        right, iterations, values = np.transpose([check(*case) for case in cases])
        print(
            f"| {kind} | {count} | {right.sum():.0f} | {np.median(iterations):.0f} "
            f"| {iterations.max():.0f} | {values.max():.3g} |"
        )
        for case, fine in zip(cases, right, strict=True):
            if not fine:
                print("Wrong:", *case, file=sys.stderr)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
