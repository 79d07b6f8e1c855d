"""A model while it is being read: its checked topology, and the parts gathered so far."""

import collections
import graphlib
from typing import Any, NamedTuple

import numpy as np

from . import schema
from .errors import ModelError, about, suggestion
from .network import Part
from .schema import Junction, Series
from .series import Reader
from .units import Kind

_MOST_WORK = 1e9  # steps × (states + controls)², which memory grows with


class Control(NamedTuple):
    part: Part
    low: np.ndarray
    high: np.ndarray
    cost: np.ndarray
    moves: dict[int, float]
    guess: np.ndarray | None = None
    amount: np.ndarray | float = 1.0
    escalation: float = 0.0


class Limit(NamedTuple):
    """Σ weights · controls + storage weight · next storage ≤ bound."""

    part: Part
    weights: dict[Part, float]
    bound: np.ndarray
    on_storage: float = 0.0


class Draft:
    def __init__(self, document: schema.Document, reader: Reader):
        self.reader, self.steps = reader, reader.calendar.steps
        self.nodes: list[Junction] = [*document.reservoir, *document.junction]
        self.names = [node.name for node in self.nodes]
        for name, count in collections.Counter(self.names).items():
            if count > 1:
                raise ModelError(
                    f'{count} reservoirs or junctions are named "{name}". Rename all but one.'
                )
        self.downstream = [
            self.index(node.downstream, f'downstream of "{node.name}"') for node in self.nodes
        ]
        self.order = self._upstream_first()
        self._check_size()
        self.controls: list[Control] = []
        self.limits: list[Limit] = []
        self.links: list[tuple[int, int]] = []  # (from, to) between states
        self.in_transit: list[float] = []
        self.withdrawn = np.zeros((self.steps, len(self.nodes)))
        self.optional: dict[str, dict[int, dict[str, Any]]] = collections.defaultdict(dict)

    def spec(self, i: int, key: str) -> Any:
        value: Any = self.nodes[i]
        for name in key.split("."):
            value = getattr(value, name, None)
        return value

    def subject(self, i: int, key: str) -> Any:
        return about(f'{key} of "{self.names[i]}"')

    def series(
        self, i: int, key: str, kind: Kind, default: float = 0.0, spec: Series | None = None
    ) -> np.ndarray:
        """One value a step. It may be infinite only in the way that its default is."""
        spec = spec or self.spec(i, key)
        if spec is None:
            return np.full(self.steps, default)
        with self.subject(i, key), np.errstate(all="ignore"):
            values = self.reader.by_step(spec, kind)
            allowed = np.isfinite(values) | (
                values == (-np.inf if key.endswith("min") else default)
            )
            if not allowed.all():
                step = int(allowed.argmin())
                raise ModelError(
                    f"{values[step]} at {self.reader.calendar.label(step)} is not finite."
                )
        return values

    def ordered(self, i: int, keys: str, low: np.ndarray, high: np.ndarray) -> None:
        if (low > high).any():
            step = int((low > high).argmax())
            raise ModelError(
                f'{keys} of "{self.names[i]}": {low[step]:g} is above {high[step]:g} at '
                f"{self.reader.calendar.label(step)}."
            )

    def add_soft_limit(
        self,
        part: Part,
        cost_key: str,
        weights: dict[Part, float],
        bound: np.ndarray,
        on_storage: float = 0.0,
    ) -> None:
        """A limit that may be missed, by an amount that is a control with a cost."""
        cost = self.series(part.node, cost_key, Kind.VOLUME_PRICE)
        if (cost <= 0).any():
            raise ModelError(
                f'{part.key} of "{self.names[part.node]}" needs a positive {cost_key}.'
            )
        self.controls.append(Control(part, 0 * cost, cost + np.inf, cost, {}))
        self.limits.append(Limit(part, {**weights, part: -1}, bound, on_storage))

    def index(self, name: str | None, subject: str) -> int | None:
        if name is not None and name not in self.names:
            raise ModelError(
                f'{subject}: there is no reservoir "{name}". {suggestion(name, self.names)}'
            )
        return None if name is None else self.names.index(name)

    def _upstream_first(self) -> list[int]:
        above: dict[int, list[int]] = {i: [] for i in range(len(self.nodes))}
        for source, target in enumerate(self.downstream):
            if target is not None:
                above[target].append(source)
        try:
            return list(graphlib.TopologicalSorter(above).static_order())
        except graphlib.CycleError as error:
            path = " -> ".join(f'"{self.names[i]}"' for i in error.args[1])
            raise ModelError(f"the network has a cycle: {path}. Remove one `downstream`.") from None

    def _check_size(self) -> None:
        states = sum(1 + (node.travel.steps if node.travel else 0) for node in self.nodes)
        width = states + sum(1 + (node.spill is not None) + len(node.demand) for node in self.nodes)
        if states > schema.MOST_STATES or self.steps * width**2 > _MOST_WORK:
            raise ModelError(
                f"the model is too large: {self.steps:,} steps, {states:,} states and "
                f"{width - states:,} "
                f"controls. The limits are {schema.MOST_STATES:,} states, and {_MOST_WORK:,.0f} "
                "for "
                "steps × (states + controls)². Use longer steps."
            )
