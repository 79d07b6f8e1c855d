"""One step of operating a river: what is done, given the storage, the inflow and any orders.

Simulations, back-tests and the risks of a hedge all come here. The step is a small program made of
the same parts as a plan. Every limit and order in it is a row that may be missed, and `Goal` ranks
the misses, so there is always an answer, and it does not depend on the order of the file.
"""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...execution import mode
from ...execution.compilation import compiled
from ...numerics import lexicographic
from ..parts.flow.rule import Rule
from ..river import River

_MOST_PASSES = 40  # of linearising again; a dead pool needs many, other curved limits three or four
_EXACT = 1e-13  # the error of a linearised row, as a share of its terms


class Goal(enum.IntEnum):
    """From the weightiest. Each is made least before the next is considered."""

    DEAD_POOL = 0
    SCHEDULE = 1
    OVERFLOW = 2
    SPILL_BEYOND_SCHEDULE = 3
    LEAST_STORAGE = 4
    HARD_LIMITS = 5
    USE_BEYOND_DECISION = 6
    NEEDS = 7  # after a goal for each rank
    USE_BELOW_DECISION = 8
    ABOVE_RULE_CURVE = 9
    WATER_MOVED = 10
    SPILL = 11
    DISPATCH = 12
    UNEVEN_SHARES = 13


_NO_GOAL = -1


class Orders(NamedTuple):
    """NaN leaves a choice to the step. With nothing but NaN, it is the standard policy."""

    outflow: Any  # of each node
    planned: Any  # each control, but for the releases
    firm: Any = True  # whether outflow may not rise to meet a need
    ceiling: Any = None  # on each node's next storage, where a rule curve is followed

    @classmethod
    def none(cls, river: River, *leading: int) -> "Orders":
        widths = river.network.size, len(river.network.controls)
        outflow, planned = (np.full((*leading, width), np.nan) for width in widths)
        return cls(outflow, planned, np.ones(leading, bool))


class _Rows(NamedTuple):
    low: Array
    high: Array
    under: Array  # the goal that a value below `low` counts against
    over: Array


def _operate(
    river: River, scheduled: bool, params: Any, x: Array, t: Array, orders: Orders
) -> tuple[Array, Array]:
    """The next state and the controls.

    If `scheduled`, the orders stand even where they break limits. Otherwise they yield to them.
    """
    network = river.network
    is_delayed = (network.destinations @ network.moves[:, : network.size]).any(0)

    def choose(number: Array, last: tuple[Orders, Array]) -> tuple[Orders, Array]:
        p = _optimise(river, scheduled, params, x, t, last[0], at_once=number == 0)
        chosen = is_delayed & jnp.isnan(orders.outflow)
        outflow = jnp.where(chosen, network.summed("release", "spill") @ p, orders.outflow)
        return last[0]._replace(outflow=outflow), p

    # Water that takes time to arrive meets no need today. So its release is chosen first, as if it
    # came at once.
    first = 0 if is_delayed.any() and not scheduled else 1
    p = lax.fori_loop(first, 2, choose, (orders, jnp.zeros(len(network.controls))))[1]
    return river.transition(x, p, t, params), p


def _follow_rule(river: River, params: Any, x: Array, t: Array, orders: Orders) -> Orders:
    now = river.at(x, jnp.zeros_like(orders.planned), t, params)
    rule = now.part(Rule)
    assert rule is not None
    ceiling = jnp.full(river.network.size, jnp.inf).at[rule.nodes[: rule.curves]]
    most = jnp.asarray(river.control_bounds)[1, t]
    planned = rule.plan_shortages(now)
    planned = jnp.where(planned > most, most, planned)
    return orders._replace(
        planned=planned, firm=False, ceiling=ceiling.set(rule.find_ceilings(now))
    )


def operate_in_turn(
    river: River,
    scheduled: bool,
    by_rule: bool,
    params: Any,
    start: Any,
    orders: Orders,
    first: Any,
) -> tuple[Array, Array]:
    """States and controls, for as many steps from `first` as there are orders."""

    def step(x: Array, now: tuple[Array, Orders]) -> tuple[Array, Any]:
        t, given = now
        given = _follow_rule(river, params, x, t, given) if by_rule else given
        reached, p = _operate(river, scheduled, params, x, t, given)
        return reached, (reached, p)

    reached, controls = lax.scan(step, start, (first + jnp.arange(len(orders.outflow)), orders))[1]
    return jnp.vstack([start, reached]), controls


