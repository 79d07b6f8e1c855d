"""What the water that is left at the end is worth: by perfect foresight, or by a policy."""

from typing import Any

import numpy as np

from ....execution.cores import use_one_blas_thread
from ....policies.value import ValueFunction, fit_value
from ...system.parts.lake.water_left import EndValue
from ...system.river import River
from ...system.statement import Label
from ..planning import Planner, plan
from ..run import Run
from .policy import Trained

# Empirical, on Folsom's floods.
_POINTS_A_STATE = 128
_WALKED = 30  # steps of the process, after which its memory is drawn
_STEEPEST = 10  # of the model's dearest prices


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


def fit_end_value(trained: Trained, row: int, bounds: np.ndarray) -> ValueFunction:
    """The policy's value before its step `row`, as a smooth function for a plan's solver.

    Where limits or priorities need the water, it has a high price. `bounds` are those of the state.
    """
    if (scales := trained.scales) is None:
        assert trained.fitted is not None
        return trained.fitted.at(row)
    n, year, random = bounds.shape[1], trained.seasons.a_year, np.random.default_rng(row)
    low, high = np.where(np.isfinite(bounds), bounds, np.c_[[0, 1]] * scales.states[:n])
    seasons = (trained.seasons.of_step[row - 1] + np.arange(1 - _WALKED, 1)) % year
    count = _POINTS_A_STATE * len(scales.states)
    *_, (_, held) = trained.process.walk(seasons, count, random)
    points = np.c_[random.uniform(low, high, (count, n)), held]
    slopes = trained.values.at(row).evaluate(points)[1]
    earlier = trained.cuts[0].at(row).of_goal(len(trained.system["priorities"]))
    if trained.fitted is not None and earlier.is_used.any():
        needed, its_slopes = earlier.evaluate(points)
        slopes = slopes + scales.penalty * its_slopes * (needed > 0)[:, None]
    steepness = np.abs(slopes[:, :n]).max(1, keepdims=True) / (_STEEPEST * scales.price)
    slopes = slopes / np.maximum(steepness, 1)
    with use_one_blas_thread():
        return fit_value(points, np.zeros(count), slopes, random, convex=trained.fitted is None)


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
        fit_end_value(trained, row, river.open_ended.state_bounds[:, -1]),
        process.memory.update,
        process.find_usual_memory(season) if held is None else held,
        is_inflow,
        process.mean[season] * ~is_inflow.any(1),
    )
    is_its_end = row == len(trained.starts) and not trained.periodic and trained.format_1 is None
    statement = river.statement if is_its_end else river.statement.open_end()
    return river.restate(statement.drop("storage.final_value").change({}, water_left=value))
