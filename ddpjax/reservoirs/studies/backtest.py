"""Replay a record under several policies, none of which sees a later inflow."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from ...tables.errors import ModelError, suggestion
from ..engine.operating import Known, Operator, Orders, Policy, Report, RuleCurve
from ..engine.planning import Planner, Risk, plan
from ..engine.run import Run
from ..engine.trained import end_values, training
from ..engine.trained.policy import Trained
from ..engine.trained.record import Record
from ..system.forecasts import Forecasts
from ..system.parts.flow.rule import Rule
from ..system.river import River
from ..system.seasons import Seasons
from ..system.statement import Label
from . import schedule
from .forecast import ForecastPolicy, prepare_policy
from .replanning import Replanning, find_earlier_years

_LEAST_YEARS = 2
_MOST_TRAINED = 12  # states; beyond them training takes long, and a policy must be asked for
FORECAST, HEDGING, TRAINED, ON_THE_MEAN = "forecast", "hedging", "policy", "planning on the mean"
STANDARD, RULE = "standard operating policy", "rule curve"
GIVEN, FORESIGHT = "given schedule", "perfect foresight"


class Settings(NamedTuple):
    first: int  # the step at which the replay starts
    horizon: int | None  # steps that each plan looks ahead; by default a year, or the forecast's
    scenarios: int
    risk: Risk
    period: int | None  # steps in a year, for a model with no calendar
    only: Sequence[str] | None  # the policies to replay; by default all
    forecasts: Forecasts | None  # on the replayed steps
    trained: Trained | None  # by default, one is trained on the steps before the first
    schedule: Mapping[str, ArrayLike] | None


class Replayed(NamedTuple):
    river: River  # the steps that were replayed
    settings: Settings
    runs: dict[str, Run]


@dataclasses.dataclass
class _Untrained(Policy):
    river: River

    def decide(self, step: int, known: Known) -> Orders:
        return Orders.following(self.river, np.full((1, *self.river.guess.shape), np.nan))


def backtest(river: River, asked: Settings, report: Report, **options: Any) -> Replayed:
    river.check_start("a back-test")
    chosen, settings, first = _choose(river, asked), _complete(river, asked), asked.first
    worth = np.zeros(1)
    if {HEDGING, ON_THE_MEAN} & set(chosen) or not end_values.states_end_value(river):
        report("valuing the water")
        worth = end_values.value_water(river.cut(0, first), **options)
        if not end_values.states_end_value(river):
            river = end_values.with_final_values(river, worth)
    replay = river.cut(first)
    policies: dict[str, Policy] = {STANDARD: Policy(), RULE: RuleCurve()}
    if {TRAINED, FORECAST} & set(chosen):
        replay, trained = _prepare_trained(river, replay, asked, options, report)
        policies |= trained
    hidden = river.inflow * (np.arange(river.steps) < first)[:, None]
    names = (Label("inflow", name) for name in river.network.names)
    past = river.restate(river.statement.change(dict(zip(names, hidden.T, strict=True))))
    price = float(worth.max() or np.abs(river.params["cost"][:first]).max() or 1)
    for name, scenarios in (HEDGING, settings.scenarios), (ON_THE_MEAN, None):
        planner = Planner(options, risk=asked.risk if scenarios else Risk(), traces={})
        policies[name] = Replanning(
            past, first, settings.horizon or 1, asked.period, scenarios, price, planner
        )
    operator, runs = Operator(replay), {}
    for name in chosen:
        report(name)
        if name == FORESIGHT:
            runs[name] = Run.of_plan(replay, plan(replay, Planner(options)))
        elif name == GIVEN:
            runs[name] = schedule.score(replay, asked.schedule or {}, {})
        else:
            runs[name] = operator.operate(policies[name], report=_prefix(report, name))
    if uncovered := getattr(policies.get(FORECAST), "uncovered", None):
        replay = replay.with_warnings(
            f"No forecast covers {len(uncovered)} of {replay.steps} steps, first "
            f"{replay.calendar.label(uncovered[0])}. The trained policy decides those."
        )
    return Replayed(replay, settings, runs)


def _prefix(report: Report, name: str) -> Report:
    return lambda news: report(f"{name}, {news}")


def _choose(river: River, settings: Settings) -> list[str]:
    """A name may be any word of a policy's name, if it has no other."""
    known = [FORECAST] * (settings.forecasts is not None) + [
        HEDGING,
        TRAINED,
        ON_THE_MEAN,
        STANDARD,
    ]
    known += (
        [RULE] * bool(river.part(Rule)) + [GIVEN] * (settings.schedule is not None) + [FORESIGHT]
    )
    if settings.only is None:
        year = min(Seasons.of(river.calendar, settings.period).a_year, river.steps - settings.first)
        is_slow = len(river.initial_state) > _MOST_TRAINED or year > training.MOST_FINITE
        return [name for name in known if name != TRAINED or settings.trained or not is_slow]
    chosen = []
    for word in settings.only:
        found = [word] if word in known else [name for name in known if word in name.split()]
        if len(found) != 1:
            advice = "It needs --forecast." if word == FORECAST else suggestion(word, known)
            raise ModelError(f'there is no policy "{word}" to replay. {advice}')
        chosen += found
    if not chosen:
        raise ModelError("a back-test needs at least one policy to replay.")
    return [name for name in known if name in chosen]


def _prepare_trained(
    whole: River, replay: River, asked: Settings, options: dict[str, Any], report: Report
) -> tuple[River, dict[str, Policy]]:
    """The river with any warnings, and the policies that need a value function."""
    if asked.trained is not None and asked.trained.sees_inflow:
        raise ModelError("a back-test decides before the inflow, so train without --sees-inflow.")
    record = Record.before(whole, asked.first, asked.period)
    try:
        policy = prepare_policy(
            replay, record, asked.trained, asked.period, _prefix(report, "training")
        )
    except ModelError as error:
        if asked.trained is not None:
            raise
        text = f"No policy could be trained, so the standard one stands in: {error}"
        return replay.with_warnings(text), dict.fromkeys((TRAINED, FORECAST), _Untrained(replay))
    found: dict[str, Policy] = {TRAINED: policy}
    if asked.forecasts is not None:
        shape, planner = (
            (asked.horizon, asked.scenarios),
            Planner(options, risk=asked.risk, traces={}),
        )
        found[FORECAST] = ForecastPolicy(
            policy, asked.forecasts, replay.state_bounds, *shape, planner
        )
    return replay.with_warnings(*policy.river.warnings), found


def _complete(river: River, settings: Settings) -> Settings:
    if not 0 < (first := settings.first) < river.steps:
        raise ModelError("a back-test must start within the model's period, after its first step.")
    counts = settings.scenarios, settings.horizon, settings.period
    if any(count is not None and count < 1 for count in counts):
        raise ModelError("the horizon, the scenarios and the period must each be at least 1.")
    starts = find_earlier_years(river.calendar, first, settings.period)
    horizon = settings.horizon or (first - int(starts[0]) if len(starts) else 1)
    if (usable := int((starts + horizon <= first).sum())) < _LEAST_YEARS:
        raise ModelError(
            f"a back-test needs at least {_LEAST_YEARS} earlier years of {horizon} steps, but has "
            f"{usable} before {river.calendar.label(first)}. Start it later, or start the model "
            "earlier."
        )
    # One fewer year may fit at a later date, and every tree must have the same size.
    return settings._replace(horizon=horizon, scenarios=min(settings.scenarios, max(usable - 1, 1)))
