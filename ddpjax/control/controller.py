"""Model predictive control: plan again from each measured state."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..arguments import match_params, shaped_as, with_float_params
from ..execution.control_flow import select
from ..export import Exported, write_c
from ..flat.assembly import assemble
from ..problem import Problem, as_arrays, positive_count
from ..request import MAX_ITERATIONS, build_request
from ..solution import Multipliers, Solution
from ..solve import blank_solution
from ..status import Status
from ..storage import archive
from ..storage.portable import Portable, convert
from ..storage.trees import register_record
from ..tracing.blueprint import initial_state_of
from ..tracing.params import entry
from ..tracing.restatement import get_own_control
from ..tree import Tree
from .replanning import Effort, replan

PyTree = Any


@register_record
class Command(NamedTuple):
    """What one step of a `Controller` gives.

    Attributes:
        control: to apply now; within the control bounds.
        status: `CONVERGED` as a rule. `RELAXED` says that no plan keeps the limits, and that this
            one breaks them least. Any other is that of a solve that did not finish.
        iterations: of all the step's solves together.
        violation: the most by which the plan breaks any limit, in that limit's units, and 0 if it
            breaks none. It is NaN if no plan was found, as for a state that is NaN. The control
            then comes from the last plan, and nothing is known of its effect.
    """

    control: PyTree
    status: Array
    iterations: Array
    violation: Array


class Controller:
    """Model predictive control for real time.

    `step` is compiled once. It solves from the last plan, shifted. If that fails, it starts again
    from `guess`. If no plan keeps the limits, it finds the one that breaks them least. The
    functions are traced once, so whatever changes belongs in `params`.

    Args:
        problem: one window.
        guess: controls for the first window, or its `Solution`.
        max_iterations: for the solve from the last plan. A plan that is not finished by then is
            used if it keeps the limits, and goes on improving in the next steps (Diehl, Bock and
            Schlöder 2005). By default each step is solved to the end.
        recovery_iterations: for each further solve of a step that fails. With 0 there are none,
            and a step never exceeds `max_iterations`; then watch `Command.violation`.
        use_unfinished: if False, reaching `max_iterations` counts as a failure.
        warm_start: if False, each solve starts from `guess`.
        **options: passed to `solve`.

    Examples:
        >>> import ddpjax, jax.numpy as jnp
        >>> problem = ddpjax.Problem(lambda x, p, t: x @ x + p @ p, lambda x, p, t: x + p, [1.], 20)
        >>> controller = ddpjax.Controller(problem, jnp.zeros((20, 1)))
        >>> command, plan = controller.step(controller.start(), jnp.array([2.0]))
        >>> round(float(command.control[0]), 3)
        -1.236
    """

    def __init__(
        self,
        problem: Problem,
        guess: PyTree | Solution,
        max_iterations: int | None = None,
        *,
        recovery_iterations: int = MAX_ITERATIONS,
        use_unfinished: bool = True,
        warm_start: bool = True,
        **options: Any,
    ):
        if isinstance(problem.horizon, Tree):
            raise TypeError("A plan on a Tree cannot be shifted. Call solve at each step.")
        if max_iterations is not None:
            max_iterations = positive_count("max_iterations", max_iterations, least=0)
        recovery_iterations = positive_count("recovery_iterations", recovery_iterations, least=0)
        effort = Effort(max_iterations, recovery_iterations, use_unfinished, warm_start)
        options["max_iterations"] = max(max_iterations or 0, recovery_iterations, MAX_ITERATIONS)
        self._defaults = defaults = _build_defaults(problem, guess, options)

        def step(given: dict[str, Any]) -> tuple[Command, Solution]:
            window = problem.replace(initial_state=given["state"], params=given["params"].joined())
            return _step(window, given["plan"], defaults["plan"].controls, effort, options)

        self._step: Callable[[dict[str, Any]], Any] = jax.jit(step)
        self._exported = _prepare_export(self._step, defaults, problem.steps)

    def start(self) -> Solution:
        """The `plan` for the first step."""
        return self._defaults["plan"]

    def step(
        self, plan: Solution, state: PyTree, params: PyTree = None
    ) -> tuple[Command, Solution]:
        """The command for this `state`, and the `plan` to pass to the next step.

        `params` replaces the problem's own; of a dict, some keys suffice. Both are converted to
        the problem's dtypes, so that a float32 sensor compiles nothing anew. Works under `jit`,
        `vmap` and `lax.scan`.
        """
        like = self._defaults
        state = shaped_as("state", state, like["state"])
        given = {"state": state, "params": match_params(params, like["params"])}
        if not isinstance(self._step, Portable):  # That converts them in its own precision.
            given = jax.tree.map(_convert_float, given, {name: like[name] for name in given})
        return self._step(given | {"plan": plan})

    def save(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Write it to one file, as `CompiledSolver.save` does."""
        step = self._step
        if not isinstance(step, Portable):
            step = Portable.compile(step, self._defaults)
        archive.save(path, "Controller", step, force)

    def export_c(self, folder: str | os.PathLike[str], force: bool = False) -> None:
        """Write solver.h and solver.c, as `CompiledSolver.export_c` does, and `solver_step`."""
        write_c(folder, self._exported, force)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Controller":
        """It needs none of the problem's functions. The file is code: load only what you trust."""
        step = archive.load(path, "Controller")
        vars(controller := cls.__new__(cls)).update(
            _step=step, _defaults=step.defaults, _exported=None
        )
        return controller


