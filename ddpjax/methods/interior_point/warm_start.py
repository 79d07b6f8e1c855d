"""Starting from an earlier solution.

The start backs off from the bounds as far as that solution is wrong. Following the central path
again takes several iterations even if little has changed, so a nonlinear program first tries whole
Newton steps on a guessed active set (Hintermüller, Ito and Kunisch 2002). They often need two or
three. They carry no guarantee, so when they stop making headway the solve returns to that start.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ...execution.compilation import compiled
from ...execution.control_flow import select
from ...flat.program import Form, Point, Traits
from ...numerics.box import Box, net
from ...numerics.newton import Expansion
from ...numerics.shapes import Count, Scalar, Variables
from .. import optimality, scaling
from ..activity import active_bounds, gaps
from ..optimality import Scales
from .direction import Linearisation, compute_search_direction, factorise
from .start import Start, expand, fit_slacks


class WarmSettings(NamedTuple):
    """Empirical: chosen for few iterations in the receding horizons of `benchmarks.closed_loop`."""

    least_barrier: float = 1e-4  # of `tol`, for a start that is optimal already
    barrier_of_error: float = 0.3
    most_barrier: float = 0.1  # that of a cold start
    active_set_steps: int = 6
    least_margin: float = 1e-2  # of `tol`, between a variable and its bound
    release_margin: float = 1e-3  # of its room, for a variable that leaves its bound
    stiffness_exponent: float = 0.55  # an active bound holds by a curvature of ε^−exponent
    longest_step: float = 30.0  # in sizes


WARM = WarmSettings()


class ActiveSetSteps(NamedTuple):
    point: Point  # where to begin them
    left: Count
    changes: Count  # of the active set, in the last step


def find_start(
    program: Form, box: Box, warm: Point, cold: Start, tol: Scalar
) -> tuple[Start, ActiveSetSteps | None]:
    w, one = _move_inside(box, warm.w, cold, tol)
    expansion = expand(program, w, warm.y, one)
    return _back_off(program.traits, box, warm._replace(w=w), expansion, cold, tol)


def _least_margin(box: Box, cold: Start, tol: Scalar) -> Variables:
    return WARM.least_barrier * tol * scaling.room(box, cold.scale)


@compiled
def _move_inside(box: Box, w: Variables, cold: Start, tol: Scalar) -> tuple[Variables, Scalar]:
    return box.inside(w, _least_margin(box, cold, tol)), jnp.ones((), w.dtype)


@compiled
def _back_off(
    traits: Traits, box: Box, warm: Point, expansion: Expansion, cold: Start, tol: Scalar
) -> tuple[Start, ActiveSetSteps | None]:
    w, c = fit_slacks(box, warm.w, expansion, _least_margin(box, cold, tol))
    point = Point(w, warm.y, jnp.where(box.present, jnp.maximum(warm.z[: len(box.present)], 0), 0))
    now = optimality.measure(
        expansion._replace(residuals=c), point, box, cold.scale, cold.loss_unit
    )
    size, loss = now.scales.size, now.scales.loss
    errors = (
        (jnp.abs(c) / now.scales.constraint_size).max(1)
        + (jnp.abs(now.slope - net(point.z)) * size).max(1) / loss
        + (box.distances(w) * point.z).max((0, 2), initial=0) / loss
    )
    level = jnp.minimum(WARM.barrier_of_error * errors.mean(), WARM.most_barrier)
    level = jnp.where(now.error <= tol, WARM.least_barrier * tol, level)
    barrier = level * loss

    # Of each distance and its multiplier, the smaller is raised until their product is the barrier.
    balanced = jnp.sqrt(level) * jnp.minimum(size, scaling.room(box, cold.scale))
    if traits.bounded:
        margins = jnp.minimum(barrier / point.z, balanced[None])
        w = jnp.clip(w, box.bounds[0] + margins[0], box.bounds[1] - margins[1])
    distances = box.distances(w)
    z = jnp.maximum(point.z, box.central(barrier, distances))
    barrier = jnp.maximum(barrier, (z * distances).sum() / box.total)
    usable = jnp.isfinite(errors.sum()) & (jnp.any(warm.y != 0) | (now.error <= tol))
    c += expansion.jacobian.times(w - point.w)
    warmed = cold._replace(point=Point(w, point.y, z), residuals=c, barrier=barrier)
    chosen = select(usable, warmed, cold)
    if traits.linear or not traits.bounded:
        return chosen, None
    steps = jnp.where(usable & (now.error > tol), jnp.int32(WARM.active_set_steps), 0)
    return chosen, ActiveSetSteps(
        _snap_to_active_set(box, point, now.scales, tol), steps, jnp.int32(z.size)
    )


def _snap_to_active_set(box: Box, point: Point, scales: Scales, tol: Scalar) -> Point:
    """Just inside the bounds, with each either firmly active or firmly not."""
    active, distances = active_bounds(box, point, scales.size, scales.loss), gaps(box, point.w)
    barrier = WARM.least_barrier * tol * scales.loss
    room = jnp.minimum(scales.size, box.widths)[None]
    force = jnp.maximum(point.z, scales.loss / room * jnp.maximum(-distances / room, tol))
    least, released = WARM.least_margin * tol * room, WARM.release_margin * room
    margins = jnp.where(
        active,
        jnp.minimum(barrier / force, least),
        jnp.where(point.z < 0, released * (distances < released), least),
    )
    margins = jnp.where(box.present, margins, 0)
    low, high = box.bounds[0] + margins[0], box.bounds[1] - margins[1]
    w = jnp.where(active[0], low, jnp.where(active[1], high, jnp.clip(point.w, low, high)))
    return Point(w, point.y, jnp.where(active, force, box.central(barrier, box.distances(w))))


def take_step(
    local: Linearisation, steps: ActiveSetSteps, fallback: Point, tol: Scalar
) -> ActiveSetSteps:
    box, scales, z = local.box, local.optimality.scales, local.point.z
    active = active_bounds(box, local.point, scales.size, scales.loss)
    # The true distances of active bounds would make the system too stiff to solve accurately.
    stiffness = float(jnp.finfo(z.dtype).eps) ** -WARM.stiffness_exponent
    distances = jnp.where(
        active, z * (scales.size**2 / scales.loss / stiffness)[None], local.distances
    )
    held = local._replace(distances=distances, inverse_distances=box.central(1.0, distances))
    system = factorise(held, 0 * scales.loss)
    found = compute_search_direction(
        held, system, held.distances * z, local.expansion.residuals
    ).step
    reached = Point(*(old + change for old, change in zip(local.point, found, strict=True)))
    changes = (active_bounds(box, reached, scales.size, scales.loss) != active).sum(dtype=jnp.int32)
    point = _snap_to_active_set(box, reached, scales, tol)
    going = (
        system.convex
        & (steps.left > 1)
        & (changes <= steps.changes + 1)
        & (jnp.abs(found.w) <= WARM.longest_step * scales.size).all()
        & jnp.isfinite(point.y.sum() + point.z.sum())
    )
    return ActiveSetSteps(
        select(going, point, fallback), jnp.where(going, steps.left - 1, 0), changes
    )
