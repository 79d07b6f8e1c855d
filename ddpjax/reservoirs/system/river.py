"""The parts joined: a `River`, and its `Problem`."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

import ddpjax

from ...tables.dates.calendar import Calendar
from ...tables.errors import ModelError, suggestion
from ...tables.units import Kind, Units
from . import document
from .changes import Changes
from .discount import read_discount, weigh_steps
from .parts import registry
from .parts.base import Part, Snapshot, added_up
from .parts.draft import SOUGHT, Draft, Limit, SeriesFound
from .parts.flow.demand import Demand
from .parts.lake.storage import Ends
from .parts.network import Network, Params, picked, take_rows
from .series import Reader
from .statement import Label, Statement

AnyPart = TypeVar("AnyPart", bound=Part)


class Step(NamedTuple):
    """One step of a plan, for custom losses and limits. Each array has one entry for each node."""

    storage: Array
    next_storage: Array
    release: Array
    spill: Array
    shortage: Array
    evaporation: Array
    energy: Array


Term = Callable[[Step, Array], Array]


@dataclasses.dataclass(frozen=True, eq=False)
class River:
    """Bounds are (2, steps, columns): low and high.

    `params` is a dict, as a `Problem` needs. Any of its arrays with a row for each step may be
    replaced by one row, which then holds at whatever step is evaluated.

        inflow, cost, weight     (steps, nodes or controls); a weight counts within its rank
        limit                    (steps, linear limits)
        discount, step           (steps, 1); the step is the file's, for the user's own terms
        parts                    each part's `data`, by the name of its class
        holding_reward, weight_of_rest, eased      which the engine varies between solves
    """

    statement: Statement
    warnings: tuple[str, ...]
    network: Network
    parts: tuple[Part, ...]
    params: Params
    initial_state: np.ndarray
    control_bounds: np.ndarray
    state_bounds: np.ndarray
    storage_keys: np.ndarray  # behind each bound on storage; None at a junction
    guess: np.ndarray
    own_losses: tuple[Term, ...] = ()
    own_limits: tuple[Term, ...] = ()

    @property
    def calendar(self) -> Calendar:
        return self.statement.calendar

    @property
    def units(self) -> Units:
        return self.statement.reader.units

    @property
    def currency(self) -> str:
        return self.statement.reader.currency

    @property
    def steps(self) -> int:
        return len(self.inflow)

    @property
    def inflow(self) -> np.ndarray:
        return self.params["inflow"]

    @property
    def discount(self) -> float:
        """For one step."""
        return float(self.params["step_discount"])

    @property
    def cyclic(self) -> list[int]:
        return next(part for part in self.parts if isinstance(part, Ends)).cyclic

    @property
    def escalating(self) -> np.ndarray:
        """The places of the shortages whose cost is curved."""
        if (demands := self.part(Demand)) is None or self.data(Demand).escalation is None:
            return np.zeros(0, int)
        places = np.array([self.network.place[label] for label in demands.labels])
        return places[self.data(Demand).escalation > 0]

    @property
    def asked(self) -> np.ndarray:
        """(steps, controls): the amount of each demand, at the place of its shortage."""
        asked = np.zeros_like(self.params["cost"])
        if demands := self.part(Demand):
            asked[:, [self.network.place[one] for one in demands.labels]] = self.data(Demand).amount
        return asked

    @property
    def net_inflow(self) -> np.ndarray:
        """What each node gains if every demand is met."""
        return self.inflow - self.asked @ self.network.moves[: self.network.size].T

    @property
    def limits(self) -> list[Limit]:
        """The rows of `inequality`, before the user's own."""
        linear = [Limit(label) for label in self.network.linear_limits]
        return linear + [limit for part in self.parts for limit in part.limits]

    @property
    def balances(self) -> list[Limit]:
        return [limit for part in self.parts for limit in part.balances]

    def node(self, name: str) -> int:
        names = self.network.names
        if name not in names:
            raise ModelError(f'there is no reservoir "{name}". {suggestion(name, names)}')
        return names.index(name)

    def part(self, kind: type[AnyPart]) -> AnyPart | None:
        return next((part for part in self.parts if isinstance(part, kind)), None)

    def data(self, kind: type[Part]) -> Any:
        """The numbers of that part; None if the model has none."""
        return self.params["parts"].get(kind.__name__)

    def check_start(self, study: str) -> None:
        for name in (self.network.names[i] for i in self.cyclic):
            raise ModelError(
                f'{study} starts from a known storage, but storage.initial of "{name}" is "cyclic".'
            )

    def restate(self, statement: Statement) -> "River":
        """For a changed statement of the same model."""
        kept = {name: getattr(self, name) for name in ("warnings", "own_losses", "own_limits")}
        return dataclasses.replace(build(statement), **kept)

    @functools.cached_property
    def open_ended(self) -> "River":
        """With no limit on the last storage but those of any step."""
        return self.restate(self.statement.open_end())

    def cut(self, first: int, steps: int | None = None) -> "River":
        return self.restate(self.statement.cut(first, steps or self.steps - first))

    def with_warnings(self, *more: str) -> "River":
        return dataclasses.replace(self, warnings=tuple(dict.fromkeys((*self.warnings, *more))))

    def with_params(self, **changes: Any) -> "River":
        return dataclasses.replace(self, params=self.params | changes)

    def with_data(self, kind: type[Part], **changes: Any) -> "River":
        return self.with_params(**change_data(self.params, kind, **changes))

    def over(self, rows: np.ndarray, tree: ddpjax.Tree | None = None, **params: Any) -> "River":
        """To plan on: these steps in this order, or at the nodes of a tree, with these `params`."""
        known = {"step": np.arange(self.steps)[:, None], **self.params}
        weights = weigh_steps(self.discount, np.arange(len(rows)) if tree is None else tree.step)
        window = dataclasses.replace(
            self,
            params=take_rows(known, rows) | weights | params,
            control_bounds=self.control_bounds[:, rows],
            state_bounds=self.state_bounds[:, rows],
            storage_keys=self.storage_keys[:, rows],
        )
        return dataclasses.replace(window, guess=_pass_on(window, rows))

    def at(self, x: Array, p: Array, t: Array, params: Params, multipliers: Any = None) -> Snapshot:
        """`multipliers` are those of this step's `equality`."""
        by_part = None if multipliers is None else dict(self._by_balancing_part(multipliers))
        return Snapshot(self.network, self.parts, x, p, t, params, by_part)

    def _by_balancing_part(self, rows: Any) -> Iterator[tuple[Part, Any]]:
        start = 0
        for part in self.parts:
            if part.balances:
                yield part, rows[..., start : (start := start + len(part.balances))]

    def costs(self, now: Snapshot) -> dict[str, Array]:
        """Beyond those of the controls, by source of benefit."""
        own = ({"own terms": value} for value in self.call_terms(self.own_losses, now))
        return added_up([*(part.costs(now) for part in self.parts), *own])

    def priced_cost(self, now: Snapshot) -> Array:
        """What the controls cost at their prices."""
        return (now.cost * now.p).sum() + sum(part.escalation(now) for part in self.parts)

    def end_costs(self, x: Any, params: Params) -> dict[str, Array]:
        storage, data = x[..., : self.network.size], params["parts"]
        costs = added_up(part.end_costs(storage, data[type(part).__name__]) for part in self.parts)
        return {name: params["end_discount"] * cost for name, cost in costs.items()}

    def call_terms(self, terms: tuple[Term, ...], now: Snapshot) -> list[Array]:
        if not terms:
            return []
        columns, zero = now.columns(), jnp.zeros_like(now.storage)
        step = Step(
            now.storage, now.next_storage, *(columns.get(name, zero) for name in Step._fields[2:])
        )
        t = take_rows(now.params["step"], now.t)[0] if "step" in now.params else now.t
        return [term(step, t) for term in terms]

    def loss(self, x: Array, p: Array, t: Array, params: Params) -> Array:
        now = self.at(x, p, t, params)
        # The reward breaks ties, and a weight of 0 leaves the shortages of one rank alone.
        rest = sum(self.costs(now).values(), -(params["holding_reward"] * now.storage).sum())
        return now.discount * (self.priced_cost(now) + params["weight_of_rest"] * rest)

    def terminal_loss(self, x: Array, params: Params) -> Array:
        total = sum(self.end_costs(x, params).values(), jnp.zeros((), x.dtype))
        return params["weight_of_rest"] * total

    def transition(self, x: Array, p: Array, t: Array, params: Params) -> Array:
        return self.at(x, p, t, params).next_state

    def inequality(self, x: Array, p: Array, t: Array, params: Params) -> Array:
        now = self.at(x, p, t, params)
        rows = [now.linear_limits()] if self.network.linear_limits else []
        rows += [part.inequality(now) for part in self.parts if part.limits]
        rows += map(jnp.ravel, self.call_terms(self.own_limits, now))
        values = jnp.concatenate([*rows, p[:0]])
        return values - jnp.pad(params["eased"], (0, len(values) - len(params["eased"])))

    def equality(self, x: Array, p: Array, t: Array, params: Params) -> Array:
        now = self.at(x, p, t, params)
        return jnp.concatenate(
            [*(part.equality(now) for part in self.parts if part.balances), p[:0]]
        )

    def _start(self, params: Params) -> Array:
        return jnp.asarray(self.initial_state).at[np.array(self.cyclic)].set(params["initial"])

    def _cycle(self, x: Array, params: Params) -> Array:
        return picked(x, self.cyclic) - params["initial"]

    @functools.cached_property
    def problem(self) -> ddpjax.Problem:
        """It minimises −benefit."""
        has_end = bool(self.end_costs(self.initial_state, self.params))
        problem = ddpjax.Problem(
            loss=self.loss,
            transition=self.transition,
            initial_state=self.initial_state,
            horizon=self.steps,
            terminal_loss=self.terminal_loss if has_end else None,
            control_bounds=tuple(self.control_bounds),
            state_bounds=tuple(self.state_bounds),
            inequality=self.inequality if self.limits or self.own_limits else None,
            equality=self.equality if self.balances else None,
            params=self.params,
        )
        if not self.cyclic:
            return problem
        # The last storage is within its limits, and so the first needs none of its own.
        return problem.replace(
            initial_state=self._start,
            terminal_equality=self._cycle,
            params=self.params | {"initial": self.initial_state[self.cyclic]},
            free_params={"initial": (-np.inf, np.inf)},
        )


