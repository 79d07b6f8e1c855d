"""One step of operating a river: what is done, given the storage, the inflow and any orders.

The step is a small program made of the same parts as a plan. Every limit and order in it is a row
that may be missed, and `Goal` ranks the misses. So there is always an answer, and it does not
depend on the order of the file.
"""

import dataclasses
import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ....numerics.dense.lexicographic import SoftLimits, minimise
from ...system.parts.flow.rule import Rule
from ...system.parts.network import Params, take_rows
from ...system.river import River
from ..priorities import weigh_ranks
from .orders import Orders
from .travel import LookAhead

_MOST_PASSES = 40  # of linearising again; a dead pool needs many, other curved limits three or four
_EXACT = 1e-13  # the error of a linearised row, as a share of its terms
_NEARLY_EXACT = 1e-9  # and what still counts as solved after all passes
_KEPT = 1e-9  # of the largest volume or control, by which complete orders may pass a limit
_SOONER = 1e-6  # the share by which a need counts more than an equal one a step later


class Goal(enum.IntEnum):
    """From the weightiest. Each is made least before the next is considered."""

    NONE = -1
    DEAD_POOL = 0
    SCHEDULE = enum.auto()
    OVERFLOW = enum.auto()
    SPILL_BEYOND_SCHEDULE = enum.auto()
    LEAST_STORAGE = enum.auto()
    RELEASE_AHEAD = enum.auto()
    HARD_LIMITS = enum.auto()
    END_STORAGE = enum.auto()
    USE_BEYOND_DECISION = enum.auto()
    OUTFLOW_BEYOND_DECISION = enum.auto()  # A goal for each rank comes before this.
    NEEDS = enum.auto()
    USE_BELOW_DECISION = enum.auto()
    ABOVE_RULE_CURVE = enum.auto()
    FLOOD_POOL = enum.auto()
    WATER_MOVED = enum.auto()
    OUTFLOW_TODAY = enum.auto()
    SPILL = enum.auto()
    DISPATCH = enum.auto()
    UNEVEN_SHARES = enum.auto()


class Numbers(NamedTuple):
    """Of a river, with none of its inflow. Bounds are (steps, 2, columns)."""

    params: Params
    asked: Any
    controls: Any
    storage: Any  # as if the model went on
    end: Any  # (2, nodes): the limits on the last storage

    @classmethod
    def of(cls, river: River) -> "Numbers":
        size = river.network.size
        return cls(
            {name: values for name, values in river.params.items() if name != "inflow"},
            river.asked,
            river.control_bounds.swapaxes(0, 1),
            river.open_ended.state_bounds[..., :size].swapaxes(0, 1),
            river.state_bounds[:, -1, :size],
        )


