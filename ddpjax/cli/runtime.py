"""What the command line sets up around a solve: JAX's cache and devices, and a progress line."""

import contextlib
import io
import itertools
import os
import re
import shutil
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import platformdirs

CACHE_MEGABYTES = 500  # a few hundred models
_TICK_SECONDS = 0.2
_DAMAGED = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(\w*)")


def use_compilation_cache() -> None:
    """JAX's own setting wins. Without a writable folder, every run compiles."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = platformdirs.user_cache_path("ddpjax") / "compiled"
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(folder))
                trim(folder, CACHE_MEGABYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def trim(folder: Path, megabytes: float) -> None:
    """Drop the entries that were used longest ago. JAX's own cap cannot take over an old folder."""
    entries = [(path.stat(), path) for path in folder.glob("*-cache")]
    entries.sort(key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime))
    sizes = itertools.accumulate(status.st_size for status, _ in entries)
    for size, (_, path) in zip(sizes, entries, strict=True):
        if size > megabytes * 1e6:
            path.unlink(missing_ok=True)


@contextlib.contextmanager
def healing_cache() -> Iterator[None]:
    """Delete the entries that JAX cannot read. It would only warn, and never write them again."""
    show = warnings.showwarning

    def heal(message: Warning | str, *more: Any) -> None:
        if not (damaged := _DAMAGED.match(str(message))):
            return show(message, *more)
        # The warning names the function, but not which of its entries.
        with contextlib.suppress(OSError):
            folder = Path(jax.config.values["jax_compilation_cache_dir"])
            for path in folder.glob(f"{damaged[2]}-*-cache"):
                path.unlink(missing_ok=True)
        return None

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _DAMAGED.pattern)
        warnings.showwarning = heal  # type: ignore[assignment]
        yield


def use_every_core() -> None:
    """One CPU device for each core, so that an ensemble is sharded over them."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if jax.config.values["jax_num_cpu_devices"] < 0:
        with contextlib.suppress(RuntimeError):  # JAX is running already, and keeps its devices.
            jax.config.update("jax_num_cpu_devices", cores or 1)


class Ticker(io.StringIO):
    """Keeps the newest news for the progress line. As a stream, it takes `verbose=True`'s lines."""

    news = ""

    def show(self, news: str) -> None:
        self.news = news

    def write(self, text: str) -> int:
        words = text.split()
        if len(words) > 2 and words[0].isdecimal():
            self.news = f"iteration {words[0]}, error {max(map(float, words[2:])):.0e}"
        return len(text)


@contextlib.contextmanager
def progress(activity: str) -> Iterator[Ticker | None]:
    """A ticking line on a terminal; elsewhere nothing, and None."""
    if not sys.stderr.isatty():
        yield None
        return
    done, started, ticker = threading.Event(), time.monotonic(), Ticker()

    def tick() -> None:
        for mark in itertools.cycle("|/-\\"):
            line = f"{mark} {activity} {time.monotonic() - started:.0f} s  {ticker.news}"
            width = shutil.get_terminal_size().columns - 1
            print(f"\r\033[K{line[:width]}", end="", file=sys.stderr, flush=True)
            if done.wait(_TICK_SECONDS):
                break
        print("\r\033[K", end="", file=sys.stderr, flush=True)

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        with contextlib.redirect_stdout(ticker):
            yield ticker
    finally:
        done.set()
        thread.join()