def build_operator(
    river: River, scheduled: bool, by_rule: bool = False
) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    """A function `(start, inflow, orders, first step) -> states, controls`, for a run of steps.

    `inflow` is that of all the river's steps, and the run is as long as the `orders`. Both may have
    a leading axis of traces, and then so may the start. A river `like` this one lends its numbers.
    """

    @compiled
    def run(params: Any, bounds: Any, start: Any, inflow: Any, orders: Orders, first: Any) -> Any:
        limited = dataclasses.replace(river, control_bounds=bounds[0], state_bounds=bounds[1])

        def follow(trace: tuple[Array, Orders, Array]) -> Any:
            own = params | {"inflow": trace[0]}
            return operate_in_turn(limited, scheduled, by_rule, own, trace[2], trace[1], first)

        given = inflow, orders, jnp.broadcast_to(start, (*inflow.shape[:-2], start.shape[-1]))
        return follow(given) if inflow.ndim == 2 else lax.map(follow, given)

    def operate(
        start: np.ndarray, inflow: np.ndarray, orders: Orders, first: int = 0, like: River = river
    ) -> Any:
        with jax.enable_x64(True), mode.python_flow():
            return jax.device_get(
                run(
                    like.params,
                    (like.control_bounds, like.state_bounds),
                    start,
                    inflow,
                    orders,
                    np.int64(first),
                )
            )

    return operate


