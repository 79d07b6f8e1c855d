"""All that `ddpjax policy` does: train, score on new traces, and tabulate."""

from collections.abc import Callable
from typing import NamedTuple

from ...execution import interrupts
from ..river import River
from .inflows import Record
from .policy import Outcome, Training, open_end, train
from .policy_runs import Decider, Score, score
from .policy_tables import Curves, tabulate


class PolicyStudy(NamedTuple):
    """What Ctrl-C cut off is None."""

    river: River  # with its end left open
    outcome: Outcome
    score: Score | None = None
    curves: Curves | None = None


def train_and_score(
    stated: River, record: Record, settings: Training, report: Callable[[str], None]
) -> PolicyStudy:
    said: list[str] = []
    river = open_end(stated, said.append)
    outcome = train(river, record, settings, report)
    outcome.warnings.extend(said)
    decider = Decider(river, outcome.trained, outcome.rows, outcome.solver)
    scored = None
    try:
        scored = score(decider, outcome, record, settings.seed, report)
        return PolicyStudy(river, outcome, scored, tabulate(decider, scored.runs))
    except KeyboardInterrupt:
        interrupts.forget()
        return PolicyStudy(river, outcome._replace(interrupted=True), scored)
