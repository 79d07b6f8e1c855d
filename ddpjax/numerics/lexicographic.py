"""A small dense program with ranked goals: each is made least before the next is considered.

    low ≤ v ≤ high,    A v = constant
    goal l:  Σ slope[l] · (v − v₀) + ½ curvature[l] · (v − v₀)²

It is the convex simplex method (Zangwill 1967) on a tableau. That ends on exact zeros, compiles in
a second and takes microseconds, as a simulation needs for each of its many steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from .shapes import Count, Flag

Columns = Float[Array, " columns"]
ByGoal = Float[Array, "goals columns"]

_CANCELLED = 1e-11  # a sum that is this small beside its terms is zero
_MOVES_A_COLUMN = 30  # the most for one goal; a curved one converges only linearly


class Tableau(NamedTuple):
    """A feasible point, and the rows of A solved for one basic variable each."""

    rows: Float[Array, "rows columns"]
    basis: Int[Array, " rows"]
    values: Columns
    low: Columns
    high: Columns


class _Search(NamedTuple):
    tableau: Tableau
    goal: Count
    moves: Count
    stalled: Flag  # whether the last move had no length


def minimise(first: Tableau, slopes: ByGoal, curvatures: ByGoal) -> Columns:
    """The variables at the optimum."""

    def advance(search: _Search) -> _Search:
        tableau, curvature = search.tableau, curvatures[search.goal]
        gained = curvature * (tableau.values - first.values)
        slope, terms = slopes[search.goal] + gained, jnp.abs(slopes[search.goal]) + jnp.abs(gained)
        reduced = slope - slope[tableau.basis] @ tableau.rows
        matters = jnp.abs(reduced) > _CANCELLED * (
            terms + terms[tableau.basis] @ jnp.abs(tableau.rows)
        )
        has_room = jnp.where(
            reduced < 0, tableau.values < tableau.high, tableau.values > tableau.low
        )
        gains = jnp.where(matters & has_room, jnp.abs(reduced), 0)

        def move() -> _Search:
            # After a move of no length, Bland's rule takes the first, which prevents cycles.
            entering = jnp.where(search.stalled, (gains > 0).argmax(), gains.argmax())
            moved, stalled = _move(tableau, entering, reduced[entering], curvature)
            return _Search(moved, search.goal, search.moves + 1, stalled)

        def next_goal() -> _Search:
            held, values = matters | (curvature > 0), tableau.values
            low, high = jnp.where(held, values, tableau.low), jnp.where(held, values, tableau.high)
            kept = tableau._replace(low=low, high=high)
            return _Search(kept, search.goal + 1, jnp.int32(0), jnp.bool_(False))

        goes_on = (gains > 0).any() & (search.moves < _MOVES_A_COLUMN * len(gains))
        return lax.cond(goes_on, move, next_goal)

    start = _Search(first, jnp.int32(0), jnp.int32(0), jnp.bool_(False))
    return lax.while_loop(lambda search: search.goal < len(slopes), advance, start).tableau.values


def _move(
    tableau: Tableau, entering: Count, slope: Array, curvature: Columns
) -> tuple[Tableau, Flag]:
    """Downhill, to the least of the goal or the first bound. Also whether it had no length."""
    rows, basis, values, low, high = tableau
    index, column = jnp.arange(len(values)), rows[:, entering]
    direction = -jnp.sign(slope) * (jnp.where(index == entering, 1.0, 0).at[basis].add(-column))
    bound = jnp.where(direction > 0, high, low)
    room = jnp.where(direction == 0, jnp.inf, jnp.maximum((bound - values) / direction, 0))
    blocking = room.argmin()
    length = jnp.minimum(room[blocking], jnp.abs(slope) / (curvature @ direction**2))
    endless = jnp.isinf(length)  # Then the variable stays where it is.
    blocked = (length == room[blocking]) & ~endless
    values = jnp.clip(values + jnp.where(endless, 0, length) * direction, low, high)
    values = jnp.where(blocked & (index == blocking), bound, values)
    low, high = (jnp.where(endless & (index == entering), values, side) for side in (low, high))

    leaves = blocked & (basis == blocking)
    pivot_row = (leaves @ rows) / jnp.where(leaves.any(), leaves @ column, 1)
    eliminated = rows - column[:, None] * pivot_row[None]
    eliminated = jnp.where(jnp.abs(eliminated) > _CANCELLED * jnp.abs(rows), eliminated, 0)
    rows = jnp.where(leaves[:, None], pivot_row[None], eliminated)
    return Tableau(rows, jnp.where(leaves, entering, basis), values, low, high), length == 0
