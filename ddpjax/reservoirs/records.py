"""One column of a table as a record: values by row, or by period of time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from . import dates
from .calendar import Calendar
from .errors import ModelError
from .numerals import numbers
from .schema import Series
from .tables import Table, key

_DATE_HEADERS = {"date", "datetime", "date time", "timestamp", "datum", "fecha"}
_TIME_HEADERS = _DATE_HEADERS | {
    "time",
    "month",
    "day",
    "week",
    "hour",
    "year",
    "step",
    "period",
    "",
}
_SUMMARY = r"(?i)(grand )?(totals?|sum|mean|average|avg|min(imum)?|max(imum)?)\b.*"
_GAP = r"(?i)|-+|–|—|\.|\?|n/?a|#n/a|nan|null|none|missing|ice|eqp|m"


class Record(NamedTuple):
    values: np.ndarray
    periods: np.ndarray | None = None  # their edges


def value_columns(table: Table) -> list[int]:
    """The positions of the columns that hold numbers other than a time or a row number."""
    head = Table(table.name, table.header, table.cells.head(50), table.separator)

    def has_number(part: Table, i: int) -> bool:
        return any(np.isfinite(numbers(part, i, decimal)).any() for decimal in ".,")

    def starts_late(i: int) -> bool:
        return head.cells[i].str.fullmatch(_GAP).all() and has_number(table, i)

    numeric = [i for i in range(len(table.header)) if has_number(head, i) or starts_late(i)]
    return [i for i in numeric if key(table.header[i]) not in _TIME_HEADERS] or numeric[-1:]


def read(
    table: Table,
    spec: Series,
    calendar: Calendar | None,
    locate: Callable[[int], str] | None = None,
) -> Record:
    """By date, if there is a `calendar` and the table has dates; else row by row."""
    if spec.column is not None:
        position = table.position(spec.column)
    elif len(choices := value_columns(table)) == 1:
        position = choices[0]
    else:
        raise ModelError(
            f"{table.name} has {len(choices)} columns of numbers. Name one with `column`."
        )
    place = (
        f'{table.name}, column "{table.header[position]}"' if table.header[position] else table.name
    )
    values = numbers(table, position, spec.decimal)
    cells = table.cells[position]
    unreadable = np.isnan(values) & ~cells.str.fullmatch(_GAP).to_numpy(bool)
    found = None if calendar is None else _dated(table, position, spec, calendar)
    is_data = _data_rows(table, values) if found is None else np.isfinite(found[0])
    inside = np.maximum.accumulate(is_data) & np.maximum.accumulate(is_data[::-1])[::-1]
    if (stray := inside & ~is_data & np.isfinite(values)).any():
        raise ModelError(
            f"{table.name}, row {cells.index[stray.argmax()]} has a value but no readable date."
        )
    _check_width(table, is_data)
    values = np.where(values == spec.missing, np.nan, values)[is_data]
    rows, unreadable = cells.index[is_data], unreadable[is_data]

    def gap(where: str, row: int | None) -> ModelError:
        if row is not None and unreadable[row]:
            return ModelError(f'{place}, {where}: "{cells[rows[row]][:40]}" is not a number.')
        return ModelError(
            f"{place} has a gap at {where}. Fill it in, or in a model file set fill = "
            '"interpolate", "previous" or "zero".'
        )

    if found is None or calendar is None:
        values = _filled(values, spec.fill)
        if (bad := np.isnan(values) | unreadable).any():
            row = int(bad.argmax())
            raise gap(f"row {rows[row]}" + (f" ({locate(row)})" if locate else ""), row)
        return Record(values)

    _, edges, slots = found
    by_period, source = np.full(len(edges) - 1, np.nan), np.full(len(edges) - 1, -1)
    by_period[slots], source[slots] = values, np.arange(len(slots))
    steps = calendar.dated("a dated file")
    first, last = np.searchsorted(edges, steps[0], "right") - 1, np.searchsorted(edges, steps[-1])
    repeated = (source[slots] != np.arange(len(slots))) & (slots >= first) & (slots < last)
    if (clash := repeated & ~np.isclose(by_period[slots], values, 0, 0, equal_nan=True)).any():
        raise ModelError(f"{place} has two values for {_shown(edges[slots[clash.argmax()]])}.")
    by_period = _filled(by_period, spec.fill)
    if (bad := (np.isnan(by_period) | (source >= 0) & unreadable[source])[first:last]).any():
        period = first + bad.argmax()
        raise gap(_shown(edges[period]), source[period] if source[period] >= 0 else None)
    return Record(by_period[first:last], edges[first : last + 1])


def _shown(moment: np.datetime64) -> str:
    return str(moment).replace("T00:00:00", "").replace("T", " ")


def _data_rows(table: Table, values: np.ndarray) -> np.ndarray:
    """Without dates: from the first row with a number to the last, less rows of totals."""
    filled = table.cells.to_numpy() != ""
    lead = table.cells[int(filled.any(0).argmax())] if len(filled) else table.cells[0]
    summary = lead.str.fullmatch(_SUMMARY).to_numpy(bool)
    has_number = (
        np.isfinite(values) | np.isinf(values) | lead.str.fullmatch(r"\d[\d:./T -]*").to_numpy(bool)
    ) & ~summary
    return (
        np.maximum.accumulate(has_number) & np.maximum.accumulate(has_number[::-1])[::-1] & ~summary
    )


def _check_width(table: Table, is_data: np.ndarray) -> None:
    named = max((i for i, name in enumerate(table.header) if name), default=len(table.header))
    beyond = (table.cells.iloc[:, named + 1 :] != "").any(axis=1).to_numpy() & is_data
    if beyond.any():
        raise ModelError(
            f"{table.name}, row {table.cells.index[beyond.argmax()]} has more cells than the "
            "header, "
            "so its columns may be out of line. Name every column, and quote numbers that hold "
            "commas."
        )


def _filled(values: np.ndarray, fill: str | None) -> np.ndarray:
    known = np.flatnonzero(~np.isnan(values))
    if fill == "zero":
        return np.where(np.isnan(values), 0, values)
    if fill is None or not len(known):
        return values
    index = np.arange(len(values))
    if fill == "interpolate":
        return np.interp(index, known, values[known], np.nan, np.nan)
    return values[np.maximum.accumulate(np.where(np.isnan(values), 0, index))]


def _dated(
    table: Table, taken: int, spec: Series, calendar: Calendar
) -> tuple[np.ndarray, ...] | None:
    """Each row's moment, the edges of the file's periods, and the period of each dated row."""
    steps = calendar.dated("date_column") if spec.date_column else calendar.edges
    if steps is None or not len(table.cells):
        return None
    found = _readings(table, taken, spec, int(steps[0].astype("M8[Y]").astype(int)) + 1970)
    if not found:
        return None
    options = [
        (reading, *grid)
        for reading in found
        if (grid := dates.periods(reading.moments[np.isfinite(reading.moments)], steps[:2]))
    ]
    if not options:
        raise ModelError(f"the dates of {table.name} are not at regular intervals.")
    # A misreading scatters the rows, and leaves holes between them.
    holes = [len(edges) - len(np.unique(slots)) for _, edges, slots in options]
    covering = [
        option for option in options if option[1][0] <= steps[0] and steps[-1] <= option[1][-1]
    ]
    covering = [o for o in covering if len(o[1]) - len(np.unique(o[2])) == min(holes)]
    if not covering:
        likely = [
            option for option, count in zip(options, holes, strict=True) if count == min(holes)
        ]
        _, edges, slots = min(likely, key=lambda option: abs(option[1][0] - steps[0]))
        step = (
            0
            if edges[0] > steps[0]
            else max(int(np.searchsorted(steps, edges[-1], "right")) - 1, 0)
        )
        remedy = f"set time.steps = {step}" if step else "change time.start"
        raise ModelError(
            f"{table.name} has {len(slots)} rows, from {_shown(edges[0])} to "
            f"{_shown(edges[-2])}, but the "
            f"model has {calendar.steps} steps ({calendar.label(step)} is missing). Add the "
            f"rows, or {remedy}."
        )
    if len(covering) > 1:
        one, other = (option[0] for option in covering[:2])
        row = int((np.isfinite(one.moments) & (one.moments != other.moments)).argmax())
        remedy = (
            'date_order = "dmy", "mdy" or "ymd"'
            if one.order != other.order
            else "first_year to the year of the earliest row"
        )
        raise ModelError(
            f"{table.name}, row {table.cells.index[row]}: the date may be "
            f"{_shown(one.moments[row])} or "
            f"{_shown(other.moments[row])}. Set {remedy}."
        )
    return covering[0][0].moments, *covering[0][1:]


def _readings(table: Table, taken: int, spec: Series, year: int) -> list[dates.Reading]:
    headers = [key(name) for name in table.header]
    if spec.date_column is not None:
        positions = [table.position(spec.date_column)]
    else:
        # Dates stand under a telling header, or else among the first columns.
        positions = [i for i, name in enumerate(headers) if name and name in _TIME_HEADERS]
        positions = [
            i for i in dict.fromkeys([*positions, *range(min(len(headers), 6))]) if i != taken
        ]
    if spec.date_column is None and {"year", "month"} <= set(headers):
        first, *rest = (
            table.cells[headers.index(name)] for name in ("year", "month", "day") if name in headers
        )
        if found := dates.readings(
            first.str.cat(pd.concat(rest, axis=1), sep="-"), "ymd", spec.first_year, year, False
        ):
            return found
    for position in positions:
        cells, is_date = (
            table.cells[position],
            bool(spec.date_column) or headers[position] in _DATE_HEADERS,
        )
        if "time" in headers and headers[position] == "date":
            cells = (cells + " " + table.cells[headers.index("time")]).str.strip()
        options = spec.date_order, spec.first_year, year, is_date or headers[position] == "month"
        sample = dates.readings(cells.head(20), *options)
        if sample and (is_date or np.isfinite(sample[0].moments).mean() > 0.3):
            return dates.readings(cells, *options)
        if is_date and not cells.head(20).str.fullmatch(r"\d{0,3}").all():
            raise ModelError(
                f'{table.name}, column "{table.header[position]}": "{cells.iloc[0][:40]}" is not a '
                "date that ddpjax can read. Write dates like 2000-10-01."
            )
    return []
