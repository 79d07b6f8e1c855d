"""One step of a controller: solve from the last plan, and do more only if that fails.

    warm start  →  restart from the guess  →  relax the limits as little as possible

All attempts share one loop, so that the solve is compiled once.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import native
from ..codegen.hints import rarely
from ..driver import attach_derivatives, find_solution
from ..execution import control_flow, mode
from ..execution.compilation import compiled
from ..execution.control_flow import select, zeros_like_result
from ..flat.assembly import assemble
from ..flat.program import Program
from ..methods.base import Result, first_true
from ..methods.optimality import is_near_optimum
from ..numerics.shapes import Count, Flag, Scalar, Variables
from ..request import Request
from ..solution import Solution
from ..status import Status, is_solved
from ..tracing.derivatives import explain_missing_derivatives
from .recovery import Relaxation, find_least_violation, has_limits
from .simulation import find_excess, roll_out

PyTree = Any

# A warm start that needs more iterations than this is no better than a cold one.
_WARM_ITERATIONS = 50
# In tolerances of a variable's scale, a violation below this is the solve's own error.
_NEGLIGIBLE = 10.0


class _Attempt(enum.IntEnum):
    WARM = 0
    RESTART = 1
    RELAXED = 2  # from the last plan, which keeps a nonconvex problem on its course
    RELAXED_AGAIN = 3  # from the plan that breaks the limits least
    NONE = 4


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Effort:
    """As the arguments of `Controller`."""

    max_iterations: int | None
    recovery_iterations: int
    use_unfinished: bool
    warm_start: bool


class Outcome(NamedTuple):
    """The best plan of a step. If none is usable, its violation is NaN."""

    solution: Solution
    result: Result
    violation: Scalar
    iterations: Count  # of all attempts


class _Search(NamedTuple):
    best: Outcome
    following: Count  # an `_Attempt`
    relaxation: Relaxation


def replan(request: Request, guess: PyTree, effort: Effort) -> Outcome:
    """`request` starts from the last plan. `guess` holds the controls to restart from."""
    with explain_missing_derivatives(request.blueprint), mode.lax_flow():
        frozen = lax.optimization_barrier(lax.stop_gradient((request, guess)))
        best = Outcome(*native.run(_search, *frozen, effort))
        if has_limits(assemble(request.blueprint, request.data)[0]):
            request = request._replace(widening=jnp.zeros_like(best.result.point.z))
        solution = attach_derivatives(request, best.solution, best.result)
    return best._replace(solution=solution)


def _search(request: Request, guess: PyTree, effort: Effort) -> Outcome:
    program, stated = assemble(request.blueprint, request.data)
    may_relax = has_limits(program) and effort.recovery_iterations > 0
    no_widening, zero = jnp.zeros_like(program.bounds), jnp.int32(0)

    def relax(search: _Search) -> _Search:
        best = search.best
        w = roll_out(program, best.result.point.w[0, : program.n], _controls(program, best.result))
        w = jnp.where(jnp.isfinite(w[:, : program.n]).all(), w, best.result.point.w)
        found = find_least_violation(
            program, stated, w, best.result.scale, max_iterations=effort.recovery_iterations
        )
        best = best._replace(iterations=best.iterations + found.iterations)
        return _Search(best, search.following, found)

    def attempt(search: _Search) -> _Search:
        if may_relax:
            search = rarely(control_flow.when, search.following == _Attempt.RELAXED, relax, search)
        solution, result = _find(_prepare_attempt(request, guess, effort, program, search))
        new, keeps_limits = _judge(request, program, search, solution, result)
        is_first = search.following == first.following
        best = select(is_first | _is_better(new, search.best), new, search.best)
        best = best._replace(iterations=search.best.iterations + solution.iterations)
        following = _choose_attempt(effort, program, search, new, keeps_limits, may_relax)
        return _Search(best, following, search.relaxation)

    unrelaxed = Relaxation(jnp.bool_(False), no_widening[0], no_widening, zero)
    is_cold = effort.max_iterations is None and not effort.warm_start
    no_outcome: Any = None
    first = _Search(
        no_outcome, jnp.int32(_Attempt.RESTART if is_cold else _Attempt.WARM), unrelaxed
    )
    blank = zeros_like_result(_find, _prepare_attempt(request, guess, effort, program, first))
    first = first._replace(best=Outcome(*blank, jnp.zeros((), program.dtype), zero))
    return lax.while_loop(lambda search: search.following != _Attempt.NONE, attempt, first).best


@compiled
def _find(request: Request) -> tuple[Solution, Result]:
    solution, result = find_solution(request)
    return dataclasses.replace(solution, history=None), result._replace(history=None)


def _controls(program: Program, result: Result) -> Array:
    return result.point.w[:-1, program.n : program.n + program.m]


def _prepare_attempt(
    request: Request, guess: PyTree, effort: Effort, program: Program, search: _Search
) -> Request:
    kind, warm, shapes = search.following, request.warm_start, program.shapes
    assert warm is not None
    is_warm = (kind == _Attempt.WARM) & effort.warm_start
    controls = select(is_warm | (kind == _Attempt.RELAXED), request.controls, guess)
    # After a solve that was not finite, the next starts from the controls alone.
    warm = warm._replace(status=jnp.where(is_warm, warm.status, jnp.int32(Status.NON_FINITE)))
    first_limit = _WARM_ITERATIONS if effort.max_iterations is None else effort.max_iterations
    limit = jnp.where(kind == _Attempt.WARM, first_limit, effort.recovery_iterations)
    request = request._replace(controls=controls, warm_start=warm, limit=limit.astype(jnp.int32))
    if not has_limits(program):
        return request
    states, own = _split_plan(program, search.relaxation.w)
    # With no multipliers, a solve starts cold from the states that it is given.
    cold = jax.tree.map(jnp.zeros_like, warm)._replace(
        states=states,
        free=warm.free
        and shapes.free.unflatten(search.relaxation.w[0, shapes.state.size : program.n]),
    )
    controls, warm = select(kind == _Attempt.RELAXED_AGAIN, (own, cold), (controls, warm))
    return request._replace(controls=controls, warm_start=warm, widening=search.relaxation.widening)


def _split_plan(program: Program, w: Variables) -> tuple[PyTree, PyTree]:
    shapes, n = program.shapes, program.n
    return shapes.unflatten_states(w), shapes.control.unflatten(w[:-1, n : n + program.m])


def _judge(
    request: Request, program: Program, search: _Search, solution: Solution, result: Result
) -> tuple[Outcome, Flag]:
    """Against the limits as the user stated them; and whether it keeps those.

    The states of a solve that has not converged need not follow from its controls. Those are
    simulated.
    """
    solved, relaxation = is_solved(result.status), search.relaxation
    # Relaxed limits leave next to no interior, where float32 may stall just short of `tol`.
    solved |= (
        relaxation.found & (result.status == Status.STALLED) & is_near_optimum(result.residuals)
    )
    w = control_flow.when(
        ~solved,
        lambda w: roll_out(program, w[0, : program.n], _controls(program, result)),
        result.point.w,
    )
    # The loss cannot be minimised within the least violation, so that plan must serve as it is.
    is_last_resort = (search.following == _Attempt.RELAXED_AGAIN) & ~solved
    w = jnp.where(is_last_resort, relaxation.w, w)
    excess = find_excess(program, w).max(0)
    keeps_limits = (excess <= _NEGLIGIBLE * request.tol * result.scale[None]).all()
    is_relaxed = (solved | is_last_resort) & relaxation.found & ~keeps_limits
    status = jnp.where(is_relaxed, jnp.int32(Status.RELAXED), result.status)
    violation = jnp.where(keeps_limits | is_solved(status), 0, excess.max())
    useless = jnp.array([Status.UNBOUNDED, Status.NON_FINITE, Status.OUT_OF_RANGE])
    violation = jnp.where((status == useless).any(), jnp.nan, violation)
    plan = select(is_last_resort, _split_plan(program, w), (solution.states, solution.controls))
    solution = dataclasses.replace(solution, status=status, states=plan[0], controls=plan[1])
    return Outcome(
        solution, result._replace(status=status), violation, solution.iterations
    ), keeps_limits


def _is_better(new: Outcome, old: Outcome) -> Flag:
    is_final = is_solved(new.result.status) | (new.result.status == Status.RELAXED)
    cheaper = (new.violation == old.violation) & (new.result.objective < old.result.objective)
    return is_final | cheaper | (new.violation < old.violation) | jnp.isnan(old.violation)


def _choose_attempt(
    effort: Effort,
    program: Program,
    search: _Search,
    new: Outcome,
    keeps_limits: Flag,
    may_relax: bool,
) -> Count:
    kind, status = search.following, new.result.status
    is_warm = kind == _Attempt.WARM
    may_be_unfinished = effort.max_iterations is not None and effort.use_unfinished
    will_do = is_solved(status) | (status == Status.RELAXED)
    will_do |= keeps_limits & (status == Status.STALLED) & is_near_optimum(new.result.residuals)
    will_do |= is_warm & (status == Status.MAX_ITERATIONS) & keeps_limits & may_be_unfinished
    is_hopeless = (status == Status.OUT_OF_RANGE) | new.solution.fault.crossed
    # Linear constraints that conflict do so from any start.
    is_proven = (status == Status.INFEASIBLE) & program.traits.linear_constraints
    breaks_limits = ~keeps_limits & jnp.isfinite(new.result.point.w).all() & may_relax
    return first_true(
        (will_do | is_hopeless | (effort.recovery_iterations == 0), _Attempt.NONE),
        (is_warm & ~is_proven, _Attempt.RESTART),
        ((kind < _Attempt.RELAXED) & breaks_limits, _Attempt.RELAXED),
        ((kind == _Attempt.RELAXED) & search.relaxation.found, _Attempt.RELAXED_AGAIN),
        otherwise=_Attempt.NONE,
    )
