"""The size of things, read from the guess and the bounds."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..numerics.box import Box
from ..numerics.reductions import largest, total
from ..program import Program


def rollout(program: Program, controls: Array) -> Array:
    """The guess simulated within the bounds; if that blows up, x₀ held throughout."""
    n, m = program.n, program.m
    low, high = program.bounds
    x0 = low[0, :n]
    controls = jnp.clip(controls, low[:-1, n : n + m], high[:-1, n : n + m])

    def advance(x: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        t, u, lowest, highest = inputs
        x = jnp.clip(program.transition(jnp.concatenate([x, u]), t), lowest, highest)
        return x, x

    states = lax.scan(advance, x0, (program.steps, controls, low[1:, :n], high[1:, :n]))[1]
    held = jnp.clip(x0[None], low[1:, :n], high[1:, :n])
    controls = jnp.pad(controls, ((0, 1), (0, program.k)))
    at_rest = jnp.concatenate([jnp.broadcast_to(x0, (len(controls), n)), controls], 1)
    drift = program.residuals(at_rest)[:, :n]
    plausible = 1e3 * (largest(jnp.abs(held)) + jnp.abs(drift).sum(0).max())
    states = jnp.where((jnp.abs(states) <= plausible).all(), states, held)
    return jnp.concatenate([jnp.concatenate([x0[None], states]), controls], 1)


def column_scale(program: Program, w: Array) -> Array:
    """A typical magnitude for each state, control and slack, from the guess and the bounds."""
    n, m = program.n, program.m
    seen = largest(jnp.abs(w[:, : n + m]), 0)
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


def loss_unit(program: Program, box: Box, w: Array, scale: Array) -> Array:
    """One step's loss, from its slope. A second point serves where the guess is stationary."""
    nudged = inside(box, w + 1e-2 * scale[None], 1e-2 * room(box, scale))
    points = w[None] if program.is_linear else jnp.stack([w, nudged])
    slopes = jnp.abs(jnp.where(box.fixed[None], 0, jax.vmap(program.gradient)(points)))
    by_step = largest(jnp.nan_to_num(slopes, posinf=0) * scale[None, None], 2)
    unit = functools.reduce(jnp.maximum, map(total, by_step)) / len(w)
    return jnp.where(unit > 0, unit, 1)


def room(box: Box, scale: Array) -> Array:
    return jnp.minimum(scale[None], box.bounds[1] - box.bounds[0])


def inside(box: Box, w: Array, margin: Array) -> Array:
    return jnp.clip(w, box.bounds[0] + margin, box.bounds[1] - margin)
