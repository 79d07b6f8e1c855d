"""Columns of a table as a record: values by row, or by period of time."""

import dataclasses
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import ModelError
from . import dates, gaps, periods, timeline, words, zones
from .calendar import DAY, Calendar, shown
from .numerals import numbers, read_with
from .periods import Periods
from .sections import Series
from .tables import Table
from .timeline import Timeline
from .workbooks import FORMULA

_SUMMARY = re.compile(r"(?i)(grand )?(totals?|sum|mean|average|avg|min(imum)?|max(imum)?)\b.*")
_NOT_VALUES = {
    "date",
    "time",
    "year",
    "month",
    "day",
    "yearday",
    "week",
    "dekad",
    "quarter",
    "hour",
    "minute",
    "count",
}
_SAMPLE = 50  # rows
_MUCH_FILLED = 0.1  # of the model's period; more deserves a warning, beyond a few values
_FEW = 3
_HOUR = np.timedelta64(3600, "s")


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


def value_columns(table: Table, line: Timeline | None) -> list[int]:
    """The positions of the columns that hold numbers other than a time, a name or a row number."""
    if line is not None:
        table = table.only(np.isfinite(line.readings[0].moments))

    def has_number(cells: np.ndarray) -> np.ndarray:
        found = np.isfinite(read_with(cells, ".")).any(0)
        found[~found] = np.isfinite(read_with(cells[:, ~found], ",")).any(0)
        return found

    found = has_number(table.cells[:_SAMPLE])
    for i in np.flatnonzero(~found):  # A record may start late.
        if all(map(gaps.GAP_WORD.fullmatch, table.cells[:_SAMPLE, i])):
            found[i] = has_number(table.cells[:, [i]])[0]
    numeric = [i for i in np.flatnonzero(found).tolist() if line is None or i not in line.columns]

    def is_value(i: int) -> bool:
        role = words.role(table.header[i]) if not re.search(r"\d", table.header[i]) else None
        is_name = (
            role == "series"
            and i < numeric[-1]
            and len(set(table.cells[:_SAMPLE, i])) < min(_FEW, len(table.cells))
            and (timeline.integers(table.cells[:_SAMPLE, i]) != 0).all()
            and not any(re.search("[.,]", text) for text in table.cells[:_SAMPLE, i])
            and len(table.cells[0, i]) > 4
        )
        return (
            bool(table.header[i] or not any(table.header))
            and role not in _NOT_VALUES
            and not is_name
        )

    return [i for i in numeric if is_value(i)] or numeric[-1:]


def one_column(request: Request) -> tuple[Request, int, Timeline | None]:
    """The request with its table narrowed to the series, the series' position, and its dates."""
    spec, table = request.spec, request.table.where(request.spec.where or {})
    if spec.column is None and request.calendar is not None and request.calendar.edges is not None:
        table = timeline.by_row(table)
    request = dataclasses.replace(request, table=table)
    if spec.column is not None:
        position = table.position(spec.column)
        return request, position, request.line(position)
    line = request.line(None)
    if len(choices := value_columns(table, line)) != 1:
        raise ModelError(
            f"{table.name} has {len(choices)} columns of numbers. "
            + (
                "Name one with `column`."
                if any(table.header)
                else "Give it a header, and name one with `column`."
            )
        )
    return request, choices[0], line


