"""One river under many inflow traces, each with perfect foresight."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

import ddpjax

from ..errors import ModelError
from ..river import River
from . import ties
from .optimum import quietly_in_float64
from .outcome import evaluate, prices_of


class Traces(NamedTuple):
    names: list[str]
    inflow: np.ndarray  # (traces, steps, nodes)


class Members(NamedTuple):
    river: River
    table: dict[str, Any]  # each trace's name, status, benefit and iterations
    columns: dict[str, np.ndarray]  # (converged traces, steps, nodes)


def traces_of(
    river: River, inflows: Mapping[str, ArrayLike], names: Sequence[str] | None
) -> Traces:
    """Nodes that `inflows` leaves out keep their own."""
    given = {river.node(name): np.asarray(values, float) for name, values in inflows.items()}
    for name, values in zip(inflows, given.values(), strict=True):
        if values.ndim != 2 or values.shape[1] != river.steps:
            raise ModelError(
                f'"{name}" has shape {values.shape}, but the model has {river.steps} steps.'
            )
    counts = {len(values) for values in given.values()} | (
        {len(names)} if names is not None else set()
    )
    if len(counts) != 1 or 0 in counts or not given:
        raise ModelError(
            f"every reservoir needs the same number of traces, but got {sorted(counts)}."
        )
    inflow = np.tile(river.params["inflow"], (counts.pop(), 1, 1))
    for node, values in given.items():
        inflow[:, :, node] = values
    return Traces(
        [str(i + 1) for i in range(len(inflow))] if names is None else list(names), inflow
    )


def solve(river: River, traces: Traces, **options: Any) -> Members:
    def run(changes: dict[str, Any]) -> ddpjax.Solution:
        problem = river.problem.replace(params=river.params | changes)
        found = ddpjax.solve_ensemble(problem, river.guess, {"inflow": traces.inflow}, **options)
        return jax.device_get(found)

    with quietly_in_float64():
        found = run({})
        states, controls = ties.postponed(river, found, run)
    solved = np.asarray(found.status) == ddpjax.Status.CONVERGED
    table = {
        "trace": traces.names,
        "status": [ddpjax.Status(code).name.lower() for code in found.status.tolist()],
        "benefit": np.where(solved, -found.objective, np.nan),
        "iterations": found.iterations,
    }
    prices = prices_of(found, states.shape[-1])
    columns = evaluate(river, traces.inflow, states[:, :-1], controls, prices).columns
    columns["storage"] = states[:, 1:, : river.network.size]
    return Members(
        river, table, {name: values[solved] for name, values in columns.items() if solved.any()}
    )
