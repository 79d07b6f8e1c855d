"""The first iterate: strictly inside the bounds, with multipliers to match."""

from typing import NamedTuple

import jax.numpy as jnp

from ...execution.compilation import compiled, compiled_lightly
from ...flat.program import Form, Guess, Point, Traits
from ...numerics.box import Box
from ...numerics.newton import Expansion, Jacobian
from ...numerics.reductions import largest
from ...numerics.shapes import Columns, Constraints, Scalar, Variables
from .. import scaling


class StartSettings(NamedTuple):
    push: float  # κ₁ of Wächter and Biegler (2006): how far inside its bounds a variable starts
    barrier: float  # μ₀, in units of one step's loss


# A linear program is solved fastest from deep inside; elsewhere the guess picks the optimum.
# The paper's push of 0.01 took more iterations on our benchmarks.
LINEAR, NONLINEAR = StartSettings(0.3, 0.3), StartSettings(0.1, 0.1)
_LEAST_PUSH = 1e-2  # of the usual one, however small the guess is beside its bounds


class Start(NamedTuple):
    point: Point
    residuals: Constraints
    scale: Columns
    least_sizes: Columns
    loss_unit: Scalar
    barrier: Scalar


@compiled
def expand(program: Form, w: Variables, y: Constraints, weight: Scalar) -> Expansion:
    """The one compiled piece that holds the user's derivatives."""
    return program.expand(w, y, weight)


def find_start(program: Form, guess: Guess) -> tuple[Box, Variables, Start]:
    """The bounds, the guess as a plan, and the first iterate."""
    box, plan, y, one = _roll_out_guess(program, guess)
    scale, w, nearby = _push_inside(program, box, plan, expand(program, plan, y, one).jacobian)
    at_start = expand(program, w, y, one)
    other = at_start if program.traits.linear else expand(program, nearby, y, one)
    return box, plan, _build_start(program.traits, box, w, scale, at_start, other.gradient)


@compiled_lightly
def _roll_out_guess(program: Form, guess: Guess) -> tuple[Box, Variables, Constraints, Scalar]:
    box, w = Box.of(program.bounds, program.traits.bounded), scaling.rollout(program, guess)
    if guess.warm is not None:
        w = jnp.where(jnp.isfinite(guess.warm.w).all(), box.clip(guess.warm.w), w)
    return box, w, jnp.zeros_like(w[:, program.m :]), jnp.ones((), w.dtype)


def _settings(traits: Traits) -> StartSettings:
    return LINEAR if traits.linear else NONLINEAR


@compiled_lightly
def _push_inside(
    program: Form, box: Box, w: Variables, jacobian: Jacobian
) -> tuple[Columns, Variables, Variables]:
    traits, scale = program.traits, scaling.column_scale(box, w, jacobian)
    room = scaling.room(box, scale)
    if not traits.linear:
        # A guess of 1 between 0.1 and 100 is well inside. Pushed to 10, it would be another guess.
        seen = largest(jnp.abs(w), 0)[None]
        least = jnp.maximum(_LEAST_PUSH * room, NONLINEAR.push * jnp.minimum(room, 1))
        room = jnp.where(seen > 0, jnp.clip(seen, least, room), room)
    w = program.copy_free_params(box.inside(w, _settings(traits).push * room))
    return scale, w, scaling.nudge(box, w, scale)


def fit_slacks(
    box: Box, w: Variables, expansion: Expansion, margin: Variables
) -> tuple[Variables, Constraints]:
    """Slacks as near to their rows as `margin` allows, and the residuals there."""
    (n, m), c = expansion.jacobian.sizes, expansion.residuals
    if expansion.jacobian.rows is None:
        return w, c
    moved = box.inside(w + jnp.pad(c[:, n:], ((0, 0), (n + m, 0))), margin)
    return moved, c + jnp.pad((w - moved)[:, n + m :], ((0, 0), (n, 0)))


@compiled_lightly
def _build_start(
    traits: Traits, box: Box, w: Variables, scale: Columns, expansion: Expansion, other: Variables
) -> Start:
    settings = _settings(traits)
    w, residuals = fit_slacks(box, w, expansion, settings.push * scaling.room(box, scale))
    loss_unit = scaling.loss_unit(box, scale, expansion.gradient, other)
    barrier = settings.barrier * loss_unit
    point = Point(w, jnp.zeros_like(residuals), box.central(barrier, box.distances(w)))
    least_sizes = scaling.find_least_sizes(box, w, scale, expansion.jacobian)
    return Start(point, residuals, scale, least_sizes, loss_unit, barrier)


@compiled_lightly
def with_barrier(box: Box, start: Start, barrier: float) -> Start:
    w = start.point.w
    chosen = jnp.asarray(barrier, w.dtype)
    point = start.point._replace(z=box.central(chosen, box.distances(w)))
    return start._replace(point=point, barrier=chosen)
