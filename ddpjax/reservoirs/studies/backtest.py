"""Replay a record under several policies, none of which sees a later inflow.

At each step a policy plans again from the true storage, on inflows from earlier years alone. Its
first decision is applied, and the real inflow comes. Prices, demands and limits count as known.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

import ddpjax

from ..errors import ModelError, suggestion
from ..inputs.forecasts import Forecasts
from ..inputs.seasons import Seasons
from ..river import River
from . import forecast, hedge, history, optimum, ranks, rule, simulate, ties
from .hedge import Risk
from .operation import Orders, build_operator
from .optimum import quietly_in_float64
from .outcome import Results
from .policy import MOST_FINITE, Trained, match_steps, value_water
from .policy_runs import Decider
from .reduction import reduced

_HOLDING_REWARD = 1e-5  # in typical prices; it only breaks ties
_LEAST_YEARS = 2
_MOST_TRAINED = 12  # states; beyond them training takes long, and a policy must be asked for

FORECAST, HEDGING, TRAINED, ON_THE_MEAN = "forecast", "hedging", "policy", "planning on the mean"
RULE = "rule curve"
STANDARD, GIVEN, FORESIGHT = "standard operating policy", "given schedule", "perfect foresight"

# From the step and the state to what is done; None where the plan failed.
Policy = Callable[[int, np.ndarray], Orders | None]


class Settings(NamedTuple):
    first: int  # the step at which the replay starts
    horizon: int | None = None  # steps that each plan looks ahead; by default a year
    scenarios: int = 20
    risk: Risk = Risk()
    period: int | None = None  # steps in a year, for a model with no calendar
    only: Sequence[str] | None = None  # the policies to replay; by default all
    forecasts: Forecasts | None = None  # on the replayed steps
    trained: Trained | None = None  # by default, one is trained on the steps before the first


class Replayed(NamedTuple):
    river: River  # the steps that were replayed
    settings: Settings
    policies: dict[str, Results]
    fallbacks: dict[str, int]  # steps at which the plan failed, and the standard policy stood in


def earlier_years(river: River, step: int, period: int | None) -> np.ndarray:
    """The steps that lie one, two and more years before `step`."""
    if period is not None:
        return np.arange(step - period, -1, -period)
    edges = river.calendar.dated("a back-test with no `period`")
    now = pd.Timestamp(edges[step])
    years = range(1, now.year - pd.Timestamp(edges[0]).year + 1)
    moments = np.array([now - pd.DateOffset(years=back) for back in years], "M8[s]")
    middles = edges[:-1] + np.diff(edges) // 2
    return np.searchsorted(middles, moments[moments >= edges[0] - (edges[1] - edges[0]) // 2])


def backtest(
    river: River,
    settings: Settings,
    schedule: Mapping[str, ArrayLike] | None = None,
    report: Callable[[str], None] = lambda news: None,
    **options: Any,
) -> Replayed:
    """`schedule` has a value for each replayed step."""
    settings.risk.check()
    hedge.check_start(river, "a back-test")
    chosen, asked = (
        _choose(settings, schedule is not None, rule.find_rule(river) is not None),
        settings,
    )
    is_dear = (
        len(river.initial_state) > _MOST_TRAINED
        or min(Seasons.of(river.calendar, settings.period).a_year, river.steps - settings.first)
        > MOST_FINITE
    )
    if is_dear and settings.only is settings.trained is None:
        chosen.remove(TRAINED)
    settings, whole, said = _completed(river, settings), river.open_ended(), list[str]()
    plans = {HEDGING, ON_THE_MEAN} & set(chosen)
    with quietly_in_float64():
        price = 1.0
        if plans or "final_value" not in whole.params:
            report("valuing the water")
            end_value, price = value_water(whole.over(np.arange(settings.first)), **options)
            whole = dataclasses.replace(whole, params=whole.params | {"final_value": end_value})
        replay = history.cut_from(whole, settings.first)
        planner = _Planner(whole, settings, _HOLDING_REWARD * price, price, options)
        decider = None
        if {TRAINED, FORECAST} & set(chosen):
            decider = _train(whole, replay, settings, report, said.append)
        follower = _Follower(whole, decider, asked, options, [])
        policies: dict[str, Policy] = {
            FORECAST: follower.on_forecast,
            HEDGING: planner.hedged,
            TRAINED: follower.on_policy,
            ON_THE_MEAN: planner.on_the_mean,
            STANDARD: lambda step, x: None,
        }
        operate, results, fallbacks = build_operator(replay, scheduled=False), {}, {}
        for name in (name for name in policies if name in chosen):
            results[name], failed = _replayed(replay, policies[name], operate, report, name)
            fallbacks[name] = 0 if name == STANDARD else failed
    if RULE in chosen:
        by_rule, orders = (
            build_operator(replay, scheduled=False, by_rule=True),
            Orders.none(replay, replay.steps),
        )
        results[RULE] = simulate.scored(
            replay, *by_rule(replay.initial_state, replay.params["inflow"], orders)
        )
    if schedule is not None and GIVEN in chosen:
        results[GIVEN] = simulate.score(replay, schedule, {})
    if FORESIGHT in chosen:
        report(FORESIGHT)
        results[FORESIGHT] = optimum.solve(replay, ddpjax.InteriorPoint(), **options)
    if stale := follower.stale:
        said.append(
            f"No forecast covers {len(stale)} of {replay.steps} steps, first "
            f"{replay.calendar.label(stale[0])}. The trained policy decides those."
        )
    replay = dataclasses.replace(replay, warnings=(*replay.warnings, *said))
    return Replayed(replay, settings, results, fallbacks)


def _choose(settings: Settings, has_schedule: bool, has_rule: bool) -> list[str]:
    """A name may be any word of a policy's name, if it has no other."""
    known = [HEDGING, TRAINED, ON_THE_MEAN, STANDARD, FORESIGHT]
    known += (
        [FORECAST] * (settings.forecasts is not None) + [GIVEN] * has_schedule + [RULE] * has_rule
    )
    chosen = []
    for word in known if settings.only is None else settings.only:
        found = [word] if word in known else [name for name in known if word in name.split()]
        if len(found) != 1:
            advice = "It needs --forecast." if word == FORECAST else suggestion(word, known)
            raise ModelError(f'there is no policy "{word}" to replay. {advice}')
        chosen += found
    if not chosen:
        raise ModelError("a back-test needs at least one policy to replay.")
    return chosen