def read(request: Request, positions: list[int], line: Timeline | None) -> Record:
    """By date if there is a `line`; else row by row."""
    table, spec = request.table, request.spec
    for doubt in table.doubts:
        request.warn(doubt)
    is_data = (
        data_rows(table, positions[0]) if line is None else np.isfinite(line.readings[0].moments)
    )
    if line is not None:
        _check_strays(table, positions, is_data)
    _check_width(table, is_data)
    data = table.only(is_data)
    values, cells = numbers(data, positions, spec.decimal, request.warn), data.cells[:, positions]
    own_marks = gaps.marked(values, cells, spec.missing)
    values[own_marks] = np.nan
    unreadable = np.isnan(values) & ~own_marks
    unreadable[unreadable] = [not gaps.GAP_WORD.fullmatch(text) for text in cells[unreadable]]
    if line is None:
        found = _Grid(np.arange(len(values) + 1), np.arange(len(values)), 0, len(values))
        _check_order(request, data, positions)
    else:
        found = _dated(request, line, is_data, np.isnan(values).all(1))
    inside = (found.slots >= found.first) & (found.slots < found.last)
    _check_one_series(request, data, positions, found, values, inside, line)
    values[_coded(request, data, positions, values, inside)] = np.nan

    by_period, source = (
        np.full((len(found.edges) - 1, len(positions)), np.nan),
        np.full(len(found.edges) - 1, -1),
    )
    placed = np.flatnonzero(found.slots >= 0)
    by_period[found.slots[placed]], source[found.slots[placed]] = values[placed], placed
    period = slice(found.first, found.last)
    complete, source = gaps.filled(by_period, spec.fill)[period], source[period]
    if (bad := np.isnan(complete) | ((source >= 0)[:, None] & unreadable[source])).any():
        place, column = np.unravel_index(bad.argmax(), bad.shape)
        row, calendar = source[place], request.calendar
        if found.clock is not None:
            where = shown(found.clock[found.first + place])
        else:
            where = f"row {data.rows[row]}" + (
                f" ({calendar.label(min(int(place), calendar.steps))})" if calendar else ""
            )
        text = (
            cells[row, column]
            if row >= 0 and (unreadable[row, column] or cells[row, column][-1:].isdigit())
            else None
        )
        known = np.flatnonzero(~np.isnan(by_period[:, column])) - found.first
        raise _gap(request, table.place(positions[column]), where, text, known, int(place), found)
    count = int(np.isnan(by_period[period]).sum())
    if count > max(_FEW, _MUCH_FILLED * complete.size):
        request.warn(
            f'{table.place(positions[0])}: {count} of {complete.size} values were gaps, and were filled with fill = "{spec.fill}".'
        )
    if found.clock is None:
        return Record(complete, filled=count)
    edges = slice(found.first, found.last + 1)
    return Record(complete, found.edges[edges], found.steps, found.clock[edges], count)


class _Grid(NamedTuple):
    edges: np.ndarray
    slots: np.ndarray  # the period of each row; −1 for a time that does not exist
    first: int  # of the periods that the model needs
    last: int
    steps: np.ndarray | None = None
    clock: np.ndarray | None = None


def _gap(
    request: Request,
    place: str,
    where: str,
    text: str | None,
    known: np.ndarray,
    period: int,
    grid: _Grid,
) -> ModelError:
    fills = 'fill = "interpolate", "previous" or "zero"'
    if text == FORMULA:
        return ModelError(
            f"{place}, {where} is a formula with no saved result. Open the workbook in a spreadsheet, and save it again."
        )
    if text is not None:
        is_number = np.isfinite(read_with(np.array([text], object), ".")[0])
        what, mark = (
            ("is a code, not a value", text) if is_number else ("is not a number", f'"{text[:40]}"')
        )
        return ModelError(
            f'{place}, {where}: "{text[:40]}" {what}. If it marks a gap, set missing = {mark} and {fills}.'
        )
    if not (known < period).any():
        later = (
            f", or start the model at {shown(grid.clock[grid.first + known[0]])}"
            if len(known) and grid.clock is not None
            else ""
        )
        return ModelError(
            f'{place} has a gap at {where}, and no value before it to fill it from. Fill it in, or set fill = "zero"{later}.'
        )
    if not (known > period).any():
        return ModelError(
            f'{place} has a gap at {where}, and no value after it. Fill it in, end the model sooner, or set fill = "previous" or "zero".'
        )
    moment = (
        None if grid.clock is None else grid.clock[grid.first + period : grid.first + period + 2]
    )
    skipped = (
        moment is not None
        and moment[1] - moment[0] <= _HOUR
        and zones.could_be_a_clock_change(moment[0])
    )
    clocks = " If the clocks went forward then, set time.zone." if skipped else ""
    return ModelError(
        f"{place} has a gap at {where}. Fill it in, or in a model file set {fills}.{clocks}"
    )


def _coded(
    request: Request, data: Table, positions: list[int], values: np.ndarray, inside: np.ndarray
) -> np.ndarray:
    """Where numbers mark gaps, though the model does not say so."""
    place, spec = data.place(positions[0]) if len(positions) == 1 else data.name, request.spec
    if spec.missing == []:
        return np.zeros(values.shape, bool)

    def doubt(code: float) -> None:
        if (values[inside] == code).any():
            request.warn(
                f"{place} holds {code:g}. If that marks a gap, set missing = {code:g}; if not, missing = []."
            )

    coded = gaps.codes(values, request.may_be_large, doubt)
    if spec.fill is not None and coded[inside].any():
        code = values[inside][coded[inside]][0]
        request.warn(
            f"{place}: {code:g} was taken as a gap. Set missing = {code:g}, or missing = [] if it is a value."
        )
    return coded


