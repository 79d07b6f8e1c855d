"""The worth of the water that a plan leaves, by a policy's value function. It has no key."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base import Part, Snapshot
from ..draft import Draft
from ..network import ByStep, times


class EndValue(NamedTuple):
    """What `Statement.water_left` holds."""

    function: Any  # of the state and a memory of the uncertain series; a pytree
    remember: Any  # (memory, the series' values) -> the parts of the next memory
    held: np.ndarray  # the memory before the last step
    is_inflow: np.ndarray  # (series, nodes)
    others: np.ndarray  # the values of the series that are no inflows


class Data(NamedTuple):
    function: Any
    held: np.ndarray
    least: np.ndarray  # the state that is worth nothing
    is_last: ByStep  # one column


@dataclasses.dataclass(eq=False)
class WaterLeft(Part):
    data: Data
    stated: EndValue

    @classmethod
    def declare(cls, draft: Draft) -> Self | None:
        if (stated := draft.statement.water_left) is None:
            return None
        least = np.pad(draft.storage_bounds[0, -1], (0, len(draft.initial) - len(draft.nodes)))
        is_last = 1.0 * (np.arange(draft.steps) == draft.steps - 1)[:, None]
        data = Data(stated.function, stated.held, np.nan_to_num(least, neginf=0), is_last)
        return cls(data, stated)

    def costs(self, now: Snapshot) -> dict[str, Array]:
        function, held, least, is_last = now.data(self)
        values = times(1.0 * self.stated.is_inflow, now.inflow) + self.stated.others
        memory = self.stated.remember(held, values)
        kept, none = (function(jnp.concatenate([x, *memory])) for x in (now.next_state, least))
        return {"end value": now.params["step_discount"] * is_last[0] * (kept - none)}
