"""Find the time of each row: in a column of dates, or in several of numbers."""

import dataclasses
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import words
from ..cells.sheet import DATELIKE
from ..errors import ModelError, about
from ..keys import Series
from ..layout import Table
from ..numbers import parse_integers
from . import spellings, years, zones
from .calendar import DAY, Calendar, shown
from .periods import find_periods
from .spellings import NEVER, Context, Stamps, join_days, read_stamps

_SAMPLE = 40  # rows that decide what a column is
_SEARCHED = 6  # the first columns, where dates may stand under any header
_COMPACT = r"(19|20)\d\d(0[1-9]|1[0-2])([0-3]\d(\d\d){0,3})?"
_ENDING = re.compile(r"(?i)(?<![a-z])(end|ending|he)(?![a-z])|settlement ?date")
_PERIODS = {"month": np.timedelta64(1, "M"), "week": 7 * DAY, "yearday": DAY}
_PERIODS |= {"quarter": np.timedelta64(3, "M"), "dekad": 10 * DAY, "day": DAY}


class Times(NamedTuple):
    moments: np.ndarray  # on the table's own clock; NaT where a row has no date
    columns: frozenset[int]  # that they were read from
    seconds: np.ndarray  # into each row's own day; −1 for none
    offsets: np.ndarray | None = None  # of each row, in seconds
    dated_at: str | None = None  # "start" or "end" of its period, if the table shows which
    period: np.timedelta64 | None = None  # of one row, if the columns show it
    order: str | None = None  # of day, month and year, where the spelling leaves that open

    def only(self, rows: np.ndarray) -> "Times":
        if rows.dtype == bool and rows.all():
            return self
        offsets = None if self.offsets is None else self.offsets[rows]
        return Times(self.moments[rows], self.columns, self.seconds[rows], offsets, *self[4:])


