"""Where in the year each step lies, and a record of inflows on the model's steps."""

import contextlib
from typing import NamedTuple

import numpy as np

from ..errors import ModelError
from . import traces
from .dating.calendar import Calendar
from .sections import MOST_STEPS, Series
from .series import Reader
from .units import Kind


class Seasons(NamedTuple):
    a_year: int  # steps
    of_step: np.ndarray

    @classmethod
    def of(cls, calendar: Calendar, period: int | None = None) -> "Seasons":
        """A model with no calendar has `period` steps in a year, or else is one year long."""
        if calendar.edges is None or period is not None:
            return cls(count := period or calendar.steps, np.arange(calendar.steps) % count)
        count = max(round(calendar.steps_a_year), 1)
        middles = calendar.edges[:-1] + np.diff(calendar.edges) // 2
        year = middles.astype("M8[Y]")
        first, last = (one.astype("M8[s]") for one in (year, year + np.timedelta64(1, "Y")))
        return cls(count, (count * ((middles - first) / (last - first))).astype(int))


def read_record(reader: Reader, source: str, unit: str | None) -> dict[np.datetime64, float]:
    """All of FILE or FILE:COLUMN, as volumes by the start of each step. Gaps are left out."""
    path, column = traces.split_source(source)
    spec, calendar = Series(file=path, column=column, unit=unit), reader.calendar
    calendar.dated("a record")

    def on_steps_from(start: np.datetime64, steps: int) -> Calendar:
        return calendar.restart(start, min(steps, MOST_STEPS))

    def read(then: Calendar) -> dict[np.datetime64, float]:
        flows = reader.on(then).by_step(spec, Kind.FLOW)
        return dict(zip(then.dated("")[:-1], flows.tolist(), strict=True))

    a_year, start = max(round(calendar.steps_a_year), 1), calendar.dated("")[0]
    if counted := reader.on(on_steps_from(start, a_year)).counted_years(spec):
        edges = on_steps_from(start, a_year * len(counted)).dated("")[:-1]
        return dict(zip(edges, np.concatenate(list(counted.values())).tolist(), strict=True))
    first, last = reader.span(spec)
    month = (first - np.timedelta64(1, "s")).astype("M8[M]") + np.timedelta64(1, "M")
    years = (last.astype("M8[Y]") - month.astype("M8[Y]")).astype(int) + 1
    whole = on_steps_from(month, max(int(years * (a_year + 1)), 1))
    steps = int((whole.dated("")[:-1] <= last).sum())
    for count in range(steps, max(steps - 2, 0), -1):  # The last may be covered only in part.
        with contextlib.suppress(ModelError):
            return read(whole.window(0, count))
    found, reasons = dict[np.datetime64, float](), []
    for row in range(0, steps, a_year):
        try:
            found |= read(whole.window(row, min(a_year, steps - row)))
        except ModelError as error:
            reasons.append(error)
    if not found:
        raise ModelError(f"{path} has no whole year. {reasons[0] if reasons else ''}")
    if reasons:
        reader.warnings.append(
            f"{path}: {len(reasons)} years are left out. The first: {reasons[0]}"
        )
    return found
