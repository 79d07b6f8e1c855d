"""Say which limit makes a model infeasible, when, and by how much.

Water may appear or vanish anywhere, at a cost that falls with time. The cheapest plan then uses it
only where and when a limit leaves no other way.
"""

import functools
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import ddpjax

from .network import Params, with_added_inflow

if TYPE_CHECKING:
    from .model import Model


def explain(model: "Model", solution: ddpjax.Solution) -> str:
    system, steps = model._system, model._calendar.steps
    network = system.network
    problem = _with_phantom_water(model)
    # A limit of its own node should be blamed before the nodes upstream of it.
    rank = np.argsort(system.order[::-1]) / (network.size * steps * 10)
    weights = (2 - np.arange(steps) / steps)[:, None] + np.tile(rank, 2)[None]

    def phantom(weights: np.ndarray) -> np.ndarray | None:
        guess = np.pad(system.guess, ((0, 0), (0, 2 * network.size)))
        found = ddpjax.solve(
            problem.replace(params={**problem.params, "weights": weights}), guess, tol=1e-9
        )
        usable = found.success or np.max(np.array(found.residuals)) < 1e-6
        return np.asarray(found.controls)[:, -2 * network.size :] if usable else None

    water = phantom(weights)
    if water is None or not water.any():
        return _from_fault(model, solution)
    step = int((water.max(1) > 1e-3 * water.max()).argmax())
    # With later steps all but free, what remains is the least that any plan needs by this step.
    early = phantom(
        np.where(np.arange(steps)[:, None] <= step, weights / weights[step].min(), 1e-4)
    )
    early = water if early is None or early[: step + 1].sum() < 1e-3 * water[step].sum() else early
    side, node = divmod(int(early[: step + 1].sum(0).argmax()), network.size)
    amount = f"{early[: step + 1].sum():.6g} {model._units.volume}".strip()
    cause = (
        f"at least {amount} of water is missing by then. Relax that limit, or the minimum flows "
        "and fixed demands before it."
        if side == 0
        else f"at least {amount} of water has nowhere to go by then. Relax that limit, raise the "
        "most that may flow out, or allow a spill."
    )
    where = f'{system.state_keys[side][step, node]} of "{network.names[node]}"'
    return f"INFEASIBLE: {where} cannot hold in {model._calendar.label(step)}: {cause}"


def _with_phantom_water(model: "Model") -> ddpjax.Problem:
    problem, size, m = model.problem, model._system.network.size, model._system.guess.shape[1]

    def widened(function: Any, x: Array, p: Array, t: Array, params: Params) -> Array:
        return function(x, p[:m], t, with_added_inflow(params, p[m : m + size] - p[m + size :]))

    low, high = model._system.control_bounds
    padding = ((0, 0), (0, 2 * size))
    return problem.replace(
        loss=lambda x, p, t, params: jnp.sum(params["weights"][t] * p[m:]),
        terminal_loss=None,
        transition=functools.partial(widened, problem.transition),
        inequality=problem.inequality and functools.partial(widened, problem.inequality),
        control_bounds=(np.pad(low, padding), np.pad(high, padding, constant_values=np.inf)),
    )


def _from_fault(model: "Model", solution: ddpjax.Solution) -> str:
    """No amount of water helps, so the limits of one step are at odds."""
    network, fault = model._system.network, solution.fault
    if fault.source != "inequality" or fault.entry >= len(network.limits):
        return solution.message
    limit = network.limits[int(fault.entry)]
    return (
        f'INFEASIBLE: {limit.key} of "{network.names[limit.node]}" cannot hold in '
        f"{model._calendar.label(int(fault.step))} together with the other limits on flow and "
        "storage, however much water there is."
    )
