"""Where XLA's kernels begin and end."""

from collections.abc import Callable

from jax import Array, lax

from ..execution.experimental import annotate_call, mark_as_kernel


def store(array: Array) -> Array:
    """The same array, written to a buffer before anything reads it.

    XLA fuses nothing across a call that it may not inline. A barrier it would drop first.
    """
    return annotate_call(lambda same: same, inlineable="false")(array)


def run_as_kernel(
    function: Callable[[list[Array]], list[Array]], arrays: list[Array]
) -> list[Array]:
    """XLA aborts on a kernel with an unused argument, so an entry of each is handed back."""

    def kernel(arrays: list[Array]) -> tuple[list[Array], list[Array]]:
        entries = [
            lax.slice(array, [0] * array.ndim, [1] * array.ndim) for array in arrays if array.size
        ]
        return function(arrays), entries

    return lax.optimization_barrier(mark_as_kernel(kernel)(lax.optimization_barrier(arrays)))[0]
