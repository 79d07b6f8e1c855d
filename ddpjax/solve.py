"""The one entry point."""

import contextlib
import dataclasses
import math
import operator
import warnings
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .flat.assembly import Stated, assemble
from .flat.packing import Plan, pack, unpack
from .flat.program import Point, Program
from .methods.base import Guess, Method, Result, Stopping, first_true
from .methods.interior_point import InteriorPoint
from .methods.optimality import default_tolerance
from .numerics import staging
from .numerics.one_kernel import member_by_member, whole
from .numerics.small import is_small
from .numerics.staging import staged, staged_once
from .postsolve import diagnosis, sensitivity
from .problem import Problem, as_arrays, positive_count
from .solution import History, Solution
from .status import Fault, SolveWarning, Status, is_solved
from .tracing.blueprint import Blueprint, Data, split
from .tracing.derivatives import explained
from .tracing.layout import Layout
from .tracing.params import Partition, entry, with_entries

PyTree = Any

MAX_ITERATIONS = 1000
_DEFAULT_METHOD = InteriorPoint()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Settings:
    capacity: int
    zero_on_failure: bool
    verbose: bool


class _Earlier(NamedTuple):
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
    settings: _Settings
    data: Data
    controls: PyTree
    states: PyTree
    earlier: _Earlier | None
    tol: Array | float | None
    limit: int | None
    method: Method


def solve(
    problem: Problem,
    guess: PyTree | Solution,
    *,
    states: PyTree = None,
    method: Method | None = None,
    tol: float | Array | None = None,
    max_iterations: int = MAX_ITERATIONS,
    failed_derivative: Literal["nan", "zero"] = "nan",
    verbose: bool = False,
) -> Solution:
    """Find a local optimum of `problem`. Works under `jit`, `vmap`, `grad` and their kin.

    Args:
        problem: what to solve.
        guess: controls with one row a step, feasible or not, or an earlier `Solution`.
        states: a guess for x₀ .. x_N, which need not obey the transition. By default the controls
            are simulated.
        method: `InteriorPoint()`, the default, or `ActiveSet()`.
        tol: on the relative optimality residuals. The default is 1e-8 in float64 and 3e-5 in
            float32. The dtype is that of the initial state and the guess.
        max_iterations: the limit, which also sets the length of `Solution.history`.
        failed_derivative: the derivative of a solve that fails: "nan", or "zero" for training
            loops that should pass over it.
        verbose: whether to print a line for each iteration, as it happens.

    Returns:
        A `Solution`. Numerical failure is its `status`; outside `jit` it also warns.

    Examples:
        >>> import ddpjax, jax.numpy as jnp
        >>> problem = ddpjax.Problem(
        ...     loss=lambda x, p, t: jnp.sum(p**2),
        ...     transition=lambda x, p, t: x + p,
        ...     initial_state=[0.0],
        ...     horizon=4,
        ...     terminal_state=[2.0],
        ... )
        >>> round(float(ddpjax.solve(problem, jnp.zeros((4, 1))).objective), 3)
        1.0
    """
    request = requested(
        problem,
        guess,
        states=states,
        method=method,
        tol=tol,
        max_iterations=max_iterations,
        failed_derivative=failed_derivative,
        verbose=verbose,
    )
    if staging.is_traced(request):
        return answer(request)
    with explained(request.blueprint):
        solution = _cut(request, staging.run(_answer, request, python=True))
    if not is_solved(int(np.asarray(solution.status))):
        _report(solution)
    return solution


