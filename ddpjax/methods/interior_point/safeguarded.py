"""The safeguarded step for a nonlinear program.

The barrier follows Mehrotra's rule while full steps succeed on a convex model. Otherwise it is held
until its own problem is roughly solved, as in the monotone method of Fiacco and McCormick.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.box import longest_step
from ...numerics.newton import System
from ...numerics.reductions import largest, total
from ...program import Point, Program
from ..base import select
from . import line_search
from .direction import Local, forecast, predictor
from .line_search import Filter

_MOST_SHORT_STEPS = 5


class Safeguards(NamedTuple):
    barrier: Array
    bold: Array  # whether the last step earned Mehrotra's rule
    filter: Filter
    short_steps: Array  # in a row
    failures: Array  # of the line search, in a row

    @classmethod
    def first(cls, barrier: Array) -> "Safeguards":
        return cls(barrier, jnp.bool_(True), Filter.empty(barrier), jnp.int32(0), jnp.int32(0))

    @property
    def creeping(self) -> Array:
        return self.short_steps >= _MOST_SHORT_STEPS

    @property
    def blocked(self) -> Array:
        return (self.failures > 0) | self.creeping


def step(
    program: Program,
    local: Local,
    system: System,
    guards: Safeguards,
    shift: Array,
    least_barrier: Array,
    weights: Array,
) -> tuple[Point, Safeguards]:
    box, loss, bold = local.box, local.measure.yardstick.loss, guards.bold & (shift == 0)
    barrier, second_order = least_barrier, jnp.zeros((), loss.dtype)
    if program.bounded:
        proposed, second_order = lax.cond(
            bold,
            lambda: _bold(local, system),
            lambda: (_held(local, guards.barrier), jnp.zeros_like(local.distances)),
        )
        barrier = jnp.maximum(proposed, least_barrier)
    corrected = bold & program.bounded & (local.barrier > 3 * least_barrier)
    fraction = jnp.clip(1 - barrier / loss, 0.99, 0.9999)
    filter_ = guards.filter.renewed(barrier, guards.blocked)
    found = line_search.search(
        program, local, system, filter_, barrier, second_order, corrected, fraction, weights
    )
    primal, dual = found.length, longest_step(found.direction.dual_shrinkage, fraction)
    # Keep z/distance near the barrier's true curvature, or a step can ignore a bound.
    central = box.central(barrier, box.distances(found.w))
    z = jnp.clip(local.point.z + dual * found.direction.step.z, 1e-10 * central, 1e10 * central)
    # Tied to a creeping w, y would fall ever further behind z.
    on_y = jnp.where(guards.creeping, jnp.maximum(primal, dual), primal)
    moved = Point(found.w, local.point.y + on_y * found.direction.step.y, z)
    point = select(found.accepted, moved, local.point)

    earned = found.unshortened & (jnp.minimum(primal, dual) > 0.2) & (shift == 0)
    earned &= bold | (barrier < guards.barrier)
    # A bold step that fell short has not reached the barrier that it aimed at.
    reached = total(box.distances(point.w) * point.z) / box.total
    barrier = jnp.where(bold, jnp.maximum(barrier, 0.8 * reached), barrier)
    # Iterates that creep along the bounds need more room.
    jammed = found.unshortened & (primal < 0.1) & (local.measure.residuals.primal < 1)
    barrier = jnp.where(
        jammed, jnp.maximum(barrier, jnp.minimum(2 * barrier, 1e-2 * loss)), barrier
    )
    return point, Safeguards(
        barrier,
        earned,
        found.filter,
        jnp.where(primal < 1e-2, guards.short_steps + 1, 0),
        jnp.where(found.accepted, 0, guards.failures + 1),
    )


def _bold(local: Local, system: System) -> tuple[Array, Array]:
    """The barrier must not run ahead of the other errors, or the iterates stick to bounds."""
    proposed, second_order = forecast(local, predictor(local, system))
    primal, dual, _ = local.measure.residuals
    lagging = 1e-3 * jnp.maximum(primal, dual) * local.measure.yardstick.loss
    return jnp.maximum(proposed, jnp.minimum(lagging, 0.5 * local.barrier)), second_order


def _held(local: Local, barrier: Array) -> Array:
    primal, dual, _ = local.measure.residuals
    loss = local.measure.yardstick.loss
    off_centre = jnp.where(local.box.present, jnp.abs(local.distances * local.point.z - barrier), 0)
    error = jnp.maximum(jnp.maximum(primal, dual) * loss, largest(off_centre))
    lowered = barrier * jnp.minimum(0.2, jnp.sqrt(barrier / loss))
    return jnp.where(error <= 10 * barrier, lowered, barrier)
