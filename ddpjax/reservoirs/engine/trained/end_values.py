"""What the water that is left at the end is worth: by perfect foresight, or by a policy."""

from typing import Any

import numpy as np

from ...system.parts.lake.water_left import EndValue
from ...system.river import River
from ...system.statement import Label
from ..planning import Planner, plan
from ..run import Run
from .policy import Trained


def states_end_value(river: River) -> bool:
    return any(
        river.statement.get("storage.final_value", name) is not None for name in river.network.names
    )


def value_water(river: River, **options: Any) -> np.ndarray:
    """The mean worth of a unit in each reservoir, under perfect foresight; 0 with no plan."""
    run, lakes = Run.of_plan(river, plan(river, Planner(options))), river.network.reservoirs
    if not run.success:
        return np.zeros(lakes)
    values = run.steps.columns["water_value"][0] / river.params["discount"]
    return np.maximum(values.mean(0), 0)[:lakes]


def with_final_values(river: River, values: np.ndarray) -> River:
    labels = (Label("storage.final_value", name) for name in river.network.names)
    return river.restate(river.statement.change(dict(zip(labels, values.tolist(), strict=False))))


def value_end(river: River, trained: Trained, row: int, held: np.ndarray | None = None) -> River:
    """With the policy's value before its step `row`, in place of all that is stated of the end.

    Where the policy itself ends, the limits stay. `held` is its memory one step earlier.
    """
    process, season = trained.process, trained.seasons.of_step[row - 1]
    is_inflow = np.array(
        [
            [label == Label("inflow", name) for name in river.network.names]
            for label in process.labels
        ]
    )
    value = EndValue(
        trained.end_values.at(row),
        process.memory.update,
        process.find_usual_memory(season) if held is None else held,
        is_inflow,
        process.mean[season] * ~is_inflow.any(1),
    )
    is_its_end = row == len(trained.starts) and not trained.periodic and trained.format_1 is None
    statement = river.statement if is_its_end else river.statement.open_end()
    return river.restate(statement.drop("storage.final_value").change({}, water_left=value))
