"""Decide on an ensemble forecast, with a policy's value for the water left where it ends."""

import dataclasses
import functools

import numpy as np

from ...policies.training import Budget
from ...tables.errors import ModelError
from ..engine.operating import Known, Orders, Policy, Report
from ..engine.planning import Planner
from ..engine.traces import Traces, gather_traces
from ..engine.trained import training
from ..engine.trained.end_values import fit_end_value, value_end
from ..engine.trained.matching import apply_policy
from ..engine.trained.policy import Trained, TrainedPolicy
from ..engine.trained.record import Record
from ..system.forecasts import Forecasts
from ..system.parts.lake.water_left import WaterLeft
from ..system.river import River
from ..system.statement import Label
from .replanning import decide_on_tree

# Distances count squared, so that a rare large member gets a branch of its own: it is the flood.
KEEPING_EXTREMES = 2


def prepare_policy(
    later: River, record: Record | None, trained: Trained | None, period: int | None, report: Report
) -> TrainedPolicy:
    """`trained`, or one that is trained on the `record`. Neither sees the inflow of `later`."""
    if trained is None:
        assert record is not None
        settings = training.Training(
            period=period, budget=Budget(at_once=later.network.reservoirs == 1)
        )
        outcome = training.train(
            training.hide_inflow(later, record, period), record, settings, report
        )
        if outcome.interrupted:
            raise KeyboardInterrupt
        said = outcome.warnings + [training.CANNOT_KEEP] * (not outcome.keeps_limits)
        policy = dataclasses.replace(
            outcome.policy, river=outcome.policy.river.with_warnings(*said)
        )
    else:
        is_certain = [
            Label("inflow", name) not in trained.process.labels for name in later.network.names
        ]
        if record is not None and later.inflow[:, is_certain].any():
            later = training.hide_inflow(later, record, period)
        policy = apply_policy(later, trained)
    return dataclasses.replace(policy, history=None if record is None else record.values)


def find_members(policy: TrainedPolicy, forecasts: Forecasts, t: int) -> Traces | None:
    """From step t on. Nodes with no forecast get their mean inflow."""
    if (latest := forecasts.find_latest(policy.river.calendar, t)) is None:
        return None
    count, steps, _ = latest.inflow.shape
    inflow = np.tile([policy.find_mean_inflow(t + k) for k in range(steps)], (count, 1, 1))
    inflow[..., [policy.river.node(name) for name in forecasts.sites]] = latest.inflow
    return Traces.of(inflow, forecasts.members)


@dataclasses.dataclass(eq=False)
class ForecastPolicy(Policy):
    """A hedge over the latest forecast. Where there is none, the trained `policy` decides."""

    policy: TrainedPolicy
    forecasts: Forecasts
    limits: np.ndarray  # on the states, with those on the end
    horizon: int | None
    scenarios: int
    planner: Planner
    uncovered: list[int] = dataclasses.field(default_factory=list)

    @functools.cached_property
    def _river(self) -> River:
        return value_end(self.policy.river.open_ended, self.policy.trained, 0)

    def decide(self, step: int, known: Known) -> Orders:
        if (members := find_members(self.policy, self.forecasts, step)) is None:
            self.uncovered.append(step)
            return self.policy.decide(step, known)
        river, start = self._river, self._river.calendar.dated("")[step]
        leads = (one.inflow.shape[1] for one in self.forecasts.issues if one.issued < start)
        horizon = self.horizon or max(leads)
        last = step + min(members.inflow.shape[1], horizon) - 1
        # So that every tree has the same size, steps beyond the forecast stay, and count nothing.
        steps = step + np.arange(horizon)
        rows = np.minimum(steps, last)
        ahead = river.over(
            rows, discount=(river.discount ** (steps - step) * (steps <= last))[:, None]
        )
        ahead = ahead.with_data(
            WaterLeft,
            function=fit_end_value(
                self.policy.trained, self.policy.rows[last] + 1, river.state_bounds[:, last]
            ),
            held=self.policy.recall(step, known)[0],
            least=np.nan_to_num(river.state_bounds[0, last], neginf=0),
            is_last=1.0 * (steps == last)[:, None],
        )
        inflow = members.inflow[:, rows - step]
        likely = float(np.abs(river.params["cost"]).max() * np.abs(inflow).mean(0).sum())
        return decide_on_tree(
            dataclasses.replace(ahead, initial_state=known.states[0]),
            self.limits[:, rows],
            inflow,
            self.scenarios,
            dataclasses.replace(self.planner, likely=-likely),
            KEEPING_EXTREMES,
        )


def prepare_hedge(
    river: River, first: int, forecasts: Forecasts, trained: Trained | None, report: Report
) -> tuple[River, Traces]:
    """The steps from `first` that the latest forecast covers, and its members."""
    river.check_start("a hedged plan")
    later = river.cut(first)
    if (latest := forecasts.find_latest(later.calendar, 0)) is None:
        raise ModelError(f"no forecast that was issued before {later.calendar.label(0)} covers it.")
    ahead = later.cut(0, steps := latest.inflow.shape[1])
    if trained is None and not first:
        if steps < later.steps:
            ahead = ahead.with_warnings(
                "The water left where the forecast ends has only the model's end value, which can "
                "do worse than no forecast. Give --policy, --record, or a --start after some years."
            )
        given = dict(zip(forecasts.sites, np.moveaxis(latest.inflow, 2, 0), strict=True))
        return ahead, gather_traces(ahead, given, forecasts.members)
    record = Record.before(river, first, None) if first else None
    policy = prepare_policy(later if trained is None else ahead, record, trained, None, report)
    members = find_members(policy, forecasts, 0)
    assert members is not None
    if steps < later.steps or np.array_equal(later.state_bounds, later.open_ended.state_bounds):
        held = policy.recall(0, Known(ahead.initial_state[None], members.inflow[:1, :0]))[0]
        ahead = value_end(ahead, policy.trained, policy.rows[steps - 1] + 1, held)
    return ahead.with_warnings(*policy.river.warnings), members
