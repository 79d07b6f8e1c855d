"""The linear program of a step, whose future is known by cuts.

A step that decides before its noise has two stages. The first chooses the early controls, and hands
them on with the state. The second sees the noise, as the only stage of any other step does.

    variables   the controls; a bound w on each square; the breach b; the future θ of each goal
    outputs     the next state; the limits, whose excesses add up to b; the squared forms; the goals

Every limit may be broken, so a stage always has a solution. Limits that are not affine are
linearised, again and again.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..codegen.call import call_natively
from ..numerics.dense import dual_simplex
from ..numerics.dense.dual_simplex import TOLERANCE, Basis, Cut
from .cuts import Cuts
from .step import Decision, NoisyProblem
from .structure import Structure, list_losses, measure_squares

_FAR = 1e3  # sizes, at which a control with no bound gets one. A solve that ends there has failed.
_FAR_BELOW = 1e6  # the same for a future, below its cuts
_LINEARISATIONS = 4
_MOST_DISCOUNT = 0.999  # for a period that repeats: with 1, no value would be finite


class Solved(NamedTuple):
    controls: Any
    next_state: Any
    goals: Any  # each one's loss from this stage on
    breach: Any  # in this stage alone
    loss: Any  # likewise, with any penalties
    value: Any  # of the goal that was asked for, with its penalty on the breach
    slope: Any  # of that, in the state
    success: Any


class _Parts(NamedTuple):
    """Of the program's values, in their order."""

    controls: Any
    squares: Any
    breach: Any
    futures: Any
    next_state: Any
    limits: Any
    forms: Any
    goals: Any


def list_stages(noisy: NoisyProblem, structure: Structure) -> list["Stage"]:
    first = [Stage(noisy, structure, True)] * bool(noisy.is_early.any())
    return [*first, Stage(noisy, structure, False)]


def decide_by_cuts(
    noisy: NoisyProblem,
    structure: Structure,
    x: Array,
    t: Any,
    outcomes: Array,
    chances: Any,
    cuts: tuple[Cuts, ...],
) -> Decision:
    """`cuts` follow each stage. With no `chances`, there is one outcome, and it is seen."""
    *early, late = list_stages(noisy, structure)
    first = [stage.decide(x, t, outcomes[0], cuts[0]) for stage in early]
    midway = first[0].next_state if first else x
    each = lax.map(lambda noise: late.decide(midway, t, noise, cuts[-1]), outcomes)
    controls = jax.vmap(late.join_controls, (None, 0, None))(midway, each.controls, t)
    weights = jnp.ones(1, x.dtype) if chances is None else chances
    value, slope = (
        (first[0].value, first[0].slope) if first else (weights @ each.value, weights @ each.slope)
    )
    success = each.success.all() & (first[0].success if first else True)
    slight = 10 * max(TOLERANCE, float(jnp.finfo(x.dtype).eps)) * structure.goal_size[0].item()
    violation = jnp.where(each.breach > slight, each.breach, 0).max()
    return Decision(controls, each.next_state, value, slope, success, violation)


def find_discounts(noisy: NoisyProblem, structure: Structure) -> Array:
    """By goal. Over a finite horizon, limits and priorities count alike at all times."""
    is_loss = np.arange(structure.goals) >= structure.loss_goal
    if noisy.periodic:
        return jnp.minimum(noisy.discount, _MOST_DISCOUNT ** (1 / noisy.steps)) + 0 * is_loss
    return jnp.where(is_loss, noisy.discount, 1.0)


