"""The processor's cores."""

import functools
import os
from typing import Any


def count_cores() -> int:
    """That this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def use_one_blas_thread() -> Any:
    """A context for small arrays, beside which idle threads would spin on the solves' cores."""
    return _find_thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _find_thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  # Only now, as it is slow to import. It has its own BLAS.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
