"""What a user waits for: first solves, solves after an edit, and repeated commands.

python -m benchmarks.start_up [CHECKOUT]

With the folder of another checkout, such as the last release, it gives the ratios to that one.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from .timing import seconds

ROOT = Path(__file__).parents[1]
PROBLEMS = ("cart-pole", "HYDROELS", "hydrothermal")

# It runs in either checkout, on that one's own problems.
_FIRST_AND_EDITED = """
import sys, time, jax
jax.config.update("jax_enable_x64", True)
from benchmarks.reference import CASES
case = CASES[sys.argv[1]]()
edited = case.replace(loss=lambda xp, x, p, d: case.loss(xp, x, p, d) + 1e-6 * xp.sum(p**2))
for one in case, edited:
    started = time.process_time()
    assert one.solve().success
    print(time.process_time() - started)
"""


def _run(checkout, *arguments, **environment):
    environment = {**os.environ, "PYTHONPATH": str(checkout), **environment}
    # Without its bytecode, importing JAX alone would take longer than a repeated command.
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    return subprocess.run(
        [sys.executable, *arguments], check=True, capture_output=True, cwd=checkout, env=environment
    ).stdout


def first_and_edited(checkout, name):
    """CPU seconds, with no compilation cache."""
    printed = _run(checkout, "-c", _FIRST_AND_EDITED, name, JAX_ENABLE_COMPILATION_CACHE="false")
    return list(map(float, printed.split()))


def first_and_repeated(checkout, repeats=3):
    """Wall seconds of `ddpjax solve` on the starter, with a cache that is empty at first."""
    with tempfile.TemporaryDirectory() as folder:
        _run(checkout, "-m", "ddpjax", "init", folder)

        def solve():
            _run(checkout, "-m", "ddpjax", "solve", folder, XDG_CACHE_HOME=f"{folder}/c")

        return seconds(solve), statistics.median(seconds(solve) for _ in range(repeats))


def main(others):
    checkouts = [ROOT, *(Path(other).resolve() for other in others)]
    print(
        time.strftime("%Y-%m-%d"),
        "\n\n| Eager seconds, and the ratio | First | Next |\n|---|---|---|",
    )
    for name in (*PROBLEMS, "ddpjax solve"):
        ours, *theirs = (
            first_and_edited(checkout, name) if name in PROBLEMS else first_and_repeated(checkout)
            for checkout in checkouts
        )
        cells = [
            f"{own:.1f}" + "".join(f" ({own / other[i]:.2f})" for other in theirs)
            for i, own in enumerate(ours)
        ]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
