"""Constraints that may be missed at a cost."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..problem import Problem, as_arrays
from ..tracing.blueprint import split
from ..tracing.restatement import (
    CONTROL_CHANGE,
    Extended,
    Function,
    Softened,
    add_rows,
    as_rows,
    exceed_bounds,
    flatten,
    miss_end,
    reach_state,
)
from ..tree import Tree
from .extra_controls import ExtraControl, add_controls, evaluate_at_guess, make_room

PyTree = Any

_FUNCTIONS = ("inequality", "equality", "terminal_inequality", "terminal_equality")
_EQUALITIES = ("equality", "terminal_equality", "terminal_state")


class Penalty(NamedTuple):
    """The cost `linear` · v + `quadratic` · v² of missing a constraint by v.

    Each is one number, or one for each entry. An entry that is infinite in either stays hard.
    """

    linear: Any = 0.0
    quadratic: Any = 0.0


def with_soft_constraints(
    problem: Problem, guess: PyTree, **penalties: Any
) -> tuple[Problem, Softened]:
    """`problem` and its guess, with constraints that may be missed at a cost.

    A linear penalty is exact: where it exceeds a constraint's multiplier, the constraint holds as
    if it were hard (Nocedal and Wright 2006, theorem 17.3). The new control is a pair:
    `solution.controls.control` holds the old one, and `.violation[name]` each step's misses.

    Args:
        problem: any problem.
        guess: its controls.
        **penalties: for any of `state_bounds`, `inequality`, `equality`, `terminal_state`,
            `terminal_inequality`, `terminal_equality` and `control_change`: the cost of a unit,
            one for each entry, or a `Penalty`. An infinite cost keeps that entry hard.

    Examples:
        >>> import ddpjax, jax.numpy as jnp
        >>> problem = ddpjax.Problem(
        ...     lambda x, p, t: p @ p, lambda x, p, t: x + p, [0.0], 2,
        ...     control_bounds=(-1, 1), terminal_state=[3.0],
        ... )
        >>> guess = jnp.zeros((2, 1))
        >>> soft, guess = ddpjax.with_soft_constraints(problem, guess, terminal_state=100)
        >>> round(float(ddpjax.solve(soft, guess).controls.violation["terminal_state"][-1, 0]), 2)
        1.0
    """
    problem, guess = make_room(problem, guess)
    dtype, sizes = split(problem, guess)[0].shapes.dtype, _count_entries(problem, guess)
    if not penalties or penalties.keys() - sizes.keys():
        raise TypeError(
            f"with_soft_constraints got penalties for {sorted(penalties)}, but needs one for at "
            f"least one of this problem's constraints: {sorted(sizes)}."
        )
    soft, extra = problem, {}
    rows: dict[str, Function] = {}
    for name, given in penalties.items():
        penalty, is_hard = _check_penalty(name, given, sizes[name])
        extra[name] = _price_violation(
            penalty, is_hard, jnp.zeros((problem.steps, sizes[name]), dtype)
        )
        if name != CONTROL_CHANGE:  # Its rows come with the state that they need.
            # A hard equality stays one, since two inequalities would leave no interior.
            is_known = name in _EQUALITIES and isinstance(is_hard, np.ndarray)
            stays = is_hard if is_known else np.zeros(sizes[name], bool)
            rows[f"soft_{name}"] = functools.partial(_exceed_violation, problem, name, stays)
            soft = _keep_entries(soft, name, stays)
    return add_controls(soft, guess, extra, rows)


def _count_entries(problem: Problem, guess: Softened) -> dict[str, int]:
    """Of each constraint that the user has stated."""
    names = [*_FUNCTIONS, "state_bounds", "terminal_state"]
    stated = [name for name in names if getattr(problem, name) is not None]

    def measure(x: PyTree, p: Softened, *rest: Any) -> dict[str, Array | None]:
        found = {name: _measure_excess(problem, name, x, p, *rest) for name in stated}
        is_limited = problem.change_bounds is not None and CONTROL_CHANGE not in p.violation
        return found | {CONTROL_CHANGE: flatten(p.control) if is_limited else None}

    shapes = jax.eval_shape(lambda: evaluate_at_guess(problem, guess, measure))
    return {name: one.shape[-1] for name, one in shapes.items() if one is not None}


def _check_penalty(name: str, given: Any, size: int) -> tuple[Penalty, Any]:
    """With an entry for each, and which of those are hard."""
    parts = [as_arrays(one) for one in (given if isinstance(given, Penalty) else Penalty(given))]
    is_traced = any(isinstance(one, jax.core.Tracer) for one in parts)
    xp: Any = jnp if is_traced else np
    if any(np.size(one) not in (1, size) for one in parts):
        raise ValueError(
            f"The penalty for {name} must be one number, or one for each entry ({size}), "
            f"but is {given}."
        )
    linear, quadratic = (xp.broadcast_to(xp.ravel(one) * 1.0, size) for one in parts)
    if not is_traced and not ((linear >= 0) & (quadratic >= 0) & (linear + quadratic > 0)).all():
        raise ValueError(f"The penalty for {name} must be positive, but is {given}.")
    is_hard = xp.isinf(linear + quadratic)
    return Penalty(xp.where(is_hard, 0, linear), xp.where(is_hard, 0, quadratic)), is_hard


def _price_violation(penalty: Penalty, is_hard: Any, guess: Array) -> ExtraControl:
    is_linear = isinstance(penalty.quadratic, np.ndarray) and not penalty.quadratic.any()

    def cost(missed: Array) -> Array:
        price = penalty.linear if is_linear else penalty.linear + penalty.quadratic * missed
        return (price * missed).sum()

    # A square alone needs no bound at 0, where it would be active with no multiplier.
    low = jnp.where(is_hard | (penalty.linear > 0), 0, -jnp.inf)
    return ExtraControl(guess, low, jnp.where(is_hard, 0, jnp.inf), cost)


def _measure_excess(problem: Problem, name: str, *at: Any) -> Array | None:
    """(sides, entries): what is positive where this constraint is missed."""
    _, _, t, *params = at
    if name == "state_bounds":
        return exceed_bounds(problem, name, reach_state(problem, *at), t, *params)
    if name.startswith("terminal"):
        at = reach_state(problem, *at), *params
    if (own := as_rows(_get_function(problem, name)(*at)).own) is None:
        return None
    return jnp.stack([flatten(own), -flatten(own)] if name in _EQUALITIES else [flatten(own)])


def _exceed_violation(problem: Problem, name: str, stays: np.ndarray, *at: Any) -> Array:
    _, p, t, *_ = at
    applies = ~stays
    if name.startswith("terminal"):
        last = problem.horizon.leaves if isinstance(problem.horizon, Tree) else [problem.steps - 1]
        applies = applies & jnp.asarray(np.isin(np.arange(problem.steps), last))[t]
    excess = _measure_excess(problem, name, *at) - p.violation[name][None]
    return jnp.where(applies[None], excess, -1)


def _get_function(problem: Problem, name: str) -> Function:
    return (
        functools.partial(miss_end, problem) if name == "terminal_state" else getattr(problem, name)
    )


def _keep_entries(problem: Problem, name: str, stays: np.ndarray) -> Problem:
    """Of one of the user's constraints. What helpers have added to it stays too."""
    function = _get_function(problem, name)

    def keep(*at: Any) -> Array:
        return flatten(as_rows(function(*at)).own)[stays]

    kept: Function | None = keep if stays.any() else None
    if name == "terminal_state" and kept:
        ends = add_rows(problem.terminal_equality, {name: keep})
        return problem.replace(terminal_state=None, terminal_equality=ends)
    if isinstance(function, Extended):
        kept = Extended(kept, function.added)
    return problem.replace(**{name: kept})
