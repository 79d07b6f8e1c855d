"""What each plot shows. The report draws these in the browser, and `plots` with Matplotlib."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..river import River
from ..studies.backtest import Replayed
from ..studies.hedge import Hedged
from ..studies.outcome import Results
from ..studies.policy_runs import Runs
from . import chances, measures

MOST_PANELS = 24
WATER, _LIMIT, _RED, _GREEN, _AMBER, _VIOLET = (
    "#1f6fb2",
    "#8a8a8a",
    "#d1495b",
    "#3a9b5c",
    "#e69f00",
    "#8e5fb5",
)
_FLOWS = {
    "inflow": "#b5b5b5",
    "release": WATER,
    "spill": _RED,
    "diverted": _GREEN,
    "shortage": _AMBER,
    "transferred": _VIOLET,
}
_DISPATCH = {"hydropower": WATER, "thermal": "#9c6b4e", "net_import": _GREEN, "shortage": _RED}
_POLICIES = (WATER, _AMBER, _RED, _VIOLET, _GREEN, "#9c6b4e", "#222222", "#4db6c4")
_INVISIBLE = 1e-6  # of a chart's largest value; an interior point leaves such traces of a zero
_SHARES = np.linspace(0, 1, 201)


class Line(NamedTuple):
    name: str
    colour: str
    # "line" and "dashed" have a value at each point of the axis; "steps" one between two points.
    style: str
    values: np.ndarray
    base: np.ndarray | None = None  # if given, the area from here is filled


class Chart(NamedTuple):
    title: str
    unit: str
    lines: list[Line]
    axis: str = "time"  # or "% of steps exceeded", or "iteration"
    log: bool = False
    x: np.ndarray | None = None  # the points of any other axis


def points(river: River, chart: Chart) -> np.ndarray:
    if chart.x is not None:
        return chart.x
    if chart.axis == "time":
        return (
            np.arange(river.calendar.steps + 1)
            if river.calendar.edges is None
            else river.calendar.edges
        )
    return np.arange(len(chart.lines[0].values)) if chart.axis == "iteration" else 100 * _SHARES


def each_step(river: River) -> str:
    return f"{river.units.volume} per {river.calendar.step or 'step'}".strip()


def _nodes(river: River, chosen: Iterable[int]) -> list[tuple[int, str]]:
    return [(i, river.network.names[i]) for i in chosen][:MOST_PANELS]


def _at_ends(values: np.ndarray) -> np.ndarray:
    return np.r_[np.nan, np.where(np.isfinite(values), values, np.nan)]


def _limits(river: River, i: int) -> list[Line]:
    return [Line("limits", _LIMIT, "dashed", _at_ends(bound[:, i])) for bound in river.state_bounds]


def _by_step(series: dict[str, np.ndarray], colours: dict[str, str], i: int) -> list[Line]:
    sizes = {name: np.abs(series[name][:, i]).max() for name in colours if name in series}
    return [
        Line(name.replace("_", " "), colours[name], "steps", series[name][:, i])
        for name, size in sizes.items()
        if colours[name] == WATER or size > _INVISIBLE * max(sizes.values())
    ]


def _storage(results: Results, i: int, name: str) -> Chart:
    lines = _limits(results.river, i)
    for kind, column, title, colour in (
        ("floods", "limit", "flood curve", _RED),
        ("targets", "storage", "target", _GREEN),
    ):
        if table := results.steps.tables.get(kind):
            own = (j for j, label in enumerate(table.labels) if label.owner == name)
            lines += [
                Line(title, colour, "dashed", _at_ends(table.columns[column][:, j])) for j in own
            ]
    return Chart(
        name,
        results.river.units.volume,
        [*lines, Line("storage", WATER, "line", results.states[:, i])],
    )


def _dispatch(series: dict[str, np.ndarray], j: int) -> list[Line]:
    """Supply is stacked above zero; exports and pumping below it."""
    lines, zero = [], np.zeros(len(series["load"]))
    above, below, slight = zero, zero, _INVISIBLE * np.abs(series["load"]).max()
    for name, colour in _DISPATCH.items():
        if (values := np.maximum(series[name][:, j], 0)).max() > slight:
            lines.append(Line(name.replace("net_", ""), colour, "steps", above + values, above))
            above = above + values
    for name, colour, values in (
        ("export", "#9fd3b0", -series["net_import"][:, j]),
        ("pumping", _VIOLET, series["pumping"][:, j]),
    ):
        if (values := np.maximum(values, 0)).max() > slight:
            lines.append(Line(name, colour, "steps", below - values, below))
            below = below - values
    return [*lines, Line("load", "#222222", "steps", series["load"][:, j])]


def of_plan(results: Results) -> dict[str, list[Chart]]:
    river, series = results.river, results.steps.columns
    nodes, lakes = (
        _nodes(river, range(river.network.size)),
        _nodes(river, range(river.network.reservoirs)),
    )
    curves = measures.duration_curves(results, _SHARES)
    units = {"storage": river.units.volume, "outflow": each_step(river), "energy": "MWh"}
    found = {
        "storage": [_storage(results, *node) for node in lakes],
        "flows": [Chart(name, each_step(river), _by_step(series, _FLOWS, i)) for i, name in nodes],
        "duration": [
            Chart(
                f"{name}: {key}",
                units[key],
                [Line(key, WATER, "line", values[:, i])],
                "% of steps exceeded",
            )
            for i, name in nodes
            for key, values in curves.items()
            if values[:, i].any()
        ][:MOST_PANELS],
    }
    if "energy" in series:
        plants = _nodes(river, np.flatnonzero(series["energy"].any(0)))
        found["energy"] = [
            Chart(name, "MWh", _by_step(series, {"energy": WATER}, i)) for i, name in plants
        ]
    if buses := results.steps.tables.get("buses"):
        named = list(enumerate(label.owner for label in buses.labels))[:MOST_PANELS]
        found["dispatch"] = [Chart(name, "MWh", _dispatch(buses.columns, j)) for j, name in named]
        if "price" in buses.columns:
            unit = f"{river.currency} per MWh".strip()
            found["price"] = [
                Chart(name, unit, _by_step(buses.columns, {"price": WATER}, j)) for j, name in named
            ]
    if results.solution is not None:
        unit = f"{river.currency} per {river.units.volume or 'unit'}".strip()
        found["water_value"] = [
            Chart(name, unit, _by_step(series, {"water_value": WATER}, i)) for i, name in nodes
        ]
        found["convergence"] = _convergence(results)
    return {name: charts for name, charts in found.items() if charts}


def _convergence(results: Results) -> list[Chart]:
    assert results.solution is not None
    history = {
        name: np.asarray(values)[: results.iterations + 1]
        for name, values in results.solution.history._asdict().items()
    }
    benefit = Line("benefit", WATER, "line", -history.pop("objective"))
    residuals = [
        Line(name, colour, "line", np.fmax(values, 1e-17))
        for (name, values), colour in zip(history.items(), _POLICIES, strict=False)
    ]
    return [
        Chart("Benefit", results.river.currency, [benefit], "iteration"),
        Chart("Optimality residuals", "", residuals, "iteration", log=True),
    ]


def of_traces(hedged: Hedged | Runs) -> dict[str, list[Chart]]:
    river, fans = hedged.river, chances.fans(hedged)

    def fan(levels: np.ndarray, style: str) -> list[Line]:
        return [
            Line("5% to 95%", "#cfe2f3", style, levels[4], levels[0]),
            Line("25% to 75%", "#93bde0", style, levels[3], levels[1]),
            Line("median", WATER, style, levels[2]),
        ]

    def from_start(i: int) -> np.ndarray:
        return np.insert(fans["storage"][..., i], 0, river.initial_state[i], 1)

    lakes = _nodes(river, range(river.network.reservoirs))
    found = {
        "storage": [
            Chart(name, river.units.volume, fan(from_start(i), "line") + _limits(river, i))
            for i, name in lakes
        ]
    }
    for key in ("release", "inflow"):
        found[key] = [
            Chart(name, each_step(river), fan(fans[key][..., i], "steps")) for i, name in lakes
        ]
    found["shortage"] = [
        Chart(
            f"{one['name']} at {one['reservoir']}",
            "%",
            [Line("chance", _AMBER, "steps", 100 * one["by_step"])],
        )
        for one in chances.of_shortage(hedged)[:MOST_PANELS]
    ]
    return found


def of_storage(river: River, states: np.ndarray) -> list[Chart]:
    return [
        Chart(
            name,
            river.units.volume,
            [*_limits(river, i), Line("storage", WATER, "line", states[:, i])],
        )
        for i, name in _nodes(river, range(river.network.reservoirs))
    ]


def of_backtest(replayed: Replayed) -> dict[str, list[Chart]]:
    river, lakes = replayed.river, _nodes(replayed.river, range(replayed.river.network.reservoirs))
    policies = list(zip(replayed.policies.items(), _POLICIES, strict=False))
    found = {
        "storage": [
            Chart(
                name,
                river.units.volume,
                _limits(river, i)
                + [
                    Line(policy, colour, "line", one.states[:, i])
                    for (policy, one), colour in policies
                ],
            )
            for i, name in lakes
        ]
    }
    if "shortage" in policies[0][0][1].steps.columns:
        lines = [
            Line(policy, colour, "steps", one.steps.columns["shortage"].sum(1))
            for (policy, one), colour in policies
        ]
        found["shortage"] = [Chart("All demands", each_step(river), lines)]
    return found
