"""Reduce a short array in passes, each of which combines a few slices and stores the result.

For each reduction in a program, whether it is reached or not, XLA allocates three to seven buffers
at every call. That is a tenth of a small solve. Slices need none.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from jax import Array, lax

from .kernels import store
from .layout import Layout

Combine = Callable[[Any, Any], Array]

# Empirical: a longer array takes longer to store than its buffers take to allocate.
_LONGEST, _LONGEST_IN_A_LOOP = 2500, 500
_PARTS = 6  # slices in a pass; with the next, the longest array takes three passes
_MOST_TERMS = 13  # of the last sum, which has one for each entry that is left


def is_short(layout: Layout, array: Array) -> bool:
    return 0 < array.size <= (_LONGEST_IN_A_LOOP if layout.in_a_loop else _LONGEST)


def reduce_by_slices(combine: Combine, array: Array, axes: Sequence[int]) -> Array:
    if len(axes) == array.ndim:
        return _along(combine, store(array).reshape(-1), 0).reshape(())
    if math.prod(array.shape[axis] for axis in axes) > _MOST_TERMS:
        array = store(array)  # or each part would repeat the code that makes the array
    for axis in axes:
        array = _along(combine, array, axis)
    return store(lax.squeeze(array, axes))


def _along(combine: Combine, array: Array, axis: int) -> Array:
    def parts(array: Array, starts: range) -> list[Array]:
        return [lax.slice_in_dim(array, at, at + starts.step, 1, axis) for at in starts]

    left_over = []
    while (size := array.shape[axis]) > _MOST_TERMS:
        whole = size - size % _PARTS
        left_over += parts(array, range(whole, size))
        array = store(functools.reduce(combine, parts(array, range(0, whole, size // _PARTS))))
    return functools.reduce(combine, parts(array, range(size)) + left_over)
