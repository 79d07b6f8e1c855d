"""summary.json of each kind of study."""

from typing import Any

import numpy as np
import pandas as pd

import ddpjax

from ..river import River
from ..studies.backtest import Replayed
from ..studies.ensemble import Members
from ..studies.hedge import Hedged
from ..studies.limits import costly_limits
from ..studies.outcome import Results
from . import chances, measures
from .files import FORMAT, plain
from .frames import LISTED

FORESIGHT = (
    "An optimal plan has perfect foresight of every inflow and price. Its benefit is an upper "
    "bound on what real operation can reach."
)
KNOWN_WHEN = (
    "The first step's releases, deliveries and transfers are chosen before its inflow is known, "
    "and are the same for all outcomes. Spill, dispatch and later decisions know the inflow up to "
    "their own step, and none after it. Risks come from operating every trace with its own inflow, "
    "under the decisions of its branch of the tree."
)
NO_FUTURE = (
    "Each policy but perfect foresight decides before the step's inflow comes, from the true "
    "storage, the inflows of earlier years and any forecast issued before. "
    "Prices, demands and limits count as known. Where a "
    "plan fails, the standard operating policy stands in for that step."
)


def header(river: River, note: str) -> dict[str, Any]:
    calendar, units = river.calendar, river.units
    return {
        "format": FORMAT,
        "ddpjax": ddpjax.__version__,
        "name": river.name,
        "time": {
            "steps": calendar.steps,
            "step": calendar.step,
            "start": calendar.step and calendar.label(0),
        },
        "units": {"volume": units.volume, "level": units.level, "energy": "MWh"},
        "currency": river.currency,
        "warnings": list(river.warnings),
        "note": note,
    }


def _outcome(results: Results) -> dict[str, Any]:
    return {name: getattr(results, name) for name in ("status", "message", "benefit", "iterations")}


def _by_node(river: River, series: dict[str, np.ndarray]) -> dict[str, dict[str, Any]]:
    return {
        name: {column: values[..., i] for column, values in series.items()}
        for i, name in enumerate(river.network.names)
    }


def of_plan(results: Results) -> dict[str, Any]:
    river, solution, steps = results.river, results.solution, results.steps
    history, limits = [results.benefit], []
    if solution is not None:
        history = list(-np.asarray(solution.history.objective)[: results.iterations + 1])
        limits = costly_limits(results) if results.success else []
    reservoirs = _by_node(river, steps.columns | {"storage": results.states})
    for (key, owner, name), j in river.network.place.items():
        if key == "demand":
            reservoirs[owner].setdefault("demand_shortage", {})[name] = results.controls[:, j]
    listed = {
        kind: [
            {"name": label.name or label.owner}
            | ({"bus": label.owner} if kind == "plants" else {})
            | {column: values[:, j] for column, values in table.columns.items()}
            for j, label in enumerate(table.labels)
        ]
        for kind, table in steps.tables.items()
        if kind in LISTED
    }
    curves = _by_node(river, measures.duration_curves(results))
    figures = {
        "shortage_events": measures.shortage_events(results),
        "outcome": measures.outcome(results),
        "benefit_by_source": measures.benefit_by_source(results),
        "history": history,
        "costly_limits": limits,
        "demands": measures.demands(results),
        "flood_breaches": measures.flood_breaches(results),
        "years": measures.yearly(results),
        "duration_curves": {"exceeded": list(measures.EXCEEDED), "reservoirs": curves},
        "reservoirs": reservoirs,
    }
    return plain(header(river, FORESIGHT) | _outcome(results) | figures | listed)


def of_ensemble(members: Members) -> dict[str, Any]:
    traces = pd.DataFrame(members.table)
    benefits = traces["benefit"].dropna()
    levels = np.full(len(chances.QUANTILES), np.nan)
    if len(benefits):
        levels = chances.quantiles(benefits.to_numpy(), members.weights)
    figures = {
        "converged": len(benefits),
        "benefit_quantiles": dict(zip(map(str, chances.QUANTILES), levels, strict=True)),
        "traces": traces.to_dict("records"),
    }
    return plain(header(members.river, FORESIGHT) | figures)


def of_hedge(hedged: Hedged) -> dict[str, Any]:
    tree, solved = hedged.reduced.tree, hedged.results.success
    figures = {
        "study": "hedge",
        "traces": hedged.traces,
        "scenarios": len(tree.leaves),
        "nodes": len(tree),
        "risk": hedged.risk._asdict(),
        "now": chances.decisions(hedged),
        "expected_benefit": {
            "hedging": hedged.results.benefit,
            "perfect foresight": hedged.foresight,
            "planning on the mean": hedged.on_the_mean,
        },
        "benefit_on_traces": chances.mean_benefit(hedged),
        "broken_limits": chances.of_breaches(hedged),
        "tail_benefit": chances.tail_benefit(hedged),
        "binding_limits": chances.of_binding(hedged) if solved else [],
        "shortages": chances.of_shortage(hedged),
    }
    return plain(header(hedged.river, KNOWN_WHEN) | _outcome(hedged.results) | figures)


def of_backtest(replayed: Replayed) -> dict[str, Any]:
    def scores(name: str, results: Results) -> dict[str, Any]:
        columns = results.steps.columns
        totals = {
            key: columns[key].sum() for key in ("spill", "shortage", "energy") if key in columns
        }
        return (
            _outcome(results)
            | totals
            | {
                "benefit_by_source": measures.benefit_by_source(results),
                "fallbacks": replayed.fallbacks.get(name, 0),
                "end_storage": columns["storage"][-1].sum(),
                "demands": measures.demands(results),
            }
        )

    settings = replayed.settings
    figures = {
        "study": "backtest",
        "horizon": settings.horizon,
        "scenarios": settings.scenarios,
        "risk": settings.risk._asdict(),
        "policies": {name: scores(name, results) for name, results in replayed.policies.items()},
    }
    return plain(header(replayed.river, NO_FUTURE) | figures)
