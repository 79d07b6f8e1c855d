"""Simple bounds, stacked as (low, high) on a leading axis, and their barrier algebra."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


def both_sides(step: Array) -> Array:
    """How the distances to the low and the high bound change with w."""
    return jnp.where(jnp.arange(2)[:, None, None] == 0, step[None], -step[None])


class Box(NamedTuple):
    bounds: Array  # (2, N+1, D)
    fixed: Array  # low = high
    present: Array  # the finite bounds of variables that are not fixed
    total: Array  # how many those are, and at least 1

    @classmethod
    def of(cls, bounds: Array) -> "Box":
        fixed = bounds[0] == bounds[1]
        present = jnp.isfinite(bounds) & ~fixed[None]
        return cls(bounds, fixed, present, jnp.maximum(present.sum(dtype=bounds.dtype), 1))

    def clip(self, w: Array) -> Array:
        return jnp.clip(w, self.bounds[0], self.bounds[1])

    def distances(self, w: Array) -> Array:
        """To each bound, and no less than rounding can resolve; 1 where there is no bound."""
        info = jnp.finfo(w.dtype)
        gap = jnp.abs(w[None] - self.bounds)
        least = 0.5 * info.eps * jnp.abs(self.bounds) + float(info.tiny) ** 0.4
        return jnp.where(self.present, jnp.maximum(gap, least), 1)

    def central(self, barrier: Array, distances: Array) -> Array:
        """The multipliers that make every product with a distance equal `barrier`."""
        return jnp.where(self.present, barrier / distances, 0)

    def free(self, values: Array) -> Array:
        return jnp.where(self.fixed, 0, values)


def longest_step(shrinkage: Array, fraction: Array | float) -> Array:
    """The step, at most 1, that uses up `fraction` of a quantity that shrinks at this rate."""
    return fraction / jnp.maximum(shrinkage, fraction)
