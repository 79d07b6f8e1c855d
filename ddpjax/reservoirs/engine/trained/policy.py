"""A trained policy: what is stored of it, and its decisions."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from ....policies import ValueFunction, ValuePolicy
from ....policies.batches import Batches
from ....policies.cuts import Cuts, Envelope, list_cuts_after
from ....policies.risk import Risk
from ....policies.structure import examine
from ...system.river import River
from ...system.seasons import Seasons
from ...system.statement import Label
from ..operating import Known, Orders, Policy
from .problem import state_problem
from .process import Process


class Scales(NamedTuple):
    """Of a policy that has cuts."""

    states: np.ndarray  # the size of each
    price: float  # the dearest, for a unit of volume
    penalty: float  # in the loss, for a unit of the goal before it


class Trained(NamedTuple):
    """All that a saved policy holds. Its values are of the state and the process's memory."""

    system: dict[str, Any]  # what a model must share with the one that it was trained on
    numbers: dict[str, Any]  # that model's others
    starts: list[str]  # of each step
    seasons: Seasons
    periodic: bool
    sees_inflow: bool
    risk: Risk
    process: Process
    planned: tuple[np.ndarray, np.ndarray] | None  # as in `ValuePolicy`, like the next two
    fitted: ValueFunction | None
    cuts: tuple[Cuts, ...]
    scales: Scales | None
    format_1: dict[str, Any] | None = None  # the file, if it has that format

    @property
    def values(self) -> ValueFunction | Envelope:
        """Before each step, and after the last."""
        if self.fitted is not None:
            return self.fitted
        return self.cuts[0].of_goal(1 + len(self.system["priorities"]))


@dataclasses.dataclass(eq=False)
class TrainedPolicy(Policy):
    """For one river. `rows` has the policy's step for each of the river's."""

    river: River
    trained: Trained
    rows: np.ndarray
    compiled: Batches | None = None
    history: np.ndarray | None = None  # the inflows before the first step; by default the usual

    def __post_init__(self) -> None:
        # With cuts it orders spill and dispatch too. Its early decisions are made without them.
        self.is_complete = self.trained.fitted is None
        self.sees_inflow = self.trained.sees_inflow or self.is_complete
        self.seasons, self._held = self.trained.seasons.of_step[self.rows], (-1, np.zeros(0))

    @functools.cached_property
    def _batches(self) -> Batches:
        if self.compiled is not None:
            return self.compiled
        trained = self.trained
        flags = trained.sees_inflow, trained.periodic, trained.risk
        noisy = state_problem(self.river, trained.process, self.seasons, *flags)
        if trained.format_1 is not None:
            noisy = dataclasses.replace(noisy, priorities=None)
        planned = trained.planned and tuple(one[self.rows] for one in trained.planned)
        return Batches(ValuePolicy(noisy, examine(noisy) if trained.cuts else None, planned))

    def find_mean_inflow(self, t: int) -> np.ndarray:
        """At each node."""
        means = dict(
            zip(
                self.trained.process.labels, self.trained.process.mean[self.seasons[t]], strict=True
            )
        )
        own = zip(self.river.network.names, self.river.inflow[t], strict=True)
        return np.array([means.get(Label("inflow", name), inflow) for name, inflow in own])

    def solve_step(self, t: int, states: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """From states with their memory, and each series' value now. NaN where the solve fails."""
        trained, batches, row = self.trained, self._batches, self.rows[t]
        noise, cuts = np.stack([seen, 0 * seen, 0 * seen], 1), list_cuts_after(trained.cuts, row)
        if cuts and batches.structure is not None:
            # This river may have one more goal, for a bound, which no decision looks at.
            goals = np.minimum(np.arange(batches.structure.goals), len(cuts[0].counts) - 1)
            cuts = tuple(Cuts(one.planes[goals], one.counts[goals], one.smooth) for one in cuts)
        if trained.fitted is None:
            controls, success = batches.decide_by_cuts(states, t, noise, cuts)
        else:
            found = batches.solve_trees(
                states, t, noise if trained.sees_inflow else None, trained.fitted.at(row + 1), cuts
            )
            # Of the spill, what every outcome has is decided now.
            controls, success = found.controls.min(1), found.success
        return np.where(success[:, None], controls, np.nan)

    def decide(self, step: int, known: Known) -> Orders:
        is_seen, process = known.inflow.shape[1] > step, self.trained.process
        mean = np.tile(process.mean[self.seasons[step]], (len(known.states), 1))
        seen = self._list_values(known, step) if is_seen else mean
        controls = self.solve_step(step, np.c_[known.states, self.recall(step, known)], seen)
        binding = self._batches.is_early | is_seen
        return Orders.following(self.river, controls[:, None], binding)

    def recall(self, step: int, known: Known) -> np.ndarray:
        """(traces, memory), before this step. It goes on from a call for an earlier one."""
        process, (first, held) = self.trained.process, self._held
        if not 0 <= first < step:
            past = np.zeros((0, self.river.network.size)) if self.history is None else self.history
            first, held = (
                0,
                process.find_usual_memory((self.seasons[0] - len(past)) % len(process.mean)),
            )
            for inflow in past:
                held = process.remember(held, self._pick(inflow, {}, self.seasons[0]))
            held = np.tile(held, (len(known.states), 1))
        for t in range(first, step):
            held = process.remember(held, self._list_values(known, t))
        self._held = step, held
        return held

    def _list_values(self, known: Known, t: int) -> np.ndarray:
        """(traces, series). One that the traces lack has the model's own value."""
        stated = self.river.statement.values
        own = {label: stated[label][t] for label in self.trained.process.labels if label in stated}
        given = {label: values[:, t] for label, values in known.series.items()}
        return self._pick(known.inflow[:, t], own | given, self.seasons[t])

    def _pick(self, inflow: np.ndarray, others: dict[Label, Any], season: int) -> np.ndarray:
        process = self.trained.process
        values = [
            inflow[..., self.river.node(label.owner)]
            if label.key == "inflow"
            else others.get(label, mean) + 0 * inflow[..., 0]
            for label, mean in zip(process.labels, process.mean[season], strict=True)
        ]
        return np.stack(values, -1)
