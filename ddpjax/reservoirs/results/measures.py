"""What a planner asks of a plan: its benefit by source, its reliability, and its water balance."""

import itertools
from typing import Any

import numpy as np
import pandas as pd

from ..parts.draft import Label
from ..river import River
from ..studies.outcome import Results, Table

SOURCES = ("energy", "supply", "penalties", "end value")
EXCEEDED = (0, 0.01, 0.05, *(tenths / 10 for tenths in range(1, 10)), 0.95, 0.99, 1)
_SLIGHT = 1e-6  # of a demand or a storage: what an interior point leaves of a zero
_SLIGHT_CURVED = 1e-4  # the root of the tolerance: what it leaves where a curved cost just ties
_OUTGOING = {
    "outflow": "outflow",
    "demand": "diverted",
    "evaporation": "evaporation",
    "seepage": "seepage",
    "transfer": "transfer_loss",
}


def benefit_by_source(results: Results) -> dict[str, float]:
    river = results.river
    costs = results.steps.costs | river.end_costs(results.states[-1], river.params)
    return dict.fromkeys(SOURCES, 0.0) | {
        name: 0.0 - float(np.sum(cost)) for name, cost in costs.items()
    }


def named(label: Label) -> dict[str, str]:
    return {"name": label.name or label.key, "reservoir": label.owner}


def fails(amount: np.ndarray, shortage: np.ndarray) -> np.ndarray:
    return shortage > _SLIGHT * np.abs(amount).max(0)


def find_shortages(river: River, table: Table) -> np.ndarray:
    """Those of the table of demands, less the traces that an escalating cost leaves."""
    amount, shortage = table.columns["amount"], table.columns["shortage"]
    is_curved = np.isin(
        [river.network.place.get(one, -1) for one in table.labels], river.escalating
    )
    peak = np.abs(amount).max(-2, keepdims=True)
    return np.where(is_curved & (shortage < _SLIGHT_CURVED * peak), 0, shortage)


def performance(amount: np.ndarray, shortage: np.ndarray) -> dict[str, Any]:
    """Hashimoto, Stedinger and Loucks (1982). An event is a run of steps with a shortage.

    Resilience is events over failed steps, and vulnerability the mean of each event's worst step.
    """
    failed = fails(amount, shortage)
    events = _runs(failed)
    lacking, wanted = float(shortage[failed].sum()), float(amount.sum())
    return {
        "amount": wanted,
        "shortage": lacking,
        "events": len(events),
        "time_reliability": float(1 - failed.mean()),
        "volume_reliability": 1 - lacking / wanted if wanted > 0 else 1.0,
        "resilience": len(events) / int(failed.sum()) if events else 1.0,
        "vulnerability": float(np.mean([shortage[event].max() for event in events] or 0)),
    }


def _runs(flags: np.ndarray) -> list[slice]:
    edges = np.flatnonzero(np.diff(np.r_[0, flags, 0]))
    return [slice(*pair) for pair in edges.reshape(-1, 2).tolist()]


def demands(results: Results) -> list[dict[str, Any]]:
    if (table := results.steps.tables.get("demands")) is None:
        return []
    shortages = find_shortages(results.river, table)
    series = zip(table.labels, table.columns["amount"].T, shortages.T, strict=True)
    return [named(label) | performance(*pair) for label, *pair in series]


def shortage_events(results: Results) -> list[dict[str, Any]]:
    """Each run of steps in which a demand or a target goes short, in order of time."""
    if (table := results.steps.tables.get("demands")) is None:
        return []
    when, found = results.river.calendar.label, []
    shortages = find_shortages(results.river, table)
    for label, amount, shortage in zip(
        table.labels, table.columns["amount"].T, shortages.T, strict=True
    ):
        for event in _runs(fails(amount, shortage)):
            lacking, wanted = float(shortage[event].sum()), float(amount[event].sum())
            dates = {"from": when(event.start), "to": when(event.stop - 1)}
            found.append(
                (
                    event.start,
                    named(label)
                    | dates
                    | {"short_by": lacking, "share": lacking / (wanted or lacking)},
                )
            )
    return [entry for _, entry in sorted(found, key=lambda pair: pair[0])]


