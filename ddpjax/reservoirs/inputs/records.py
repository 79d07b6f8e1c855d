"""Columns of a table as a record: values by row, or by period of time."""

import dataclasses
import re

import numpy as np

from ..errors import ModelError
from . import gaps, words
from .cells.numerals import numbers, read_with
from .cells.tables import Table
from .cells.workbooks import FORMULA
from .checks import (
    FEW,
    SAMPLE,
    SUMMARY,
    between_ends,
    check_one_series,
    check_order,
    check_strays,
    check_width,
)
from .dating import timeline, wide, zones
from .dating.calendar import shown
from .dating.timeline import Timeline
from .grid import HOUR, Grid, by_date
from .request import Record, Request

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
_MUCH_FILLED = 0.1  # of the model's period; more deserves a warning, beyond a few values


def value_columns(table: Table, line: Timeline | None) -> list[int]:
    """The positions of the columns that hold numbers other than a time, a name or a row number."""
    if line is not None:
        table = table.only(np.isfinite(line.readings[0].moments))

    def has_number(cells: np.ndarray) -> np.ndarray:
        found = np.isfinite(read_with(cells, ".")).any(0)
        found[~found] = np.isfinite(read_with(cells[:, ~found], ",")).any(0)
        return found

    found = has_number(table.cells[:SAMPLE])
    for i in np.flatnonzero(~found):  # A record may start late.
        if all(
            gaps.GAP_WORD.fullmatch(text) or gaps.ZERO_WORD.fullmatch(text)
            for text in table.cells[:SAMPLE, i]
        ):
            found[i] = has_number(table.cells[:, [i]])[0]
    numeric = [i for i in np.flatnonzero(found).tolist() if line is None or i not in line.columns]

    def is_value(i: int) -> bool:
        role = words.role(table.header[i]) if not re.search(r"\d", table.header[i]) else None
        is_name = (
            role == "series"
            and i < numeric[-1]
            and len(set(table.cells[:SAMPLE, i])) < min(FEW, len(table.cells))
            and (timeline.integers(table.cells[:SAMPLE, i]) != 0).all()
            and not any(re.search("[.,]", text) for text in table.cells[:SAMPLE, i])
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
    is_dated = request.calendar is not None and request.calendar.edges is not None
    if spec.column is None and is_dated and table.whole is None:
        table = wide.by_row(table)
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
    if spec.first_row is not None:
        is_data = _from_first_row(request, is_data, line)
    data, values, unreadable = _values(request, positions, line, is_data)
    as_written = values.copy()
    if line is None:
        found = Grid(np.arange(len(values) + 1), np.arange(len(values)), 0, len(values))
        check_order(request, data, positions)
    else:
        found = by_date(request, line, is_data, np.isnan(values).all(1))
    inside = (found.slots >= found.first) & (found.slots < found.last)
    if table.whole is None:
        check_one_series(request, data, positions, found, values, inside, line)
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
        text = None
        if row >= 0 and unreadable[row, column]:
            text = data.cells[row, positions[column]]
        elif row >= 0 and not np.isnan(as_written[row, column]):
            text = f"{as_written[row, column]:.15g}"
        known = np.flatnonzero(~np.isnan(by_period[:, column])) - found.first
        raise _gap(request, table.place(positions[column]), where, text, known, int(place), found)
    count = int(np.isnan(by_period[period]).sum())
    if count > max(FEW, _MUCH_FILLED * complete.size):
        request.warn(
            f"{table.place(positions[0])}: {count} of {complete.size} values were gaps, and were "
            f'filled with fill = "{spec.fill}".'
        )
    if found.clock is None:
        return Record(complete, filled=count)
    edges = slice(found.first, found.last + 1)
    return Record(complete, found.edges[edges], found.steps, found.clock[edges], count)


def _from_first_row(request: Request, is_data: np.ndarray, line: Timeline | None) -> np.ndarray:
    """As many rows as the model has steps."""
    if line is not None or request.calendar is None:
        raise ModelError(
            f"first_row is for a series with no dates, which {request.table.name} is not."
        )
    number = np.cumsum(is_data) - (request.spec.first_row or 1)
    return is_data & (number >= 0) & (number < request.calendar.steps)


def _values(
    request: Request, positions: list[int], line: Timeline | None, is_data: np.ndarray
) -> tuple[Table, np.ndarray, np.ndarray]:
    """The rows of data; their values, with NaN for gaps; and where a cell is neither."""
    table, spec = request.table, request.spec
    if table.whole is not None:
        values = table.whole.values[:, positions]
        values[gaps.marked(values, np.array([[""]], object), spec.missing)] = np.nan
        return table, values, np.zeros(values.shape, bool)
    if line is not None:
        check_strays(table, positions, is_data)
    check_width(table, is_data)
    data = table.only(is_data)
    values, cells = numbers(data, positions, spec.decimal, request.warn), data.cells[:, positions]
    own_marks = gaps.marked(values, cells, spec.missing)
    values[own_marks] = np.nan
    unreadable = np.isnan(values) & ~own_marks
    dry = unreadable.copy()
    dry[dry] = [bool(gaps.ZERO_WORD.fullmatch(text)) for text in cells[dry]]
    values[dry], unreadable[dry] = 0, False
    unreadable[unreadable] = [not gaps.GAP_WORD.fullmatch(text) for text in cells[unreadable]]
    return data, values, unreadable


def _gap(
    request: Request,
    place: str,
    where: str,
    text: str | None,
    known: np.ndarray,
    period: int,
    grid: Grid,
) -> ModelError:
    fills = 'fill = "interpolate", "previous" or "zero"'
    if text == FORMULA:
        return ModelError(
            f"{place}, {where} is a formula with no saved result. Open the workbook in a "
            "spreadsheet, and save it again."
        )
    if text is not None:
        is_number = np.isfinite(read_with(np.array([text], object), ".")[0])
        what, mark = (
            ("is a code, not a value", text) if is_number else ("is not a number", f'"{text[:40]}"')
        )
        return ModelError(
            f'{place}, {where}: "{text[:40]}" {what}. If it marks a gap, set missing = {mark} and '
            f"{fills}."
        )
    if not (known < period).any():
        later = (
            f", or start the model at {shown(grid.clock[grid.first + known[0]])}"
            if len(known) and grid.clock is not None
            else ""
        )
        return ModelError(
            f"{place} has a gap at {where}, and no value before it to fill it from. Fill it in, "
            f'or set fill = "zero"{later}.'
        )
    if not (known > period).any():
        return ModelError(
            f"{place} has a gap at {where}, and no value after it. Fill it in, end the model "
            'sooner, or set fill = "previous" or "zero".'
        )
    moment = (
        None if grid.clock is None else grid.clock[grid.first + period : grid.first + period + 2]
    )
    skipped = (
        moment is not None
        and moment[1] - moment[0] <= HOUR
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
                f"{place} holds {code:g}. If that marks a gap, set missing = {code:g}; if not, "
                "missing = []."
            )

    coded = gaps.codes(values, request.may_be_large, doubt)
    if spec.fill is not None and coded[inside].any():
        code = values[inside][coded[inside]][0]
        request.warn(
            f"{place}: {code:g} was taken as a gap. Set missing = {code:g}, or missing = [] if it "
            "is a value."
        )
    return coded


def data_rows(table: Table, position: int) -> np.ndarray:
    """Without dates: from the first row with a number to the last, less rows of totals."""
    if not len(table.cells):
        return np.zeros(0, bool)
    lead = table.cells[:, int((table.cells[:SAMPLE] != "").any(0).argmax())]
    summary = np.array([bool(text[:1].isalpha() and SUMMARY.fullmatch(text)) for text in lead])
    has_number = ~np.isnan(read_with(table.cells[:, position], "."))
    rest = np.flatnonzero(~has_number)
    has_number[rest] = ~np.isnan(read_with(table.cells[rest, position], ","))
    has_number[rest] |= np.array(
        [bool(re.fullmatch(r"\d[\d:./T -]*", text)) for text in lead[rest]], bool
    )
    cells = table.cells[rest, position]
    has_number[rest] |= np.array(
        [text == FORMULA or bool(gaps.ZERO_WORD.fullmatch(text)) for text in cells], bool
    )
    return between_ends(has_number & ~summary) & ~summary
