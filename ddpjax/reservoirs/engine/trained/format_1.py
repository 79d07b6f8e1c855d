"""What a saved policy of format 1 took for its problem, so that it decides as it did.

It priced the priorities, put a value in place of an end storage, and knew its model by one step.
"""

import hashlib

import numpy as np

from ...system.parts.network import take_rows
from ...system.river import River
from ..priorities import list_end_values, weigh_ranks
from .end_values import states_end_value, value_water, with_final_values

_RANK_FACTOR = 10.0  # each rank's shortage counts this many times the next


def restate(river: River) -> River:
    opened = river.open_ended
    if not states_end_value(river) and not np.array_equal(opened.state_bounds, river.state_bounds):
        opened = with_final_values(opened, value_water(river))
    cost, ranks = opened.params["cost"].copy(), weigh_ranks(opened.network, opened.params)
    for members, weight in zip(opened.network.ranks[::-1], ranks[::-1], strict=True):
        dearest = max(np.abs(cost).max(), list_end_values(opened).max()) or 1.0
        weight = weight[:, members]
        cost[:, members] = _RANK_FACTOR * dearest * weight / (weight[weight > 0].mean() or 1)
    return opened.with_params(cost=cost)


def digest_numbers(river: River) -> str:
    """Of the first step alone, so that a shorter model has the same.

    Format 1 of policy.json fixes which arrays count, and the names by which they are sorted.
    """
    params, network = take_rows(river.params, 0), river.network
    named = {
        key: params.get(key)
        for key in "cost cubic_metres eased holding_reward limit weight".split()
    }
    for data in filter(None, params["parts"].values()):
        named |= data._asdict()
    named |= named.pop("power_limits", {}) | {"yield": named.pop("fixed_yield", None)}
    named |= {f"{name}_time": lengths for name, (_, lengths) in named.pop("curves", {}).items()}
    for key, shares in (
        ("asked", network.demand_shortages),
        ("withdrawn", network.moves[: network.size]),
    ):
        totals = river.asked @ shares.T + 0.0
        named[key] = totals[0] if totals.any() else None
    named |= {"final_value": None, "discount": np.ones(1) if river.discount < 1 else None}
    arrays = [river.control_bounds[:, 0], *(named[key] for key in sorted(named))]
    numbers = (one.astype("<f4").tobytes() for one in arrays if isinstance(one, np.ndarray))
    return hashlib.sha256(b"".join(numbers)).hexdigest()
