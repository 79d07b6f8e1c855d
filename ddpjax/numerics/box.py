"""Simple bounds, stacked as (low, high) on a leading axis, and their barrier algebra."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from .reductions import total
from .shapes import Scalar, Sides, Variables


def net(pair: Sides) -> Variables | float:
    """The low side less the high side."""
    return pair[0] - pair[1] if len(pair) else 0.0


def both(pair: Sides) -> Variables | float:
    """The two sides added."""
    return pair[0] + pair[1] if len(pair) else 0.0


class Box(NamedTuple):
    bounds: Sides
    fixed: Bool[Array, "stages n+m+k"]  # low = high
    present: Bool[Array, "sides stages n+m+k"]  # the finite bounds of variables that are not fixed
    total: Scalar  # how many those are, and at least 1

    @classmethod
    def of(cls, bounds: Sides, bounded: bool = True) -> "Box":
        """Unless `bounded`, `present` and all that follows from it is empty, and costs nothing."""
        fixed = bounds[0] == bounds[1]
        present = jnp.isfinite(bounds[: 2 * bounded]) & ~fixed[None]
        return cls(bounds, fixed, present, jnp.maximum(total(present.astype(bounds.dtype)), 1))

    def clip(self, w: Variables) -> Variables:
        return jnp.clip(w, self.bounds[0], self.bounds[1])

    def inside(self, w: Variables, margin: Variables) -> Variables:
        return jnp.clip(w, self.bounds[0] + margin, self.bounds[1] - margin)

    @property
    def widths(self) -> Variables:
        return self.bounds[1] - self.bounds[0]

    def both_sides(self, step: Variables) -> Sides:
        """How the distances to the low and the high bound change with w."""
        is_low = jnp.arange(len(self.present))[:, None, None] == 0
        return jnp.where(is_low, step[None], -step[None])

    def distances(self, w: Variables) -> Sides:
        """To each bound, and no less than rounding can resolve; 1 where there is no bound."""
        info, bounds = jnp.finfo(w.dtype), self.bounds[: len(self.present)]
        # Products and squares of the least distance must not underflow.
        least = 0.5 * info.eps * jnp.abs(bounds) + float(info.tiny) ** 0.4
        return jnp.where(self.present, jnp.maximum(jnp.abs(w[None] - bounds), least), 1)

    def log_barrier(self, w: Variables, probabilities: Variables | float = 1.0) -> Scalar:
        """−Σ log(distance)."""
        if not len(self.present):
            return jnp.zeros((), w.dtype)
        low, high = self.distances(w)
        return -(probabilities * jnp.log(low * high)).sum()

    def central(self, barrier: Scalar | float, distances: Sides) -> Sides:
        """The multipliers that make every product with a distance equal `barrier`."""
        return jnp.where(self.present, barrier / distances, 0)

    def free(self, values: Variables) -> Variables:
        return jnp.where(self.fixed, 0, values)


def fraction_to_boundary(shrinkage: Scalar, fraction: Scalar | float) -> Scalar:
    """The step, at most 1, that uses up `fraction` of a quantity that shrinks at this rate."""
    return fraction / jnp.maximum(shrinkage, fraction)
