"""A model's limits by name: which a plan breaks, and which cost it most."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import ddpjax

from ...numerics.irregular import irregular
from ..parts.draft import Label
from ..river import River
from . import margins
from .outcome import Results, StepResults

_BROKEN = 1e-7  # of the largest state or control; less is what an interior point leaves
_BINDING = 1e-5  # of the largest water value
_UNIQUE = 1e-4  # the share by which a price may move, and count as the same


class Named(NamedTuple):
    label: Label
    unit: str
    field: str  # of `Problem`
    side: int
    column: int
    steps: np.ndarray | bool = True  # at which it is this limit that holds


def _limits(river: River, steps: StepResults) -> Iterator[Named]:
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
    for row in range(len(river.limits), steps.inequality.shape[-1]):
        label = Label(f"custom limit {row - len(river.limits) + 1}", river.name)
        yield Named(label, "", "inequality", 1, row)


def breaches(
    river: River, states: np.ndarray, controls: np.ndarray, steps: StepResults
) -> Iterator[tuple[Named, np.ndarray]]:
    """Each limit that is broken, and by how much at each step. There may be an axis of traces."""
    later = states[..., 1:, :]
    excess: dict[str, Any] = {
        "state_bounds": (river.state_bounds[0] - later, later - river.state_bounds[1]),
        "control_bounds": (river.control_bounds[0] - controls, controls - river.control_bounds[1]),
        "inequality": (None, steps.inequality),
        "equality": (None, np.abs(steps.equality)),
    }
    balances = [
        Named(one.label, one.unit or "", "equality", 1, row)
        for row, one in enumerate(river.balances)
    ]
    slack = _BROKEN * max(np.abs(states).max(), np.abs(controls).max())
    for limit in (*_limits(river, steps), *balances):
        amounts = excess[limit.field][limit.side][..., limit.column]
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
        for limit, amounts in breaches(river, results.states, results.controls, results.steps)
    ]


def binding(results: Results) -> Iterator[tuple[Named, np.ndarray, np.ndarray]]:
    """Each limit that has a price at some step: that price, and the steps at which it counts."""
    assert results.solution is not None
    slight = _BINDING * _price_scale(results)
    for limit in _limits(results.river, results.steps):
        values = _prices(results.solution, limit)
        if (values > slight).any() and limit.label.key != "the water balance":
            yield limit, values, values > slight


def costly_limits(results: Results) -> list[dict[str, Any]]:
    """What the benefit would gain if a limit eased by one unit at every step; dearest first."""
    bound = list(binding(results))
    gains = _find_gains(results, [limit for limit, *_ in bound])
    slight = _BINDING * _price_scale(results)
    found = [
        {
            "limit": limit.label.key,
            "reservoir": limit.label.owner,
            "steps": int(binds.sum()),
            "gain": gain,
            "per": limit.unit or "unit",
        }
        for (limit, _, binds), gain in zip(bound, gains, strict=True)
        if gain > slight
    ]
    return sorted(found, key=lambda entry: -entry["gain"])


def _price_scale(results: Results) -> float:
    """Where water is worth nothing, its values are only noise, so the least cost stands in."""
    costs = np.abs(results.river.params["cost"]).max(0)
    least = costs[costs > 0].min() if costs.any() else 0
    return float(max(np.abs(results.steps.columns["water_value"]).max(), least))


def _prices(solution: ddpjax.Solution, limit: Named) -> np.ndarray:
    prices = solution.multipliers[limit.field]
    prices = prices if limit.field == "inequality" else prices[limit.side]
    return np.asarray(prices)[:, limit.column] * limit.steps


def _find_gains(results: Results, limits: list[Named]) -> list[float]:
    """As `margins` does for water. A price that stays when all limits ease at once is unique."""
    first, resolve = results.solution, results.resolve
    assert first is not None
    gains = np.array([_prices(first, limit).sum() for limit in limits])
    if resolve is None or not limits:
        return gains.tolist()

    def after(shares: np.ndarray) -> np.ndarray:
        found = resolve(_ease(results, limits, shares))
        usable = margins.is_usable(found, first)
        return np.array([_prices(found, limit).sum() for limit in limits]) if usable else gains

    together = after(np.abs(irregular(gains.shape, float)))
    for i in np.flatnonzero(~np.isclose(together, gains, _UNIQUE, 0)):
        gains[i] = together[i] if len(limits) == 1 else after(np.eye(len(limits))[i])[i]
    return gains.tolist()


def _ease(results: Results, limits: list[Named], shares: np.ndarray) -> River:
    """Each limit, by this share of a trace."""
    river = results.river
    bounds = {name: getattr(river, name).copy() for name in ("state_bounds", "control_bounds")}
    eased, of_controls = river.params["eased"].copy(), margins.trace_of(results.controls)[0]
    of_nodes = margins.extra_inflow(river, river.params["inflow"], results.controls)[0]
    of_rows = (
        margins.trace_of(np.nan_to_num(results.steps.inequality, neginf=0)[:, : len(eased)])[0]
        if len(eased)
        else eased
    )
    for limit, share in zip(limits, shares, strict=True):
        if limit.field != "inequality":
            trace = (of_nodes if limit.field == "state_bounds" else of_controls)[limit.column]
            move = (2 * limit.side - 1) * share * trace * limit.steps
            bounds[limit.field][limit.side, :, limit.column] += move
        elif limit.column < len(eased):
            eased[limit.column] = share * max(of_rows[limit.column], of_nodes.min())
    return dataclasses.replace(river, params=river.params | {"eased": eased}, **bounds)
