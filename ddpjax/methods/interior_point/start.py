"""The first iterate: strictly inside the bounds, with multipliers to match."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...numerics.box import Box
from ...program import Point, Program
from .. import optimality
from ..base import Guess

import os, json

K = json.loads(os.environ.get("K", "{}"))


class Start(NamedTuple):
    point: Point
    scale: Array
    loss_unit: Array
    barrier: Array


def start(program: Program, guess: Guess, box: Box, tol: Array) -> Start:
    cold = rollout(program, guess.controls)
    if guess.warm is not None:
        cold = jnp.where(jnp.isfinite(guess.warm.w).all(), box.clip(guess.warm.w), cold)
    scale = column_scale(program, cold)
    # A linear program is solved fastest from deep inside; elsewhere the guess picks the optimum.
    push = K.get("lpush", 0.3) if program.is_linear else K.get("push", 0.01)
    w = _inside(box, cold, push * _room(box, scale))
    w = _with_slacks(program, box, w, push * _room(box, scale))
    loss_unit = estimate_loss_unit(program, box, w, scale)
    barrier = (K.get("lmu", 0.3) if program.is_linear else K.get("mu", 0.1)) * loss_unit
    y = jnp.zeros((len(w), program.n + program.k), w.dtype)
    point = Point(w, y, box.central(barrier, box.distances(w)))
    first = Start(point, scale, loss_unit, barrier)
    return (
        first
        if guess.warm is None
        else _warm(program, guess.warm._replace(w=cold), box, first, tol)
    )


def rollout(program: Program, controls: Array) -> Array:
    """The guess simulated within the bounds; if that blows up, x₀ held throughout."""
    n, m = program.n, program.m
    low, high = program.bounds
    x0 = low[0, :n]
    controls = jnp.clip(controls, low[:-1, n : n + m], high[:-1, n : n + m])

    def advance(x: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        t, u, lowest, highest = inputs
        x = jnp.clip(program.call("transition", x, u, t), lowest, highest)
        return x, x

    states = lax.scan(advance, x0, (program.steps, controls, low[1:, :n], high[1:, :n]))[1]
    held = jnp.clip(x0[None], low[1:, :n], high[1:, :n])
    drift = jax.vmap(lambda u, t: program.call("transition", x0, u, t) - x0)(
        controls, program.steps
    )
    plausible = 1e3 * (jnp.abs(held).max() + jnp.abs(drift).sum(0).max())
    states = jnp.where((jnp.abs(states) <= plausible).all(), states, held)
    w = jnp.concatenate(
        [jnp.concatenate([x0[None], states]), jnp.pad(controls, ((0, 1), (0, 0)))], 1
    )
    return jnp.pad(w, ((0, 0), (0, program.k)))


def column_scale(program: Program, w: Array) -> Array:
    """A typical magnitude for each state, control and slack, from the guess and the bounds."""
    n, m = program.n, program.m
    seen = jnp.abs(w[:, : n + m]).max(0)
    bounds = program.bounds[..., : n + m]
    limit = jnp.where(jnp.isfinite(bounds), jnp.abs(bounds), 0).max((0, 1))
    # A bound far beyond everything else is a stand-in for infinity.
    believable = limit <= 1e3 * jnp.maximum(seen.max(), jnp.where(seen.max() > 0, 1, 1e7))
    limit = jnp.where(believable, limit, 0)
    enclosed = jnp.isfinite(bounds).all((0, 1)) & (limit > 0)
    scale = jnp.maximum(seen, limit)
    overall = jnp.maximum(limit.max(), seen[:n].max())
    least = jnp.where(overall > 0, jnp.minimum(overall, 1), 1)

    # What gives no sign of its size takes it from what it moves, or is moved by.
    jacobian = program.jacobian(w)
    coupling = jnp.nan_to_num(jnp.abs(jacobian.dynamics.control).max(0), posinf=0)
    linked = (coupling > 0) & (scale[:n, None] > 0)
    of_controls = jnp.where(linked, scale[:n, None] / coupling, jnp.inf).min(0)
    of_controls = jnp.minimum(of_controls, overall)
    implied = jnp.concatenate([(coupling * scale[None, n:]).max(1), of_controls])
    scale = jnp.where(scale > 0, scale, implied)
    scale = jnp.where(enclosed, scale, jnp.maximum(scale, least))
    if jacobian.rows is None:
        return scale
    of_rows = jnp.nan_to_num(jnp.abs(jacobian.rows).max(0) * scale[None], posinf=0).max(1)
    return jnp.concatenate([scale, jnp.where(of_rows > 0, of_rows, 1)])


def estimate_loss_unit(program: Program, box: Box, w: Array, scale: Array) -> Array:
    """One step's loss, from its slope. A second point serves where the guess is stationary."""
    nudged = _inside(box, w + 1e-2 * scale[None], 1e-2 * _room(box, scale))
    points = w[None] if program.is_linear else jnp.stack([w, nudged])
    slopes = jnp.abs(jnp.where(box.fixed[None], 0, jax.vmap(program.gradient)(points)))
    unit = (jnp.nan_to_num(slopes, posinf=0) * scale[None, None]).max(2).mean(1).max()
    return jnp.where(unit > 0, unit, 1)