@dataclasses.dataclass(frozen=True)
class Search:
    table: Table
    spec: Series
    calendar: Calendar
    taken: frozenset[int] = frozenset()  # columns that are known to hold something else

    @property
    def context(self) -> Context:
        start = np.datetime64("2000") if self.calendar.edges is None else self.calendar.edges[0]
        year = int(start.astype("M8[Y]").astype(int)) + 1970
        return Context(self.spec.date_order, self.spec.first_year, year, self.calendar.zone)

    def find(self) -> Times | None:
        """None if the rows have no dates."""
        table, roles = self.table, self._find_roles(False)
        if not len(table.cells):
            return None
        if self.spec.date_column is not None:
            return self.read_column(table.position(self.spec.date_column), roles, True)
        if found := self._join_parts(roles):
            return found
        told = [roles[role] for role in ("date", "time", "day", "month", "week") if role in roles]
        middle = enumerate(table.cells[len(table.cells) // 2])
        plain = [i for i, text in middle if DATELIKE.match(text) and not text.isdecimal()]
        for i in dict.fromkeys([*told, *range(min(len(table.header), _SEARCHED)), *plain]):
            is_free = i not in self.taken and i != roles.get("issued")
            if is_free and (found := self.read_column(i, roles, i == roles.get("date"))):
                return found
        if (year := years.find_column(table, self.taken)) is None:
            return None
        roles = self._find_roles(True)
        beside = roles | years.find_parts_beside(table, year, self.taken)
        return self._join_parts(roles) or self._join_parts(beside) or self._read_years(roles)

    def _find_roles(self, abroad: bool) -> dict[str, int]:
        header = enumerate(self.table.header[: 4 * _SEARCHED])
        return words.find_roles([name * (i not in self.taken) for i, name in header], abroad)

    def read_column(self, position: int, roles: dict[str, int], is_date: bool) -> Times | None:
        """If it `is_date` by its header, then cells that are none are an error."""
        place, cells = self.table.place(position), self.table.cells.stored[:, position]
        sample = self.table.cells[:_SAMPLE, position]

        def find_share(pattern: str) -> float:
            return sum(bool(re.fullmatch(pattern, text)) for text in sample) / len(sample)

        is_span = position == roles.get("year") and years.are_spans(sample)
        if not is_date and (is_span or find_share(r"[-+]?\d{0,4}([.,]\d+)?") > 0.7):
            return None
        numeric = is_date or position in map(roles.get, ("time", "day", "month"))
        numeric |= len(sample) > 1 and find_share(_COMPACT) > 0.8
        with about(place):
            trial = read_stamps(sample, self.context._replace(first_year=2000), numeric)
            if any(is_date or np.isfinite(one).mean() > 0.3 for one in trial.readings.values()):
                return self._settle(read_stamps(cells, self.context, numeric), {position}, roles)
        has_no_year = spellings.read_days_of_any_year(sample)[0].any()
        if is_date and not has_no_year and find_share(r"\d{0,3}") < 1:
            raise ModelError(f'{place}: "{sample[0][:40]}" is no date. Write them like 2000-10-01.')
        return None

    def _settle(self, stamps: Stamps, columns: set[int], roles: dict[str, int]) -> Times:
        """Adds a time of day and a zone from columns of their own, and chooses the order."""
        header, (readings, seconds, offsets, are_intervals) = self.table.header, stamps
        free = set(range(len(header))) - columns - self.taken
        named = [roles[role] for role in ("hour", "time") if role in roles]
        for i in [] if (seconds > 0).any() else [*named, max(columns) + 1]:
            if i in free and (found := self._read_times(i, i in named, roles)) is not None:
                seconds, offsets, are_intervals = found
                since = np.where(seconds < 0, NEVER - NEVER, seconds.astype("m8[s]"))
                readings = {order: one + since for order, one in readings.items()}
                columns |= {i, roles.get("minute", i)}
                break
        has_times, i = (seconds > 0).any(), roles.get("zone", max(columns) + 1)
        if offsets is None and has_times and i in free - columns and self.spec.zone is None:
            offsets = self._read_zones(i, "zone" in roles)
            columns |= set() if offsets is None else {i}
        is_ending = (seconds == 86_400).any() and not (seconds == 0).any()
        is_ending |= has_times and any(_ENDING.search(header[i]) for i in columns)
        dated_at = "start" if are_intervals else "end" if is_ending else None
        order = self._choose_order(readings)
        found_times = Times(readings[order], frozenset(columns), seconds, offsets, dated_at)
        return found_times._replace(order=None if order == "ymd" else order)

    def _choose_order(self, readings: dict[str, np.ndarray]) -> str:
        """By the table alone: a misreading scatters its rows, and leaves holes between them."""

        def rate(order: str) -> tuple[float, bool]:
            marks = np.unique(readings[order][np.isfinite(readings[order])])
            if (found := find_periods(marks, marks[0] + DAY * np.arange(2), False, True)) is None:
                return np.inf, False
            # A yearly record has plain years, and not one day whose year has two digits.
            return found.holes, len(marks) > 1 and np.diff(marks).min() >= 365 * DAY

        if len(readings) == 1:
            return next(iter(readings))
        best, other, *_ = sorted(readings, key=rate)
        if rate(best) < rate(other):
            return best
        first, second = readings[best], readings[other]
        row = int((np.isfinite(first) & (first != second)).argmax())
        raise ModelError(
            f"in row {self.table.rows[row]}, the date may be {shown(first[row])} or "
            f'{shown(second[row])}. Set date_order = "dmy", "mdy" or "ymd".'
        )

    def _read_times(
        self, position: int, is_named: bool, roles: dict[str, int]
    ) -> tuple[np.ndarray, np.ndarray | None, bool] | None:
        """Seconds into the day, any offsets, and whether the cells are ranges."""
        cells, zone = self.table.cells[:, position], self.calendar.zone
        if (spellings.read_times(cells[:_SAMPLE], zone)[0] >= 0).mean() > 0.5:
            seconds, offsets = spellings.read_times(cells, zone)
            has_offsets = np.isfinite(offsets).any()
            return seconds, offsets if has_offsets else None, not has_offsets and "-" in cells[0]
        if not is_named or not 0 <= (hours := parse_integers(cells)).max() <= 2400:
            return None
        minutes = parse_integers(self.table.cells[:, roles["minute"]]) if "minute" in roles else 0
        if hours.max() > 25:
            hours, minutes = np.divmod(hours, 100)
        return np.where(hours < 0, -1, 3600 * hours + 60 * minutes), None, False

    def _read_zones(self, position: int, is_named: bool) -> np.ndarray | None:
        codes, names = pd.factorize(self.table.cells[:, position])
        if len(names) > _SAMPLE:
            return None
        named = (name if len(name) > 2 and (is_named or name.isalpha()) else "" for name in names)
        found = np.array([zones.find_offset(name, self.calendar.zone) for name in named], float)
        if np.isfinite(found[codes]).mean() > 0.5:
            return found[codes]
        is_of_time = is_named and re.search("(?i)tz|time", self.table.header[position])
        if is_of_time and not zones.is_known(names[0]):
            raise ModelError(f'"{names[0][:40]}" is no time zone that ddpjax knows. Set `zone`.')
        return None

    def _read_years(self, roles: dict[str, int]) -> Times | None:
        """One row for each."""
        if "year" not in roles:
            return None
        table, position = self.table, roles["year"]
        own = years.parse_years(table.cells[:, position])
        if len(np.unique(own[own > 0])) < (own > 0).sum():
            return None
        first = 1
        if years.may_be_water_years(table, position) or self.spec.year_is:
            first = int(self.calendar.dated("")[0].astype("M8[M]").astype(int)) % 12 + 1
            first = first if first > 1 else years.OCTOBER
        own += years.count_into_next(table, self.spec, position, np.full(len(own), first), first)
        days, none = join_days(own, first, 1), np.full(len(own), -1)
        return Times(days, frozenset({position}), none, period=np.timedelta64(12, "M"))

    def _join_parts(self, roles: dict[str, int]) -> Times | None:
        """From a column of years, and others of months, days and so on."""
        given = [role for role in _PERIODS if role in roles]
        if "year" not in roles or not set(given) - {"day"}:
            return None
        table, year = self.table, years.read_years(self.table, roles["year"], self.context)
        parts = {role: parse_integers(table.cells[:, roles[role]]) for role in given}
        if "month" in parts:
            parts["month"] = years.parse_months(table.cells[:, roles["month"]])
            year += years.count_into_next(table, self.spec, roles["year"], parts["month"])
        if "dekad" in parts:
            dekad = parts["dekad"] - 1
            parts = {"month": dekad // 3 + 1, "day": 10 * (dekad % 3) + 1} | parts
        if "month" in parts:
            days = join_days(year, parts["month"], parts.get("day", 1))
            finest = next((role for role in ("day", "dekad") if role in given), "month")
        elif (finest := next(role for role in given if role != "day")) == "quarter":
            days = join_days(year, 3 * parts[finest] - 2, 1)
        else:
            form, tail = ("%G %V %u", " 1") if finest == "week" else ("%Y %j", "")
            texts = [f"{a} {b}{tail}" for a, b in zip(year, parts[finest], strict=True)]
            days = pd.to_datetime(texts, format=form, errors="coerce").to_numpy("M8[s]")
        if not np.isfinite(days := np.where(year > 0, days, NEVER)).any():
            return None
        used = {roles[role] for role in ("year", *given)}
        found = self._settle(Stamps({"ymd": days}, np.full(len(days), -1)), used, roles)
        return found if (found.seconds > 0).any() else found._replace(period=_PERIODS[finest])
