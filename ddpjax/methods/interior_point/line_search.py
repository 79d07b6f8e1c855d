"""The filter line search of Wächter and Biegler (2006), with second-order corrections."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ...numerics.box import Box, longest_step, net
from ...numerics.newton import System
from ...numerics.reductions import total
from ...program import Program
from ..base import select, when
from .direction import Direction, Local, beyond, direction, tolerated
from .trial import rolled_out, with_room_taken

_FILTER_SIZE = 32
_STALE = 4
_SHORTEST = 1e-7


class Merit(NamedTuple):
    """The barrier objective is objective + μ · crowding, for whichever μ is current."""

    violation: Array
    objective: Array
    crowding: Array


class Filter(NamedTuple):
    """Earlier iterates; a new one must beat each in violation or in barrier objective."""

    entries: Array  # (size, 3), in the order of `Merit`
    ceiling: Array  # on the violation
    barrier: Array  # when it was last empty

    @classmethod
    def empty(cls, barrier: Array) -> "Filter":
        entries = jnp.full((_FILTER_SIZE, 3), jnp.inf, barrier.dtype)
        return cls(entries, entries[0, 0], barrier)

    def added(self, merit: Merit, condition: Array) -> "Filter":
        """The entry that is worst in violation gives way, and becomes the ceiling."""
        violations = self.entries[:, 0]
        slot = (jnp.arange(_FILTER_SIZE) == violations.argmax()) & condition
        return Filter(
            jnp.where(slot[:, None], jnp.stack(merit)[None], self.entries),
            jnp.where(condition, jnp.minimum(self.ceiling, violations.max()), self.ceiling),
            self.barrier,
        )

    def renewed(self, barrier: Array, blocked: Array) -> "Filter":
        """Iterates of a very different barrier problem would only wall this one in."""
        stale = (barrier > _STALE * self.barrier) | (self.barrier > _STALE * barrier)
        return select(stale | blocked, Filter.empty(barrier), self)

    def admits(self, merit: Merit, barrier: Array) -> Array:
        violation, objective, crowding = self.entries.T
        lower = merit.objective + barrier * merit.crowding < objective + barrier * crowding
        return ((merit.violation < (1 - 1e-5) * violation) | lower).all() & (
            merit.violation <= self.ceiling
        )


class Outcome(NamedTuple):
    direction: Direction
    w: Array
    length: Array
    accepted: Array
    unshortened: Array
    filter: Filter


def crowding(box: Box, w: Array) -> Array:
    if not len(box.present):
        return jnp.zeros((), w.dtype)
    low, high = box.distances(w)
    return -jnp.log(low * high).sum()


class _Attempt(NamedTuple):
    number: Array  # −1 has Mehrotra's term, 0 is the plain step, then corrections, then halvings
    residuals: Array  # for the next direction to close
    violation: Array
    kept: Direction  # the accepted direction, or else the plain one
    length: Array  # along it
    slope: Array  # of the barrier objective along it
    w: Array
    accepted: Array
    descent: Array


def search(
    program: Program,
    local: Local,
    system: System,
    filter_: Filter,
    barrier: Array,
    second_order: Array,
    corrected: Array,
    fraction: Array,
    weights: Array,
) -> Outcome:
    """Try the full step, then correct it for curvature, then shorten it.

    `weights` turns |c| into a violation. If `corrected`, the first try has Mehrotra's term.
    """
    box, w, stick = local.box, local.point.w, local.measure.yardstick
    # The rollout corrects for the curvature of the dynamics; only curved rows need more.
    corrections = 0 if program.has_linear_rows else 2
    eps = jnp.finfo(w.dtype).eps
    allowed = tolerated(local, barrier)
    residuals = beyond(local.expansion.residuals, allowed)
    noise = 2 * eps * stick.constraint_size

    def violation(c: Array) -> Array:
        return total(jnp.abs(beyond(c, noise)) * weights)

    here = Merit(violation(residuals), local.measure.objective, crowding(box, w))
    gradient = local.expansion.gradient - barrier * net(local.nearness)
    rounding = total(jnp.abs(local.expansion.losses)) + len(w) * stick.loss
    rounding = 10 * eps * (rounding + barrier * jnp.abs(here.crowding))
    ceiling = jnp.maximum(here.violation, len(w))

    def judge(trial: Array, c: Array, predicted: Array) -> tuple[Array, Array, Array]:
        """Whether to accept, whether for the objective's sake alone, and the violation."""
        there = Merit(violation(c), program.losses(trial).sum(), crowding(box, trial))
        change = there.objective - here.objective + barrier * (there.crowding - here.crowding)
        descent = (here.violation <= 1e-4) & (-predicted > stick.loss * here.violation**1.1)
        improved = jnp.where(
            descent,
            change <= 1e-4 * predicted + rounding,
            (there.violation <= (1 - 1e-5) * here.violation) & (here.violation > 0)
            | (change <= rounding - 1e-8 * stick.loss * here.violation),
        )
        relaxed = there._replace(objective=there.objective - rounding)
        finite = jnp.isfinite(change + there.violation)
        admitted = filter_.admits(relaxed, barrier) & (there.violation <= ceiling)
        return finite & improved & admitted, descent, there.violation

    def attempt(last: _Attempt) -> _Attempt:
        number = last.number
        fresh, targets = number <= corrections, barrier - jnp.where(number < 0, second_order, 0)
        found = when(fresh, lambda _: direction(local, system, targets, last.residuals), last.kept)
        length = jnp.where(fresh, longest_step(found.primal_shrinkage, fraction), last.length / 2)
        slope = jnp.where(number > 0, last.slope, total(gradient * found.step.w))
        trial = box.clip(w + length * found.step.w)
        remaining = local.expansion.residuals - length * residuals
        roll = functools.partial(rolled_out, program, box, factor=system.factor, defects=remaining)
        # A rollout is sequential, and with no bounds in the way the plain step usually serves.
        trial = roll(trial) if program.bounded else when(number > 0, roll, trial)
        trial, c = with_room_taken(program, box, trial, program.residuals(trial), remaining)
        c = beyond(c, allowed)
        correcting = fresh & (number > 0)
        accepted, descent, reached = judge(
            trial, c, slope * jnp.where(correcting, last.length, length)
        )
        helps = jnp.where(
            number > 0, reached < 0.99 * last.violation, (reached >= here.violation) & (reached > 0)
        )
        keep = accepted | ~correcting
        return _Attempt(
            jnp.where(
                (number < 0) | helps | accepted, number + 1, jnp.maximum(number, corrections) + 1
            ),
            jnp.where(number < 0, residuals, length * last.residuals + c),
            reached,
            select(keep, found, last.kept),
            jnp.where(keep, length, last.length),
            slope,
            trial,
            accepted,
            descent,
        )

    zero, no = jnp.zeros((), w.dtype), jnp.bool_(False)
    nowhere = Direction.nowhere(local.point)
    tried = lax.while_loop(
        lambda last: ~last.accepted & ((last.length > _SHORTEST) | (last.number <= 0)),
        attempt,
        _Attempt(-corrected.astype(jnp.int32), residuals, zero, nowhere, zero + 1, zero, w, no, no),
    )
    filter_ = filter_.added(here, ~(tried.accepted & tried.descent) & (here.violation > 0))
    unshortened = tried.accepted & (tried.number <= corrections + 1)
    return Outcome(tried.kept, tried.w, tried.length, tried.accepted, unshortened, filter_)