def data_rows(table: Table, position: int) -> np.ndarray:
    """Without dates: from the first row with a number to the last, less rows of totals."""
    if not len(table.cells):
        return np.zeros(0, bool)
    lead = table.cells[:, int((table.cells[:_SAMPLE] != "").any(0).argmax())]
    summary = np.array([bool(text[:1].isalpha() and _SUMMARY.fullmatch(text)) for text in lead])
    has_number = ~np.isnan(read_with(table.cells[:, position], "."))
    rest = np.flatnonzero(~has_number)
    has_number[rest] = ~np.isnan(read_with(table.cells[rest, position], ","))
    has_number[rest] |= np.array(
        [bool(re.fullmatch(r"\d[\d:./T -]*", text)) for text in lead[rest]], bool
    )
    has_number[rest] |= table.cells[rest, position] == FORMULA
    return _between_ends(has_number & ~summary) & ~summary


def _between_ends(flags: np.ndarray) -> np.ndarray:
    return np.maximum.accumulate(flags) & np.maximum.accumulate(flags[::-1])[::-1]


def _check_strays(table: Table, positions: list[int], is_data: np.ndarray) -> None:
    strays = table.only(_between_ends(is_data) & ~is_data)
    for number, row in zip(strays.rows, strays.cells, strict=True):
        has_value = any(np.isfinite(read_with(row[positions], mark)).any() for mark in ".,")
        if has_value and not any(map(_SUMMARY.fullmatch, row[:_FEW])):
            raise ModelError(f"{table.name}, row {number} has a value but no readable date.")


def _check_width(table: Table, is_data: np.ndarray) -> None:
    named = max((i for i, name in enumerate(table.header) if name), default=len(table.header))
    if table.header[-2:] == ["month", ""]:
        return
    if (beyond := (table.cells[:, named + 1 :] != "").any(1) & is_data).any():
        raise ModelError(
            f"{table.name}, row {table.rows[beyond.argmax()]} has more cells than the header, so "
            "its columns may be out of line. Name every column, and quote numbers that hold commas."
        )


def _check_order(request: Request, data: Table, positions: list[int]) -> None:
    """Rows with no dates are taken in order, which their own numbers or dates may belie."""
    if request.calendar is None or 0 in positions or len(data.cells) < _FEW:
        return
    count = timeline.integers(data.cells[:, 0])
    if not (backwards := (np.diff(count) == -1).all()) and request.calendar.edges is None:
        found = dates.readings(dates.stamps(data.cells[:_SAMPLE, 0]), None, None, 2000)
        backwards = bool(found) and all(
            (np.diff(one.moments).astype(int) < 0).all() for one in found
        )
    if backwards:
        request.warn(
            f"{data.name} was read from the top, though its first column runs backwards. Turn the rows round, if they run from the end."
        )
    elif (
        request.calendar.edges is not None
        and (count < 0).all()
        and all(re.search(r"\d\d", text) for text in data.cells[:_SAMPLE, 0])
        and 0 not in positions
        and np.isnan(read_with(data.cells[:1, 0], ".")[0])
        and np.isnan(read_with(data.cells[:1, 0], ",")[0])
    ):
        request.warn(
            f'{data.name} was read row by row, since "{data.cells[0, 0][:40]}" is not a date that ddpjax can read. Write dates like 2000-10-01.'
        )