@dataclasses.dataclass(frozen=True, eq=False)
class Stage:
    noisy: NoisyProblem
    structure: Structure
    is_early: bool

    @functools.cached_property
    def chosen(self) -> np.ndarray:
        """The places of its controls."""
        return np.flatnonzero(self.noisy.is_early == self.is_early)

    @functools.cached_property
    def sizes(self) -> _Parts:
        known, early = self.structure, self.noisy.is_early
        forms = np.abs(known.squared[self._squares]) @ np.r_[known.state_size, known.control_size]
        return _Parts(
            known.control_size[self.chosen],
            forms**2,
            known.goal_size[:1],
            known.goal_size,
            np.r_[known.state_size, known.control_size[early & self.is_early]],
            known.row_size[: 0 if self.is_early else None],
            forms,
            known.goal_size,
        )

    @property
    def _squares(self) -> np.ndarray:
        return np.flatnonzero(self.structure.is_early_square == self.is_early)

    @property
    def rank(self) -> int:
        """No more of its controls can lie between their bounds at a vertex."""
        known = self.structure
        return (
            len(self.sizes.next_state) + len(self.sizes.forms) + known.loss_goal + known.other_rows
        )

    def make_blank_basis(self, dtype: Any) -> Basis:
        counts = [len(one) for one in self.sizes]
        values, cost = jnp.zeros(sum(counts), dtype), jnp.zeros(sum(counts[:4]), dtype)
        jacobian = jnp.zeros((len(values) - len(cost), len(cost)), dtype)
        return dual_simplex.start(values, jacobian, cost, cost > 0, counts[0], self.rank)

    def make_blank_results(self, count: int) -> Solved:
        sizes, n = self.sizes, len(self.structure.state_size)
        before = n if self.is_early else n + self.noisy.is_early.sum()
        shapes = [one.shape for one in (sizes.controls, sizes.next_state, sizes.goals)]
        numbers = (jnp.zeros((count, *shape)) for shape in (*shapes, (), (), (), (before,)))
        return Solved._make([*numbers, jnp.zeros(count, bool)])

    def decide(self, x: Array, t: Any, noise: Any, cuts: Cuts) -> Solved:
        """Each goal is made least before the next is considered."""
        goal, basis = self.structure.loss_goal, self.make_blank_basis(x.dtype)
        return self.solve(x, t, noise, cuts, goal, True, basis, False)[0]

    def solve(
        self,
        x: Array,
        t: Any,
        noise: Any,
        cuts: Cuts,
        goal: Any,
        in_turn: Any,
        basis: Basis,
        is_warm: Any,
    ) -> tuple[Solved, Basis, Any]:
        """For one goal, with those before it as penalties, and also `in_turn` if that is needed.

        It returns its basis, and whether that `is_warm` for another state and noise.
        """
        known = self.structure
        guess = jnp.clip(self.noisy.guess_control(t), *self.noisy.find_control_bounds(t))

        def solve_near(carry: tuple[Array, Basis, Any], _: None) -> tuple[Any, Solved]:
            program = _Program(self, x, t, noise, cuts, lax.stop_gradient(carry[0]))
            solved, *warm = program.solve(jnp.int32(goal), jnp.bool_(in_turn), *carry[1:])
            return (solved.controls, *warm), solved

        count = 1 if known.has_affine_limits or self.is_early else _LINEARISATIONS
        first = guess[self.chosen], basis, jnp.bool_(is_warm)
        (_, basis, is_warm), each = lax.scan(solve_near, first, length=count)
        return jax.tree.map(lambda one: one[-1], each), basis, is_warm

    def join_controls(self, x: Any, own: Any, t: Any) -> Any:
        """All of the step's. For the early stage, the guess stands in for the late ones."""
        noisy, is_late = self.noisy, ~self.noisy.is_early
        if is_late.all():
            return own
        parts = (
            (own, noisy.guess_control(t)[is_late])
            if self.is_early
            else (x[noisy.state.size :], own)
        )
        return jnp.append(*parts)[np.argsort(is_late, kind="stable").argsort()]

    def evaluate(self, x: Array, own: Array, t: Any, noise: Any) -> tuple[Array, ...]:
        """The next state, limits, forms, losses less their squares, and its squares' factors."""
        noisy, known, n = self.noisy, self.structure, self.noisy.state.size
        guess = noisy.guess_control(t)
        p = self.join_controls(x, own, t)
        at = x[:n], p, t, noise
        forms, factors = x[:0], jnp.zeros((known.loss_goal, 0), x.dtype)
        if len(known.squared):
            forms = known.squared.astype(x.dtype) @ jnp.append(x[:n] - noisy.start, p - guess)
            factors = measure_squares(noisy, known.squared, noisy.start, guess, t, noise)
            factors = jnp.where(known.is_squared[:, None], jnp.maximum(factors, 0), 0)
        squares = forms[self._squares], factors[:, self._squares]
        if self.is_early:
            return jnp.append(x, own), x[:0], squares[0], 0 * factors.sum(1), squares[1]
        limits = noisy.list_limits(*at)[known.rows]
        limits = jnp.where(limits == -jnp.inf, -known.row_size.astype(x.dtype), limits)
        losses = list_losses(noisy, *at) - factors @ forms**2 / 2
        return noisy.transition(*at), limits, squares[0], losses, squares[1]


