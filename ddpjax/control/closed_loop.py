"""A controller in a simulated world."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..flat.assembly import assemble
from ..problem import Problem, positive_count
from ..solution import Solution
from ..status import Status
from ..tracing.blueprint import initial_state_of, split
from ..tracing.run_time_indices import depends_on_bad_index
from .controller import Controller, clip_control, follow_plan, remember
from .simulation import with_fixed_params

PyTree = Any


class ClosedLoop(NamedTuple):
    """What `receding_horizon` returns.

    Attributes:
        states: the steps + 1 states that were reached.
        controls: the control applied at each step.
        objective: the sum of the losses that were incurred, with no terminal loss.
        status: of each step's `Command`.
        iterations: of each step's `Command`.
        violation: of each step's `Command`.
    """

    states: PyTree
    controls: PyTree
    objective: Array
    status: Array
    iterations: Array
    violation: Array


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

    The whole loop is one `lax.scan` over a `Controller`. Within each solve t counts from 0, so
    whatever moves with time, bounds included, must be a function of `params`.

    Args:
        problem: one window, from the first state.
        guess: controls for the first window.
        steps: how many controls to apply.
        forecast: `k -> params` for the window that starts at step k. Default: `problem.params`.
        actual: `k -> params` under which step k really happens, as t = 0. Default: the forecast.
        warm_start: whether to start each solve from the last, shifted, multipliers included.
        **options: passed to `Controller`, and on to `solve`.
    """
    predicted = forecast or (lambda k: problem.params)
    real, first_window = actual or predicted, problem.replace(params=predicted(jnp.int32(0)))
    counted = jnp.arange(positive_count("steps", steps), dtype=jnp.int32)
    is_misread = jnp.zeros(steps, bool)
    for name, params_at in (("forecast", forecast), ("actual", actual)):
        if params_at is not None:
            is_misread |= _find_short_series(name, params_at, counted)
    controller = Controller(first_window, guess, warm_start=warm_start, **options)

    def step(
        carry: tuple[PyTree, Solution], k: Array
    ) -> tuple[tuple[PyTree, Solution], ClosedLoop]:
        x, previous = carry
        command, plan = controller.step(previous, x, forecast and forecast(k))
        window = follow_plan(problem.replace(initial_state=x, params=real(k)), previous)
        world, stated = assemble(*split(with_fixed_params(window, plan), plan.controls))
        control, here, t = world.shapes.control, stated.initial_state, jnp.int32(0)
        # The real bounds may differ from the forecast's.
        p = clip_control(
            control.flatten(command.control, world.dtype), *world.control_bounds(here, t)
        )
        v, applied = jnp.concatenate([here, p]), control.unflatten(p)
        reached = world.shapes.unflatten_states(world.transition(v, t))
        return (reached, remember(plan, applied)), ClosedLoop(
            reached, applied, world.loss(v, t), *command[1:]
        )

    start = controller.start()
    first = jax.tree.map(
        lambda rows, x: jnp.zeros_like(rows[0]) + x, start.states, initial_state_of(first_window)
    )
    run = lax.scan(step, (first, start), counted)[1]
    states = jax.tree.map(lambda x, rows: jnp.concatenate([x[None], rows]), first, run.states)
    status = jnp.where(is_misread, jnp.int32(Status.OUT_OF_RANGE), run.status)
    return run._replace(states=states, objective=run.objective.sum(), status=status)


def _find_short_series(name: str, params_at: Callable[[Array], PyTree], steps: Array) -> Array:
    """The steps at which it reads past an end. Where that is known at once, it is an error."""
    closed = jax.make_jaxpr(params_at)(steps[0])
    found = jax.vmap(lambda k: depends_on_bad_index(closed.jaxpr, closed.consts, k))(steps)
    if not isinstance(found, jax.core.Tracer) and found.any():
        raise ValueError(
            f"{name} uses an index that is out of range at k = {int(found.argmax())}. JAX would "
            "repeat the last value in silence. The series must reach to the end of the last "
            "window: lengthen it, or take fewer steps."
        )
    return found