def _check_one_series(
    request: Request,
    data: Table,
    positions: list[int],
    grid: _Grid,
    values: np.ndarray,
    inside: np.ndarray,
    line: Timeline | None,
) -> None:
    """No period may have two values, and the rows should be those of one station."""
    others = [
        i
        for i in range(min(len(data.header), _SAMPLE))
        if i not in positions and not (line and i in line.columns)
    ]

    def choice(i: int, rows: np.ndarray) -> str:
        names = pd.unique(data.cells[rows, i])
        listed = ", ".join(f'"{name[:40]}"' for name in names[:5])
        return f'{data.place(i)} has {listed}. Choose one with where = {{ "{data.header[i]}" = "{names[0]}" }}.'

    rows = np.flatnonzero(inside)
    if not (np.diff(grid.slots[rows]) > 0).all():
        rows = rows[np.argsort(grid.slots[rows], kind="stable")]
        twice = np.flatnonzero(np.diff(grid.slots[rows]) == 0)
        clash = ~np.isclose(values[rows[twice]], values[rows[twice + 1]], 0, 0, equal_nan=True).all(
            1
        )
        assert grid.clock is not None
        repeated = grid.clock[grid.slots[rows[twice]]]
        if (
            len(twice)
            and np.diff(grid.edges[:2])[0] <= _HOUR
            and len(twice) < len(rows) / _FEW
            and all(map(zones.could_be_a_clock_change, repeated[:_SAMPLE]))
        ):
            text = f'{data.name} has {shown(repeated[0])} twice, as when the clocks go back. Set time.zone, like "Europe/Oslo".'
            if request.totals or clash.any():
                raise ModelError(text)
            request.warn(text)
        elif clash.any():
            same = rows[grid.slots[rows] == grid.slots[rows[twice[clash.argmax()]]]]
            telling = [
                i
                for i in others
                if data.header[i]
                and len(set(data.cells[same, i])) > 1
                and len(set(data.cells[rows, i])) <= len(rows) / 2
            ]
            advice = f" {choice(telling[0], same)}" if telling else ""
            raise ModelError(
                f"{data.place(positions[0])} has two values for {shown(repeated[clash.argmax()])}.{advice}"
            )
    for i in (
        i for i in others if data.header[i] not in (request.spec.where or {}) and len(rows) > 1
    ):
        role = words.role(data.header[i])
        if role == "series" or (role is None and words.key(data.header[i]) in ("name", "code")):
            changes = (data.cells[rows[1:], i] != data.cells[rows[:-1], i]).sum()
            if (
                0 < changes < len(rows) / 2
                and "" not in data.cells[rows, i]
                and not re.search(r"^[-\d]*[.,]\d+$", data.cells[rows[0], i])
            ):
                request.warn(f"The rows of several series were read as one: {choice(i, rows)}")


def _dated(request: Request, line: Timeline, is_data: np.ndarray, empty: np.ndarray) -> _Grid:
    table, calendar = request.table, request.calendar
    assert calendar is not None
    options = [
        (reading, grid)
        for reading in line.readings
        if np.isfinite(reading.moments[is_data]).all()
        and (grid := _on_grid(request, line, reading.moments[is_data], is_data, empty))
    ]
    if not options:
        raise ModelError(f"the dates of {table.name} are not at regular intervals.")
    # A misreading scatters the rows, and leaves holes between them.
    fewest = min(found.holes for _, (found, _, _) in options)
    likely = [option for option in options if option[1][0].holes == fewest]
    covering = [
        (reading, (found, steps, clock))
        for reading, (found, steps, clock) in likely
        if found.edges[0] <= steps[0] and steps[-1] <= found.edges[-1]
    ]
    if not covering:
        found, steps, clock = min(
            (grid for _, grid in likely), key=lambda grid: abs(grid[0].edges[0] - grid[1][0])
        )
        step = (
            0
            if found.edges[0] > steps[0]
            else max(int(np.searchsorted(steps, found.edges[-1], "right")) - 1, 0)
        )
        remedy = f"set time.steps = {step}" if step else "change time.start"
        raise ModelError(
            f"{table.name} has {len(found.slots)} rows, from {shown(clock[0])} to {shown(clock[-2])}, "
            f"but the model has {calendar.steps} steps ({calendar.label(step)} is missing). Add the "
            f"rows, or {remedy}."
        )
    if len(covering) > 1:
        one, other = (reading for reading, _ in covering[:2])
        row = int((np.isfinite(one.moments) & (one.moments != other.moments)).argmax())
        remedy = (
            'date_order = "dmy", "mdy" or "ymd"'
            if one.order != other.order
            else "first_year to the year of the earliest row"
        )
        raise ModelError(
            f"{table.name}, row {table.rows[row]}: the date may be {shown(one.moments[row])} or "
            f"{shown(other.moments[row])}. Set {remedy}."
        )
    found, steps, clock = covering[0][1]
    if found.months > 1 and found.months != 12:
        request.warn(
            f"{table.name} has a row every {found.months} months, and each was taken to cover {found.months} months."
        )
    first, last = (
        np.searchsorted(found.edges, steps[0], "right") - 1,
        np.searchsorted(found.edges, steps[-1]),
    )
    return _Grid(found.edges, found.slots, int(first), int(last), steps, clock)