def requested(
    problem: Problem,
    guess: PyTree | Solution,
    *,
    states: PyTree = None,
    method: Method | None = None,
    tol: float | Array | None = None,
    max_iterations: int = MAX_ITERATIONS,
    failed_derivative: str = "nan",
    verbose: bool = False,
) -> Request:
    """Check the arguments of `solve`, and trace the problem."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a ddpjax.Problem, but got {type(problem).__name__}.")
    method = _DEFAULT_METHOD if method is None else method
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be ddpjax.InteriorPoint() or ddpjax.ActiveSet(), but got {method!r}."
        )
    if failed_derivative not in ("nan", "zero"):
        raise ValueError(f'failed_derivative must be "nan" or "zero", not {failed_derivative!r}.')
    controls = guess.controls if isinstance(guess, Solution) else as_arrays(guess)
    blueprint, data = split(problem, controls)
    if tol is not None and not isinstance(tol, jax.core.Tracer):
        if np.shape(tol) != () or not 0 < tol < math.inf:
            raise ValueError(f"tol must be one positive number, but got {tol!r}.")
        tol = float(tol)
    limit = positive_count("max_iterations", max_iterations, least=0)
    settings = _Settings(max(limit, MAX_ITERATIONS), failed_derivative == "zero", bool(verbose))
    earlier = _earlier(blueprint, guess) if isinstance(guess, Solution) else None
    states = None if states is None else _checked_states(blueprint, as_arrays(states))
    unusual = None if limit == settings.capacity else limit
    return Request(blueprint, settings, data, controls, states, earlier, tol, unusual, method)


def answer(request: Request) -> Solution:
    """The solve as one program, for use under a transformation."""
    with explained(request.blueprint):
        solution = _cut(request, staging.run(_as_one_program, request, python=False))
    # Under `grad` alone, the status is known, and a failure must not pass in silence.
    if not isinstance(solution.status, jax.core.Tracer) and not is_solved(int(solution.status)):
        _report(solution)
    return solution


def _cut(request: Request, solution: Solution) -> Solution:
    if request.limit is None:
        return solution
    history = jax.tree.map(operator.itemgetter(slice(request.limit + 1)), solution.history)
    return dataclasses.replace(solution, history=history)


def _checked_states(blueprint: Blueprint, states: PyTree) -> PyTree:
    layout, rows = blueprint.shapes.state, blueprint.shapes.horizon + 1
    wanted = Layout(layout.structure, tuple((rows, *shape) for shape in layout.shapes))
    if Layout.of(states) != wanted:
        raise ValueError(
            f"states has shape {Layout.of(states)}, but needs {wanted}: a row for the start, and "
            "one for the state after each step."
        )
    return states


def _earlier(blueprint: Blueprint, solution: Solution) -> _Earlier:
    free = None
    if solution.free_costates is not None and blueprint.shapes.free_paths:
        # Free parameters that the earlier problem did not have start from their own guess.
        with contextlib.suppress(ValueError):
            free = [entry(solution.params, path) for path in blueprint.shapes.free_paths]
    if free is not None and Layout.of(free) != blueprint.shapes.free:
        free = None
    known = solution.states, solution.costates, solution.multipliers
    return _Earlier(*known, free, solution.free_costates, solution.status)


def _report(solution: Solution) -> None:
    solution = lax.stop_gradient(solution)
    fault = solution.fault
    if fault.crossed:
        step = "" if fault.source == "free_params" else f"step {int(fault.step)}, "
        raise ValueError(
            f"{fault.source}: the low bound is above the high bound at {step}"
            f"entry {int(fault.entry)}. The pair is (low, high), in that order."
        )
    warnings.warn(solution.message, SolveWarning, stacklevel=3)


@staged
def _as_one_program(request: Request) -> Solution:
    return _answer(request)


def _answer(request: Request) -> Solution:
    settings = request.settings
    program, stated, guess, stopping, flaws = _prepared(request)

    def run(program: Program, guess: Guess, stopping: Stopping, method: Method) -> Result:
        return method.run(program, guess, stopping, settings.verbose)

    arguments = program, guess, stopping, request.method
    if staging.in_python():
        result = run(*arguments)
    else:
        # The barrier keeps XLA from folding, at length, bounds that are large constants.
        arguments = lax.optimization_barrier(lax.stop_gradient(arguments))
        if is_small(program.n, program.m):
            result = whole(run, program.horizon, *arguments)
        else:
            result = member_by_member(run, *arguments)
    solution, faulty = _solution(request, program, stated, result, flaws)
    # Apart from the solve, so that outside `jit` it is not even compiled until it is needed.
    known = request, program, stated, result, solution.status
    known = known if staging.in_python() else lax.stop_gradient(known)
    found = staging.when(faulty, lambda _: _fault(*known), solution.fault)
    return dataclasses.replace(solution, fault=found)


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


def _warm_guess(program: Program, stated: Stated, guess: Guess, earlier: _Earlier) -> Guess:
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
        held_params=None if params is None else Partition.of(params),
        free_costates=plan.free_costates,
    )
    return solution, (status == Status.INFEASIBLE) | (status == Status.NON_FINITE)


@staged_once
def _fault(
    request: Request, program: Program, stated: Stated, result: Result, status: Array
) -> Fault:
    guess = _flat_guess(request, program, stated)
    return diagnosis.fault(program, stated, guess, result, status == Status.INFEASIBLE)
