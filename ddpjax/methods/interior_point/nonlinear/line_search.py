"""The backtracking line search of Wächter and Biegler (2006), with second-order corrections."""

from typing import NamedTuple

import jax.numpy as jnp

from ....execution import control_flow
from ....execution.compilation import compiled
from ....flat.program import Program
from ....numerics.box import both, fraction_to_boundary, net
from ....numerics.newton import System
from ....numerics.reductions import largest, total
from ....numerics.shapes import Constraints, Count, Flag, Scalar, Sides
from ..direction import Direction, Linearisation, compute_search_direction
from ..iteration import Setup
from .barrier import corrector
from .filter import FILTER, Filter, Merit, sufficient_decrease
from .trial import NewtonPoint, Trial, evaluate


class SearchSettings(NamedTuple):
    """Section 2.4 of the paper."""

    corrections: int = 2  # p_max; theirs is 4, but a rollout corrects the dynamics already
    correction_decrease: float = 0.99  # κ_soc
    shortest: float = 1e-7  # α_min, which they compute
    rounding_ulps: float = 10.0  # of φ, as in their section 3.10
    noise_ulps: float = 2.0  # the same for θ: one for each side of an equation
    # With y = 0 the Hessian lacks the constraints' curvature, and a step can be absurd. One
    # that moves a variable by more sizes than this is not tried, and the next is damped.
    longest: float = 10.0
    most_increase: float = 1e5  # of the objective, for any gain in θ: IPOPT's `obj_max_inc`


SEARCH = SearchSettings()


class Subproblem(NamedTuple):
    """What a step should reach, and what it may do."""

    barrier: Scalar
    fraction: Scalar  # τ, of the way to the boundary
    residual_target: Constraints
    filter: Filter
    funnel: Scalar
    may_roll_out: Flag
    nearly_feasible: Flag
    undamped: Flag


class Criteria(NamedTuple):
    subproblem: Subproblem
    here: Merit
    rounding: Scalar  # of φ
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


class Search(NamedTuple):
    last: Attempt
    found: Direction  # its direction
    residuals: Constraints  # which that would close


def weights(setup: Setup, n: int, m: int) -> Constraints:
    """They turn c into a violation."""
    scale = setup.first.scale
    return 1 / jnp.concatenate([scale[:n], scale[n + m :]])[None]


def _count_corrections(setup: Setup) -> int:
    return 0 if setup.traits.linear_constraints else SEARCH.corrections


def _rolls_out(setup: Setup, subproblem: Subproblem, attempt: Attempt) -> Flag:
    """A rollout follows curved dynamics much further than a Newton step can.

    Far from feasibility, unstable dynamics make its result chaotic, so there only the full step is
    rolled out. It is sequential too, and without bounds seldom repays that.
    """
    if setup.options.rollout is not None:
        return jnp.bool_(setup.options.rollout)
    helps = (attempt.number <= 0) | subproblem.nearly_feasible
    return subproblem.may_roll_out & helps & setup.traits.bounded


def _violation(
    setup: Setup, local: Linearisation, residuals: Constraints, subproblem: Subproblem
) -> Scalar:
    scales = local.optimality.scales
    noise = SEARCH.noise_ulps * jnp.finfo(residuals.dtype).eps * scales.constraint_size
    noise += scales.constraint_noise
    excess = jnp.maximum(jnp.abs(residuals - subproblem.residual_target) - noise, 0)
    return total(excess * weights(setup, *local.expansion.jacobian.sizes))


def begin(
    setup: Setup,
    local: Linearisation,
    subproblem: Subproblem,
    affine: Direction,
    corrected: Flag,
    log_barrier: Scalar,
) -> tuple[Criteria, Search]:
    """If `corrected`, the first try has Mehrotra's term for the predictor `affine`."""
    w, expansion, objective = local.point.w, local.expansion, local.optimality.objective
    here = Merit(_violation(setup, local, expansion.residuals, subproblem), objective, log_barrier)
    terms = total(expansion.jacobian.topology.weighted(jnp.abs(expansion.losses) + local.loss))
    terms += subproblem.barrier * jnp.abs(log_barrier)
    slopes = jnp.abs(local.box.free(expansion.gradient)) + both(local.point.z)
    of_offset = total(local.probabilities * slopes * local.optimality.scales.noise)
    criteria = Criteria(
        subproblem,
        here,
        rounding=SEARCH.rounding_ulps * jnp.finfo(w.dtype).eps * terms + of_offset,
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
    )
    return criteria, Search(first, affine, expansion.residuals)


