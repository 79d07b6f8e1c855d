"""From traces to a scenario tree, by the forward construction of Heitsch and Römisch (2009).

Step by step, each bundle of traces is split around representatives that fast forward selection
picks (Heitsch and Römisch 2003). Distances take in all reservoirs together, and only the inflows so
far, so no node knows its future. We depart from the paper in three ways. The count of nodes at each
step is given, not an error bound, so that trees share their compiled code. A node takes its
bundle's mean inflow, so that the tree has the traces' mean. And a large bundle offers only some of
its traces as representatives, so that memory is linear in the traces.
"""

from typing import NamedTuple

import numpy as np

import ddpjax

_MOST_CANDIDATES = 300  # in a bundle; at least as many as the tree has leaves, if that is more


class Reduced(NamedTuple):
    tree: ddpjax.Tree
    inflow: np.ndarray  # (nodes, reservoirs)
    members: list[np.ndarray]  # the traces in each node


class _Bundle(NamedTuple):
    node: int
    traces: np.ndarray
    distances: np.ndarray | None = None  # between all of them so far, if they are few


def widths(steps: int, scenarios: int) -> np.ndarray:
    """Nodes at each step. They grow fastest at first, where the first decision needs them."""
    return np.ceil(scenarios * np.sqrt(np.arange(1, steps + 1) / steps) - 1e-9).astype(int)


def reduced(
    inflow: np.ndarray, scenarios: int, weights: np.ndarray | None = None, power: int = 1
) -> Reduced:
    """Of traces (traces, steps, reservoirs), equally likely unless they have `weights`.

    Distances count to this `power`.
    """
    count, steps, _ = inflow.shape
    # Equal weights become exactly 1, so that rounding breaks no tie otherwise than with none.
    chances = np.ones(count) if weights is None else weights / weights.max()
    bundles, most = [_Bundle(-1, np.arange(count))], max(_MOST_CANDIDATES, scenarios)
    parents: list[int] = []
    members: list[np.ndarray] = []
    for step, width in enumerate(widths(steps, min(scenarios, count))):
        measured = [_measure(bundle, inflow[:, : step + 1], most) for bundle in bundles]
        groups = _split(measured, [chances[bundle.traces] for bundle in bundles], width, power)
        children = []
        for (node, traces, _), (candidates, distances), group in zip(
            bundles, measured, groups, strict=True
        ):
            for own in (group == label for label in np.unique(group)):
                kept = distances[np.ix_(own, own)] if len(candidates) == len(traces) else None
                children.append(_Bundle(len(parents), traces[own], kept))
                parents.append(node)
                members.append(traces[own])
        bundles = children
    tree = ddpjax.Tree(parents, [chances[traces].sum() / chances.sum() for traces in members])
    means = [
        np.average(inflow[traces, step], 0, chances[traces])
        for traces, step in zip(members, tree.step, strict=True)
    ]
    return Reduced(tree, np.array(means), members)


def _measure(bundle: _Bundle, so_far: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The bundle's candidates, from the driest to the wettest; and their distances to all of it."""
    candidates, distances = np.arange(len(bundle.traces)), bundle.distances
    flows = so_far[bundle.traces, 0 if distances is None else -1 :].reshape(len(candidates), -1)
    if len(candidates) > most:
        candidates = np.argsort(flows.sum(1))[np.linspace(0, len(flows) - 1, most).astype(int)]
    if distances is None:
        distances = np.zeros((len(candidates), len(flows)))
    for column in flows.T[np.ptp(flows, 0) > 0]:
        distances += np.abs(column[candidates, None] - column[None])
    return candidates, distances


def _split(
    measured: list[tuple[np.ndarray, np.ndarray]], chances: list[np.ndarray], total: int, power: int
) -> list[np.ndarray]:
    """For each bundle, each trace's representative. Each new one lowers the distances most."""
    distances = [own if power == 1 else own**power for _, own in measured]
    chosen = [
        [int((own @ weights).argmin())] for own, weights in zip(distances, chances, strict=True)
    ]

    def best(bundle: int) -> tuple[float, int]:
        own = distances[bundle]
        nearest = own[chosen[bundle]].min(0)
        gains = np.maximum(nearest[None] - own, 0) @ chances[bundle]
        gains[chosen[bundle]] = -1
        return gains.max(), int(gains.argmax())

    offers = [best(bundle) for bundle in range(len(distances))]
    for _ in range(total - len(distances)):
        bundle = max(range(len(offers)), key=lambda i: offers[i][0])
        chosen[bundle].append(offers[bundle][1])
        offers[bundle] = best(bundle)
    groups = [own[picked].argmin(0) for own, picked in zip(distances, chosen, strict=True)]
    for group, (candidates, _), picked in zip(groups, measured, chosen, strict=True):
        # Equal traces can be told apart by nothing else.
        group[candidates[picked]] = np.arange(len(picked))
    return groups
