"""All that the parts say of each step of a run."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import ddpjax

from ...execution import mode
from ...execution.compilation import compiled_lightly
from ..system.parts.base import added_up
from ..system.parts.network import times
from ..system.river import River
from ..system.statement import Label
from .traces import Traces

# What leaves the system by a control, under its name in the water balance.
_ROUTES = {"release": "outflow", "spill": "outflow"}
_FIRST_COLUMNS = "storage inflow release spill diverted shortage level evaporation energy".split()


class Table(NamedTuple):
    labels: list[Label]
    columns: dict[str, np.ndarray]  # each (traces, steps, labels)


class StepResults(NamedTuple):
    """Every array starts with the axes (traces, steps)."""

    columns: dict[str, np.ndarray]  # by node
    tables: dict[str, Table]
    costs: dict[str, np.ndarray]  # by source
    gains: dict[str, np.ndarray]  # of the whole system, by route
    inequality: np.ndarray


class Prices(NamedTuple):
    """The multipliers of each step."""

    transition: Any
    inequality: Any
    equality: Any

    @classmethod
    def of(cls, solution: ddpjax.Solution, states: int) -> "Prices":
        rows = (solution.multipliers.get(name) for name in ("inequality", "equality"))
        return jax.device_get(cls(np.asarray(solution.costates)[..., 1:, :states], *rows))

    def take(self, rows: Any) -> "Prices":
        return jax.tree.map(lambda values: values[rows], self)


def evaluate(
    river: River, traces: Traces, states: Any, controls: Any, prices: Prices | None
) -> StepResults:
    def evaluate_trace(params: Any, *by_step: Any) -> Any:
        one_step = functools.partial(_evaluate_step, river, params)
        return jax.vmap(one_step)(jnp.arange(river.steps), *by_step)

    def evaluate_all(*arguments: Any) -> Any:
        return jax.vmap(evaluate_trace, (axes, 0, 0, 0, 0))(*arguments)

    params, axes = traces.stack(river, lambda own: own.params | {"inflow": None})
    with jax.enable_x64(True), mode.python_flow():
        found = compiled_lightly(evaluate_all)(
            params, traces.inflow, states[:, :-1], controls, prices
        )
        columns, tables, *rest = jax.device_get(found)
    columns["storage"] = states[:, 1:, : river.network.size]
    first = {name: columns[name] for name in _FIRST_COLUMNS if name in columns}
    return StepResults(first | columns, _join_tables(river, tables), *rest)


def _evaluate_step(
    river: River, params: Any, t: Array, inflow: Array, x: Array, p: Array, prices: Prices | None
) -> Any:
    network, params = river.network, params | {"inflow": inflow}
    now = river.at(x, p, t, params, prices and prices.equality)
    columns = now.columns()
    if prices is not None:
        columns["water_value"] = _find_water_value(river, params, t, x, p, prices)

    def group(names: list[str], values: Array) -> dict[str, Array]:
        groups = list(dict.fromkeys(names))
        members = np.array([[name == group for name in names] for group in groups], float)
        return dict(zip(groups, times(members, values), strict=True))

    costs = group([control.source for control in network.controls], now.cost * p)
    escalated = {"penalties": sum(part.escalation(now) for part in river.parts)}
    costs = added_up([costs, river.costs(now), escalated])
    routes = [
        _ROUTES.get(c.label.key, c.label.key) if c.moves else "outflow" for c in network.controls
    ]
    moved = group(routes, network.moves[network.is_water].sum(0) * p)
    return (
        columns,
        [part.tables(now) for part in river.parts],
        {name: now.discount * cost for name, cost in costs.items()},
        added_up([{name: gain.sum() for name, gain in now.gains.items()}, moved]),
        river.inequality(x, p, t, params),
    )


def _find_water_value(
    river: River, params: Any, t: Array, x: Array, p: Array, prices: Prices
) -> Array:
    """d benefit / d inflow. The costate is only part: inflow also raises its own step's head."""

    def lagrangian(inflow: Array) -> Array:
        at = x, p, t, params | {"inflow": inflow}
        total, functions = river.loss(*at), (river.transition, river.inequality, river.equality)
        for weights, function in zip(prices, functions, strict=True):
            if weights is not None:
                values = function(*at)
                total += (weights[: len(values)] * values).sum()
        return total

    return -jax.grad(lagrangian)(params["inflow"])


def _join_tables(river: River, by_part: list[dict[str, dict[str, np.ndarray]]]) -> dict[str, Table]:
    tables: dict[str, Table] = {}
    for part, own in zip(river.parts, by_part, strict=True):
        for name, columns in own.items():
            if (earlier := tables.get(name)) is not None:
                columns = {
                    key: np.concatenate([earlier.columns[key], columns[key]], -1) for key in columns
                }
            tables[name] = Table([*(earlier.labels if earlier else ()), *part.items[name]], columns)
    return tables
