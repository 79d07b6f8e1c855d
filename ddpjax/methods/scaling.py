"""The size of things, read from the guess and the bounds."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..flat.assembly import SCALE_OF_INFINITY
from ..flat.program import Form, Guess
from ..numerics.box import Box
from ..numerics.newton import Jacobian
from ..numerics.reductions import largest, total
from ..numerics.shapes import Columns, Scalar, Sides, Stage, State, Trajectory, Variables


class ScalingSettings(NamedTuple):
    """Empirical: orders of magnitude that tell a real size from a blow-up or a stand-in."""

    blow_up: float = 1e3  # a rollout this many times beyond its own drift is unstable
    stand_in: float = 1e3  # a bound this many times beyond the guess stands for infinity
    most_of_travel: float = 10.0  # beyond this many times its travel, a variable has an offset
    rest_ulps: float = 10.0
    understated: float = 1e2  # a control that must be this many times its guess gets a least size
    least_of_width: float = 0.1  # the most that a control's least size can be
    nudge: float = 1e-2  # of a variable's scale, to step off a stationary guess


SCALING = ScalingSettings()


def rollout(program: Form, guess: Guess) -> Variables:
    """The guess simulated within the bounds; if that blows up, x₀ held throughout."""
    n, m, topology = program.n, program.m, program.topology
    box, horizon = Box.of(program.bounds), program.horizon
    controls = jnp.pad(guess.controls, ((0, topology.ends), (0, program.k)))

    def joined(x0: State, later: Any) -> Variables:
        states = jnp.pad(jnp.concatenate([x0[None], later]), ((0, topology.ends - 1), (0, 0)))
        return jnp.concatenate([states, controls], 1)

    if guess.states is not None:
        return box.clip(joined(guess.states[0], guess.states[1:]))

    def advance(x: State, inputs: tuple[Any, ...]) -> tuple[State, State]:
        t, u, lowest, highest = inputs
        x = jnp.clip(program.transition(jnp.concatenate([x, u]), t), lowest, highest)
        return x, x

    x0 = jnp.clip(guess.start, *program.bounds[:, 0, :n])
    at_rest = joined(x0, jnp.broadcast_to(x0, (horizon, n)))
    held = box.clip(at_rest)
    low, high = (topology.reached(side)[:, :n] for side in program.bounds)
    states = topology.forward(advance, x0, (program.steps, held[:horizon, n : n + m], low, high))
    drift = program.residuals(jnp.concatenate([at_rest[:, :n], held[:, n:]], 1))[:, :n]
    plausible = largest(jnp.abs(held[:, :n])) + topology.weighted(jnp.abs(drift)).sum(0).max()
    stable = (jnp.abs(states) <= SCALING.blow_up * plausible).all()
    return jnp.where(stable, box.clip(joined(x0, states)), held)


def column_scale(box: Box, w: Variables, jacobian: Jacobian) -> Columns:
    """A typical magnitude for each state, control and slack, from the guess and the bounds."""
    n, m = jacobian.sizes
    seen = largest(jnp.abs(w[:, : n + m]), 0)
    bounds = box.bounds[..., : n + m]
    limit = jnp.where(jnp.isfinite(bounds), jnp.abs(bounds), 0).max((0, 1))
    believable = jnp.where(
        seen.max() > 0, SCALING.stand_in * jnp.maximum(seen.max(), 1), SCALE_OF_INFINITY
    )
    limit = jnp.where(limit <= believable, limit, 0)
    enclosed = jnp.isfinite(bounds).all((0, 1)) & (limit > 0)
    most = _largest_without_offset(w[:, : n + m], bounds, limit > 0, jacobian)
    seen, limit = jnp.minimum(seen, most), jnp.minimum(limit, most)
    scale = jnp.maximum(seen, limit)
    overall = jnp.maximum(limit.max(), seen[:n].max())
    least = jnp.where(overall > 0, jnp.minimum(overall, 1), 1)

    # What gives no sign of its size takes it from what it moves, or is moved by.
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


def find_least_sizes(box: Box, w: Variables, scale: Columns, jacobian: Jacobian) -> Columns:
    """For each control, how large it must be to matter; 0 for the other variables.

    A force that is guessed as 0 gives no sign that it needs thousands of newtons. Its effect does:
    at this size, a random walk of the control would move some state by that state's scale.
    """
    n, m = jacobian.sizes
    effect = jnp.nan_to_num(jnp.abs(jacobian.dynamics.control).max(0), posinf=0) / scale[:n, None]
    effect = effect.max(0) * len(box.fixed) ** 0.5
    least = jnp.where(effect > 0, 1 / effect, 0)
    least = jnp.pad(least, (n, len(scale) - n - m))
    least = jnp.minimum(least, SCALING.least_of_width * box.widths.max(0))
    return jnp.where(least > SCALING.understated * jnp.maximum(largest(jnp.abs(w), 0), 1), least, 0)


def _largest_without_offset(
    w: Trajectory, bounds: Sides, believed: Array, jacobian: Jacobian
) -> Stage:
    """For a state, a few times as far as the guess and the bounds lie from its start."""
    topology = jacobian.topology
    own, rows = jacobian.sizes[0] - topology.free, len(w) + 1 - topology.ends
    start, bounds = w[0, :own], bounds[:, :rows, :own]
    to_bounds = jnp.where(jnp.isfinite(bounds), jnp.abs(bounds - start[None, None]), 0).max((0, 1))
    travel = largest(jnp.abs(w[:rows, :own] - start[None]), 0)
    travel = jnp.where(believed[:own], jnp.maximum(travel, to_bounds), travel)
    # A guess at rest, to within rounding, says nothing of how far the state will go.
    known = travel > SCALING.rest_ulps * jnp.finfo(w.dtype).eps * jnp.abs(start)
    most = jnp.where(known, SCALING.most_of_travel * travel, jnp.inf)
    return jnp.pad(most, (0, w.shape[1] - own), constant_values=jnp.inf)


def room(box: Box, scale: Columns) -> Variables:
    return jnp.minimum(scale[None], box.widths)


def nudge(box: Box, w: Variables, scale: Columns) -> Variables:
    """A second point for `loss_unit`, which serves where the guess is stationary."""
    return box.inside(w + SCALING.nudge * scale[None], SCALING.nudge * room(box, scale))


def loss_unit(box: Box, scale: Columns, *gradients: Variables) -> Scalar:
    """One step's loss, from its slope at one or more points."""
    slopes = (jnp.nan_to_num(jnp.abs(box.free(gradient)), posinf=0) for gradient in gradients)
    sums = (total(largest(slope * scale[None], 1)) for slope in slopes)
    unit = functools.reduce(jnp.maximum, sums) / len(box.fixed)
    return jnp.where(unit > 0, unit, 1)