def _prepare_export(step: Callable[..., Any], own: dict[str, Any], steps: int) -> Exported:
    def prepend(first: PyTree, shifted: PyTree) -> PyTree:
        return jax.tree.map(
            lambda row, rows: jnp.concatenate([row[None], rows[:-1]]), first, shifted
        )

    def run(given: dict[str, Any]) -> dict[str, Any]:
        state, plan = given["initial_state"], given["plan"]
        cold = dataclasses.replace(
            plan, controls=given["guess"], status=jnp.int32(Status.NON_FINITE)
        )
        params = dataclasses.replace(own["params"], arrays=jax.tree.leaves(given["params"]))
        command, plan = step(
            {"plan": select(given["has_guess"], cold, plan), "state": state, "params": params}
        )
        return {
            "plan": plan,
            "objective": plan.objective,
            "states": prepend(state, plan.states),
            "controls": prepend(command.control, plan.controls),
            "params": plan.held_params or params,
            "status": command.status,
            "iterations": command.iterations,
            "violation": command.violation,
        }

    defaults = {
        "plan": own["plan"],
        "initial_state": own["state"],
        "params": own["params"].with_arrays_alone(),
        "guess": own["plan"].controls,
        "has_guess": False,
    }
    return Exported(run, defaults, steps, jax.enable_x64.value)


def _convert_float(leaf: Any, like: Any) -> Any:
    dtype = jnp.result_type(like)
    return convert(leaf, dtype) if jnp.issubdtype(dtype, jnp.floating) else leaf


def _build_defaults(problem: Problem, guess: PyTree | Solution, options: Any) -> dict[str, Any]:
    """The arguments of a step, with the first plan."""
    blank = blank_solution(problem, guess, **options)
    params = with_float_params(problem, blank)
    plan = dataclasses.replace(
        blank, history=None, held_params=params if problem.free_params else None
    )
    if isinstance(guess, Solution):
        names = ["states", "controls", "costates", "multipliers", "status", "free_costates"]
        names += ["held_params"] * bool(problem.free_params)
        given = dataclasses.replace(plan, **{name: getattr(guess, name) for name in names})
    else:
        # After a solve that was not finite, the next starts from the controls alone.
        given = dataclasses.replace(
            plan, controls=as_arrays(guess), status=jnp.int32(Status.NON_FINITE)
        )
    plan = jax.tree.map(_convert_float, shaped_as("guess", given, plan), plan)
    if not callable(previous := problem.previous_control):
        previous = jax.tree.map(lambda leaf: convert(leaf, blank.objective.dtype), previous)
        plan = dataclasses.replace(plan, previous_control=previous)
    state = jax.tree.map(
        lambda leaf: convert(leaf, blank.objective.dtype), initial_state_of(problem)
    )
    return {
        "plan": plan,
        "state": state,
        "params": params,
    }


def _step(
    window: Problem, previous: Solution, guess: PyTree, effort: Effort, options: dict[str, Any]
) -> tuple[Command, Solution]:
    request = build_request(window := follow_plan(window, previous), previous, **options)
    solution, _, violation, iterations = replan(request, guess, effort)
    if not window.free_params:
        solution = dataclasses.replace(solution, held_params=None)
    solution = dataclasses.replace(solution, previous_control=previous.previous_control)
    plan = select(jnp.isnan(violation), previous, solution)
    program, stated = assemble(request.blueprint, request.data)
    shapes, dtype = program.shapes, program.dtype
    chosen = shapes.free.flatten([entry(plan.params, path) for path in shapes.free_paths], dtype)
    x = jnp.concatenate([stated.initial_state[: shapes.state.size], chosen])
    p = shapes.control.flatten(plan.controls, dtype, (program.horizon,))[0]
    control = shapes.control.unflatten(clip_control(p, *program.control_bounds(x, jnp.int32(0))))
    return Command(control, solution.status, iterations, violation), remember(_shift(plan), control)


def follow_plan(window: Problem, plan: Solution) -> Problem:
    """With the last command as its previous control."""
    if plan.previous_control is None:
        return window
    return window.replace(previous_control=plan.previous_control)


def remember(plan: Solution, applied: PyTree) -> Solution:
    if plan.previous_control is None:
        return plan
    return dataclasses.replace(plan, previous_control=get_own_control(applied))


def clip_control(p: Array, low: Array, high: Array) -> Array:
    """Unlike `jnp.clip`, it keeps the whole derivative at a bound, and passes over a NaN bound."""
    return jnp.where(p < low, low, jnp.where(p > high, high, p))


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
