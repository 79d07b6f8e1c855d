"""The one entry point."""

import contextlib
import dataclasses
import math
import operator
import warnings
from typing import Any, Literal

import jax
import numpy as np
from jax import Array, lax

from .answering import Earlier, Request, Settings, as_one_program, solved
from .methods.base import Method
from .methods.interior_point import InteriorPoint
from .numerics import staging
from .problem import Problem, as_arrays, positive_count
from .solution import Solution
from .status import SolveWarning, is_solved
from .tracing.blueprint import Blueprint, split
from .tracing.derivatives import explained
from .tracing.layout import Layout
from .tracing.params import entry

PyTree = Any

MAX_ITERATIONS = 1000
_DEFAULT_METHOD = InteriorPoint()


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
        solution = _cut(request, staging.run(solved, request, python=True)[0])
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
    settings = Settings(max(limit, MAX_ITERATIONS), failed_derivative == "zero", bool(verbose))
    earlier = _earlier(blueprint, guess) if isinstance(guess, Solution) else None
    states = None if states is None else _checked_states(blueprint, as_arrays(states))
    unusual = None if limit == settings.capacity else limit
    return Request(blueprint, settings, data, controls, states, earlier, tol, unusual, method)


def answer(request: Request) -> Solution:
    """The solve as one program, for use under a transformation."""
    with explained(request.blueprint):
        solution = _cut(request, staging.run(as_one_program, request, python=False))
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


def _earlier(blueprint: Blueprint, solution: Solution) -> Earlier:
    free = None
    if solution.free_costates is not None and blueprint.shapes.free_paths:
        # Free parameters that the earlier problem did not have start from their own guess.
        with contextlib.suppress(ValueError):
            free = [entry(solution.params, path) for path in blueprint.shapes.free_paths]
    if free is not None and Layout.of(free) != blueprint.shapes.free:
        free = None
    known = solution.states, solution.costates, solution.multipliers
    return Earlier(*known, free, solution.free_costates, solution.status)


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
