"""What a part is, and the view of one step that its methods get."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..inputs.sections import Section
from .draft import Draft, Label, Limit
from .network import Network, Params, picked, scattered, times

Kind = TypeVar("Kind")


class Link(NamedTuple):
    """An arrow of the schematic. An end of None is outside the system."""

    kind: str
    source: str | None
    target: str | None
    name: str = ""


class Part:
    """All the parts of one kind in a model, evaluated together as arrays.

    Only `declare` must be written. What a part declares to the draft (controls with their bounds,
    costs and moves, states, and linear limits) needs no other method.
    """

    # Its keys, by where they stand: "" is the top of the file, "node" any reservoir or junction,
    # and "node.release" or "reservoir.storage" a table of theirs, to which several parts may add.
    keys: ClassVar[dict[str, type[Section]]] = {}
    turn: ClassVar[int] = 0  # within a node of a simulation; see `operate`

    limits: Sequence[Limit] = ()  # one for each entry of `inequality`
    balances: Sequence[Limit] = ()  # and of `equality`
    links: Sequence[Link] = ()
    items: dict[str, list[Label]] = {}  # the rows of each of `tables`

    @classmethod
    def declare(cls, draft: Draft) -> Self | None:
        """Read its keys into the draft. None if the model has no such part."""
        raise NotImplementedError

    def gains(self, now: "Snapshot") -> dict[str, Array]:
        """Water that each node gains, beyond the controls' moves; by its name in the balance."""
        return {}

    def costs(self, now: "Snapshot") -> dict[str, Array]:
        """Beyond the controls' own, by source of benefit."""
        return {}

    def end_costs(self, storage: Array, params: Params) -> dict[str, Array]:
        """Of the last storage."""
        return {}

    def inequality(self, now: "Snapshot") -> Array:
        raise NotImplementedError

    def equality(self, now: "Snapshot") -> Array:
        raise NotImplementedError

    def power(self, now: "Snapshot") -> Array | float:
        """The energy that it gives to each bus; negative where it takes some."""
        return 0.0

    def columns(self, now: "Snapshot") -> dict[str, Array]:
        """Results with one entry for each node. Those of the same name are added up."""
        return {}

    def tables(self, now: "Snapshot") -> dict[str, dict[str, Array]]:
        """Results of what is not a node, with one entry for each of its `items`."""
        return {}

    def need(self, now: "Snapshot") -> Array | float:
        """The outflow that each node owes, under the standard operating policy."""
        return 0.0

    def operate(self, run: "Operation", node: int) -> None:
        """Its rule in a simulation. Nodes go from upstream, and a node's parts by their `turn`.

        The outflow is set at turn 0, diversions at 1, cuts for lack of water at 2, and spill at 3.
        """

    def settle(self, steps: "Simulated") -> np.ndarray:
        """The controls of a whole simulation, with those that had to wait for the water's."""
        return steps.controls


