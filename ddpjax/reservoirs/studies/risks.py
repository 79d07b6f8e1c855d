"""A hedged plan, tried on every trace that it came from.

A tree's node has the mean inflow of its bundle, which hides the droughts and floods within it. So
each trace is operated step by step with its own inflow, under the decisions of its own nodes.
"""

from typing import NamedTuple

import numpy as np

from ..river import River
from .ensemble import Traces
from .operation import Orders, build_operator
from .outcome import Results, StepResults, evaluate
from .reduction import Reduced


class Tried(NamedTuple):
    """Arrays have a leading axis of traces."""

    chances: np.ndarray
    states: np.ndarray
    controls: np.ndarray
    steps: StepResults
    benefits: np.ndarray


def try_on_traces(river: River, traces: Traces, tree: Reduced, plan: Results) -> Tried:
    nodes = np.zeros(traces.inflow.shape[:2], int)
    for node, members in enumerate(tree.members):
        nodes[members, tree.tree.step[node]] = node
    controls = plan.controls[nodes]
    outflow = controls @ river.network.summed("release", "spill").T
    # Only the first decision is firm. Later, outflow may rise to make the planned deliveries.
    is_first = np.broadcast_to(np.arange(river.steps) == 0, nodes.shape)
    orders = Orders(outflow, controls, is_first)
    operate = build_operator(river, scheduled=False)
    tried = assess(river, traces, *operate(river.initial_state, traces.inflow, orders))
    tried.steps.columns["water_value"] = plan.steps.columns["water_value"][nodes]
    return tried


def assess(river: River, traces: Traces, states: np.ndarray, controls: np.ndarray) -> Tried:
    steps = evaluate(river, traces.inflow, states[:, :-1], controls, None)
    ends = [sum(river.end_costs(x, river.params).values()) for x in states[:, -1]]
    costs = sum(values.sum(1) for values in steps.costs.values())
    return Tried(traces.chances, states, controls, steps, -(costs + np.array(ends, float)))
