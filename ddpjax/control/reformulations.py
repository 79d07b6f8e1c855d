"""Costs and limits that reach beyond one instant: the change of a control, and an integral."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..problem import Problem, as_pair
from ..tracing.restatement import get_own_control
from .extra_controls import OnOwnControl
from .integrators import Integrator

PyTree = Any


def with_control_change(
    problem: Problem,
    previous: PyTree,
    *,
    cost: Callable[..., Any] | None = None,
    bounds: tuple[PyTree, PyTree] | Callable[..., Any] | None = None,
) -> Problem:
    """`problem`, with a cost or a limit on the change pₜ − pₜ₋₁ of its controls.

    Its states and its guess stay as they are. A `Controller` remembers its last control, and keeps
    the limit even where others must give way.

    Args:
        problem: any problem.
        previous: the control before the first step, or a function of `params`.
        cost: `change -> scalar`, added to each step's loss.
        bounds: `(low, high)` on the change, each broadcasting to (N, m); or a function of `params`.

    Examples:
        >>> import ddpjax, jax.numpy as jnp
        >>> problem = ddpjax.Problem(lambda x, p, t: -p.sum(), lambda x, p, t: x + p, [0.0], 3)
        >>> slow = ddpjax.with_control_change(problem, previous=[0.0], bounds=(-1, 1))
        >>> [round(float(p), 2) for p in ddpjax.solve(slow, jnp.zeros((3, 1))).controls[:, 0]]
        [1.0, 2.0, 3.0]
    """
    if previous is None or (cost is None and bounds is None):
        raise TypeError("with_control_change needs `previous`, and a cost, bounds, or both.")
    costs = [one for one in (problem.change_loss, cost) if one is not None]
    if bounds is not None and problem.change_bounds is not None:
        (low, high), (least, most) = (
            as_pair("bounds", one) for one in (bounds, problem.change_bounds)
        )
        bounds = jax.tree.map(jnp.maximum, low, least), jax.tree.map(jnp.minimum, high, most)
    return problem.replace(
        previous_control=get_own_control(previous),
        change_loss=(lambda change: sum(one(change) for one in costs)) if costs else None,
        change_bounds=problem.change_bounds if bounds is None else bounds,
    )


def with_running_cost(problem: Problem, cost: Callable[..., Any]) -> Problem:
    """`problem`, with ∫ cost(x, p, τ) dτ over each step added to its loss.

    The integral is taken with the dynamics, to the same order, so the transition must come from
    `runge_kutta` or `radau`. With algebraic variables, it is `cost(x, z, p, τ)`. States and
    controls stay as they are.

    Examples:
        >>> import ddpjax, jax.numpy as jnp
        >>> transition = ddpjax.runge_kutta(lambda x, p, time: p, dt=0.5)
        >>> problem = ddpjax.Problem(lambda x, p, t: 0.0, transition, [0.0], 2)
        >>> problem = ddpjax.with_running_cost(problem, lambda x, p, time: x @ x)
        >>> round(float(ddpjax.simulate(problem, jnp.ones((2, 1))).objective), 4)  # ∫₀¹ τ² dτ
        0.3333
    """
    integrator = problem.transition
    if isinstance(integrator, OnOwnControl):
        integrator = integrator.function
    if not isinstance(integrator, Integrator):
        raise TypeError(
            "with_running_cost needs a transition from ddpjax.runge_kutta or ddpjax.radau, but got "
            f"{integrator!r}."
        )

    def loss(x: PyTree, p: PyTree, *rest: Any) -> Array:
        return problem.loss(x, p, *rest) + integrator.integrate(cost, x, get_own_control(p), *rest)

    return problem.replace(loss=loss)
