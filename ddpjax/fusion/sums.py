"""Reductions and products in the forms that XLA neither splits nor hands to a library."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..numerics.reductions import WINDOW, stays_whole
from .layout import LaidOut, Layout
from .short_reductions import Combine, is_short, reduce_by_slices

# A reduction of so few elements is written out, and then fuses with what uses it.
_TINY = 16


def reduce(layout: Layout, combine: Combine, operand: LaidOut, axes: Sequence[int]) -> LaidOut:
    data, places = operand.data, sorted(operand.places(axes))
    terms = math.prod(data.shape[place] for place in places)
    time = layout.time_axis(operand.shape)
    by_step = time is not None and time not in axes and operand.order[-1] == time
    if terms and (data.size <= _TINY or (by_step and terms <= WINDOW)):
        for place in reversed(places):
            data = functools.reduce(combine, _slices(data, place))
    elif is_short(layout, data) and (time is not None or len(axes) == data.ndim):
        data = reduce_by_slices(combine, data, places)
    else:
        data = _in_one_loop(combine, data, places)
    return operand.without(axes, data)


def _slices(array: Array, axis: int) -> list[Array]:
    return [lax.index_in_dim(array, at, axis, keepdims=False) for at in range(array.shape[axis])]


def _in_one_loop(combine: Combine, array: Array, axes: Sequence[int]) -> Array:
    start = _identity(combine, array.dtype)
    if stays_whole(array, axes):
        return lax.reduce(array, start, combine, axes)
    # XLA leaves a reduction of two arrays whole.
    first, second = lax.reduce(
        (array, array), (start, start), lambda a, b: tuple(map(combine, a, b)), axes
    )
    return lax.max(first, second)


def _identity(combine: Combine, dtype: np.dtype) -> np.ndarray:
    if combine in (lax.max, lax.min):
        if jnp.issubdtype(dtype, jnp.floating):
            ends: Any = -np.inf, np.inf
        else:
            ends = (
                (False, True) if dtype == np.bool_ else (np.iinfo(dtype).min, np.iinfo(dtype).max)
            )
        return np.array(ends[combine is lax.min], dtype)
    if combine is lax.bitwise_and:
        return ~np.zeros((), dtype)
    return np.array(combine is lax.mul, dtype)


def product(
    layout: Layout, left: LaidOut, right: LaidOut, dimensions: Any, dtype: np.dtype
) -> LaidOut:
    """`lax.dot_general`, as the sum of an elementwise product."""
    summed, batched = dimensions
    shape = [left.shape[axis] for axis in batched[0]]
    axes: list[dict[int, int]] = [{axis: at for at, axis in enumerate(own)} for own in batched]
    for side, operand in enumerate((left, right)):
        for axis, size in enumerate(operand.shape):
            if axis not in (*summed[side], *batched[side]):
                axes[side][axis] = len(shape)
                shape.append(size)
    kept = len(shape)
    for on_left, on_right in zip(*summed, strict=True):
        axes[0][on_left] = axes[1][on_right] = len(shape)
        shape.append(left.shape[on_left])
    order = (*range(kept, len(shape)), *layout.order(shape[:kept]))
    factors = [
        operand.broadcast(shape, [own[axis] for axis in sorted(own)], order).data
        for operand, own in zip((left, right), axes, strict=True)
    ]
    terms = lax.mul(*(lax.convert_element_type(factor, dtype) for factor in factors))
    return reduce(layout, lax.add, LaidOut(terms, order), range(kept, len(shape)))
