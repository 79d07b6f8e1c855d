"""Dates as people write them. Where a spelling has several readings, all are returned."""

import collections
import contextlib
import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .. import words
from ..cells.sheet import as_text, view_characters
from ..errors import ModelError
from . import zones

NEVER = np.datetime64("NaT", "s")
ORDERS = "dmy", "mdy", "ymd"
_LONGEST = 80  # characters

_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d)?)?")
_INTERVAL = re.compile(r"(?<=.{6})(?: +(?:-|–|to) +|/(?=\d{4}-\d\d-\d\d))(?=.*\d\d).*")
_STAMP = re.compile(
    r"(?P<day>.*?)(?:(?:"
    r"(?:^|[t ,_:/]+)(?P<clock>\d\d?[:h]\d\d(?::\d\d(?:[.,]\d+)?)?|(?<=.{9})\d\d?(?= ?[ap]m))"
    r"|(?:(?<=\d{8})[t /_]?|(?<=.{7}\d)[t ])(?P<digits>\d\d(?:\d\d){0,2})"
    r") ?(?P<half>[ap]\.?m\b\.?)? ?\(?(?P<zone>[a-z]{0,5}(?: ?[-+]\d\d?(?::?\d\d)?)?)\)?)?"
)
_RANGE = re.compile(r"^(\d\d?)(:\d\d)?\s*[-–]\s*\d\d?(?(2):\d\d)$")
_TOKEN = re.compile(r"\d+|[^\W\d_]+[\u0300-\u0e7f]*(?:[^\W\d_]|[\u0900-\u0e7f])*")
_FILLERS = frozenset("st nd rd th er de del of the m 年 月 日 년 월 일 г r".split())
_MARKERS = {"w": "W", "wk": "W", "week": "W", "kw": "W", "uke": "W", "q": "Q"}
_NO_ZONES = ("", "h", "hrs", "uhr")

# By the shape of a date, where Y is four digits, j three, n one or two, and b the name of a month.
# A tuple has a format for each of the `ORDERS`.
_FORMATS: dict[str, str | tuple[str | None, ...]] = {
    "Ynn": "%Y %m %d",
    "Ybn": "%Y %m %d",
    "nbY": "%d %m %Y",
    "bnY": "%m %d %Y",
    "nnY": ("%d %m %Y", "%m %d %Y", None),
    "nnn": ("%d %m %y", "%m %d %y", "%y %m %d"),
    "nbn": ("%d %m %y", None, "%y %m %d"),
    "bnn": "%m %d %y",
    "Yn": "%Y %m",
    "Yb": "%Y %m",
    "nY": "%m %Y",
    "bY": "%m %Y",
    "bn": "%m %y",
    "nb": "%y %m",
    "Yj": "%Y %j",
    "Y": "%Y",
    "YWnn": "%G %V %u",
    "WnYn": "%V %G %u",
}


class Context(NamedTuple):
    """What a date may leave open."""

    order: str | None = None
    first_year: int | None = None
    year: int = 2000  # near which years of two digits lie
    zone: datetime.tzinfo | None = None


class Stamps(NamedTuple):
    """A column of dates, on the table's own clock."""

    readings: dict[str, np.ndarray]  # by order; NaT where a cell is no date
    seconds: np.ndarray  # into each row's day, which may be 24:00; −1 for none
    offsets: np.ndarray | None = None  # in seconds; NaN where a cell has none
    are_intervals: bool = False


def read_stamps(cells: np.ndarray, context: Context, numeric: bool = False) -> Stamps:
    """If `numeric`, plain numbers may be dates too: 20001001, 200010, or a spreadsheet's days."""
    if (found := _read_iso(cells)) is not None:
        return found
    codes, distinct = pd.factorize(as_text(cells))
    texts = [text[:_LONGEST].lower().strip("' ") for text in distinct]
    starts = [_INTERVAL.sub("", text) for text in texts]
    parts = [_take_apart(text, numeric, context.zone) for text in starts]
    day_codes, days = pd.factorize(np.array([part[0] for part in parts], object))
    seconds, offsets = np.array([part[1:] for part in parts], float).reshape(-1, 2)[codes].T
    since = np.maximum(seconds, 0).astype("m8[s]")
    # Each run of one day is read once. Were it each day, 1901 and 2001 could be the same.
    is_new = np.diff(day_codes[codes], prepend=-1) != 0
    rows = np.cumsum(is_new) - 1
    readings = _read_days(list(days[day_codes[codes][is_new]]), np.bincount(rows), context)
    return Stamps(
        {order: one[rows] + since for order, one in readings.items()},
        seconds.astype(int),
        offsets if np.isfinite(offsets).any() else None,
        2 * sum(a != b for a, b in zip(texts, starts, strict=True)) > len(texts),
    )


