"""Dense algebra on one stage's matrices.

On the CPU, XLA's cost is per operation. A library call for a 4 x 4 product costs more than the
product and stops the scan around it from compiling as one kernel, so small matrices use
elementwise operations and only large ones go to BLAS and LAPACK.
"""

import functools
import operator
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

# From 16³ elements XLA hands a reduction to a library, and BLAS is the faster of the two.
LARGEST_SMALL = 15


def is_small(*sizes: int) -> bool:
    return max(sizes) <= LARGEST_SMALL


def _added(terms: Iterable[Array]) -> Array:
    """Over a horizon, a short sum written out fuses with its neighbours; a reduction does not."""
    return functools.reduce(operator.add, terms)


def matmul(a: Array, b: Array) -> Array:
    """a b over the last two axes, which have equally many axes before them."""
    if is_small(*a.shape[-2:], b.shape[-1]):
        return (a[..., :, :, None] * b[..., None, :, :]).sum(-2)
    return jnp.matmul(a, b, precision="highest")


def transposed_matmul(a: Array, b: Array) -> Array:
    """aᵀ b."""
    if a.ndim > 2 and is_small(*a.shape[-2:], b.shape[-1]):
        return _added(a[..., k, :, None] * b[..., k, None, :] for k in range(a.shape[-2]))
    if is_small(*a.shape[-2:], b.shape[-1]):
        return (a[..., :, :, None] * b[..., :, None, :]).sum(-3)
    return jnp.matmul(a.mT, b, precision="highest")


def matvec(a: Array, v: Array) -> Array:
    """a v."""
    if a.ndim > 2 and is_small(a.shape[-1]):
        return _added(a[..., k] * v[..., k, None] for k in range(a.shape[-1]))
    return (a * v[..., None, :]).sum(-1)


def vecmat(v: Array, a: Array) -> Array:
    """aᵀ v."""
    if a.ndim > 2 and is_small(a.shape[-2]):
        return _added(a[..., k, :] * v[..., k, None] for k in range(a.shape[-2]))
    return (a * v[..., :, None]).sum(-2)


def add_diagonal(a: Array, diagonal: Array) -> Array:
    return jnp.where(jnp.eye(a.shape[-1], dtype=bool), a + diagonal[None, :], a)


def diagonal_of(a: Array) -> Array:
    mask = jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=bool), a.shape)
    return jnp.where(mask, a, 0).sum(-2)


def at_step(series: Array, t: Array) -> Array:
    """Row t. The index is clamped, so a series of one row stands for a constant."""
    return lax.dynamic_index_in_dim(series, t, keepdims=False, allow_negative_indices=False)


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

    row, column = (lax.broadcasted_iota(jnp.int32, a.shape, axis) for axis in (0, 1))

    def eliminate(k: Array, work: Array) -> Array:
        # In place: L⁻¹ grows below the diagonal while the pivots settle on it.
        pivot_row = at_step(work, k)
        ratios = lax.dynamic_slice_in_dim(work, k, 1, 1, allow_negative_indices=False)
        ratios = ratios * (1 / at_step(pivot_row, k))
        updated = jnp.where(column == k, -ratios, work - ratios * pivot_row[None, :])
        return jnp.where(row > k, updated, work)

    work = lax.fori_loop(jnp.int32(0), jnp.int32(size - 1), eliminate, a)
    unit_lower = jnp.where(row > column, work, (row == column).astype(a.dtype))
    return unit_lower * (1 / jnp.sqrt(diagonal_of(work)))[:, None]
