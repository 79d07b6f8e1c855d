"""The safeguarded step for a nonlinear program.

The barrier follows Mehrotra's rule while full steps succeed on a convex model. Otherwise it is held
until its own problem is roughly solved, as in the monotone method of Fiacco and McCormick.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...numerics.box import longest_step
from ...numerics.newton import System
from ...program import Point, Program
from . import line_search
from .direction import Local, advance, predict
from .line_search import Filter
from .start import K


class Safeguards(NamedTuple):
    barrier: Array
    bold: Array  # whether the last step earned Mehrotra's rule
    filter: Filter
    short_steps: Array  # in a row
    failures: Array  # of the line search, in a row
    length: Array

    @classmethod
    def first(cls, barrier: Array) -> "Safeguards":
        zero = jnp.int32(0)
        return cls(
            barrier, jnp.bool_(K.get("b0", True)), Filter.empty(barrier.dtype), zero, zero, barrier
        )


def step(
    program: Program,
    local: Local,
    system: System,
    guards: Safeguards,
    shift: Array,
    least_barrier: Array,
    weights: Array,
    bounded: bool,
) -> tuple[Point, Safeguards]:
    loss = local.measure.yardstick.loss
    barrier, bold = guards.barrier, guards.bold & (shift == 0)
    second_order = jnp.zeros((), loss.dtype)
    if bounded:
        proposed, second_order = predict(local, system)
        barrier = jnp.where(
            bold, jnp.maximum(proposed, _safe_barrier(local)), _held(local, barrier)
        )
    barrier = jnp.maximum(barrier * bounded, least_barrier)
    corrected = (bold | K.get("ac", False)) & bounded & (local.barrier > 3 * least_barrier)
    fraction = jnp.clip(1 - barrier / loss, 0.99, 0.9999)
    filter_ = guards.filter.cleared((barrier != guards.barrier) & K.get("fr", False))
    found = line_search.search(
        program, local, system, filter_, barrier, second_order, corrected, fraction, weights
    )
    primal = found.length
    dual = longest_step(found.direction.dual_shrinkage, fraction)
    w, (_, y, z) = found.w, advance(local, found.direction.step, primal, dual, jnp.where(K.get("yf", False), jnp.maximum(primal, dual), primal))
    # Keep z/distance near the barrier's true curvature, or a step can ignore a bound.
    central = local.box.central(barrier, local.box.distances(w))
    moved = Point(w, y, jnp.clip(z, 1e-10 * central, 1e10 * central))
    point = Point(
        *(jnp.where(found.accepted, new, old) for new, old in zip(moved, local.point, strict=True))
    )
    earned = found.first_try & (jnp.minimum(primal, dual) > K.get("ba", 0.2))
    solved = barrier < guards.barrier
    # A bold step that fell short has not reached the barrier that it aimed at.
    reached = (local.box.distances(point.w) * point.z).sum() / local.box.count
    barrier = jnp.where(bold, jnp.maximum(barrier, K.get("bk", 0.8) * reached), barrier)
    jammed = (primal < K.get("ja", 0.1)) & (primal == longest_step(found.direction.primal_shrinkage, fraction)) & (local.measure.residuals.primal < K.get("jp", 1.0))
    barrier = jnp.where(jammed, jnp.maximum(barrier, jnp.minimum(barrier * K.get("jr", 2.0), K.get("jm", 1e-2) * loss)), barrier)
    return point, Safeguards(
        barrier,
        earned & (shift == 0) & (bold | solved | K.get("bs", False)),
        found.filter,
        jnp.where(primal < K.get("sa", 1e-2), guards.short_steps + 1, 0),
        jnp.where(found.accepted, 0, guards.failures + 1),
        jnp.where(found.accepted, primal, 0),
    )


def _safe_barrier(local: Local) -> Array:
    """The barrier must not run ahead of the other errors, or the iterates stick to bounds."""
    primal, dual, _ = local.measure.residuals
    lagging = K.get("sb", 1e-3) * jnp.maximum(primal, dual) * local.measure.yardstick.loss
    return jnp.minimum(lagging, K.get("sc", 0.5) * local.barrier)


def _held(local: Local, barrier: Array) -> Array:
    primal, dual, _ = local.measure.residuals
    loss = local.measure.yardstick.loss
    off_centre = jnp.where(local.box.present, jnp.abs(local.distances * local.point.z - barrier), 0)
    error = jnp.maximum(jnp.maximum(primal, dual) * loss, off_centre.max())
    lowered = barrier * jnp.minimum(K.get("km", 0.2), jnp.sqrt(barrier / loss) * K.get("ks", 1))
    return jnp.where(error <= K.get("ke", 10) * barrier, lowered, barrier)
