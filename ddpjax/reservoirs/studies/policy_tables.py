"""What an operator reads of a policy: water value and release, by season and storage."""

from typing import NamedTuple

import numpy as np

from ..engine.run import Run
from ..engine.trained.policy import TrainedPolicy

LEVELS = 11  # of storage, from the least to the most
_MOST_SEASONS = 12


class Curves(NamedTuple):
    """Each is (steps, reservoirs, levels). The other reservoirs are at their mean for that step."""

    steps: np.ndarray
    storage: np.ndarray  # at the step's start
    water_value: np.ndarray
    release: np.ndarray  # under mean inflows; NaN where the step has no solution
    delivered: np.ndarray  # to the reservoir's own demands, likewise


def tabulate(policy: TrainedPolicy, run: Run) -> Curves:
    """For the first year."""
    river, trained = policy.river, policy.trained
    lakes, span = river.network.reservoirs, min(river.steps, trained.seasons.a_year)
    steps = np.unique(np.linspace(0, span, _MOST_SEASONS, endpoint=False).astype(int))
    visited, process = run.states, trained.process
    seen = visited.min((0, 1)), visited.max((0, 1))
    found = []
    for t in steps:
        bounds = river.state_bounds[:, max(t - 1, 0)]
        low, high = np.where(np.isfinite(bounds), bounds, seen)[:, :lakes]
        storage = np.linspace(low, high, LEVELS).T
        states, own = np.tile(visited[:, t].mean(0), (lakes, LEVELS, 1)), np.arange(lakes)
        states[own, :, own] = storage
        states = states.reshape(lakes * LEVELS, -1)
        held, now = process.find_usual_memory(policy.seasons[t]), process.mean[policy.seasons[t]]
        states = np.c_[states, np.tile(held, (len(states), 1))]
        slopes = trained.values.at(policy.rows[t]).evaluate(states)[1]
        controls = policy.solve_step(t, states, np.tile(now, (len(states), 1)))
        asked = np.mean([one.asked[t] for one in run.traces.rivers or [river]], 0)
        delivered = (asked - controls) @ river.network.demand_shortages.T
        columns = -slopes, controls, delivered
        found.append([storage, *(one.reshape(lakes, LEVELS, -1)[own, :, own] for one in columns)])
    return Curves(steps, *np.swapaxes(found, 0, 1))
