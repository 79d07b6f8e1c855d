"""Fitted value iteration along simulated paths.

Each pass simulates paths under the present policy, and then goes back through the steps. At each
it solves the one-step problem from states near those paths, and fits that step's value function to
the costates, which are its exact gradients. Early passes are small: they only find where paths go.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..execution.processes import read_clock
from .cuts import list_cuts_after
from .noise import draw_balanced
from .policy import ValuePolicy
from .step import Decision
from .trainer import NoFeasibleStep, Trainer
from .value import ValueFunction, fit_value


class TrainingSettings(NamedTuple):
    """Empirical, on a dam with head, a cascade and Brazil's system."""

    shares: tuple[float, ...] = (1 / 8, 1 / 4, 1)  # of the effort, in each pass
    least_points_a_state: int = 8
    least_points: int = 64
    points_a_state: int = 48  # where the effort allows, before a point gets more draws
    solves_a_tree: int = 6  # the effort that a step with several outcomes counts for
    most_paths: int = 128
    exploring: float = 0.25  # the share of points that lie anywhere within the bounds
    jitter: float = 0.15  # of the others, in standard deviations of the paths
    inside: float = 1e-3  # of the bounds' width: at a bound, the costate may not be unique
    settled: float = 1e-6  # the change of the slopes in one period, as a share of them
    patience: int = 3  # periods in which that change does not fall, as it is then noise
    most_periods: int = 300


TRAINING = TrainingSettings()


