"""The Newton step for a nonlinear program: factorise, update μ, search the line, and accept."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ....codegen.hints import rarely
from ....execution import control_flow
from ....execution.compilation import compiled
from ....execution.control_flow import select
from ....flat.program import Point, Program
from ....numerics.box import fraction_to_boundary
from ....numerics.newton import System
from ....numerics.reductions import total
from ....numerics.shapes import Flag, Scalar, Sides, Variables
from ....status import RUNNING, Status, is_solved
from ... import kinks
from ..direction import (
    CORRECTOR_MARGIN,
    Direction,
    Linearisation,
    compute_search_direction,
    factorise,
)
from ..inertia import INERTIA, correct_inertia
from ..iteration import Iterate, Setup
from ..no_interior import multipliers_diverge, residual_target
from . import barrier, line_search, restart, saddle
from .barrier import BARRIER
from .line_search import Criteria, Search, Subproblem, find_acceptable_trial_point
from .safeguards import SAFEGUARDS, Safeguards


class _Factorised(NamedTuple):
    system: System
    shift: Scalar
    free: Flag  # whether μ is chosen in the free mode
    affine: Direction  # a blank for the predictor
    no_targets: Sides
    may_be_saddle: Flag


def take_newton_step(
    program: Program, setup: Setup, iterate: Iterate, local: Linearisation, guards: Safeguards
) -> tuple[Iterate, Safeguards]:
    """The last iterate is factorised too, for the gains and to tell a minimum from a saddle."""
    iterate, factorised = _factorise_convex(setup, iterate, local, guards)
    system = factorised.system

    def step_towards_optimum() -> tuple[Iterate, Safeguards]:
        predictor = _compute_predictor(setup, local, factorised)
        no_interior, criteria, first = _update_barrier_parameter(
            setup, iterate.no_interior, local, guards, factorised.shift, factorised.free, predictor
        )
        search = find_acceptable_trial_point(program, setup, local, system, criteria, first)
        point, after = _accept_trial_point(
            setup, local, guards, factorised.shift, factorised.free, criteria, search
        )
        return iterate._replace(point=point, no_interior=no_interior), after

    def leave_if_no_minimum() -> tuple[Iterate, Safeguards]:
        last = rarely(
            control_flow.when,
            factorised.may_be_saddle,
            lambda last: _leave_saddle(setup, local, system, factorised.shift, *last),
            (iterate, guards),
        )
        return _leave_kink(program, setup, local, *last) if kinks.may_kink(program) else last

    return control_flow.cond(iterate.running, step_towards_optimum, leave_if_no_minimum)


def _compute_predictor(setup: Setup, local: Linearisation, factorised: _Factorised) -> Direction:
    """Mehrotra's direction for μ = 0, which only the free mode needs."""
    if not setup.traits.bounded:
        return factorised.affine
    aim = factorised.no_targets, local.expansion.residuals
    return control_flow.cond(
        factorised.free,
        lambda: compute_search_direction(local, factorised.system, *aim),
        lambda: factorised.affine,
    )


def _metric(setup: Setup, local: Linearisation) -> Variables:
    """What a shift is multiplied by. A variable that has wandered far must not escape it."""
    size, n = local.optimality.scales.size, local.expansion.jacobian.sizes[0]
    is_state = jnp.arange(size.shape[1])[None] < n
    metric = setup.find_step_sizes(jnp.minimum(size, setup.first.scale[None])) ** -2
    return jnp.where(is_state, INERTIA.share_on_states * metric, metric)


@compiled
def _factorise_convex(
    setup: Setup, iterate: Iterate, local: Linearisation, guards: Safeguards
) -> tuple[Iterate, _Factorised]:
    # Where the search is blocked, more curvature turns the step towards steepest descent.
    raised = jnp.maximum(INERTIA.first_increase * iterate.shift, INERTIA.first_shift * local.loss)
    first = jnp.maximum(jnp.where(guards.blocked, raised, 0), guards.damping * local.loss)
    softness = restart.softness(local.expansion.jacobian, local.point.w, guards.restarts)
    regularisation = softness * local.optimality.residuals.primal
    metric = _metric(setup, local)
    # At a stationary point the shift measures the curvature, so it rises from next to nothing.
    stationary, flat = is_solved(iterate.status), saddle.flat_curvature(local)
    system, shift = correct_inertia(
        lambda shift: factorise(local, shift, dual_regularisation=regularisation, metric=metric),
        jnp.where(stationary, 0, first),
        jnp.where(stationary, flat, iterate.shift),
        local.loss,
    )
    iterate = iterate._replace(
        gains=system.feedback.gains(system.dynamics.topology.ends),
        shift=jnp.where(shift > 0, shift, iterate.shift),
    )
    free, blank = guards.free & (shift == 0), Direction.zero(local.point)
    may_be_saddle = (shift > flat) & _may_go_on(setup, iterate, local, guards)
    return iterate, _Factorised(system, shift, free, blank, blank.step.z, may_be_saddle)


def _may_go_on(setup: Setup, iterate: Iterate, local: Linearisation, guards: Safeguards) -> Flag:
    """Whether to seek a way down from a stationary point.

    If the last one led no lower, constraints or degenerate multipliers only made it look like one.
    """
    is_new = local.optimality.objective < guards.saddle - saddle.flat_curvature(local)
    wants_optimum = True if setup.until_feasible is None else ~setup.until_feasible
    return is_solved(iterate.status) & is_new & wants_optimum


