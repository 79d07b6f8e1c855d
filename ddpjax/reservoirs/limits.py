"""A model's limits by name: which a plan breaks, and which cost it most."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

import ddpjax

if TYPE_CHECKING:
    from .model import Model


class _Limit(NamedTuple):
    key: str
    node: str
    unit: str
    field: str  # of `Problem`
    side: int
    column: int
    steps: np.ndarray | slice = slice(None)


def _limits(model: "Model", rows: int) -> Iterator[_Limit]:
    system, network, volume = model._system, model._system.network, model._units.volume
    for side, name in enumerate(("min", "max")):
        for i, node in enumerate(network.names):
            keys = system.state_keys[side][:, i]
            for key in dict.fromkeys(keys):
                yield _Limit(key, node, volume, "state_bounds", side, i, keys == key)
        for j, part in enumerate(network.controls):
            if part.key == "release" or (side and part.key in ("spill", "demand")):
                key = f'demand "{part.name}".min' if part.key == "demand" else f"{part.key}.{name}"
                yield _Limit(key, network.names[part.node], volume, "control_bounds", side, j)
    for row, part in enumerate(network.limits):
        yield _Limit(
            part.key,
            network.names[part.node],
            "MWh" if "power" in part.key else volume,
            "inequality",
            1,
            row,
        )
    for row in range(len(network.limits), rows):
        yield _Limit(
            f"custom limit {row - len(network.limits) + 1}", model.name, "", "inequality", 1, row
        )


def broken_limits(model: "Model", states: np.ndarray, controls: np.ndarray) -> list[str]:
    system, problem, steps = model._system, model.problem, np.arange(model._calendar.steps)
    rows = np.zeros((len(steps), 0))
    if problem.inequality is not None:
        rows = np.asarray(
            jax.jit(jax.vmap(problem.inequality, (0, 0, 0, None)))(
                states[:-1], controls, steps, problem.params
            )
        )
    excess = {
        "state_bounds": (system.state_bounds[0] - states[1:], states[1:] - system.state_bounds[1]),
        "control_bounds": (
            system.control_bounds[0] - controls,
            controls - system.control_bounds[1],
        ),
        "inequality": (rows, rows),
    }
    slack, lines = 1e-7 * max(np.abs(states).max(), np.abs(controls).max()), []
    for limit in _limits(model, rows.shape[1]):
        amounts = excess[limit.field][limit.side][limit.steps, limit.column]
        if (broken := ~(amounts <= slack)).any():
            first = model._calendar.label(int(steps[limit.steps][broken.argmax()]))
            lines.append(
                f'{limit.key} of "{limit.node}" in {broken.sum()} of {len(steps)} steps, first '
                f"in {first}, "
                f"by up to {amounts.max():.6g} {limit.unit}".strip()
            )
    return lines


def costly_limits(model: "Model", solution: ddpjax.Solution) -> list[dict[str, Any]]:
    """What the benefit would gain if a limit gave way by one unit at every step; dearest first."""
    prices = jax.tree.map(np.asarray, solution.multipliers)
    rows = prices.get("inequality", np.zeros((0, 0)))
    prices["inequality"] = rows, rows
    slight, found = 1e-5 * np.abs(np.asarray(solution.costates)).max(), []
    for limit in _limits(model, rows.shape[1]):
        values = prices[limit.field][limit.side][limit.steps, limit.column]
        if (binding := int((values > slight).sum())) and limit.key != "the water balance":
            found.append(
                {
                    "limit": limit.key,
                    "reservoir": limit.node,
                    "steps": binding,
                    "gain": float(values.sum()),
                    "per": limit.unit or "unit",
                }
            )
    return sorted(found, key=lambda entry: -entry["gain"])
