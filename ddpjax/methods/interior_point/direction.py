"""Primal-dual Newton directions, and Mehrotra's choice of the barrier value."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ...numerics import newton
from ...numerics.box import Box, both, longest_step, net
from ...numerics.newton import Expansion, System
from ...numerics.reductions import each_largest, total
from ...program import Point
from ..optimality import Measure, holding_weights


class Local(NamedTuple):
    """All that one iteration knows about its iterate."""

    box: Box
    point: Point
    distances: Array
    nearness: Array  # 1 / distance, and 0 where there is no bound
    expansion: Expansion
    measure: Measure

    @property
    def barrier(self) -> Array:
        """The mean product of a distance and its multiplier."""
        return self.measure.barrier


class Direction(NamedTuple):
    step: Point
    primal_shrinkage: Array  # the fastest relative fall of a distance
    dual_shrinkage: Array  # and of a multiplier

    @classmethod
    def nowhere(cls, point: Point) -> "Direction":
        zero = jnp.zeros((), point.w.dtype)
        return cls(jax.tree.map(jnp.zeros_like, point), zero, zero)


def factorise(
    local: Local, shift: Array, softness: Array | None = None, give: Array | None = None
) -> System:
    """The Newton system, with `shift` more curvature, in units of loss per size squared.

    Pinned states and equalities yield by the relative amount `give` to a force of one loss. Tied to
    the violation, it bounds the multipliers where the linearised constraints conflict.
    """
    stick, (n, m) = local.measure.yardstick, local.expansion.jacobian.sizes
    weights = local.point.z * local.nearness
    stiffness = stick.loss + local.barrier + 1e-2 * stick.largest_multiplier + shift
    # The trace of curvature settles a control that affects nothing.
    shift = shift + jnp.finfo(weights.dtype).eps * stick.loss
    per_size = 1 / stick.size
    holding = holding_weights(stiffness, per_size, n, m)
    loose, cushion = both(weights) + shift * per_size * per_size, None
    if len(weights):
        loose, cushion = newton.capped(loose, holding)
    if give is not None:
        column = jnp.arange(holding.shape[1])[None]
        soft = jnp.minimum(holding, (stick.loss + local.barrier) / give * per_size * per_size)
        holding = jnp.where((column >= n) & (column < n + m), holding, soft)
    diagonal = jnp.where(local.box.fixed, holding, loose)
    system = newton.factorise(local.expansion.jacobian, local.expansion.hessian, diagonal, softness)
    return system._replace(cushion=cushion)


def direction(local: Local, system: System, targets: Array, residuals: Array) -> Direction:
    """Towards c = 0 and distance · z = `targets`."""
    box, z = local.box, local.point.z
    aimed = targets * local.nearness
    dw, dy = newton.solve(system, local.measure.slope - net(aimed), residuals)
    dw = box.free(dw)
    relative = box.both_sides(dw) * local.nearness
    dz = aimed - z - z * relative
    shrinkage = jnp.where(box.present, -dz / z, 0)
    return Direction(Point(dw, dy, dz), *each_largest(-relative, shrinkage))


def predictor(local: Local, system: System) -> Direction:
    """The step that aims straight at the optimum."""
    zero = jnp.zeros((), local.distances.dtype)
    return direction(local, system, zero, local.expansion.residuals)


def forecast(local: Local, affine: Direction) -> tuple[Array, Array]:
    """From the predictor: the next barrier, and that step's error."""
    primal, dual = (longest_step(rate, 1.0) for rate in affine[1:])
    moved = local.box.both_sides(affine.step.w)
    reached = total((local.distances + primal * moved) * (local.point.z + dual * affine.step.z))
    barrier = local.barrier
    ratio = jnp.clip(reached / local.box.total / jnp.where(barrier > 0, barrier, 1), 0, 1)
    return barrier * ratio**3, moved * affine.step.z


def tolerated(local: Local, barrier: Array) -> Array:
    """The part of each |c| to leave open for now.

    Where the constraints leave no interior, as for a dry reservoir, closing c ahead of the barrier
    crushes the distances and sends the multipliers to infinity.
    """
    stick = local.measure.yardstick
    pressure = local.point.y * jnp.sign(local.expansion.residuals) * stick.constraint_size
    crushed = pressure > 1e2 * stick.loss
    share = jnp.minimum(1e-2 * barrier / stick.loss, 1e-5)
    return jnp.where(crushed, share * stick.constraint_size, 0)


def beyond(residuals: Array, allowed: Array) -> Array:
    return residuals - jnp.clip(residuals, -allowed, allowed)


def advance(local: Local, step: Point, primal: Array, dual: Array, on_y: Array) -> Point:
    w, y, z = local.point
    return Point(local.box.clip(w + primal * step.w), y + on_y * step.y, z + dual * step.z)
