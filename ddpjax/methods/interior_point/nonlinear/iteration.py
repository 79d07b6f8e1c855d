"""The iteration for a nonlinear program: a regular step, or restoration where those fail."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from ....flat.program import Point, Program
from ....numerics import staging
from ....numerics.newton import Expansion
from ....numerics.shapes import Flag, Scalar, Sides
from ....numerics.staging import select, staged
from ....status import Status
from ...optimality import Optimality
from .. import warm_start
from ..certificates import diverges
from ..direction import Local
from ..iteration import Iterate, Setup, examine, judged
from ..start import expand
from ..warm_start import ActiveSetSteps
from . import restoration
from .restoration import Restoration
from .safeguards import STRATEGIES, Safeguards
from .step import step


class NonlinearSettings(NamedTuple):
    """Ours."""

    most_failures: int = 8  # of the line search, in a row
    least_to_restore: float = 1e-5  # a smaller violation is not what blocks the search
    unbounded_exponent: float = 0.25  # divergence counts at a violation below ε^exponent
    least_resumed_barrier: float = 0.1  # after restoration, in units of loss, as at the start
    funnel: float = 0.5  # of the violation that restoration began from
    least_funnel: float = 1e-3  # for each step; the barrier that resumes needs room to move
    latest_restart: float = 0.7  # of the iterations allowed


NONLINEAR = NonlinearSettings()


class State(NamedTuple):
    iterate: Iterate
    guards: Safeguards
    restoration: Restoration
    loss_weight: Scalar  # in the Hessian: 0 in restoration
    active_set: ActiveSetSteps | None = None


class _Next(NamedTuple):
    """Which step follows; at most one."""

    restart: Flag
    on_active_set: Flag
    restoration: Flag
    regular: Flag


class _Turn(NamedTuple):
    state: State
    known: tuple[Any, ...]  # `Local`, but for the box and the point
    following: _Next


def first(setup: Setup, iterate: Iterate) -> State:
    zero = jnp.zeros_like(setup.first.barrier)
    return State(iterate, Safeguards.first(setup.first.barrier), Restoration.idle(zero), zero + 1)


def from_warm_start(state: State, steps: ActiveSetSteps) -> State:
    point = _first_point(state.iterate.point, steps)
    return state._replace(iterate=state.iterate._replace(point=point), active_set=steps)


@staged
def _first_point(point: Point, steps: ActiveSetSteps) -> Point:
    return select(steps.left > 0, steps.point, point)


def iteration(program: Program, setup: Setup, state: State) -> State:
    return _rare_steps(program, setup, _regular_step(program, setup, state))


def iterations(program: Program, setup: Setup, state: State) -> State:
    """Up to and with the first that is not regular.

    The rare steps are long, and may call a library. A loop without them fits in one kernel.
    """

    def goes_on(turn: _Turn) -> Flag:
        return turn.following.regular & turn.state.iterate.running

    blank = staging.blank(_regular_step, program, setup, state)
    first = _Turn(state, blank.known, blank.following._replace(regular=jnp.bool_(True)))
    last = lax.while_loop(goes_on, lambda turn: _regular_step(program, setup, turn.state), first)
    return _rare_steps(program, setup, last)


def _regular_step(program: Program, setup: Setup, state: State) -> _Turn:
    """Examine the iterate, and take that step if it follows."""
    point = state.iterate.point
    expansion = expand(program, point.w, point.y, state.loss_weight)
    iterate, measures, following = _examined(setup, state, expansion)
    local = Local(setup.box, point, expansion, *measures)
    iterate, guards = staging.cond(
        following.regular,
        lambda: step(program, setup, iterate, local, state.guards),
        lambda: (iterate, state.guards),
    )
    return _Turn(state._replace(iterate=iterate, guards=guards), local[2:], following)


def _rare_steps(program: Program, setup: Setup, turn: _Turn) -> State:
    state, known, following = turn
    local = Local(setup.box, state.iterate.point, *known)

    def restore(state: State) -> State:
        point, after = restoration.step(program, setup, local, state.restoration)
        return _after_restoration(setup, state, point, after, local.loss)

    if state.active_set is not None:
        state = staging.when(
            following.on_active_set, lambda state: _on_active_set(setup, state, local), state
        )
    state = staging.when(following.restoration, restore, state)
    return staging.when(following.restart, lambda state: _restarted(setup, state), state)


@staged
def _examined(
    setup: Setup, state: State, expansion: Expansion
) -> tuple[Iterate, tuple[Sides, Sides, Optimality], _Next]:
    iterate, local = examine(setup, state.iterate, expansion)
    guards, rescue, violation = state.guards, state.restoration, local.optimality.residuals.primal
    diverging = diverges(local, setup.first, iterate.history[0, 0] - local.optimality.objective)
    nearly_feasible = violation < jnp.finfo(violation.dtype).eps ** NONLINEAR.unbounded_exponent
    iterate = judged(
        setup,
        iterate,
        local,
        diverted=rescue.active,
        infeasible=rescue.infeasible,
        unbounded=diverging & nearly_feasible,
        stuck=rescue.stuck | (guards.failures > NONLINEAR.most_failures),
    )
    on_active_set = iterate.running & (state.active_set is not None and state.active_set.left > 0)
    violated = violation > jnp.maximum(setup.stopping.tol, NONLINEAR.least_to_restore)
    restoring = rescue.active | (iterate.running & (guards.blocked | guards.stagnant) & violated)
    # Under nonlinear constraints such an end may be only local, so try again by another path.
    restart = (iterate.status == Status.INFEASIBLE) | (
        (iterate.status == Status.STALLED) & violated
    )
    restart &= guards.strategy < len(STRATEGIES) - 1
    restart &= iterate.iteration < NONLINEAR.latest_restart * setup.stopping.max_iterations
    restart &= not setup.traits.linear_constraints
    regular = ~(restart | on_active_set | restoring | (iterate.status == Status.NON_FINITE))
    following = _Next(restart, on_active_set, restoring & iterate.running, regular)
    return iterate, local[3:], following


@staged
def _on_active_set(setup: Setup, state: State, local: Local) -> State:
    assert state.active_set is not None
    steps = warm_start.step(local, state.active_set, setup.first.point, setup.stopping.tol)
    forgotten = state.iterate.best_error + jnp.inf
    iterate = state.iterate._replace(point=steps.point, best_error=forgotten)
    return state._replace(iterate=iterate, active_set=steps)


@staged
def _after_restoration(
    setup: Setup, state: State, point: Point, after: Restoration, loss: Scalar
) -> State:
    barrier = jnp.maximum(state.guards.barrier, NONLINEAR.least_resumed_barrier * loss)
    barrier = jnp.minimum(barrier, setup.first.barrier + loss)
    z = setup.box.central(barrier, setup.box.distances(point.w))
    point = select(after.active, point, Point(point.w, jnp.zeros_like(point.y), z))
    funnel = jnp.maximum(NONLINEAR.funnel * after.violation, NONLINEAR.least_funnel * len(point.w))
    guards = Safeguards.first(barrier)._replace(
        free=jnp.bool_(False),
        funnel=jnp.minimum(state.guards.funnel, funnel),
        strategy=state.guards.strategy,
    )
    return state._replace(
        iterate=state.iterate._replace(point=point, shift=0 * loss, no_interior=jnp.bool_(False)),
        guards=guards,
        restoration=after,
        loss_weight=jnp.where(after.active, 0, 1).astype(loss.dtype),
    )


@staged
def _restarted(setup: Setup, state: State) -> State:
    m, n = state.iterate.factor[1].shape[1:]
    last, fresh = state.iterate, Iterate.first(setup, n, m)
    again = first(setup, fresh._replace(iteration=last.iteration, history=last.history))
    guards = again.guards._replace(strategy=state.guards.strategy + 1)
    return again._replace(guards=guards, active_set=state.active_set)
