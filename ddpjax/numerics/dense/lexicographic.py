"""A small dense program with ranked goals: each is made least before the next is considered.

The variables are some choices, and then rows that are linear in them. A goal adds up

    slope · (v − v₀) + ½ curvature · (v − v₀)²    over the choices, and
    max(low − v, 0) and max(v − high, 0)          over the soft limits that count against it.

It is the convex simplex method (Zangwill 1967), with the soft limits as kinks (Fourer 1985). That
ends on exact zeros and takes microseconds, as a simulation needs for each of its many steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from ..shapes import Count, Flag

Values = Float[Array, " variables"]
ByGoal = Float[Array, "goals choices"]

_CANCELLED = 1e-11  # a sum that is this small beside its terms is zero
_MOVES_A_VARIABLE = 100  # the most for one goal; a curved one converges only linearly


class SoftLimits(NamedTuple):
    low: Values
    high: Values
    under: Int[Array, " variables"]  # the goal that a value below `low` counts against, if any
    over: Int[Array, " variables"]


class _Search(NamedTuple):
    values: Values
    floor: Values  # hard bounds, which each finished goal narrows to its own optima
    ceiling: Values
    free: Int[Array, " choices"]  # the nonbasic variables
    directions: Float[Array, "variables choices"]  # how all move with each of those
    side: Values  # of its soft limits, on which a basic variable counts: −1, 0 or 1
    goal: Count
    moves: Count
    stalled: Flag  # whether the last move had no length
    solved: Flag  # whether every goal so far reached its optimum


def minimise(
    start: Values,
    jacobian: Float[Array, "rows choices"],
    bounds: tuple[Array, Array],
    limits: SoftLimits,
    slopes: ByGoal,
    curvatures: ByGoal,
) -> tuple[Array, Flag]:
    """The choices at the optimum, and whether it was reached. They start within their `bounds`."""
    rows, count = jacobian.shape
    index = jnp.arange(count + rows)

    def improve(search: _Search) -> _Search:
        values, free, directions = search.values, search.free, search.directions
        low = jnp.where(limits.under == search.goal, limits.low, -jnp.inf)
        high = jnp.where(limits.over == search.goal, limits.high, jnp.inf)
        up = jnp.where(values >= high, 1.0, -1.0 * (values < low))
        down = jnp.where(values <= low, -1.0, 1.0 * (values > high))
        side = jnp.where(search.moves == 0, 1.0 * (values > high) - (values < low), search.side)
        side = side.at[free].set(0)

        def confine(side: Array) -> tuple[Array, Array]:
            least = jnp.where(side > 0, high, jnp.where(side < 0, -jnp.inf, low))
            most = jnp.where(side < 0, low, jnp.where(side > 0, jnp.inf, high))
            return jnp.maximum(least, search.floor), jnp.minimum(most, search.ceiling)

        slope, curvature = (jnp.pad(one[search.goal], (0, rows)) for one in (slopes, curvatures))
        gained = curvature * (values - start)
        reduced = (slope + gained + side) @ directions
        terms = (jnp.abs(slope) + jnp.abs(gained) + jnp.abs(side)) @ jnp.abs(directions)
        rates = jnp.stack([reduced + up[free], -reduced - down[free]])
        rates = jnp.where(jnp.abs(rates) > _CANCELLED * terms[None], rates, 0)
        has_room = jnp.stack([values < search.ceiling, values > search.floor])[:, free]
        gains = jnp.where(has_room, jnp.maximum(-rates, 0), 0)
        best = gains.max(0)

        def move() -> _Search:
            # After a move of no length, Bland's rule takes the first, which prevents cycles.
            first = jnp.where(best > 0, free, len(index)).argmin()
            column = jnp.where(search.stalled, first, best.argmax())
            rises = gains[0, column] >= gains[1, column]
            sides = jnp.where(index == free[column], jnp.where(rises, up, down), side)
            direction = jnp.where(rises, 1, -1) * directions[:, column]
            to_least = best[column] / (curvature @ direction**2)
            moved = _move(search, column, direction, to_least, *confine(sides))
            return moved._replace(side=sides, moves=search.moves + 1)

        def begin_next_goal() -> _Search:
            held = jnp.zeros((2, len(index)), bool).at[:, free].set(rates != 0)
            held |= (curvature > 0)[None]
            is_free = jnp.zeros(len(index), bool).at[free].set(True)
            floor = confine(jnp.where(is_free, down, side))[0]
            ceiling = confine(jnp.where(is_free, up, side))[1]
            return search._replace(
                floor=jnp.where(held[1], values, jnp.minimum(floor, values)),
                ceiling=jnp.where(held[0], values, jnp.maximum(ceiling, values)),
                goal=search.goal + 1,
                moves=jnp.int32(0),
                stalled=jnp.bool_(False),
                solved=search.solved & ~(best > 0).any(),
            )

        goes_on = (best > 0).any() & (search.moves < _MOVES_A_VARIABLE * len(index))
        return lax.cond(goes_on, move, begin_next_goal)

    first = _Search(
        start,
        jnp.pad(bounds[0], (0, rows), constant_values=-jnp.inf),
        jnp.pad(bounds[1], (0, rows), constant_values=jnp.inf),
        index[:count],
        jnp.vstack([jnp.eye(count), jacobian]),
        jnp.zeros_like(start),
        *(jnp.int32(0), jnp.int32(0), jnp.bool_(False), jnp.bool_(True)),
    )
    last = lax.while_loop(lambda search: search.goal < len(slopes), improve, first)
    return last.values[:count], last.solved & jnp.isfinite(last.values[:count]).all()


def _move(
    search: _Search, column: Count, direction: Values, to_least: Array, low: Values, high: Values
) -> _Search:
    """Downhill, to the least of the goal or to the first bound or kink."""
    values, index = search.values, jnp.arange(len(direction))
    bound = jnp.where(direction > 0, high, low)
    room = jnp.where(direction == 0, jnp.inf, jnp.maximum((bound - values) / direction, 0))
    blocking = room.argmin()
    length = jnp.minimum(room[blocking], to_least)
    is_endless = jnp.isinf(length)  # Then the variable stays where it is.
    is_blocked = (length == room[blocking]) & ~is_endless
    reached = jnp.clip(values + jnp.where(is_endless, 0, length) * direction, low, high)
    values = jnp.where(direction == 0, values, reached)
    values = jnp.where(is_blocked & (index == blocking), bound, values)
    stays = is_endless & (index == search.free[column])

    # The blocking variable takes the place of the one that moved.
    before, is_column = search.directions, jnp.arange(len(search.free)) == column
    pivot = before[blocking] / before[blocking, column]
    after = before - before[:, column, None] * pivot[None]
    after = jnp.where(jnp.abs(after) > _CANCELLED * jnp.abs(before), after, 0)
    after = jnp.where(
        is_column[None], (before[:, column] / before[blocking, column])[:, None], after
    )
    return search._replace(
        values=values,
        floor=jnp.where(stays, values, search.floor),
        ceiling=jnp.where(stays, values, search.ceiling),
        free=jnp.where(is_blocked & is_column, blocking, search.free),
        directions=jnp.where(is_blocked, after, before),
        stalled=length == 0,
    )