def _on_grid(
    request: Request, line: Timeline, moments: np.ndarray, is_data: np.ndarray, empty: np.ndarray
) -> tuple[Periods, np.ndarray, np.ndarray] | None:
    """The periods and the model's steps as instants, and the periods' edges on the local clock."""
    calendar, spec = request.calendar, request.spec
    assert calendar is not None
    edges, at_end = (
        calendar.dated("a dated file"),
        spec.dated_at == "end" or (line.at_end and spec.dated_at is None),
    )
    lone = (
        edges[:2]
        if line.lone is None
        else (
            moments[0].astype(f"M8[{line.lone.replace('W', 'D')}]")
            + np.array([0, 7 if line.lone == "W" else 1])
        ).astype("M8[s]")
    )
    seasons, gaps_between = request.totals or spec.fill is None, np.abs(np.diff(moments[:1000]))
    within_days = (moments[:1000] != moments[:1000].astype("M8[D]")).any() and (
        len(moments) == 1
        or np.median(
            gaps_between[gaps_between > 0].astype(int) if gaps_between.astype(int).any() else [0]
        )
        < 20 * 3600
    )
    offsets = _offsets(request, line, moments, is_data, empty) if within_days else None
    if offsets is None:
        if at_end and not line.at_end and (moments == moments.astype("M8[D]")).all():
            moments = moments + DAY  # A date with no time ends its period at that day's end.
        if (found := periods.regular(moments, lone, at_end, seasons)) is None:
            return None
        return (
            found._replace(edges=zones.instants(found.edges, calendar.zone)),
            calendar.timed(""),
            found.edges,
        )
    real = np.isfinite(offsets)
    instants, offsets = moments[real] - offsets[real].astype("m8[s]"), offsets[real].astype("m8[s]")
    if (found := periods.regular(instants, lone, at_end, seasons)) is None:
        return None
    slots = np.full(len(real), -1)
    slots[real] = found.slots
    if calendar.zone is not None:
        return (
            found._replace(slots=slots),
            calendar.timed(""),
            zones.on_the_clock(found.edges, calendar.zone),
        )
    # With no zone of its own, the model keeps the file's clock.
    order = np.argsort(instants, kind="stable")
    in_force = offsets[order][
        np.clip(np.searchsorted(moments[real][order], edges), 0, len(order) - 1)
    ]
    in_force = in_force if calendar.is_daily_or_longer else in_force[0]
    if not offsets.astype(int).any():
        request.warn(
            f"{request.table.name} is in UTC, and the model was taken to be so too. Set time.zone."
        )
    return found._replace(slots=slots), edges - in_force, found.edges + np.ravel(in_force)[0]


def _offsets(
    request: Request, line: Timeline, moments: np.ndarray, is_data: np.ndarray, empty: np.ndarray
) -> np.ndarray | None:
    """Of each row, in seconds; NaN for an empty row at a time that the clocks skip."""
    assert request.calendar is not None
    name, spec = request.table.name, request.spec
    if line.offsets is not None and spec.zone is None:
        offsets = line.offsets[is_data]
        return pd.Series(offsets).ffill().bfill().to_numpy()
    if (zone := request.calendar.zone if spec.zone is None else zones.named(spec.zone)) is None:
        return None
    if request.calendar.zone is None:
        raise ModelError("`zone` needs the model's own, to convert to. Set time.zone.")
    offsets = zones.offsets(moments, zone)
    falls_back = (
        np.nanmax(offsets) > np.nanmin(offsets)
        and (
            np.diff(offsets[np.isfinite(offsets)]) * np.sign((moments[-1] - moments[0]).astype(int))
            < 0
        ).any()
    )
    if (np.isnan(offsets) & ~empty).any() or (falls_back and not pd.Index(moments).has_duplicates):
        request.warn(
            f"{name} has no change of the clocks, so it was read in standard time. If that is wrong, set its `zone`."
        )
        return np.full(
            len(moments), zones.standard_offset(zone, moments[0].astype("M8[Y]").astype(int) + 1970)
        )
    return offsets