class FittedTrainer(Trainer):
    kept = "values", "starts", "passes", "least_change", "idle"
    least_change, idle = math.inf, 0  # of a period's slopes, and the periods since then

    def train(self, effort: int, deadline: float, at_once: bool) -> None:
        """`at_once` leaves out the early passes, for few states, whose whole range is explored."""
        self.values = [ValueFunction.zero(self.n)] * (self.steps + 1)
        self.extremes, self.passes = self.starts, 0
        shares = TRAINING.shares[-1:] if at_once and not self.noisy.periodic else TRAINING.shares
        self._run_first_passes(shares[0] * effort, deadline)
        pace = 0.0
        for number in self._number_passes("later fits", len(shares) - 1):
            started = read_clock()
            # A pass that is smaller than the one before would only do harm.
            wanted = shares[number + 1] * effort
            wanted = min(wanted, (deadline - started) / pace if pace else math.inf)
            if started >= deadline or wanted < TRAINING.shares[1] * effort:
                break
            self._run_pass(wanted)
            pace = (read_clock() - started) / wanted

    def _run_first_passes(self, effort: float, deadline: float) -> None:
        """One; or round a period until the slopes stop changing."""
        most = TRAINING.most_periods if self.noisy.periodic else 1
        for number in self._number_passes("first fits", most):
            is_settled = self.least_change < TRAINING.settled or self.idle >= TRAINING.patience
            if number and (is_settled or read_clock() > deadline):
                break
            before = self.values[0]
            points = self._run_pass(effort)
            old, new = (value.evaluate(points)[1] for value in (before, self.values[0]))
            change = np.abs(new - old).mean() / (np.abs(new).mean() or 1)
            self.idle = 0 if change < self.least_change else self.idle + 1
            self.least_change = min(self.least_change, change)

    def _run_pass(self, effort: float) -> np.ndarray:
        """Returns the points of the first step."""
        count, draws = self._divide(effort)
        paths = self._simulate(min(count, TRAINING.most_paths))
        paths = paths[:, np.arange(count) % paths.shape[1]]
        spread = np.maximum(paths.std(1).max(0), TRAINING.inside * np.abs(paths).max((0, 1)))
        if not self.noisy.periodic:
            self.values[-1] = self._fit_end(self._choose_points(paths[-1], spread, self.steps))
        for t in reversed(range(self.steps)):
            points = self._choose_points(paths[t], spread, t)
            self.values[t] = self._fit_step(points, t, draws)
            self._tell(step=t)
        if self.noisy.periodic:
            self._close_period(points)
        self._finish_pass(self._make_usable_policy())
        self.passes += 1
        return points

    def _make_usable_policy(self) -> ValuePolicy:
        values = ValueFunction(*map(np.stack, zip(*self.values, strict=True)))
        return dataclasses.replace(self.policy, fitted=values)

    def _close_period(self, points: np.ndarray) -> None:
        """The next round ends on this one's start, with the constant that it would tend to."""
        first, share = self.values[0], self.noisy.discount**self.steps
        gained = np.mean(first.evaluate(points)[0] - self.values[-1].evaluate(points)[0])
        later = gained * share / (1 - share) if share < 1 else -gained
        for t, value in enumerate(self.values[:-1]):
            self.values[t] = value._replace(
                constant=value.constant + later / self.noisy.discount**t
            )
        self.values[-1] = self.values[0]

    def _divide(self, effort: float) -> tuple[int, int]:
        """Into points, and draws of the noise for each."""
        least = max(TRAINING.least_points_a_state * self.n, TRAINING.least_points)
        if self.policy.planned is not None:
            return max(int(effort) // TRAINING.solves_a_tree, least), 1
        wanted, samples = max(TRAINING.points_a_state * self.n, least), self.chances.shape[1]
        # A few samples are all taken, which makes the expectation exact.
        is_whole = samples <= 2 * TRAINING.least_points_a_state or self.noisy.risk.aversion
        draws = samples if is_whole else effort // wanted
        draws = int(np.clip(draws, 1, samples))
        return max(int(effort) // draws, least), draws

    def _simulate(self, count: int) -> np.ndarray:
        """(steps + 1, count, n). A path whose solve fails stays where it is."""
        paths, planned = [self.starts[np.arange(count) % len(self.starts)]], self.policy.planned
        possible = [paths[0]]
        for t in range(self.steps):
            seen, outcome = None, np.zeros(count, int)
            if planned is None:
                seen = draw_balanced(self.outcomes[t], self.chances[t], count, 1, self.random)[:, 0]
            else:
                outcome = self.random.choice(planned[1].shape[1], count, p=planned[1][t])
            found = self._solve(paths[-1], t, seen)
            possible.append(found.next_states[found.success].reshape(-1, self.n))
            reached = found.next_states[np.arange(count), outcome]
            paths.append(np.where(found.success[:, None], reached, paths[-1]))
        if self.noisy.periodic:
            self.starts, paths[0] = paths[-1], paths[0 if self.passes else -1]
        self.extremes = self._draw_extremes(np.concatenate(possible), count)
        return np.array(paths)

    def _draw_extremes(self, possible: np.ndarray, count: int) -> np.ndarray:
        """Paths seldom meet a flood, but its cost must be known where one outcome leads there."""
        apart = (possible - possible.mean(0)) / np.maximum(possible.std(0), np.finfo(float).eps)
        is_open = ~np.isfinite(self.bounds).all((0, 1))
        weights = 1 + (apart[:, is_open] ** 2).sum(1)
        return self.random.choice(possible, self.steps * count, p=weights / weights.sum())

    def _choose_points(self, visited: np.ndarray, spread: np.ndarray, t: int) -> np.ndarray:
        (low, high), shape = self.bounds[:, t], visited.shape
        enclosed = np.isfinite(low) & np.isfinite(high)
        width = np.where(enclosed, high, 0) - np.where(enclosed, low, 0)
        # At first the paths follow no policy, and say little of where a good one goes.
        share = TRAINING.exploring if self.passes else 1
        anywhere = (self.random.uniform(size=(len(visited), 1)) < share) & enclosed
        strata = self.random.permuted(np.indices(shape)[0], axis=0)
        within = np.where(enclosed, low, 0) + width * (strata + 0.5) / len(visited)
        is_rare = self.random.uniform(size=(len(visited), 1)) < TRAINING.exploring
        rare = self.random.choice(self.extremes, len(visited))
        own = np.where(visited.std(0) > TRAINING.inside * spread, visited.std(0), spread)
        near = visited + TRAINING.jitter * own * self.random.normal(size=shape)
        near = np.where(is_rare & ~enclosed, rare, near)
        margin = TRAINING.inside * np.where(enclosed, width, spread)
        return np.clip(np.where(anywhere, within, near), low + margin, high - margin)

    def _solve(self, states: np.ndarray, t: int, seen: np.ndarray | None) -> Decision:
        return self.batches.solve_trees(
            states, t, seen, self.values[t + 1], list_cuts_after(self.policy.cuts, t)
        )

    def _fit_step(self, points: np.ndarray, t: int, draws: int) -> ValueFunction:
        seen, chances = None, np.full(draws, 1 / draws)
        if self.policy.planned is None:
            own = self.outcomes[t], self.chances[t]
            if draws == len(own[0]):
                seen, chances = np.concatenate([own[0]] * len(points)), own[1]
            else:
                seen = np.concatenate(draw_balanced(*own, len(points), draws, self.random))
        found = self._solve(np.repeat(points, draws, 0), t, seen)
        self._count(found.success)
        sound = found.success.reshape(-1, draws).all(1)
        if sound.sum() <= self.n + 1:
            raise NoFeasibleStep(t)
        values = found.value.reshape(-1, draws)[sound]
        weights = self.noisy.risk.reweigh(values, chances)
        slopes = (weights[..., None] * found.slope.reshape(-1, draws, self.n)[sound]).sum(1)
        return fit_value(
            points[sound], (weights * values).sum(1), slopes, self.random, self.values[t + 1]
        )

    def _fit_end(self, points: np.ndarray) -> ValueFunction:
        """For those who read the values. The last step itself uses the true terminal loss."""
        return fit_value(points, *self._evaluate_end(points), self.random)
