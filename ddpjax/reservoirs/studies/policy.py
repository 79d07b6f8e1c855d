"""Train a policy, and score it on new traces beside the standard policy and perfect foresight."""

from typing import NamedTuple

import numpy as np

from ...execution import interrupts
from ...execution.cores import use_one_blas_thread
from ..engine.operating import Operator, Policy, Report
from ..engine.planning.each import solve_each
from ..engine.run import Run
from ..engine.traces import Traces
from ..engine.trained.process import Process
from ..engine.trained.record import Record, find_lowest_mean
from ..engine.trained.training import Outcome, Training, train
from ..system.river import River
from ..system.seasons import Seasons
from .policy_tables import Curves, tabulate

_SCORED = 500  # traces, or as many as make this many steps
_SCORED_STEPS = 60_000
_FORESEEN = 30  # of those, that are also solved with perfect foresight
_DESCRIBED = 100  # records that are drawn, to compare with the true one
_DESCRIBED_STEPS = 20_000  # the most of each
DROUGHT_YEARS = 5


class Score(NamedTuple):
    run: Run
    standard: np.ndarray  # the benefit on each of the same traces
    foresight: np.ndarray  # and on the first few; NaN where there is no plan
    fit: dict[str, dict[str, np.ndarray]]  # the statistics of the record, and of drawn ones
    droughts: np.ndarray  # (1 + drawn records, series): the lowest mean over some years


class PolicyStudy(NamedTuple):
    """What Ctrl-C cut off is None."""

    river: River
    outcome: Outcome
    score: Score | None = None
    curves: Curves | None = None


def train_and_score(
    river: River, record: Record, settings: Training, report: Report
) -> PolicyStudy:
    # BLAS rounds differently with another number of threads, which would change the draws.
    with use_one_blas_thread():
        return _train_and_score(river, record, settings, report)


def _train_and_score(
    river: River, record: Record, settings: Training, report: Report
) -> PolicyStudy:
    outcome = train(river, record, settings, report)
    river, score = river.with_warnings(*outcome.warnings), None
    try:
        score = _score(river, outcome, record, settings.budget.seed, report)
        return PolicyStudy(river, outcome, score, tabulate(outcome.policy, score.run))
    except KeyboardInterrupt:
        interrupts.forget()
        return PolicyStudy(river, outcome._replace(interrupted=True), score)


def _score(river: River, outcome: Outcome, record: Record, seed: int, report: Report) -> Score:
    process, random = outcome.policy.trained.process, np.random.default_rng([seed, 1])
    count = int(np.clip(_SCORED_STEPS // river.steps, 2, _SCORED))
    drawn = np.moveaxis(process.draw(outcome.policy.seasons, count, random), 2, 0)
    traces = Traces.of(np.tile(river.inflow, (count, 1, 1)))
    traces = traces.with_series(river, dict(zip(process.labels, drawn, strict=True)))
    operator = Operator(river)
    run = operator.operate(outcome.policy, traces, lambda news: report(f"scoring, {news}"))
    report("the standard policy")
    standard = operator.operate(Policy(), traces).benefits
    report("perfect foresight")
    pairs = zip(traces.rivers or [river] * count, traces.inflow[:_FORESEEN], strict=False)
    plans = solve_each([own.with_params(inflow=inflow) for own, inflow in pairs], {})
    foresight = np.where(plans.success, -plans.objective, np.nan)
    return Score(run, standard, foresight, *compare_with_record(process, record, random))


def compare_with_record(
    process: Process, record: Record, random: np.random.Generator
) -> tuple[dict[str, dict[str, np.ndarray]], np.ndarray]:
    """The `fit` and `droughts` of a `Score`. Each drawn record is as long as the true one."""
    year, known = record.seasons.a_year, record.values[-_DESCRIBED_STEPS:]
    seasons = np.arange(len(known) + -len(known) % year) % year
    drawn = process.draw(seasons, _DESCRIBED, random)
    joined = drawn[: -(-_DESCRIBED_STEPS // len(seasons))].reshape(-1, len(record.labels))
    fitted = Record(record.labels, joined, Seasons(year, np.arange(len(joined)) % year))
    droughts = find_lowest_mean(np.r_[known[None], drawn[:, : len(known)]], DROUGHT_YEARS * year)
    return {"record": record.describe(), "fitted": fitted.describe()}, droughts
