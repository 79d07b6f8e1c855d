"""From a checked request to its `Solution`: prepare, run the method, unpack, and name a fault."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .flat.assembly import Stated, assemble
from .flat.packing import Plan, pack, unpack
from .flat.program import Point, Program
from .methods.base import Guess, Method, Result, Stopping, first_true
from .methods.optimality import default_tolerance
from .numerics import staging
from .numerics.one_kernel import member_by_member, whole
from .numerics.small import is_small
from .numerics.staging import staged, staged_once
from .postsolve import diagnosis, sensitivity
from .solution import History, Solution
from .status import Fault, Status, is_solved
from .tracing.blueprint import Blueprint, Data
from .tracing.params import Partition, with_entries

PyTree = Any


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Settings:
    capacity: int
    zero_on_failure: bool
    verbose: bool


class Earlier(NamedTuple):
    """What a warm start takes from a `Solution`."""

    states: PyTree
    costates: PyTree
    multipliers: Any
    free: list[PyTree] | None
    free_costates: Array | None
    status: Array


class Request(NamedTuple):
    """A checked call of `solve`, as a pytree that holds no Python function."""

    blueprint: Blueprint
    settings: Settings
    data: Data
    controls: PyTree
    states: PyTree
    earlier: Earlier | None
    tol: Array | float | None
    limit: int | None
    method: Method


def solved(request: Request) -> tuple[Solution, Result]:
    """With no derivatives."""
    program, stated, guess, stopping, flaws = _prepared(request)
    result = request.method.run(program, guess, stopping, request.settings.verbose)
    solution, faulty = _solution(request, program, stated, result, flaws)
    # Apart from the solve, so that outside `jit` it is not even compiled until it is needed.
    diagnosed = functools.partial(_fault, request, program, stated, result, solution.status)
    found = staging.cond(faulty, diagnosed, lambda: solution.fault)
    return dataclasses.replace(solution, fault=found), result


@staged
def as_one_program(request: Request) -> Solution:
    """The values come first, and then their derivatives are attached."""
    shapes = request.blueprint.shapes
    # The barrier keeps XLA from folding, at length, bounds that are large constants.
    frozen = lax.optimization_barrier(lax.stop_gradient(request))
    if is_small(shapes.state.size + shapes.free.size, shapes.control.size):
        solution, result = whole(solved, shapes.horizon, frozen)
    else:
        solution, result = member_by_member(solved, frozen)
    fields = _differentiable(request, result, _fields(request, solution))
    fields.setdefault("held_params", _held(request.data.params))
    return dataclasses.replace(solution, **fields)


def _held(params: PyTree) -> Partition | None:
    return None if params is None else Partition.of(params)


def _fields(request: Request, solution: Solution) -> dict[str, Any]:
    """Those that move with the optimum."""
    names = ["states", "controls", "objective", "costates", "multipliers", "free_costates"]
    names += ["held_params"] * bool(request.blueprint.shapes.free_paths)
    return {name: getattr(solution, name) for name in names}


@jax.custom_jvp
def _differentiable(request: Request, result: Result, fields: dict[str, Any]) -> dict[str, Any]:
    return fields


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
def _unpacked_again(primals: Any, tangents: Any) -> Any:
    request, result, _ = primals
    rebuilt, values, changes = sensitivity.moving(request, tangents[0])

    def fields(values: list[Array]) -> dict[str, Any]:
        program, stated, _, _, flaws = _prepared(moved := rebuilt(values))
        return _fields(moved, _solution(moved, program, stated, result, flaws)[0])

    return jax.jvp(fields, (values,), (changes,))


def _flat_guess(request: Request, program: Program, stated: Stated) -> Guess:
    shapes, start, states = program.shapes, stated.initial_state, request.states
    controls = shapes.control.flatten(request.controls, shapes.dtype, (shapes.horizon,))
    if states is not None:
        states = shapes.state.flatten(states, shapes.dtype, (shapes.horizon + 1,))
        free = jnp.broadcast_to(start, (len(states), len(start)))[:, shapes.state.size :]
        states = jnp.concatenate([states, free], 1)
    return Guess(start, controls, states)


@staged_once
def _prepared(request: Request) -> tuple[Program, Stated, Guess, Stopping, tuple[Array, Array]]:
    program, stated = assemble(request.blueprint, request.data)
    request.method.check(program)
    guess = _flat_guess(request, program, stated)
    if request.earlier is not None:
        guess = _warm_guess(program, stated, guess, request.earlier)
    flaws = diagnosis.bad_data(stated, guess)
    # A NaN in the guess ends any method at once.
    guess = jax.tree.map(lambda values: jnp.where(flaws[0] | flaws[1], jnp.nan, values), guess)
    capacity = request.settings.capacity
    tol = default_tolerance(program.dtype) if request.tol is None else request.tol
    limit = jnp.int32(capacity if request.limit is None else request.limit)
    return program, stated, guess, Stopping(jnp.asarray(tol, program.dtype), limit, capacity), flaws


def _warm_guess(program: Program, stated: Stated, guess: Guess, earlier: Earlier) -> Guess:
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
    point = Point(jnp.where(sound, w, jnp.nan), jnp.where(sound, y, 0), jnp.where(sound, z, 0))
    kept = jnp.where(jnp.isfinite(guess.controls) & near, guess.controls, 0)
    return guess._replace(controls=kept, warm=point)


@staged_once
def _solution(
    request: Request, program: Program, stated: Stated, result: Result, flaws: tuple[Array, Array]
) -> tuple[Solution, Array]:
    """With no fault named yet; and whether there is one."""
    shapes = program.shapes
    status = first_true(
        (flaws[0], Status.NON_FINITE), (flaws[1], Status.INFEASIBLE), otherwise=result.status
    )
    settings = sensitivity.Settings(request.method.smoothing, request.settings.zero_on_failure)
    result = result._replace(point=sensitivity.completed(lax.stop_gradient(program), result.point))
    point, objective = sensitivity.differentiable(settings, program, result, is_solved(status))
    plan, params = unpack(program, stated, point), request.data.params
    states = plan.states
    if plan.free is not None:
        params = with_entries(params, shapes.free_paths, shapes.free.unflatten(plan.free))
        start = shapes.state.unflatten(program.start(point.w))
        states = jax.tree.map(lambda rows, first: rows.at[0].set(first), states, start)
    solution = Solution(
        states=states,
        controls=plan.controls,
        objective=objective,
        status=status,
        iterations=result.iterations,
        history=History(*result.history.T),
        residuals=result.residuals,
        costates=plan.costates,
        multipliers=plan.multipliers,
        gains=result.gains[..., : shapes.state.size],
        fault=Fault(jnp.zeros(4, jnp.int32)),
        held_params=_held(params),
        free_costates=plan.free_costates,
    )
    return solution, (status == Status.INFEASIBLE) | (status == Status.NON_FINITE)


@staged_once
def _fault(
    request: Request, program: Program, stated: Stated, result: Result, status: Array
) -> Fault:
    guess = _flat_guess(request, program, stated)
    return diagnosis.fault(program, stated, guess, result, status == Status.INFEASIBLE)
