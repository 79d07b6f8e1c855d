"""The one entry point."""

import dataclasses
import functools
import math
import warnings
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import diagnosis, sensitivity
from .assembly import Stated, assemble
from .methods.base import Guess, Method, Result, Stopping, first_true, when
from .methods.interior_point import InteriorPoint
from .methods.optimality import default_tolerance
from .numerics.one_kernel import member_by_member
from .packing import Plan, pack, unpack
from .problem import Problem, as_arrays, positive_count
from .program import Point, Program
from .solution import History, Solution
from .status import Fault, SolveWarning, Status, is_solved
from .tracing.blueprint import Blueprint, Data, split

PyTree = Any

_MAX_ITERATIONS = 1000


class _Settings(NamedTuple):
    capacity: int
    zero_on_failure: bool


def solve(
    problem: Problem,
    guess: PyTree | Solution,
    *,
    method: Method | None = None,
    tol: float | Array | None = None,
    max_iterations: int = _MAX_ITERATIONS,
    failed_derivative: Literal["nan", "zero"] = "nan",
) -> Solution:
    """Find a local optimum of `problem`. Works under `jit`, `vmap`, `grad` and their kin.

    Args:
        problem: what to solve.
        guess: controls with one row a step, feasible or not, or an earlier `Solution`.
        method: `InteriorPoint()`, the default, or `ActiveSet()`.
        tol: on the relative optimality residuals. The default is 1e-8 in float64 and 3e-5 in
            float32. The dtype is that of the initial state and the guess.
        max_iterations: the limit, which also sets the length of `Solution.history`.
        failed_derivative: the derivative of a solve that fails: "nan", or "zero" for training
            loops that should pass over it.

    Returns:
        A `Solution`. Numerical failure is its `status`; outside `jit` it also warns.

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
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a ddpjax.Problem, but got {type(problem).__name__}.")
    method = _DEFAULT_METHOD if method is None else method
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be ddpjax.InteriorPoint() or ddpjax.ActiveSet(), but got {method!r}."
        )
    if failed_derivative not in ("nan", "zero"):
        raise ValueError(f'failed_derivative must be "nan" or "zero", not {failed_derivative!r}.')
    warm = None
    if isinstance(guess, Solution):
        warm = _plan_of(guess), guess.status
    controls = as_arrays(guess) if warm is None else guess.controls
    blueprint, data = split(problem, controls)
    if tol is not None and not isinstance(tol, jax.core.Tracer):
        _check_tolerance(tol)
        tol = float(tol)
    limit = positive_count("max_iterations", max_iterations, least=0)
    settings = _Settings(max(limit, _MAX_ITERATIONS), failed_derivative == "zero")
    stop = tol, None if limit == settings.capacity else limit
    solution, scale = _solve(blueprint, settings, data, controls, warm, stop, method)
    traced = isinstance(solution.status, jax.core.Tracer)
    failed = not traced and not is_solved(int(np.asarray(solution.status)))
    if traced or failed:
        # Apart from the solve, so that it is not even compiled until it may be needed.
        fault = _diagnose(blueprint, data, controls, solution, scale)
        solution = dataclasses.replace(solution, fault=fault)
    if limit < settings.capacity:
        history = jax.tree.map(lambda values: values[: limit + 1], solution.history)
        solution = dataclasses.replace(solution, history=history)
    if failed:
        _report(solution)
    return solution


_DEFAULT_METHOD = InteriorPoint()


def _check_tolerance(tol: Any) -> None:
    if np.shape(tol) != () or not 0 < tol < math.inf:
        raise ValueError(f"tol must be one positive number, but got {tol!r}.")


def _report(solution: Solution) -> None:
    solution = lax.stop_gradient(solution)
    fault = solution.fault
    if fault.crossed:
        raise ValueError(
            f"{fault.source}: the low bound is above the high bound at step {int(fault.step)}, "
            f"entry {int(fault.entry)}. The pair is (low, high), in that order."
        )
    warnings.warn(solution.message, SolveWarning, stacklevel=3)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(
    blueprint: Blueprint,
    settings: _Settings,
    data: Data,
    controls: PyTree,
    warm: tuple[Plan, Array] | None,
    stop: tuple[Array | None, Array | None],
    method: Method,
) -> tuple[Solution, Array]:
    """The solution, with no fault named yet, and the scale of each column."""
    dtype = blueprint.dtype
    program, stated = assemble(blueprint, data)
    method.check(program)
    guess = Guess(blueprint.control.flatten(controls, dtype, (blueprint.horizon,)), None)
    if warm is not None:
        guess = _warm_guess(program, guess.controls, *warm)
    tol = jnp.asarray(default_tolerance(dtype) if stop[0] is None else stop[0], dtype)
    limit = jnp.int32(settings.capacity if stop[1] is None else stop[1])
    result = member_by_member(
        functools.partial(_run, settings),
        *lax.stop_gradient((program, stated, guess, tol, limit, method)),
    )
    solved = is_solved(result.status)
    point, objective = sensitivity.differentiable(
        sensitivity.Settings(method.smoothing, settings.zero_on_failure), program, result, solved
    )
    plan = unpack(program, point)
    solution = Solution(
        states=plan.states,
        controls=plan.controls,
        objective=objective,
        status=result.status,
        iterations=result.iterations,
        history=History(*result.history.T),
        residuals=result.residuals,
        costates=plan.costates,
        multipliers=plan.multipliers,
        gains=result.gains,
        fault=Fault(jnp.zeros(4, jnp.int32)),
    )
    return solution, result.scale


@functools.partial(jax.jit, static_argnums=0)
def _diagnose(
    blueprint: Blueprint, data: Data, guess: PyTree, solution: Solution, scale: Array
) -> Fault:
    data, guess, solution = lax.stop_gradient((data, guess, solution))
    infeasible = solution.status == Status.INFEASIBLE

    def find(_: Fault) -> Fault:
        program, stated = assemble(blueprint, data)
        controls = blueprint.control.flatten(guess, blueprint.dtype, (blueprint.horizon,))
        point = pack(program, _plan_of(solution))
        return diagnosis.fault(program, stated, controls, point, scale, infeasible)

    return when(infeasible | (solution.status == Status.NON_FINITE), find, solution.fault)


def _plan_of(solution: Solution) -> Plan:
    return Plan(solution.states, solution.controls, solution.costates, solution.multipliers)


def _warm_guess(program: Program, controls: Array, plan: Plan, status: Array) -> Guess:
    """One failure must not spoil the solves that start from it."""
    w, y, z = pack(program, plan)
    sound = (status != Status.INFEASIBLE) & (status != Status.NON_FINITE)
    near = status != Status.UNBOUNDED
    point = Point(
        jnp.where(sound & near, w, jnp.nan),
        jnp.where(sound & near, y, 0),
        jnp.where(sound & near, z, 0),
    )
    return Guess(jnp.where(jnp.isfinite(controls) & near, controls, 0), point)


def _run(
    settings: _Settings,
    program: Program,
    stated: Stated,
    guess: Guess,
    tol: Array,
    limit: Array,
    method: Method,
) -> Result:
    undefined, empty = diagnosis.bad_data(stated, guess.controls)
    # A NaN in the guess ends any method at once.
    doomed = undefined | empty
    start = jax.tree.map(lambda values: jnp.where(doomed, jnp.nan, values), guess)
    result = method.run(program, start, Stopping(tol, limit, settings.capacity))
    status = first_true(
        (undefined, Status.NON_FINITE), (empty, Status.INFEASIBLE), otherwise=result.status
    )
    return result._replace(status=status, point=sensitivity.completed(program, result.point))
