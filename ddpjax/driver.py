"""From a checked request to its `Solution`: prepare, run the method, unpack, and name a fault."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .codegen.hints import rarely
from .execution import control_flow, mode
from .execution.compilation import compiled_lightly
from .flat.assembly import Stated, assemble
from .flat.packing import Plan, pack, unpack
from .flat.program import Guess, Point, Program
from .methods.base import Result, Stopping, empty_history, first_true
from .methods.optimality import Allowances
from .postsolve import diagnosis, sensitivity
from .postsolve.gains import differentiate_gains
from .request import Request, WarmStart
from .solution import History, Residuals, Solution
from .status import Fault, Status, is_solved
from .tracing.params import Partition, with_entries

PyTree = Any


def find_solution(request: Request) -> tuple[Solution, Result]:
    """The values alone, with no derivatives."""
    program, stated, guess, stopping, flaws = _prepare(request)
    result = request.method.run(program, guess, stopping, request.settings.verbose)
    result = _confirm_status(program, result, flaws)
    solution, faulty = _build_solution(request, program, stated, result)
    # Apart from the solve, so that outside `jit` it is not even compiled until it is needed.
    diagnose = functools.partial(_find_fault, request, program, stated, result)
    fault = rarely(control_flow.when, faulty, diagnose, solution.fault)
    return dataclasses.replace(solution, fault=fault), result


def build_blank_solution(request: Request) -> Solution:
    """One of the right shapes, for `jax.eval_shape`. It does not trace the method."""
    program, stated, _, stopping, _ = _prepare(request)
    w, zero, count = program.bounds[0], jnp.zeros((), program.dtype), jnp.int32(0)
    point, history = (
        Point(w, w[:, program.m :], program.bounds),
        empty_history(stopping.capacity, program.dtype),
    )
    gains = jnp.zeros((program.horizon, program.m, program.n), program.dtype)
    result = Result(
        point,
        zero,
        count,
        count,
        history,
        Residuals(zero, zero, zero),
        gains,
        w[0],
        zero,
        Allowances.none(w, point.y),
        w,
    )
    return _build_solution(request, program, stated, result)[0]


def attach_derivatives(request: Request, solution: Solution, result: Result) -> Solution:
    """The same solution, as a differentiable function of the request."""
    fields = _differentiable(request, result, _moving_fields(request, solution))
    fields.setdefault("held_params", _hold_params(request.data.params))
    return dataclasses.replace(solution, **fields)


def _hold_params(params: PyTree) -> Partition | None:
    return None if params is None else Partition.of(params)


def _moving_fields(request: Request, solution: Solution) -> dict[str, Any]:
    """The fields of `Solution` that move with the optimum."""
    names = ["states", "controls", "objective", "costates", "multipliers", "gains", "free_costates"]
    names += ["held_params"] * bool(request.blueprint.shapes.free_paths)
    return {name: getattr(solution, name) for name in names}


@jax.custom_jvp
def _differentiable(request: Request, result: Result, fields: dict[str, Any]) -> dict[str, Any]:
    return fields


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _differentiate(primals: Any, tangents: Any) -> Any:
    request, result, _ = primals
    rebuild, values, changes = sensitivity.split_by_tangent(request, tangents[0])

    def fields(values: list[Array]) -> dict[str, Any]:
        program, stated, *_ = _prepare(moved := rebuild(values))
        return _moving_fields(moved, _build_solution(moved, program, stated, result)[0])

    with mode.full_precision():
        return jax.jvp(fields, (values,), (changes,))


def _flatten_guess(request: Request, program: Program, stated: Stated) -> Guess:
    shapes, start, states = program.shapes, stated.initial_state, request.states
    controls = shapes.control.flatten(request.controls, shapes.dtype, (shapes.horizon,))
    if states is not None:
        states = shapes.flatten_states(states, start, controls)
        free = jnp.broadcast_to(start, (len(states), len(start)))[:, shapes.state.size :]
        states = jnp.concatenate([states, free], 1)
    return Guess(start, controls, states)


@compiled_lightly
def _prepare(request: Request) -> tuple[Program, Stated, Guess, Stopping, tuple[Array, Array]]:
    program, stated = assemble(request.blueprint, request.data)
    if request.widening is not None:
        traits = dataclasses.replace(program.traits, bounded=True)
        bounds = program.bounds + request.widening
        program = dataclasses.replace(program, traits=traits, bounds=bounds)
    request.method.check(program)
    guess = _flatten_guess(request, program, stated)
    if request.warm_start is not None:
        guess = _add_warm_start(program, stated, guess, request.warm_start)
    flaws = diagnosis.check_data(stated, guess)
    # A NaN in the guess ends any method at once.
    guess = jax.tree.map(lambda values: jnp.where(flaws[0] | flaws[1], jnp.nan, values), guess)
    capacity = request.settings.capacity
    tol = jnp.asarray(request.tol, program.dtype)
    limit = jnp.int32(capacity if request.limit is None else request.limit)
    return program, stated, guess, Stopping(tol, limit, capacity), flaws


def _add_warm_start(program: Program, stated: Stated, guess: Guess, earlier: WarmStart) -> Guess:
    """One failure must not spoil the solves that start from it."""
    free = earlier.free and program.shapes.free.flatten(earlier.free, program.dtype)
    controls = program.shapes.control.unflatten(guess.controls)
    plan = Plan(earlier.states, controls, *earlier[1:3], free, earlier.free_costates)  # type: ignore[arg-type]
    w, y, z = pack(program, stated, plan)
    if guess.states is not None:
        own = program.shapes.state.size
        w = w.at[: program.horizon + 1, :own].set(guess.states[:, :own])
    near = earlier.status != Status.UNBOUNDED
    sound = near & (earlier.status != Status.INFEASIBLE) & (earlier.status != Status.NON_FINITE)
    sound &= earlier.status != Status.RELAXED  # Its multipliers are those of other limits.
    point = Point(jnp.where(sound, w, jnp.nan), jnp.where(sound, y, 0), jnp.where(sound, z, 0))
    kept = jnp.where(jnp.isfinite(guess.controls) & near, guess.controls, 0)
    return guess._replace(controls=kept, warm=point)


@compiled_lightly
def _confirm_status(program: Program, result: Result, flaws: tuple[Array, Array]) -> Result:
    """What a method cannot see: flaws in the data, and an index that JAX has clamped."""
    status = first_true(
        (flaws[0], Status.NON_FINITE),
        (flaws[1], Status.INFEASIBLE),
        (diagnosis.has_bad_index(program, result.point.w), Status.OUT_OF_RANGE),
        otherwise=result.status,
    )
    return result._replace(status=status)


@compiled_lightly
def _build_solution(
    request: Request, program: Program, stated: Stated, result: Result
) -> tuple[Solution, Array]:
    """The solution with no fault named yet, and whether there is one to name."""
    shapes = program.shapes
    status = result.status
    settings = sensitivity.Settings(
        request.method.smoothing,
        request.settings.zero_on_failure,
        request.method.gauss_newton,
        request.settings.fused,
    )
    result = result._replace(
        point=sensitivity.complete_multipliers(lax.stop_gradient(program), result.point)
    )
    point, objective = sensitivity.differentiable(settings, program, result, is_solved(status))
    gains = differentiate_gains(settings, program, point, result)
    plan, params = unpack(program, stated, point), request.data.params
    states = plan.states
    if plan.free is not None:
        params = with_entries(params, shapes.free_paths, shapes.free.unflatten(plan.free))
        start = shapes.unflatten_states(program.start(point.w))
        states = jax.tree.map(lambda rows, first: rows.at[0].set(first), states, start)
    cause = jnp.int32(request.method.cause_of_stall) * (status == Status.STALLED)
    solution = Solution(
        states=states,
        controls=plan.controls,
        objective=objective,
        status=status,
        iterations=result.iterations,
        history=None if result.history is None else History(*result.history.T),
        residuals=result.residuals,
        costates=plan.costates,
        multipliers=plan.multipliers,
        gains=gains[..., : shapes.state.size],
        fault=Fault(jnp.pad(cause[None], (3, 0))),
        held_params=_hold_params(params),
        free_costates=plan.free_costates,
    )
    return solution, diagnosis.has_fault(program, status)


@compiled_lightly
def _find_fault(
    request: Request, program: Program, stated: Stated, result: Result, known: Fault
) -> Fault:
    guess = _flatten_guess(request, program, stated)
    return diagnosis.find_fault(program, stated, guess, result, result.status, known)
