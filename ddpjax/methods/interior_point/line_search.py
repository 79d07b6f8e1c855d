"""The filter line search of Wächter and Biegler (2006), with second-order corrections."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ...numerics.box import Box, longest_step
from ...numerics.newton import System
from ...program import Program
from .direction import Direction, Local, beyond, direction, tolerated
from .start import K

_FILTER_SIZE = 32
_CORRECTIONS = K.get("soc", 2)
_SHORTEST = 1e-7


class Merit(NamedTuple):
    """The barrier objective is objective + μ · crowding, for whichever μ is current."""

    violation: Array
    objective: Array
    crowding: Array


class Filter(NamedTuple):
    """Earlier iterates; a new one must beat each in violation or in barrier objective."""

    entries: Array  # (size, 3), in the order of `Merit`
    count: Array

    @classmethod
    def empty(cls, dtype: Any) -> "Filter":
        return cls(jnp.full((_FILTER_SIZE, 3), jnp.inf, dtype), jnp.int32(0))

    def added(self, merit: Merit, condition: Array) -> "Filter":
        slot = (jnp.arange(_FILTER_SIZE) == self.count % _FILTER_SIZE) & condition
        return Filter(
            jnp.where(slot[:, None], jnp.stack(merit)[None], self.entries), self.count + condition
        )

    def cleared(self, condition: Array) -> "Filter":
        return self._replace(entries=jnp.where(condition, jnp.inf, self.entries))

    def admits(self, merit: Merit, barrier: Array) -> Array:
        violation, objective, crowding = self.entries.T
        lower = merit.objective + barrier * merit.crowding < objective + barrier * crowding
        return ((merit.violation < (1 - 1e-5) * violation) | lower).all()


class Outcome(NamedTuple):
    direction: Direction
    length: Array
    accepted: Array
    first_try: Array
    filter: Filter


def crowding(box: Box, w: Array) -> Array:
    return -jnp.log(box.distances(w)).sum()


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
    eps = jnp.finfo(w.dtype).eps
    allowed = tolerated(local, barrier)
    residuals = beyond(local.expansion.residuals, allowed)
    noise = 2 * eps * stick.constraint_size

    def violation(c: Array) -> Array:
        return (jnp.abs(beyond(c, noise)) * weights[None]).sum()

    here = Merit(violation(residuals), local.measure.objective, crowding(box, w))
    pushed = box.central(barrier, local.distances)
    gradient = local.expansion.gradient - pushed[0] + pushed[1]
    rounding = (
        10
        * eps
        * (
            jnp.abs(local.expansion.losses).sum()
            + len(w) * stick.loss
            + barrier * jnp.abs(here.crowding)
        )
    )
    ceiling = K.get("ceil", 1.0) * jnp.maximum(here.violation, len(w) * K.get("c2", 1.0))

    def judge(dw: Array, length: Array, predicted: Array) -> tuple[Array, Array, Array]:
        """Whether to accept, whether for the objective's sake alone, and c at the trial."""
        trial = box.clip(w + length * dw)
        c = beyond(program.residuals(trial), allowed)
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
        return finite & improved & admitted, descent, c

    class Attempt(NamedTuple):
        number: Array  # −1 has Mehrotra's term, 0 is the plain step, and the rest correct it
        residuals: Array
        violation: Array
        kept: Direction  # the accepted direction, or else the plain one
        predicted: Array
        accepted: Array
        descent: Array

    def attempt(last: Attempt) -> Attempt:
        number = last.number
        targets = barrier - jnp.where(number < 0, second_order, 0)
        found = direction(local, system, targets, last.residuals)
        length = longest_step(found.primal_shrinkage, fraction)
        predicted = jnp.where(number > 0, last.predicted, length * (gradient * found.step.w).sum())
        accepted, descent, c = judge(found.step.w, length, predicted)
        keep = accepted | (number == 0)
        reached = violation(c)
        helps = jnp.where(
            number > 0, reached < 0.99 * last.violation, (reached >= here.violation) & (reached > 0)
        )
        return Attempt(
            jnp.where((number < 0) | helps | accepted, number + 1, _CORRECTIONS + 1),
            jnp.where(number < 0, residuals, length * last.residuals + c),
            reached,
            jax.tree.map(lambda new, old: jnp.where(keep, new, old), found, last.kept),
            predicted,
            accepted,
            descent,
        )

    zero, no = jnp.zeros((), w.dtype), jnp.bool_(False)
    nowhere = Direction(jax.tree.map(jnp.zeros_like, local.point), zero, zero)
    first = -corrected.astype(jnp.int32)
    tried = lax.while_loop(
        lambda last: ~last.accepted & (last.number <= _CORRECTIONS),
        attempt,
        Attempt(first, residuals, zero, nowhere, zero, no, no),
    )
    longest = longest_step(tried.kept.primal_shrinkage, fraction)

    def shorten(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length = last[0] / 2
        return length, *judge(tried.kept.step.w, length, tried.predicted * length / longest)[:2]

    length, accepted, descent = lax.while_loop(
        lambda last: ~last[1] & (last[0] > _SHORTEST),
        shorten,
        (longest, tried.accepted, tried.descent),
    )
    filter_ = filter_.added(here, ~(accepted & descent) & (here.violation > 0))
    return Outcome(tried.kept, length, accepted, tried.accepted, filter_)