def outcome(results: Results) -> list[dict[str, Any]]:
    """For each reservoir: its first release, how low it gets, its spill and its energy."""
    river, columns, found = results.river, results.steps.columns, []
    for i, name in enumerate(river.network.names[: river.network.reservoirs]):
        storage = columns["storage"][:, i]
        # The first of the steps that are lowest, to within what an interior point leaves.
        step = int((storage <= storage.min() + _SLIGHT * np.abs(storage).max()).argmax())
        row = {
            "reservoir": name,
            "release_now": float(columns["release"][0, i]),
            "lowest_storage": float(storage[step]),
        }
        if "level" in columns:
            row["lowest_level"] = float(columns["level"][step, i])
        row["lowest_in"] = river.calendar.label(step)
        found.append(
            row
            | {
                key: float(columns[key][:, i].sum())
                for key in ("spill", "energy")
                if key in columns
            }
        )
    return found


def flood_breaches(results: Results) -> list[dict[str, Any]]:
    """Each run of steps above a soft flood curve."""
    if (table := results.steps.tables.get("floods")) is None:
        return []
    when, slight = results.river.calendar.label, _SLIGHT * np.abs(results.states).max()
    return [
        {
            "reservoir": label.owner,
            "from": when(event.start),
            "to": when(event.stop - 1),
            "steps": event.stop - event.start,
            "most_above": float(excess[event].max()),
        }
        for label, excess in zip(table.labels, table.columns["excess"].T, strict=True)
        for event in _runs(excess > slight)
    ]


def _years(results: Results) -> list[int]:
    """The first step of each year from the model's start, and then the count of steps."""
    calendar = results.river.calendar
    if calendar.edges is None:
        return [0, calendar.steps]
    first, last = pd.Timestamp(calendar.edges[0]), pd.Timestamp(calendar.edges[-1])
    starts = [first + pd.DateOffset(years=years) for years in range(last.year - first.year + 1)]
    rows = np.searchsorted(calendar.edges[:-1], np.array(starts, "M8[s]"))
    return np.unique(np.r_[rows, calendar.steps]).tolist()


def yearly(results: Results) -> list[dict[str, Any]]:
    """The whole system's water, with that in transit: start + inflow − the rest = end."""
    steps, when = results.steps, results.river.calendar.label
    water = results.states[:, results.river.network.is_water].sum(1)
    known = [route for route in _OUTGOING if route in steps.gains]
    routes = [*known, *sorted(steps.gains.keys() - {"inflow", *known})]
    found = []
    for first, end in itertools.pairwise(_years(results)):
        gains = {name: float(values[first:end].sum()) for name, values in steps.gains.items()}
        row = {
            "from": when(first),
            "to": when(end - 1),
            "start": water[first],
            "inflow": gains["inflow"],
        }
        row |= {_OUTGOING.get(route, route): 0.0 - gains[route] for route in routes}
        row |= {"end": water[end], "imbalance": water[first] + sum(gains.values()) - water[end]}
        others = ("spill", "shortage", "energy")
        row |= {
            name: steps.columns[name][first:end].sum() for name in others if name in steps.columns
        }
        found.append(
            row | {"benefit": 0.0 - sum(cost[first:end].sum() for cost in steps.costs.values())}
        )
    return found


def duration_curves(results: Results, shares: Any = EXCEEDED) -> dict[str, np.ndarray]:
    """(shares, nodes): the values that are exceeded in these shares of the steps."""
    columns = results.steps.columns
    series = {
        "storage": columns["storage"],
        "outflow": columns["release"] + columns.get("spill", 0),
    }
    if "energy" in columns:
        series["energy"] = columns["energy"]
    with np.errstate(invalid="ignore"):
        return {
            name: np.quantile(values, 1 - np.array(shares), axis=0)
            for name, values in series.items()
        }
