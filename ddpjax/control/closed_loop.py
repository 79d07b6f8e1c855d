"""Planning again at every step: in real time, or through a whole simulation."""

import dataclasses
import functools
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..compiled_solver import match_params, shaped_as
from ..execution import portable
from ..execution.compilation import choose_level, jit_at
from ..execution.control_flow import select
from ..execution.portable import convert
from ..flat.assembly import assemble
from ..problem import Problem, as_arrays, positive_count
from ..request import MAX_ITERATIONS
from ..solution import Multipliers, Solution
from ..solve import blank_solution, solve
from ..status import Status, is_solved
from ..tracing.blueprint import initial_state_of, split
from ..tracing.params import Partition
from ..tree import Tree
from .recovery import relax_state_bounds
from .simulation import program_of, with_fixed_params

PyTree = Any


class Command(NamedTuple):
    """What one step of a `Controller` gives.

    Attributes:
        control: to apply now; within the control bounds.
        status: of this step's solve. `MAX_ITERATIONS` is usual where few are allowed. `RELAXED`
            says that the state bounds could not be kept at once, and the control returns to them.
        iterations: that it took.
    """

    control: PyTree
    status: Array
    iterations: Array


class Controller:
    """Model predictive control for real time.

    `step` is compiled once. It starts from the last plan, shifted, and runs at most
    `max_iterations`. A plan that is not finished by then is used all the same, and goes on
    improving in the next steps (Diehl, Bock and Schlöder 2005). After a solve that fails, the
    control comes from the last good plan. The functions are traced once, so whatever changes
    belongs in `params`.

    Args:
        problem: one window.
        guess: controls for the first window, or its `Solution`.
        max_iterations: in each step.
        use_unfinished: if False, reaching `max_iterations` counts as a failure.
        warm_start: if False, each solve starts from `guess`.
        **options: passed to `solve`. On a CPU, `fused=True` makes each step faster.

    Examples:
        >>> import ddpjax, jax.numpy as jnp
        >>> problem = ddpjax.Problem(lambda x, p, t: x @ x + p @ p, lambda x, p, t: x + p, [1.], 20)
        >>> controller = ddpjax.Controller(problem, jnp.zeros((20, 1)), max_iterations=3)
        >>> command, plan = controller.step(controller.start(), jnp.array([2.0]))
        >>> round(float(command.control[0]), 3)
        -1.236
    """

    def __init__(
        self,
        problem: Problem,
        guess: PyTree | Solution,
        max_iterations: int = 10,
        *,
        use_unfinished: bool = True,
        warm_start: bool = True,
        **options: Any,
    ):
        if isinstance(problem.horizon, Tree):
            raise TypeError("A plan on a Tree cannot be shifted. Call solve at each step.")
        self._problem, self._use_unfinished, self._warm = problem, use_unfinished, warm_start
        self._guess = guess if isinstance(guess, Solution) else as_arrays(guess)
        self._solve: Callable[..., Solution] = functools.partial(
            solve, max_iterations=max_iterations, **options
        )
        self._options, self._params = (
            options | {"max_iterations": max_iterations},
            Partition.of(problem.params),
        )
        self._level = choose_level(options.get("fused", False))
        self._compiled: Callable[..., Any] = jit_at(self._level, self._step)

    def start(self) -> Solution:
        """The `plan` for the first step."""
        like = blank_solution(self._problem, self._guess, **self._options)
        blank = jax.tree.map(jnp.asarray, dataclasses.replace(like, held_params=None))
        if isinstance(self._guess, Solution):
            names = ("states", "controls", "costates", "multipliers", "status", "free_costates")
            given = {name: getattr(self._guess, name) for name in names}
            held = self._guess.held_params if self._problem.free_params else None
            return dataclasses.replace(blank, **given, held_params=held)
        # With no finite states and no multipliers, a solve starts from the controls alone.
        return dataclasses.replace(
            blank,
            states=jax.tree.map(lambda rows: rows + jnp.inf, blank.states),
            controls=jax.tree.map(jnp.add, blank.controls, self._guess),
            held_params=self._held_guess(like),
        )

    def step(
        self, plan: Solution, state: PyTree, params: PyTree = None
    ) -> tuple[Command, Solution]:
        """The command for this `state`, and the `plan` to pass to the next step.

        `params` replaces the problem's own. Both are converted to the problem's dtypes, so that a
        float32 sensor compiles nothing anew. Works under `jit`, `vmap` and `lax.scan`.
        """
        dtype = plan.objective.dtype
        state = jax.tree.map(lambda leaf: convert(leaf, dtype), as_arrays(state))
        return self._compiled(plan, state, None if params is None else self._match(params, dtype))

    def save(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Write it to one file, as `CompiledSolver.save` does."""
        plan, own = jax.device_get(self.start()), self._params
        state = jax.tree.map(lambda rows: rows[0], plan.states)
        arrays = self._match(own.joined(), plan.objective.dtype).arrays
        own = dataclasses.replace(own, arrays=list(map(np.asarray, arrays)))
        step = portable.Portable(self._compiled, (plan, state, own), self._level)
        portable.save(path, "Controller", (plan, state, own, step), force)

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Controller":
        """It needs none of the problem's functions. The file is code: load only what you trust."""
        return _LoadedController(*portable.load(path, "Controller"))

    def _match(self, params: PyTree, dtype: np.dtype) -> Partition:
        given, own = Partition.of(params), self._params
        if (given.structure, given.others) != (own.structure, own.others):
            return given
        arrays = [
            convert(leaf, getattr(like, "dtype", dtype)) if _is_float(like) else leaf
            for leaf, like in zip(given.arrays, own.arrays, strict=True)
        ]
        return dataclasses.replace(given, arrays=arrays)

    def _held_guess(self, like: Solution) -> Partition | None:
        if not self._problem.free_params or like.held_params is None:
            return None
        given = Partition.of(self._problem.params)
        arrays = [
            jnp.asarray(value, leaf.dtype)
            for value, leaf in zip(given.arrays, like.held_params.arrays, strict=True)
        ]
        return dataclasses.replace(given, arrays=arrays)

    def _step(
        self, previous: Solution, state: PyTree, params: Partition | None
    ) -> tuple[Command, Solution]:
        window = self._problem.replace(
            initial_state=state, params=self._problem.params if params is None else params.joined()
        )
        relaxed = jnp.bool_(False)
        if window.state_bounds is not None:
            window, relaxed = _relax_window(window, previous)
        solution = self._solve(window, previous if self._warm else self._guess)
        if not window.free_params:
            solution = dataclasses.replace(solution, held_params=None)
        usable = is_solved(solution.status) | (
            self._use_unfinished & (solution.status == int(Status.MAX_ITERATIONS))
        )
        plan = select(usable, solution, previous)
        program = program_of(with_fixed_params(window, plan), plan.controls)
        layout, dtype = program.shapes.control, program.dtype
        p = layout.flatten(plan.controls, dtype, (program.horizon,))[0]
        low, high = program.control_bounds(program.shapes.state.flatten(state, dtype), jnp.int32(0))
        p = jnp.where(p < low, low, jnp.where(p > high, high, p))
        status = jnp.where(relaxed & usable, jnp.int32(Status.RELAXED), solution.status)
        return Command(layout.unflatten(p), status, solution.iterations), _shift(plan)


class _LoadedController(Controller):
    def __init__(self, *saved: Any):
        self._saved = saved

    def start(self) -> Solution:
        return self._saved[0]

    def step(
        self, plan: Solution, state: PyTree, params: PyTree = None
    ) -> tuple[Command, Solution]:
        _, like, own, step = self._saved
        return step(plan, shaped_as("state", state, like), match_params(params, own))

    def save(self, path: str | os.PathLike[str], force: bool = False) -> None:
        portable.save(path, "Controller", self._saved, force)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), jnp.floating)


