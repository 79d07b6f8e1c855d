"""The command line's first and repeated runs. `python -m benchmarks.start_up`."""

import os
import subprocess
import sys
import tempfile
import time


def main():
    command, times = [sys.executable, "-m", "ddpjax", "solve", "ten-reservoir"], []
    with tempfile.TemporaryDirectory() as cache:
        for _ in range(3):
            started = time.perf_counter()
            subprocess.run(
                command,
                check=True,
                capture_output=True,
                env={**os.environ, "JAX_COMPILATION_CACHE_DIR": cache},
            )
            times.append(time.perf_counter() - started)
    first, again = times[0], min(times[1:])
    print(
        f"ddpjax solve ten-reservoir: {first:.1f} s at first, then {again:.1f} s "
        f"({again / first:.2f} of it)."
    )


if __name__ == "__main__":
    main()
