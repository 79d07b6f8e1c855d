"""A model's limits by name: which a plan breaks, and which cost it most."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from ..parts.draft import Label
from ..river import River
from .outcome import Results

_BROKEN = 1e-7  # of the largest state or control; less is what an interior point leaves
_BINDING = 1e-5  # of the largest price


class Named(NamedTuple):
    label: Label
    unit: str
    field: str  # of `Problem`
    side: int
    column: int
    steps: np.ndarray | bool = True  # at which it is this limit that holds


def _limits(results: Results) -> Iterator[Named]:
    river = results.river
    network, volume = river.network, river.units.volume
    for side in (0, 1):
        for i, node in enumerate(network.names):
            keys = river.storage_keys[side, :, i]
            for key in dict.fromkeys(keys):
                yield Named(
                    Label(key or "the water balance", node),
                    volume,
                    "state_bounds",
                    side,
                    i,
                    keys == key,
                )
        for j, control in enumerate(network.controls):
            if (key := control.bound_keys[side]) is not None:
                yield Named(
                    Label(key, control.label.owner),
                    control.unit or volume,
                    "control_bounds",
                    side,
                    j,
                )
    for row, limit in enumerate(river.limits):
        yield Named(limit.label, limit.unit or volume, "inequality", 1, row)
    for row in range(len(river.limits), results.steps.inequality.shape[1]):
        label = Label(f"custom limit {row - len(river.limits) + 1}", river.name)
        yield Named(label, "", "inequality", 1, row)


def breaches(results: Results) -> Iterator[tuple[Named, np.ndarray]]:
    """Each limit that is broken, and by how much at each step."""
    river, states, controls, steps = results.river, results.states, results.controls, results.steps
    excess: dict[str, Any] = {
        "state_bounds": (river.state_bounds[0] - states[1:], states[1:] - river.state_bounds[1]),
        "control_bounds": (river.control_bounds[0] - controls, controls - river.control_bounds[1]),
        "inequality": (None, steps.inequality),
        "equality": (None, np.abs(steps.equality)),
    }
    balances = [
        Named(one.label, one.unit or "", "equality", 1, row)
        for row, one in enumerate(river.balances)
    ]
    slack = _BROKEN * max(np.abs(states).max(), np.abs(controls).max())
    for limit in (*_limits(results), *balances):
        amounts = excess[limit.field][limit.side][:, limit.column]
        if (broken := ~(amounts <= slack) & limit.steps).any():
            yield limit, np.where(broken, amounts, 0)
    for i in river.cyclic:
        if not (gap := abs(states[-1, i] - states[0, i])) <= slack:
            label = Label("storage.initial", river.network.names[i])
            yield (
                Named(label, river.units.volume, "", 0, i),
                gap * (np.arange(river.steps) == river.steps - 1),
            )


def broken_limits(results: Results) -> list[str]:
    river: River = results.river
    return [
        f"{limit.label} in {np.count_nonzero(amounts)} of {river.steps} steps, first in "
        f"{river.calendar.label(int((amounts != 0).argmax()))}, by up to "
        f"{amounts.max():.6g} {limit.unit}".strip()
        for limit, amounts in breaches(results)
    ]


def binding(results: Results) -> Iterator[tuple[Named, np.ndarray, np.ndarray]]:
    """Each limit that has a price at some step: that price, and the steps at which it counts."""
    assert results.solution is not None
    prices = jax.tree.map(np.asarray, dict(results.solution.multipliers))
    prices["inequality"] = None, prices.get("inequality")
    slight = _BINDING * np.abs(np.asarray(results.solution.costates)).max()
    for limit in _limits(results):
        values = prices[limit.field][limit.side][:, limit.column] * limit.steps
        if (values > slight).any() and limit.label.key != "the water balance":
            yield limit, values, values > slight


def costly_limits(results: Results) -> list[dict[str, Any]]:
    """What the benefit would gain if a limit eased by one unit at every step; dearest first."""
    found = [
        {
            "limit": limit.label.key,
            "reservoir": limit.label.owner,
            "steps": int(binds.sum()),
            "gain": float(values.sum()),
            "per": limit.unit or "unit",
        }
        for limit, values, binds in binding(results)
    ]
    return sorted(found, key=lambda entry: -entry["gain"])
