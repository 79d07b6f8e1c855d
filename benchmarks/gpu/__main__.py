"""Check ddpjax on a GPU against known optima, and then time batches there and on the CPU.

Most of the time is compilation, so each check has its own process, and they run side by side.
"""

import argparse
import concurrent.futures
import contextlib
import importlib.util
import os
import subprocess
import sys
import time

# The processes share the GPU, so none may take most of its memory at the start.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax

from ddpjax.execution import accelerator
from ddpjax.execution.cores import count_cores

from . import batches
from .checks import CHECKS, NEEDS, TOLERANCES, measure_error

LIMIT_SECONDS = 450  # so that the whole ends within 8 minutes, whatever happens
_MOST_AT_ONCE = 12  # each process takes some of the GPU's memory


def _run_part(options):
    paths = accelerator.paths if options.on_cpu else contextlib.nullcontext
    if options.part == ["batches"]:
        return batches.compare(options.largest, paths)
    with paths():
        return print(measure_error(*options.part))


def _start_part(part, deadline, **more):
    command = [sys.executable, "-m", __package__, *sys.argv[1:], "--part", *part]
    try:
        return subprocess.run(command, text=True, timeout=deadline - time.monotonic(), **more)
    except subprocess.TimeoutExpired:
        return subprocess.CompletedProcess(command, 1, stderr="It did not finish in time.")


def _check(name, precision, deadline):
    """Whether it passed, or None if it was skipped."""
    title, started = f"{name.replace('_', ' ')}, {precision}", time.monotonic()
    if missing := [one for one in NEEDS.get(name, ()) if not importlib.util.find_spec(one)]:
        print(f"skipped  {title}: it needs {', '.join(missing)}", flush=True)
        return None
    done = _start_part([name, precision], deadline, capture_output=True)
    if done.returncode:
        print(f"FAILED   {title}:\n{done.stderr[-3000:]}", flush=True)
        return False
    holds = (error := float(done.stdout.split()[-1])) <= TOLERANCES[precision]
    figures = f"an error of {error:.1e}, in {time.monotonic() - started:.0f} s"
    print(f"{'ok' if holds else 'FAILED':9}{title}: {figures}", flush=True)
    return holds


def main():
    parser = argparse.ArgumentParser(prog="make gpu-check", description=__doc__)
    parser.add_argument("--on-cpu", action="store_true", help="run the same code paths on the CPU")
    parser.add_argument("--only", nargs="*", choices=list(CHECKS), default=list(CHECKS))
    parser.add_argument("--largest", type=int, default=100_000, help="the batch to time last")
    parser.add_argument("--seconds", type=float, default=LIMIT_SECONDS, help="the limit on all")
    parser.add_argument("--part", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    deadline, named = time.monotonic() + options.seconds, jax.config.values["jax_platforms"]
    jax.config.update("jax_platforms", "cpu" if options.on_cpu else named and f"{named},cpu")
    if options.part:
        return _run_part(options)
    if (device := jax.devices()[0]).platform != "gpu" and not options.on_cpu:
        return "JAX finds no GPU. For the same code paths on the CPU, add ARGS=--on-cpu."
    print(
        f"JAX {jax.__version__} on {device.device_kind}, with {count_cores()} CPU cores", flush=True
    )
    with concurrent.futures.ThreadPoolExecutor(min(count_cores(), _MOST_AT_ONCE)) as pool:
        pairs = [(name, precision) for name in options.only for precision in TOLERANCES]
        passed = list(pool.map(lambda pair: _check(*pair, deadline), pairs))
    if (timed := _start_part(["batches"], deadline)).returncode:
        print(f"FAILED   batches. {timed.stderr or ''}")
    passed.append(not timed.returncode)
    print("{} passed, {} failed, {} skipped.".format(*map(passed.count, (True, False, None))))
    if options.on_cpu:
        print("No GPU took part, so the times say nothing of one.")
    return int(False in passed)


if __name__ == "__main__":
    sys.exit(main())
