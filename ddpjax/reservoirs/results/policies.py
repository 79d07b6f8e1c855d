"""The summaries, tables and reports of a policy and of its runs."""

from typing import Any

import numpy as np
import pandas as pd

from ..river import River
from ..studies.policy import Outcome
from ..studies.policy_runs import Runs, Score, standard_error
from ..studies.policy_tables import Curves
from . import chances, charts, report, totals
from .charts import Chart, Line
from .files import plain
from .summaries import header

_KNOWN = {
    True: "Each step decides once its own inflow is known, and knows none after it.",
    False: "Each step's releases, deliveries and transfers are chosen before its inflow is known.",
}
_STANDS_IN = " Where a step's solve fails, the standard operating policy stands in."
_BY_RULE = "Each step follows the rule curves, and knows its own inflow."
_TUNED = " The rule was tuned on these traces, so try it on others too."
_SEASON_COLOURS = "#1f6fb2", "#3a9b5c", "#e69f00", "#d1495b"


def summarise_runs(runs: Runs, sees_inflow: bool | None) -> dict[str, Any]:
    """`sees_inflow` is None for a rule curve."""
    tried, broken = runs.tried, chances.of_breaches(runs)
    figures = {
        "study": "simulate",
        "warnings": [*runs.river.warnings, *runs.warnings],
        "status": "violates_limits" if broken else "feasible",
        "benefit": runs.benefit,
        "standard_error": standard_error(tried.benefits, tried.chances),
        "benefits": tried.benefits,
        "traces": runs.traces,
        "failed_steps": runs.failures,
        "broken_limits": broken,
        "shortages": chances.of_shortage(runs),
    }
    note = _BY_RULE if sees_inflow is None else _KNOWN[sees_inflow] + _STANDS_IN
    if runs.tuned is not None:
        figures["tuned_rule"], note = runs.tuned, note + _TUNED
    return plain(header(runs.river, note) | figures)


def summarise_policy(river: River, outcome: Outcome, score: Score | None) -> dict[str, Any]:
    trained, (passes, _, solves, failures, _) = outcome.trained, outcome.progress
    names = [river.network.names[i] for i in trained.inflows.sites]
    figures: dict[str, Any] = {
        "study": "policy",
        "warnings": [*river.warnings, *outcome.warnings],
        "sees_inflow": trained.sees_inflow,
        "periodic": trained.periodic,
        "training": {"passes": passes, "solves": solves, "failed_solves": failures},
        "interrupted": outcome.interrupted,
        "remembers_inflow": [names[i] for i in trained.inflows.remembered],
        "expected_benefit": None,
        "standard_error": None,
    }
    if score is not None:
        runs, own = summarise_runs(score.runs, trained.sees_inflow), score.runs.tried.benefits
        gains = score.foresight - own[: len(score.foresight)]
        differences = {
            "standard operating policy": score.standard - own,
            "perfect foresight": gains[np.isfinite(gains)],
        }
        figures |= {
            key: runs[key]
            for key in ("standard_error", "failed_steps", "broken_limits", "shortages")
        }
        figures |= {
            "expected_benefit": score.runs.benefit,
            "scored_traces": len(own),
            "compared": {
                name: {
                    "expected_benefit": own.mean() + more.mean(),
                    "difference": more.mean(),
                    "standard_error": standard_error(more),
                    "traces": len(more),
                }
                for name, more in differences.items()
                if len(more)
            },
            "inflow_fit": [
                {"reservoir": name, "source": source}
                | {key: float(np.mean(values[..., i])) for key, values in stated.items()}
                for i, name in enumerate(names)
                for source, stated in score.fit.items()
            ],
        }
    return plain(header(river, _KNOWN[trained.sees_inflow] + _STANDS_IN) | figures)


def list_tables(summary: dict[str, Any]) -> dict[str, totals.Rows]:
    """Of a policy, or of its runs."""
    compared = [{"policy": name} | one for name, one in summary.get("compared", {}).items()]
    keys = "policy expected_benefit difference standard_error traces"
    fit = "reservoir source mean deviation persistence between_sites"
    levels = [
        [one["reservoir"], one["key"], ", ".join(f"{level:.5g}" for level in one["levels"])]
        for one in summary.get("tuned_rule", [])
    ]
    return {
        "tuned": [["reservoir", "key", "levels through the year"], *levels],
        "compared": totals.of_records(compared, keys, digits=6),
        "shortages": totals.of_records(
            summary.get("shortages", []), "name reservoir chance expected", "chance"
        ),
        "broken": totals.of_records(
            summary.get("broken_limits", []), "limit reservoir chance", "chance"
        ),
        "fit": totals.of_records(summary.get("inflow_fit", []), fit, digits=3),
    }


