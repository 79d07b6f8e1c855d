"""Among equally good plans, choose the one that spills only what it cannot hold.

When water is in surplus, spilling it early costs nothing, and an interior point returns the middle
of all such plans. A slight reward for holding water picks the one that an operator expects.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

import ddpjax

if TYPE_CHECKING:
    from .model import Model

# Plans whose benefits differ by less than this share count as equally good.
_SAME = 2e-7


def postponed(
    model: "Model", solution: ddpjax.Solution, solve: Callable[..., Any]
) -> tuple[np.ndarray, np.ndarray]:
    """States and controls with the benefit of `solution`, one or a batch, and no needless spill."""
    system, network, problem = model._system, model._system.network, model.problem
    states, controls = np.asarray(solution.states), np.asarray(solution.controls)
    solved = np.asarray(solution.status) == ddpjax.Status.CONVERGED
    storage, spill = states[..., 1:, : network.size], controls @ network.summed("spill").T
    room = system.state_bounds[1][:, : network.size] - storage
    slight = 1e-6 * np.abs(storage).max(-2, keepdims=True) + 1e-9 * np.abs(controls).max(
        (-2, -1), keepdims=True
    )
    pending = solved & (np.minimum(spill, room) > slight).any((-2, -1))
    if not pending.any():
        return states, controls

    # Water is worth a little more the further upstream it is held.
    height = np.ones(network.size)
    for i in reversed(system.order):
        if (below := network.downstream[i]) is not None:
            height[i] += height[below]
    on_spills = (height + 1) @ network.summed("spill")
    objective, volume = np.asarray(solution.objective), np.abs(controls).sum((-2, -1))
    price = (
        max(
            (np.abs(objective) / volume)[pending].mean(),
            1e-3 * np.abs(problem.params["cost"]).max(),
        )
        or 1.0
    )
    for reward in price * np.array([1e-3, 1e-5, 1e-7]):
        changed = {
            "holding_reward": reward * height,
            "cost": problem.params["cost"] + reward * on_spills,
        }
        held = solve(problem.replace(params=problem.params | changed))
        new_states, new_controls = np.asarray(held.states), np.asarray(held.controls)
        added = (new_controls @ on_spills - new_states[..., :-1, : network.size] @ height).sum(-1)
        as_good = np.asarray(held.objective) - reward * added <= objective + _SAME * price * volume
        taken = pending & np.asarray(held.success) & as_good
        states = np.where(taken[..., None, None], new_states, states)
        controls = np.where(taken[..., None, None], new_controls, controls)
        if not (pending := pending & ~taken).any():
            break
    return states, controls
