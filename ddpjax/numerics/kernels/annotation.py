"""Ask XLA to compile a function as one CPU kernel. The request is experimental, and lives here."""

import contextlib
import functools
import importlib
from collections.abc import Callable
from typing import Any

from jax import Array, lax


def _find() -> functools.partial[Any] | None:
    for home in ("xla_metadata", "scheduling_groups"):
        with contextlib.suppress(ImportError, AttributeError):
            call = importlib.import_module(f"jax.experimental.{home}").xla_metadata_call
            return functools.partial(call, xla_cpu_small_call="true", inlineable="false")
    return None


annotate = _find()


def in_memory(array: Array) -> Array:
    """XLA fuses nothing across a call that it may not inline. A barrier it would drop first."""
    assert annotate is not None
    return annotate.func(lambda same: same, inlineable="false")(array)


def in_one_kernel(
    function: Callable[[list[Array]], list[Array]], arrays: list[Array]
) -> list[Array]:
    """XLA aborts on a kernel with an unused argument, so an entry of each is handed back."""
    assert annotate is not None

    def kernel(arrays: list[Array]) -> tuple[list[Array], list[Array]]:
        entries = [
            lax.slice(array, [0] * array.ndim, [1] * array.ndim) for array in arrays if array.size
        ]
        return function(arrays), entries

    return lax.optimization_barrier(annotate(kernel)(lax.optimization_barrier(arrays)))[0]
