"""Sums and maxima over a horizon, in one pass.

On the CPU, XLA splits an ordinary long reduction into three kernels and stores its operand first.
It leaves a reduction of several arrays whole, fused with the code that makes them, so these
always reduce at least two.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float


def largest(array: Float[Array, "..."], axis: int | None = None) -> Array:
    """max(0, array.max(axis)). A NaN counts as largest once `abs` has cleared its sign."""
    bits = _as_bits(array)
    return lax.bitcast_convert_type(lax.max(*_together(lax.max, (bits, bits), axis)), array.dtype)


def each_largest(*arrays: Float[Array, "..."]) -> list[Array]:
    """`largest` of two or more arrays of one shape."""
    found = _together(lax.max, list(map(_as_bits, arrays)), None)
    return [lax.bitcast_convert_type(bits, arrays[0].dtype) for bits in found]


def _as_bits(array: Float[Array, "..."]) -> Array:
    """Positive floats are ordered as their bits are, and a maximum of integers vectorises."""
    return lax.bitcast_convert_type(array, f"int{8 * array.dtype.itemsize}")


def total(array: Float[Array, "..."]) -> Array:
    """The sum, for uses that can bear the rounding of one long chain of additions."""
    if array.size * jnp.finfo(array.dtype).eps > 1e-2:
        return array.sum()
    first, second = _together(lax.add, (array, array), None)
    return 0.5 * (first + second)


def all_finite(*arrays: Float[Array, "..."]) -> Array:
    found = jnp.bool_(True)
    for array in arrays:
        flaws = jnp.where(jnp.isfinite(array), jnp.zeros((), array.dtype), 1)
        found &= largest(flaws) == 0
    return found


def _together(
    combine: Callable[[Array, Array], Array], arrays: Sequence[Array], axis: int | None
) -> Sequence[Array]:
    return lax.reduce(
        tuple(arrays),
        tuple(np.zeros((), array.dtype) for array in arrays),
        lambda left, right: tuple(map(combine, left, right)),
        range(arrays[0].ndim) if axis is None else (axis,),
    )
