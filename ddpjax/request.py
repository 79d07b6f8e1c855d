"""The arguments of `solve`, checked and traced."""

import contextlib
import dataclasses
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .methods.base import Method
from .methods.interior_point import InteriorPoint
from .methods.optimality import default_tolerance
from .problem import Problem, as_arrays, positive_count
from .solution import Solution
from .tracing.blueprint import Blueprint, Data, split
from .tracing.layout import Layout
from .tracing.params import entry

PyTree = Any

MAX_ITERATIONS = 1000
_DEFAULT_METHOD = InteriorPoint()


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Settings:
    """The options that are compiled in."""

    capacity: int  # of the history
    zero_on_failure: bool
    verbose: bool
    fused: bool | None


class WarmStart(NamedTuple):
    """What a solve takes from an earlier `Solution`."""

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
    warm_start: WarmStart | None
    tol: Array | float
    limit: Array | int | None  # on the iterations, if it is below the capacity
    method: Method
    widening: Array | None = None  # added to the flat bounds, by a controller that must relax them


def build_request(
    problem: Problem,
    guess: PyTree | Solution,
    *,
    states: PyTree = None,
    method: Method | None = None,
    tol: float | Array | None = None,
    max_iterations: int = MAX_ITERATIONS,
    failed_derivative: str = "nan",
    verbose: bool = False,
    fused: bool | None = None,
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
    if not isinstance(fused, bool | np.bool_ | None):
        raise TypeError(
            f"fused must be None, True or False, but got {fused!r}. Under jit it is static: write "
            "jax.jit(functools.partial(ddpjax.solve, fused=True))."
        )
    controls = guess.controls if isinstance(guess, Solution) else as_arrays(guess)
    blueprint, data = split(problem, controls)
    tol = default_tolerance(blueprint.shapes.dtype) if tol is None else tol
    if not isinstance(tol, jax.core.Tracer):
        if np.shape(tol) != () or not 0 < tol < math.inf:
            raise ValueError(f"tol must be one positive number, but got {tol!r}.")
        tol = float(tol)
    limit = positive_count("max_iterations", max_iterations, least=0)
    capacity = max(limit, MAX_ITERATIONS)
    return Request(
        blueprint,
        Settings(
            capacity,
            failed_derivative == "zero",
            bool(verbose),
            None if fused is None else bool(fused),
        ),
        data,
        controls,
        None if states is None else _check_states(blueprint, as_arrays(states)),
        _take_warm_start(blueprint, guess) if isinstance(guess, Solution) else None,
        tol,
        None if limit == capacity else limit,
        method,
    )


def _check_states(blueprint: Blueprint, states: PyTree) -> PyTree:
    layout, rows = blueprint.shapes.user_state, blueprint.shapes.horizon + 1
    wanted = Layout(layout.structure, tuple((rows, *shape) for shape in layout.shapes))
    if Layout.of(states) != wanted:
        raise ValueError(
            f"states has shape {Layout.of(states)}, but needs {wanted}: a row for the start, and "
            "one for the state after each step."
        )
    return states


def _take_warm_start(blueprint: Blueprint, solution: Solution) -> WarmStart:
    free = None
    if solution.free_costates is not None and blueprint.shapes.free_paths:
        # Free parameters that the earlier problem did not have start from their own guess.
        with contextlib.suppress(ValueError):
            free = [entry(solution.params, path) for path in blueprint.shapes.free_paths]
    if free is not None and Layout.of(free) != blueprint.shapes.free:
        free = None
    known = solution.states, solution.costates, solution.multipliers
    return WarmStart(*known, free, solution.free_costates, solution.status)
