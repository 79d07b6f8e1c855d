"""One river under many inflow traces, each with perfect foresight."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

import ddpjax

from ..engine.evaluation import Prices
from ..engine.operating import Policy, operate
from ..engine.planning import margins, quietly_in_float64, ties
from ..engine.planning.each import solve_traces
from ..engine.run import Run, find_tolerance, name_status
from ..engine.traces import Traces
from ..system.audit import RankCheck
from ..system.river import River


class Members(NamedTuple):
    table: dict[str, Any]  # each trace's name, status, benefit and iterations
    run: Run  # of the traces with no gap; one that has no plan follows the standard policy
    is_planned: np.ndarray  # for each of those


def solve(river: River, traces: Traces, **options: Any) -> Members:
    def solve_changed(changes: dict[str, Any]) -> ddpjax.Solution:
        return solve_traces(river.with_params(**changes), traces.inflow, options)

    with quietly_in_float64():
        found = solve_changed({})
        states, controls = map(np.array, ties.postponed(river, found, solve_changed))
        wetter = traces.inflow + margins.extra_inflow(river, traces.inflow, np.nan_to_num(controls))
        closely = options | {"tol": margins.find_tolerance(river)}
        priced = solve_traces(river, np.nan_to_num(wetter), closely)
    solved, is_whole = np.asarray(found.success), np.isfinite(traces.inflow).all((1, 2))
    usable = margins.is_usable(priced, found)[:, None, None]
    prices = jax.tree.map(
        lambda better, first: np.where(
            solved[:, None, None], np.where(usable, better, first), np.nan
        ),
        *(Prices.of(one, states.shape[-1]) for one in (priced, found)),
    )
    kept = is_whole if is_whole.any() else ~is_whole
    if (failed := kept & ~solved).any():
        standard = operate(river, Policy(), traces.select(failed))
        states[failed], controls[failed] = standard.states, standard.controls
    ranks = RankCheck(along_river=True, over_time=bool(solved[kept].all()))
    run = Run(
        river, traces.select(kept), states[kept], controls[kept], ranks, find_tolerance(options)
    )
    run, status = (
        dataclasses.replace(run, prices=prices.take(kept)),
        np.array([*map(name_status, found.status)], object),
    )
    for breach in run.breaches:
        status[np.flatnonzero(kept)[solved[kept] & breach.amounts.any(1)]] = "violates_limits"
    table = {
        "trace": traces.names,
        "status": status.tolist(),
        "benefit": np.where(solved, -found.objective, np.nan),
        "iterations": found.iterations,
    }
    return Members(table, run, solved[kept])
