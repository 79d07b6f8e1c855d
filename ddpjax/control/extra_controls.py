"""Controls that a helper adds to the user's, such as the amounts by which limits are missed."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..problem import Problem, as_arrays
from ..tracing.blueprint import initial_state_of
from ..tracing.restatement import Function, Softened, add_rows

PyTree = Any


class ExtraControl(NamedTuple):
    guess: Array  # (steps, entries)
    low: Any
    high: Any
    cost: Callable[[Array], Array]


@dataclasses.dataclass(frozen=True, eq=False)
class OnOwnControl:
    """One of the user's stage functions, which never sees the extra controls."""

    function: Function

    def __call__(self, x: PyTree, p: Softened, *rest: Any) -> Any:
        return self.function(x, p.control, *rest)


def make_room(problem: Problem, guess: PyTree) -> tuple[Problem, Softened]:
    """With controls that are `Softened`, if they are not yet."""
    if isinstance(guess, Softened):
        return problem, guess
    changes: dict[str, Any] = {
        name: OnOwnControl(function)
        for name in ("loss", "transition", "inequality", "equality")
        if (function := getattr(problem, name)) is not None
    }
    changes["control_bounds"] = _map_bounds(problem, lambda side, _: Softened(side, {}))
    return problem.replace(**changes), Softened(as_arrays(guess), {})


def add_controls(
    problem: Problem, guess: Softened, extra: dict[str, ExtraControl], rows: dict[str, Function]
) -> tuple[Problem, Softened]:
    """To what `make_room` gave. The `rows` join its inequality."""

    def loss(x: PyTree, p: Softened, *rest: Any) -> Array:
        costs = (one.cost(p.violation[name]) for name, one in extra.items())
        return sum(costs, problem.loss(x, p, *rest))

    def widen(side: Softened, is_high: int) -> Softened:
        more = {name: one.high if is_high else one.low for name, one in extra.items()}
        return side._replace(violation=side.violation | more)

    inequality = add_rows(problem.inequality, rows) if rows else problem.inequality
    first = guess.violation | {name: one.guess for name, one in extra.items()}
    return (
        problem.replace(
            loss=loss, inequality=inequality, control_bounds=_map_bounds(problem, widen)
        ),
        guess._replace(violation=first),
    )


def evaluate_at_guess(problem: Problem, guess: Softened, function: Function) -> PyTree:
    """A stage function at every step, from the initial state."""
    x = jax.tree.map(lambda leaf: jnp.asarray(leaf) * 1.0, initial_state_of(problem))
    params = [] if problem.params is None else [problem.params]
    steps = jnp.arange(problem.steps, dtype=jnp.int32)
    return jax.vmap(lambda p, t: function(x, p, t, *params))(guess, steps)


def _map_bounds(problem: Problem, change: Callable[[Any, int], Any]) -> Any:
    def change_both(pair: Any) -> tuple[Any, Any]:
        return change(pair[0], 0), change(pair[1], 1)

    if callable(bounds := problem.control_bounds):
        return lambda *at: change_both(bounds(*at))
    return change_both(bounds or (None, None))
