"""The plots of the studies that are more than one run: back-tests, policies, yields and sweeps."""

from typing import Any

import numpy as np

from ..studies.backtest import Replayed
from ..studies.policy import PolicyStudy
from ..studies.supply import Yield
from ..system.forecasts import Forecasts
from ..system.river import River
from . import charts
from .charts import COLOURS, Chart, Groups, Line
from .summaries import name_series

_SEASONS = 4  # that are drawn


def of_backtest(replayed: Replayed) -> Groups:
    (river, settings, runs), unit = replayed, charts.each_step(replayed.river)

    def compare(style: str, values: Any) -> list[Line]:
        pairs = zip(runs.items(), COLOURS, strict=False)
        return [Line(name, colour, style, values(run)) for (name, run), colour in pairs]

    found: Groups = {"storage": [], "outflow": []}
    for i, name in charts.list_nodes(river):
        lines = compare("line", lambda run, i=i: run.states[0, :, i])
        found["storage"].append(charts.chart_storage(river, i, lines))
        lines = compare("steps", lambda run, i=i: run.controls[0] @ river.network.outflows[i])
        for key in ("release.max", "outflow.max"):
            if np.any(most := river.statement.get(key, name, 0)):
                lines.append(Line(key, "#8a8a8a", "dashed", np.r_[most[0], most]))
        found["outflow"].append(Chart(name, unit, lines))
    if settings.forecasts is not None:
        found["forecast"] = _chart_forecasts(river, settings.forecasts)
    if "shortage" in next(iter(runs.values())).steps.columns:
        lines = compare("steps", lambda run: run.steps.columns["shortage"][0].sum(1))
        found["shortage"] = [Chart("All demands", unit, lines)]
    return found


def _chart_forecasts(river: River, forecasts: Forecasts) -> list[Chart]:
    """What came, beside the last forecast of it and the most that any forecast had foreseen."""
    least, most, ever = np.full((3, river.steps, len(forecasts.sites)), np.nan)
    for t in range(river.steps):
        if (latest := forecasts.find_latest(river.calendar, t)) is not None:
            least[t], most[t] = latest.inflow[:, 0].min(0), latest.inflow[:, 0].max(0)
            rows = slice(t, t + latest.inflow.shape[1])
            ever[rows] = np.fmax(ever[rows], latest.inflow.max(0))
    return [
        Chart(
            name,
            charts.each_step(river),
            [
                Line("the last forecast's range", "#93bde0", "steps", most[:, j], least[:, j]),
                Line("the highest member of any", COLOURS[1], "steps", ever[:, j]),
                Line("inflow", "#222222", "steps", river.inflow[:, river.node(name)]),
            ],
        )
        for j, name in enumerate(forecasts.sites)
    ]


def of_policy(study: PolicyStudy) -> Groups:
    river, outcome, score, curves = study
    if score is None or curves is None:
        return {}
    shown = np.unique(np.linspace(0, len(curves.steps), _SEASONS, endpoint=False).astype(int))

    def against_storage(values: np.ndarray, unit: str, i: int, name: str) -> Chart:
        x = np.linspace(
            curves.storage[:, i].min(), curves.storage[:, i].max(), 10 * values.shape[2]
        )
        lines = [
            Line(
                river.calendar.label(curves.steps[k]),
                colour,
                "line",
                np.interp(x, curves.storage[k, i], values[k, i], np.nan, np.nan),
            )
            for k, colour in zip(shown, COLOURS, strict=False)
        ]
        return Chart(name, unit, lines, "storage", x=x)

    def against_record(j: int, name: str, unit: str) -> Chart:
        lines = [
            Line(f"{key}, {source}", colour, style, stated[key][:, j])
            for key, colour in zip(("mean", "deviation"), COLOURS, strict=False)
            for (source, stated), style in zip(score.fit.items(), ("line", "dashed"), strict=True)
        ]
        return Chart(name, unit, lines, "step of the year", x=1 + np.arange(len(lines[0].values)))

    lakes, flow = charts.list_nodes(river), charts.each_step(river)
    series = [
        (name_series(one), flow * (one.key == "inflow"))
        for one in outcome.policy.trained.process.labels
    ]
    return charts.of_run(score.run) | {
        "water_value": [
            against_storage(curves.water_value, charts.name_price(river), *one) for one in lakes
        ],
        "rule": [against_storage(curves.release, flow, *one) for one in lakes],
        "delivered": [
            against_storage(curves.delivered, flow, i, name)
            for i, name in lakes
            if np.nanmax(curves.delivered[:, i], initial=0) > 0
        ],
        "fit": [against_record(j, *one) for j, one in enumerate(series)],
    }


def of_yield(found: Yield) -> Groups:
    points = {"": found.figures.get("curve", [])}
    return {
        "curve": _chart_points("multiple of the demand", "storage", points, "storage", "scale"),
        "storage": charts.of_storage(found.firm.run) if found.firm.run else [],
    }


def of_sweep(summary: dict[str, Any]) -> Groups:
    (x, y), lines = summary["axes"], dict[str, list[dict[str, Any]]]()
    for run in summary["runs"]:
        others = list(run.get("set", {}).items())[:-1]
        lines.setdefault(", ".join(f"{key} = {value}" for key, value in others), []).append(run)
    axis = x
    if x == "value":
        stated = str(summary["runs"][0]["set"][axis := summary["keys"][-1]])
        unit = "the model's units" if summary["in_model_units"] else stated.partition(" ")[2]
        axis += f", in {unit}" * bool(unit)
    found = _chart_points(y, axis, lines, x, y)
    if x == "value" or not summary["keys"]:
        found += _chart_points("marginal value", axis, lines, x, "marginal_value")
    return {"curve": found}


def _chart_points(
    title: str, axis: str, groups: dict[str, list[dict[str, Any]]], x: str, y: str
) -> list[Chart]:
    """A line for each group of rows. None, where there are fewer than two points."""
    pairs = {
        name: np.array([(row[x], row.get(y)) for row in rows if row.get(x) is not None], float)
        for name, rows in groups.items()
    }
    points = np.unique([point for own in pairs.values() for point, _ in own])
    lines = [
        Line(
            name or title,
            colour,
            "line",
            np.interp(points, np.sort(own[:, 0]), own[own[:, 0].argsort(), 1], np.nan, np.nan),
        )
        for (name, own), colour in zip(pairs.items(), COLOURS, strict=False)
        if len(own)
    ]
    is_drawn = len(points) > 1 and any(np.isfinite(line.values).any() for line in lines)
    return [Chart(title, "", lines, axis, x=points)] * is_drawn
