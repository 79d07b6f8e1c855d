"""Simple bounds, stacked as (low, high) on a leading axis, and their barrier algebra."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .reductions import total


def net(pair: Array) -> Array | float:
    """The low side less the high side."""
    return pair[0] - pair[1] if len(pair) else 0.0


def both(pair: Array) -> Array | float:
    """The two sides added."""
    return pair[0] + pair[1] if len(pair) else 0.0


class Box(NamedTuple):
    bounds: Array  # (2, N+1, D)
    fixed: Array  # low = high
    present: Array  # the finite bounds of variables that are not fixed
    total: Array  # how many those are, and at least 1

    @classmethod
    def of(cls, bounds: Array, bounded: bool = True) -> "Box":
        """Unless `bounded`, `present` and all that follows from it is empty, and costs nothing."""
        fixed = bounds[0] == bounds[1]
        present = jnp.isfinite(bounds[: 2 * bounded]) & ~fixed[None]
        return cls(bounds, fixed, present, jnp.maximum(total(present.astype(bounds.dtype)), 1))

    def clip(self, w: Array) -> Array:
        return jnp.clip(w, self.bounds[0], self.bounds[1])

    def both_sides(self, step: Array) -> Array:
        """How the distances to the low and the high bound change with w."""
        is_low = jnp.arange(len(self.present))[:, None, None] == 0
        return jnp.where(is_low, step[None], -step[None])

    def distances(self, w: Array) -> Array:
        """To each bound, and no less than rounding can resolve; 1 where there is no bound."""
        info, bounds = jnp.finfo(w.dtype), self.bounds[: len(self.present)]
        least = 0.5 * info.eps * jnp.abs(bounds) + float(info.tiny) ** 0.4
        return jnp.where(self.present, jnp.maximum(jnp.abs(w[None] - bounds), least), 1)

    def central(self, barrier: Array | float, distances: Array) -> Array:
        """The multipliers that make every product with a distance equal `barrier`."""
        return jnp.where(self.present, barrier / distances, 0)

    def free(self, values: Array) -> Array:
        return jnp.where(self.fixed, 0, values)


def longest_step(shrinkage: Array, fraction: Array | float) -> Array:
    """The step, at most 1, that uses up `fraction` of a quantity that shrinks at this rate."""
    return fraction / jnp.maximum(shrinkage, fraction)
