"""summary.json of each kind of study."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

import ddpjax

from ..engine import limits
from ..engine.planning.scenarios import list_paths
from ..engine.run import Run
from ..engine.trained.training import CANNOT_KEEP
from ..studies.backtest import Replayed
from ..studies.ensemble import Members
from ..studies.hedge import Hedged
from ..studies.policy import PolicyStudy
from ..studies.supply import Yield
from ..studies.sweep import Sweep
from ..system.river import River
from ..system.statement import Label
from . import measures
from .files import FORMAT
from .frames import LISTED

Summary = dict[str, Any]
_NOISE = 1e-7  # of a control's largest value: what an interior point leaves of a zero

FORESIGHT = (
    "An optimal plan has perfect foresight of every inflow and price. Its benefit is an upper "
    "bound on what real operation can reach."
)
BY_SCHEDULE = "What the schedule leaves open, each step decides once its own inflow is known."
BY_RULE = "Each step follows the rule curves, and knows its own inflow."
TUNED = " The rule was tuned on these traces, so try it on others too."
_KNOWN_WHEN = (
    "The first step's releases, deliveries and transfers are chosen before its inflow is known, "
    "and are the same for all outcomes. Spill, dispatch and later decisions know the inflow up to "
    "their own step, and none after it. Risks come from operating every trace with its own inflow, "
    "under the decisions of its branch of the tree."
)
_NO_FUTURE = (
    "Each policy but perfect foresight decides from the true storage, the inflows so far and any "
    "forecast issued before. Those that plan do so before the step's inflow comes. Prices, demands "
    "and limits count as known. The benefit includes a value for the water that is left."
)
_YIELD = (
    "The firm yield has perfect foresight, starts from storage.initial and keeps the model's "
    "limits on the end. A worse drought than the record's would give less."
)


def describe_policy(sees_inflow: bool) -> str:
    if sees_inflow:
        return "Each step decides once its own inflow is known, and knows none after it."
    return "Each step's releases, deliveries and transfers are chosen before its inflow is known."


def _describe_model(river: River, note: str) -> Summary:
    calendar, units = river.calendar, river.units
    return {
        "format": FORMAT,
        "ddpjax": ddpjax.__version__,
        "name": river.statement.name,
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


def _describe_run(run: Run) -> Summary:
    """What every run has, on one trace or many."""
    sources = {name: run.traces.chances @ one for name, one in run.benefit_by_source.items()}
    return {
        "status": run.status,
        "message": run.message,
        "benefit": run.benefit,
        "iterations": 0 if run.optimum is None else int(run.optimum.solution.iterations),
        "broken_limits": measures.list_broken_limits(run),
        "benefit_by_source": dict.fromkeys(measures.SOURCES, 0.0) | sources,
        "flood_breaches": measures.list_flood_breaches(run),
    } | measures.describe_supply(run)


def _describe_trace(run: Run) -> Summary:
    """What a run on a single trace has besides."""
    network = run.river.network

    def by_node(series: dict[str, np.ndarray]) -> dict[str, dict[str, Any]]:
        return {
            name: {column: values[:, i] for column, values in series.items()}
            for i, name in enumerate(network.names)
        }

    columns = {name: values[0] for name, values in run.steps.columns.items()}
    reservoirs, curves = (
        by_node(columns | {"storage": run.states[0]}),
        measures.find_duration_curves(run),
    )
    for (key, owner, name), j in network.place.items():
        if key == "demand":
            reservoirs[owner].setdefault("demand_shortage", {})[name] = run.controls[0, :, j]
    listed = {
        kind: [
            {"name": label.name or label.owner}
            | ({"bus": label.owner} if kind == "plants" else {})
            | {column: values[0, :, j] for column, values in table.columns.items()}
            for j, label in enumerate(table.labels)
        ]
        for kind, table in run.steps.tables.items()
        if kind in LISTED
    }
    return listed | {
        "shortage_events": measures.list_shortage_events(run),
        "outcome": measures.list_outcomes(run),
        "years": measures.list_years(run),
        "duration_curves": {"exceeded": list(measures.EXCEEDED), "reservoirs": by_node(curves)},
        "reservoirs": reservoirs,
    }


def of_plan(run: Run) -> Summary:
    history, note = np.array([run.benefit]), BY_SCHEDULE
    if run.optimum is not None:
        solution, note = run.optimum.solution, FORESIGHT
        history = -np.asarray(solution.history.objective)[: int(solution.iterations) + 1]
    costly = limits.list_costly_limits(run) if run.status == "converged" else []
    figures = {"history": history, "costly_limits": costly}
    return _describe_model(run.river, note) | _describe_run(run) | figures | _describe_trace(run)


def of_simulation(run: Run, note: str) -> Summary:
    figures = {
        "study": "simulate",
        "standard_error": measures.find_standard_error(run.benefits, run.traces.chances),
        "benefits": run.benefits,
        "traces": run.traces.names,
        "failed_steps": run.fallbacks,
    }
    single = _describe_trace(run) if len(run.benefits) == 1 else {}
    return _describe_model(run.river, note) | _describe_run(run) | figures | single


def of_ensemble(members: Members) -> Summary:
    run, traces = members.run, pd.DataFrame(members.table)
    # A trace with no plan is worse than any that has one, so a quantile among those has no value.
    benefits = np.full(len(members.is_planned), -np.inf)
    benefits[members.is_planned] = traces["benefit"].dropna()
    levels = measures.find_quantiles(benefits, run.traces.chances)
    failed = [
        f'"{one.trace}": {one.status}' for one in traces.itertuples() if one.status != "converged"
    ]
    message = "Every trace has its optimal plan."
    if failed:
        message = (
            f"{len(failed)} of {len(traces)} traces failed ({', '.join(failed[:10])}). In the "
            "quantiles, those with no plan follow the standard policy, and have the lowest benefit."
        )
    figures = {
        "status": next((one for one in traces["status"] if one != "converged"), "converged"),
        "message": message,
        "converged": len(traces) - len(failed),
        "benefit_quantiles": dict(zip(map(str, measures.QUANTILES), levels, strict=True)),
        "traces": traces.to_dict("records"),
        "broken_limits": measures.list_broken_limits(run),
    }
    return _describe_model(run.river, FORESIGHT) | figures | measures.describe_supply(run)


def list_first_decisions(hedged: Hedged) -> list[dict[str, Any]]:
    """There are none where the solve failed."""
    (river, controls), found = (hedged.planned.river, hedged.planned.controls), []
    for j in np.flatnonzero(river.network.is_decided_early) if hedged.tried else ():
        label, volume, action = river.network.controls[j].label, controls[0, 0, j], None
        if label.key == "demand":
            volume, action = river.asked[0, j] - volume, f'deliver to "{label.name}"'
        volume = 0.0 if abs(volume) < _NOISE * np.abs(controls[..., j]).max() else float(volume)
        found.append({"reservoir": label.owner, "action": action or label.key, "volume": volume})
    return found


def of_hedge(hedged: Hedged) -> Summary:
    planned, tried, tree = hedged.planned, hedged.tried, hedged.tree
    figures = _describe_run(tried or planned)
    binding: list[Summary] = [
        {"limit": limit.label.key, "reservoir": limit.label.owner}
        | measures.find_chance(planned.traces.chances, binds[list_paths(tree)])
        for limit, binds in (limits.list_binding(planned) if tried else ())
    ]
    if tried is None:
        figures |= {"shortages": [], "demands": [], "ranks": [], "broken_limits": []}
    benefit = planned.benefit if tried else np.nan
    figures |= {
        "study": "hedge",
        "status": hedged.verdict.status,
        "message": hedged.verdict.message,
        "benefit": benefit,
        "iterations": planned.optimum and int(planned.optimum.solution.iterations),
        "traces": hedged.traces,
        "scenarios": len(tree.leaves),
        "nodes": len(tree),
        "risk": dataclasses.asdict(hedged.risk),
        "now": list_first_decisions(hedged),
        "expected_benefit": {
            "hedging": benefit,
            "perfect foresight": hedged.foresight,
            "planning on the mean": hedged.on_the_mean,
        },
        "benefit_on_traces": tried and tried.benefit,
        "tail_benefit": tried and measures.find_tail_benefit(tried, hedged.risk.tail),
        "binding_limits": sorted(binding, key=lambda entry: -entry["by_step"].sum()),
    }
    return _describe_model(planned.river, _KNOWN_WHEN) | figures


def of_backtest(replayed: Replayed) -> Summary:
    def score(run: Run) -> Summary:
        columns = run.steps.columns
        totals: Summary = {
            key: columns[key].sum() for key in ("spill", "shortage", "energy") if key in columns
        }
        totals |= {"fallbacks": run.fallbacks, "end_storage": columns["storage"][0, -1].sum()}
        return _describe_run(run) | totals

    failed = {name: run for name, run in replayed.runs.items() if not run.success}
    figures = {
        "study": "backtest",
        "status": next((run.status for run in failed.values()), "feasible"),
        "message": "\n".join(f"{name.capitalize()}: {run.message}" for name, run in failed.items())
        or "Every policy keeps every limit.",
        "horizon": replayed.settings.horizon,
        "scenarios": replayed.settings.scenarios,
        "risk": dataclasses.asdict(replayed.settings.risk),
        "policies": {name: score(run) for name, run in replayed.runs.items()},
    }
    return _describe_model(replayed.river, _NO_FUTURE) | figures


def name_series(label: Label) -> str:
    return label.owner if label.key == "inflow" else str(label)


def of_policy(study: PolicyStudy) -> Summary:
    river, outcome, score, _ = study
    (policy, progress, _, interrupted), bound = outcome, outcome.bound
    trained, (labels, memory, *_) = policy.trained, policy.trained.process
    names = list(map(name_series, labels))
    figures = {
        "study": "policy",
        "sees_inflow": trained.sees_inflow,
        "periodic": trained.periodic,
        "training": {
            "passes": progress.passes,
            "solves": progress.solves,
            "failed_solves": progress.failures,
        },
        "interrupted": interrupted,
        "remembers_inflow": [names[i] for i in memory.previous],
        "remembers_years": [names[i] for i in memory.recent],
        "risk": trained.risk._asdict(),
        "keeps_limits": outcome.keeps_limits,
        "bound": bound,
        "gap": None,
        "expected_benefit": None,
        "standard_error": None,
    }
    if score is not None:
        own = score.run.benefits
        gains = score.foresight - own[: len(score.foresight)]
        differences = {
            "standard operating policy": score.standard - own,
            "perfect foresight": gains[np.isfinite(gains)],
        }
        figures |= _describe_run(score.run) | {
            "expected_benefit": score.run.benefit,
            "standard_error": measures.find_standard_error(own),
            "gap": None if not bound else (bound - score.run.benefit) / abs(bound),
            "failed_steps": score.run.fallbacks,
            "scored_traces": len(own),
            "compared": {
                name: {
                    "expected_benefit": own.mean() + more.mean(),
                    "difference": more.mean(),
                    "standard_error": measures.find_standard_error(more),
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
            "five_year_droughts": [
                {"reservoir": name, "record": own[0]}
                | dict(
                    zip(
                        ("fitted_low", "fitted_median", "fitted_high"),
                        np.quantile(own[1:], [0.05, 0.5, 0.95]),
                        strict=True,
                    )
                )
                for name, label, own in zip(names, labels, score.droughts.T, strict=True)
                if label.key == "inflow" and np.isfinite(own).all() and own[0]
            ],
        }
    if not outcome.keeps_limits:
        seen = "" if score is None or score.run.success else f"\n{score.run.message}"
        figures |= {"status": "violates_limits", "message": CANNOT_KEEP + seen}
    if interrupted:
        figures |= {
            "status": "interrupted",
            "message": "Ctrl-C ended the run before it was complete.",
        }
    return _describe_model(river, describe_policy(trained.sees_inflow)) | figures


def of_yield(found: Yield) -> Summary:
    (supply, firm, more), when = found, found.supply.river.calendar.label
    first, last = firm.critical or (0, 0)
    figures = {
        "study": "yield",
        "status": firm.status,
        "message": firm.message,
        "demand": supply.label.name,
        "reservoir": supply.label.owner,
        "scale": firm.scale,
        "mean_yield": firm.scale * supply.amount.mean(),
        "critical_period": firm.critical
        and {"from": when(first), "to": when(last), "steps": last + 1 - first},
        "broken_limits": measures.list_broken_limits(firm.run) if firm.run else [],
    }
    return _describe_model(supply.river, _YIELD) | figures | more


def of_sweep(found: Sweep) -> Summary:
    failed = [(i, run) for i, run in enumerate(found.runs, 1) if run["status"] != "converged"]
    lines = [f"{len(found.runs) - len(failed)} of {len(found.runs)} runs converged."]
    figures = {
        "study": "sweep",
        "status": next((run["status"] for _, run in failed), "converged"),
        "message": "\n".join(lines + [f"Run {i}: {run['message']}" for i, run in failed[:5]]),
        "keys": found.keys,
        "axes": list(found.axes),
        "in_model_units": found.in_model_units,
        "runs": found.runs,
    }
    return _describe_model(found.river, FORESIGHT) | figures