@compiled
def _leave_saddle(
    setup: Setup,
    local: Linearisation,
    system: System,
    shift: Scalar,
    iterate: Iterate,
    guards: Safeguards,
) -> tuple[Iterate, Safeguards]:
    way_out = saddle.find_exit(local, system, shift, _metric(setup, local))
    return _resume(setup, local, way_out, iterate, guards)


@compiled
def _leave_kink(
    program: Program, setup: Setup, local: Linearisation, iterate: Iterate, guards: Safeguards
) -> tuple[Iterate, Safeguards]:
    scales = local.optimality.scales
    step = kinks.find_descent(program, local.expansion, local.point, local.box, scales)
    found = step.any() & _may_go_on(setup, iterate, local, guards)
    way_out = saddle.Exit(found, saddle.step_along(local, step), saddle.SADDLE.step * scales.loss)
    return _resume(setup, local, way_out, iterate, guards)


def _resume(
    setup: Setup, local: Linearisation, way_out: saddle.Exit, iterate: Iterate, guards: Safeguards
) -> tuple[Iterate, Safeguards]:
    found, point, decrease = way_out
    # With this μ the barrier's terms together weigh as much as the step gains.
    mu = jnp.clip(decrease / local.box.total, setup.least_barrier(local), setup.first.barrier)
    running = iterate.iteration < setup.stopping.max_iterations
    resumed = iterate._replace(
        point=point,
        status=jnp.where(running, jnp.int32(RUNNING), jnp.int32(Status.MAX_ITERATIONS)),
        running=running,
        best_error=iterate.best_error + jnp.inf,
    )
    afresh = guards.resume(mu)._replace(saddle=local.optimality.objective)
    return select(found, (resumed, afresh), (iterate, guards))


@compiled
def _update_barrier_parameter(
    setup: Setup,
    had_no_interior: Flag,
    local: Linearisation,
    guards: Safeguards,
    shift: Scalar,
    free: Flag,
    affine: Direction,
) -> tuple[Flag, Criteria, Search]:
    least = setup.least_barrier(local)
    mu, no_interior = least, had_no_interior
    if setup.traits.bounded:
        proposed = lax.cond(
            free,
            lambda: barrier.choose_freely(local, affine),
            lambda: barrier.decrease_monotonically(local, guards.barrier),
        )
        mu = jnp.maximum(proposed, least)
        no_interior |= multipliers_diverge(setup, local)
    subproblem = Subproblem(
        barrier=mu,
        fraction=barrier.fraction(local, mu),
        residual_target=residual_target(setup, local, no_interior, mu),
        filter=guards.filter.renew(mu, guards.blocked | (no_interior != had_no_interior)),
        funnel=guards.funnel,
        may_roll_out=restart.may_roll_out(guards.restarts),
        nearly_feasible=local.optimality.residuals.primal < SAFEGUARDS.large_violation,
        undamped=shift < SAFEGUARDS.enough_damping * local.loss,
    )
    corrected = free & setup.traits.bounded & (local.duality_measure > CORRECTOR_MARGIN * least)
    log_barrier = lax.cond(
        jnp.isnan(guards.log_barrier),
        lambda: local.box.log_barrier(local.point.w, local.probabilities),
        lambda: guards.log_barrier,
    )
    return no_interior, *line_search.begin(setup, local, subproblem, affine, corrected, log_barrier)


@compiled
def _accept_trial_point(
    setup: Setup,
    local: Linearisation,
    guards: Safeguards,
    shift: Scalar,
    free: Flag,
    criteria: Criteria,
    search: Search,
) -> tuple[Point, Safeguards]:
    (last, found, _), box = search, local.box
    w, mu, fraction = last.trial.w, criteria.subproblem.barrier, criteria.subproblem.fraction
    filter_, unshortened = line_search.update_filter(setup, criteria, last)
    primal, dual = last.length, fraction_to_boundary(found.dual_shrinkage, fraction)
    # Keep z/distance near the barrier's true curvature, or a step can ignore a bound.
    central, spread = box.central(mu, box.distances(w)), BARRIER.multiplier_spread
    z = jnp.clip(local.point.z + dual * found.step.z, central / spread, central * spread)
    point = select(last.accepted, Point(w, local.point.y + primal * found.step.y, z), local.point)

    earned = unshortened & (jnp.minimum(primal, dual) > BARRIER.full_step) & (shift == 0)
    reached = total(box.distances(point.w) * point.z) / box.total
    share_taken = primal / fraction_to_boundary(found.primal_shrinkage, fraction)
    guards = guards.update_damping(shift / local.loss, share_taken, last.too_long)
    guards = guards.track_violation(criteria.here.violation, local.optimality.residuals.primal)
    solved = jnp.where(~free & (mu < guards.barrier), guards.barrier, guards.solved_barrier)
    return point, guards._replace(
        barrier=jnp.where(free, barrier.resume_monotonically(mu, reached, solved), mu),
        solved_barrier=solved,
        failures=jnp.where(last.accepted | last.too_long, 0, guards.failures + 1),
        free=earned & (free | (mu < guards.barrier)),
        filter=filter_,
        log_barrier=jnp.where(last.accepted, last.merit.log_barrier, criteria.here.log_barrier),
    )
