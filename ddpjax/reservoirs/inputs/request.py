"""What is asked of a table, and the record that comes back."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .cells.tables import Table
from .dating import timeline
from .dating.calendar import Calendar
from .dating.timeline import Timeline
from .sections import Series


class Record(NamedTuple):
    values: np.ndarray  # (periods or rows, columns)
    periods: np.ndarray | None = None  # their edges, as instants
    steps: np.ndarray | None = None  # and those of the model, by the same clock
    clock: np.ndarray | None = None  # the edges of the periods, by the local one
    filled: int = 0


@dataclasses.dataclass(frozen=True)
class Request:
    """One reading of a table.

    Attributes:
        calendar: None for values that are not a series in time.
        totals: whether each value is a total for its period, and not a rate or a level.
        may_be_large: whether 99999 may stand for no limit.
    """

    table: Table
    spec: Series
    calendar: Calendar | None
    warn: Callable[[str], None]
    totals: bool = False
    may_be_large: bool = False

    def line(self, taken: int | None) -> Timeline | None:
        calendar = self.calendar
        if calendar is None or not len(self.table.cells):
            return None
        if (
            edges := calendar.dated("date_column") if self.spec.date_column else calendar.edges
        ) is None:
            return None
        return timeline.Search(
            self.table, self.spec, taken, edges[0], calendar.zone, self.warn
        ).found()
