"""The one place that treats priorities: the shortage of each rank is made least before the next.

`weigh_ranks` states those goals, for a plan, a step of operation and a policy alike.

In a plan, whatever a multiplier presses against its limit after a rank's solve is fixed there. The
plans that are left are exactly those that are best for that rank, so later solves need no large
weights. Costs that lie too far apart for one solve to resolve are taken in turn in the same way.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import ddpjax

from ..system.parts.base import Snapshot
from ..system.parts.lake.storage import Ends
from ..system.parts.network import Network, take_rows
from ..system.parts.power.hydropower import Hydropower
from ..system.river import River, wrap_stages

_TOLERANCE = 1e-10  # of an earlier rank's solve, whose limits must be told apart from the others
_USABLE = 1e-7  # the residual of such a solve, if it stalls short of that
_KEPT = 1e-6  # the share by which a later solve may let a rank's shortage grow
_FAR_APART = 1e5  # beyond this ratio of costs, the tolerance of a solve blurs the cheapest
_LEAST_SIZE = 1e-3  # of the largest column, for one that stays near 0

Solver = Callable[[ddpjax.Problem, Any], ddpjax.Solution]


class Goal(NamedTuple):
    cost: np.ndarray  # of each control at each step
    is_benefit: bool = False  # whether it is a part of the true costs, and no rank


def weigh_ranks(network: Network, params: Any) -> list[Any]:
    """For each rank from the first: the cost of each control, which is its shortages' weights."""
    return [params["weight"] * members for members in network.ranks]


def measure_shortfalls(river: River, now: Snapshot) -> Array:
    """Of each rank in one step: its weighted shortages, with their escalation."""
    costs = weigh_ranks(river.network, take_rows({"weight": now.params["weight"]}, now.t))
    at = (river.at(now.x, now.p, now.t, now.params | {"cost": cost}) for cost in costs)
    return jnp.stack(list(map(river.priced_cost, at)))


def solve(
    river: River,
    problem: ddpjax.Problem,
    final: Solver,
    options: dict[str, Any],
    in_tiers: bool,
    start: ddpjax.Solution | None = None,
) -> ddpjax.Solution:
    """`problem` is the river's, on a chain or a tree. `final` solves for the benefit."""
    if ranks := [Goal(cost) for cost in weigh_ranks(river.network, river.params)]:
        solution = solve_in_turn(river, problem, ranks, final, options)
    else:
        solution = final(problem, start or river.guess)
    if not (solution.success and in_tiers and (tiers := find_tiers(river, solution))):
        return solution
    goals = [*ranks, *(Goal(cost, is_benefit=True) for cost in tiers)]
    tiered = solve_in_turn(river, problem, goals, final, options)
    # Costs are no ranks. Where it pays to trade one against another, the single solve stands.
    as_good = tiered.objective <= solution.objective + _USABLE * abs(solution.objective)
    return tiered if tiered.success and as_good else solution


def needs_turns(river: River) -> bool:
    """Whether the model has ranks, or prices that may need to be taken in turn."""
    return bool(len(river.network.ranks) or find_tiers(river))


def list_end_values(river: River) -> np.ndarray:
    values = river.data(Ends).final_value
    return np.zeros(1) if values is None else np.abs(values)


def find_tiers(river: River, solution: ddpjax.Solution | None = None) -> list[np.ndarray]:
    """The costs of the shortages that are far dearer than the rest, in groups from the dearest."""
    network, cost = river.network, river.params["cost"]
    prices, is_shortage = np.abs(cost).max(0), (network.shortages + network.flood_excess).any(0)
    others, plants = list_end_values(river), river.data(Hydropower)
    if solution is not None and plants is not None and plants.energy_price.any():
        controls = np.asarray(solution.controls)
        if (released := controls[:, : network.size].sum()) > 0:
            others = np.append(others, abs(solution.objective - (cost * controls).sum()) / released)
    known = np.unique(np.r_[prices[network.moves.any(0) | is_shortage], others])

    def cuts(prices: np.ndarray) -> list[float]:
        if len(prices) < 2 or prices[-1] < _FAR_APART * prices[0]:
            return []
        gap = 1 + int(np.diff(np.log(prices)).argmax())
        return [*cuts(prices[gap:]), prices[gap], *cuts(prices[:gap])]

    edges = [np.inf, *cuts(known[known > 0])]
    groups = (
        is_shortage & (prices < high) & (prices >= low)
        for high, low in zip(edges, edges[1:], strict=False)
    )
    return [cost * group for group in groups if group.any()]


def solve_in_turn(
    river: River,
    stated: ddpjax.Problem,
    goals: list[Goal],
    final: Solver,
    options: dict[str, Any],
    cap: bool = False,
) -> ddpjax.Solution:
    """If `cap`, no step's shortage of a rank may grow later, as curved constraints could let it."""
    tight: dict[str, Any] = options | {"method": None, "tol": _TOLERANCE}
    problem, guess = _with_slacks(river, stated)
    m, params, solutions = river.guess.shape[1], problem.params, []
    alike = {"discount": np.ones_like(params["discount"])}  # Ranks are not discounted.
    for cost, is_benefit in goals:
        own = {"cost": cost, "weight_of_rest": 0.0} | ({} if is_benefit else alike)
        found = jax.device_get(ddpjax.solve(problem.replace(params=params | own), guess, **tight))
        if not np.max(found.residuals) < _USABLE:
            return _as_stated(stated, [found], m)
        problem, guess = _keep_optimal(river, problem, found, cost, cap), found.controls
        solutions.append(found)
    rest = params["cost"] - sum(goal.cost for goal in goals if goal.is_benefit)
    last = jax.device_get(final(problem.replace(params=params | {"cost": rest}), guess))
    chances = (
        stated.horizon.probability
        if isinstance(stated.horizon, ddpjax.Tree)
        else np.ones(len(guess))
    )
    for (cost, is_benefit), found in zip(goals, solutions, strict=True):
        cost = cost * (params["discount"] if is_benefit else 1)
        least, reached = (chances @ (cost * one.controls[:, :m]).sum(1) for one in (found, last))
        noise = _USABLE * np.abs(cost).max() * np.abs(guess).max()
        if (
            last.success
            and not cap
            and _is_curved(river)
            and reached > least + _KEPT * abs(least) + noise
        ):
            return solve_in_turn(river, stated, goals, final, options, cap=True)
    parts = [found for found, goal in zip(solutions, goals, strict=True) if goal.is_benefit]
    return _as_stated(stated, [*parts, last], m)


