"""Find the time of each row: in a column of dates, in several of numbers, or across the header."""

import dataclasses
import datetime
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import ModelError
from .. import words
from ..cells.tables import DATELIKE, Table
from ..sections import Series
from . import dates, zones
from .dates import NEVER, Reading

_SAMPLE = 40  # rows that decide what a column is
_SEARCHED = 6  # the first columns, where dates may stand under any header
YEARS = (1500, 2400)
_OCTOBER = 10
_IN_UTC = re.compile(r"(?i)(?<![a-z])(utc|gmt)(?![a-z]| ?[-+])")
_SPAN_OF_YEARS = re.compile(r"(\d{4}) ?[-/–] ?(\d\d|\d{4})")


class Timeline(NamedTuple):
    readings: list[Reading]
    columns: set[int]  # that it was read from
    offsets: np.ndarray | None = None  # of each row, in seconds
    at_end: bool = False  # whether each moment ends its period
    lone: str | None = None  # the period of one row, as a NumPy unit, where the columns show it
    seconds: np.ndarray | None = None  # into each row's own day, where it has a time


@dataclasses.dataclass(frozen=True)
class Search:
    table: Table
    spec: Series
    taken: int | None  # the column of values
    start: np.datetime64  # of the model
    zone: datetime.tzinfo | None
    warn: Callable[[str], None]

    def found(self) -> Timeline | None:
        """None if the rows have no dates."""
        if (whole := self.table.whole) is not None:
            seconds = whole.moments.view(np.int64)
            in_utc = _IN_UTC.search(self.table.header[0]) and (seconds % 86_400).any()
            offsets = np.zeros(len(seconds)) if in_utc else None
            return Timeline([Reading(whole.moments, "ymd")], {0}, offsets)
        if self.spec.date_column is not None:
            return self._of_dates([self.table.position(self.spec.date_column)], self._roles(False))
        for abroad in (False, True):
            roles = self._roles(abroad)
            if (
                "year" in roles
                and len(roles.keys() & {"month", "week", "yearday", "quarter", "dekad"})
                and (found := self._of_numbers(roles))
            ):
                return found
            # Dates stand under a telling header, among the first columns, or plainly so.
            told = [i for name, i in roles.items() if name not in ("series", "unit", "zone")]
            searched = [*told, *range(min(len(self.table.header), _SEARCHED))]
            middle = self.table.cells[len(self.table.cells) // 2]
            searched += [
                i for i, text in enumerate(middle) if DATELIKE.match(text) and not text.isdecimal()
            ]
            if not abroad and (found := self._of_dates(list(dict.fromkeys(searched)), roles)):
                return found
            if not (years := self._year_columns()):
                return None
        return self._by_content(roles, years[0])

    def _roles(self, abroad: bool) -> dict[str, int]:
        """The first column of each."""
        headers = list(enumerate(self.table.header[: 4 * _SEARCHED]))
        pairs = ((words.role(name, abroad), i) for i, name in reversed(headers) if i != self.taken)
        return {name: i for name, i in pairs if name}

    def _of_dates(self, positions: list[int], roles: dict[str, int]) -> Timeline | None:
        table, spec, year = self.table, self.spec, self.start.astype("M8[Y]").astype(int) + 1970
        for position in (i for i in positions if i != self.taken):
            cells = table.cells[:, position]
            is_date = spec.date_column is not None or roles.get("date") == position
            numeric = (
                is_date
                or position in (roles.get("month"), roles.get("time"), roles.get("day"))
                or _are_compact_dates(cells[:_SAMPLE])
            )
            if not numeric and all(
                re.fullmatch(r"[-+]?[\d.,]{0,5}", text) for text in cells[:_SAMPLE]
            ):
                continue
            sample = dates.stamps(cells[:_SAMPLE], numeric, self.zone)
            trial = dates.readings(sample, spec.date_order, spec.first_year, year)
            if (
                not is_date
                and sample.is_year.mean() > 0.3
                or position == roles.get("year")
                and _SPAN_OF_YEARS.fullmatch(cells[len(cells) // 2])
            ):
                continue
            if not is_date and sample.is_count_of_days.any():
                continue
            if trial and (is_date or np.isfinite(trial[0].moments).mean() > 0.3):
                found = sample if len(cells) <= _SAMPLE else dates.stamps(cells, numeric, self.zone)
                line = Timeline(
                    dates.readings(found, spec.date_order, spec.first_year, year),
                    {position},
                    found.offsets,
                )
                return self._with_time(line, roles, found.seconds)
            if is_date and not (
                sample.in_any_year()[0].any()
                or all(re.fullmatch(r"\d{0,3}", text) for text in cells[:_SAMPLE])
            ):
                raise ModelError(
                    f'{table.place(position)}: "{cells[0][:40]}" is not a date that ddpjax can '
                    "read. Write dates like 2000-10-01."
                )
        return None

    def _with_time(self, line: Timeline, roles: dict[str, int], seconds: np.ndarray) -> Timeline:
        """Adds a time of day and a zone that stand in columns of their own."""
        table, after = self.table, max(line.columns) + 1
        if not (seconds > 0).any():
            named = [roles[name] for name in ("hour", "time") if name in roles]
            beside = [after] if after < len(table.header) and after != self.taken else []
            for position in (i for i in (*named, *beside) if i not in line.columns):
                if (found := self._times(position, position in named, roles)) is not None:
                    seconds, offsets = found
                    added = np.where(
                        seconds < 0, np.timedelta64("NaT", "s"), seconds.astype("m8[s]")
                    )
                    readings = [
                        reading._replace(moments=reading.moments + added)
                        for reading in line.readings
                    ]
                    line = line._replace(
                        readings=readings,
                        columns=line.columns | {position},
                        offsets=offsets,
                        lone=None,
                    )
                    break
        line = line._replace(
            at_end=bool((seconds == 86_400).any() and not (seconds == 0).any()), seconds=seconds
        )
        if line.offsets is not None or not (seconds > 0).any():
            return line
        for position in dict.fromkeys([roles.get("zone", after), max(line.columns) + 1]):
            if (
                position < len(table.header)
                and position != self.taken
                and (offsets := self._zone_names(position, position == roles.get("zone")))
                is not None
            ):
                return line._replace(offsets=offsets, columns=line.columns | {position})
        titles = " ".join(table.header[i] for i in line.columns)
        if _IN_UTC.search(titles):
            return line._replace(offsets=np.zeros(len(seconds)))
        return line

    def _times(
        self, position: int, named: bool, roles: dict[str, int]
    ) -> tuple[np.ndarray, np.ndarray | None] | None:
        """Seconds into the day, with −1 for none; and any offsets."""
        cells = self.table.cells[:, position]
        if dates.stamps(cells[:_SAMPLE], False, self.zone).is_time.mean() > 0.5:
            found = dates.stamps(cells, False, self.zone)
            return np.where(found.is_time, found.seconds, -1), found.offsets
        hours = integers(cells)
        if not named or not (hours >= 0).any() or hours.max() > 2400:
            return None
        if hours.max() > 25:
            return np.where(hours < 0, -1, 3600 * (hours // 100) + 60 * (hours % 100)), None
        minutes = integers(self.table.cells[:, roles["minute"]]) if "minute" in roles else 0 * hours
        return np.where(hours < 0, -1, 3600 * hours + 60 * minutes), None

    def _zone_names(self, position: int, named: bool) -> np.ndarray | None:
        codes, names = pd.factorize(self.table.cells[:, position])
        if len(names) > _SAMPLE:
            return None
        offsets = np.array(
            [zones.abbreviated(name, self.zone) if len(name) > 2 else None for name in names], float
        )[codes]
        if np.isfinite(offsets).mean() > 0.5:
            return offsets
        if named and len(names) > 1:
            self.warn(
                f"{self.table.place(position)} has zones that ddpjax does not know. Set `zone`."
            )
        return None

    def _year_columns(self) -> list[int]:
        columns = (i for i in range(min(len(self.table.header), _SEARCHED)) if i != self.taken)
        samples = {i: years_in(self.table.cells[:_SAMPLE, i])[0] for i in columns}
        return (
            [
                i
                for i, years in samples.items()
                if ((years >= YEARS[0]) & (years <= YEARS[1])).mean() > 0.7
                and (np.abs(np.diff(years[years > 0])) <= 1).mean() > 0.7
            ]
            if len(self.table.cells) > 1
            else []
        )

    def _by_content(self, roles: dict[str, int], year: int) -> Timeline | None:
        """Years under any header, with months beside them or alone."""
        table = self.table
        for position in (year + 1, year - 1):
            if 0 <= position < len(table.header) and position != self.taken:
                months = month_column(table.cells[:, position])
                known = months[(months >= 1) & (months <= 12)]
                moves = np.diff(known) % 12
                if (
                    len(known) > 0.7 * len(months)
                    and moves.any()
                    and np.isin(moves, (0, 1, 11)).mean() > 0.9
                ):
                    roles = {**roles, "year": year, "month": position}
                    if (moves == 0).any():
                        roles["day"] = position + (position - year)
                    names = " and ".join(f'"{table.header[i] or i + 1}"' for i in (year, position))
                    self.warn(
                        f"{table.name}: the columns {names} were taken as the year and the month."
                    )
                    return self._of_numbers(roles)
        years = years_in(table.cells[:, year])[0]
        if roles.get("year") != year or len(np.unique(years[years > 0])) < (years > 0).sum():
            if roles.get("year") == year:
                self.warn(
                    f"{table.name} has years, from {years[years > 0][0]}, but no dates, so it was "
                    "read row by row."
                )
            return None
        first = self.start.astype("M8[M]").astype(int) % 12 + 1
        own = (
            words.is_water_year(table.header[year])
            or self.spec.year_is
            or years_in(table.cells[:, year])[1]
        )
        first = (first if first > 1 else _OCTOBER) if own else 1
        begun = self._calendar_years(year, np.full(len(years), first), first)
        return Timeline(
            [Reading(np.where(years > 0, dates.of_day(begun, first, 1), NEVER), None)],
            {year},
            lone="Y",
        )

    def _of_numbers(self, roles: dict[str, int]) -> Timeline | None:
        def column(name: str) -> np.ndarray:
            return integers(self.table.cells[:, roles[name]])

        year, lone = years_in(self.table.cells[:, roles["year"]])[0], None
        if 0 <= year.max() < 100:
            century = (self.spec.first_year or self.start.astype("M8[Y]").astype(int) + 1970) // 100
            unwrapped = np.unwrap(year[year >= 0], period=100)
            year[year >= 0] = unwrapped - 100 * (unwrapped.min() // 100)
            choices = [
                year + 100 * c
                for c in ([century] if self.spec.first_year else range(century - 2, century + 1))
            ]
        elif self.spec.first_year and (first := year[year >= 0].min(initial=YEARS[0])) <= 1:
            choices = [year - first + self.spec.first_year]  # They are counted from 1.
        else:
            choices = [year]
        readings = []
        for years in choices:
            if "month" in roles:
                month, lone = month_column(self.table.cells[:, roles["month"]]), "M"
                years = (
                    years
                    + self._calendar_years(roles["year"], month)
                    - years_in(self.table.cells[:, roles["year"]])[0]
                )
                day = (
                    column("day")
                    if "day" in roles
                    else 10 * ((column("dekad") - 1) % 3) + 1
                    if "dekad" in roles
                    else 1
                )
                days, lone = (
                    dates.of_day(years, month, day),
                    "D" if "day" in roles else None if "dekad" in roles else "M",
                )
            elif "week" in roles:
                days, lone = dates.of_week(years, column("week")), "W"
            elif "yearday" in roles:
                days, lone = dates.of_yearday(years, column("yearday")), "D"
            elif "dekad" in roles:
                days = dates.of_day(
                    years, (column("dekad") + 2) // 3, 10 * ((column("dekad") - 1) % 3) + 1
                )
            else:
                days = dates.of_day(years, 3 * column("quarter") - 2, 1)
            readings.append(Reading(np.where(year >= 0, days, NEVER), None))
        if not np.isfinite(readings[0].moments).any():
            return None
        used = {
            roles[name]
            for name in ("year", "month", "day", "week", "yearday", "dekad", "quarter")
            if name in roles
        }
        return self._with_time(Timeline(readings, used, lone=lone), roles, np.full(len(year), -1))

    def _calendar_years(
        self, position: int, month: np.ndarray, first: int | None = None
    ) -> np.ndarray:
        """A water year runs on from December, under the number of its start or of its end."""
        table, (years, spanned) = self.table, years_in(self.table.cells[:, position])
        is_water = words.is_water_year(table.header[position])
        first = first or _first_month(years, month) or (_OCTOBER if is_water or spanned else 1)
        if first == 1:
            return years
        year_is = "start" if spanned else self.spec.year_is
        if year_is is None:
            question = (
                f"{table.name} has years that start in month {first}, so {years.max()} may name "
                "the year in which one starts or that in which it ends."
            )
            if not (
                first == _OCTOBER and re.search(r"water|\bwy\b", words.key(table.header[position]))
            ):
                raise ModelError(f'{question} Set year_is = "start" or year_is = "end".')
            self.warn(
                f"{question} It was taken as the end, as in the USA. If that is wrong, set "
                'year_is = "start".'
            )
        return years + (month < first) - (year_is != "start")


def _first_month(years: np.ndarray, months: np.ndarray) -> int | None:
    """Of the file's own year, where its rows run month by month over New Year under one number."""
    known = (years > 0) & (months > 0)
    pairs = np.stack([years[known], months[known]])
    years, months = pairs[:, np.r_[True, (np.diff(pairs) != 0).any(0)][: pairs.shape[1]]]
    for order in (slice(None), slice(None, None, -1)):
        moves, year, month = np.diff(months[order]) % 12, years[order], months[order]
        if (
            len(moves) > 1
            and (moves == 1).all()
            and ((month[1:] == 1) & (np.diff(year) == 0)).any()
        ):
            return int(month[1:][np.diff(year) != 0][0] if np.diff(year).any() else month[0])
    return None


def _are_compact_dates(cells: np.ndarray) -> bool:
    pattern = r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d(\d\d){0,3})?"
    return len(cells) > 1 and sum(bool(re.fullmatch(pattern, text)) for text in cells) > 0.8 * len(
        cells
    )


def integers(cells: np.ndarray) -> np.ndarray:
    """−1 where a cell is none. A letter may lead, as in Q1 and W07."""
    codes, distinct = pd.factorize(cells)
    matches = (re.fullmatch(r"'?[A-Za-z]?(\d{1,6})(?:[.,]0*)?", text) for text in distinct)
    return np.array([int(match[1]) if match else -1 for match in matches], int)[codes]


def years_in(cells: np.ndarray) -> tuple[np.ndarray, bool]:
    """And whether they are written like 2000/01, of which this is the first."""
    spans = [_SPAN_OF_YEARS.fullmatch(text) for text in cells[:_SAMPLE]]
    if (
        sum(bool(span) and (int(span[1]) + 1 - int(span[2])) % 100 == 0 for span in spans if span)
        > len(spans) / 2
    ):
        return integers(np.array([text[:4] for text in cells], object)), True
    return integers(cells), False


def month_column(cells: np.ndarray) -> np.ndarray:
    """From numbers or names; 0 or less where a cell is neither."""
    numbers = integers(cells)
    return numbers if (numbers > 0).mean() > 0.5 else dates.stamps(cells).in_any_year()[0]
