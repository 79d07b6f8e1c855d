"""A solver that is traced and compiled once, and can be saved."""

import dataclasses
import os
import warnings
from typing import Any

import jax
import numpy as np

from .execution import portable
from .execution.compilation import choose_level
from .execution.portable import Portable
from .problem import Problem, as_arrays
from .solution import Solution
from .solve import blank_solution, solve
from .status import SolveWarning, Status, is_solved
from .tracing.params import Partition

PyTree = Any

_WARM = "states", "controls", "costates", "multipliers", "status", "free_costates"


class CompiledSolver:
    """`solve` for one problem, compiled once for any start, params and guess of the same shapes.

    The functions are traced once, so whatever changes belongs in `params`.

    Args:
        problem: what to solve.
        guess: controls or a `Solution`, which each call starts from unless it is given another.
        **options: passed to `solve`. On a CPU, `fused=True` makes each call faster.

    Examples:
        >>> import ddpjax, jax.numpy as jnp
        >>> problem = ddpjax.Problem(lambda x, p, t: x @ x + p @ p, lambda x, p, t: x + p, [1.], 20)
        >>> solver = ddpjax.CompiledSolver(problem, jnp.zeros((20, 1)))
        >>> round(float(solver(initial_state=[2.0]).controls[0, 0]), 3)
        -1.236
    """

    def __init__(self, problem: Problem, guess: PyTree | Solution, **options: Any):
        blank = blank_solution(problem, guess, **options)
        states, dtype = as_arrays(options.pop("states", None)), blank.objective.dtype
        given, has_free = Partition.of(problem.params), bool(problem.free_params)

        def as_floats(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda leaf: np.asarray(leaf, dtype), tree)

        def run(
            start: PyTree, arrays: list[Any], warm: dict[str, Any], earlier: list[Any]
        ) -> Solution:
            own = problem.replace(params=given.joined(arrays))
            own = own if start is None else own.replace(initial_state=start)
            held = dataclasses.replace(given, arrays=earlier) if has_free else None
            last = dataclasses.replace(blank, **warm, held_params=held)
            return solve(own, last, states=None if states is None else last.states, **options)

        self._start = None if callable(problem.initial_state) else as_floats(problem.initial_state)
        self._params = dataclasses.replace(given, arrays=list(map(np.asarray, given.arrays)))
        self._has_free = has_free
        # After a solve that was not finite, the next starts from the controls alone.
        self._cold = {name: jax.device_get(getattr(blank, name)) for name in _WARM}
        self._cold["status"] = np.int32(Status.NON_FINITE)
        if states is not None:
            self._cold["states"] = as_floats(states)
        self._guess = (
            jax.device_get(guess) if isinstance(guess, Solution) else as_floats(as_arrays(guess))
        )
        if (
            has_free and blank.held_params is not None
        ):  # A free entry is a float, whatever its guess.
            pairs = zip(given.arrays, blank.held_params.arrays, strict=True)
            arrays = [np.asarray(value, like.dtype) for value, like in pairs]
            self._params = dataclasses.replace(given, arrays=arrays)
        level = choose_level(options.get("fused", False))
        self._run = Portable(run, self._arguments(None, None, None), level)

    def __call__(
        self, initial_state: PyTree = None, params: PyTree = None, guess: PyTree | Solution = None
    ) -> Solution:
        """Solve with these in place of its own. Of a dict of params, some keys suffice."""
        solution: Solution = self._run(*self._arguments(initial_state, params, guess))
        if not isinstance(solution.status, jax.core.Tracer) and not is_solved(int(solution.status)):
            warnings.warn(solution.message, SolveWarning, stacklevel=2)
        return solution

    def save(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Write it to one file. Only an earlier solver is overwritten, unless `force`."""
        portable.save(path, "CompiledSolver", vars(self), force)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "CompiledSolver":
        """It needs none of the problem's functions. The file is code: load only what you trust."""
        vars(solver := cls.__new__(cls)).update(portable.load(path, "CompiledSolver"))
        return solver

    def _arguments(
        self, start: PyTree, params: PyTree, guess: PyTree | Solution
    ) -> tuple[Any, ...]:
        if start is not None and self._start is None:
            raise TypeError("This problem's initial_state follows from its params, so pass those.")
        start = self._start if start is None else shaped_as("initial_state", start, self._start)
        arrays = earlier = match_params(params, self._params)
        guess = self._guess if guess is None else guess
        if isinstance(guess, Solution):
            warm = {
                name: shaped_as(f"the guess's {name}", getattr(guess, name), self._cold[name])
                for name in _WARM
            }
            earlier = match_params(guess.params, self._params) if self._has_free else []
        else:
            warm = self._cold | {"controls": shaped_as("guess", guess, self._cold["controls"])}
        return start, arrays, warm, earlier if self._has_free else []


def shaped_as(name: str, tree: PyTree, like: PyTree) -> PyTree:
    """With the structure of `like`. A class may differ from a saved one that has its fields."""
    structure: Any
    wanted, structure = jax.tree.flatten_with_path(like)
    for candidate in (lambda: tree, lambda: as_arrays(tree)):
        found = jax.tree.leaves_with_path(candidate())
        if [(path, np.shape(leaf)) for path, leaf in found] == [
            (path, np.shape(leaf)) for path, leaf in wanted
        ]:
            return structure.unflatten([leaf for _, leaf in found])
    shapes = (jax.tree.map(np.shape, one) for one in (as_arrays(tree), like))
    raise ValueError("{} has shape {}, but the solver was compiled for {}.".format(name, *shapes))


def match_params(params: PyTree, own: Partition) -> list[Any]:
    """The arrays of `params`, in place of those of `own`."""
    if params is None:
        return own.arrays
    like = own.joined()
    if isinstance(params, dict) and isinstance(like, dict):
        params = like | params
    given = Partition.of(shaped_as("params", params, like))
    if given.others != own.others:
        raise ValueError(
            f"Only numbers can change in params, and not {set(given.others) - set(own.others)}."
        )
    for new, old in zip(given.arrays, own.arrays, strict=True):
        if old.dtype.kind in "biu" and np.dtype(getattr(new, "dtype", type(new))).kind == "f":
            raise TypeError(
                f"params has {new!r} where the solver was compiled for integers. Write that entry "
                "as a float in the problem, as in 2.0."
            )
    return given.arrays
