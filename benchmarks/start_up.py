"""The command line's first and repeated runs. `python -m benchmarks.start_up`."""

import os
import statistics
import subprocess
import sys
import tempfile

from .timing import seconds


def first_and_repeated():
    """The seconds of two runs that share a compilation cache, which is empty at first."""
    command = [sys.executable, "-m", "ddpjax", "solve", "ten-reservoir"]
    with tempfile.TemporaryDirectory() as cache:
        environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": cache}

        def run():
            subprocess.run(command, check=True, capture_output=True, env=environment)

        return seconds(run), seconds(run)


def main(rounds=7):
    pairs = [first_and_repeated() for _ in range(rounds)]
    first, again = map(statistics.median, zip(*pairs, strict=True))
    print(
        f"ddpjax solve ten-reservoir: {first:.1f} s at first, then {again:.1f} s "
        f"({again / first:.2f} of it)."
    )


if __name__ == "__main__":
    main()
