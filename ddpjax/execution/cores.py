"""The processor's cores."""

import concurrent.futures
import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

from . import accelerator, interrupts, processes

Result = TypeVar("Result")


def count_cores() -> int:
    """That this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_on_cores(function: Callable[[Any], Result], items: Sequence[Any] | Any) -> list[Result]:
    """For a function that spends its time in compiled code. An accelerator takes one at a time."""
    x64, device = jax.enable_x64.value, jax.default_device.value

    def run(item: Any) -> Result:
        with jax.enable_x64(x64), jax.default_device(device):  # These are a thread's own.
            return function(item)

    with processes.sharing(False):
        # The first call may compile, which the main thread does so that it hears Ctrl-C.
        in_turn = len(items) if accelerator.is_in_use() or count_cores() == 1 else 1
        found = list(map(function, items[:in_turn]))
        pool = concurrent.futures.ThreadPoolExecutor(count_cores())
        try:
            calls = [pool.submit(contextvars.copy_context().run, run, i) for i in items[in_turn:]]
            found += [call.result() for call in calls]
        finally:
            pool.shutdown(cancel_futures=True)
    interrupts.check()
    return found


def use_one_blas_thread() -> Any:
    """A context for small arrays, beside which idle threads would spin on the solves' cores."""
    try:
        return _find_thread_pools().limit(limits=1, user_api="blas")
    except ImportError:  # As on a machine that has only JAX's own packages. It costs only time.
        return contextlib.nullcontext()


@functools.cache
def _find_thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  # Only now, as it is slow to import. It has its own BLAS.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
