"""`Results`: a plan, and all that the parts say of its steps."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import ddpjax

from ...execution import mode
from ...execution.compilation import compiled_lightly
from ..parts.base import added_up
from ..parts.draft import Label
from ..parts.network import times
from ..river import River
from . import margins

# What leaves the system by a control, under its name in the water balance.
_ROUTES = {"release": "outflow", "spill": "outflow"}


class Table(NamedTuple):
    labels: list[Label]
    columns: dict[str, np.ndarray]  # each (steps, labels)


class StepResults(NamedTuple):
    """Every array has a row for each step."""

    columns: dict[str, np.ndarray]  # by node
    tables: dict[str, Table]
    costs: dict[str, np.ndarray]  # by source
    gains: dict[str, np.ndarray]  # of the whole system, by route
    inequality: np.ndarray
    equality: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Results:
    """On a `tree`, the river has a step for each node."""

    river: River
    status: str
    message: str
    benefit: float
    states: np.ndarray
    controls: np.ndarray
    solution: ddpjax.Solution | None = None
    tree: ddpjax.Tree | None = None
    resolve: margins.Resolve | None = None

    @property
    def success(self) -> bool:
        return self.status in ("converged", "feasible")

    @property
    def iterations(self) -> int:
        return 0 if self.solution is None else int(self.solution.iterations)

    def with_outcome(self, **changes: Any) -> "Results":
        """With another status, message or benefit. `steps` is dear, and so is kept."""
        changed = dataclasses.replace(self, **changes)
        vars(changed)["steps"] = self.steps
        return changed

    @functools.cached_property
    def steps(self) -> StepResults:
        before = self.states[:-1] if self.tree is None else self.states[self.tree.parent + 1]
        priced = self.solution
        if priced is not None and self.resolve is not None:
            priced = margins.with_more_water(self.river, priced, self.resolve)
        prices = prices_of(priced, self.states.shape[-1])
        found = evaluate(self.river, self.river.params["inflow"], before, self.controls, prices)
        found.columns["storage"] = self.states[1:, : self.river.network.size]
        return found


def prices_of(solution: ddpjax.Solution | None, states: int) -> tuple[Any, ...] | None:
    """The multipliers of each step's transition, limits and balances."""
    if solution is None:
        return None
    rows = (solution.multipliers.get(name) for name in ("inequality", "equality"))
    return np.asarray(solution.costates)[..., 1:, :states], *rows


def evaluate(
    river: River, inflow: np.ndarray, before: Any, controls: Any, prices: Any
) -> StepResults:
    """At the states `before` each step. The arrays may have one more leading axis, of traces."""

    def one_plan(params: Any, inflow: Array, *by_step: Any) -> Any:
        one_step = functools.partial(_one_step, river, {**params, "inflow": inflow})
        return jax.vmap(one_step)(jnp.arange(river.steps), *by_step)

    function = one_plan if inflow.ndim == 2 else jax.vmap(one_plan, (None, 0, 0, 0, 0))
    with jax.enable_x64(True):
        arguments: Any = river.params, inflow, before, controls, prices
        with mode.python_flow():
            found = compiled_lightly(function)(*arguments)
        columns, tables, *rest = jax.device_get(found)
    first = (
        "storage",
        "inflow",
        "release",
        "spill",
        "diverted",
        "shortage",
        "level",
        "evaporation",
        "energy",
    )
    order = sorted(columns, key=lambda name: first.index(name) if name in first else len(first))
    return StepResults({name: columns[name] for name in order}, _joined(river, tables), *rest)


def _one_step(river: River, params: Any, t: Array, x: Array, p: Array, prices: Any) -> Any:
    network, now = river.network, river.at(x, p, t, params, prices and prices[2])
    columns = now.columns()
    if prices is not None:
        columns["water_value"] = _water_value(river, params, t, x, p, *prices)

    def grouped(names: list[str], values: Array) -> dict[str, Array]:
        groups = list(dict.fromkeys(names))
        sums = times(
            np.array([[name == group for name in names] for group in groups], float), values
        )
        return dict(zip(groups, sums, strict=True))

    costs = grouped([control.source for control in network.controls], now["cost"] * p)
    escalated = {"penalties": sum(part.escalation(now) for part in river.parts)}
    costs = added_up([costs, river.costs(now), escalated])
    routes = [
        _ROUTES.get(c.label.key, c.label.key) if c.moves else "outflow" for c in network.controls
    ]
    moved = grouped(routes, network.moves[network.is_water].sum(0) * p)
    return (
        columns,
        [part.tables(now) for part in river.parts],
        {name: now.discount * cost for name, cost in costs.items()},
        added_up([{name: gain.sum() for name, gain in now.gains.items()}, moved]),
        river.inequality(x, p, t, params),
        river.equality(x, p, t, params),
    )


def _water_value(
    river: River, params: Any, t: Array, x: Array, p: Array, costate: Array, *rows: Array | None
) -> Array:
    """d benefit / d inflow. The costate is only part: inflow also raises its own step's head."""

    def lagrangian(extra: Array) -> Array:
        at = x, p, t, {**params, "added_inflow": extra}
        total = river.loss(*at) + (costate * river.transition(*at)).sum()
        for weights, function in zip(rows, (river.inequality, river.equality), strict=True):
            if weights is not None:
                values = function(*at)
                total += (weights[: len(values)] * values).sum()
        return total

    return -jax.grad(lagrangian)(jnp.zeros(river.network.size))


def _joined(river: River, by_part: list[dict[str, dict[str, np.ndarray]]]) -> dict[str, Table]:
    tables: dict[str, Table] = {}
    for part, own in zip(river.parts, by_part, strict=True):
        for name, columns in own.items():
            if (earlier := tables.get(name)) is not None:
                columns = {
                    key: np.concatenate([earlier.columns[key], columns[key]], -1) for key in columns
                }
            tables[name] = Table([*(earlier.labels if earlier else ()), *part.items[name]], columns)
    return tables