def _room(box: Box, scale: Array) -> Array:
    return jnp.minimum(scale[None], box.bounds[1] - box.bounds[0])


def _inside(box: Box, w: Array, margin: Array) -> Array:
    return jnp.clip(w, box.bounds[0] + margin, box.bounds[1] - margin)


def _with_slacks(program: Program, box: Box, w: Array, margin: Array) -> Array:
    if not program.k:
        return w
    w = jnp.concatenate([w[:, : program.n + program.m], program.row_values(w)], 1)
    return _inside(box, w, margin)


def _warm(program: Program, warm: Point, box: Box, cold: Start, tol: Array) -> Start:
    """Back off from an earlier solution, as far as it is wrong for this program."""
    room = _room(box, cold.scale)
    w = _inside(box, warm.w, 1e-4 * tol * room)
    w = _with_slacks(program, box, w, 1e-4 * tol * room)
    point = Point(w, warm.y, jnp.where(box.present, jnp.maximum(warm.z, 0), 0))
    expansion = program.expand(point.w, point.y)
    now = optimality.measure(expansion, point, box, cold.scale, cold.loss_unit)
    size, loss = now.yardstick.size, now.yardstick.loss
    distances = box.distances(w)
    errors = (
        (jnp.abs(expansion.residuals) / now.yardstick.constraint_size).max(1)
        + (jnp.abs(now.slope - point.z[0] + point.z[1]) * size).max(1) / loss
        + (distances * point.z).max((0, 2)) / loss
    )
    level = jnp.where(
        now.error <= tol, 1e-4 * tol, K.get("wl", 1e-2) * jnp.minimum(errors.mean(), 1)
    )
    barrier = level * loss

    # Of each distance and its multiplier, the smaller is raised until their product is the barrier.
    balanced = jnp.sqrt(level) * jnp.minimum(size, room)
    margins = jnp.minimum(barrier / point.z, balanced[None])
    w = jnp.clip(w, box.bounds[0] + margins[0], box.bounds[1] - margins[1])
    distances = box.distances(w)
    z = jnp.maximum(point.z, box.central(barrier, distances))
    barrier = jnp.maximum(barrier, (z * distances).sum() / box.count)
    usable = jnp.isfinite(errors.sum()) & jnp.any(warm.y != 0) | (now.error <= tol) & jnp.isfinite(
        errors.sum()
    )
    warmed = cold._replace(point=Point(w, point.y, z), barrier=barrier)
    return jax.tree.map(lambda new, old: jnp.where(usable, new, old), warmed, cold)
