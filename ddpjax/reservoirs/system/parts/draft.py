"""A model while it is being read: its checked topology, and what its parts have declared so far."""

import collections
import contextlib
import graphlib
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ....tables.errors import ModelError, about, suggestion
from ....tables.keys import Series
from ....tables.units import Kind
from ..statement import Label, Statement

MOST_STATES = 1000
_MOST_WORK = 1e9  # steps × (states + controls)², which memory grows with
SOUGHT = "<the series that is sought>"

_STORAGES = Kind.VOLUME, Kind.LEVEL  # Limits on them hold at the end of the step.

Shares = dict[int, float]  # by state


class SeriesFound(Exception):  # noqa: N818
    """With its label and kind, when the reading reaches a series whose file is `SOUGHT`."""


class Control(NamedTuple):
    label: Label
    low: np.ndarray
    high: np.ndarray
    cost: np.ndarray  # of each unit
    source: str  # of the benefit that this cost counts under
    moves: dict[int, float] = {}  # what one unit adds to each state
    rank: tuple[int, int] = (3, 0)  # controls are sorted by it; format 1 fixed the order below 3
    bound_keys: tuple[str | None, str | None] = (None, None)  # None: not a limit of the user's
    unit: str | None = None  # None is the model's unit of volume
    guess: np.ndarray | None = None


class Limit(NamedTuple):
    """A row that is at most 0, or equal to it."""

    label: Label
    unit: str | None = None
    curved: bool = False  # in the controls
    physical: bool = False  # whether even a given schedule cannot break it


class LinearLimit(NamedTuple):
    """Σ weights · controls + Σ on_storage · next storage ≤ bound."""

    label: Label
    weights: dict[Label, float]
    bound: np.ndarray
    on_storage: dict[int, float] = {}


def exceeds(low: Any, high: Any) -> Any:
    """By more than rounding, such as a change of units leaves."""
    if not np.any(crossed := low > high):
        return np.asarray(crossed)
    with np.errstate(invalid="ignore"):
        return crossed & ~np.isclose(low, high, rtol=1e-11, atol=1e-15)


