"""The iteration for a nonlinear program: a Newton step, or restoration where those fail."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from ....codegen.hints import rarely
from ....execution import accelerator, control_flow
from ....execution.compilation import compiled
from ....execution.control_flow import select
from ....flat.program import Point, Program
from ....numerics.newton import Expansion
from ....numerics.reductions import total
from ....numerics.shapes import Flag, Scalar, Sides
from ....status import Status
from ...base import print_iteration
from ...optimality import Optimality, is_finite
from .. import warm_start
from ..certificates import diverges
from ..direction import Linearisation
from ..iteration import Iterate, Setup, examine, update_status
from ..start import expand
from ..warm_start import ActiveSetSteps
from . import restart, restoration
from .best import Best, excess_violation
from .filter import FILTER
from .line_search import weights
from .restoration import Restoration
from .safeguards import Safeguards
from .step import take_newton_step


class NonlinearSettings(NamedTuple):
    """Empirical: `benchmarks.robustness` solves the most cases with these."""

    most_failures: int = 8  # of the line search, in a row
    least_to_restore: float = 1e-5  # a smaller violation is not what blocks the search
    least_resumed_barrier: float = 0.1  # after restoration, in units of loss, as at the start
    funnel: float = 0.5  # of the violation that restoration began from
    least_funnel: float = 1e-3  # for each step; the barrier that resumes needs room to move
    most_idle: int = 150  # iterations with no new least error, before a restart if infeasible
    latest_restart: float = 0.7  # of the iterations allowed


NONLINEAR = NonlinearSettings()


class State(NamedTuple):
    iterate: Iterate
    guards: Safeguards
    restoration: Restoration
    loss_weight: Scalar  # in the Hessian: 0 in restoration
    best: Best
    active_set: ActiveSetSteps | None = None


class _NextStep(NamedTuple):
    """Which kind of step follows; at most one."""

    restart: Flag
    on_active_set: Flag
    restoration: Flag
    newton: Flag


class _Measures(NamedTuple):
    """What a `Linearisation` adds to the point and its derivatives."""

    distances: Sides
    inverse_distances: Sides
    optimality: Optimality


class _Examined(NamedTuple):
    iterate: Iterate  # with its status
    best: Best
    measures: _Measures
    following: _NextStep
    goes_on: Flag  # the inner loop


def first_state(setup: Setup, iterate: Iterate) -> State:
    zero = jnp.zeros_like(setup.first.barrier)
    m, n = iterate.gains.shape[1:]
    violation = total(jnp.abs(setup.first.residuals) * weights(setup, n, m))
    funnel = FILTER.large_violation * jnp.maximum(violation, 1)
    guards = Safeguards.first(setup.first.barrier, funnel)
    return State(iterate, guards, Restoration.idle(zero), zero + 1, Best.none(iterate.point))


def from_warm_start(state: State, steps: ActiveSetSteps) -> State:
    point = _first_point(state.iterate.point, steps)
    return state._replace(iterate=state.iterate._replace(point=point), active_set=steps)


@compiled
def _first_point(point: Point, steps: ActiveSetSteps) -> Point:
    return select(steps.left > 0, steps.point, point)


def iterate(program: Program, setup: Setup, state: State, verbose: bool) -> State:
    """Newton steps for as long as they serve, and then one step of another kind.

    The other kinds are rare and long, so they stay out of the inner loop. An accelerator leaves
    that after each step, so that a member that has finished gives up its slot.
    """

    def examine_and_step(state: State) -> tuple[State, Any, Flag]:
        point = state.iterate.point
        expansion = expand(program, point.w, point.y, state.loss_weight)
        examined = _check_convergence(setup, state, expansion)
        if verbose:
            print_iteration(examined.iterate.history, examined.iterate.iteration)
        local = Linearisation(setup.box, point, expansion, *examined.measures)
        iterate, guards = control_flow.cond(
            examined.following.newton,
            lambda: take_newton_step(program, setup, examined.iterate, local, state.guards),
            lambda: (examined.iterate, state.guards),
        )
        state = state._replace(iterate=iterate, guards=guards, best=examined.best)
        return state, (expansion, examined.measures, examined.following), examined.goes_on

    state, (expansion, measures, following) = control_flow.do_while(examine_and_step, state)
    local = Linearisation(setup.box, state.iterate.point, expansion, *measures)
    return _take_rare_step(program, setup, state, local, following)


def _take_rare_step(
    program: Program, setup: Setup, state: State, local: Linearisation, following: _NextStep
) -> State:
    def restore(state: State) -> State:
        point, after = restoration.take_step(program, setup, local, state.restoration)
        return _update_after_restoration(setup, state, point, after, local.loss)

    if state.active_set is not None:
        state = control_flow.when(
            following.on_active_set, lambda state: _step_on_active_set(setup, state, local), state
        )
    state = rarely(control_flow.when, following.restoration, restore, state)
    return rarely(
        control_flow.when, following.restart, lambda state: _restart(setup, state, local), state
    )


@compiled
def _check_convergence(setup: Setup, state: State, expansion: Expansion) -> _Examined:
    """And choose the kind of the next step."""
    iterate, local = examine(setup, state.iterate, expansion)
    guards, rescue, violation = state.guards, state.restoration, local.optimality.residuals.primal
    diverging = diverges(local, setup.first, iterate.history[0, 0] - local.optimality.objective)
    # An earlier solution is often the nearest to feasible, but to return it would undo the solve.
    eligible = is_finite(expansion) & ((iterate.iteration > 0) | (not setup.warm))
    best = state.best.update(local, iterate.iteration, eligible)
    met_feasible = (best.violation == 0) & (not setup.traits.linear_constraints)
    iterate = update_status(
        setup,
        iterate,
        local,
        seeking_feasibility=rescue.active,
        infeasible=rescue.infeasible & ~met_feasible,
        unbounded=diverging & (excess_violation(local) == 0),
        stuck=rescue.stuck
        | rescue.infeasible & met_feasible
        | (guards.failures > NONLINEAR.most_failures),
    )
    on_active_set = iterate.running & (state.active_set is not None and state.active_set.left > 0)
    violated = violation > jnp.maximum(setup.stopping.tol, NONLINEAR.least_to_restore)
    restoring = rescue.active | (iterate.running & (guards.blocked | guards.stagnant) & violated)
    # Soft end conditions can lead onto a path that only ever comes nearer to them.
    has_end = setup.box.fixed[-1, : expansion.jacobian.sizes[0]].any() | setup.traits.terminal_rows
    is_lost = (iterate.idle > NONLINEAR.most_idle) & has_end
    is_lost |= iterate.status == Status.STALLED
    again = (iterate.status == Status.INFEASIBLE) | (is_lost & violated)
    again &= guards.restarts < len(restart.STRATEGIES) - 1
    again &= iterate.iteration < NONLINEAR.latest_restart * setup.stopping.max_iterations
    again &= not setup.traits.linear_constraints
    newton = ~(again | on_active_set | restoring | (iterate.status == Status.NON_FINITE))
    following = _NextStep(again, on_active_set, restoring & iterate.running & ~again, newton)
    measures = _Measures(local.distances, local.inverse_distances, local.optimality)
    stays = accelerator.choose(lambda: True, lambda: False)
    return _Examined(iterate, best, measures, following, newton & iterate.running & stays)


@compiled
def _step_on_active_set(setup: Setup, state: State, local: Linearisation) -> State:
    assert state.active_set is not None
    steps = warm_start.take_step(local, state.active_set, setup.first.point, setup.stopping.tol)
    forgotten = state.iterate.best_error + jnp.inf
    iterate = state.iterate._replace(point=steps.point, best_error=forgotten)
    return state._replace(iterate=iterate, active_set=steps)


@compiled
def _update_after_restoration(
    setup: Setup, state: State, point: Point, after: Restoration, loss: Scalar
) -> State:
    barrier = jnp.maximum(state.guards.barrier, NONLINEAR.least_resumed_barrier * loss)
    barrier = jnp.minimum(barrier, setup.first.barrier + loss)
    z = setup.box.central(barrier, setup.box.distances(point.w))
    point = select(after.active, point, Point(point.w, jnp.zeros_like(point.y), z))
    funnel = jnp.maximum(NONLINEAR.funnel * after.violation, NONLINEAR.least_funnel * len(point.w))
    guards = state.guards.resume(barrier)._replace(funnel=jnp.minimum(state.guards.funnel, funnel))
    return state._replace(
        iterate=state.iterate._replace(point=point, shift=0 * loss, no_interior=jnp.bool_(False)),
        guards=guards,
        restoration=after,
        loss_weight=jnp.where(after.active, 0, 1).astype(loss.dtype),
    )


@compiled
def _restart(setup: Setup, state: State, local: Linearisation) -> State:
    last, jacobian, restarts = state.iterate, local.expansion.jacobian, state.guards.restarts + 1
    iterate = Iterate.first(setup, len(state.iterate.gains), *jacobian.sizes)._replace(
        point=restart.choose_start(setup, jacobian, restarts, state.best.point.w[-1]),
        iteration=last.iteration,
        history=last.history,
    )
    again = first_state(setup, iterate)
    guards = again.guards._replace(restarts=restarts)
    return again._replace(guards=guards, best=state.best, active_set=state.active_set)
