"""A problem in the terms that the solver knows: limits that are arrays, and no change of control.

    a limit that reads a free parameter   →  a constraint
    a cost or limit on pₜ − pₜ₋₁          →  the previous control joins the state

Users see neither. Their own state comes first in the flat one, and results are cut to it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..problem import FUNCTIONS, Problem, as_arrays, as_pair
from .jaxprs import dependence
from .layout import Layout
from .params import entry, free_entries, with_entries

PyTree = Any
Function = Callable[..., Any]

CONTROL_CHANGE = "control_change"


class Remembered(NamedTuple):
    """The solver's state, where the change of the control counts."""

    state: PyTree
    previous: PyTree


class Softened(NamedTuple):
    """The control of a problem `with_soft_constraints`, or with a cost that has kinks."""

    control: PyTree
    violation: dict[str, Array]


class Rows(NamedTuple):
    """What a constraint function returns once helpers have added to it."""

    own: PyTree  # None if the user has no such constraint
    added: dict[str, PyTree]  # by the names of their multipliers


def get_own_control(p: PyTree) -> PyTree:
    return p.control if isinstance(p, Softened) else p


def as_rows(found: PyTree) -> Rows:
    return found if isinstance(found, Rows) else Rows(found, {})


@dataclasses.dataclass(frozen=True, eq=False)
class Extended:
    """A constraint function of the user's, if there is one, with rows that helpers have added."""

    own: Function | None
    added: dict[str, Function]

    def __call__(self, *at: Any) -> Rows:
        own, earlier = as_rows(None if self.own is None else self.own(*at))
        return Rows(own, earlier | {name: one(*at) for name, one in self.added.items()})


def add_rows(function: Function | None, added: dict[str, Function]) -> Extended:
    if isinstance(function, Extended):
        return Extended(function.own, function.added | added)
    return Extended(function, added)


def flatten(tree: PyTree) -> Array:
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(as_arrays(tree))])


def evaluate(problem: Problem, name: str, *params: PyTree) -> PyTree:
    """A field that may be a function of params: these, or else the problem's."""
    if not callable(value := getattr(problem, name)):
        return value
    if problem.params is None:
        raise TypeError(f"{name} is a function of params, but the problem has no params.")
    if (value := value(*params or (problem.params,))) is None:
        raise TypeError(f"{name} returned None. Is a `return` missing?")
    return as_pair(name, value) if name.endswith("bounds") else as_arrays(value)


def reach_state(problem: Problem, x: PyTree, *rest: Any) -> PyTree:
    """The transition, which may give a list for an array."""
    reached = problem.transition(x, *rest)
    is_listed = Layout.of(x).is_array and isinstance(reached, tuple | list)
    return jnp.asarray(reached) if is_listed else reached


def exceed_bounds(problem: Problem, name: str, values: PyTree, t: Array, *params: PyTree) -> Array:
    """(2, size): how far `values` lie below the low bound of step t, and above the high one."""
    layout, flat = Layout.of(values), flatten(values)
    low, high = (
        layout.broadcast(name, side, flat.dtype, (problem.steps,), absent)[t]
        for side, absent in zip(evaluate(problem, name, *params), (-np.inf, np.inf), strict=True)
    )
    return jnp.stack([low - flat, flat - high])


def miss_end(problem: Problem, x: PyTree, *params: PyTree) -> PyTree:
    """x − terminal_state."""
    layout, flat, name = Layout.of(x), flatten(x), "terminal_state"
    wanted = layout.broadcast(name, evaluate(problem, name, *params), flat.dtype, (), np.nan)
    return layout.unflatten(flat - wanted)


def restate(problem: Problem) -> Problem:
    """Its limits may still be functions of params, but not of free ones."""
    if _reads_free_params(problem, "state_bounds"):
        problem = _constrain_states(problem)
    is_remembering = problem.previous_control is not None
    if is_remembering or _reads_free_params(problem, "terminal_state"):
        problem = constrain_end(problem)
    return _remember_control(problem) if is_remembering else problem