def _is_curved(river: River) -> bool:
    """Whether a limit or the water balance may be."""
    has_curve = any(map(callable, jax.tree.leaves(river.params["parts"], is_leaf=callable)))
    return has_curve or bool(river.own_limits) or any(limit.curved for limit in river.limits)


def _with_slacks(river: River, problem: ddpjax.Problem) -> tuple[ddpjax.Problem, np.ndarray]:
    """Each inequality as an equality and one more control, which can then be fixed."""
    if (inequality := problem.inequality) is None:
        return problem, river.guess
    m, at_start = river.guess.shape[1], functools.partial(inequality, river.initial_state)
    params = jax.device_put(problem.params)
    rows = jax.vmap(at_start, (0, 0, None))(river.guess, np.arange(river.steps), params)

    def own(function: Any, x: Array, p: Array, t: Array, params: Any) -> Array:
        return function(x, p[:m], t, params)

    def equality(x: Array, p: Array, t: Array, params: Any) -> Array:
        limits = jnp.where(params["is_absent"][t], -1, own(inequality, x, p, t, params)) + p[m:]
        return (
            jnp.append(limits, own(problem.equality, x, p, t, params))
            if problem.equality
            else limits
        )

    (low, high), more = problem.control_bounds, ((0, 0), (0, rows.shape[1]))  # type: ignore[misc]
    return wrap_stages(problem, own).replace(
        inequality=None,
        equality=equality,
        control_bounds=(np.pad(low, more), np.pad(high, more, constant_values=np.inf)),
        params=problem.params | {"is_absent": np.isneginf(rows)},
    ), np.pad(river.guess, more)


def _sizes(values: np.ndarray) -> np.ndarray:
    sizes = np.abs(np.atleast_2d(values)).max(0)
    return np.maximum(sizes, _LEAST_SIZE * sizes.max() or 1)


def _keep_optimal(
    river: River, problem: ddpjax.Problem, found: ddpjax.Solution, cost: np.ndarray, cap: bool
) -> ddpjax.Problem:
    """The problem whose plans are all as good as `found`."""
    price = np.abs(cost[cost != 0]).min() if cost.any() else np.inf

    def narrow(bounds: Any, values: np.ndarray, multipliers: Any, held: Any = False) -> Any:
        size = np.maximum(_sizes(values), _LEAST_SIZE * np.abs(found.states).max())
        size = size.reshape(np.shape(values)[-1:])
        for side, pressure in zip(bounds, multipliers, strict=True):
            held = held | (pressure / price > np.abs(values - side) / size)
        return tuple(np.where(held, np.clip(values, *bounds), side) for side in bounds)

    counted, curved = np.zeros((2, *found.controls.shape), bool)
    counted[:, : cost.shape[1]] = cost != 0
    curved[:, river.escalating] = True  # A strictly convex cost has only one optimum.
    low, high = narrow(
        problem.control_bounds,
        found.controls,
        found.multipliers["control_bounds"],
        counted & curved,
    )
    free = {
        name: narrow(
            bounds, found.params[name], [side[name] for side in found.multipliers["free_params"]]
        )
        for name, bounds in (problem.free_params or {}).items()
    }
    return problem.replace(
        control_bounds=(low, np.where(cap & counted, np.clip(found.controls, low, high), high)),
        state_bounds=narrow(
            problem.state_bounds, found.states[1:], found.multipliers["state_bounds"]
        ),
        free_params=free,
    )


def _as_stated(stated: ddpjax.Problem, parts: list[ddpjax.Solution], m: int) -> ddpjax.Solution:
    """The last one's plan, with the objective and multipliers of all together."""
    last, rows = parts[-1], parts[-1].controls.shape[1] - m
    costates, multipliers = jax.tree.map(
        lambda *each: sum(each), *((one.costates, one.multipliers) for one in parts)
    )
    named = dict(multipliers)
    if rows:
        named["inequality"], named["equality"] = np.split(named["equality"], [rows], 1)
    for name, values in (
        ("control_bounds", last.controls[:, :m]),
        ("state_bounds", last.states[1:]),
    ):
        net = np.subtract(*named[name])[:, : values.shape[1]]
        named[name] = tuple(
            np.maximum(sign * net, 0) * (np.abs(values - side) < _KEPT * _sizes(values))
            for sign, side in zip((1, -1), getattr(stated, name), strict=True)
        )
    return dataclasses.replace(
        last,
        controls=last.controls[:, :m],
        objective=sum((one.objective for one in parts[:-1]), last.objective),
        costates=costates,
        multipliers=type(multipliers)(named),
    )
