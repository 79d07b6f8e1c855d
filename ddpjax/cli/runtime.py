"""What the command line sets up around a solve: JAX's cache and devices, and a progress line."""

import contextlib
import itertools
import os
import sys
import threading
import time
from collections.abc import Iterator

import jax
import platformdirs


def use_compilation_cache() -> None:
    """JAX's own setting wins. Without a writable folder, every run compiles."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = platformdirs.user_cache_path("ddpjax") / "compiled"
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def use_every_core() -> None:
    """One CPU device for each core, so that an ensemble is sharded over them."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if jax.config.values["jax_num_cpu_devices"] < 0:
        with contextlib.suppress(RuntimeError):  # JAX is running already, and keeps its devices.
            jax.config.update("jax_num_cpu_devices", cores or 1)


@contextlib.contextmanager
def progress(activity: str) -> Iterator[None]:
    """A ticking line on a terminal. The solve is one compiled loop, with no iterations to show."""
    if not sys.stderr.isatty():
        yield
        return
    done, started = threading.Event(), time.monotonic()

    def tick() -> None:
        for mark in itertools.cycle("|/-\\"):
            print(
                f"\r{mark} {activity} {time.monotonic() - started:.0f} s",
                end="",
                file=sys.stderr,
                flush=True,
            )
            if done.wait(0.2):
                break
        print("\r\033[K", end="", file=sys.stderr, flush=True)

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield
    finally:
        done.set()
        ticker.join()
