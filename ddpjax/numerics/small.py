"""Dense algebra on one stage's matrices.

On the CPU, XLA's cost is per operation. A library call for a 4 x 4 product costs more than the
product and stops the scan around it from compiling as one kernel, so small matrices use
elementwise operations and only large ones go to BLAS and LAPACK.
"""

import functools
import math
import operator
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

# XLA hands a reduction of this many elements to a library, and BLAS is the faster of the two.
LONG = 16**3
LARGEST_SMALL = 15
_FEW = 2


def is_small(*sizes: int) -> bool:
    return max(sizes) <= LARGEST_SMALL


def _added(terms: Iterable[Array]) -> Array:
    """Over a long horizon, a short sum written out fuses with its neighbours and vectorises."""
    return functools.reduce(operator.add, terms)


def _is_long(*shape: int) -> bool:
    return math.prod(shape) >= LONG


def matmul(a: Array, b: Array) -> Array:
    """a b over the last two axes, which have equally many axes before them."""
    if is_small(*a.shape[-2:], b.shape[-1]):
        return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)
    return jnp.matmul(a, b, precision="highest")


def transposed_matmul(a: Array, b: Array) -> Array:
    """aᵀ b."""
    if not is_small(*a.shape[-2:], b.shape[-1]):
        return jnp.matmul(a.mT, b, precision="highest")
    if _is_long(*a.shape, b.shape[-1]):
        return _added(a[..., k, :, None] * b[..., k, None, :] for k in range(a.shape[-2]))
    return (a[..., :, :, None] * b[..., :, None, :]).sum(-3)


def matvec(a: Array, v: Array) -> Array:
    """a v."""
    return vecmat(v, a.mT) if a.ndim > 2 else (a * v[None, :]).sum(-1)


def vecmat(v: Array, a: Array) -> Array:
    """aᵀ v. Over a horizon, one matrix may stand for all steps."""
    if a.ndim > 2 and _is_long(*v.shape, a.shape[-1]):
        if len(a) == 1 and a.shape[-2] > _FEW:
            return jnp.matmul(v, a[0], precision="highest")
        if a.shape[-2] <= 2 * LARGEST_SMALL:  # a state and a control
            return _added(a[..., k, :] * v[..., k, None] for k in range(a.shape[-2]))
    return (a * v[..., :, None]).sum(-2)


def add_diagonal(a: Array, diagonal: Array) -> Array:
    return jnp.where(jnp.eye(a.shape[-1], dtype=bool), a + diagonal[None, :], a)


def diagonal_of(a: Array) -> Array:
    return lax.slice_in_dim(a.reshape(*a.shape[:-2], -1), 0, None, a.shape[-1] + 1, -1)


def at_step(series: Array, t: Array) -> Array:
    """Row t. The index is clamped, so a series of one row stands for a constant."""
    return lax.dynamic_index_in_dim(series, t, keepdims=False, allow_negative_indices=False)


def set_step(series: Array, row: Array, t: Array) -> Array:
    return lax.dynamic_update_index_in_dim(series, row, t, 0, allow_negative_indices=False)


def inverse_root(a: Array) -> Array:
    """The lower-triangular M with MᵀM = a⁻¹. Not finite unless a is positive definite.

    Applying M twice keeps rounding error out of the stiff directions of a barrier Hessian;
    applying a⁻¹ once does not.
    """
    size = a.shape[0]
    if size == 1:
        return 1 / jnp.sqrt(a)
    if not is_small(size):
        factor = lax.linalg.cholesky(a, symmetrize_input=False)
        return solve_triangular(factor, jnp.eye(size, dtype=a.dtype), lower=True)

    # Cholesky's rows, one at a time. Beside them the identity turns into M.
    given = jnp.concatenate([a, jnp.eye(size, dtype=a.dtype)], 1)

    def eliminate(k: Array, done: Array) -> Array:
        above = lax.dynamic_slice_in_dim(done, k, 1, 1, allow_negative_indices=False)
        row = at_step(given, k) - (above * done).sum(0)
        row = row * lax.rsqrt(at_step(row, k))
        return set_step(done, row, k)

    return lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, jnp.zeros_like(given))[:, size:]
