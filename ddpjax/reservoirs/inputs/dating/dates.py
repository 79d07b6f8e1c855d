"""Dates as people write them. Where a spelling has several readings, all are returned.

Cells that differ only in their digits share a pattern. Each pattern is taken apart once, and its
cells are then read together, as columns of digits.
"""

import datetime
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import words
from . import zones

NEVER = np.datetime64("NaT", "s")
_LONGEST = 64  # characters
_CHUNK = 100_000  # rows, which bounds the memory
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "s")

# In a pattern, every digit is 0.
_INTERVAL = re.compile(
    r"(.{6,}?)(?: +(?:-|–|to) +|/(?=0000-00-00))(?=.*00)|(.*00:00) ?[-–] ?(?=00?:00$)(?<= )"
)
_CLOCK = re.compile(
    r"(?:(?:^|[t ,_:]+)(?P<hour>00?)[:h](?P<minute>00)(?::(?P<second>00)(?:[.,]0+)?)?"
    r"|(?<=[0a-z]{4})(?<!000000-)[t ](?P<hhmm>0000)(?P<ss>00)?(?<=.{13})(?!0)"
    r"|(?<=.{8})(?<=0)[t ](?P<alone>00))"
    r" ?(?P<half>[ap])?\.?(?:m\b\.?)? ?\(?(?P<name>[a-z]{1,5})?\)? ?"
    r"(?:(?P<sign>[-+])(?P<ahead>00?):?(?P<ahead_minutes>00)?)?$"
)
_TOKEN = re.compile(r"0+|[^\W\d_]+[\u0300-\u0e7f]*(?:[^\W\d_]|[\u0900-\u0e7f])*")
_FILLERS = frozenset("st nd rd th er de del of the m 年 月 日 년 월 일 г r".split())
_MARKERS = {"w": "week", "wk": "week", "week": "week", "kw": "week", "uke": "week", "q": "quarter"}

# Rows of `Stamps.fields`. A date has up to three parts, each a number of some width or a name.
_PARTS, _WIDTHS = slice(0, 3), slice(3, 6)
_SECONDS, _OFFSET, _FORM, _FIELDS = 6, 7, 8, 9
_NAMED, _NO_OFFSET = 9, 2**30  # the width of a month's name, and the offset of a plain time
_FORMS = ("none", "date", "week", "quarter", "days", "time")


class Reading(NamedTuple):
    moments: np.ndarray  # on the file's own clock; NaT where a cell is not a date
    order: str | None


class Stamps(NamedTuple):
    """A column taken apart."""

    fields: np.ndarray  # (_FIELDS, rows)

    @property
    def seconds(self) -> np.ndarray:
        """Into the day; −1 where a cell has no time."""
        return self.fields[_SECONDS]

    @property
    def offsets(self) -> np.ndarray | None:
        """In seconds, and NaN where a cell has none."""
        known = self.fields[_OFFSET] != _NO_OFFSET
        return np.where(known, self.fields[_OFFSET], np.nan) if known.any() else None

    @property
    def is_time(self) -> np.ndarray:
        return self.fields[_FORM] == _FORMS.index("time")

    @property
    def is_count_of_days(self) -> np.ndarray:
        return self.fields[_FORM] == _FORMS.index("days")

    @property
    def is_year(self) -> np.ndarray:
        return (self.fields[_WIDTHS].T == (4, 0, 0)).all(1)

    def in_any_year(self) -> tuple[np.ndarray, np.ndarray]:
        """Of cells like "Oct" and "1 Oct": the month and the day; else 0."""
        parts, widths = self.fields[_PARTS], self.fields[_WIDTHS]
        named = (widths == _NAMED).any(0) & (widths[2] == 0) & ~(widths == 4).any(0)
        month = np.where(widths == _NAMED, parts, 0).sum(0)
        return month * named, (parts.sum(0) - month) * named


def stamps(cells: np.ndarray, numeric: bool = False, zone: datetime.tzinfo | None = None) -> Stamps:
    """If `numeric`, plain numbers may be dates too: 20001001, 200010, or a spreadsheet's days."""
    fields = np.zeros((_FIELDS, len(cells)), np.int32)
    fields[_SECONDS], fields[_OFFSET] = -1, _NO_OFFSET
    named: list[tuple[np.ndarray, list[str | None]]] = []
    for first in range(0, len(cells), _CHUNK):
        for pattern, rows, digits in _patterns(cells[first : first + _CHUNK]):
            found = np.empty((_FIELDS, len(rows)), np.int32)
            if (tokens := _take_apart(pattern, digits, found, numeric, zone)) is not None:
                fields[:, first + rows] = found
                if any(tokens):
                    named.append((first + rows, tokens))
    _name_months(fields, named)
    return Stamps(fields)