def with_limits_as_arrays(problem: Problem) -> Problem:
    names = [
        name for name in ("state_bounds", "terminal_state") if callable(getattr(problem, name))
    ]
    return (
        problem.replace(**{name: evaluate(problem, name) for name in names}) if names else problem
    )


def _reads_free_params(problem: Problem, name: str) -> bool:
    if not callable(getattr(problem, name)) or not problem.free_params:
        return False
    paths = [path for path, _ in free_entries(problem.free_params)]
    jaxpr = jax.make_jaxpr(
        lambda free: evaluate(problem, name, with_entries(problem.params, paths, free))
    )([entry(problem.params, path) for path in paths]).jaxpr
    return any(dependence(jaxpr, [frozenset(["free"])] * len(jaxpr.invars)))


def _constrain_states(problem: Problem) -> Problem:
    def exceed(x: PyTree, p: PyTree, t: Array, params: PyTree) -> tuple[PyTree, ...]:
        reached = reach_state(problem, x, p, t, params)
        sides = exceed_bounds(problem, "state_bounds", reached, t, params)
        return tuple(map(Layout.of(reached).unflatten, sides))

    inequality = add_rows(problem.inequality, {"state_bounds": exceed})
    return problem.replace(state_bounds=None, inequality=inequality)


def constrain_end(problem: Problem) -> Problem:
    """With any terminal state as a terminal equality."""
    if problem.terminal_state is None:
        return problem
    added: dict[str, Function] = {"terminal_state": functools.partial(miss_end, problem)}
    return problem.replace(
        terminal_state=None, terminal_equality=add_rows(problem.terminal_equality, added)
    )


def _remember_control(problem: Problem) -> Problem:
    def on_state(function: Function, x: Remembered, *rest: Any) -> Any:
        return function(x.state, *rest)

    def find_change(x: Remembered, p: PyTree) -> PyTree:
        if (given := Layout.of(x.previous)) != (own := Layout.of(get_own_control(p))):
            raise ValueError(f"previous has shape {given}, but one control has {own}.")
        return jax.tree.map(jnp.subtract, get_own_control(p), x.previous)

    def loss(x: Remembered, p: PyTree, *rest: Any) -> Array:
        change, cost = find_change(x, p), problem.change_loss
        return problem.loss(x.state, p, *rest) + (0 if cost is None else cost(change))

    def transition(x: Remembered, p: PyTree, *rest: Any) -> Remembered:
        return Remembered(reach_state(problem, x.state, p, *rest), get_own_control(p))

    def exceed(x: Remembered, p: PyTree, t: Array, *params: PyTree) -> Array:
        rows = exceed_bounds(problem, "change_bounds", find_change(x, p), t, *params)
        allowed = p.violation.get(CONTROL_CHANGE) if isinstance(p, Softened) else None
        return rows if allowed is None else rows - allowed[None]

    def start(*params: PyTree) -> Remembered:
        return Remembered(*(evaluate(problem, name, *params) for name in starts))

    def bound_states(*params: PyTree) -> tuple[Remembered, ...]:
        return tuple(Remembered(side, None) for side in evaluate(problem, "state_bounds", *params))

    starts = "initial_state", "previous_control"
    changes: dict[str, Any] = {
        name: functools.partial(on_state, function)
        for name in (*FUNCTIONS, "control_bounds")
        if callable(function := getattr(problem, name))
    }
    changes |= dict.fromkeys(("previous_control", "change_loss", "change_bounds"))
    changes |= {"loss": loss, "transition": transition}
    is_moving = any(callable(getattr(problem, name)) for name in starts)
    changes["initial_state"] = start if is_moving else start()
    if problem.state_bounds is not None:
        changes["state_bounds"] = bound_states if callable(problem.state_bounds) else bound_states()
    if problem.change_bounds is not None:
        changes["inequality"] = add_rows(changes.get("inequality"), {CONTROL_CHANGE: exceed})
    return problem.replace(**changes)
