"""Better decisions for a convex problem whose cuts are too few to close the gap.

With many states, the cuts' errors add up over the steps, most of all in the rare and costly states,
and so the policy keeps too little in reserve. A fit to the slopes errs to both sides alike. So each
function is fitted, as a convex one, and decisions take the tangents of that fit in place of its
cuts. The fits bound nothing, and are kept only if they do better on the same paths.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from ..execution.processes import read_clock
from .cuts import Cuts, Smooth, list_cuts_after
from .noise import draw_balanced
from .policy import ValuePolicy
from .sddp import CutTrainer
from .value import ValueFunction, fit_value


class SmoothingSettings(NamedTuple):
    """Empirical, on Brazil's system."""

    least_states: int = 4  # with fewer, the cuts are close enough
    most_states: int = 24  # with their early controls; a fit takes time as their cube
    shares: tuple[float, ...] = (1 / 20, 1 / 10)  # of the effort, as points of each pass
    draws: int = 16  # of the noise, for each point
    paths: int = 512
    spacing: float = 0.1  # of the tangents, in standard deviations of the points
    exploring: float = 0.125  # the share of points that lie anywhere within the bounds
    jitter: float = 0.15  # of the others, in standard deviations of the paths
    inside: float = 1e-3  # of a state's size: at a bound, the slope may not be unique


SMOOTHING = SmoothingSettings()


class SmoothingTrainer(CutTrainer):
    def train(self, effort: int, deadline: float) -> ValuePolicy:
        policy, known = super().train(effort, deadline), self.known
        is_plain = (
            known.is_convex and known.goals == 2 and policy.keeps_limits and not self.noisy.periodic
        )
        is_large = (
            self.n >= SMOOTHING.least_states
            and self.cuts[-1].planes.shape[2] <= SMOOTHING.most_states
        )
        if self.is_closed or not (is_plain and is_large) or read_clock() > deadline:
            return policy
        seed = int(self.random.integers(2**32))
        before = self._score(seed)
        self.cuts = tuple(map(_add_blank_fits, policy.cuts))
        for number in self._number_passes("smoothing", len(SMOOTHING.shares)):
            if read_clock() > deadline:
                break
            self._smooth(max(int(SMOOTHING.shares[number] * effort), 8 * self.n))
        if self._score(seed) < before:
            self._finish_pass(policy := dataclasses.replace(policy, cuts=self.cuts))
        return policy

    def _score(self, seed: int) -> float:
        return self._simulate(SMOOTHING.paths, 0, np.random.default_rng(seed)).loss

    def _smooth(self, count: int) -> None:
        paths = self._simulate(SMOOTHING.paths, SMOOTHING.paths // 64, self.random)
        fits: list[ValueFunction | None] = [None] * len(self.cuts)
        for t in reversed(range(self.steps)):
            for place in reversed(range(len(self.cuts))):
                visited = paths.midway if place else paths.states
                fits[place] = self._fit_step(place, t, visited, count, fits[place])
            self._tell(step=t)

    def _fit_step(
        self, place: int, t: int, visited: np.ndarray, count: int, like: ValueFunction | None
    ) -> ValueFunction | None:
        """Of `self.cuts[place]`. Where limits must break, their own cuts keep the policy away."""
        is_late, points = place == len(self.cuts) - 1, self._scatter(visited, t, count)
        draws = SMOOTHING.draws if is_late else 1
        seen = np.concatenate(
            draw_balanced(self.outcomes[t], self.chances[t], count, draws, self.random)
        )
        stage = -1 if is_late else 0
        found = self.batches.solve_stage(
            stage,
            np.repeat(points, draws, 0),
            t,
            seen,
            list_cuts_after(self.cuts, t)[stage],
            1,
            False,
        )
        self._count(found.success)
        sound = (found.success & ~self._is_at_risk(found)).reshape(count, draws).all(1)
        if sound.sum() < 2 * points.shape[1]:
            return like
        values, slopes = (
            one.reshape(count, draws, -1)[sound] for one in (found.value, found.slope)
        )
        fitted = fit_value(
            points[sound], values.mean((1, 2)), slopes.mean(1), self.random, like, convex=True
        )
        spacing = SMOOTHING.spacing * np.where(points.std(0) > 0, points.std(0), 1)
        stored, new = map(jax.tree.leaves, (self.cuts[place].smooth, Smooth(fitted, spacing)))
        for every, own in zip(stored, new, strict=True):
            every[t] = own
        return fitted

    def _scatter(self, visited: np.ndarray, t: int, count: int) -> np.ndarray:
        """Around the paths at step t, and within the bounds."""
        spread = np.maximum(visited[t].std(0), 0.1 * visited.std(1).max(0))
        points = self.random.choice(visited[t], count)
        points += SMOOTHING.jitter * spread * self.random.normal(size=points.shape)
        some = int(SMOOTHING.exploring * count)
        points[:some, : self.n] = self._explore(points[:, : self.n], t, some)
        early, known = self.noisy.is_early, self.known
        low, high = np.c_[self.bounds[:, t], self.control_bounds[t][:, early]][:, : len(spread)]
        sizes = np.r_[known.state_size, known.control_size[early]][: len(spread)]
        margin = np.minimum(SMOOTHING.inside * sizes, (high - low) / 2)
        return np.clip(points, low + margin, high - margin)


def _add_blank_fits(cuts: Cuts) -> Cuts:
    steps, _, width, _ = cuts.planes.shape
    blank = Smooth(ValueFunction.zero(width - 1), np.zeros(width - 1))
    return cuts._replace(smooth=jax.tree.map(lambda one: np.stack([one] * steps), blank))
