"""Train a policy for a river, on records of its uncertain series."""

from typing import NamedTuple

import numpy as np

from ....execution import interrupts
from ....policies import Progress, training
from ....policies.risk import Risk
from ....policies.trainer import NoFeasibleStep
from ....storage.checkpoint import CheckpointError
from ....tables.errors import ModelError
from ...system.river import River
from ...system.seasons import Seasons
from ..operating import Report
from . import matching
from .policy import Scales, Trained, TrainedPolicy
from .problem import state_problem
from .process import fit_process
from .record import Record
from .varied import with_series

MOST_FINITE = 400  # steps; a longer model whose years are alike gets a policy that repeats
_MOST_UNLIKE = 2000  # steps; and so does any that is longer than this
_MOST_STATES = 60  # a fit then takes about 1 GB, which grows as their fourth power
_FEW_FAILURES = 0.01  # of the solves, as at an empty lake that evaporates: counted, with no warning
CANNOT_KEEP = (
    "No policy keeps every hard limit on every path of the fitted process. This one breaks them "
    "least, so it may hold back much water. To trade a limit against the rest, give it a cost."
)


class Training(NamedTuple):
    sees_inflow: bool = False
    periodic: bool | None = None
    period: int | None = None  # steps in a year, for a model with no calendar
    risk: Risk = Risk()
    budget: training.Budget = training.Budget()


class Outcome(NamedTuple):
    policy: TrainedPolicy
    progress: Progress
    warnings: list[str]
    interrupted: bool

    @property
    def bound(self) -> float | None:
        """Of the expected benefit. That of a policy for ever is not one for the model's steps."""
        assert self.progress.policy is not None
        bound = self.progress.policy.bound
        return None if bound is None or self.policy.trained.periodic else 0.0 - bound

    @property
    def keeps_limits(self) -> bool:
        return self.progress.policy is not None and self.progress.policy.keeps_limits


def hide_inflow(river: River, record: Record, period: int | None) -> River:
    """With the record's seasonal means, so that not even a guess sees the future."""
    means = record.describe()["mean"][Seasons.of(river.calendar, period).of_step]
    return with_series(river, record.labels, means)


def train(whole: River, record: Record, settings: Training, report: Report) -> Outcome:
    """Ctrl-C ends it with the policy of the last whole pass, if there is one."""
    whole.check_start("a policy")
    river, seasons, rows = (
        whole,
        Seasons.of(whole.calendar, settings.period),
        np.arange(whole.steps),
    )
    numbers, year = matching.list_numbers(whole, record.labels), seasons.a_year
    in_year = (seasons.of_step - seasons.of_step[0]) % year
    if (periodic := settings.periodic) is None:
        is_long = whole.steps > max(MOST_FINITE, year)
        periodic = is_long and (whole.steps > _MOST_UNLIKE or _repeats(whole, numbers, in_year))
    if periodic:
        if whole.steps < year:
            raise ModelError(f"a periodic policy needs a model of a year: {year} steps.")
        river, rows = whole.open_ended.cut(0, year), in_year
        seasons = seasons._replace(of_step=(seasons.of_step[0] + np.arange(year)) % year)
    process = fit_process(record, np.inf if periodic else whole.steps)
    noisy = state_problem(
        river, process, seasons.of_step, settings.sees_inflow, periodic, settings.risk
    )
    if (states := noisy.state.size) > _MOST_STATES:
        raise ModelError(
            f"a policy can have {_MOST_STATES} states, but storages, water in transit and series "
            f"that persist make {states}. Join some reservoirs, or give the record of fewer."
        )
    latest, batches, said = [Progress()], None, []

    def show(now: Progress) -> None:
        latest[0] = now
        report(f"pass {now.passes + 1}, {river.calendar.label(now.step)}")

    try:
        batches = training.train(noisy, settings.budget, show)[1]
    except KeyboardInterrupt:
        if latest[0].policy is None:
            raise
        interrupts.forget()
        said.append(f"Training was interrupted. This is the policy of pass {latest[0].passes}.")
    except CheckpointError as error:
        raise ModelError(f"{error} To start again, delete it.") from None
    except NoFeasibleStep as error:
        raise ModelError(
            f"in {river.calendar.label(error.step)}, the step's solve failed from nearly every "
            "storage. Check that no flow with a benefit is free of any limit."
        ) from None
    *_, solves, failures, found = latest[0]
    assert found is not None
    if failures > _FEW_FAILURES * solves:
        said.append(f"{failures:,} of {solves:,} solves failed in training, and were left out.")
    scales = None
    if (known := found.structure) is not None:
        penalty = known.weights[known.loss_goal, known.loss_goal - 1]
        scales = Scales(known.state_size, known.price, penalty)
    trained = Trained(
        matching.describe_system(whole),
        matching.store_numbers(numbers, rows),
        [river.calendar.label(t) for t in range(river.steps)],
        seasons,
        periodic,
        settings.sees_inflow,
        settings.risk,
        process,
        found.planned,
        found.fitted,
        found.cuts,
        scales,
    )
    usable = TrainedPolicy(whole, trained, rows, None if periodic else batches)
    return Outcome(usable, latest[0], said, batches is None)


def _repeats(river: River, numbers: dict, in_year: np.ndarray) -> bool:
    """Whether every year is like the first, with no limit on the end."""
    year, series = (
        in_year.max() + 1,
        [one for one in numbers.values() if isinstance(one, np.ndarray)],
    )
    starts = [river.calendar.label(t) for t in range(year)]
    return np.array_equal(river.state_bounds, river.open_ended.state_bounds) and not any(
        matching.describe_difference(river, one, np.stack([one[:year]] * 2), in_year, starts)
        for one in series
    )
