"""A `Run`: what a river did on some traces, whoever decided it; and what the audit says of that."""

import dataclasses
import functools

import numpy as np

import ddpjax

from ..system import audit
from ..system.audit import Books, Breach, RankCheck
from ..system.river import River
from ..system.statement import Label
from .evaluation import Prices, StepResults, evaluate
from .planning import Optimum
from .planning.scenarios import list_paths
from .traces import Traces

_AUDITED = {"release", "spill", "demand", "transfer"}  # the controls whose moves the audit knows


@dataclasses.dataclass(frozen=True, eq=False)
class Run:
    river: River
    traces: Traces
    states: np.ndarray  # (traces, steps + 1, states)
    controls: np.ndarray  # (traces, steps, controls)
    ranks: RankCheck = RankCheck()
    tolerance: float = audit.TOLERANCE
    fallbacks: int = 0  # steps at which the policy failed, and the standard one stood in
    unsolved: int = 0  # steps whose own program was not solved
    optimum: Optimum | None = None  # if it is a plan
    prices: Prices | None = None  # by default, those of the `optimum`

    @classmethod
    def of_plan(cls, river: River, optimum: Optimum) -> "Run":
        """A plan on a tree has a trace for each scenario."""
        tree, ways = optimum.planner.tree, np.arange(river.steps)[None]
        if tree is not None:
            ways = list_paths(tree)
        traces = Traces.of(optimum.river.inflow[ways], None, tree and tree.probability[tree.leaves])
        states = optimum.states[np.insert(ways + 1, 0, 0, 1)]
        ranks = RankCheck(along_river=tree is None, over_time=tree is None)
        tolerance = find_tolerance(optimum.planner.options)
        return cls(river, traces, states, optimum.controls[ways], ranks, tolerance, optimum=optimum)

    @functools.cached_property
    def steps(self) -> StepResults:
        prices = self.prices
        if prices is None and self.optimum is not None:
            tree, priced = self.optimum.planner.tree, self.optimum.find_prices()
            ways = np.arange(self.river.steps)[None] if tree is None else list_paths(tree)
            prices = Prices.of(priced, self.states.shape[-1]).take(ways)
        return evaluate(self.river, self.traces, self.states, self.controls, prices)

    @functools.cached_property
    def benefit_by_source(self) -> dict[str, np.ndarray]:
        """Of each trace."""
        ends = self.river.end_costs(self.states[:, -1], self.river.params)
        found = {name: 0.0 - costs.sum(1) for name, costs in self.steps.costs.items()}
        return found | {name: found.get(name, 0) - np.asarray(cost) for name, cost in ends.items()}

    @property
    def benefits(self) -> np.ndarray:
        return np.sum(list(self.benefit_by_source.values()), 0)

    @property
    def benefit(self) -> float:
        """The mean over the traces."""
        if self.optimum is not None and self.optimum.planner.tree is None:
            return 0.0 - float(self.optimum.solution.objective)
        return float(self.traces.chances @ self.benefits)

    @functools.cached_property
    def books(self) -> Books:
        network, statement = self.river.network, self.river.statement
        is_unknown = [control.label.key not in _AUDITED for control in network.controls]
        added = self.controls @ (network.moves[: network.size] * is_unknown).T

        def name(values: np.ndarray, names: list) -> dict:
            return dict(zip(names, np.moveaxis(values, -1, 0), strict=False))

        return Books(
            dataclasses.replace(statement, values={**statement.values, **self.traces.series}),
            name(self.states, network.names),
            name(self.traces.inflow, network.names),
            name(self.controls, list(network.place)),
            name(added, network.names),
        )

    @functools.cached_property
    def breaches(self) -> list[Breach]:
        # A limit of the user's own may be what keeps water from a right.
        found = audit.audit(
            self.books,
            self.ranks._replace(lowest=0) if self.river.own_limits else self.ranks,
            self.tolerance,
        )
        if self.river.own_limits:
            own = self.steps.inequality[..., len(self.river.limits) :]
            slack = self.tolerance * max(np.abs(self.states).max(), np.abs(self.controls).max())
            for row in np.flatnonzero(~(own <= slack).all((0, 1))):
                label = Label(f"custom limit {row + 1}", self.river.statement.name)
                found.append(Breach(label, "", own[..., row] * ~(own[..., row] <= slack)))
        return found

    @property
    def status(self) -> str:
        if self.optimum is not None and not self.optimum.solution.success:
            return name_status(self.optimum.solution.status)
        if self.unsolved:
            return "stalled"
        if self.breaches:
            return "violates_limits"
        return "feasible" if self.optimum is None else "converged"

    @property
    def success(self) -> bool:
        return self.status in ("converged", "feasible")

    @functools.cached_property
    def message(self) -> str:
        if self.status == "violates_limits":
            return "\n  ".join(["The run breaks limits:", *map(self._describe, self.breaches)])
        if self.optimum is not None:
            return self.optimum.explain()
        if self.unsolved:
            return f"STALLED: no best operation was found in {self.unsolved:,} steps."
        return "The run keeps every limit."

    def _describe(self, breach: Breach) -> str:
        is_broken, when = breach.amounts != 0, self.river.calendar.label
        steps, traces = np.flatnonzero(is_broken.any(0)), is_broken.any(1)
        on = f" on {traces.sum():,} of {len(traces):,} traces," * (len(traces) > 1)
        last = f", last in {when(steps[-1])}" * (len(steps) > 1)
        return (
            f"{breach.label}{on} in {len(steps):,} of {self.river.steps:,} steps, first in "
            f"{when(steps[0])}{last}, by up to {breach.amounts.max():.6g} {breach.unit}"
        ).strip()


def find_tolerance(options: dict) -> float:
    """Of the audit, for a plan that was solved with these options."""
    return max(audit.TOLERANCE, 10 * (options.get("tol") or 0))


def name_status(code: object) -> str:
    return ddpjax.Status(int(np.asarray(code))).name.lower()