def _relax_window(window: Problem, previous: Solution) -> tuple[Problem, Array]:
    program, stated = assemble(*split(with_fixed_params(window, previous), previous.controls))
    shapes = program.shapes
    controls = shapes.control.flatten(previous.controls, program.dtype, (program.horizon,))
    bounds, relaxed = relax_state_bounds(*lax.stop_gradient((program, stated, controls)))
    # Bounds that have not moved keep their derivatives.
    bounds = jnp.where(bounds == stated.states, stated.states, bounds)
    return window.replace(state_bounds=tuple(map(shapes.state.unflatten, bounds))), relaxed


class ClosedLoop(NamedTuple):
    """What `receding_horizon` returns.

    Attributes:
        states: the steps + 1 states that were reached.
        controls: the control applied at each step.
        objective: the sum of the losses that were incurred, with no terminal loss.
        status: of each step's solve.
        iterations: of each step's solve.
    """

    states: PyTree
    controls: PyTree
    objective: Array
    status: Array
    iterations: Array


def receding_horizon(
    problem: Problem,
    guess: PyTree,
    steps: int,
    *,
    forecast: Callable[[Array], PyTree] | None = None,
    actual: Callable[[Array], PyTree] | None = None,
    warm_start: bool = True,
    **options: Any,
) -> ClosedLoop:
    """At each step solve `problem` from the state reached, and apply its first control.

    The whole loop is one `lax.scan` over a `Controller`. Within each solve t counts from 0, and
    bounds stay as they are, so whatever moves with time belongs in `params`. After a failed solve
    the step follows the last good plan; `status` shows where.

    Args:
        problem: one window, from the first state.
        guess: controls for the first window.
        steps: how many controls to apply.
        forecast: `k -> params` for the window that starts at step k. Default: `problem.params`.
        actual: `k -> params` under which step k really happens, as t = 0. Default: the forecast.
        warm_start: whether to start each solve from the last, shifted, multipliers included.
        **options: passed to `Controller`, and on to `solve`, whose defaults hold.
    """
    predicted = forecast or (lambda k: problem.params)
    real, first_window = actual or predicted, problem.replace(params=predicted(jnp.int32(0)))
    options = {"max_iterations": MAX_ITERATIONS, "use_unfinished": False} | options
    controller = Controller(first_window, guess, warm_start=warm_start, **options)

    def step(
        carry: tuple[PyTree, Solution], k: Array
    ) -> tuple[tuple[PyTree, Solution], ClosedLoop]:
        x, previous = carry
        command, plan = controller.step(previous, x, forecast and forecast(k))
        world = program_of(
            with_fixed_params(problem.replace(initial_state=x, params=real(k)), plan), plan.controls
        )
        state, control, t = world.shapes.state, world.shapes.control, jnp.int32(0)
        here, p = state.flatten(x, world.dtype), control.flatten(command.control, world.dtype)
        low, high = world.control_bounds(here, t)  # The real ones may differ from the forecast's.
        p = jnp.where(p < low, low, jnp.where(p > high, high, p))
        v = jnp.concatenate([here, p])
        reached = state.unflatten(world.transition(v, t))
        return (reached, plan), ClosedLoop(
            reached, control.unflatten(p), world.loss(v, t), *command[1:]
        )

    start = controller.start()
    first = jax.tree.map(
        lambda rows, x: jnp.zeros_like(rows[0]) + x, start.states, initial_state_of(first_window)
    )
    run = lax.scan(
        step, (first, start), jnp.arange(positive_count("steps", steps), dtype=jnp.int32)
    )[1]
    states = jax.tree.map(lambda x, rows: jnp.concatenate([x[None], rows]), first, run.states)
    return run._replace(states=states, objective=run.objective.sum())


def _shift(solution: Solution) -> Solution:
    """One step later, with the last step repeated."""

    def later(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda rows: jnp.concatenate([rows[1:], rows[-1:]]), tree)

    multipliers = Multipliers(
        (name, values if name.startswith(("terminal", "free")) else later(values))
        for name, values in solution.multipliers.items()
    )
    moved = {
        name: later(getattr(solution, name))
        for name in ("states", "controls", "costates", "free_costates")
    }
    return dataclasses.replace(solution, multipliers=multipliers, **moved)
