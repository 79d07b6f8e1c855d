"""What a plan on a scenario tree says of the odds."""

from typing import Any

import numpy as np

from ..studies import limits
from ..studies.hedge import Hedged, first_decisions, paths
from .measures import fails, named

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


def _scenarios(hedged: Hedged) -> tuple[np.ndarray, np.ndarray]:
    """Each one's nodes, and its chance."""
    tree = hedged.reduced.tree
    return paths(tree), tree.probability[tree.leaves]


def decisions(hedged: Hedged) -> list[dict[str, Any]]:
    """What to do in the first step. There are none where the solve failed."""
    results, found = hedged.results, []
    controls = results.river.network.controls
    for j in first_decisions(hedged.river) if results.success else ():
        label, volume = controls[j].label, float(results.controls[0, j])
        if label.key == "demand":
            table = results.steps.tables["demands"]
            volume = float(table.columns["amount"][0, table.labels.index(label)]) - volume
        action = f'deliver to "{label.name}"' if label.key == "demand" else label.key
        found.append({"reservoir": label.owner, "action": action, "volume": volume})
    return found


def fans(hedged: Hedged) -> dict[str, np.ndarray]:
    """Each result as (quantiles, steps, nodes)."""
    ways, chances = _scenarios(hedged)
    return {
        name: np.quantile(values[ways], QUANTILES, 0, weights=chances, method="inverted_cdf")
        for name, values in hedged.results.steps.columns.items()
    }


def _chance(hedged: Hedged, happens: np.ndarray) -> dict[str, Any]:
    """Of something that happens at these nodes: at any step, and at each."""
    ways, chances = _scenarios(hedged)
    return {
        "chance": min(float(chances @ happens[ways].any(1)), 1.0),
        "by_step": chances @ happens[ways],
    }


def of_binding(hedged: Hedged) -> list[dict[str, Any]]:
    found = [
        {"limit": limit.label.key, "reservoir": limit.label.owner} | _chance(hedged, binds)
        for limit, _, binds in limits.binding(hedged.results)
    ]
    return sorted(found, key=lambda entry: -entry["by_step"].sum())


def of_shortage(hedged: Hedged) -> list[dict[str, Any]]:
    if (table := hedged.results.steps.tables.get("demands")) is None:
        return []
    shortage, chances = table.columns["shortage"], hedged.reduced.tree.probability
    failed = fails(table.columns["amount"], shortage)
    return [
        named(label)
        | _chance(hedged, failed[:, j])
        | {"expected": float(chances @ (shortage * failed)[:, j])}
        for j, label in enumerate(table.labels)
    ]


def tail_benefit(hedged: Hedged) -> float:
    """The mean of the worst `risk.tail` of outcomes: the CVaR."""
    order = np.argsort(hedged.benefits)
    reached = np.minimum(np.cumsum(_scenarios(hedged)[1][order]), hedged.risk.tail)
    return float(np.diff(reached, prepend=0) @ hedged.benefits[order] / reached[-1])
