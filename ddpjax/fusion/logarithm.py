"""A double-precision logarithm that vectorises. XLA calls the C library for each entry."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_MANTISSA_BITS = 52
_ROOT_HALF = np.float64(0.5**0.5).view(np.int64)
_TERMS = 10  # of the series. The next is below 1e-18 of the first, as s² < 0.03


def log(x: Array) -> Array:
    """With x = 2ᵉ f and f near 1, it is e log 2 + 2 artanh s, where s = (f − 1) / (f + 1)."""
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - _ROOT_HALF) >> _MANTISSA_BITS
    f = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), np.float64)
    s = (f - 1) / (f + 1)
    square, tail = s * s, jnp.zeros_like(s)
    for k in range(_TERMS, 0, -1):
        tail = (tail + 2 / (2 * k + 1)) * square
    # 2s = (f − 1) − s (f − 1), of which the larger part is exact.
    found = exponent.astype(np.int32).astype(x.dtype) * np.log(2) + ((f - 1) - s * (f - 1 - tail))
    # The CPU's kernels take subnormal numbers for 0.
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return jnp.where((x > 0) & (x < jnp.inf), found, special)
