"""Stochastic dual dynamic programming (Pereira and Pinto 1991), with a set of cuts for each goal.

Each pass simulates paths under the present policy, and then goes back through the steps. At each
state of those paths it solves the step for every outcome, and adds the plane that the values and
their slopes give. On a convex problem, every such plane lies below the true value.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from ..execution.processes import read_clock
from .cuts import CutPool, Cuts, list_cuts_after
from .noise import draw_balanced, draw_leaning, order_by_nearness
from .policy import ValuePolicy
from .risk import Risk
from .stage import Solved, find_discounts
from .trainer import NoFeasibleStep, Trainer


class CutSettings(NamedTuple):
    """Empirical, on small lakes, Folsom's floods and Brazil's system."""

    solves_an_effort: int = 12
    least_points: int = 512  # for each step, in all passes
    first_paths: int = 64
    paths: int = 16  # in each of the small passes, which find where the paths go
    small_passes: int = 12
    growth: int = 6  # of the later ones. A pass with few points loses a little at every step.
    more_passes: int = 40  # the most that the limits may get beyond those
    others: int = 16  # one path in this many meets only extremes, and one point lies anywhere
    leaning: int = 6  # paths that lean to one side, for each that meets only extremes
    lean: tuple[float, float] = (1.0, 4.0)  # of how many draws such a path takes the farthest
    closed: float = 1e-4  # the gap, as a share of the value
    closed_for_ever: float = 1e-6  # the same for a period, where it falls by a factor in each pass
    closed_paths: int = 128  # in a row, on which it must be that small
    most_step_passes: int = 4000  # of a period that repeats
    undiscounted_passes: int = 30  # of one that is hardly discounted, whose gap would never close
    last_paths: int = 128  # of a period, since each pass lifts it above most earlier cuts


CUTS = CutSettings()
_SLIGHT = 1e-8  # of a goal's size: no more than rounding


class Paths(NamedTuple):
    states: np.ndarray  # (steps, paths, n)
    midway: np.ndarray  # the same, with any early controls
    loss: float  # their mean


class CutTrainer(Trainer):
    kept = "cuts", "pools", "ends", "closed_paths", "limits_settled"
    closed_paths = 0  # in a row, on which the gap was closed
    limits_settled = False

    @property
    def is_closed(self) -> bool:
        return self.closed_paths >= CUTS.closed_paths

    def train(self, effort: int, deadline: float) -> ValuePolicy:
        """Where the problem is not convex, only the goals before the loss have to settle."""
        self._prepare(effort)
        known, passes = self.known, self._list_passes()
        settling = slice(None if known.is_convex else known.loss_goal)
        for number in self._number_passes("cuts", len(passes)):
            count, is_for_limits = passes[number]
            is_done = self.is_closed or (is_for_limits and self.limits_settled)
            if number and (is_done or read_clock() > deadline):
                break
            gaps = self._run_pass(count, 1.0 if not number else 0.5 if self.noisy.periodic else 0.0)
            share = CUTS.closed_for_ever if self.noisy.periodic else CUTS.closed
            allowed = share * np.abs(self._find_start_values()) + _SLIGHT * known.goal_size
            is_small = (gaps <= allowed)[settling].all()
            self.closed_paths = self.closed_paths + count if is_small else 0
            # Limits that cannot be kept need not be known exactly.
            cannot_be_kept = allowed[0] > 2 * _SLIGHT * known.goal_size[0]
            self.limits_settled = gaps[0] <= allowed[0] or cannot_be_kept
            if known.is_convex:
                self._finish_pass(self._make_policy())
            elif known.loss_goal == 1 and not self.cuts[0].counts[:, 0].any() and number:
                return self.policy
        return self._make_policy()

    def _prepare(self, effort: int) -> None:
        assert self.policy.structure is not None
        self.known, noisy, steps = self.policy.structure, self.noisy, self.steps
        per_point = self.chances.shape[1] * (1 + noisy.is_early.any())
        points = min(CUTS.solves_an_effort * effort // per_point, effort)
        self.points = max(points, min(CUTS.least_points, effort // 2), 2 * CUTS.first_paths)
        widths = [self.n] + [self.n + noisy.is_early.sum()] * int(noisy.is_early.any())
        room = self.points + CUTS.first_paths
        self.cuts = tuple(
            Cuts.none(steps + 1, self.known.goals, n, room * (1 + i)) for i, n in enumerate(widths)
        )
        floors = [0 if goal < self.known.loss_goal else -np.inf for goal in range(self.known.goals)]
        self.pools = {
            (i, t, goal): CutPool.empty(widths[i], self.known.goal_size[goal], floors[goal])
            for i, cuts in enumerate(self.cuts)
            for t, goal in np.ndindex(cuts.counts.shape)
        }
        self.discounts = np.asarray(find_discounts(noisy, self.known))
        orders = list(map(order_by_nearness, self.outcomes))
        self.outcomes, self.chances = (
            np.array([own[order] for own, order in zip(one, orders, strict=True)])
            for one in (self.outcomes, self.chances)
        )
        value, slope = self._evaluate_end(self.starts)
        if noisy.periodic:
            value, slope = np.array([-self.known.loss_reach / (1 - self.discounts[-1])]), 0 * slope
        for goal in range(self.known.loss_goal, self.known.goals):
            self.pools[0, steps, goal].add(self.cuts[0].at(steps), goal, self.starts, value, slope)
        self.ends = self.starts
        self.control_bounds = np.asarray(noisy.find_control_bounds(np.arange(steps))).swapaxes(0, 1)

    def _list_passes(self) -> list[tuple[int, bool]]:
        """The paths of each, and whether it is run only while the limits are unsettled."""
        count = (self.points // 2 - CUTS.first_paths) // CUTS.paths
        if not self.noisy.periodic:
            count = min(count, CUTS.small_passes)
            last = [self.points - CUTS.first_paths - count * CUTS.paths]
            while (smaller := last[0] // (1 + CUTS.growth)) > CUTS.first_paths:
                last[:1] = smaller, last[0] - smaller
        else:
            share, last = self.discounts[-1] ** self.steps, [CUTS.last_paths] * 2
            count = max(count, CUTS.most_step_passes // self.steps)
            count = min(count, CUTS.undiscounted_passes) if share > 0.99 else count
        planned = [(paths, False) for paths in (CUTS.first_paths, *[CUTS.paths] * count, *last)]
        return planned + [(CUTS.paths, True)] * min(self.points // CUTS.paths, CUTS.more_passes)

    def _run_pass(self, count: int, exploring: float) -> np.ndarray:
        """Returns no less than the gap of each goal: how much its values rose along the paths."""
        paths = self._simulate(count, count // CUTS.others, self.random).states
        gaps = np.zeros(self.known.goals)
        others = max(round(exploring * count), count // CUTS.others)
        for t in reversed(range(self.steps)):
            points = np.r_[paths[t, : max(count - others, 1)], self._explore(paths[t], t, others)]
            points, places = np.unique(points, axis=0, return_inverse=True)
            rises = self._add_cuts(points, t)[:, places.ravel()]
            own = rises[:, : max(count - others, 1)].mean(1)
            gaps = np.r_[rises[0].max(), own[1:]] + self.discounts * gaps
            self._tell(step=t)
        if self.noisy.periodic:
            for part in (self.cuts[0].planes, self.cuts[0].counts):
                part[-1] = part[0]
            gaps /= 1 - self.discounts**self.steps
        return gaps

    def _simulate(self, count: int, extreme: int, random: np.random.Generator) -> Paths:
        """The first path starts where the problem does. The next few meet only extremes.

        Some more lean to one side, since long floods and droughts are rare but decide the costs.
        """
        states, midway, loss = [np.r_[self.starts, random.choice(self.ends, count - 1)]], [], 0.0
        leans = np.r_[np.full(extreme, np.inf), random.uniform(*CUTS.lean, CUTS.leaning * extreme)]
        directions = random.normal(size=(len(leans), self.outcomes[0, 0].size))
        directions[1::2] = -directions[:-1:2]
        for t, (outcomes, chances) in enumerate(zip(self.outcomes, self.chances, strict=True)):
            seen = draw_balanced(outcomes, chances, count, 1, random)[:, 0]
            seen[1 : 1 + len(leans)] = draw_leaning(outcomes, chances, directions, leans, random)
            before, early_loss = self._decide_early(states[-1], t)
            found = self._decide(-1, before, t, seen)
            reached = np.clip(found.next_state, *self.bounds[:, t + 1])
            states.append(np.where(found.success[:, None], reached, states[-1]))
            midway.append(before)
            loss += self.discounts[-1] ** t * (early_loss + found.loss).mean()
        self.ends = states[-1] if self.noisy.periodic else self.starts
        left = self.cuts[0].at(-1).of_goal(self.known.loss_goal).evaluate(states[-1])[0]
        loss += self.discounts[-1] ** self.steps * left.mean()
        return Paths(np.array(states[:-1]), np.array(midway), loss)

    def _explore(self, visited: np.ndarray, t: int, count: int) -> np.ndarray:
        """Anywhere within the bounds. A state that has none is as on some path."""
        (low, high), shape = self.bounds[:, t], (count, self.n)
        enclosed = np.isfinite(low) & np.isfinite(high)
        strata = self.random.permuted(np.indices(shape)[0], axis=0) + self.random.uniform(
            size=shape
        )
        low, high = np.where(enclosed, low, 0), np.where(enclosed, high, 0)
        others = visited[self.random.permutation(len(visited))[:count]]
        return np.where(enclosed, low + (high - low) * strata / count, others)

    def _decide(self, stage: int, states: np.ndarray, t: int, seen: np.ndarray) -> Solved:
        cuts = list_cuts_after(self.cuts, t)[stage]
        return self.batches.solve_stage(stage, states, t, seen, cuts, self.known.loss_goal, True)

    def _decide_early(self, states: np.ndarray, t: int) -> tuple[np.ndarray, Any]:
        """The states with their early controls, and the loss of those alone."""
        if len(self.cuts) == 1:
            return states, 0.0
        if self.cuts[1].counts[t].any():
            found = self._decide(0, states, t, self.outcomes[t, [0] * len(states)])
            return found.next_state, found.loss
        sizes, is_early = self.known.control_size, self.noisy.is_early
        low, high = self.control_bounds[t]
        low, high = (
            np.maximum(low, np.minimum(high, 0) - sizes),
            np.minimum(high, np.maximum(low, 0) + sizes),
        )
        return np.c_[
            states, self.random.uniform(low, high, (len(states), len(low)))[:, is_early]
        ], 0.0

    def _add_cuts(self, points: np.ndarray, t: int) -> np.ndarray:
        """(goals, points): by how much the values rise."""
        if len(self.cuts) == 1:
            return self._cut_stage(-1, points, t)
        # The second round tries the controls that the first one's cuts have made attractive.
        rises = [self._cut_stage(-1, self._decide_early(points, t)[0], t) for _ in range(2)]
        return rises[0] + self._cut_stage(0, points, t)

    def _cut_stage(self, stage: int, points: np.ndarray, t: int) -> np.ndarray:
        known, is_late = self.known, stage == -1
        outcomes, chances = (
            (self.outcomes[t], self.chances[t]) if is_late else (self.outcomes[t, :1], np.ones(1))
        )
        cuts, rises = list_cuts_after(self.cuts, t)[stage], np.zeros((known.goals, len(points)))
        rows = np.arange(len(points))
        # There and back, so that each solve starts from the basis of a near one.
        places = np.where(rows[:, None] % 2, np.arange(len(chances))[::-1], np.arange(len(chances)))
        is_at_risk = np.zeros(len(points), bool)
        for goal in reversed(range(known.goals)):
            if not len(rows := rows if goal else rows[is_at_risk]):
                break
            states, seen = (
                np.repeat(points[rows], len(chances), 0),
                np.concatenate(outcomes[places[rows]]),
            )
            found = self.batches.solve_stage(stage, states, t, seen, cuts, goal, False)
            self._count(found.success)
            found = Solved(*(one.reshape(len(rows), len(chances), *one.shape[1:]) for one in found))
            is_at_risk[rows] |= self._is_at_risk(found).any(1)
            weights = self._choose_risk(goal).reweigh(found.value, chances[places[rows]])
            values, slopes = (
                (weights * found.value).sum(1),
                (weights[..., None] * found.slope).sum(1),
            )
            if (
                not (sound := found.success.all(1)).any()
                and goal
                and not self.cuts[0].counts[t, goal]
            ):
                raise NoFeasibleStep(t)
            place = (len(self.cuts) - 1) * is_late
            pool, own = self.pools[place, t, goal], self.cuts[place].at(t)
            rises[goal, rows[sound]] = pool.add(
                own, goal, points[rows][sound], values[sound], slopes[sound]
            )
        return rises

    def _is_at_risk(self, found: Solved) -> np.ndarray:
        """Whether a limit is broken, now or later."""
        return found.goals[..., 0] > _SLIGHT / 100 * self.known.goal_size[0]

    def _choose_risk(self, goal: int) -> Risk:
        """A breach counts by its worst outcome, however rare; the mean only breaks ties."""
        if goal == 0:
            return Risk(1 - 1 / (self.steps + 1), np.finfo(float).tiny)
        return self.noisy.risk if goal == self.known.loss_goal else Risk()

    def _find_start_values(self) -> np.ndarray:
        planes, counts, _ = self.cuts[0].at(0)
        values = np.append(self.starts[0], 1) @ planes
        found = np.array(
            [own[:count].max() if count else 0 for own, count in zip(values, counts, strict=True)]
        )
        return np.where(np.arange(len(found)) < self.known.loss_goal, np.maximum(found, 0), found)

    def _make_usable_policy(self) -> ValuePolicy | None:
        return self._make_policy() if self.known.is_convex else None

    def _make_policy(self) -> ValuePolicy:
        known, values = self.known, self._find_start_values()
        is_zero = (values <= _SLIGHT * known.goal_size)[: known.loss_goal]
        is_free = self.is_closed and is_zero.all() and not self.noisy.risk.aversion
        bound = max(values[-1], values[known.loss_goal] if is_free else -math.inf)
        is_discounted = not self.noisy.periodic or self.discounts[-1] == self.noisy.discount
        return dataclasses.replace(
            self.policy,
            cuts=tuple(one.copy_used() for one in self.cuts),
            bound=float(bound) if known.is_convex and is_zero[0] and is_discounted else None,
            keeps_limits=bool(is_zero[0]),
        )