@dataclasses.dataclass(frozen=True, eq=False)
class _Program:
    """A stage at one state and noise, linearised `near` some controls. Its values are scaled."""

    stage: Stage
    x: Array
    t: Any
    noise: Any
    cuts: Cuts
    near: Array

    def solve(self, goal: Array, in_turn: Any, basis: Basis, is_warm: Any) -> tuple[Any, ...]:
        """First with penalties, which is enough if the earlier goals then cost nothing."""
        stage, known = self.stage, self.stage.structure
        slack = 10 * max(TOLERANCE, float(jnp.finfo(self.x.dtype).eps))
        goals, sizes = jnp.arange(known.goals), self._cast(stage.sizes)
        allowance = slack * (
            1 + (self._weights[:, 1:] @ self._factors @ sizes.squares) / sizes.goals
        )

        def take_turn(carry: tuple[Any, ...], turn: Array) -> tuple[Any, None]:
            best, success, budgets, basis, is_warm, is_done = carry

            def run() -> tuple[Any, ...]:
                own = jnp.where(turn < 0, goal, turn)
                watched = jnp.where(in_turn, goals <= own, (goals == 0) | (goals == own))
                values, found, solved = self._minimise(own, watched, budgets, basis, is_warm)
                reached = self._split(values).goals
                is_free = solved & ((reached <= allowance) | (goals >= goal)).all()
                return (
                    jnp.where(solved | (turn < 0), values, best),
                    solved | (success & (turn > 0)),
                    jnp.where(
                        solved & (goals == turn),
                        reached + allowance + slack * jnp.abs(reached) / 1e3,
                        budgets,
                    ),
                    found,
                    solved & (turn < 0) & (is_free | ~in_turn) & known.keeps_slopes,
                    (turn == goal) | ((turn < 0) & (is_free | ~in_turn)),
                )

            return lax.cond(is_done, lambda: carry, run), None

        no, budgets = jnp.bool_(False), jnp.full(known.goals, jnp.inf, self.x.dtype)
        first = basis.values, no, budgets, basis, is_warm, no
        turns = jnp.arange(-1, known.loss_goal + 1, dtype=jnp.int32)
        (values, success, _, basis, is_warm, _), _ = lax.scan(take_turn, first, turns)
        return self._report(values, basis, goal, success), basis, is_warm

    def _minimise(
        self, goal: Array, watched: Array, budgets: Array, basis: Basis, is_warm: Any
    ) -> tuple[Array, Basis, Array]:
        sizes, (low, high, is_open) = self._cast(self.stage.sizes), self._bound(budgets)
        z = jnp.concatenate([self.near / sizes.controls, *(0 * one for one in sizes[1:4])])

        def begin() -> Basis:
            values, jacobian = self._expand(self.x, z), jax.jacfwd(self._expand, 1)(self.x, z)
            cost = self._weigh_goals(goal) @ jacobian[-len(sizes.goals) :]
            return dual_simplex.start(
                values,
                jacobian[len(z) :],
                cost,
                is_open[0] & ~is_open[1],
                len(self.near),
                self.stage.rank,
            )

        def resume() -> Basis:
            return basis._replace(values=self._expand(self.x, basis.values[: len(z)]))

        is_needed = self._weights[goal, 1:] @ self._factors > 0
        given = lax.cond(is_warm, resume, begin), low, high, self.cuts, watched, is_needed
        with jax.enable_x64(True):
            run = functools.partial(_run_simplex, self.stage.sizes)
            (found, solved), _ = call_natively(run, *lax.stop_gradient(given))
        values = dual_simplex.follow(found, self._expand(self.x, found.values[: len(z)]), low, high)
        ends = jnp.stack([values <= low / 2, values >= high / 2])[:, : len(self.near)]
        return values, found, solved & ~(ends & is_open[:, : len(self.near)]).any()

    def _expand(self, x: Array, z: Array) -> Array:
        """All values, from the variables."""
        sizes = self._cast(self.stage.sizes)
        own = self._split(z * jnp.concatenate(sizes[:4]))
        *outputs, losses, factors = self.stage.evaluate(x, own.controls, self.t, self.noise)
        if not self.stage.structure.is_convex:

            def evaluate(controls: Array) -> Any:
                return self.stage.evaluate(x, controls, self.t, self.noise)[:-1]

            expansion = jax.jvp(evaluate, (self.near,), (own.controls - self.near,))
            *outputs, losses = map(jnp.add, *expansion)
        goals = (
            self._weights[:, 1:] @ (losses + factors @ own.squares) + self._discounts * own.futures
        )
        goals += own.breach * (np.arange(len(goals)) == 0)
        return jnp.append(z, jnp.concatenate([*outputs, goals]) / jnp.concatenate(sizes[4:]))

    def _bound(self, budgets: Array) -> tuple[Array, Array, Array]:
        """Of the values; and on which sides the variables' bounds stand for none."""
        stage, sizes = self.stage, self._cast(self.stage.sizes)
        sides = stage.noisy.find_control_bounds(self.t)[:, stage.chosen] / sizes.controls[None]
        is_open = jnp.isinf(sides)
        sides = jnp.where(is_open, jnp.sign(sides) * _FAR, sides)
        is_signed = (np.arange(len(budgets)) >= stage.structure.loss_goal) & (self.cuts.counts > 0)
        lowest = jnp.minimum(self.cuts.planes[:, -1, 0] / sizes.goals, 0) - _FAR_BELOW
        low = [sides[0], 0 * sizes.squares, 0 * sizes.breach, jnp.where(is_signed, lowest, 0)]
        low += [one - jnp.inf for one in sizes[4:]]
        high = [sides[1], *(one + jnp.inf for one in sizes[1:-1]), budgets]
        more = (0, 0), (0, sum(map(len, sizes[1:4])))
        return jnp.concatenate(low), jnp.concatenate(high), jnp.pad(is_open, more)

    def _report(self, values: Array, basis: Basis, goal: Array, success: Array) -> Solved:
        sizes, objective = self._cast(self.stage.sizes), self._weigh_goals(goal)
        found, count = self._split(values * jnp.concatenate(sizes)), len(basis.duals)
        slopes = dual_simplex.differentiate(basis).at[-len(objective) :].add(objective)
        slope = jax.grad(lambda x: slopes[count:] @ self._expand(x, values[:count])[count:])(self.x)
        controls = jnp.clip(
            found.controls, *self.stage.noisy.find_control_bounds(self.t)[:, self.stage.chosen]
        )
        controls = found.controls + lax.stop_gradient(controls - found.controls)
        loss = (found.goals - self._discounts * found.futures)[self.stage.structure.loss_goal]
        value, size = objective @ self._split(values).goals, sizes.goals[goal]
        return Solved(
            controls,
            found.next_state,
            found.goals,
            found.breach[0],
            loss,
            size * value,
            size * slope,
            success,
        )

    def _weigh_goals(self, goal: Array) -> Array:
        """The objective, in the scaled goals."""
        sizes = self._cast(self.stage.sizes).goals
        penalty = self._weights[goal, 0] * sizes[0] / sizes[goal]
        return jnp.where(np.arange(len(sizes)) == 0, penalty, jnp.arange(len(sizes)) == goal)

    @property
    def _weights(self) -> Array:
        return self._cast(self.stage.structure.weights)

    @property
    def _discounts(self) -> Array | float:
        return (
            1.0 if self.stage.is_early else find_discounts(self.stage.noisy, self.stage.structure)
        )

    @property
    def _factors(self) -> Array:
        return self.stage.evaluate(self.x, self.near, self.t, self.noise)[-1]

    def _cast(self, arrays: Any) -> Any:
        return jax.tree.map(lambda one: jnp.asarray(one, self.x.dtype), arrays)

    def _split(self, values: Array) -> _Parts:
        return _split(self.stage.sizes, values)


