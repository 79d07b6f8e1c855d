"""The worth of the water that a plan leaves, by a policy's value function. A study adds it."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..base import Part, Snapshot


@dataclasses.dataclass(eq=False)
class WaterLeft(Part):
    """`water_left` is the value function, and `is_last` its weight at each step."""

    remembered: np.ndarray  # the nodes whose last inflow it reads
    most: np.ndarray  # of that inflow

    def costs(self, now: Snapshot) -> dict[str, Array]:
        last, value = jnp.minimum(now["inflow"][self.remembered], self.most), now["water_left"]
        kept, none = (
            value(jnp.concatenate([x, last])) for x in (now.next_state, now["least_left"])
        )
        return {"end value": now["is_last"] * (kept - none)}