def _train(
    whole: River,
    replay: River,
    settings: Settings,
    report: Callable[[str], None],
    warn: Callable[[str], None],
) -> Decider | None:
    if (trained := settings.trained) is not None:
        if trained.sees_inflow:
            raise ModelError(
                "a back-test decides before the inflow, so train without --sees-inflow."
            )
        return Decider(replay, trained, match_steps(replay, trained, warn))
    record = history.record_before(whole, settings.first, settings.period)
    try:
        return history.train_on(
            replay, record, settings.period, lambda news: report(f"training, {news}"), warn
        )
    except ModelError as error:
        warn(f"No policy could be trained, so the standard one stands in: {error}")
        return None


def _completed(river: River, settings: Settings) -> Settings:
    first = settings.first
    if not 0 < first < river.steps:
        raise ModelError("a back-test must start within the model's period, after its first step.")
    if min(settings.scenarios, settings.horizon or 1, settings.period or 1) < 1 or 0 in (
        settings.horizon,
        settings.period,
    ):
        raise ModelError("the horizon, the scenarios and the period must each be at least 1.")
    starts = earlier_years(river, first, settings.period)
    horizon = settings.horizon or (first - int(starts[0]) if len(starts) else 1)
    if (usable := int((starts + horizon <= first).sum())) < _LEAST_YEARS:
        raise ModelError(
            f"a back-test needs at least {_LEAST_YEARS} earlier years of {horizon} steps, but has "
            f"{usable} before {river.calendar.label(first)}. Start it later, or start the model "
            "earlier."
        )
    # One fewer year may fit at a later date, and every tree must have the same size.
    return settings._replace(horizon=horizon, scenarios=min(settings.scenarios, max(usable - 1, 1)))


