"""A loaded model, and what can be done with it."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

import ddpjax

from . import infeasibility, reach, schedule, schema, spills
from .calendar import Calendar
from .catalogue import locate
from .draft import Draft
from .errors import ModelError, suggestion
from .network import Params, Step
from .plan import Plan
from .series import Reader
from .system import System, build
from .units import Units

Term = Callable[[Step, Array], Array]


class ModelWarning(UserWarning):
    """A model is legal, but probably not what was meant."""


def load(source: str | os.PathLike[str]) -> "Model":
    """Read a model folder, a TOML file or a bundled model. Raises `ModelError` on bad input.

    >>> from ddpjax import reservoirs
    >>> reservoirs.load("four-reservoir-1").names
    ['r1', 'r2', 'r3', 'r4']
    """
    path = locate(source)
    doubts: list[str] = []
    document = schema.read(path, doubts.append)
    reader = Reader(path.parent, Calendar.of(document.time), Units(document.units))
    system = build(Draft(document, reader))
    notes = tuple(dict.fromkeys(doubts + reader.warnings))
    for note in notes:
        warnings.warn(note, ModelWarning, stacklevel=2)
    name = document.name or (path.resolve().parent.name if path.stem == "model" else path.stem)
    return Model(name, notes, system, path.parent, reader.calendar, reader.units)


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A river system. Made by `load`. Its methods compute in float64, whatever JAX's setting.

    Attributes:
        name: as in the file.
        warnings: what `load` warned of.
    """

    name: str
    warnings: tuple[str, ...]
    _system: System = dataclasses.field(repr=False)
    _folder: Path = dataclasses.field(repr=False)
    _calendar: Calendar = dataclasses.field(repr=False)
    _units: Units = dataclasses.field(repr=False)
    _losses: tuple[Term, ...] = dataclasses.field(default=(), repr=False)
    _limits: tuple[Term, ...] = dataclasses.field(default=(), repr=False)

    @property
    def names(self) -> list[str]:
        """Of the reservoirs and then the junctions, in the order of every array."""
        return list(self._system.network.names)

    @property
    def guess(self) -> np.ndarray:
        """Starting controls for `problem`."""
        return self._system.guess.copy()

    @functools.cached_property
    def problem(self) -> ddpjax.Problem:
        """As a `Problem` that minimises −benefit. `params["inflow"]` is (steps, nodes)."""
        system, network = self._system, self._system.network

        def custom(
            terms: tuple[Term, ...], x: Array, p: Array, t: Array, params: Params
        ) -> list[Array]:
            return [term(network.step(x, p, t, params), t) for term in terms]

        def loss(*arguments: Any) -> Array:
            return sum(custom(self._losses, *arguments), network.loss(*arguments))

        def inequality(*arguments: Any) -> Array:
            own = [network.inequality(*arguments)] if network.limits else []
            return jnp.concatenate(
                own + [jnp.ravel(rows) for rows in custom(self._limits, *arguments)]
            )

        # Plain network methods keep their trace between solves; custom terms may close over more.
        return ddpjax.Problem(
            loss=loss if self._losses else network.loss,
            transition=network.transition,
            initial_state=system.initial_state,
            horizon=self._calendar.steps,
            terminal_loss=network.terminal_loss if "final_value" in system.params else None,
            control_bounds=system.control_bounds,
            state_bounds=system.state_bounds,
            inequality=inequality
            if self._limits
            else network.inequality
            if network.limits
            else None,
            params=system.params,
        )

    def with_terms(self, loss: Term | None = None, inequality: Term | None = None) -> "Model":
        """A copy with one more loss term, or limits ≤ 0. Each is a function `(step: Step, t)`."""
        return dataclasses.replace(
            self,
            _losses=self._losses + ((loss,) if loss else ()),
            _limits=self._limits + ((inequality,) if inequality else ()),
        )

    def active_set(self, **options: Any) -> ddpjax.ActiveSet:
        """`ActiveSet(**options)`, with this network's reachability limits where it is linear."""
        system, network = self._system, self._system.network
        if network.carry is not None or "area" in network.has:
            return ddpjax.ActiveSet(**options)
        gain = system.params["inflow"] - system.params.get("withdrawn", 0)
        limits = reach.reachable(
            network.downstream, network.moves, gain, system.control_bounds, system.state_bounds
        )
        return ddpjax.ActiveSet(reachable=limits, **options)

    def solve(self, method: Any = "interior-point", **options: Any) -> Plan:
        """The optimal plan, with perfect foresight. Check its `success`.

        Args:
            method: "interior-point", "active-set", or a method object.
            options: passed to `ddpjax.solve`.
        """
        methods: dict[str, Any] = {
            "interior-point": ddpjax.InteriorPoint,
            "active-set": self.active_set,
        }
        if isinstance(method, str):
            if method not in methods:
                raise ValueError(f'There is no method "{method}". {suggestion(method, methods)}')
            method = methods[method]()
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.simplefilter("ignore", ddpjax.SolveWarning)
            run: Any = functools.partial(
                ddpjax.solve, guess=self._system.guess, method=method, **options
            )
            solution = run(self.problem)
            status, message = ddpjax.Status(int(solution.status)), solution.message
            states, controls = solution.states, solution.controls
            if status == ddpjax.Status.INFEASIBLE:
                message = infeasibility.explain(self, solution)
            elif status == ddpjax.Status.CONVERGED and isinstance(method, ddpjax.InteriorPoint):
                states, controls = spills.postponed(self, solution, run)
            plan = Plan.of(self, states, controls, status.name.lower(), message, solution)
        if not plan.success:
            warnings.warn(message, ddpjax.SolveWarning, stacklevel=2)
        return plan

    def simulate(self, outflows: Mapping[str, ArrayLike] | None = None) -> Plan:
        """Score a schedule: each reservoir's outflow, as a volume for each step.

        A reservoir that is left out follows its `release.guess`, or passes on its inflow.
        """
        with jax.enable_x64(True):
            return schedule.score(self, self._by_node(outflows or {}, 1))

    def _by_node(self, series: Mapping[str, ArrayLike], dimensions: int) -> dict[int, np.ndarray]:
        found = {}
        for name, given in series.items():
            if name not in self.names:
                raise ModelError(f'there is no reservoir "{name}". {suggestion(name, self.names)}')
            found[self.names.index(name)] = values = np.asarray(given, float)
            if values.ndim != dimensions or values.shape[-1] != self._calendar.steps:
                raise ModelError(
                    f'"{name}" has shape {values.shape}, but the model has '
                    f"{self._calendar.steps} steps."
                )
        return found
