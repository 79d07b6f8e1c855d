"""A loaded model, and what can be done with it."""

import dataclasses
import datetime
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

import ddpjax

from ..policies.risk import Risk as NestedRisk
from ..policies.training import Budget
from ..tables.errors import ModelError, suggestion
from ..tables.units import Kind
from .answers import Answer, Backtest, Ensemble, FirmYield, Hedge, Plan, Policy, Simulation, Sweep
from .catalogue import locate
from .engine.operating import RuleCurve, operate, say_nothing
from .engine.planning import Planner, Risk, plan, quietly_in_float64, reach
from .engine.run import Run
from .engine.traces import Traces, gather_traces
from .engine.trained import end_values, matching, training
from .engine.trained.policy import Trained
from .engine.trained.record import Record
from .results import summaries
from .studies import backtest, ensemble, frontier, hedge, schedule, supply, sweep, tuning
from .studies import forecast as forecasts
from .studies import policy as policies
from .system.forecasts import Archive, Forecasts, read_forecasts
from .system.river import River, Term, find_series, read
from .system.series import Reader
from .system.statement import Label

Found = TypeVar("Found")


class ModelWarning(UserWarning):
    """A model is legal, but probably not what was meant."""


def load(source: str | os.PathLike[str], changes: Mapping[str, Any] | None = None) -> "Model":
    """Read a model folder, a TOML file or a bundled model. Raises `ModelError` on bad input.

    `changes` replace values of the file, as in `{"upper.storage.max": "20 hm3"}`.

    Examples:
        >>> from ddpjax import reservoirs
        >>> reservoirs.load("four-reservoir-1").names
        ['r1', 'r2', 'r3', 'r4']
    """
    river = read(path := locate(source), changes)
    for doubt in river.warnings:
        warnings.warn(doubt, ModelWarning, stacklevel=2)
    return Model(
        river.statement.name, river.warnings, river, (path.absolute(), dict(changes or {}))
    )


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
    _source: tuple[Path, dict[str, Any]] | None = dataclasses.field(default=None, repr=False)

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
        return reach.build_active_set(self.river, **options)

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
        optimum = plan(self.river, Planner({"method": method} | options))
        found = Plan(self, Run.of_plan(self.river, optimum))
        return self._warn_of(found, self.river, found)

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
        return Plan(self, schedule.score(self.river, outflows or {}, initial or {}))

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
        traces = gather_traces(self.river, inflows, names, weights, unit)
        counts: Any = len(traces.names) if independent is True else independent
        outcomes = None if independent is False else np.ravel(counts).tolist()
        risk = Risk(risk_aversion, tail)
        hedged = hedge.hedge(self.river, traces, scenarios, risk, outcomes, **options)
        return self._warn_of(Hedge(hedged), self.river, hedged.planned)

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
        forecast: Mapping[str, Archive] | None = None,
        unit: str | None = None,
        policy: Policy | None = None,
        other_model: bool = False,
        only: Sequence[str] | None = None,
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
            forecast: by reservoir, an archive of ensemble forecasts: a file or a `DataFrame`.
            unit: of its flows; by default the model's.
            policy: in place of one that is trained on the steps before `start`.
            other_model: as in `simulate_policy`.
            only: the names of the policies to replay; by default all.
            progress: called with a few words at each step.
            **options: passed to `ddpjax.solve`.
        """
        risk, first = Risk(risk_aversion, tail), self._find_step(start, "a back-test")
        names = [only] if isinstance(only, str) else only
        archive = None if forecast is None else self._read_forecasts(forecast, first, unit)
        trained = self._accept(policy, other_model, first) if policy else None
        settings = backtest.Settings(
            first, horizon, scenarios, risk, period, names, archive, trained, schedule
        )
        with quietly_in_float64():
            replayed = backtest.backtest(self.river, settings, progress or say_nothing, **options)
        return self._warn_of(
            Backtest(replayed), replayed.river, replayed.runs.get(backtest.FORESIGHT)
        )

    def hedge_on_forecast(
        self,
        forecast: Mapping[str, Archive],
        start: str | datetime.date | int = 0,
        *,
        policy: Policy | None = None,
        other_model: bool = False,
        scenarios: int = 50,
        risk_aversion: float = 0.0,
        tail: float = 0.1,
        unit: str | None = None,
        progress: Callable[[str], None] | None = None,
        **options: Any,
    ) -> Hedge:
        """What to release at `start`, on the latest forecast issued before it.

        A `policy` values the water left where the forecast ends. By default, one is trained on the
        model's inflow before `start`. The other arguments are those of `backtest`.
        """
        risk, first = Risk(risk_aversion, tail), self._find_step(start, "a forecast")
        archive = self._read_forecasts(forecast, first, unit)
        covered = archive.find_latest(self.river.cut(first).calendar, 0)
        steps = 1 if covered is None else covered.inflow.shape[1]
        trained = self._accept(policy, other_model, first, steps) if policy else None
        with quietly_in_float64():
            river, members = forecasts.prepare_hedge(
                self.river, first, archive, trained, progress or say_nothing
            )
        hedged = hedge.hedge(
            river, members, scenarios, risk, None, forecasts.KEEPING_EXTREMES, **options
        )
        return self._warn_of(Hedge(hedged), river, hedged.planned)

    def _accept(
        self, policy: Policy, other_model: bool, first: int = 0, steps: int | None = None
    ) -> Trained:
        """To operate from step `first` on; or with some `steps`, to value the water after them."""
        if not other_model:
            river = self.river.cut(first, steps) if first or steps else self.river
            matching.check_numbers(river, policy.trained, with_end=steps is None)
        return policy.trained

    def find_series(self, name: str) -> tuple[Label, Kind]:
        """Internal: what a record or some traces are of. A node's name stands for its inflow."""
        if name in self.names or "." not in name:
            return Label("inflow", self.names[self.river.node(name)]), Kind.FLOW
        if self._source is None:
            raise ModelError(f"a model with a policy's end value cannot have a record of {name}.")
        return find_series(*self._source, name)

    def _name_series(self, given: Mapping[str, Any]) -> dict[Label, Any]:
        found = {self.find_series(name)[0]: values for name, values in given.items()}
        if len(found) < len(given):
            raise ModelError(f"two of {', '.join(given)} are the same series.")
        return found

    def _find_step(self, start: str | datetime.date | int, study: str) -> int:
        if not 0 <= (first := self.river.calendar.step_at(start)) < self.river.steps:
            raise ModelError(f"{study} must start within the model's period, after its first step.")
        return first

    def _read_forecasts(
        self, archives: Mapping[str, Archive], first: int, unit: str | None
    ) -> Forecasts:
        for name in archives:
            self.river.node(name)
        calendar = self.river.calendar.window(first, self.river.steps - first)
        found = read_forecasts(reader := Reader(Path(), calendar, self.river.units), archives, unit)
        for text in reader.warnings:
            warnings.warn(text, ModelWarning, stacklevel=3)
        if not found.issues:
            raise ModelError(
                f"no forecast covers any step from {calendar.label(0)} to "
                f"{calendar.label(calendar.steps - 1)}."
            )
        return found

    def train_policy(
        self,
        record: Mapping[str, Any],
        *,
        sees_inflow: bool = False,
        periodic: bool | None = None,
        period: int | None = None,
        risk_aversion: float = 0.0,
        tail: float = 0.1,
        effort: int | None = None,
        seed: int = 0,
        time_limit: float | None = None,
        progress: Callable[[str], None] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> Policy:
        """What to release in any state, for inflows like the record's. Ctrl-C keeps it so far.

        Args:
            record: by reservoir or junction, volumes for many steps: a pandas `Series` by the start
                of each, or an array that starts in the model's first season. NaN is a gap. The
                others keep their own inflow. A key such as "lake.release.benefit" makes any other
                series uncertain, and its values are in the model's units for one step.
            sees_inflow: whether a step decides after its inflow is known.
            periodic: whether the model's first year repeats for ever; by default, if it has more
                than 400 steps, and its years are alike.
            period: the steps in a year, for a model with no calendar.
            risk_aversion: as in `hedge`, but among the outcomes of each step in turn.
            tail: as in `hedge`.
            effort: as in `ddpjax.train_policy`.
            seed: of all that is drawn.
            time_limit: of the training, in seconds. Scoring follows it.
            progress: called with a few words at each step.
            checkpoint: as in `ddpjax.train_policy`.
        """
        risk = NestedRisk(*dataclasses.astuple(Risk(risk_aversion, tail)))
        budget = Budget(effort, seed, time_limit, checkpoint=checkpoint)
        settings = training.Training(sees_inflow, periodic, period, risk, budget)
        known = Record.of(self.river, self._name_series(record), period)
        with quietly_in_float64():
            study = policies.train_and_score(self.river, known, settings, progress or say_nothing)
        found = Policy(study.outcome.policy.trained, study)
        return self._warn_of(found, study.river, None if study.outcome.interrupted else found)

    def simulate_policy(
        self,
        policy: Policy,
        inflows: Mapping[str, ArrayLike] | None = None,
        names: Sequence[str] | None = None,
        *,
        weights: ArrayLike | None = None,
        unit: str | None = None,
        other_model: bool = False,
        progress: Callable[[str], None] | None = None,
    ) -> Simulation:
        """Operate each trace by the policy. Traces are as in `hedge`, or the model's inflow.

        They may also be of any series that the policy has a record of, by the same key. A policy
        that was trained with other numbers than the model's is refused, unless `other_model`.
        """
        traces, trained = (
            self._gather(inflows, names, weights, unit),
            self._accept(policy, other_model),
        )
        for label in set(traces.series) - set(trained.process.labels):
            raise ModelError(f"the policy takes {label} as known. Train it with a record of that.")
        with quietly_in_float64():
            applied = matching.apply_policy(self.river, trained)
            run = operate(self.river, applied, traces, progress or say_nothing)
        note = summaries.describe_policy(policy.sees_inflow)
        return self._warn_of(Simulation(run, note, {}), run.river)

    def simulate_rule(
        self,
        inflows: Mapping[str, ArrayLike] | None = None,
        names: Sequence[str] | None = None,
        *,
        tune: bool = False,
        weights: ArrayLike | None = None,
        unit: str | None = None,
        progress: Callable[[str], None] | None = None,
    ) -> Simulation:
        """Operate each trace by the model's rule curves, as `simulate_policy` does by a policy.

        With `tune`, the curves and zones are first fitted to these traces, which needs optax. The
        summary then has them as `tuned_rule`.
        """
        river, traces, more = self.river, self._gather(inflows, names, weights, unit), {}
        tuning.get_rule(river)
        if tune and traces.series:
            raise ModelError("a rule is tuned on traces of inflows alone.")
        if tune:
            with quietly_in_float64():
                river, more["tuned_rule"] = tuning.tune(river, traces, progress or say_nothing)
        note = summaries.BY_RULE + summaries.TUNED * tune
        return Simulation(operate(river, RuleCurve(), traces), note, more)

    def _gather(self, given: Mapping[str, ArrayLike] | None, *more: Any) -> Traces:
        named = self._name_series(given or {self.names[0]: self.river.inflow[None, :, 0]})
        traces = gather_traces(self.river, named, *more)
        if not all(np.isfinite(one).all() for one in (traces.inflow, *traces.series.values())):
            raise ModelError("a simulation needs traces with no gaps.")
        self.river.check_start("a simulation")
        return traces

    def with_end_value(self, policy: Policy, other_model: bool = False) -> "Model":
        """A copy in which the policy values the water left, in place of any end storage.

        `other_model` is as in `simulate_policy`.
        """
        trained = self._accept(policy, other_model, 0, self.river.steps)
        kept = tuple(text for text in self.river.warnings if "has no end storage" not in text)
        river = end_values.value_end(
            self.river, trained, matching.find_rows(self.river, trained)[-1] + 1
        )
        return self._warn_of(
            Model(self.name, kept, dataclasses.replace(river, warnings=kept)), river
        )

    def firm_yield(
        self,
        demand: str,
        *,
        reliability: float | None = None,
        annual_reliability: float | None = None,
        scale: float | None = None,
        curve: bool = False,
        reservoir: str | None = None,
    ) -> FirmYield:
        """The largest multiple of a demand that is never short, and harms no higher right.

        Args:
            demand: its name, or "reservoir.name".
            reliability: also find the multiple that is met in this share of the steps.
            annual_reliability: and that which is met throughout this share of the years.
            scale: also find the storage that this multiple needs.
            curve: also find the yield of each of several storages.
            reservoir: whose storage varies; by default that of all, in proportion.
        """
        asked = supply.Question(demand, reliability, annual_reliability, scale, curve, reservoir)
        with quietly_in_float64():
            found = FirmYield(supply.find_yield(self.river, asked))
        return self._warn_of(found, self.river, found)

    def sweep(
        self,
        values: Mapping[str, Sequence[Any]] | None = None,
        *,
        trade_off: Sequence[str] | None = None,
        progress: Callable[[str], None] | None = None,
        **options: Any,
    ) -> Sweep:
        """The optimum for every combination of these values. A run that fails is marked.

        Args:
            values: by key, as in `{"upper.storage.max": [10, 20, 80]}`.
            trade_off: two outcomes to plot, of "shortage", "energy" and "spill". With no `values`,
                their frontier is traced.
            progress: called with a few words at each run.
            **options: passed to `ddpjax.solve`.
        """
        parsed, own = dict[Any, Any](), self.river

        def read_changed(changes: Mapping[str, Any]) -> River:
            if self._source is None:
                raise ModelError(
                    "a model with a policy's end value cannot be read again for a sweep."
                )
            river = read(self._source[0], self._source[1] | dict(changes), parsed)
            return dataclasses.replace(river, own_losses=own.own_losses, own_limits=own.own_limits)

        lists = {
            key: np.asarray(one, object).ravel().tolist() for key, one in (values or {}).items()
        }
        with quietly_in_float64():
            if trade_off is not None and not lists:
                found = frontier.trace_frontier(own, trade_off, progress or say_nothing, **options)
            else:
                found = sweep.sweep(
                    own, read_changed, lists, trade_off, progress or say_nothing, **options
                )
        return self._warn_of(result := Sweep(found), found.river, result)

    def _warn_of(self, result: Found, river: River, solved: Answer | Run | None = None) -> Found:
        """Of the river's new warnings, and of a failure of what was `solved`."""
        for text in (text for text in river.warnings if text not in self.warnings):
            warnings.warn(text, ModelWarning, stacklevel=3)
        if solved is not None and not solved.success:
            warnings.warn(solved.message, ddpjax.SolveWarning, stacklevel=3)
        return result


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
    traces = gather_traces(model.river, inflows, names, weights, unit)
    members = ensemble.solve(model.river, traces, **options)
    found = Ensemble(model, pd.DataFrame(members.table), members)
    if not found.success:
        warnings.warn(found.message, ddpjax.SolveWarning, stacklevel=2)
    return found