def _split(sizes: _Parts, values: Array) -> _Parts:
    """Parts that lie beyond the values are empty."""
    ends = np.cumsum([0, *map(len, sizes)])
    return _Parts(*(values[start:end] for start, end in zip(ends, ends[1:], strict=False)))


def _run_simplex(sizes: _Parts, *given: Any) -> tuple[Basis, Array]:
    """In float64, whatever it is given."""

    def cast(arrays: Any, dtype: Any) -> Any:
        return jax.tree.map(lambda one: one.astype(dtype) if one.dtype.kind == "f" else one, arrays)

    basis, low, high, *rest = cast(given, jnp.float64)
    basis = basis._replace(values=dual_simplex.follow(basis, basis.values, low, high))
    find_cut = functools.partial(_find_cut, sizes._replace(controls=np.zeros(0)), *rest)
    return cast(dual_simplex.minimise(basis, low, high, find_cut), given[1].dtype)


def _find_cut(sizes: _Parts, cuts: Cuts, watched: Array, is_needed: Array, values: Array) -> Cut:
    """On the breach if any is violated, else on a square, else on a future."""
    now, zero = _split(sizes, values), _split(sizes, jnp.zeros_like(values))

    def join(limit: Any, **weights: Array) -> Cut:
        return Cut(jnp.concatenate(zero._replace(**weights)), limit + jnp.zeros((), values.dtype))

    def cut_future() -> Cut:
        def compare(goal: Array, best: tuple[Array, Cut]) -> tuple[Array, Cut]:
            def look() -> tuple[Array, Cut]:
                size = jnp.asarray(sizes.goals)[goal]
                value, plane = cuts.find_highest(goal, now.next_state * sizes.next_state)
                own = -1.0 * (jnp.arange(len(watched)) == goal)
                cut = join(
                    -plane[-1] / size, futures=own, next_state=plane[:-1] * sizes.next_state / size
                )
                excess = (value / size - now.futures[goal]) / jnp.abs(cut.weights).max()
                return jax.tree.map(
                    functools.partial(jnp.where, excess > best[0]), (excess, cut), best
                )

            return lax.cond(watched[goal] & (cuts.counts[goal] > 0), look, lambda: best)

        # Its count is not a constant, so that the loop is compiled once.
        count = (watched * (1 + jnp.arange(len(watched)))).max()
        return lax.fori_loop(0, count, compare, (jnp.zeros(()), join(0.0)))[1]

    def cut_square() -> Cut:
        own = jnp.arange(len(missing)) == missing.argmax()
        return join(own @ now.forms**2 / 2, squares=-1.0 * own, forms=own * now.forms)

    def cut_breach() -> Cut:
        is_worst = jnp.arange(len(alone)) == alone.argmax()
        weights = jnp.where(alone.max() > TOLERANCE, is_worst, now.limits > TOLERANCE) * shares
        size = weights.max()
        return join(0.0, breach=-jnp.ones(1) / size, limits=weights / size)

    find = cut_future
    if len(sizes.squares):
        missing = is_needed * (now.forms**2 / 2 - now.squares) / jnp.maximum(now.forms**2, 1)
        find = functools.partial(lax.cond, missing.max() > 2 * TOLERANCE, cut_square, find)
    if len(sizes.limits):
        shares = sizes.limits / sizes.breach
        alone, counted = now.limits - now.breach / shares, (now.limits > TOLERANCE) * shares
        margin = 2 * TOLERANCE * jnp.maximum(counted.max(), 1) * jnp.maximum(now.breach[0], 1)
        is_violated = counted @ now.limits - now.breach[0] > margin
        find = functools.partial(lax.cond, is_violated, cut_breach, find)
    return find()
