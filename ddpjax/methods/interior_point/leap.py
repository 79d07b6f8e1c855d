"""From a warm start, guess the active set and take whole Newton steps.

Following the central path again takes several iterations even if little has changed. These leaps
(a primal-dual active-set method) often need two or three. They carry no guarantee, so when they
stop making headway the solve returns to the ordinary warm start.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...numerics.box import Box
from ...program import Point
from ..base import select
from ..optimality import Yardstick
from .direction import Local, direction, factorise

MOST_LEAPS = 6


class Leaps(NamedTuple):
    left: Array
    changes: Array  # of the active set, in the last leap


def _pressed(box: Box, point: Point, stick: Yardstick) -> tuple[Array, Array]:
    """Which bounds are active, and the distances, which are negative beyond a bound."""
    gaps = jnp.where(
        box.present,
        box.both_sides(point.w) - box.bounds * box.both_sides(jnp.ones_like(point.w)),
        1,
    )
    pressure = jnp.where(box.present, point.z * (stick.size**2 / stick.loss)[None] - gaps, -jnp.inf)
    return (pressure > 0) & (pressure > pressure[::-1]), gaps


def settled(box: Box, point: Point, stick: Yardstick, tol: Array) -> Point:
    """Just inside the bounds, with each either firmly active or firmly not."""
    active, gaps = _pressed(box, point, stick)
    barrier = 1e-4 * tol * stick.loss
    room = jnp.minimum(stick.size, box.bounds[1] - box.bounds[0])[None]
    force = jnp.maximum(point.z, stick.loss / room * jnp.maximum(-gaps / room, tol))
    margins = jnp.where(
        active,
        jnp.minimum(barrier / force, 1e-2 * tol * room),
        jnp.where(point.z < 0, 1e-3 * room * (gaps < 1e-3 * room), 1e-2 * tol * room),
    )
    low, high = box.bounds + box.both_sides(jnp.ones_like(point.w)) * jnp.where(
        box.present, margins, 0
    )
    w = jnp.where(active[0], low, jnp.where(active[1], high, jnp.clip(point.w, low, high)))
    return Point(w, point.y, jnp.where(active, force, box.central(barrier, box.distances(w))))


def step(local: Local, leaps: Leaps, fallback: Point, tol: Array) -> tuple[Point, Leaps]:
    box, stick, z = local.box, local.measure.yardstick, local.point.z
    active = _pressed(box, local.point, stick)[0]
    # The true distances of active bounds would make the system too stiff to solve accurately.
    stiffness = float(jnp.finfo(z.dtype).eps) ** -0.55 * stick.loss / stick.size**2
    distances = jnp.where(active, z / stiffness[None], local.distances)
    held = local._replace(distances=distances, nearness=box.central(1.0, distances))
    system = factorise(held, 0 * stick.loss)
    found = direction(held, system, held.distances * z, local.expansion.residuals).step
    reached = Point(*(old + change for old, change in zip(local.point, found, strict=True)))
    changes = (_pressed(box, reached, stick)[0] != active).sum(dtype=jnp.int32)
    point = settled(box, reached, stick, tol)
    going = (
        system.convex
        & (leaps.left > 1)
        & (changes <= leaps.changes + 1)
        & (jnp.abs(found.w) <= 30 * stick.size).all()
    )
    going &= jnp.isfinite(point.y.sum() + point.z.sum())
    return select(going, point, fallback), Leaps(jnp.where(going, leaps.left - 1, 0), changes)