def _patterns(cells: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each pattern, the rows that have it, and their characters as digits."""
    width = min(max(map(len, cells), default=0), _LONGEST) or 1
    codes = cells.astype(f"U{width}").view(np.uint32).reshape(len(cells), width)
    wide = (codes >= ord("０")) & (codes <= ord("９")) if codes.max() > 127 else None
    digits = (codes if wide is None else np.where(wide, codes - ord("０") + ord("0"), codes)) - ord(
        "0"
    )
    shapes = np.where(digits < 10, np.uint32(ord("0")), codes)
    if (shapes == shapes[0]).all():
        groups = [np.arange(len(cells))]
    else:
        labels = pd.factorize(shapes.view(f"U{width}").ravel().astype(object))[0]
        order = np.argsort(labels, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    for rows in groups:
        pattern = "".join(chr(code).lower()[0] for code in shapes[rows[0]] if code)
        yield pattern, rows, digits if len(groups) == 1 else digits[rows]


def _take_apart(
    pattern: str, digits: np.ndarray, found: np.ndarray, numeric: bool, zone: datetime.tzinfo | None
) -> list[str | None] | None:
    """Fills `found`. Returns the date's tokens, None for each number; None if it is no date."""

    def number(start: int, stop: int) -> np.ndarray:
        return digits[:, start:stop].astype(np.int64) @ 10 ** np.arange(stop - start)[::-1]

    found[:] = 0
    found[_SECONDS], found[_OFFSET], found[_FORM] = -1, _NO_OFFSET, _FORMS.index("date")
    if interval := _INTERVAL.match(pattern):
        pattern = interval[1] or interval[2]
    pattern = pattern.rstrip("' ")
    if re.fullmatch(r"'?[-+]?0+(?:[.,]0+)?", pattern) and not numeric:
        return None
    if days := re.fullmatch(r"00000(?:[.,](0{1,12})0*)?", pattern):
        share = number(*days.span(1)) / 10 ** len(days[1]) if days[1] else 0
        found[0], found[_SECONDS], found[_FORM] = (
            number(0, 5),
            60 * np.round(share * 1440),
            _FORMS.index("days"),
        )
        return []
    if clock := _CLOCK.search(pattern):
        if not _read_clock(clock, number, found, zone):
            return None
        pattern = pattern[: clock.start()]
    spans = [token.span() for token in _TOKEN.finditer(pattern) if token[0] not in _FILLERS]
    if (
        len(spans) == 1
        and (run := pattern[slice(*spans[0])]).strip("0") == ""
        and len(run) in (6, 8, 10, 12, 14)
    ):
        start = spans[0][0]
        spans = [(start, start + 4), *((i, i + 2) for i in range(start + 4, spans[0][1], 2))]
        if len(spans) > 3:
            found[_SECONDS] = sum(
                size * number(*span) for size, span in zip((3600, 60, 1), spans[3:], strict=False)
            )
        spans = spans[:3]
    for span in [span for span in spans if pattern[slice(*span)] in _MARKERS]:
        found[_FORM] = _FORMS.index(_MARKERS[pattern[slice(*span)]])
        spans.remove(span)
    tokens = [
        None if pattern[start] == "0" else words.folded(pattern[start:stop])
        for start, stop in spans
    ]
    numbers = [span for span, token in zip(spans, tokens, strict=True) if token is None]
    if not spans:
        found[_FORM] = _FORMS.index("time")
        return [] if clock else None
    if len(spans) > 4 or len(numbers) > 3 or any(stop - start > 4 for start, stop in numbers):
        return None
    for place, (start, stop) in enumerate(numbers):
        found[place], found[3 + place] = number(start, stop), stop - start
    return tokens


def _read_clock(
    clock: re.Match[str], number: Any, found: np.ndarray, zone: datetime.tzinfo | None
) -> bool:
    def field(name: str) -> np.ndarray | int:
        return number(*clock.span(name)) if clock[name] else 0

    hour = field("hour") + field("hhmm") // 100 + field("alone")
    minute = field("minute") + field("hhmm") % 100
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "p")
    seconds = 3600 * hour + 60 * minute + field("second") + field("ss")
    found[_SECONDS] = seconds
    found[_FORM] = np.where((seconds > 86_400) | (minute > 59), 0, found[_FORM])
    if clock["sign"]:
        found[_OFFSET] = int(clock["sign"] + "1") * (
            3600 * field("ahead") + 60 * field("ahead_minutes")
        )
    elif clock["name"] and clock["name"] not in ("h", "hrs", "uhr"):
        if (offset := zones.abbreviated(clock["name"], zone)) is None:
            return False
        found[_OFFSET] = offset
    return True