def headline(summary: dict[str, Any]) -> str:
    benefit = summary.get("benefit", summary.get("expected_benefit"))
    if benefit is None:
        return "The policy has not been scored."
    on = f"{len(summary['traces'])}" if "traces" in summary else f"{summary['scored_traces']} new"
    return (
        f"Mean benefit {totals.number(benefit, 7)} on {on} traces, with a standard error of "
        f"{totals.number(summary['standard_error'], 3)}. Steps whose solve failed: "
        f"{summary['failed_steps']}."
    )


def frame_curves(river: River, curves: Curves) -> pd.DataFrame:
    step, lake, _ = np.indices(curves.storage.shape).reshape(3, -1)
    labels = np.array([river.calendar.label(t) for t in curves.steps])
    columns = {"step": curves.steps[step] + 1, "date": labels[step]}
    columns["reservoir"] = np.array(river.network.names, object)[lake]
    return pd.DataFrame(
        columns | {name: getattr(curves, name).ravel() for name in Curves._fields[1:]}
    )


def report_runs(runs: Runs, summary: dict[str, Any]) -> str:
    return _page(runs.river, summary, list_tables(summary), charts.of_traces(runs), {})


def report_policy(
    river: River, score: Score | None, curves: Curves | None, summary: dict[str, Any]
) -> str:
    if score is None or curves is None:
        return _page(river, summary, list_tables(summary), {}, {})
    names = river.network.names[: min(river.network.reservoirs, charts.MOST_PANELS)]
    labels = [river.calendar.label(t) for t in curves.steps]
    shown = np.unique(np.linspace(0, len(labels), len(_SEASON_COLOURS), endpoint=False).astype(int))

    def against_storage(values: np.ndarray, unit: str, i: int) -> Chart:
        x = np.linspace(
            curves.storage[:, i].min(), curves.storage[:, i].max(), 10 * values.shape[2]
        )
        lines = [
            Line(
                labels[k],
                colour,
                "line",
                np.interp(x, curves.storage[k, i], values[k, i], np.nan, np.nan),
            )
            for k, colour in zip(shown, _SEASON_COLOURS, strict=False)
        ]
        return Chart(names[i], unit, lines, "storage", x=x)

    def against_record(j: int, site: int) -> Chart:
        lines = [
            Line(f"{key}, {source}", colour, style, stated[key][:, j])
            for key, colour in zip(("mean", "deviation"), _SEASON_COLOURS[::2], strict=True)
            for (source, stated), style in zip(score.fit.items(), ("line", "dashed"), strict=True)
        ]
        x = 1 + np.arange(len(lines[0].values))
        return Chart(
            river.network.names[site], charts.each_step(river), lines, "step of the year", x=x
        )

    price, lakes = f"{river.currency} per {river.units.volume or 'unit'}".strip(), range(len(names))
    sites = [river.node(one["reservoir"]) for one in summary["inflow_fit"][::2]][
        : charts.MOST_PANELS
    ]
    groups = charts.of_traces(score.runs) | {
        "water_value": [against_storage(curves.water_value, price, i) for i in lakes],
        "rule": [against_storage(curves.release, charts.each_step(river), i) for i in lakes],
        "delivered": [
            against_storage(curves.delivered, charts.each_step(river), i)
            for i in lakes
            if np.nanmax(curves.delivered[:, i], initial=0) > 0
        ],
        "fit": [against_record(*pair) for pair in enumerate(sites)],
    }
    shares = [f"{share:.0%}" for share in np.linspace(0, 1, curves.storage.shape[2])]
    values = {
        name: [["step", *shares]]
        + [
            [label, *(totals.number(v, 4) for v in row)]
            for label, row in zip(labels, curves.water_value[:, i], strict=True)
        ]
        for i, name in enumerate(names)
    }
    return _page(river, summary, list_tables(summary), groups, values)


def _page(river: River, summary: Any, tables: Any, groups: Any, values: Any) -> str:
    return report.page(
        "policy", river, summary, tables, groups, headline=headline(summary), water_values=values
    )
