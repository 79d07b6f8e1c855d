"""What a hedged plan says of the odds."""

from typing import Any

import numpy as np

from ..studies import limits
from ..studies.hedge import Hedged, first_decisions, paths
from ..studies.policy_runs import Runs
from .measures import fails, find_shortages, named

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
_NOISE = 1e-7  # of a control's largest value: what an interior point leaves of a zero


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
        if abs(volume) < _NOISE * np.abs(results.controls[:, j]).max():
            volume = 0.0
        action = f'deliver to "{label.name}"' if label.key == "demand" else label.key
        found.append({"reservoir": label.owner, "action": action, "volume": volume})
    return found


def quantiles(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """Over the first axis."""
    if weights is None:
        return np.quantile(values, QUANTILES, 0)
    return np.quantile(values, QUANTILES, 0, weights=weights, method="inverted_cdf")


def fans(hedged: Hedged | Runs) -> dict[str, np.ndarray]:
    """Each result as (quantiles, steps, nodes): over the traces, or after a failure on the tree."""
    if (tried := hedged.tried) is not None:
        return {
            name: quantiles(values, tried.chances) for name, values in tried.steps.columns.items()
        }
    assert isinstance(hedged, Hedged)
    ways, chances = _scenarios(hedged)
    return {
        name: quantiles(values[ways], chances)
        for name, values in hedged.results.steps.columns.items()
    }


def _chance(chances: np.ndarray, happens: np.ndarray) -> dict[str, Any]:
    """Of something that happens at these (outcomes, steps): at any step, and at each."""
    return {"chance": min(float(chances @ happens.any(1)), 1.0), "by_step": chances @ happens}


def of_binding(hedged: Hedged) -> list[dict[str, Any]]:
    ways, chances = _scenarios(hedged)
    found = [
        {"limit": limit.label.key, "reservoir": limit.label.owner} | _chance(chances, binds[ways])
        for limit, _, binds in limits.binding(hedged.results)
    ]
    return sorted(found, key=lambda entry: -entry["by_step"].sum())


def of_breaches(hedged: Hedged | Runs) -> list[dict[str, Any]]:
    """The hard limits that some traces break, though the tree keeps them."""
    if (tried := hedged.tried) is None:
        return []
    return [
        {"limit": limit.label.key, "reservoir": limit.label.owner}
        | _chance(tried.chances, amounts != 0)
        for limit, amounts in limits.breaches(
            hedged.river, tried.states, tried.controls, tried.steps
        )
    ]


def of_shortage(hedged: Hedged | Runs) -> list[dict[str, Any]]:
    if (tried := hedged.tried) is None or (table := tried.steps.tables.get("demands")) is None:
        return []
    shortage = find_shortages(hedged.river, table)
    failed = fails(table.columns["amount"][0], shortage)
    return [
        named(label)
        | _chance(tried.chances, failed[..., j])
        | {"expected": float(tried.chances @ (shortage * failed)[..., j].sum(1))}
        for j, label in enumerate(table.labels)
    ]


def mean_benefit(hedged: Hedged) -> float:
    return np.nan if hedged.tried is None else float(hedged.tried.chances @ hedged.tried.benefits)


def tail_benefit(hedged: Hedged) -> float:
    """The mean of the worst `risk.tail` of outcomes: the CVaR."""
    if (tried := hedged.tried) is None:
        return np.nan
    order = np.argsort(tried.benefits)
    reached = np.minimum(np.cumsum(tried.chances[order]), hedged.risk.tail)
    return float(np.diff(reached, prepend=0) @ tried.benefits[order] / reached[-1])
