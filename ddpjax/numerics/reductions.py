"""Sums and maxima over a horizon, in one pass.

On the CPU, XLA splits an ordinary long reduction into three kernels and stores its operand first.
It leaves a reduction of several arrays whole, fused with the code that makes them, so a long array
is reduced beside itself. A short one is not, as each call allocates buffers for each such array.
"""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .small import LONG

WINDOW = 32  # XLA splits a reduction along a longer axis into a tree of windows


def stays_whole(array: Array, axes: Sequence[int]) -> bool:
    """Whether XLA neither splits the reduction of this array alone, nor calls a library for it."""
    return array.size < LONG and all(array.shape[axis] <= WINDOW for axis in axes)


def largest(array: Float[Array, "..."], axis: int | None = None) -> Array:
    """max(0, array.max(axis)). A NaN counts as largest once `abs` has cleared its sign."""
    return functools.reduce(jnp.maximum, each_largest(*_with_twin(array, axis), axis=axis))


def each_largest(*arrays: Float[Array, "..."], axis: int | None = None) -> list[Array]:
    """`largest` of arrays of one shape.

    Positive floats are ordered as their bits are, and a maximum of integers vectorises.
    """
    dtype = arrays[0].dtype
    bits = [lax.bitcast_convert_type(array, f"int{8 * dtype.itemsize}") for array in arrays]
    return [lax.bitcast_convert_type(found, dtype) for found in _together(lax.max, bits, axis)]


def total(array: Float[Array, "..."]) -> Array:
    """The sum, for uses that can bear the rounding of one long chain of additions."""
    if array.size * jnp.finfo(array.dtype).eps > 1e-2:
        return array.sum()
    return functools.reduce(jnp.maximum, _together(lax.add, _with_twin(array, None), None))


def all_finite(*arrays: Float[Array, "..."]) -> Array:
    """No sum of entries so scaled can overflow, so it is finite just if they all are."""
    share = 0.5 / len(arrays)
    return jnp.isfinite(sum(total(array * (share / max(array.size, 1))) for array in arrays))


def _with_twin(array: Array, axis: int | None) -> list[Array]:
    return [array] * (1 if stays_whole(array, _axes(array, axis)) else 2)


def _axes(array: Array, axis: int | None) -> Sequence[int]:
    return range(array.ndim) if axis is None else (axis,)


def _together(
    combine: Callable[[Array, Array], Array], arrays: Sequence[Array], axis: int | None
) -> Sequence[Array]:
    return lax.reduce(
        tuple(arrays),
        tuple(np.zeros((), array.dtype) for array in arrays),
        lambda left, right: tuple(map(combine, left, right)),
        _axes(arrays[0], axis),
    )