def change_data(params: Params, kind: type[Part], **changes: Any) -> Params:
    """With some fields of one part's data replaced."""
    parts, name = params["parts"], kind.__name__
    return params | {"parts": parts | {name: parts[name]._replace(**changes)}}


def wrap_stages(problem: ddpjax.Problem, wrapper: Callable[..., Array]) -> ddpjax.Problem:
    """Each function of a step becomes `wrapper(function, x, p, t, params)`."""
    stages = {
        name: getattr(problem, name) for name in ("loss", "transition", "inequality", "equality")
    }
    return problem.replace(**{k: functools.partial(wrapper, f) for k, f in stages.items() if f})


def read(path: Path, changes: Changes | None = None, parsed: dict[Any, Any] | None = None) -> River:
    """`parsed` keeps the data files, for a caller that reads the model again and again."""
    stated = document.read(path, changes)
    calendar, files = Calendar.of(stated.time), {} if parsed is None else parsed
    name = stated.name or (path.resolve().parent.name if path.stem == "model" else path.stem)
    reader = Reader(path.absolute().parent, calendar, Units(stated.units), files=files)
    return build(Statement(name, stated, reader))


def find_series(path: Path, changes: Changes, key: str) -> tuple[Label, Kind]:
    """Of a key such as "lake.release.benefit". Only the parts know, so the model is read again."""
    try:
        read(path, {**changes, key: {"file": SOUGHT}})
    except SeriesFound as found:
        return found.args
    except ModelError as error:
        if "cannot set" in str(error) or "unknown key" in str(error):
            raise
    raise ModelError(f"{key} has no value for each step, so it cannot have a record or traces.")


