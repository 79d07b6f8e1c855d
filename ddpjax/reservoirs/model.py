"""A loaded model, and what can be done with it."""

import dataclasses
import datetime
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

import ddpjax

from .catalogue import locate
from .errors import ModelWarning, suggestion
from .plan import Backtest, Ensemble, Hedge, Plan
from .river import River, Term, read
from .studies import backtest, ensemble, hedge, optimum, simulate
from .studies.outcome import Results


def load(source: str | os.PathLike[str]) -> "Model":
    """Read a model folder, a TOML file or a bundled model. Raises `ModelError` on bad input.

    Examples:
        >>> from ddpjax import reservoirs
        >>> reservoirs.load("four-reservoir-1").names
        ['r1', 'r2', 'r3', 'r4']
    """
    river = read(locate(source))
    for doubt in river.warnings:
        warnings.warn(doubt, ModelWarning, stacklevel=2)
    return Model(river.name, river.warnings, river)


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A river system. Made by `load`. Its methods compute in float64, whatever JAX's setting.

    Attributes:
        name: as in the file.
        warnings: what `load` warned of.
    """

    name: str
    warnings: tuple[str, ...]
    river: River = dataclasses.field(repr=False)  # internal, and may change in any release

    @property
    def names(self) -> list[str]:
        """Of the reservoirs and then the junctions, in the order of every array."""
        return list(self.river.network.names)

    @property
    def guess(self) -> np.ndarray:
        """Starting controls for `problem`."""
        return self.river.guess.copy()

    @property
    def problem(self) -> ddpjax.Problem:
        """As a `Problem` that minimises −benefit. `params["inflow"]` is (steps, nodes)."""
        return self.river.problem

    def with_terms(self, loss: Term | None = None, inequality: Term | None = None) -> "Model":
        """A copy with one more loss term, or limits ≤ 0. Each is a function `(step: Step, t)`."""
        river = dataclasses.replace(
            self.river,
            own_losses=self.river.own_losses + ((loss,) if loss else ()),
            own_limits=self.river.own_limits + ((inequality,) if inequality else ()),
        )
        return dataclasses.replace(self, river=river)

    def active_set(self, **options: Any) -> ddpjax.ActiveSet:
        """`ActiveSet(**options)`, with this network's reachability limits where it is linear."""
        return optimum.active_set(self.river, **options)

    def solve(self, method: Any = "interior-point", **options: Any) -> Plan:
        """The optimal plan, with perfect foresight. Check its `success`.

        Args:
            method: "interior-point", "active-set", or a method object.
            **options: passed to `ddpjax.solve`.
        """
        methods: dict[str, Any] = {
            "interior-point": ddpjax.InteriorPoint,
            "active-set": self.active_set,
        }
        if isinstance(method, str):
            if method not in methods:
                raise ValueError(f'There is no method "{method}". {suggestion(method, methods)}')
            method = methods[method]()
        return self._plan(_warned(optimum.solve(self.river, method, **options)))

    def simulate(
        self,
        outflows: Mapping[str, ArrayLike] | None = None,
        initial: Mapping[str, float] | None = None,
    ) -> Plan:
        """Score a schedule: each reservoir's outflow, as a volume for each step.

        A reservoir that is left out follows its `release.guess`, or passes on its inflow.

        Args:
            outflows: by reservoir. Transfers go by their name, and `"upper.spill"` or
                `"upper.town.shortage"` fix what would otherwise follow a rule.
            initial: storages in place of `storage.initial`, as a cyclic model needs.
        """
        return self._plan(simulate.score(self.river, outflows or {}, initial or {}))

    def hedge(
        self,
        inflows: Mapping[str, ArrayLike],
        names: Sequence[str] | None = None,
        *,
        scenarios: int = 50,
        independent: bool | int | Sequence[int] = False,
        risk_aversion: float = 0.0,
        tail: float = 0.1,
        weights: ArrayLike | None = None,
        unit: str | None = None,
        **options: Any,
    ) -> Hedge:
        """What to release now, if any of these traces may come. Check its `success`.

        Args:
            inflows: by reservoir or junction, (traces, steps). The others keep their own inflow.
            names: of the traces; by default their numbers.
            scenarios: the most leaves that the tree may have.
            independent: whether each step draws afresh from the traces' values for that step, in
                place of `scenarios`. A number is the most outcomes of a step. A list has one for
                each step, and its last serves for the rest.
            risk_aversion: from 0 to 1, the weight of the worst outcomes (CVaR) against the mean.
            tail: the share of outcomes that count as the worst.
            weights: how likely each trace is; by default all alike.
            unit: of `inflows`, such as "cfs"; by default they are volumes for each step.
            **options: passed to `ddpjax.solve`.
        """
        traces = ensemble.traces_of(self.river, inflows, names, weights, unit)
        counts: Any = len(traces.names) if independent is True else independent
        outcomes = None if independent is False else np.ravel(counts).tolist()
        risk = hedge.Risk(risk_aversion, tail)
        hedged = hedge.hedge(self.river, traces, scenarios, risk, outcomes, **options)
        results = _warned(hedged.results)
        return Hedge(results.status, results.message, results.benefit, hedged)

    def backtest(
        self,
        start: str | datetime.date | int,
        *,
        horizon: int | None = None,
        scenarios: int = 20,
        risk_aversion: float = 0.0,
        tail: float = 0.1,
        schedule: Mapping[str, ArrayLike] | None = None,
        period: int | None = None,
        progress: Callable[[str], None] | None = None,
        **options: Any,
    ) -> Backtest:
        """Replay the model's inflow from `start` under several policies, with no sight ahead.

        Args:
            start: a date, or the count of steps before it. Those steps are the first traces, and
                `storage.initial` is the storage at `start`.
            horizon: the steps that each plan looks ahead; by default a year.
            scenarios: as in `hedge`, and at most the earlier years less one.
            risk_aversion: as in `hedge`.
            tail: as in `hedge`.
            schedule: one more policy, as `simulate` takes it, for the replayed steps.
            period: the steps in a year, for a model with no calendar.
            progress: called with a few words at each step.
            **options: passed to `ddpjax.solve`.
        """
        risk = hedge.Risk(risk_aversion, tail)
        settings = backtest.Settings(
            self.river.calendar.step_at(start), horizon, scenarios, risk, period
        )
        replayed = backtest.backtest(
            self.river, settings, schedule, progress or (lambda news: None), **options
        )
        _warned(replayed.policies["perfect foresight"])
        return Backtest(replayed)

    def _plan(self, results: Results) -> Plan:
        return Plan(
            self, results.status, results.message, results.benefit, results.solution, results
        )


