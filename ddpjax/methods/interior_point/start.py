"""The first iterate: strictly inside the bounds, with multipliers to match."""

from typing import NamedTuple

import jax.numpy as jnp

from ...flat.program import Form, Point, Traits
from ...numerics.box import Box
from ...numerics.newton import Expansion, Jacobian
from ...numerics.reductions import largest
from ...numerics.shapes import Columns, Constraints, Scalar, Variables
from ...numerics.staging import staged, staged_once
from .. import scaling
from ..base import Guess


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
    loss_unit: Scalar
    barrier: Scalar


@staged
def expand(program: Form, w: Variables, y: Constraints, weight: Scalar) -> Expansion:
    """The one compiled piece that holds the user's derivatives."""
    return program.expand(w, y, weight)


def start(program: Form, guess: Guess) -> tuple[Box, Variables, Start]:
    """The bounds, the guess as a plan, and the first iterate."""
    box, plan, y, one = _plan(program, guess)
    scale, w, nudged = _pushed(program.traits, box, plan, expand(program, plan, y, one).jacobian)
    at_start = expand(program, w, y, one)
    other = at_start if program.traits.linear else expand(program, nudged, y, one)
    return box, plan, _first(program.traits, box, w, scale, at_start, other.gradient)


@staged_once
def _plan(program: Form, guess: Guess) -> tuple[Box, Variables, Constraints, Scalar]:
    box, w = Box.of(program.bounds, program.traits.bounded), scaling.rollout(program, guess)
    if guess.warm is not None:
        w = jnp.where(jnp.isfinite(guess.warm.w).all(), box.clip(guess.warm.w), w)
    return box, w, jnp.zeros_like(w[:, program.m :]), jnp.ones((), w.dtype)


def _settings(traits: Traits) -> StartSettings:
    return LINEAR if traits.linear else NONLINEAR


@staged_once
def _pushed(
    traits: Traits, box: Box, w: Variables, jacobian: Jacobian
) -> tuple[Columns, Variables, Variables]:
    scale = scaling.column_scale(box, w, jacobian)
    room = scaling.room(box, scale)
    if not traits.linear:
        # A guess of 1 between 0.1 and 100 is well inside. Pushed to 10, it would be another guess.
        seen = largest(jnp.abs(w), 0)[None]
        least = jnp.maximum(_LEAST_PUSH * room, NONLINEAR.push * jnp.minimum(room, 1))
        room = jnp.where(seen > 0, jnp.clip(seen, least, room), room)
    w = box.inside(w, _settings(traits).push * room)
    return scale, w, scaling.nudged(box, w, scale)


def with_slacks(
    box: Box, w: Variables, expansion: Expansion, margin: Variables
) -> tuple[Variables, Constraints]:
    """Slacks as near to their rows as `margin` allows, and the residuals there."""
    (n, m), c = expansion.jacobian.sizes, expansion.residuals
    if expansion.jacobian.rows is None:
        return w, c
    moved = box.inside(w + jnp.pad(c[:, n:], ((0, 0), (n + m, 0))), margin)
    return moved, c + jnp.pad((w - moved)[:, n + m :], ((0, 0), (n, 0)))


@staged_once
def _first(
    traits: Traits, box: Box, w: Variables, scale: Columns, expansion: Expansion, other: Variables
) -> Start:
    settings = _settings(traits)
    w, residuals = with_slacks(box, w, expansion, settings.push * scaling.room(box, scale))
    loss_unit = scaling.loss_unit(box, scale, expansion.gradient, other)
    barrier = settings.barrier * loss_unit
    point = Point(w, jnp.zeros_like(residuals), box.central(barrier, box.distances(w)))
    return Start(point, residuals, scale, loss_unit, barrier)
