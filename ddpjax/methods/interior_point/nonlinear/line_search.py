"""The backtracking line search of Wächter and Biegler (2006), with second-order corrections."""

from typing import NamedTuple

import jax.numpy as jnp

from ....flat.program import Program
from ....numerics import staging
from ....numerics.box import fraction_to_boundary, net
from ....numerics.newton import System
from ....numerics.reductions import largest, total
from ....numerics.shapes import Constraints, Count, Flag, Scalar, Sides
from ....numerics.staging import staged
from ..direction import Direction, Local, direction
from ..iteration import Setup
from .barrier import corrector
from .filter import FILTER, Filter, Merit, sufficient_decrease
from .trial import Line, Trial, evaluate


class SearchSettings(NamedTuple):
    """Section 2.4 of the paper."""

    corrections: int = 2  # p_max; theirs is 4, but a rollout corrects the dynamics already
    correction_decrease: float = 0.99  # κ_soc
    shortest: float = 1e-7  # α_min, which they compute
    rounding_ulps: float = 10.0  # of φ, as in their section 3.10
    noise_ulps: float = 2.0  # ours: the same for θ
    # Ours. With y = 0 the Hessian lacks the constraints' curvature, and a step can be absurd. One
    # that moves a variable by more sizes than this is not tried, and the next is damped.
    longest: float = 10.0


SEARCH = SearchSettings()


class Rules(NamedTuple):
    """What a step should reach, and what it may do."""

    barrier: Scalar
    fraction: Scalar  # τ, of the way to the boundary
    left_open: Constraints
    filter: Filter
    funnel: Scalar
    rolls_out: Flag
    undamped: Flag


class Aim(NamedTuple):
    rules: Rules
    here: Merit
    rounding: Scalar  # of φ
    corrections: Count  # how many second-order corrections may be tried
    corrector: Sides  # Mehrotra's term


class Attempt(NamedTuple):
    number: Count  # −1 has Mehrotra's term, 0 is the plain step, then corrections, then halvings
    going: Flag
    stays: Flag  # whether the next is along the same direction
    trial: Trial
    merit: Merit
    tried: Scalar  # the length along this one's direction
    length: Scalar  # the accepted one, or else the last along the plain direction
    slope: Scalar  # of φ along it
    accepted: Flag
    switching: Flag
    too_long: Flag
    walled_in: Flag  # it improved on the iterate, and only older entries of the filter refused it


class Search(NamedTuple):
    last: Attempt
    found: Direction  # its direction
    residuals: Constraints  # which that would close


def weights(setup: Setup, local: Local) -> Constraints:
    """They turn c into a violation."""
    (n, m), scale = local.expansion.jacobian.sizes, setup.first.scale
    return 1 / jnp.concatenate([scale[:n], scale[n + m :]])[None]


def _violation(setup: Setup, local: Local, residuals: Constraints, rules: Rules) -> Scalar:
    sizes = local.optimality.scales.constraint_size
    noise = SEARCH.noise_ulps * jnp.finfo(sizes.dtype).eps * sizes
    excess = jnp.maximum(jnp.abs(residuals - rules.left_open) - noise, 0)
    return total(excess * weights(setup, local))


def begin(
    setup: Setup,
    local: Local,
    rules: Rules,
    affine: Direction,
    corrected: Flag,
    log_barrier: Scalar,
) -> tuple[Aim, Search]:
    """If `corrected`, the first try has Mehrotra's term for the predictor `affine`."""
    w, expansion, objective = local.point.w, local.expansion, local.optimality.objective
    here = Merit(_violation(setup, local, expansion.residuals, rules), objective, log_barrier)
    terms = total(expansion.jacobian.topology.weighted(jnp.abs(expansion.losses) + local.loss))
    terms += rules.barrier * jnp.abs(log_barrier)
    exact = setup.traits.linear_rows & (rules.rolls_out | setup.traits.linear_dynamics)
    aim = Aim(
        rules,
        here,
        rounding=SEARCH.rounding_ulps * jnp.finfo(w.dtype).eps * terms,
        corrections=jnp.where(exact, 0, jnp.int32(SEARCH.corrections)),
        corrector=corrector(local, affine),
    )
    one, yes, no = jnp.ones((), w.dtype), jnp.bool_(True), jnp.bool_(False)
    first = Attempt(
        number=-corrected.astype(jnp.int32),
        going=yes,
        stays=yes,
        trial=Trial(w, objective, expansion.residuals),
        merit=here,
        tried=one,
        length=one,
        slope=0 * one,
        accepted=no,
        switching=no,
        too_long=no,
        walled_in=no,
    )
    return aim, Search(first, affine, expansion.residuals)


