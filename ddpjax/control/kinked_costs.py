"""Convex costs with kinks, stated exactly: a control lies above every line, and is charged for."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..problem import Problem, as_arrays
from ..tracing.restatement import Function, Softened, flatten
from .extra_controls import ExtraControl, add_controls, evaluate_at_guess, make_room

PyTree = Any

_ROUNDING = 1e-9  # of the steepest slope, by which a slope may fall


def with_absolute_cost(
    problem: Problem, guess: PyTree, term: Function, weight: Any = 1.0
) -> tuple[Problem, Softened]:
    """`problem` and its guess, with Σ weight · |term(x, p, t)| added to each step's loss.

    The new control is a pair, as after `with_soft_constraints`: `solution.controls.control` holds
    the old one. `weight` is one number, or one for each entry of the term.

    Examples:
        >>> import ddpjax, jax.numpy as jnp
        >>> problem = ddpjax.Problem(lambda x, p, t: (p[0] - 2) ** 2, lambda x, p, t: x, [0.0], 1)
        >>> both = ddpjax.with_absolute_cost(problem, jnp.zeros((1, 1)), lambda x, p, t: p)
        >>> round(float(ddpjax.solve(*both).controls.control[0, 0]), 3)
        1.5
    """
    if not isinstance(weight := as_arrays(weight), jax.core.Tracer) and not (
        np.isfinite(weight).all() and np.min(weight) >= 0
    ):
        raise ValueError(f"weight must be finite and at least 0, but is {weight}.")
    slopes = jnp.stack([jnp.ravel(weight), -jnp.ravel(weight)])
    return _add_highest_line(problem, guess, term, slopes, 0 * slopes)


def with_piecewise_linear_cost(
    problem: Problem, guess: PyTree, term: Function, points: Any, costs: Any
) -> tuple[Problem, Softened]:
    """As `with_absolute_cost`, for the cost `jnp.interp(term, points, costs)` of each entry.

    The cost must be convex, so that its slopes never fall. Beyond the points it goes on straight.

    Examples:
        >>> import ddpjax, jax.numpy as jnp
        >>> problem = ddpjax.Problem(lambda x, p, t: -3 * p[0], lambda x, p, t: x, [0.0], 1)
        >>> both = ddpjax.with_piecewise_linear_cost(
        ...     problem, jnp.zeros((1, 1)), lambda x, p, t: p, [0, 2, 3], [0, 2, 7]
        ... )
        >>> round(float(ddpjax.solve(*both).controls.control[0, 0]), 3)
        2.0
    """
    points, costs = as_arrays(points), as_arrays(costs)
    if np.ndim(points) != 1 or np.shape(points) != np.shape(costs) or len(points) < 2:
        raise ValueError(
            "points and costs need the same length, of at least 2, but have the shapes "
            f"{np.shape(points)} and {np.shape(costs)}."
        )
    if not any(isinstance(one, jax.core.Tracer) for one in (points, costs)):
        _check_convex(np.asarray(points, float), np.asarray(costs, float))
    slopes = jnp.diff(costs) / jnp.diff(points)
    offsets = costs[:-1] - slopes * points[:-1]
    # Under `jit` a table cannot be refused, and so one that is not convex fails the solve.
    slack = max(_ROUNDING, 10 * float(jnp.finfo(slopes.dtype).eps)) * jnp.abs(slopes).max()
    offsets = jnp.where((jnp.diff(slopes) >= -slack).all(), offsets, jnp.nan)
    return _add_highest_line(problem, guess, term, slopes[:, None], offsets[:, None])


def _check_convex(points: np.ndarray, costs: np.ndarray) -> None:
    if not np.isfinite([points, costs]).all() or (np.diff(points) <= 0).any():
        raise ValueError("points and costs must be finite, and points must increase strictly.")
    slopes = np.diff(costs) / np.diff(points)
    for i in np.flatnonzero(np.diff(slopes) < -_ROUNDING * np.abs(slopes).max()):
        raise ValueError(
            f"The cost is not convex: at {points[i + 1]:g} its slope falls from {slopes[i]:g} to "
            f"{slopes[i + 1]:g}. For a smooth curve through such a table, use ddpjax.lookup_table."
        )


def _add_highest_line(
    problem: Problem, guess: PyTree, term: Function, slopes: Array, offsets: Array
) -> tuple[Problem, Softened]:
    """`slopes` and `offsets` are (lines, entries or 1)."""
    problem, guess = make_room(problem, guess)
    name = f"cost_{1 + sum(name.startswith('cost_') for name in guess.violation)}"

    def evaluate_lines(x: PyTree, p: Softened, *rest: Any) -> Array:
        values = flatten(term(x, p.control, *rest))[None]
        return (slopes * values + offsets).astype(jnp.result_type(float, values.dtype))

    def exceed(x: PyTree, p: Softened, *rest: Any) -> Array:
        return evaluate_lines(x, p, *rest) - p.violation[name][None]

    first = jax.lax.stop_gradient(evaluate_at_guess(problem, guess, evaluate_lines).max(1))
    extra = ExtraControl(jnp.nan_to_num(first, posinf=0), None, None, jnp.sum)
    return add_controls(problem, guess, {name: extra}, {name: exceed})
