"""Values with no dates: one for each step, or a year of them that repeats."""

import numpy as np

from ..errors import ModelError
from . import records, words
from .cells.tables import Table
from .dating import dates, timeline, zones
from .dating.calendar import DAY, Calendar, covering, shown
from .request import Record, Request
from .sections import Series

_LEAP_YEAR = 2000


def in_time(calendar: Calendar, request: Request, record: Record, positions: list[int]) -> Record:
    """A record with no dates: repeated each year, or else one row for each step."""
    table, spec = request.table, request.spec
    if record.periods is not None:
        return record
    if spec.first_row is not None or (spec.repeat_from is None and calendar.edges is None):
        return counted(calendar, record, table.name, "row")
    month, day = _days_of_the_year(
        table.only(records.data_rows(table, positions[0])), positions, spec
    )
    if spec.repeat_from is not None:
        return _yearly(calendar, record, spec.repeat_from, table.name, month, day)._replace(
            filled=record.filled
        )
    own = calendar.dated("")[:-1].astype("M8[M]").astype(int) % 12 + 1
    if month is None or (len(month) == calendar.steps and (month == own).all()):
        return counted(calendar, record, table.name, "row")
    if day is None and sorted(month) == list(range(1, 13)):
        counts = (month == np.arange(1, 13)).all() and table.cells[0, 0].isdecimal()
        if not (counts and calendar.steps == 12):
            return each_year(calendar, record.values[np.argsort(month)], "this")._replace(
                filled=record.filled
            )
        request.warn(
            f"{table.name} was read row by row, so its month 1 is {calendar.label(0)}. If 1 is "
            'January, set repeat_from = "01-01".'
        )
        return record
    if day is not None and len(month) in (365, 366):
        return _yearly(calendar, record, "01-01", table.name, month, day)._replace(
            filled=record.filled
        )
    counted(calendar, record, table.name, "row")
    step = int((month != own).argmax())
    raise ModelError(
        f"{table.name} has month {month[step]} in the row for {calendar.label(step)}. Add a "
        "column of years, or change time.start."
    )


def counted(calendar: Calendar, record: Record, source: str, item: str) -> Record:
    count, steps = len(record.values), calendar.steps
    if count == steps:
        return record
    missing = f" ({calendar.label(count)} is missing)" if count < steps else ""
    remedy = f"{'Add' if count < steps else 'Remove'} {item}s" + (
        f", or set time.steps = {count}." if count else "."
    )
    if count > steps and item == "row":
        remedy += " To use a part of the record, set first_row."
    if count == 12 and item == "value":
        remedy += " For January to December of every year, write { monthly = [...] }."
    raise ModelError(
        f"{source} has {count} {item}s but the model has {steps} steps{missing}. {remedy}"
    )


def _on_clock(calendar: Calendar, values: np.ndarray, edges: np.ndarray) -> Record:
    return Record(values, zones.instants(edges, calendar.zone), None, edges)


def each_year(calendar: Calendar, from_january: np.ndarray, purpose: str) -> Record:
    months = calendar.months(purpose)
    return _on_clock(calendar, from_january[months[:-1].astype("M8[M]").astype(int) % 12], months)


def _yearly(
    calendar: Calendar,
    record: Record,
    first_day: str,
    name: str,
    month: np.ndarray | None,
    day: np.ndarray | None,
) -> Record:
    """Daily values from `first_day`, or monthly ones from its month, again every year."""
    values, edges = record.values, calendar.dated("`repeat_from`")
    first_month, first = map(int, first_day.split("-"))
    if np.isnat(dates.of_day(np.array(1970), first_month, first)):
        raise ModelError(f'repeat_from = "{first_day}" is not a month and a day, like "10-01".')
    if len(values) == 12:
        named = (
            month is not None
            and sorted(month) == list(range(1, 13))
            and (month != np.arange(1, 13)).any()
        )
        return each_year(
            calendar,
            values[np.argsort(month)]
            if named and month is not None
            else np.roll(values, first_month - 1, 0),
            "`repeat_from`",
        )
    if len(values) not in (365, 366):
        raise ModelError(f"repeat_from needs 12, 365 or 366 rows, but {name} has {len(values)}.")
    days = covering(edges, "D").astype("M8[s]")
    if len(values) == 366 and day is None:  # Row 366 serves only a year that has so many days.
        starts = dates.of_day(covering(days, "Y").astype(int) + 1969, first_month, first)
        since = (days[:-1] - starts[np.searchsorted(starts, days[:-1], "right") - 1]) // DAY
        return _on_clock(calendar, values[since], days)
    if month is None or day is None:
        month, day = _month_and_day(
            dates.of_day(np.array(1970), first_month, first) + DAY * np.arange(365)
        )
    # Each value keeps its date, and 29 February takes that of the day before if it has none.
    row_of = np.full((13, 32), -1)
    row_of[month, day] = np.arange(len(values))
    row_of[2, 29] = row_of[2, 28] if row_of[2, 29] < 0 else row_of[2, 29]
    if ((rows := row_of[_month_and_day(days[:-1])]) < 0).any():
        raise ModelError(f"{name} has no row for the date of {shown(days[rows.argmin()])}.")
    return _on_clock(calendar, values[rows], days)


def _month_and_day(days: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    months = days.astype("M8[M]")
    return months.astype(int) % 12 + 1, (days - months) // DAY + 1


def _days_of_the_year(
    table: Table, positions: list[int], spec: Series
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The month and the day of each row, as far as the table names them."""
    others = [i for i in range(min(len(table.header), 4)) if i not in positions]
    roles = {
        words.role(
            table.header[i], abroad=not table.header[i].isascii() or len(table.cells) == 12
        ): i
        for i in others
    }
    for i in others:
        found = dates.stamps(table.cells[:, i])
        month, day = found.in_any_year()
        if (
            not month.all()
            and len(read := dates.readings(found, spec.date_order, _LEAP_YEAR, _LEAP_YEAR)) == 1
            and np.isfinite(read[0].moments).all()
        ):
            month, day = _month_and_day(read[0].moments)
            day *= len(day) > 12
        if not month.all() and roles.get("month") == i:
            month = timeline.integers(table.cells[:, i])
        if len(month) and month.min() >= 1 and month.max() <= 12:
            if "day" in roles and not day.any():
                day = timeline.integers(table.cells[:, roles["day"]])
            return month, day if day.min() >= 1 and day.max() <= 31 else None
    return None, None