def find_acceptable_trial_point(
    program: Program,
    setup: Setup,
    local: Linearisation,
    system: System,
    criteria: Criteria,
    first: Search,
) -> Search:
    """Try the full step, then correct it for curvature, then shorten it.

    No direction is kept beside another, since nearly every search ends on its first. After
    corrections that fail, the plain one is solved for again.
    """

    def try_direction(before: Search) -> Search:
        targets, residuals, last = _next_right_hand_side(setup, local, criteria, before)
        found = compute_search_direction(local, system, targets, residuals)

        def attempt(last: Attempt) -> Attempt:
            length, line = _choose_trial_point(setup, local, criteria, last, found)
            trial = evaluate(program, local.box, system.feedback, line)
            return _judge_trial(setup, local, criteria, last, found, length, trial)

        return Search(
            control_flow.while_loop(lambda last: last.stays, attempt, last), found, residuals
        )

    return control_flow.while_loop(lambda before: before.last.going, try_direction, first)


def _is_correction(setup: Setup, attempt: Attempt) -> Flag:
    return (attempt.number > 0) & (attempt.number <= _count_corrections(setup))


@compiled
def _next_right_hand_side(
    setup: Setup, local: Linearisation, criteria: Criteria, before: Search
) -> tuple[Sides, Constraints, Attempt]:
    """What the next direction aims at."""
    last, subproblem = before.last, criteria.subproblem
    targets = subproblem.barrier - jnp.where(last.number < 0, criteria.corrector, 0)
    corrected = last.tried * before.residuals + last.trial.residuals
    residuals = jnp.where(_is_correction(setup, last), corrected, local.expansion.residuals)
    return targets, residuals - subproblem.residual_target, last._replace(stays=jnp.bool_(True))


@compiled
def _choose_trial_point(
    setup: Setup, local: Linearisation, criteria: Criteria, last: Attempt, found: Direction
) -> tuple[Scalar, NewtonPoint]:
    longest = fraction_to_boundary(found.primal_shrinkage, criteria.subproblem.fraction)
    length = jnp.where(last.number <= _count_corrections(setup), longest, last.length / 2)
    roll_out = _rolls_out(setup, criteria.subproblem, last)
    w, c = local.box.clip(local.point.w + length * found.step.w), local.expansion.residuals
    return length, NewtonPoint(w, c - length * (c - criteria.subproblem.residual_target), roll_out)


@compiled
def _judge_trial(
    setup: Setup,
    local: Linearisation,
    criteria: Criteria,
    last: Attempt,
    found: Direction,
    length: Scalar,
    trial: Trial,
) -> Attempt:
    number, here, corrections = last.number, criteria.here, _count_corrections(setup)
    gradient = local.expansion.gradient - criteria.subproblem.barrier * net(local.inverse_distances)
    slope = jnp.where(number > 0, last.slope, total(local.probabilities * gradient * found.step.w))
    correcting = _is_correction(setup, last)
    there = Merit(
        _violation(setup, local, trial.residuals, criteria.subproblem),
        trial.objective,
        local.box.log_barrier(trial.w, local.probabilities),
    )
    there = there._replace(objective=there.objective - criteria.rounding)
    predicted = slope * jnp.where(correcting, last.length, length)
    improved, switching = sufficient_decrease(
        here, there, criteria.subproblem.barrier, predicted, local.loss
    )
    ceiling = jnp.maximum(here.violation, criteria.subproblem.funnel)
    too_long = jnp.bool_(False)
    if not setup.traits.linear_constraints:
        sizes = setup.find_step_sizes(local.optimality.scales.size)
        reach = length * largest(jnp.abs(found.step.w) / sizes)
        too_long = criteria.subproblem.undamped & (number <= 0) & (reach > SEARCH.longest)
        # A long step that stays feasible and lowers the objective is how divergence shows.
        too_long &= ~(switching & improved & (there.violation <= FILTER.small_violation))
        magnitude = jnp.maximum(jnp.abs(here.objective), jnp.maximum(local.loss, 1))
        improved &= there.objective - here.objective < SEARCH.most_increase * magnitude
    improved &= (there.violation <= ceiling) & ~too_long
    accepted = improved & criteria.subproblem.filter.admits(there, criteria.subproblem.barrier)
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
    )


def update_filter(setup: Setup, criteria: Criteria, last: Attempt) -> tuple[Filter, Flag]:
    """The filter after the search, and whether a step was accepted unshortened."""
    augment = ~last.too_long & ~(last.accepted & last.switching) & (criteria.here.violation > 0)
    unshortened = last.accepted & (last.number <= _count_corrections(setup) + 1)
    return criteria.subproblem.filter.add(criteria.here, augment), unshortened