def _warned(results: Results) -> Results:
    if not results.success:
        warnings.warn(results.message, ddpjax.SolveWarning, stacklevel=3)
    return results


def solve_traces(
    model: Model,
    inflows: Mapping[str, ArrayLike],
    names: Sequence[str] | None = None,
    *,
    weights: ArrayLike | None = None,
    unit: str | None = None,
    **options: Any,
) -> Ensemble:
    """Solve `model` for each trace, with perfect foresight of that trace.

    Args:
        model: the system. Reservoirs that `inflows` leaves out keep their own inflow.
        inflows: by reservoir or junction, (traces, steps).
        names: of the traces; by default their numbers.
        weights: how likely each trace is, for the quantiles; by default all alike.
        unit: of `inflows`, such as "cfs"; by default they are volumes for each step.
        **options: passed to `ddpjax.solve_ensemble`.
    """
    members = ensemble.solve(
        model.river, ensemble.traces_of(model.river, inflows, names, weights, unit), **options
    )
    traces = pd.DataFrame(members.table)
    if failed := int((traces["status"] != "converged").sum()):
        text = f"{failed} of {len(traces)} traces failed, and the quantiles leave them out."
        warnings.warn(text, ddpjax.SolveWarning, stacklevel=2)
    return Ensemble(model, traces, members)
