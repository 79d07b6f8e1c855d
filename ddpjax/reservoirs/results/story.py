"""A summary in a few sentences: what happened, to whom and when."""

from typing import Any

from .totals import number, percent

Summary = dict[str, Any]
_MOST_NAMED = 3
_NOISE = 1e-6  # of all the water: what an interior point leaves of a zero


def tell(summary: Summary) -> list[str]:
    study = summary.get("study")
    if study == "sweep":
        return [summary["message"]] * (summary["status"] == "converged")
    if study == "yield":
        return _tell_of_yield(summary)
    if study == "backtest":
        ranked = sorted(summary["policies"].items(), key=lambda pair: -(pair[1]["benefit"] or 0))
        return [
            f"{name.capitalize()}: {' '.join(_tell_of_run(summary | run, 1))}"
            for name, run in ranked
        ]
    is_whole = summary.get("status") in ("converged", "feasible", "violates_limits")
    return _tell_of_run(summary, _MOST_NAMED) if is_whole or "converged" in summary else []


def _tell_of_run(summary: Summary, most: int) -> list[str]:
    unit, said = f" {summary['units']['volume']}".rstrip(), []
    traces = summary.get("scored_traces") or len(summary.get("traces", [None]))
    pairs = zip(summary["demands"], summary["shortages"], strict=True)
    short = [demand | risk for demand, risk in pairs if demand["events"]]
    short.sort(key=lambda one: (one["priority"] or float("inf"), -(one["shortage"] or 0)))
    said += [_tell_of_demand(summary, one, traces, unit) for one in short[:most]]
    if len(short) > most:
        said.append(f"{len(short) - most} more went short.")
    if summary["demands"] and not short:
        said.append("Every demand and target is met.")
    if floods := summary.get("flood_breaches"):
        worst = max(floods, key=lambda one: one["most_above"] or 0)
        said.append(
            f'"{worst["reservoir"]}" was above its flood limit {_name_dates(worst)}, by up to '
            f"{number(worst['most_above'], 4)}{unit}."
        )
    years = summary.get("years", [summary])
    water = sum(abs(year.get("inflow") or 0) + abs(year.get("start") or 0) for year in years)
    for key, name, noise in ("energy", " MWh", 0), ("spill", unit, _NOISE * water):
        if key in years[0]:
            total = sum(year[key] or 0 for year in years)
            said.append(f"{key.capitalize()}: {number(total * (abs(total) > noise), 5)}{name}.")
    if failed := summary.get("failed_steps") or summary.get("fallbacks"):
        said.append(
            f"In {failed:,} steps the policy found no decision, and the standard one stood in."
        )
    return said + _tell_of_benefit(summary, traces)


def _name_dates(event: Summary) -> str:
    dates = f"in {event['to']}" if event["steps"] == 1 else f"from {event['from']} to {event['to']}"
    return dates + (f' on the trace "{event["trace"]}"' if "trace" in event else "")


def _tell_of_demand(summary: Summary, demand: Summary, traces: int, unit: str) -> str:
    who, time, worst = f'"{demand["name"]}"', summary["time"], demand["worst_droughts"][0]
    if demand["name"] in ("outflow.target", "release.target"):
        who = f'The {demand["name"].replace(".", " ")} of "{demand["reservoir"]}"'
    steps = (
        f"{time['step']}s" if time["step"] in ("hour", "day", "week", "month", "year") else "steps"
    )
    share = 1 - demand["time_reliability"]
    often = f"in {round(share * time['steps']):,} of {time['steps']:,} {steps}"
    if traces > 1:
        often = (
            f"on {percent(demand['chance'])} of the traces, and in {percent(share)} of all {steps}"
        )
    return (
        f"{who} was short {often}. The worst drought was {_name_dates(worst)}, when it lacked "
        f"{number(worst['short_by'], 4)}{unit}."
    )


def _tell_of_benefit(summary: Summary, traces: int) -> list[str]:
    if "converged" in summary:
        return [f"{summary['converged']} of {traces} traces converged."]
    benefit = f"{number(summary['benefit'], 9)} {summary['currency']}".strip()
    if summary.get("study") == "hedge":
        return [
            f"The expected benefit is {benefit}, on {summary['scenarios']} scenarios from {traces} "
            f"traces. In the worst {summary['risk']['tail']:.0%} of them it is "
            f"{number(summary['tail_benefit'], 7)}."
        ]
    if traces == 1:
        return [f"The run has the benefit {benefit}."]
    error = number(summary["standard_error"], 3)
    said = [
        f"The mean benefit on {traces:,} traces is {benefit}, with a standard error of {error}."
    ]
    if (bound := summary.get("bound")) is not None:
        gap, is_close = (
            summary["gap"],
            abs(bound - summary["benefit"]) <= 2 * summary["standard_error"],
        )
        beside = (
            ", and that mean is within its sampling error of this"
            if is_close
            else f", a gap of {gap or 0:.1%}"
        )
        said.append(
            f"No policy has an expected benefit above the bound of {number(bound, 9)}{beside}."
        )
    if summary.get("keeps_limits") is False:
        said.append("On some paths of the fitted process, no policy keeps every hard limit.")
    return said


def _tell_of_yield(summary: Summary) -> list[str]:
    if summary["scale"] is None:
        return ["No yield was found."]
    unit = f" {summary['units']['volume']}".rstrip()
    said = [
        f'The firm yield is {number(summary["scale"], 7)} times "{summary["demand"]}": '
        f"{number(summary['mean_yield'])}{unit} a step on average."
    ]
    if critical := summary["critical_period"]:
        said.append(f"The critical period is {critical['from']} to {critical['to']}.")
    for key, periods in ("at_reliability", "steps"), ("at_annual_reliability", "years"):
        if reliable := summary.get(key):
            said.append(
                f"The standard policy supplies {number(reliable['scale'])} times the demand in "
                f"{100 * reliable['reliability']:g}% of the {periods}."
                + f" That is limited by {reliable['limited_by']}."
                * bool(reliable["limited_by"])
            )
    if needed := summary.get("storage_needed"):
        storage = needed["storage"]
        storage = (
            "more than any storage gives"
            if storage is None
            else f"a storage of {number(storage)}{unit}"
        )
        said.append(f"A firm yield of {needed['scale']:g} times the demand needs {storage}.")
    return said
