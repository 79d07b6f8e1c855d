"""From traces to a scenario tree, by the forward construction of Heitsch and Römisch (2009).

Step by step, each bundle of traces is split around representatives that fast forward selection
picks (Heitsch and Römisch 2003). Distances take in all reservoirs together, and only the inflows so
far, so no node knows its future. We depart from the paper in two ways. The count of nodes at each
step is given, not an error bound, so that trees share their compiled code. And a node takes its
bundle's mean inflow, so that the tree has the traces' mean.
"""

from typing import NamedTuple

import numpy as np

import ddpjax


class Reduced(NamedTuple):
    tree: ddpjax.Tree
    inflow: np.ndarray  # (nodes, reservoirs)
    members: list[np.ndarray]  # the traces in each node


def widths(steps: int, scenarios: int) -> np.ndarray:
    """Nodes at each step. They grow fastest at first, where the first decision needs them."""
    return np.ceil(scenarios * np.sqrt(np.arange(1, steps + 1) / steps) - 1e-9).astype(int)


def reduced(inflow: np.ndarray, scenarios: int) -> Reduced:
    """Of equally likely traces, (traces, steps, reservoirs)."""
    count, steps, _ = inflow.shape
    distances, bundles = np.zeros((count, count)), [(-1, np.arange(count))]
    parents: list[int] = []
    members: list[np.ndarray] = []
    for step, width in enumerate(widths(steps, min(scenarios, count))):
        for column in inflow[:, step].T:
            distances += np.abs(column[:, None] - column[None])
        groups = _split([distances[np.ix_(traces, traces)] for _, traces in bundles], width)
        children = [
            (node, traces[group == label])
            for (node, traces), group in zip(bundles, groups, strict=True)
            for label in np.unique(group)
        ]
        bundles = [(len(parents) + i, traces) for i, (_, traces) in enumerate(children)]
        parents += [node for node, _ in children]
        members += [traces for _, traces in children]
    tree = ddpjax.Tree(parents, [len(traces) / count for traces in members])
    means = [inflow[traces, step].mean(0) for traces, step in zip(members, tree.step, strict=True)]
    return Reduced(tree, np.array(means), members)


def _split(distances: list[np.ndarray], total: int) -> list[np.ndarray]:
    """For each bundle, each trace's representative. Each new one lowers the distances most."""
    chosen = [[int(own.sum(1).argmin())] for own in distances]

    def best(bundle: int) -> tuple[float, int]:
        own = distances[bundle]
        nearest = own[chosen[bundle]].min(0)
        gains = np.maximum(nearest[None] - own, 0).sum(1)
        gains[chosen[bundle]] = -1
        return gains.max(), int(gains.argmax())

    offers = [best(bundle) for bundle in range(len(distances))]
    for _ in range(total - len(distances)):
        bundle = max(range(len(offers)), key=lambda i: offers[i][0])
        chosen[bundle].append(offers[bundle][1])
        offers[bundle] = best(bundle)
    groups = [own[picked].argmin(0) for own, picked in zip(distances, chosen, strict=True)]
    for group, picked in zip(groups, chosen, strict=True):
        group[picked] = np.arange(len(picked))  # Equal traces can be told apart by nothing else.
    return groups
