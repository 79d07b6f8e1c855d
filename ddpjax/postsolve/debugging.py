"""Make `JAX_DEBUG_NANS` stop at a NaN that the user's function makes, and at no other."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from ..execution.mode import without_debugging
from ..problem import FUNCTIONS, Problem
from ..solution import Solution
from ..status import Status
from ..tree import Tree


def replace_nan_padding(solution: Solution) -> Solution:
    """JAX would stop at the NaN that fills the history, so while it checks, that is infinity."""
    if not jax.debug_nans.value:
        return solution
    padding = 0.0 if jax.debug_infs.value else jnp.inf
    with without_debugging():
        history = jax.tree.map(
            lambda row: jnp.where(jnp.isnan(row), padding, row), solution.history
        )
    return dataclasses.replace(solution, history=history)


def repeat_faulty_call(problem: Problem, solution: Solution) -> None:
    """Call the function behind a `NON_FINITE` solve once more, in Python, so that JAX raises."""
    name, is_checking = solution.fault.source, jax.debug_nans.value or jax.debug_infs.value
    if not is_checking or solution.status != Status.NON_FINITE or name not in FUNCTIONS:
        return
    for row, step in _places(problem, solution):
        with without_debugging():
            x = jax.tree.map(lambda rows, row=row: rows[row], solution.states)
            p = jax.tree.map(lambda rows, step=step: rows[step], solution.controls)
        point, call = _as_function_of_point(problem, solution, x, p, step)
        try:
            for evaluate in (call, jax.jacfwd(call), jax.jacfwd(jax.jacfwd(call))):
                evaluate(point)
        except FloatingPointError as error:
            error.add_note(f"ddpjax met this in {name} at t = {step}, with x = {x} and p = {p}.")
            raise


def _places(problem: Problem, solution: Solution) -> list[tuple[int, int]]:
    """Where the fault may lie: pairs of a row of the states and a step."""
    tree, step = problem.horizon, int(solution.fault.step)
    if step < problem.steps:
        return [(int(tree.parent[step]) + 1 if isinstance(tree, Tree) else step, step)]
    leaves = tree.leaves if isinstance(tree, Tree) else [step - 1]
    return [(int(leaf) + 1, step) for leaf in leaves]


def _as_function_of_point(
    problem: Problem, solution: Solution, x: Any, p: Any, step: int
) -> tuple[jax.Array, Callable[[jax.Array], Any]]:
    function = getattr(problem, str(solution.fault.source))
    point, unravel = ravel_pytree((x, p))
    params = [] if problem.params is None else [solution.params]

    def call(point: jax.Array) -> Any:
        x, p = unravel(point)
        own = [x] if step == problem.steps else [x, p, jnp.int32(step)]
        return function(*own, *params)

    return point, call