def build(statement: Statement) -> River:
    draft, reader = Draft(statement), statement.reader
    inflow = np.stack([draft.series(i, "inflow", Kind.FLOW) for i in range(len(draft.nodes))], 1)
    for kind in registry.PARTS:
        if (part := kind.declare(draft)) is not None:
            draft.parts[kind] = part
    network, parts = Network.of(draft), tuple(draft.parts.values())
    low, high, cost = (
        np.stack([getattr(control, name) for control in network.controls], 1)
        for name in ("low", "high", "cost")
    )
    discount = read_discount(draft.document.time.discount, reader.calendar)
    params = weigh_steps(discount, np.arange(draft.steps)) | {
        "inflow": inflow,
        "cost": cost,
        "parts": {type(part).__name__: getattr(part, "data", None) for part in parts},
        "step_discount": np.asarray(discount),
        "cubic_metres": np.asarray(reader.units.cubic_metres("") if reader.units.stated else 1.0),
        "holding_reward": np.zeros(network.size),
        "weight_of_rest": 1.0,
        "eased": np.zeros(len(draft.limits) + sum(len(part.limits) for part in parts)),
    }
    if draft.priorities:
        none = 0, np.zeros(draft.steps)
        params["weight"] = np.stack([draft.priorities.get(c, none)[1] for c in network.place], 1)
    if draft.limits:
        params["limit"] = np.stack([limit.bound for limit in draft.limits], 1)
    if statement.first:
        params["step"] = statement.first + np.arange(draft.steps)[:, None]
    free = np.full((draft.steps, len(draft.initial) - network.size), np.inf)
    river = River(
        statement,
        tuple(dict.fromkeys(reader.warnings)),
        network,
        parts,
        params,
        np.array(draft.initial),
        np.stack([low, high]),
        np.concatenate([draft.storage_bounds, np.stack([-free, free])], 2),
        draft.storage_keys,
        low,
    )
    return dataclasses.replace(river, guess=_pass_on(river, slice(None)))


def _pass_on(river: River, rows: Any) -> np.ndarray:
    """The default guess: pass on what arrives, and spill what the outlet cannot."""
    network, (low, high) = river.network, river.control_bounds
    guess, arriving = np.clip(0, low, high), river.net_inflow
    for i in network.order:
        given = network.controls[i].guess
        leaving = np.clip(arriving[:, i], low[:, i], high[:, i]) if given is None else given[rows]
        guess[:, i], spill = leaving, network.place.get(Label("spill", network.names[i]))
        if given is None and spill is not None:
            guess[:, spill] = np.clip(arriving[:, i] - leaving, 0, high[:, spill])
            leaving = leaving + guess[:, spill]
        if (target := network.downstream[i]) is not None:
            arriving[:, target] += leaving
    return guess
