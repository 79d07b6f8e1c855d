"""Replay a record under several policies, none of which sees a later inflow.

At each step a policy plans again from the true storage, on inflows from earlier years alone. Its
first decision is applied, and the real inflow comes. Prices, demands and limits count as known.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax.typing import ArrayLike

import ddpjax

from ..errors import ModelError
from ..river import River
from . import hedge, optimum, ranks, simulate, ties
from .hedge import Risk
from .operation import Orders, build_operator
from .optimum import quietly_in_float64
from .outcome import Results
from .reduction import reduced

_HOLDING_REWARD = 1e-5  # in typical prices; it only breaks ties
_LEAST_YEARS = 2

# From the step and the state to what is done; None where the plan failed.
Policy = Callable[[int, np.ndarray], Orders | None]


class Settings(NamedTuple):
    first: int  # the step at which the replay starts
    horizon: int | None = None  # steps that each plan looks ahead; by default a year
    scenarios: int = 20
    risk: Risk = Risk()
    period: int | None = None  # steps in a year, for a model with no calendar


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
    settings, whole = _completed(river, settings), river.open_ended()
    with quietly_in_float64():
        report("valuing the water")
        past = whole.over(np.arange(settings.first))
        end_value, price = _water_values(past, options)
        rows = np.arange(settings.first, river.steps)
        whole = dataclasses.replace(whole, params=whole.params | {"final_value": end_value})
        replay = dataclasses.replace(
            whole.over(rows), calendar=river.calendar.window(rows[0], len(rows))
        )
        planner = _Planner(whole, settings, _HOLDING_REWARD * price, price, options)
        policies: dict[str, Policy] = {
            "hedging": planner.hedged,
            "planning on the mean": planner.on_the_mean,
            "standard operating policy": lambda step, x: None,
        }
        operate, results, fallbacks = build_operator(replay, scheduled=False), {}, {}
        for name, policy in policies.items():
            results[name], failed = _replayed(replay, policy, operate, report, name)
            fallbacks[name] = failed if name in ("hedging", "planning on the mean") else 0
    if schedule is not None:
        results["given schedule"] = simulate.score(replay, schedule, {})
    report("perfect foresight")
    results["perfect foresight"] = optimum.solve(replay, ddpjax.InteriorPoint(), **options)
    return Replayed(replay, settings, results, fallbacks)


def _completed(river: River, settings: Settings) -> Settings:
    first = settings.first
    if not 0 < first < river.steps:
        raise ModelError("a back-test must start within the model's period, after its first step.")
    if (
        min(settings.scenarios, settings.horizon or 1, settings.period or 1) < 1
        or 0 in settings[1::3]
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


def _water_values(past: River, options: dict[str, Any]) -> tuple[np.ndarray, float]:
    """The worth of a unit left in each node, and a typical price; from the past alone."""
    found = optimum.solve(past, ddpjax.InteriorPoint(), **options)
    size, price = past.network.size, float(np.abs(past.params["cost"]).max()) or 1.0
    if not found.success:
        return past.params.get("final_value", np.zeros(size)), price
    current = found.steps.columns["water_value"] / np.reshape(past.params.get("discount", 1), (-1, 1))
    values = np.maximum(current.mean(0), 0) * (np.arange(size) < past.network.reservoirs)
    return past.params.get("final_value", values), float(values.max()) or price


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
        return self._decision(found.controls[tree.parent < 0].min(0)) if found.success else None

    def on_the_mean(self, step: int, x: np.ndarray) -> Orders | None:
        rows, traces = self._ahead(step)
        window = self._window(rows, traces.mean(0), x)
        found = ranks.solve(window, window.problem, **self.options)
        return self._decision(np.asarray(found.controls)[0]) if found.success else None

    def _decision(self, controls: np.ndarray) -> Orders:
        return hedge.first_orders(self.river, controls[None])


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
