"""Matplotlib figures of a plan. They use no pyplot, so they need no screen."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

if TYPE_CHECKING:
    from .plan import Plan

MOST_PANELS = 24
_WATER, _LIMIT = "#1f6fb2", "#8a8a8a"
_FLOWS = {
    "inflow": "#b5b5b5",
    "release": _WATER,
    "spill": "#d1495b",
    "diverted": "#3a9b5c",
    "shortage": "#e69f00",
}
STYLE: Any = {
    "text.parse_math": False,  # A name with dollar signs stays text.
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "date.converter": "concise",
    "lines.linewidth": 1.2,
    "agg.path.chunksize": 5000,
}


def figures(plan: "Plan") -> dict[str, Figure]:
    system, series, calendar = plan.model._system, plan._series, plan.model._calendar
    edges = np.arange(calendar.steps + 1) if calendar.edges is None else calendar.edges
    unit = plan.model._units.volume

    def storage(axes: Axes, i: int) -> None:
        for bound in system.state_bounds:
            axes.plot(
                edges[1:],
                np.where(np.isfinite(bound[:, i]), bound[:, i], np.nan),
                "--",
                color=_LIMIT,
                label="limits",
            )
        axes.plot(edges, plan._states[:, i], color=_WATER, label="storage")

    def by_step(colours: dict[str, str]) -> Callable[[Axes, int], None]:
        def draw(axes: Axes, i: int) -> None:
            for name, colour in colours.items():
                if name in series and (series[name][:, i].any() or colour == _WATER):
                    values = np.append(series[name][:, i], series[name][-1, i])
                    axes.plot(
                        edges,
                        values,
                        drawstyle="steps-post",
                        color=colour,
                        label=name.replace("_", " "),
                    )
            axes.update_datalim([(axes.dataLim.x0, 0)])

        return draw

    nodes = list(range(len(plan.model.names)))
    with matplotlib.rc_context(STYLE):
        found = {
            "network": _network(plan),
            "storage": _panels(
                plan, [i for i in nodes if i not in system.junctions], storage, unit
            ),
            "flows": _panels(
                plan, nodes, by_step(_FLOWS), f"{unit} per {calendar.step or 'step'}".strip()
            ),
        }
        if "energy" in series:
            found["energy"] = _panels(
                plan, list(system.network.has["plant"]), by_step({"energy": _WATER}), "MWh"
            )
        if plan.solution is not None:
            found["water_value"] = _panels(
                plan, nodes, by_step({"water_value": _WATER}), f"per {unit or 'unit'}"
            )
            found["convergence"] = _convergence(plan)
    return found


def _panels(plan: "Plan", nodes: list[int], draw: Callable[[Axes, int], None], unit: str) -> Figure:
    nodes = nodes[:MOST_PANELS]
    columns = 1 if len(nodes) <= 3 else 2 if len(nodes) <= 6 else 3
    rows = -(-len(nodes) // columns)
    figure = Figure(figsize=(10, 0.6 + 1.9 * rows), layout="constrained")
    lines: dict[Any, Any] = {}
    for place, i in enumerate(nodes):
        axes = figure.add_subplot(
            rows, columns, place + 1, title=_short(plan.model.names[i], 100 // columns)
        )
        draw(axes, i)
        axes.set_ylabel(unit if place % columns == 0 else "")
        if plan.model._calendar.edges is None:
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))
            axes.set_xlabel("step" if place >= len(nodes) - columns else "")
        lines |= {line.get_label(): line for line in axes.lines}
    if len(lines) > 1:
        corner: Any = "outside upper right"
        figure.legend(handles=list(lines.values()), loc=corner, ncols=5, frameon=False)
    return figure


def _short(name: str, length: int) -> str:
    return name if len(name) <= length else name[: length - 1] + "…"


def _network(plan: "Plan") -> Figure:
    """Water flows from left to right."""
    system, downstream = plan.model._system, plan.model._system.network.downstream
    x, y, lanes = np.zeros(len(downstream)), np.zeros(len(downstream)), 0
    pending = [i for i, below in enumerate(downstream) if below is None][::-1]
    while pending:  # Depth first, so that no two streams cross.
        node = pending.pop()
        above = [i for i, below in enumerate(downstream) if below == node]
        x[above], y[node] = x[node] - 1, lanes
        lanes += not above
        pending += above[::-1]
    for node in system.order:
        y[node] = np.mean(
            [y[i] for i, below in enumerate(downstream) if below == node] or [y[node]]
        )
    figure = Figure(figsize=(10, min(0.6 + 0.5 * lanes, 20)), layout="constrained")
    axes = figure.add_subplot(xlim=(x.min() - 0.4, 0.7), ylim=(lanes - 0.4, -0.6))
    axes.set_axis_off()
    boxes = [
        axes.text(
            x[i],
            y[i],
            _short(name, 22),
            ha="center",
            va="center",
            zorder=3,
            bbox={
                "boxstyle": "round,pad=0.45",
                "edgecolor": _WATER,
                "facecolor": "white" if i in system.junctions else "#dcebf7",
            },
        ).get_bbox_patch()
        for i, name in enumerate(plan.model.names)
    ]
    for i, below in enumerate(downstream):
        end, box = ((0.6, y[i]), None) if below is None else ((x[below], y[below]), boxes[below])
        arrow = {"arrowstyle": "-|>", "color": _WATER, "patchA": boxes[i], "patchB": box}
        axes.annotate("", end, (x[i], y[i]), arrowprops=arrow, zorder=4)
    return figure


def _convergence(plan: "Plan") -> Figure:
    assert plan.solution is not None
    history, count = plan.solution.history, plan.iterations + 1
    figure = Figure(figsize=(10, 2.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(-np.asarray(history.objective)[:count], ".-", color=_WATER)
    for name in ("primal", "dual", "complementarity"):
        right.semilogy(np.fmax(np.asarray(getattr(history, name))[:count], 1e-17), ".-", label=name)
    right.legend(frameon=False)
    for axes, title in ((left, "Benefit"), (right, "Optimality residuals")):
        axes.set(title=title, xlabel="iteration")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