@dataclasses.dataclass(frozen=True)
class Stepper:
    river: River  # for its parts alone
    is_schedule: bool
    follows_rule: bool
    is_complete: bool = False

    def take_steps(
        self, numbers: Numbers, first: Any, start: Any, inflow: Array, orders: Orders
    ) -> tuple[Array, Array, Array]:
        """The state after each step of one trace, its controls, and whether it was solved."""
        ahead = None if self.is_schedule else LookAhead.of(self.river.network)

        def take_step(x: Array, now: tuple[Array, Array, Orders]) -> tuple[Array, Any]:
            t, inflow, given = now
            own = numbers._replace(params=numbers.params | {"inflow": inflow})

            def optimise(orders: Orders) -> tuple[Array, Array]:
                is_ahead, foreseen = jnp.zeros(len(inflow), bool), jnp.bool_(True)
                if ahead is not None:
                    p, foreseen = self._optimise(own, x, t, orders, is_ahead, ahead)
                    orders, is_ahead = self._order_ahead(orders, p, ahead)
                p, solved = self._optimise(own, x, t, orders, is_ahead, None)
                return p, solved & foreseen

            stands = self.is_complete and self._keeps_limits(own, x, t, given.planned)
            p, solved = lax.cond(stands, lambda given: (given.planned, True), optimise, given)
            reached = self.river.transition(x, p, t, own.params)
            return reached, (reached, p, solved)

        numbers = jax.tree.map(jnp.asarray, numbers)
        return lax.scan(take_step, start, (first + jnp.arange(len(inflow)), inflow, orders))[1]

    def _keeps_limits(self, numbers: Numbers, x: Array, t: Array, p: Array) -> Array:
        river, at = self.river, (x, p, t, numbers.params)
        storage, (low, high) = river.transition(*at)[: river.network.size], numbers.controls[t]
        least, most = jnp.where(t == len(numbers.asked) - 1, numbers.end, numbers.storage[t])
        rows = least - storage, storage - most, low - p, p - high, river.inequality(*at)
        excess = jnp.concatenate([*rows, jnp.abs(river.equality(*at))])
        return (excess <= _KEPT * jnp.abs(jnp.append(x, p)).max()).all()

    def _order_ahead(self, orders: Orders, p: Array, ahead: LookAhead) -> tuple[Orders, Array]:
        """Above a reach, reservoirs let go what is needed below, and demands leave it alone."""
        network = self.river.network
        is_lake = np.arange(network.size) < network.reservoirs
        is_ahead = ahead.is_above & is_lake & jnp.isnan(orders.outflow)
        is_held = (ahead.is_above @ network.demand_shortages > 0) & jnp.isnan(orders.planned)
        outflow = jnp.where(is_ahead, network.outflows @ p, orders.outflow)
        return orders._replace(
            outflow=outflow, planned=jnp.where(is_held, p, orders.planned)
        ), is_ahead

    def _optimise(
        self,
        numbers: Numbers,
        x: Array,
        t: Array,
        orders: Orders,
        is_ahead: Array,
        ahead: LookAhead | None,
    ) -> tuple[Array, Array]:
        """Today's controls, from a program of this step and those that it looks `ahead` to."""
        lags, steps = np.zeros(1, int) if ahead is None else ahead.lags, len(numbers.asked)
        when, spans = jnp.minimum(t + lags, steps - 1), np.diff(lags, prepend=-1)
        counts = (t + lags < steps) * spans * (1 - _SOONER * np.arange(len(lags)))
        later = Orders.none(self.river, len(lags) - 1)
        each = jax.tree.map(lambda now, rest: jnp.concatenate([now[None], rest]), orders, later)
        state_limits = functools.partial(self._state_limits, numbers, x, is_ahead)
        guess, bounds, limits = jax.vmap(state_limits)(when, each)
        is_beyond = (counts == 0)[:, None]
        limits = limits._replace(
            under=jnp.where(is_beyond, Goal.NONE, limits.under),
            over=jnp.where(is_beyond, Goal.NONE, limits.over),
        )
        width, ranks = guess.shape[1], len(self.river.network.ranks)
        limits = SoftLimits(*(jnp.append(one[:, :width], one[:, width:]) for one in limits))
        under, over = (goal + ranks * (goal >= Goal.OUTFLOW_BEYOND_DECISION) for goal in limits[2:])
        limits, bounds = (
            limits._replace(under=under, over=over),
            (bounds[0].ravel(), bounds[1].ravel()),
        )

        def measure(flat: Array) -> Array:
            return self._measure(numbers.params, x, when, spans, flat.reshape(guess.shape), ahead)

        def linearise_and_solve(last: tuple[Any, ...]) -> tuple[Any, ...]:
            p, *_, passes = last
            values, jacobian = measure(p), jax.jacfwd(measure)(p)
            state_goals = jax.vmap(
                functools.partial(self._state_goals, numbers, x, ahead), out_axes=1
            )
            goals = state_goals(when, p.reshape(guess.shape), each, counts, lags)
            flat = (one.reshape(len(one), -1) for one in goals)
            found, solved = minimise(jnp.append(p, values), jacobian, bounds, limits, *flat)
            error = jnp.abs(measure(found) - values - jacobian @ (found - p))
            terms = jnp.abs(values) + jnp.abs(jacobian) @ (jnp.abs(p) + jnp.abs(found - p))
            terms += jnp.abs(x).max()
            return found, (error / jnp.where(terms > 0, terms, 1)).max(), solved, passes + 1

        first = guess.ravel(), jnp.inf, jnp.bool_(False), jnp.int32(0)
        p, error, solved, _ = lax.while_loop(
            lambda last: (last[1] > _EXACT) & (last[3] < _MOST_PASSES), linearise_and_solve, first
        )
        return p[:width], solved & (error <= _NEARLY_EXACT)

    @functools.cached_property
    def _ordered(self) -> np.ndarray:
        """The places of the controls that an operator may order, besides the releases."""
        network = self.river.network
        takes_order = network.moves.any(0) | network.shortages.any(0)
        return network.size + np.flatnonzero(takes_order[network.size :])

    def _measure(
        self, params: Params, x: Array, when: Array, spans: Any, controls: Array, ahead: Any
    ) -> Array:
        """The rows of each step. One that is looked ahead to stands for its span of steps."""
        river, network, size = self.river, self.river.network, self.river.network.size
        inflow = params["inflow"][None]
        is_kept = ~network.is_water | (np.arange(len(x)) < network.reservoirs)
        if ahead is not None:
            inflow, x = inflow + ahead.find_arrivals(x, controls), x * is_kept

        def measure_step(x: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
            t, span, p, inflow = now
            at = x, p, t, params | {"inflow": inflow}
            reached = river.transition(*at)
            storage = reached[:size] + (span - 1) * (reached - x)[:size]
            outflow, limits = network.outflows @ p, river.inequality(*at)
            rows = [storage, storage, storage, outflow, outflow - network.demand_shortages @ p]
            rows += [p[self._ordered], jnp.where(limits == -jnp.inf, -1, limits)]
            return reached.at[:size].set(storage) * is_kept, jnp.concatenate(
                [*rows, river.equality(*at)]
            )

        return lax.scan(measure_step, x, (when, spans, controls, inflow))[1].ravel()

    def _state_limits(
        self, numbers: Numbers, x: Array, is_ahead: Array, t: Array, orders: Orders
    ) -> tuple[Array, tuple[Array, Array], SoftLimits]:
        """One step's guess, its hard bounds, and the soft limits on its controls and rows."""
        river, network, size = self.river, self.river.network, self.river.network.size
        (low, high), ceiling = numbers.controls[t], jnp.full(size, jnp.inf)
        if self.follows_rule:
            rule, now = river.part(Rule), river.at(x, 0 * low, t, numbers.params)
            assert rule is not None
            cuts = jnp.fmax(rule.plan_shortages(now, high), orders.planned)
            orders, ceiling = orders._replace(planned=cuts, firm=False), rule.find_ceilings(now)

        # An outlet passes what it must, and no one takes water that is not there.
        aims = orders.planned.at[:size].set(orders.outflow)
        floor = jnp.fmin(jnp.where(network.moves.any(0), jnp.minimum(low, 0), low), aims)
        most = jnp.where(network.demand_shortages.any(0), numbers.asked[t], high)
        most = jnp.where(network.outflows.any(0), jnp.inf, jnp.fmax(most, aims))
        guess = jnp.clip(jnp.where(jnp.isnan(aims), jnp.clip(0, low, high), aims), floor, most)

        of_limits = np.full(len(river.inequality(x, guess, t, numbers.params)), Goal.HARD_LIMITS)
        of_limits[[i for i, limit in enumerate(river.limits) if limit.physical]] = Goal.DEAD_POOL
        is_last = t == len(numbers.asked) - 1
        above_end = Goal.OVERFLOW if self.is_schedule else Goal.END_STORAGE
        groups: list[tuple[Any, ...]] = [
            (low, high, Goal.HARD_LIMITS, Goal.HARD_LIMITS),
            (*numbers.storage[t], Goal.LEAST_STORAGE, Goal.OVERFLOW),
            (
                *numbers.end,
                *(jnp.where(is_last, one, Goal.NONE) for one in (Goal.END_STORAGE, above_end)),
            ),
            (ceiling, ceiling, Goal.NONE, Goal.ABOVE_RULE_CURVE),
            *self._state_orders(orders, is_ahead, jnp.clip(0, low, high)),
            (np.zeros(len(of_limits)), 0.0, Goal.NONE, of_limits),
            (np.zeros(len(river.balances)), 0.0, Goal.HARD_LIMITS, Goal.HARD_LIMITS),
        ]
        filled = ([jnp.broadcast_to(side, len(group[0])) for side in group] for group in groups)
        return guess, (floor, most), SoftLimits(*map(jnp.concatenate, zip(*filled, strict=True)))

    def _state_orders(self, orders: Orders, is_ahead: Array, idle: Array) -> list[tuple[Any, ...]]:
        """For each node's outflow, for all that is drawn from it, and for the ordered controls.

        What has no order aims to be `idle`.
        """
        network, ordered = self.river.network, self._ordered
        is_spill, is_shortage = network.spills.any(0)[ordered], network.shortages.any(0)[ordered]
        unplanned = np.select([is_spill, is_shortage], [Goal.SPILL, Goal.NONE], Goal.WATER_MOVED)
        unasked = np.where(
            np.arange(network.size) < network.reservoirs, Goal.WATER_MOVED, Goal.NONE
        )
        given, is_planned = ~jnp.isnan(orders.outflow), ~jnp.isnan(orders.planned[ordered])
        less: Any
        more: Any
        over: Any
        if self.is_schedule:
            less = Goal.SCHEDULE
            more = np.where(network.spills.any(1), Goal.SPILL_BEYOND_SCHEDULE, Goal.SCHEDULE)
            under = np.where(is_spill, Goal.SPILL_BEYOND_SCHEDULE, Goal.SCHEDULE)
            over = np.where(is_spill, Goal.SPILL, Goal.SCHEDULE)
        else:
            less = jnp.where(is_ahead, Goal.RELEASE_AHEAD, Goal.USE_BELOW_DECISION)
            more = jnp.where(orders.firm, Goal.OUTFLOW_BEYOND_DECISION, unasked)
            more = jnp.where(is_ahead, Goal.RELEASE_AHEAD, more)
            under = np.where(is_shortage, Goal.USE_BEYOND_DECISION, Goal.USE_BELOW_DECISION)
            is_capped = orders.firm & ~is_spill & ~is_shortage
            over = jnp.where(is_capped, Goal.USE_BEYOND_DECISION, unplanned)
        outflow = jnp.nan_to_num(orders.outflow)
        planned = jnp.where(is_planned, orders.planned[ordered], idle[ordered])
        # Within what was decided to be drawn, a right downstream comes before a lower one here.
        drawn = outflow - network.demand_shortages @ jnp.nan_to_num(orders.planned)
        is_limited = given & orders.firm & ~is_ahead & (not self.is_schedule)
        return [
            (outflow, outflow, jnp.where(given, less, Goal.NONE), jnp.where(given, more, unasked)),
            (drawn, drawn, Goal.NONE, jnp.where(is_limited, Goal.USE_BEYOND_DECISION, Goal.NONE)),
            (planned, planned, *(jnp.where(is_planned, one, unplanned) for one in (under, over))),
        ]

    def _state_goals(
        self,
        numbers: Numbers,
        x: Array,
        ahead: Any,
        t: Array,
        p: Array,
        orders: Orders,
        count: Array,
        lag: Any,
    ) -> tuple[Array, Array]:
        """The slopes and curvatures of each goal, in one step's controls."""
        river, network = self.river, self.river.network
        now, moves_water = river.at(x, p, t, numbers.params), network.moves.any(0)
        # An ordered outflow passes the turbines, whatever their target.
        counted = count * jnp.ones_like(p).at[: network.size].set(jnp.isnan(orders.outflow))

        def expand(cost: Array, with_needs: bool) -> tuple[Array, Array]:
            def add_up(p: Array) -> Array:
                now = river.at(x, p, t, numbers.params | {"cost": cost})
                return river.priced_cost(now) + sum(
                    one.needs(now) for one in river.parts if with_needs
                )

            # No part's needs join two controls, so this product is the Hessian's diagonal.
            slope, curvature = jax.jvp(jax.grad(add_up), (p,), (jnp.ones_like(p),))
            return slope * counted, jnp.maximum(curvature, 0) * counted

        is_need = np.isin(np.arange(len(p)), self._ordered) & ~network.spills.any(0)
        # A flood pool is emptied, but not by a spill that costs more than the water in it.
        is_flood = network.flood_excess.any(1) @ (network.flood_excess + network.spills)
        # Equal claims go short in proportion to their size, and lakes give in that to their water.
        share = numbers.controls[t, 1].at[: network.size].set(now.storage + now.inflow)
        weight = moves_water / jnp.where(jnp.isfinite(share) & (share > 0), share, 1)
        zero, today = jnp.zeros_like(p), network.outflows[: network.reservoirs].sum(0) * (lag == 0)
        own = {
            Goal.NEEDS: expand(jnp.maximum(now.cost, 0) * is_need, with_needs=True),
            Goal.FLOOD_POOL: (
                jnp.maximum(now.cost, 0) * is_flood * count * (not self.is_schedule),
                zero,
            ),
            Goal.OUTFLOW_TODAY: (today * (ahead is not None), zero),
            Goal.DISPATCH: (now.cost * ~moves_water, zero),
            Goal.UNEVEN_SHARES: (weight * p, weight),
        }
        goals = [own.get(goal, (zero, zero)) for goal in Goal if goal is not Goal.NONE]
        weights = take_rows({"weight": numbers.params.get("weight")}, t)
        place = Goal.OUTFLOW_BEYOND_DECISION
        goals[place:place] = [
            expand(cost, with_needs=False) for cost in weigh_ranks(network, weights)
        ]
        slopes, curvatures = map(jnp.stack, zip(*goals, strict=True))
        return slopes, curvatures
