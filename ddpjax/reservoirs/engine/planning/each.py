"""Many plans, shared among the cores and the processes."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

import ddpjax

from ....execution import processes
from ....execution.cores import map_on_cores
from ...system.river import River
from .. import priorities
from . import Planner, quietly_in_float64


def solve_traces(river: River, inflow: np.ndarray, options: dict[str, Any]) -> ddpjax.Solution:
    """As `solve_each`, for the river with each of these inflows."""
    if priorities.needs_turns(river):  # Ranks fix other limits in each trace.
        own_options = {k: v for k, v in options.items() if k not in ("chunk_size", "devices")}
        return solve_each([river.with_params(inflow=own) for own in inflow], own_options)
    own = {"inflow": inflow[processes.list_own(len(inflow))]}
    found = ddpjax.solve_ensemble(river.problem, river.guess, own, **options)
    return processes.collect(jax.device_get(_trim(found)), len(inflow), inflow)


def solve_each(rivers: Sequence[River], options: dict[str, Any]) -> ddpjax.Solution:
    """Stacked. They must differ in their numbers alone."""
    planner, own = Planner(options, traces={}), processes.list_own(len(rivers))
    with quietly_in_float64():
        each = map_on_cores(lambda i: _trim(planner.solve(rivers[i])), own)
    found = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    return processes.collect(found, len(rivers), [river.inflow for river in rivers])


def _trim(found: ddpjax.Solution) -> ddpjax.Solution:
    """Less what is large, and of no use to a study of many traces."""
    unused: Any = dict.fromkeys(["held_params", "history", "gains"])
    rows: Any = {
        name: own for name, own in found.multipliers.items() if not name.endswith("_bounds")
    }
    return dataclasses.replace(found, multipliers=rows, **unused)
