"""One self-contained HTML page for each kind of study. The browser draws its plots."""

import base64
from typing import Any

import jinja2
import numpy as np

from ..river import River
from ..studies.backtest import Replayed
from ..studies.hedge import Hedged
from ..studies.outcome import Results
from . import charts, schematic, totals
from .charts import Chart

_MOST_BREACHES = 20
_MOST_LIMITS = 10


def of_plan(results: Results, summary: dict[str, Any]) -> str:
    years, breaches = summary["years"], summary["flood_breaches"]
    worst = sorted(breaches, key=lambda one: -(one["most_above"] or 0))[:_MOST_BREACHES]
    tables = totals.of_outcome(summary) | {
        "sources": totals.by_source(summary["benefit_by_source"]),
        "limits": totals.of_records(
            summary["costly_limits"][:_MOST_LIMITS], "limit reservoir steps gain per", digits=4
        ),
        "nodes": totals.of_nodes(results),
        "demands": totals.of_demands(summary["demands"]),
        "breaches": totals.of_records(worst, "reservoir from to steps most_above"),
        "years": totals.of_records(years, " ".join(years[0])),
    }
    solved: dict[str, Any] = {"success": results.success, "optimised": results.solution is not None}
    solved["headline"] = totals.headline(summary)
    return page("plan", results.river, summary, tables, charts.of_plan(results), **solved)


def of_hedge(hedged: Hedged, summary: dict[str, Any]) -> str:
    groups = charts.of_traces(hedged) if hedged.results.success else {}
    return page("hedge", hedged.river, summary, totals.of_hedge(summary), groups)


def of_backtest(replayed: Replayed, summary: dict[str, Any]) -> str:
    tables = dict(zip(("policies", "demands"), totals.of_policies(summary), strict=True))
    return page("backtest", replayed.river, summary, tables, charts.of_backtest(replayed))


def page(
    template: str,
    river: River,
    summary: dict[str, Any],
    tables: dict[str, totals.Rows],
    groups: dict[str, list[Chart]],
    **more: Any,
) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "pages"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {"number": totals.number, "percent": totals.percent}
    return environment.get_template(f"{template}.html.jinja").render(
        summary=summary,
        tables=tables,
        groups=groups,
        drawing=schematic.of(river),
        plotted=_packed(river, groups),
        most_panels=charts.MOST_PANELS if river.network.size > charts.MOST_PANELS else None,
        **more,
    )


def _packed(river: River, groups: dict[str, list[Chart]]) -> dict[str, Any]:
    """For charts.js. Each distinct array stands once, in base 64, and charts give its number."""
    arrays: dict[tuple[int, str], int] = {}

    def kept(values: np.ndarray | None, size: int = 4) -> int | None:
        if values is None:
            return None
        with np.errstate(over="ignore"):
            text = base64.b64encode(values.astype(f"<f{size}").tobytes()).decode()
        return arrays.setdefault((size, text), len(arrays))

    described = {
        f"{name}-{place}": {
            "axis": "date"
            if chart.axis == "time" and river.calendar.edges is not None
            else chart.axis,
            "log": chart.log,
            "x": kept(charts.points(river, chart).astype(float), 8),
            "lines": [
                line._asdict() | {"values": kept(line.values), "base": kept(line.base)}
                for line in chart.lines
            ],
        }
        for name, group in groups.items()
        for place, chart in enumerate(group)
    }
    return {"charts": described, "arrays": list(arrays)}
