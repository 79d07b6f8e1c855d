"""The summaries, tables and reports of a yield and of a sweep."""

from typing import Any

import numpy as np
import pandas as pd

from ..river import River
from ..studies.firm_yield import Yield
from ..studies.sweep import Sweep
from . import charts, report, totals
from .charts import WATER, Chart, Line
from .files import plain
from .summaries import FORESIGHT, header
from .totals import number

_YIELD = (
    "The firm yield has perfect foresight, starts from storage.initial and keeps the model's "
    "limits on the end. A worse drought than the record's would give less."
)
_NOISE = 1e-5  # of the largest volume: what an interior point leaves of a zero
_COLOURS = WATER, "#e69f00", "#d1495b", "#8e5fb5", "#3a9b5c", "#9c6b4e"


def summarise_yield(found: Yield) -> dict[str, Any]:
    (supply, firm, figures, said), river = found, found.supply.river
    critical = None
    if firm.critical is not None:
        first, last = firm.critical
        critical = {
            "from": river.calendar.label(first),
            "to": river.calendar.label(last),
            "steps": last + 1 - first,
        }
    main = {
        "study": "yield",
        "warnings": [*river.warnings, *said],
        "status": firm.status,
        "message": firm.message,
        "demand": supply.label.name,
        "reservoir": supply.label.owner,
        "scale": firm.scale,
        "mean_yield": firm.scale * supply.amount.mean(),
        "critical_period": critical,
    }
    return plain(header(river, _YIELD) | main | figures)


def summarise_sweep(found: Sweep) -> dict[str, Any]:
    figures = {
        "study": "sweep",
        "warnings": [*found.river.warnings, *found.warnings],
        "keys": found.keys,
        "axes": list(found.axes),
        "runs": found.runs,
    }
    return plain(header(found.river, FORESIGHT) | figures)


def list_rows(summary: dict[str, Any]) -> list[dict[str, Any]]:
    """One for each point of the curve, all with the same keys."""
    if summary["study"] == "yield":
        return summary.get("curve") or [
            {key: summary[key] for key in ("scale", "mean_yield", "status")}
        ]
    runs = summary["runs"]
    keys = "benefit marginal_value shortage energy spill end_storage status".split()
    keys = [key for key in keys if any(key in run for run in runs)]
    return [run.get("set", {}) | {key: run.get(key) for key in keys} for run in runs]


def tabulate(summary: dict[str, Any]) -> totals.Rows:
    if summary["study"] == "yield" and "curve" not in summary:
        return [[]]
    rows = list_rows(summary)
    names = [key if key in summary.get("keys", ()) else key.replace("_", " ") for key in rows[0]]
    volumes = [key for key in ("shortage", "spill", "end_storage") if key in rows[0]]
    noise = _NOISE * max((row[key] or 0 for row in rows for key in volumes), default=0)

    def cell(key: str, value: Any) -> str:
        if type(value) is not float:
            return number(None) if value is None else str(value)
        return number(0 if key in volumes and abs(value) < max(noise, _NOISE) else value, 7)

    return [names, *([cell(*pair) for pair in row.items()] for row in rows)]


def describe(summary: dict[str, Any]) -> list[str]:
    """The result, in a few sentences."""
    if summary["study"] == "sweep":
        failed = [
            (i, run) for i, run in enumerate(summary["runs"], 1) if run["status"] != "converged"
        ]
        count = len(summary["runs"])
        return [
            f"{count - len(failed)} of {count} runs converged.",
            *(f"Run {i}: {run['message']}" for i, run in failed[:5]),
        ]
    if summary["scale"] is None:
        return [f"No yield was found. {summary['message']}"]
    unit = f" {summary['units']['volume']}".rstrip()
    said = [
        f'The firm yield is {number(summary["scale"], 7)} times "{summary["demand"]}": '
        f"{number(summary['mean_yield'])}{unit} a step on average."
    ]
    if critical := summary["critical_period"]:
        said.append(f"The critical period is {critical['from']} to {critical['to']}.")
    if reliable := summary.get("at_reliability"):
        said.append(
            f"The standard policy supplies {number(reliable['scale'])} times the demand in "
            f"{100 * reliable['reliability']:g}% of the steps."
        )
    if needed := summary.get("storage_needed"):
        storage = (
            "more than any storage gives"
            if needed["storage"] is None
            else f"a storage of {number(needed['storage'])}{unit}"
        )
        said.append(f"A firm yield of {needed['scale']:g} times the demand needs {storage}.")
    return said


def _plot(
    title: str, axis: str, groups: dict[str, list[dict[str, Any]]], x: str, y: str
) -> list[Chart]:
    """A line for each group of rows. None, where there are fewer than two points."""
    known = [row[x] for rows in groups.values() for row in rows if row.get(x) is not None]
    if len(points := np.unique(known)) < 2:
        return []
    lines = []
    for (name, rows), colour in zip(groups.items(), _COLOURS, strict=False):
        own = sorted(
            (row[x], np.nan if row.get(y) is None else row[y])
            for row in rows
            if row.get(x) is not None
        )
        if own:
            across, up = np.transpose(own)
            lines.append(
                Line(name or title, colour, "line", np.interp(points, across, up, np.nan, np.nan))
            )
    return (
        [Chart(title, "", lines, axis, x=points)]
        if any(np.isfinite(line.values).any() for line in lines)
        else []
    )


def write_report(river: River, summary: dict[str, Any], states: np.ndarray | None) -> str:
    groups: dict[str, list[Chart]] = {}
    if summary["study"] == "yield":
        groups["curve"] = _plot(
            "multiple of the demand", "storage", {"": summary.get("curve", [])}, "storage", "scale"
        )
        if summary["scale"] is not None and states is not None:
            groups["storage"] = charts.of_storage(river, states)
    else:
        (x, y), lines = summary["axes"], dict[str, list[dict[str, Any]]]()
        for run in summary["runs"]:
            others = list(run.get("set", {}).items())[:-1]
            lines.setdefault(", ".join(f"{key} = {value}" for key, value in others), []).append(run)
        axis = summary["keys"][-1] if x == "value" else x
        groups["curve"] = _plot(y, axis, lines, x, y)
        if x == "value" or not summary["keys"]:
            groups["curve"] += _plot("marginal value", axis, lines, x, "marginal_value")
    failed = any(one["status"] != "converged" for one in summary.get("runs", [summary]))
    return report.page(
        "curve",
        river,
        summary,
        {"rows": tabulate(summary)},
        groups,
        said=describe(summary),
        failed=failed,
    )


def as_frame(summary: dict[str, Any]) -> pd.DataFrame:
    return (
        pd.DataFrame(list_rows(summary))
        .rename_axis("run")
        .rename(lambda row: row + 1)
        .reset_index()
    )