def _read_iso(cells: np.ndarray) -> Stamps | None:
    """The commonest spelling, which is read at once. Only a footnote may differ."""
    if not len(cells) or not _ISO.fullmatch(as_text(cells[:1])[0]):
        return None
    with contextlib.suppress(ValueError):  # It has zones, or a day that does not exist.
        # NumPy is quicker, but would apply a zone. Rows with the first's punctuation have none.
        if cells.dtype != object and not np.ptp(view_characters(cells)[:, 4::3].T.copy(), 1).any():
            moments = cells.astype("M8[s]")
        else:
            found = pd.to_datetime(as_text(cells), format="ISO8601", errors="coerce", cache=False)
            moments = found.to_numpy("M8[s]")
        if not any(re.match(r"\W?\d", text) for text in as_text(cells[np.isnat(moments)])):
            return Stamps({"ymd": moments}, moments.view(np.int64) % 86_400 * np.isfinite(moments))
    return None


def _take_apart(text: str, numeric: bool, home: datetime.tzinfo | None) -> tuple[str, int, float]:
    """The day as text, the seconds into it or −1, and the offset or NaN."""
    if not numeric and re.fullmatch(r"[-+]?\d+(?:[.,]\d+)?", text):
        return "", -1, np.nan
    if re.fullmatch(r"\d{5}(?:[.,]\d+)?", text):
        days, minutes = divmod(round(1440 * float(text.replace(",", "."))), 1440)
        return str(np.datetime64("1899-12-30") + np.timedelta64(days, "D")), 60 * minutes, np.nan
    parts = _STAMP.fullmatch(text)
    if not parts or not (clock := parts["clock"] or parts["digits"]):
        return text, -1, np.nan
    if parts["digits"] and not re.search(r"\d{4}|\d\W+\w+\W+\d", parts["day"]):  # It is the year.
        return text, -1, np.nan
    fields = re.findall(r"\d\d?", clock.partition(".")[0].partition(",")[0])
    hour, minute, second, *_ = *map(int, fields), 0, 0
    if parts["half"]:
        hour = hour % 12 + 12 * parts["half"].startswith("p")
    offset = np.nan if parts["zone"] in _NO_ZONES else zones.find_offset(parts["zone"], home)
    if offset is None or minute > 59 or (seconds := 3600 * hour + 60 * minute + second) > 86_400:
        return "", -1, np.nan
    return parts["day"], seconds, offset


def read_times(cells: np.ndarray, zone: datetime.tzinfo | None) -> tuple[np.ndarray, np.ndarray]:
    """Of a column of times with no date: the seconds or −1, and the offsets or NaN."""
    codes, distinct = pd.factorize(cells)
    # A range such as 00 - 01 is told by its start.
    texts = (_RANGE.sub(lambda one: one[1] + (one[2] or ":00"), text.lower()) for text in distinct)
    parts = [_take_apart(text, False, zone) for text in texts]
    rows = [(-1, np.nan) if day else (seconds, offset) for day, seconds, offset in parts]
    seconds, offsets = np.array(rows, float).reshape(-1, 2)[codes].T
    return seconds.astype(int), offsets


def _split_days(days: list[str], counts: np.ndarray) -> list[tuple[str, list[int]]]:
    """The shape of each, and its numbers. `counts` says how many rows have each."""
    split = [[one for one in _TOKEN.findall(day) if one not in _FILLERS] for day in days]
    months, found = _find_months(split, counts), []
    for tokens in split:
        if len(tokens) == 1 and tokens[0].isdecimal() and len(run := tokens[0]) in (6, 8):
            is_year_first = run[:2] in ("18", "19", "20", "21") and int(run[4:6]) <= 12
            cuts = (0, 4, 6, 8) if is_year_first or len(run) == 6 else (0, 2, 4, 8)
            tokens = [run[a:b] for a, b in zip(cuts, cuts[1:], strict=False) if run[a:b]]
        named = [i for i, token in enumerate(tokens) if token in months]
        shape, numbers = "", list[int]()
        for i, token in enumerate(tokens):
            if token.isdecimal():
                shape, numbers = shape + "?nnjY?"[min(len(token), 5)], [*numbers, int(token[:5])]
            elif token not in months:
                shape += _MARKERS.get(token, "?")
            elif months[token] and not (len(named) > 1 and i == named[0]):  # Else it is a weekday.
                shape, numbers = shape + "b", [*numbers, months[token]]
        if "Q" in shape and len(shape) == 3 and shape[-1] != "Q":
            numbers[shape.index("Q")] = 3 * numbers[shape.index("Q")] - 2
            shape = shape.replace("Q", "")
        found.append((shape + "n", [*numbers, 1]) if shape in ("YWn", "WnY") else (shape, numbers))
    return found


