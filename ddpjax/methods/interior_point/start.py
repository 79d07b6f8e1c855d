"""The first iterate: strictly inside the bounds, with multipliers to match."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ...numerics.box import Box, net
from ...program import Point, Program
from .. import optimality, scaling
from ..base import Guess, select
from ..scaling import column_scale, inside, rollout, room
from . import leap


class Start(NamedTuple):
    point: Point
    scale: Array
    loss_unit: Array
    barrier: Array
    leap: Point | None = None  # from a warm start: where to try whole steps from
    leaps: Array | None = None  # and how many


def start(program: Program, guess: Guess, box: Box, tol: Array) -> Start:
    cold = rollout(program, guess.controls)
    if guess.warm is not None:
        cold = jnp.where(jnp.isfinite(guess.warm.w).all(), box.clip(guess.warm.w), cold)
    scale = column_scale(program, cold)
    # A linear program is solved fastest from deep inside; elsewhere the guess picks the optimum.
    push = 0.3 if program.is_linear else 0.1
    w = inside(box, cold, push * room(box, scale))
    w = _with_slacks(program, box, w, push * room(box, scale))
    loss_unit = scaling.loss_unit(program, box, w, scale)
    barrier = (0.3 if program.is_linear else 0.1) * loss_unit
    y = jnp.zeros((len(w), program.n + program.k), w.dtype)
    point = Point(w, y, box.central(barrier, box.distances(w)))
    first = Start(point, scale, loss_unit, barrier)
    return (
        first
        if guess.warm is None
        else _warm(program, guess.warm._replace(w=cold), box, first, tol)
    )


def _with_slacks(program: Program, box: Box, w: Array, margin: Array) -> Array:
    if not program.k:
        return w
    w = jnp.concatenate([w[:, : program.n + program.m], program.row_values(w)], 1)
    return inside(box, w, margin)


def _warm(program: Program, warm: Point, box: Box, cold: Start, tol: Array) -> Start:
    """Back off from an earlier solution, as far as it is wrong for this program."""
    width = room(box, cold.scale)
    w = inside(box, warm.w, 1e-4 * tol * width)
    w = _with_slacks(program, box, w, 1e-4 * tol * width)
    point = Point(w, warm.y, jnp.where(box.present, jnp.maximum(warm.z[: len(box.present)], 0), 0))
    expansion = program.expand(point.w, point.y)
    now = optimality.measure(expansion, point, box, cold.scale, cold.loss_unit)
    size, loss = now.yardstick.size, now.yardstick.loss
    distances = box.distances(w)
    errors = (
        (jnp.abs(expansion.residuals) / now.yardstick.constraint_size).max(1)
        + (jnp.abs(now.slope - net(point.z)) * size).max(1) / loss
        + (distances * point.z).max((0, 2), initial=0) / loss
    )
    level = jnp.where(now.error <= tol, 1e-4 * tol, jnp.minimum(0.3 * errors.mean(), 0.1))
    barrier = level * loss

    # Of each distance and its multiplier, the smaller is raised until their product is the barrier.
    balanced = jnp.sqrt(level) * jnp.minimum(size, width)
    if program.bounded:
        margins = jnp.minimum(barrier / point.z, balanced[None])
        w = jnp.clip(w, box.bounds[0] + margins[0], box.bounds[1] - margins[1])
    distances = box.distances(w)
    z = jnp.maximum(point.z, box.central(barrier, distances))
    barrier = jnp.maximum(barrier, (z * distances).sum() / box.total)
    usable = jnp.isfinite(errors.sum()) & (jnp.any(warm.y != 0) | (now.error <= tol))
    warmed = cold._replace(point=Point(w, point.y, z), barrier=barrier)
    chosen = select(usable, warmed, cold)
    if program.is_linear or not program.bounded:
        return chosen
    leaps = jnp.where(usable & (now.error > tol), jnp.int32(leap.MOST_LEAPS), 0)
    return chosen._replace(leap=leap.settled(box, point, now.yardstick, tol), leaps=leaps)
