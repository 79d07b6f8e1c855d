"""A river system as a state, a control and the functions between them.

The state is every node's storage, then the water in transit. The control is every node's release,
then the spills, shortages and encroachments that the model allows. A junction is a reservoir whose
storage is held at zero. All flows are volumes for one step.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from . import physics

Params = dict[str, Any]


class Part(NamedTuple):
    """A control or a limit: its key in the model file, and whose it is."""

    key: str
    node: int
    name: str = ""  # of a demand


class Step(NamedTuple):
    """One step of a plan, for custom losses and limits. Each array has one entry for each node."""

    storage: Array
    next_storage: Array
    release: Array
    spill: Array
    shortage: Array
    evaporation: Array
    energy: Array


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """What is where. The numbers are in `params`, so that scenarios and gradients can vary them."""

    names: list[str]
    downstream: list[int | None]
    controls: list[Part]
    limits: list[Part]  # the linear ones, then outlet capacities, then power limits
    moves: np.ndarray  # (states, controls)
    carry: np.ndarray | None  # (states, states), if water takes time to travel
    limit_rows: np.ndarray  # (linear limits, nodes + controls), on next storage and control
    has: dict[str, np.ndarray]  # the nodes that have each optional part
    tailwater_nodes: np.ndarray  # for each plant, the node whose level is its tailwater, or −1

    @property
    def size(self) -> int:
        return len(self.names)

    def summed(self, *keys: str) -> np.ndarray:
        """(nodes, controls): adds up each node's controls of these kinds."""
        chosen = np.array([part.key in keys for part in self.controls])
        owners = np.array([part.node for part in self.controls])
        return 1.0 * (chosen[None] & (owners[None] == np.arange(self.size)[:, None]))

    def _of(self, part: str, values: Array) -> Array:
        nodes = self.has[part]
        return values if len(nodes) == self.size else values[nodes]

    def _spread(self, part: str, values: Array) -> Array:
        nodes = self.has[part]
        if len(nodes) == self.size:
            return values
        return jnp.append(values, 0)[
            np.where(
                np.isin(np.arange(self.size), nodes),
                np.searchsorted(nodes, np.arange(self.size)),
                len(nodes),
            )
        ]

    def _curves(self, part: str, storage: Array, params: Params) -> Array:
        return jax.vmap(physics.Curve.__call__)(params[f"{part}_curve"], self._of(part, storage))

    def level(self, storage: Array, params: Params) -> Array:
        """In metres; 0 for a node with no survey."""
        if "level" not in self.has:
            return jnp.zeros_like(storage)
        return self._spread("level", self._curves("level", storage, params))

    def evaporation(self, storage: Array, t: Array, params: Params) -> Array:
        if "area" not in self.has:
            return jnp.zeros_like(storage)
        area = self._curves("area", storage, params)
        return self._spread(
            "area", physics.evaporation(area, params["depth"][t]) / params["cubic_metres"]
        )

    def head(self, mean_storage: Array, t: Array, params: Params) -> Array:
        """Of each plant."""
        levels = self.level(mean_storage, params)
        below = jnp.where(self.tailwater_nodes >= 0, levels[self.tailwater_nodes], 0)
        return self._of("plant", levels) * params["has_forebay"] - below + params["added_head"][t]

    def transition(self, x: Array, p: Array, t: Array, params: Params) -> Array:
        gain = params["inflow"][t] + params.get("added_inflow", 0)
        if "withdrawn" in params:
            gain = gain - params["withdrawn"][t]
        if "area" in self.has:
            gain = gain - self.evaporation(x[: self.size], t, params)
        if self.carry is not None:
            x, gain = _times(self.carry, x), jnp.pad(gain, (0, len(x) - self.size))
        return x + gain + _times(self.moves, p)

    def step(self, x: Array, p: Array, t: Array, params: Params) -> Step:
        storage, after = x[: self.size], self.transition(x, p, t, params)[: self.size]
        release, energy = p[: self.size], jnp.zeros_like(storage)
        if "plant" in self.has:
            volume = self._of("plant", release) * params["cubic_metres"]
            head = self.head((storage + after) / 2, t, params)
            energy = self._spread("plant", physics.energy(volume, head, params["efficiency"]))
        return Step(
            storage,
            after,
            release,
            _times(self.summed("spill"), p),
            _times(self.summed("demand", "outflow.target"), p),
            self.evaporation(storage, t, params),
            energy,
        )

    def loss(self, x: Array, p: Array, t: Array, params: Params) -> Array:
        cost = params["cost"][t] * p
        if "escalation" in params:
            cost = physics.shortage_cost(
                p, params["amount"][t], params["cost"][t], params["escalation"]
            )
        total = cost.sum()
        if "plant" in self.has:
            energy = self._of("plant", self.step(x, p, t, params).energy)
            total -= (params["energy_price"][t] * energy).sum()
        if "holding_reward" in params:
            total -= (params["holding_reward"] * x[: self.size]).sum()
        return total

    def terminal_loss(self, x: Array, params: Params) -> Array:
        return -(params["final_value"] * x[: self.size]).sum()

    def inequality(self, x: Array, p: Array, t: Array, params: Params) -> Array:
        """In the order of `limits`."""
        step, rows = self.step(x, p, t, params), []
        if len(self.limit_rows):
            values = _times(self.limit_rows[:, self.size :], p)
            if self.limit_rows[:, : self.size].any():
                values += _times(self.limit_rows[:, : self.size], step.next_storage)
            rows.append(values - params["limit"][t])
        if "outlet" in self.has:
            capacity = self._curves("outlet", step.storage, params) * params["outlet_time"][t]
            rows.append(self._of("outlet", step.release + step.spill) - capacity)
        for part, sign in (("min_power", -1), ("max_power", 1)):
            if part in self.has:
                rows.append(sign * (self._of(part, step.energy) - params[part][t]))
        return jnp.concatenate(rows)


def with_added_inflow(params: Params, extra: Array) -> Params:
    """For one step's functions: they see `extra` as more inflow."""
    return {**params, "added_inflow": extra}


def _times(matrix: np.ndarray, vector: Array) -> Array:
    return jnp.matmul(matrix.astype(vector.dtype), vector, precision="highest")