def _optimise(
    river: River, scheduled: bool, params: Any, x: Array, t: Array, orders: Orders, at_once: Array
) -> Array:
    network, size = river.network, river.network.size
    low, high = jnp.asarray(river.control_bounds)[:, t]

    def measure(p: Array) -> Array:
        reached = river.transition(x, p, t, params)
        return jnp.concatenate(
            [
                reached[:size] + at_once * (network.destinations @ (reached - x)),
                network.summed("release", "spill") @ p,
                p[network.outlets],
                p[network.ordered],
                reached[: 0 if orders.ceiling is None else size],
                river.inequality(x, p, t, params),
                river.equality(x, p, t, params),
            ]
        )

    # An outlet passes what it must, so its limits are rows. An order widens those of the others.
    least = jnp.fmin(jnp.minimum(low, 0), jnp.pad(orders.outflow, (0, len(low) - size)))
    bounds = (
        jnp.fmin(low, orders.planned).at[network.outlets].set(least[network.outlets]),
        jnp.fmax(high, orders.planned).at[network.outlets].set(jnp.inf),
    )
    guess = jnp.nan_to_num(orders.planned).at[:size].set(jnp.nan_to_num(orders.outflow))
    guess = jnp.clip(guess, *bounds)
    rows = _build_rows(river, scheduled, t, orders, len(measure(guess)))

    def linearise_and_solve(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        p, _, passes = last
        values, jacobian = measure(p), jax.jacfwd(measure)(p)
        goals = _build_goals(river, params, x, t, p, rows, orders)
        found = lexicographic.minimise(_build_tableau(p, bounds, values, jacobian, rows), *goals)
        change = found[: len(p)] - p
        error = jnp.abs(measure(p + change) - values - jacobian @ change)
        terms = jnp.abs(values) + jnp.abs(jacobian) @ (jnp.abs(p) + jnp.abs(change))
        return found[: len(p)], (error > _EXACT * (terms + jnp.abs(x).max())).any(), passes + 1

    first = guess, jnp.bool_(True), jnp.int32(0)
    return lax.while_loop(
        lambda last: last[1] & (last[2] < _MOST_PASSES), linearise_and_solve, first
    )[0]


def _build_rows(river: River, scheduled: bool, t: Array, orders: Orders, count: int) -> _Rows:
    """In the order of `measure`."""
    network, size = river.network, river.network.size
    storage, bounds = (
        jnp.asarray(river.state_bounds)[:, t, :size],
        jnp.asarray(river.control_bounds)[:, t],
    )
    keys = np.array([network.controls[j].label.key for j in network.ordered], str)
    is_spill, is_shortage = keys == "spill", np.isin(keys, ("demand", "outflow.target"))

    # What has no order aims at 0, or as near as it may be.
    planned, given = orders.planned[network.ordered], ~jnp.isnan(orders.outflow)
    is_planned = ~jnp.isnan(planned)
    planned = jnp.where(is_planned, planned, jnp.clip(0, *bounds)[network.ordered])
    unplanned = np.select([is_spill, is_shortage], [Goal.SPILL, _NO_GOAL], Goal.WATER_MOVED)
    unasked = np.where(np.arange(size) < network.reservoirs, Goal.WATER_MOVED, _NO_GOAL)
    less: Any
    more: Any
    over: Any
    if scheduled:
        may_spill = network.summed("spill").any(1)
        less, more = Goal.SCHEDULE, np.where(may_spill, Goal.SPILL_BEYOND_SCHEDULE, Goal.SCHEDULE)
        under, over = (
            np.where(is_spill, Goal.SPILL_BEYOND_SCHEDULE, Goal.SCHEDULE),
            np.where(is_spill, Goal.SPILL, Goal.SCHEDULE),
        )
    else:
        less, more = (
            Goal.USE_BELOW_DECISION,
            jnp.where(orders.firm, Goal.USE_BEYOND_DECISION, unasked),
        )
        under = np.where(is_shortage, Goal.USE_BEYOND_DECISION, Goal.USE_BELOW_DECISION)
        over = jnp.where(
            is_shortage,
            _NO_GOAL,
            jnp.where(orders.firm & ~is_spill, Goal.USE_BEYOND_DECISION, unplanned),
        )
    outflow = jnp.nan_to_num(orders.outflow)
    groups: list[tuple[Any, ...]] = [
        (*storage, Goal.LEAST_STORAGE, Goal.OVERFLOW),
        (outflow, outflow, jnp.where(given, less, _NO_GOAL), jnp.where(given, more, unasked)),
        (*bounds[:, network.outlets], Goal.HARD_LIMITS, Goal.HARD_LIMITS),
        (
            planned,
            planned,
            jnp.where(is_planned, under, unplanned),
            jnp.where(is_planned, over, unplanned),
        ),
    ]
    if orders.ceiling is not None:
        groups.append((np.full(size, -np.inf), orders.ceiling, _NO_GOAL, Goal.ABOVE_RULE_CURVE))
    balances = len(river.balances)
    of_limits = np.full(count - sum(len(group[0]) for group in groups) - balances, Goal.HARD_LIMITS)
    of_limits[[i for i, limit in enumerate(river.limits) if limit.physical]] = Goal.DEAD_POOL
    groups.append((np.full(len(of_limits), -np.inf), 0.0, _NO_GOAL, of_limits))
    groups.append((np.zeros(balances), 0.0, Goal.HARD_LIMITS, Goal.HARD_LIMITS))
    filled = ([jnp.broadcast_to(side, len(group[0])) for side in group] for group in groups)
    return _Rows(*map(jnp.concatenate, zip(*filled, strict=True)))


def _build_tableau(
    p: Array, bounds: tuple[Array, Array], values: Array, jacobian: Array, rows: _Rows
) -> lexicographic.Tableau:
    """Each row is `within` its limits, plus what is `over` them, less what is `under`."""
    count, within = len(values), jnp.clip(values, rows.low, rows.high)
    identity, miss = jnp.eye(count), values - within
    basic = jnp.where(miss > 0, 1, jnp.where(miss < 0, 2, 0))
    sign = jnp.where(miss < 0, 1, -1)[:, None]
    return lexicographic.Tableau(
        sign * jnp.hstack([jacobian, -identity, -identity, identity]),
        len(p) + count * basic + jnp.arange(count),
        jnp.concatenate([p, within, jnp.maximum(miss, 0), jnp.maximum(-miss, 0)]),
        jnp.concatenate([bounds[0], rows.low, jnp.zeros(2 * count)]),
        jnp.concatenate([bounds[1], rows.high, jnp.full(2 * count, jnp.inf)]),
    )


def _build_goals(
    river: River, params: Any, x: Array, t: Array, p: Array, rows: _Rows, orders: Orders
) -> tuple[Array, Array]:
    """Their slopes and curvatures, in the tableau's columns."""
    network, now = river.network, river.at(x, p, t, params)
    moves_water = network.moves.any(0)
    is_need = np.isin(np.arange(len(p)), network.ordered) & ~network.summed("spill").any(0)

    # An ordered outflow passes the turbines, whatever their target.
    is_open = jnp.ones_like(p).at[: network.size].set(jnp.isnan(orders.outflow))

    def expand(cost: Array, of_rank: bool) -> tuple[Array, Array]:
        def total(p: Array) -> Array:
            now = river.at(x, p, t, params).at_prices(cost)
            needs = () if of_rank else (part.needs(now) for part in river.parts)
            return river.priced_cost(now) + sum(needs)

        # No part's needs join two controls, so this product is the Hessian's diagonal.
        slope, curvature = jax.jvp(jax.grad(total), (p,), (jnp.ones_like(p),))
        return slope * is_open, jnp.maximum(curvature, 0) * is_open

    # Equal claims go short in proportion to their size, and reservoirs give in that to their water.
    share = (
        jnp.asarray(river.control_bounds)[1, t].at[: network.size].set(now.storage + now["inflow"])
    )
    weight = jnp.where(moves_water, 1 / jnp.where(jnp.isfinite(share) & (share > 0), share, 1), 0)
    zero = jnp.zeros_like(p)
    own = {
        Goal.NEEDS: expand(jnp.maximum(now["cost"], 0) * is_need, of_rank=False),
        Goal.DISPATCH: (now["cost"] * ~moves_water, zero),
        Goal.UNEVEN_SHARES: (weight * p, weight),
    }
    goals = [(goal, *own.get(goal, (zero, zero))) for goal in Goal]
    ranks = [expand(now["weight"] * members, of_rank=True) for members in network.ranks]
    goals[Goal.NEEDS : Goal.NEEDS] = [(len(Goal), *rank) for rank in ranks]  # type: ignore[misc]
    numbers, slopes, curvatures = (jnp.array(column) for column in zip(*goals, strict=True))
    on_rows = jnp.concatenate([jnp.full_like(rows.over, _NO_GOAL), rows.over, rows.under])
    missed = on_rows[None] == numbers[:, None]
    return jnp.hstack([slopes, missed]), jnp.hstack([curvatures, 0 * missed])
