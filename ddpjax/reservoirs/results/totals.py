"""Results in a few figures, as tables of text for the terminal and the report.

Each table is a header row, and then its rows.
"""

import math
from typing import Any

import numpy as np

from ..studies.outcome import Results

MOST_EVENTS = 12
_MOST_NAMED = 3
Rows = list[list[str]]
_NOISE = 1e-6  # of the largest figure: what an interior point leaves of a zero


def number(value: float | None, digits: int = 6) -> str:
    if value is None or not math.isfinite(value):
        return "-"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e15 else f"{value:,.{digits}g}"


def percent(share: float | None) -> str:
    """Only what is certain shows as 100%."""
    if share is None:
        return "-"
    return f"{min(share, 0.999) if share < 1 - 1e-9 else share:.1%}"


def of_records(records: list[dict[str, Any]], keys: str, shares: str = "", digits: int = 5) -> Rows:
    """The `keys` that the records have, of which `shares` show as percentages."""
    shown = [key for key in keys.split() if records and key in records[0]]
    figures = [abs(one[key]) for one in records for key in shown if isinstance(one[key], float)]
    noise = _NOISE * max(figures, default=0)

    def cell(key: str, value: Any) -> str:
        if isinstance(value, str):
            return value
        if key in shares.split():
            return percent(value)
        return number(0 if isinstance(value, float) and abs(value) < noise else value, digits)

    return [
        [key.replace("_", " ") for key in shown],
        *([cell(key, one[key]) for key in shown] for one in records),
    ]


def by_source(benefits: dict[str, float | None]) -> Rows:
    records = [{"source": name, "benefit": value} for name, value in benefits.items()]
    return of_records(records, "source benefit", digits=7)


def of_demands(records: list[dict[str, Any]]) -> Rows:
    shares = "time_reliability volume_reliability resilience"
    return of_records(
        records, f"policy name reservoir amount shortage events {shares} vulnerability", shares
    )


def of_outcome(summary: dict[str, Any]) -> dict[str, Rows]:
    """Who is short, and each reservoir in brief; with units and dates in the headers."""
    events = summary["shortage_events"]
    worst = sorted(events, key=lambda one: -(one["short_by"] or 0))[:MOST_EVENTS]
    short = of_records(
        [one for one in events if one in worst], "name reservoir from to short_by share", "share"
    )
    keys = "reservoir lowest_in lowest_storage lowest_level release_now spill energy"
    brief, units = of_records(summary["outcome"], keys), summary["units"]
    now = f"release in {summary['time']['start'] or 'step 1'}"
    titles = {
        "name": ("who", ""),
        "reservoir": ("reservoir", ""),
        "share": ("share of the need", ""),
        "release now": (now, units["volume"]),
        "lowest level": ("lowest level", units["level"]),
        "energy": ("energy", units["energy"]),
    } | {key: (key, units["volume"]) for key in ("short by", "lowest storage", "spill")}
    for header in (short[0], brief[0]):
        header[:] = [
            f"{title} ({unit})" if unit else title
            for title, unit in (titles.get(key, (key, "")) for key in header)
        ]
    return {"short": short, "brief": brief}


def headline(summary: dict[str, Any]) -> str:
    """The outcome of a plan, in a few sentences."""
    unit, sentences = f" {summary['units']['volume']}".rstrip(), []
    steps = summary["time"]["steps"]
    short = sorted(
        (one for one in summary["demands"] if one["events"]), key=lambda one: -one["shortage"]
    )
    for one in short[:_MOST_NAMED]:
        who = (
            one["name"]
            if "." not in one["name"]
            else f"the {one['name'].replace('.', ' ')} of {one['reservoir']}"
        )
        sentences.append(
            f"Short: {who}, by {number(one['shortage'], 5)}{unit}, in "
            f"{round((1 - one['time_reliability']) * steps)} of {steps} steps."
        )
    if len(short) > _MOST_NAMED:
        sentences.append(f"{len(short) - _MOST_NAMED} more go short.")
    if summary["demands"] and not short:
        sentences.append("Every demand and target is met.")
    noise = _NOISE * sum(
        abs(year["inflow"] or 0) + abs(year["start"] or 0) for year in summary["years"]
    )
    for key, name in (("energy", " MWh"), ("spill", unit)):
        if key in summary["years"][0]:
            total = sum(year[key] or 0 for year in summary["years"])
            total *= key != "spill" or total > noise
            sentences.append(f"{key.capitalize()}: {number(total, 5)}{name}.")
    return " ".join(sentences)


def of_policies(summary: dict[str, Any]) -> tuple[Rows, Rows]:
    """Their scores, and how each serves the demands."""
    policies = [{"policy": name} | scores for name, scores in summary["policies"].items()]
    for one in policies:
        one["benefit"], one["status"] = number(one["benefit"], 7), one["status"].replace("_", " ")
    served = [{"policy": one["policy"]} | demand for one in policies for demand in one["demands"]]
    keys = "policy benefit status fallbacks shortage spill energy end_storage"
    return of_records(policies, keys), of_demands(served)


def of_hedge(summary: dict[str, Any]) -> dict[str, Rows]:
    expected = [
        {"policy": name, "expected_benefit": value}
        for name, value in summary["expected_benefit"].items()
    ]
    return {
        "now": of_records(summary["now"], "reservoir action volume"),
        "expected": of_records(expected, "policy expected_benefit", digits=7),
        "shortages": of_records(summary["shortages"], "name reservoir chance expected", "chance"),
        "limits": of_records(summary["binding_limits"], "limit reservoir chance", "chance"),
        "broken": of_records(summary["broken_limits"], "limit reservoir chance", "chance"),
    }


def of_nodes(results: Results) -> Rows:
    series, network = results.steps.columns, results.river.network
    volumes = {"start": results.states[0, : network.size], "end": series["storage"][-1]}
    flows = ("release", "spill", "diverted", "shortage", "evaporation", "seepage", "transferred")
    volumes |= {name: series[name].sum(0) for name in flows if name in series}
    noise = _NOISE * np.abs(list(volumes.values())).max()
    columns = {
        name: np.where(np.abs(values) < noise, 0, values) for name, values in volumes.items()
    }
    if "energy" in series:
        columns["energy (MWh)"] = series["energy"].sum(0)
    if "water_value" in series:
        columns["mean water value"] = series["water_value"].mean(0)
    rows = [
        [name, *(number(values[i], 5) for values in columns.values())]
        for i, name in enumerate(network.names)
    ]
    return [["reservoir", *columns], *rows]