def _find_months(split: list[list[str]], counts: np.ndarray) -> dict[str, int]:
    """The month of each word, with 0 for a weekday. One language must know those of most rows."""
    uses: collections.Counter[str] = collections.Counter()
    for tokens, count in zip(split, counts, strict=True):
        for token in tokens:
            if not token.isdecimal() and token not in _MARKERS and len(tokens) <= 4:
                uses[token] += count * (1 + any(map(str.isdecimal, tokens)))
    if uses.total() < 0.3 * counts.sum():
        return {}
    # Totals and footnotes have words too, so the rarest are given up one by one.
    known: list[str] = []
    for word, _ in uses.most_common(60):
        if words.number_months(map(words.folded, [*known, word]), settled=False):
            known.append(word)
    months = words.number_months(map(words.folded, known)) or {}
    return {word: months[words.folded(word)] for word in known}


def _are_days_of_any_year(split: list[tuple[str, list[int]]]) -> bool:
    """Beside a month's name, 01 and 02 are days if the month stays, and else years."""
    pairs = [own if shape == "bn" else own[::-1] for shape, own in split if shape in ("bn", "nb")]
    months, days = np.array(pairs, int).reshape(-1, 2).T
    return bool(2 * np.count_nonzero(np.diff(months)) < len(days) - 1 and 0 < min(days) <= 31)


def read_days_of_any_year(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of cells like "Oct" and "1 Oct": the month and the day; else 0."""
    codes, distinct = pd.factorize(cells)
    split = _split_days([text[:_LONGEST].lower() for text in distinct], np.bincount(codes))
    rows = [{"b": [*own, 0], "bn": own, "nb": own[::-1]}.get(shape, [0, 0]) for shape, own in split]
    month, day = np.array(rows, int).reshape(-1, 2)[codes].T
    return month, day


def _read_days(days: list[str], counts: np.ndarray, context: Context) -> dict[str, np.ndarray]:
    """By each order that makes dates of most rows."""
    split = _split_days(days, counts)
    if _are_days_of_any_year(split):
        return {}
    shapes = {shape for shape, _ in split}
    is_open = any(isinstance(_FORMATS.get(shape), tuple) for shape in shapes)
    orders = [context.order] if context.order else ORDERS if is_open else ["ymd"]
    readings = {order: _read_in_order(split, order, context) for order in orders}
    dated = {order: counts[np.isfinite(one)].sum() for order, one in readings.items()}
    best = [order for order in orders if dated[order] == max(dated.values()) > 0]
    # No country writes the month first between points, nor the year before the name of a month.
    has_points = re.match(r"\d\d?\. ?\d\d?\. ?\d", days[counts.argmax()])
    best = ["dmy"] if "dmy" in best and (has_points or "nbn" in shapes) else best
    distinct = {readings[order].tobytes(): order for order in reversed(best)}
    return {order: readings[order] for order in best if order in distinct.values()}


def _read_in_order(split: list[tuple[str, list[int]]], order: str, context: Context) -> np.ndarray:
    rows_by_format = collections.defaultdict(list)
    for i, (shape, _) in enumerate(split):
        if isinstance(form := _FORMATS.get(shape), tuple):
            form = form[ORDERS.index(order)]
        if form:
            rows_by_format[form].append(i)
    days = np.full(len(split), NEVER)
    for form, rows in rows_by_format.items():
        numbers = np.array([split[i][1] for i in rows])
        if "%y" in (fields := form.split()):
            numbers[:, fields.index("%y")] = add_century(numbers[:, fields.index("%y")], context)
        texts = [" ".join(map(str, own)) for own in numbers.tolist()]
        found = pd.to_datetime(texts, format=form.replace("%y", "%Y"), errors="coerce")
        days[rows] = found.to_numpy("M8[s]")
    return days


def add_century(years: np.ndarray, context: Context) -> np.ndarray:
    """To years of two digits, in the order of their rows."""
    years = np.unwrap(years, period=100)
    years -= 100 * (years.min() // 100)
    if context.first_year:
        return years + 100 * (context.first_year // 100)
    latest = (context.year + 1 - years.min()) // 100
    if years.max() + 100 * (latest - 1) >= context.year:
        raise ModelError(
            "its years have two digits, and span over a century. Set first_year to the year of "
            "the earliest row."
        )
    return years + 100 * latest


def join_days(year: np.ndarray | int, month: np.ndarray | int, day: np.ndarray | int) -> np.ndarray:
    """NaT where there is no such day."""
    parts = np.broadcast_arrays(*map(np.atleast_1d, (year, month, day)))
    is_plain = (parts[0] >= 1000) & (parts[1] <= 12) & (parts[2] <= 31) & (np.min(parts, 0) > 0)
    named = dict(zip(("year", "month", "day"), np.where(is_plain, parts, 0), strict=True))
    return pd.to_datetime(pd.DataFrame(named), errors="coerce").to_numpy("M8[s]")
