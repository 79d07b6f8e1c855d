"""What one more unit of inflow is worth."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import ddpjax

from .network import with_added_inflow


def water_values(problem: ddpjax.Problem, solution: ddpjax.Solution) -> np.ndarray:
    """d benefit / d inflow, as (steps, nodes).

    The costates are only part of it: inflow also raises its own step's head, and meets its limits.
    """
    rows = solution.multipliers.get("inequality")
    arguments = (
        np.asarray(solution.states)[:-1],
        solution.controls,
        np.asarray(solution.costates)[1:],
        rows,
    )
    with jax.enable_x64(True):
        return -np.asarray(_slopes(problem, *arguments))


@jax.jit
def _slopes(problem: ddpjax.Problem, *by_step: Any) -> Array:
    def lagrangian(
        extra: Array, t: Array, x: Array, p: Array, costate: Array, rows: Array
    ) -> Array:
        at = x, p, t, with_added_inflow(problem.params, extra)
        total = problem.loss(*at) + (costate * problem.transition(*at)).sum()
        return (
            total if problem.inequality is None else total + (rows * problem.inequality(*at)).sum()
        )

    slope = functools.partial(jax.grad(lagrangian), jnp.zeros_like(problem.params["inflow"][0]))
    return jax.vmap(slope)(jnp.arange(problem.horizon), *by_step)