class Draft:
    """Nodes are numbered, reservoirs first. State i is the storage of node i."""

    def __init__(self, statement: Statement):
        self.statement, self.document, self.reader = statement, statement.document, statement.reader
        self.nodes, self.steps = statement.nodes, statement.calendar.steps
        self.names: list[str] = [node.name for node in self.nodes]
        self.reservoirs = len(self.document.reservoir)
        check_unique(self.names, "reservoirs or junctions")
        self.downstream = [
            self.index(node.downstream, f'downstream of "{node.name}"') for node in self.nodes
        ]
        self._routes = list(enumerate(self.downstream))
        self.order = self._upstream_first(self._routes)
        size = len(self.nodes)
        self.check_size(size, size)
        self.parts: dict[type, Any] = {}  # those that have declared themselves
        self.controls: dict[Label, Control] = {}
        self.limits: list[LinearLimit] = []
        self.priorities: dict[Label, tuple[int, np.ndarray]] = {}  # the rank, and the weight in it
        # The node that each control draws on, and how much for each unit.
        self.draws: dict[Label, tuple[int, float]] = {}
        # Of every state. Storage starts empty and is held there, as in a junction.
        self.initial, self.is_water = [0.0] * size, [True] * size
        self.carried = {(i, i): 1.0 for i in range(size)}  # (to, from): the share that goes on
        self.storage_bounds = np.zeros((2, self.steps, size))
        self.storage_keys = np.full((2, self.steps, size), None, object)  # behind each bound
        # The states that each node's outflow enters.
        self.outlets: list[Shares] = [{} if to is None else {to: 1.0} for to in self.downstream]
        self.storage_at_level: dict[int, Callable[[np.ndarray], np.ndarray]] = {}

    def spec(self, i: int, key: str) -> Any:
        """What the file says under this dotted key of node i, or None. Lists count from 1."""
        value: Any = self.nodes[i]
        for name in key.split("."):
            value = value[int(name) - 1] if name.isdecimal() else getattr(value, name, None)
        return value

    def having(self, key: str) -> list[int]:
        return [i for i in range(len(self.nodes)) if self.spec(i, key) is not None]

    def label(self, i: int, key: str, name: str = "") -> Label:
        return Label(key, self.names[i], name)

    @contextlib.contextmanager
    def about(self, label: Label) -> Iterator[None]:
        """Errors and notes of what is read within name `label`."""
        with about(str(label)), self.reader.reading(str(label)), np.errstate(all="ignore"):
            yield

    def series(self, i: int, key: str, kind: Kind, default: float = 0.0) -> np.ndarray:
        """One value a step, from this key of node i."""
        return self.read(self.label(i, key), self.spec(i, key), kind, default)

    def read(
        self, label: Label, spec: Series | None, kind: Kind, default: float = 0.0
    ) -> np.ndarray:
        """One value a step. It may be infinite only in the way that its default is."""
        if (known := self.statement.values.get(label)) is not None:
            return np.array(known)
        if spec is None:
            return np.full(self.steps, default)
        if spec.file == SOUGHT:
            raise SeriesFound(label, kind)
        with self.about(label):
            is_storage = kind is Kind.VOLUME or label.key.startswith(("storage", "flood", "rule"))
            is_limit = bool(re.search(r"(max\w*|limit|cost)$", label.key))
            values = self.reader.by_step(spec, kind, is_storage and kind in _STORAGES, is_limit)
            infinity = -np.inf if label.key.endswith("min") else default
            if not (allowed := np.isfinite(values) | (values == infinity)).all():
                step = int(allowed.argmin())
                raise ModelError(f"{values[step]} at {self.when(step)} is not finite.")
        self.statement.values[label] = values.copy()
        return values

    def share(self, label: Label, spec: Series | None) -> np.ndarray:
        """One value a step, from 0 to 1."""
        values = self.read(label, spec, Kind.NUMBER)
        if (wrong := (values < 0) | (values > 1)).any():
            step = int(wrong.argmax())
            raise ModelError(
                f"{label}: {values[step]:g} at {self.when(step)} is not a share from 0 to 1. "
                "For 2%, write 0.02."
            )
        return values

    def storages(self, i: int, key: str, default: float = 0.0) -> np.ndarray:
        """As `series`, for a storage, which a unit of length makes a level."""
        label, values = self.label(i, key), self.statement.values
        if label not in values and self.reader.is_level(self.spec(i, key)):
            values[label] = self._from_levels(i, key, self.series(i, key, Kind.LEVEL, default))
        return self.series(i, key, Kind.VOLUME, default)

    def single(self, i: int, key: str, kind: Kind = Kind.VOLUME) -> float | None:
        """One finite number, or None if the key is absent."""
        label, values = self.label(i, key), self.statement.values
        if label in values or (spec := self.spec(i, key)) is None:
            return values.get(label)
        is_level = kind is Kind.VOLUME and self.reader.is_level(spec)
        with self.about(self.label(i, key)):
            if not np.isfinite(value := self.reader.single(spec, Kind.LEVEL if is_level else kind)):
                raise ModelError(f"{value} is not finite.")
        if is_level:
            value = self._from_levels(i, key, np.array([value]))[0]
        values[label] = float(value)
        return float(value)

    def _from_levels(self, i: int, key: str, levels: np.ndarray) -> np.ndarray:
        with self.about(self.label(i, key)):
            if i not in self.storage_at_level:
                raise ModelError("this is a level, so the reservoir needs survey.level.")
            return self.storage_at_level[i](levels)

    def pairs(self, section: Label, spec: Any, x: tuple[str, Kind], y: tuple[str, Kind]) -> Any:
        """Two columns of a table, sorted by the first; and what makes step totals of each."""
        columns = []
        for name, kind in (x, y):
            with self.about(section._replace(key=f"{section.key}.{name}")):
                columns.append(self.reader.points(getattr(spec, name), kind))
        (first, first_time), (second, second_time) = columns
        with self.about(section._replace(key=f"{section.key}.{y[0]}")):
            if len(first) != len(second) or len(first) < 2:
                raise ModelError(
                    f"it has {len(second)} values for {len(first)} {x[0]}s, but needs two or more "
                    "pairs. In a file, look for a first or last cell that is not a number."
                )
            if not (finite := np.isfinite(first + second)).all():
                raise ModelError(f"its pair number {finite.argmin() + 1} is not finite.")
        table = np.unique(np.stack([first, second], 1), axis=0)
        self.statement.values[section._replace(key=f"the table {section.key}.{y[0]}")] = (
            table.tolist()
        )
        return *table.T, first_time, second_time

    def when(self, step: int) -> str:
        return self.reader.calendar.label(step)

    def ordered(self, label: Label, low: Any, high: Any) -> None:
        """`label.key` names both, as in "release.min and release.max"."""
        low, high = (np.broadcast_to(side, self.steps) for side in (low, high))
        if (crossed := exceeds(low, high)).any():
            step = int(crossed.argmax())
            raise ModelError(
                f"{label}: {low[step]:g} is above {high[step]:g} at {self.when(step)}."
            )

    def index(self, name: str | None, subject: str) -> int | None:
        if name is not None and name not in self.names:
            raise ModelError(
                f'{subject}: there is no reservoir "{name}". {suggestion(name, self.names)}'
            )
        return None if name is None else self.names.index(name)

    def other_node(self, i: int, key: str) -> int | None:
        """The node that this key of node i names, if it is given."""
        target = self.index(self.spec(i, key), str(self.label(i, key)))
        if target == i:
            raise ModelError(f"{self.label(i, key)} names that node itself. Name another.")
        return target

    def comes_before(self, source: int, target: int) -> None:
        """In the default guess, unless water also runs the other way."""
        with contextlib.suppress(ModelError):
            self.order = self._upstream_first([*self._routes, (source, target)])
            self._routes.append((source, target))

    def add_control(self, control: Control) -> Label:
        if control.label in self.controls:
            raise ModelError(f'"{control.label.owner}" has two of {control.label.key}.')
        self.controls[control.label] = control
        return control.label

    def add_state(self, initial: float, is_water: bool) -> int:
        """Nothing limits it, and it keeps only what `carried` and the controls bring."""
        self.initial.append(initial)
        self.is_water.append(is_water)
        return len(self.initial) - 1

    def add_soft_limit(
        self, limit: LinearLimit, i: int, cost_key: str, rank: int, priority: int | None = None
    ) -> None:
        """A limit that may be missed, by an amount that is a control with a cost."""
        cost = self.series(i, cost_key, Kind.VOLUME_PRICE)
        weighted = self.spec(i, cost_key) is not None
        if (cost <= 0).any() and (priority is None or weighted):
            raise ModelError(f"{limit.label} needs a positive {cost_key}.")
        self.add_control(
            Control(limit.label, 0 * cost, cost + np.inf, cost, "penalties", {}, (rank, i))
        )
        self.limits.append(limit._replace(weights={**limit.weights, limit.label: -1}))
        self.give_priority(limit.label, priority, weighted)

    def give_priority(self, shortage: Label, priority: int | None, weighted: bool) -> None:
        """If `weighted`, the control's cost is its weight within the rank."""
        if priority is not None:
            cost = self.controls[shortage].cost
            self.priorities[shortage] = priority, cost if weighted else np.ones_like(cost)

    def warn(self, text: str) -> None:
        self.reader.warnings.append(text)

    def _upstream_first(self, routes: list[tuple[int, int | None]]) -> list[int]:
        above: dict[int, list[int]] = {i: [] for i in range(len(self.nodes))}
        for source, target in routes:
            if target is not None:
                above[target].append(source)
        try:
            return list(graphlib.TopologicalSorter(above).static_order())
        except graphlib.CycleError as error:
            path = " -> ".join(f'"{self.names[i]}"' for i in error.args[1])
            raise ModelError(f"the network has a cycle: {path}. Remove one `downstream`.") from None

    def check_size(self, states: int, controls: int) -> None:
        if states > MOST_STATES or self.steps * (states + controls) ** 2 > _MOST_WORK:
            raise ModelError(
                f"the model is too large: {self.steps:,} steps, {states:,} states and "
                f"{controls:,} controls. The limits are {MOST_STATES:,} states, and "
                f"{_MOST_WORK:,.0f} for steps × (states + controls)². Use longer steps."
            )


def condense(by_step: np.ndarray) -> np.ndarray:
    """As one row if all are equal, so that the solver sees the same slopes at every step."""
    return by_step[0] if (by_step == by_step[0]).all() else by_step


def check_unique(names: list[str], kind: str) -> None:
    for name, count in collections.Counter(names).items():
        if count > 1:
            raise ModelError(f'{count} {kind} are named "{name}". Rename all but one.')
