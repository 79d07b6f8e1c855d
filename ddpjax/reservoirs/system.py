"""Assemble a draft into the arrays of a problem."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .draft import Draft
from .network import Network, Params, Part
from .parts import add_demands, add_outflows, add_plant, add_storage, add_survey
from .schema import Reservoir
from .units import Kind


class System(NamedTuple):
    network: Network
    params: Params
    initial_state: np.ndarray
    guess: np.ndarray
    control_bounds: tuple[np.ndarray, np.ndarray]
    state_bounds: tuple[np.ndarray, np.ndarray]
    state_keys: tuple[np.ndarray, np.ndarray]  # the key behind each bound on storage
    order: list[int]  # of the nodes, upstream first
    junctions: list[int]


def build(draft: Draft) -> System:
    size = len(draft.nodes)
    inflow = np.stack([draft.series(i, "inflow", Kind.FLOW) for i in range(size)], 1)
    storages = [add_storage(draft, i) for i in range(size)]
    for i in range(size):
        add_outflows(draft, i)
        add_demands(draft, i)
        add_survey(draft, i, storages[i].low, storages[i].high)
    for i in range(size):
        add_plant(draft, i)
    draft.controls.sort(key=lambda control: control.part.key != "release")
    network = _network(draft)
    low, high, cost = (_columns(draft.controls, name) for name in ("low", "high", "cost"))
    params = {"inflow": inflow, "cost": cost, **_optional_params(draft)}
    if (value := np.array([storage.final_value for storage in storages])).any():
        params["final_value"] = value
    if network.summed("spill").any():
        params["holding_reward"] = np.zeros(size)  # See spills.py.
    padding = ((0, 0), (0, len(draft.in_transit)))
    return System(
        network,
        params,
        np.array([storage.initial for storage in storages] + draft.in_transit),
        _guess(draft, inflow, low, high),
        (low, high),
        (
            np.pad(_columns(storages, "low"), padding, constant_values=-np.inf),
            np.pad(_columns(storages, "high"), padding, constant_values=np.inf),
        ),
        (_columns(storages, "low_key"), _columns(storages, "high_key")),
        draft.order,
        [i for i, node in enumerate(draft.nodes) if not isinstance(node, Reservoir)],
    )


def _optional_params(draft: Draft) -> Params:
    params: Params = {}
    for entries in draft.optional.values():
        for name in next(iter(entries.values())):
            values, axis = (
                [entry[name] for entry in entries.values()],
                0 if name.endswith("curve") else -1,
            )
            params[name] = jax.tree.map(lambda *leaves, axis=axis: np.stack(leaves, axis), *values)
    if draft.optional:
        params["cubic_metres"] = np.asarray(
            1.0 if draft.reader.units.stated is None else draft.reader.units.cubic_metres("")
        )
    if draft.withdrawn.any():
        params["withdrawn"] = draft.withdrawn
    if draft.limits:
        params["limit"] = _columns(draft.limits, "bound")
    if any(control.escalation for control in draft.controls):
        params["escalation"] = np.array([control.escalation for control in draft.controls])
        params["amount"] = np.stack(
            [np.broadcast_to(control.amount, draft.steps) for control in draft.controls], 1
        )
    return params


def _network(draft: Draft) -> Network:
    size, parts = len(draft.nodes), [control.part for control in draft.controls]
    states = size + len(draft.in_transit)
    moves = np.zeros((states, len(parts)))
    for j, control in enumerate(draft.controls):
        moves[list(control.moves), j] = list(control.moves.values())
    carry = np.diag(1.0 * (np.arange(states) < size))
    for source, target in draft.links:
        carry[target, source] = 1
    rows = np.zeros((len(draft.limits), size + len(parts)))
    for row, limit in zip(rows, draft.limits, strict=True):
        row[limit.part.node] = limit.on_storage
        row[[size + parts.index(part) for part in limit.weights]] = list(limit.weights.values())
    keys = {
        "outlet": "outflow.capacity",
        "min_power": "hydropower.min_power",
        "max_power": "hydropower.max_power",
    }
    curved = [Part(key, i) for part, key in keys.items() for i in draft.optional.get(part, {})]
    tailwaters = [
        draft.downstream[i]
        if draft.spec(i, "hydropower.head") is draft.spec(i, "hydropower.tailwater") is None
        else -1
        for i in draft.optional.get("plant", {})
    ]
    return Network(
        draft.names,
        draft.downstream,
        parts,
        [limit.part for limit in draft.limits] + curved,
        moves,
        carry if draft.links else None,
        rows,
        {part: np.array(list(entries)) for part, entries in draft.optional.items()},
        np.array(tailwaters, int),
    )


def _guess(draft: Draft, inflow: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Where the model gives none: pass on what arrives, and spill what the outlet cannot."""
    guess, arriving = np.zeros_like(low), inflow - draft.withdrawn
    parts = [control.part for control in draft.controls]
    for i in draft.order:
        given = draft.controls[i].guess
        guess[:, i] = leaving = (
            np.clip(arriving[:, i], low[:, i], high[:, i]) if given is None else given
        )
        if given is None and Part("spill", i) in parts:
            j = parts.index(Part("spill", i))
            guess[:, j] = np.clip(arriving[:, i] - leaving, 0, high[:, j])
            leaving = leaving + guess[:, j]
        if (target := draft.downstream[i]) is not None:
            arriving[:, target] += leaving
    return guess


def _columns(records: list[Any], name: str) -> np.ndarray:
    return np.stack([getattr(record, name) for record in records], 1)