class Snapshot:
    """A river system during one step. It computes what it is asked for, once."""

    def __init__(
        self,
        network: Network,
        parts: Sequence[Part],
        x: Array,
        p: Array,
        t: Array,
        params: Params,
        multipliers: dict[Part, Array] | None = None,
    ):
        self.network, self.parts, self.x, self.p, self.t = network, parts, x, p, t
        self.params, self.multipliers = params, multipliers  # of the balances, once solved
        self.storage = x[: network.size]

    def __getitem__(self, name: str) -> Any:
        """One of the params, at this step if it varies."""
        value = self.params[name]
        return jnp.asarray(value)[self.t] if name in self.network.by_step else value

    def part(self, kind: type[Kind]) -> Kind | None:
        return next((part for part in self.parts if isinstance(part, kind)), None)

    def controls(self, labels: Iterable[Label]) -> Array:
        return picked(self.p, [self.network.place[label] for label in labels])

    def prices_of(self, labels: Iterable[Label]) -> Array:
        """The cost of one unit of each of these controls."""
        return picked(self["cost"], [self.network.place[label] for label in labels])

    def total(self, *keys: str) -> Array:
        """For each node, of its controls of these keys."""
        return times(self.network.summed(*keys), self.p)

    def by_node(self, values: Array, nodes: Sequence[int | None]) -> Array:
        return scattered(values, nodes, self.network.size)

    @functools.cached_property
    def gains(self) -> dict[str, Array]:
        found = {"inflow": self["inflow"] + self.params.get("added_inflow", 0)}
        if "withdrawn" in self.params:
            found["demand"] = -self["withdrawn"]
        return added_up([found, *(part.gains(self) for part in self.parts)])

    @functools.cached_property
    def next_state(self) -> Array:
        network, x = self.network, self.x
        gain = functools.reduce(jnp.add, self.gains.values())
        if network.carry is not None:
            x, gain = times(network.carry, x), jnp.pad(gain, (0, len(x) - network.size))
        return x + gain + times(network.moves, self.p)

    @property
    def next_storage(self) -> Array:
        return self.next_state[: self.network.size]

    @property
    def mean_storage(self) -> Array:
        return (self.storage + self.next_storage) / 2

    def columns(self) -> dict[str, Array]:
        own = {"storage": self.next_storage, "inflow": self["inflow"]}
        return added_up([own, *(part.columns(self) for part in self.parts)])

    def linear_limits(self) -> Array:
        on_storage, on_controls = np.split(self.network.limit_rows, [self.network.size], 1)
        values = times(on_controls, self.p)
        if on_storage.any():
            values += times(on_storage, self.next_storage)
        return values - self["limit"]


def added_up(named: Iterable[dict[str, Any]]) -> dict[str, Any]:
    total: dict[str, Any] = {}
    for entries in named:
        for name, value in entries.items():
            total[name] = total[name] + value if name in total else value
    return total


class Operation:
    """One step of a simulation, whose controls the parts set in turn.

    Attributes:
        outflow: what each node is to let go, by release and spill together.
        planned: every control's scheduled value; NaN where there is none.
        passing: the nodes that pass on what arrives.
        protective: whether outflow yields to the limits on storage, as under an operating policy.
        storage_bounds, control_bounds: of this step, low and high.
    """

    def __init__(
        self, start: Snapshot, given: dict[str, Array], passing: set[int], protective: bool
    ):
        self.now, self.passing, self.protective = start, passing, protective
        self.outflow, self.planned = given["outflow"], given["planned"]
        self.storage_bounds, self.control_bounds = given["storage_bounds"], given["control_bounds"]

    def __getitem__(self, label: Label) -> Array:
        place = self.now.network.place.get(label)
        return jnp.zeros(()) if place is None else self.now.p[place]

    def __setitem__(self, label: Label, value: Array) -> None:
        now = self.now
        p = now.p.at[now.network.place[label]].set(value)
        self.now = Snapshot(now.network, now.parts, now.x, p, now.t, now.params)

    def label(self, node: int, key: str) -> Label:
        return Label(key, self.now.network.names[node])

    def has(self, label: Label) -> bool:
        return label in self.now.network.place

    def most(self, label: Label) -> Array:
        return self.control_bounds[1, self.now.network.place[label]]

    def planned_or(self, label: Label, otherwise: Array) -> Array:
        planned = self.planned[self.now.network.place[label]]
        return jnp.where(jnp.isnan(planned), otherwise, planned)

    def lacking(self, node: int) -> Array:
        """How far the node would end below its least storage; negative above it."""
        return self.storage_bounds[0, node] - self.now.next_storage[node]

    def surplus(self, node: int) -> Array:
        return jnp.maximum(self.now.next_storage[node] - self.storage_bounds[1, node], 0)

    def cut(self, amount: Array, labels: Iterable[Label]) -> Array:
        """Lower these controls in turn, by `amount` in all. Returns what they could not give."""
        for label in filter(self.has, labels):
            taken = jnp.clip(amount, 0, jnp.maximum(self[label], 0))
            self[label], amount = self[label] - taken, amount - taken
        return amount


class Simulated(NamedTuple):
    """A whole simulation."""

    network: Network
    controls: np.ndarray
    planned: np.ndarray  # as in `Operation`
    cost: np.ndarray
    bounds: np.ndarray
    balances: np.ndarray  # the values of this part's `equality`