def search(
    program: Program, setup: Setup, local: Local, system: System, aim: Aim, first: Search
) -> Search:
    """Try the full step, then correct it for curvature, then shorten it.

    No direction is kept beside another, since nearly every search ends on its first. After
    corrections that fail, the plain one is solved for again.
    """

    def turn(before: Search) -> Search:
        targets, residuals, last = _turned(local, aim, before)
        found = direction(local, system, targets, residuals)

        def attempt(last: Attempt) -> Attempt:
            length, line = _on_line(setup, local, aim, last, found)
            trial = evaluate(program, local.box, system.factor, line)
            return _judged(setup, local, aim, last, found, length, trial)

        return Search(staging.while_loop(lambda last: last.stays, attempt, last), found, residuals)

    return staging.while_loop(lambda before: before.last.going, turn, first)


def _is_correction(aim: Aim, attempt: Attempt) -> Flag:
    return (attempt.number > 0) & (attempt.number <= aim.corrections)


@staged
def _turned(local: Local, aim: Aim, before: Search) -> tuple[Sides, Constraints, Attempt]:
    """What the next direction aims at."""
    last, rules = before.last, aim.rules
    targets = rules.barrier - jnp.where(last.number < 0, aim.corrector, 0)
    corrected = last.tried * before.residuals + last.trial.residuals
    residuals = jnp.where(_is_correction(aim, last), corrected, local.expansion.residuals)
    return targets, residuals - rules.left_open, last._replace(stays=jnp.bool_(True))


@staged
def _on_line(
    setup: Setup, local: Local, aim: Aim, last: Attempt, found: Direction
) -> tuple[Scalar, Line]:
    longest = fraction_to_boundary(found.primal_shrinkage, aim.rules.fraction)
    length = jnp.where(last.number <= aim.corrections, longest, last.length / 2)
    # A rollout is sequential, and with no bounds in the way the plain step usually serves.
    roll_out = aim.rules.rolls_out & ((last.number > 0) | setup.traits.bounded)
    w, c = local.box.clip(local.point.w + length * found.step.w), local.expansion.residuals
    return length, Line(w, c - length * (c - aim.rules.left_open), roll_out)


@staged
def _judged(
    setup: Setup,
    local: Local,
    aim: Aim,
    last: Attempt,
    found: Direction,
    length: Scalar,
    trial: Trial,
) -> Attempt:
    number, here, corrections = last.number, aim.here, aim.corrections
    gradient = local.expansion.gradient - aim.rules.barrier * net(local.inverse_distances)
    slope = jnp.where(number > 0, last.slope, total(local.probabilities * gradient * found.step.w))
    correcting = _is_correction(aim, last)
    there = Merit(
        _violation(setup, local, trial.residuals, aim.rules),
        trial.objective,
        local.box.log_barrier(trial.w, local.probabilities),
    )
    there = there._replace(objective=there.objective - aim.rounding)
    predicted = slope * jnp.where(correcting, last.length, length)
    improved, switching = sufficient_decrease(here, there, aim.rules.barrier, predicted, local.loss)
    # Ours: a mean violation beyond the variables' own scale is never traded for objective.
    ceiling = jnp.maximum(here.violation, jnp.minimum(aim.rules.funnel, len(trial.w)))
    too_long = jnp.bool_(False)
    if not setup.traits.linear_constraints:
        reach = length * largest(jnp.abs(found.step.w) / local.optimality.scales.size)
        too_long = aim.rules.undamped & (number <= 0) & (reach > SEARCH.longest)
        # A long step that stays feasible and lowers the objective is how divergence shows.
        too_long &= ~(switching & improved & (there.violation <= FILTER.small_violation))
    improved &= (there.violation <= ceiling) & ~too_long
    accepted = improved & aim.rules.filter.admits(there, aim.rules.barrier)
    too_long &= number == 0

    helps = jnp.where(
        number > 0,
        there.violation < SEARCH.correction_decrease * last.merit.violation,
        (there.violation >= here.violation) & (there.violation > 0),
    )
    following = jnp.where(
        (number < 0) | helps | accepted, number + 1, jnp.maximum(number, corrections) + 1
    )
    kept = jnp.where(accepted | ~correcting, length, last.length)
    going = ~accepted & ~too_long & ((kept > SEARCH.shortest) | (following <= 0))
    return Attempt(
        number=following,
        going=going,
        stays=going & (following > corrections) & ~correcting,
        trial=trial,
        merit=there,
        tried=length,
        length=kept,
        slope=slope,
        accepted=accepted,
        switching=switching,
        too_long=too_long,
        walled_in=~accepted & (improved | last.walled_in),
    )


def outcome(aim: Aim, last: Attempt) -> tuple[Filter, Flag]:
    """The filter after the search, and whether a step was accepted unshortened.

    A filter that alone made the search fail is emptied, as by IPOPT's `filter_reset_trigger`.
    """
    augment = ~last.too_long & ~(last.accepted & last.switching) & (aim.here.violation > 0)
    unshortened = last.accepted & (last.number <= aim.corrections + 1)
    kept = aim.rules.filter.renewed(aim.rules.barrier, last.walled_in)
    return kept.added(aim.here, augment), unshortened
