"""The root of a few smooth equations by Newton's method, with exact derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax


class NewtonSettings(NamedTuple):
    most_iterations: int = 50  # a fast second-order reaction only halves its error in each
    # Each chord step from the root makes one more order of derivatives exact (Griewank and
    # Walther 2008, chapter 15). Second derivatives of a solution need the third.
    exact_orders: int = 3


NEWTON = NewtonSettings()


def find_root(residual: Callable[[Array], Array], first: Array, offset: Array) -> Array:
    """NaN if none is found. Each unknown is judged by its own size and that of its `offset`."""

    # The search sees no derivatives, which would be thrown away, and take long to compile.
    converted, constants = jax.closure_convert(residual, first)
    constants, first, offset = lax.stop_gradient((constants, first, offset))

    def invert(z: Array) -> Array:
        return jnp.linalg.inv(jax.jacfwd(converted)(z, *constants))

    def correct(z: Array, inverse: Array, error: Array) -> Array:
        return z - jnp.matmul(inverse, error, precision="highest")

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        z, _, count = carry
        better = correct(z, invert(z), converted(z, *constants))
        size = jnp.abs(offset) + jnp.abs(better)
        accuracy = jnp.finfo(z.dtype).eps ** 0.5
        is_close = jnp.abs(better - z) <= accuracy * (size + accuracy * size.max())
        return better, is_close.all(), count + 1

    root, found, _ = lax.while_loop(
        lambda carry: ~carry[1] & (carry[2] < NEWTON.most_iterations) & ~jnp.isnan(carry[0]).any(),
        newton,
        (first, jnp.bool_(False), jnp.int32(0)),
    )
    inverse = invert(root)
    root = lax.fori_loop(
        0, NEWTON.exact_orders, lambda _, z: correct(z, inverse, residual(z)), root
    )
    return jnp.where(found, root, jnp.nan)
