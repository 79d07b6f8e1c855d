"""Dates as people write them. Where a spelling has several readings, all are returned."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = (
    r"^(?P<date>.*?)(?:[t ,]+(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt)?"
    r"(?:(?P<sign>[-+])(?P<zone>\d\d):?(?P<zone_minute>\d\d)?)?)?$"
)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,\s]+)?"
_WORD = r"(\d{1,4}|[a-z]{3})[a-z]*"
_MARK = r"(?:[-/.,\s]+|(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d))"
_PARTS = rf"^{_WEEKDAY}{_WORD}{_MARK}{_WORD}(?:{_MARK}(\d{{1,4}}))?\.?$"
_SPREADSHEET_EPOCH = np.datetime64("1899-12-30", "s")


class Reading(NamedTuple):
    moments: np.ndarray  # NaT where a cell is not a date
    order: str | None


def readings(
    cells: pd.Series, order: str | None, first_year: int | None, around: int, numeric: bool
) -> list[Reading]:
    """The readings that make dates of most cells.

    A two-digit year is tried in the centuries near the year `around`. If `numeric`, plain numbers
    may be dates too: 20001001, 200010, or a spreadsheet's count of days.
    """
    text = cells.str.lower().str.strip("'")
    if numeric:
        text = text.str.replace(
            r"^([12]\d{3})([01]\d)([0-3]\d)?(?=$|[t ])", r"\1-\2-\3", regex=True
        )
        text = text.str.rstrip("-").str.replace(r"^([12]\d{3})$", r"\1-01", regex=True)
        days = pd.to_numeric(
            text.where(text.str.fullmatch(r"\d{5}(\.\d+)?")), errors="coerce"
        ).to_numpy(float)
        if np.isfinite(days).mean() > 0.5:
            return [
                Reading(_SPREADSHEET_EPOCH + (60 * np.round(days * 1440)).astype("m8[s]"), None)
            ]
    clock = text.str.extract(_CLOCK)
    parts = clock["date"].str.extract(_PARTS)
    # A decimal number is not a month and a year.
    parts[
        clock["date"].str.fullmatch(r"\d+[.,]\d+").fillna(False).to_numpy(bool) & (not numeric)
    ] = None
    found = [
        Reading(days + _time_of_day(clock), way)
        for way in ([order] if order else ["ymd", "dmy", "mdy"])
        for days in _days(parts, way, first_year, around)
    ]
    counts = [np.isfinite(reading.moments).sum() for reading in found]
    distinct = {
        reading.moments.tobytes(): reading
        for reading, count in zip(found, counts, strict=True)
        if count == max(counts) > 0
    }
    return list(distinct.values())


def _time_of_day(clock: pd.DataFrame) -> np.ndarray:
    hour, minute, second, zone, zone_minute = (
        clock[name].fillna("0").astype(int).to_numpy()
        for name in ("hour", "minute", "second", "zone", "zone_minute")
    )
    half = clock["half"].fillna("").to_numpy(str)
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm"))
    seconds = 3600 * hour + 60 * minute + second
    zoned = clock["sign"].notna().to_numpy()
    if zoned.any() and seconds.any():
        # Times are read in the zone of the first row, so summer time neither skips nor repeats.
        offset = np.where(clock["sign"].fillna("") == "-", -1, 1) * (3600 * zone + 60 * zone_minute)
        seconds = seconds - offset + offset[zoned.argmax()]
    return seconds.astype("m8[s]")


def _days(
    parts: pd.DataFrame, order: str, first_year: int | None, around: int
) -> Iterator[np.ndarray]:
    words = parts.fillna("").to_numpy(str)
    named = parts.apply(lambda column: column.map(dict(zip(_MONTHS, range(1, 13), strict=True))))
    digits = parts.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    rows, whole = np.arange(len(words)), words[:, 2] != ""
    # A row that starts with four digits starts with its year, whatever the other rows do.
    year_first = np.char.str_len(words[:, 0]) == 4

    def place(letter: str) -> np.ndarray:
        stated = np.where(whole, order.index(letter), (order.replace("d", "") + "d").index(letter))
        return np.where(year_first, "ymd".index(letter), stated)

    year, day = digits[rows, place("y")], np.where(whole, digits[rows, place("d")], 1)
    month = np.fmax(digits[rows, place("m")], named.to_numpy(float)[rows, place("m")])
    width = np.char.str_len(words[rows, place("y")])
    valid = np.isfinite(year) & (month >= 1) & (month <= 12) & (day >= 1) & np.isin(width, (2, 4))
    if not valid.any():
        return
    choices = [year]
    if (width[valid] == 2).any():
        year = year.copy()
        year[valid] = np.unwrap(year[valid] % 100, period=100)
        year -= 100 * (year[valid].min() // 100)
        centuries = (
            [first_year // 100] if first_year else range(around // 100 - 2, around // 100 + 1)
        )
        choices = [year + 100 * century for century in centuries]
    for years in choices:
        months = np.where(valid, 12 * (years - 1970) + month - 1, 0).astype(int).astype("M8[M]")
        days = months.astype("M8[D]") + np.where(valid, day - 1, 0).astype(int).astype("m8[D]")
        yield np.where(
            valid & (days.astype("M8[M]") == months),
            days.astype("M8[s]"),
            np.datetime64("NaT", "s"),
        )


def periods(moments: np.ndarray, lone: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The edges of the regular periods that `moments` mark, and the period of each.

    None if they are irregular. A lone moment has the length of the period `lone`.
    """
    marks = np.unique(moments)
    if len(marks) == 1:
        return np.array([marks[0], marks[0] + (lone[1] - lone[0])]), np.zeros(len(moments), int)
    months = marks.astype("M8[M]")
    month_ends = ((marks + np.timedelta64(1, "D")).astype("M8[M]") != months).all()
    month_ends &= len(np.unique(months)) == len(marks)  # and not the hours of one such day
    if month_ends or len(np.unique(marks - months)) == 1:
        yearly = (np.diff(months).astype(int) % 12 == 0).all() and not month_ends
        marks, moments, length = (
            months,
            moments.astype("M8[M]"),
            np.timedelta64(12 if yearly else 1, "M"),
        )
    else:
        length = np.diff(marks).min()
        if length == np.timedelta64(1, "D"):  # A daily value covers its day, whenever it was read.
            marks, moments = (values.astype("M8[D]").astype("M8[s]") for values in (marks, moments))
    count = (marks[-1] - marks[0]) // length + 1
    if ((marks - marks[0]) % length).astype(int).any() or count > 1000 + 100 * len(marks):
        return None
    return (marks[0] + length * np.arange(count + 1)).astype("M8[s]"), (
        moments - marks[0]
    ) // length