def _name_months(fields: np.ndarray, named: list[tuple[np.ndarray, list[str | None]]]) -> None:
    """Put each month's number in its place. One language must know the words of most rows."""
    counts: dict[str, int] = {}
    for rows, tokens in named:
        for word in filter(None, tokens):
            counts[word] = counts.get(word, 0) + len(rows) * (1 + (None in tokens))
    # Titles, totals and footnotes have words too, so the rarest are given up one by one.
    known = sorted(counts, key=counts.__getitem__, reverse=True)
    months: dict[str, int] = {}
    if sum(counts.values()) >= 0.3 * fields.shape[1]:
        for word in known[:60]:
            months = words.month_numbers([*months, word], settled=False) or months
    months = words.month_numbers(months) or {}
    for rows, tokens in named:
        kept = [token for token in tokens if token is None or months.get(token) != 0]
        if sum(map(bool, kept)) == 2:  # "mar" is a Tuesday as well as March.
            kept.remove(next(filter(None, kept)))
        if len(kept) > 3 or any(token and token not in months for token in kept):
            fields[_WIDTHS, rows], fields[_FORM, rows] = 0, 0
        elif name := next(filter(None, kept), None):
            place = kept.index(name)
            for first, value in ((0, months[name]), (3, _NAMED)):
                block = fields[first : first + 3, rows]
                fields[first : first + 3, rows] = np.insert(block[:2], place, value, 0)


def readings(
    found: Stamps, order: str | None, first_year: int | None, around: int
) -> list[Reading]:
    """Those that make dates of most cells. Two-digit years are tried near the year `around`."""
    fields, seconds = found.fields, np.maximum(found.seconds, 0).astype("m8[s]")
    # Many rows share a day, so each run of equal dates is read once.
    fresh = np.r_[
        True,
        (fields[:_SECONDS, 1:] != fields[:_SECONDS, :-1]).any(0) | (np.diff(fields[_FORM]) != 0),
    ]
    distinct, runs = fields[:, fresh], np.cumsum(fresh) - 1
    options = [
        (days, way)
        for way in ([order] if order else ["ymd", "dmy", "mdy"])
        for days in _days(distinct, way, first_year, around)
    ]
    counts = [np.isfinite(days).sum() for days, _ in options]
    best = {
        days.tobytes(): (days, way)
        for (days, way), count in zip(options, counts, strict=True)
        if count == max(counts) > 0
    }
    return [Reading(days[runs] + seconds, way) for days, way in best.values()]


def _days(
    fields: np.ndarray, order: str, first_year: int | None, around: int
) -> Iterator[np.ndarray]:
    parts, widths, form = fields[_PARTS].astype(np.int64), fields[_WIDTHS], fields[_FORM]
    rows, count = np.arange(parts.shape[1]), (widths > 0).sum(0)
    # A row that starts with four digits starts with its year, whatever the other rows do.
    year_first = widths[0] == 4

    def place(letter: str) -> np.ndarray:
        stated = np.where(
            count == 3, order.index(letter), (order.replace("d", "") + "d").index(letter)
        )
        return np.where(year_first, "ymd".index(letter), stated)

    year, width = parts[place("y"), rows], widths[place("y"), rows]
    month, day = (
        np.where(count > 1, parts[place("m"), rows], 1),
        np.where(count == 3, parts[place("d"), rows], 1),
    )
    valid = (
        (form > 0)
        & np.isin(width, (2, 4))
        & (widths[place("d"), rows] != _NAMED)
        & ((count > 1) | year_first)
    )
    valid &= (width == 2) | ((year >= 1000) & (year < 3000))
    choices = [year]
    if (width[valid] == 2).any():
        year = year.copy()
        year[valid] = np.unwrap(year[valid] % 100, period=100)
        year -= 100 * (year[valid].min() // 100)
        centuries = (
            [first_year // 100] if first_year else range(around // 100 - 2, around // 100 + 1)
        )
        choices = [year + 100 * century for century in centuries]
    is_yearday = (count == 2) & (widths[1] == 3) & year_first
    for years in choices:
        days = np.select(
            [form == _FORMS.index("week"), form == _FORMS.index("quarter"), is_yearday],
            [of_week(years, month), of_day(years, 3 * month - 2, 1), of_yearday(years, month)],
            of_day(years, month, day),
        )
        counted = _SPREADSHEET_EPOCH + parts[0].astype("m8[D]")
        yield np.where(form == _FORMS.index("days"), counted, np.where(valid, days, NEVER))


def of_day(year: np.ndarray, month: np.ndarray | int, day: np.ndarray | int) -> np.ndarray:
    """NaT where there is no such day."""
    months = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (np.asarray(day) - 1).astype("m8[D]")
    valid = (np.asarray(month) >= 1) & (np.asarray(month) <= 12) & (days.astype("M8[M]") == months)
    return np.where(valid, days.astype("M8[s]"), NEVER)


def of_yearday(year: np.ndarray, day: np.ndarray) -> np.ndarray:
    days = of_day(year, 1, 1) + (day - 1).astype("m8[D]")
    return np.where(days.astype("M8[Y]") == of_day(year, 1, 1), days, NEVER)


def of_week(year: np.ndarray, week: np.ndarray) -> np.ndarray:
    """The Monday of an ISO week, whose Thursday lies in the year."""
    fourth = of_day(year, 1, 4).astype("M8[D]")
    monday = fourth + (7 * (week - 1) - (fourth.astype(int) + 3) % 7).astype("m8[D]")
    valid = (monday + np.timedelta64(3, "D")).astype("M8[Y]") == fourth.astype("M8[Y]")
    return np.where(valid, monday.astype("M8[s]"), NEVER)
