"""A small dense linear program, by the dual simplex method (Lemke 1954).

    minimise  cost · z    such that  low ≤ v ≤ high  and any number of cuts,    v = (z, J z + y₀)

A cut is asked for only when all else holds, so there may be thousands, or the tangents of a convex
function (Kelley 1960). A basis stays dual feasible when y₀ or the bounds change, so a program that
differs in those alone takes a few pivots. Every variable must be scaled to a size of about 1.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ..shapes import Count, Flag, Scalar

Values = Float[Array, " values"]

TOLERANCE = 1e-10  # a limit that is passed by less holds
_ROUNDING = 1e-13  # of a value's own size, which is allowed besides
_LEAST_PIVOT = 1e-10  # as a share of the largest in its row
_TIE = 1e-13  # of two reduced costs, within which the larger pivot is taken (Harris 1973)
_PERTURBATION = 1e-11  # of the costs: with none, the many that are zero could make it cycle
_PIVOTS_A_VARIABLE = 100  # the most; each curved term takes about 20


class Cut(NamedTuple):
    """weights · v ≤ limit, on the last entries of v."""

    weights: Float[Array, "... last"]
    limit: Array


class Basis(NamedTuple):
    """A vertex, with one active limit for each z.

    The values that no cut reads come first. Most of them lie at a bound, so only the others have
    a row of `directions`. The rows of all the last values follow.
    """

    values: Values
    directions: Float[Array, "rows z"]  # how each moves with the slack of each active limit
    inside: Int[Array, " slots"]  # the value that each of the first rows is of, or −1
    duals: Float[Array, " z"]  # how the objective moves
    bound: Int[Array, " z"]  # the limit's place among the upper and then the lower bounds, or −1
    cuts: Cut  # zero for a bound


def start(
    values: Values,
    jacobian: Float[Array, "outputs z"],
    cost: Float[Array, " z"],
    is_high: Array,
    first: int,
    rank: int,
) -> Basis:
    """Each z at the bound that its cost prefers; or with no cost, as `is_high` says.

    No cut reads the `first` values, whose columns of the Jacobian have at most this `rank`.
    `follow` must move the values to the vertex.
    """
    count, dtype, slots = len(cost), values.dtype, min(first, rank) + 1
    is_high = (cost < 0) | ((cost == 0) & is_high)
    rows = [jnp.zeros((slots, count), dtype), jnp.eye(count - first, count, first, dtype), jacobian]
    perturbation = _PERTURBATION * np.random.default_rng(0).uniform(1, 2, count).astype(dtype)
    return Basis(
        values,
        jnp.vstack(rows) * jnp.where(is_high, -1, 1)[None],
        jnp.full(slots, -1, jnp.int32),
        jnp.abs(cost) + perturbation,
        jnp.arange(count, dtype=jnp.int32) + jnp.int32(len(values)) * ~is_high,
        Cut(jnp.zeros((count, len(values) - first), dtype), jnp.zeros(count, dtype)),
    )


def follow(basis: Basis, values: Values, low: Values, high: Values) -> Values:
    """From any `values` of a program with the same Jacobian, to where the basis' limits hold.

    It also mends rounding, and its derivatives are those of the optimum.
    """
    (weights, limits), count = basis.cuts, len(values)
    room = jnp.concatenate([high - values, values - low])[basis.bound]
    slacks = jnp.where(basis.bound < 0, limits - weights @ values[-weights.shape[1] :], room)
    has_no_row = (basis.bound >= 0) & (basis.bound % count < count - weights.shape[1])
    onto_bounds = jnp.where(basis.bound < count, slacks, -slacks) * has_no_row
    return _move(
        basis, values.at[basis.bound % count].add(onto_bounds), -(basis.directions @ slacks)
    )


def _move(basis: Basis, values: Values, by_row: Array) -> Values:
    slots = len(basis.inside)
    values = values.at[basis.inside].add(by_row[:slots] * (basis.inside >= 0))
    return values + jnp.pad(by_row[slots:], (len(values) + slots - len(by_row), 0))


def differentiate(basis: Basis) -> Values:
    """The slope of the least cost in each entry of y₀, at the places of those in v."""
    count, weights = len(basis.values), basis.cuts.weights
    on_bounds = (
        jnp.zeros(2 * count, weights.dtype).at[basis.bound].add(basis.duals * (basis.bound >= 0))
    )
    on_cuts = jnp.pad(basis.duals @ weights, (count - weights.shape[1], 0))
    return on_bounds[:count] - on_bounds[count:] + on_cuts


def minimise(
    basis: Basis, low: Values, high: Values, find_cut: Callable[[Array], Cut]
) -> tuple[Basis, Flag]:
    """The optimal basis, and whether it is one. `find_cut` gives the most violated at a point."""
    count, last = len(low), basis.cuts.weights.shape[1]

    def improve(search: tuple[Basis, Flag, Flag, Count]) -> tuple[Basis, Flag, Flag, Count]:
        basis, _, _, pivots = search
        values, directions = basis.values, basis.directions
        # A value with no row lies at its bound, but for rounding.
        with_rows = jnp.append(basis.inside, jnp.arange(count - last, count, dtype=jnp.int32))
        own, lowest, highest = (
            jnp.append(one[basis.inside], one[-last:]) for one in (values, low, high)
        )
        beyond = jnp.maximum(own - highest, lowest - own)
        is_beyond = (beyond > TOLERANCE + _ROUNDING * jnp.abs(own)) & (with_rows >= 0)

        def take_bound() -> tuple[Scalar, Array, Count, Cut]:
            i = jnp.where(is_beyond, beyond, 0).argmax()
            is_high, none = own[i] > highest[i], jnp.zeros((), values.dtype)
            row, bound = (
                jnp.where(is_high, 1, -1) * directions[i],
                with_rows[i] + jnp.int32(count) * ~is_high,
            )
            return beyond[i], row, bound, Cut(none + np.zeros(last), none)

        def take_cut() -> tuple[Scalar, Array, Count, Cut]:
            weights, limit = find_cut(values[-last:])
            size = jnp.maximum(jnp.abs(weights).max(), 1)
            cut, terms = Cut(weights / size, limit / size), weights / size * values[-last:]
            excess = terms.sum() - cut.limit - _ROUNDING * jnp.abs(terms).sum()
            return excess, cut.weights @ directions[-last:], jnp.int32(-1), cut

        excess, row, bound, cut = lax.cond(is_beyond.any(), take_bound, take_cut)
        column, is_possible = _choose_column(row, basis.duals)
        goes_on = (excess > TOLERANCE) & is_possible & (pivots < _PIVOTS_A_VARIABLE * len(row))
        basis = lax.cond(
            goes_on, lambda: _pivot(basis, excess, row, column, bound, cut), lambda: basis
        )
        return basis, goes_on, excess <= TOLERANCE, pivots + 1

    first = basis, jnp.bool_(True), jnp.bool_(False), jnp.int32(0)
    basis, _, is_optimal, _ = lax.while_loop(lambda search: search[1], improve, first)
    return basis, is_optimal & jnp.isfinite(basis.values).all()


def _choose_column(row: Array, duals: Array) -> tuple[Count, Flag]:
    """The limit that is cheapest to leave, of those that help; and whether there is any."""
    helps = -row > _LEAST_PIVOT * jnp.abs(row).max()
    most = jnp.where(helps, (duals + _TIE) / -row, jnp.inf).min()
    return jnp.where(helps & (duals / -row <= most), -row, 0).argmax(), jnp.isfinite(most)


def _pivot(
    basis: Basis, excess: Scalar, row: Array, column: Count, bound: Count, cut: Cut
) -> Basis:
    """The violated limit, whose slopes are `row`, takes the place of the one in `column`."""
    count, is_column = len(basis.values), jnp.arange(len(row)) == column
    freed, slot = basis.bound[column], basis.inside.argmin()
    needs_row = (freed >= 0) & (freed % count < count - len(cut.weights))
    directions = basis.directions.at[slot].set(jnp.where(freed < count, -1.0, 1.0) * is_column)
    basis = basis._replace(
        inside=basis.inside.at[slot].set(jnp.where(needs_row, freed % count, -1))
    )
    moving, shares = directions[:, column] / row[column], row + is_column
    return Basis(
        _move(basis, basis.values, -excess * moving),
        directions - moving[:, None] * shares[None],
        jnp.where((bound >= 0) & (basis.inside == bound % count), -1, basis.inside),
        jnp.maximum(basis.duals - basis.duals[column] / row[column] * shares, 0),
        basis.bound.at[column].set(bound),
        Cut(*(old.at[column].set(new) for old, new in zip(basis.cuts, cut, strict=True))),
    )