@dataclasses.dataclass(frozen=True)
class _Follower:
    """The policies that use a trained value function."""

    river: River
    decider: Decider | None
    settings: Settings
    options: dict[str, Any]
    stale: list[int]  # the replayed steps that no forecast covered

    def on_policy(self, step: int, x: np.ndarray) -> Orders | None:
        if self.decider is None:
            return None
        last = self.river.params["inflow"][step - 1]
        controls, _, solved = self.decider.decide(
            step - self.settings.first, x[None], last[None], None
        )
        return hedge.first_orders(self.river, controls) if solved[0] else None

    def on_forecast(self, step: int, x: np.ndarray) -> Orders | None:
        settings, t = self.settings, step - self.settings.first
        if self.decider is None or settings.forecasts is None:
            return None
        if (members := forecast.find_members(self.decider, settings.forecasts, t)) is None:
            self.stale.append(t)
            return self.on_policy(step, x)
        start = self.decider.river.calendar.dated("")[t]
        leads = (one.inflow.shape[1] for one in settings.forecasts.issues if one.issued < start)
        shape = settings.horizon or max(leads), settings.scenarios
        return forecast.decide(self.decider, members, t, x, *shape, settings.risk, **self.options)


@dataclasses.dataclass(frozen=True)
class _Planner:
    river: River
    settings: Settings
    reward: float
    price: float
    options: dict[str, Any]

    def _ahead(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """The steps to plan, and the inflow of the same season in each earlier year."""
        river, horizon = self.river, self.settings.horizon or 1
        starts = earlier_years(river, step, self.settings.period)
        past = starts[starts + horizon <= step][:, None] + np.arange(horizon)[None]
        # Beyond the model's end, prices and demands are those of an earlier year.
        rows = step + np.arange(horizon)
        return np.where(rows < river.steps, rows, past[0]), river.params["inflow"][past]

    def _window(
        self, rows: np.ndarray, inflow: np.ndarray, x: np.ndarray, tree: ddpjax.Tree | None = None
    ) -> River:
        window = self.river.over(rows, tree, inflow=inflow)
        return dataclasses.replace(
            window, initial_state=x, params=window.params | ties.rewarded(window, self.reward)
        )

    def hedged(self, step: int, x: np.ndarray) -> Orders | None:
        rows, traces = self._ahead(step)
        tree, inflow, _ = reduced(traces, self.settings.scenarios)
        window = self._window(rows[tree.step], inflow, x, tree)
        likely = -self.price * float(np.abs(traces).mean(0).sum())
        found = hedge.solve_on(window, tree, self.settings.risk, {}, likely, **self.options)
        # Of the spill, what every outcome has is decided now.
        first = found.controls[tree.parent < 0].min(0, keepdims=True)
        return hedge.first_orders(window, first) if found.success else None

    def on_the_mean(self, step: int, x: np.ndarray) -> Orders | None:
        rows, traces = self._ahead(step)
        window = self._window(rows, traces.mean(0), x)
        found = ranks.solve(window, window.problem, **self.options)
        return hedge.first_orders(window, np.asarray(found.controls)[:1]) if found.success else None


def _replayed(
    river: River,
    policy: Policy,
    operate: Callable[..., Any],
    report: Callable[[str], None],
    name: str,
) -> tuple[Results, int]:
    states, controls, failures = [river.initial_state], [], 0
    for t, step in enumerate(river.params["step"].tolist()):
        report(f"{name}, {river.calendar.label(t)}")
        decision = policy(step, states[-1])
        failures += decision is None
        x, p = operate(states[-1], river.params["inflow"], decision or Orders.none(river, 1), t)
        states.append(x[1])
        controls.append(p[0])
    return simulate.scored(river, np.array(states), np.array(controls)), failures
