"""Files beside a model: schedules, traces, and long records whose years serve as traces."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pydantic

from ...tables import members, selection, words
from ...tables.dates.calendar import Calendar
from ...tables.dates.years import parse_months
from ...tables.errors import ModelError, suggestion
from ...tables.keys import MOST_STEPS, Ensemble, Series
from ...tables.layout import Table
from ...tables.numbers import parse_integers, read_columns
from ...tables.record import Piece, Record
from ...tables.units import Kind
from .series import Reader

_WEIGHT = re.compile(r"(?i)weight|prob|chance")
_COUNTED = "year", "month", "day"


def describe_file(keys: Mapping[str, Any]) -> Ensemble:
    """From keys that do not come from a model file."""
    try:
        return Ensemble.model_validate(dict(keys))
    except pydantic.ValidationError as error:
        first = error.errors()[0]
        name = str(first["loc"][0]) if first["loc"] else "the keys"
        if first["type"] == "extra_forbidden":
            raise ModelError(
                f"unknown key {name}. {suggestion(name, Ensemble.model_fields)}"
            ) from None
        raise ModelError(f"{name}: {first['msg']}, but got {first['input']!r}.") from None


def read_schedule(reader: Reader, spec: Series) -> dict[str, np.ndarray]:
    """Every column of numbers by its header, as volumes for each step."""
    request, table = reader.request(spec, Kind.FLOW), reader.table(spec).where(spec.where or {})
    if not (positions := selection.find_value_columns(table, times := request.find_times(table))):
        raise ModelError(f"{table.name} has no column of numbers.")
    for i in positions:
        table.position(table.header[i] or str(i + 1))
    volumes = reader.on_steps(request.read(table, positions, times))
    return dict(zip(members.name_columns(table, positions), volumes.T, strict=True))


def read_traces(reader: Reader, spec: Ensemble, kind: Kind = Kind.FLOW) -> dict[str, np.ndarray]:
    """The members of an ensemble by name, with a value for each step."""
    found = members.find_members(request := reader.request(spec, kind), reader.table(spec))
    tell_of_others(reader, found)
    return dict(zip(found.names, reader.on_steps(request.read(*found[:3]), kind).T, strict=True))


def tell_of_others(reader: Reader, found: members.Members) -> None:
    if names := ", ".join(found.left_out):
        reader.warnings.append(
            f"{found.table.name}: these are no members, and are left out: {names}."
        )


def read_years(reader: Reader, spec: Series, kind: Kind = Kind.FLOW) -> dict[str, np.ndarray]:
    """The model's season in each year of a record that has all of it."""
    calendar = reader.calendar
    start = pd.Timestamp(calendar.dated("a record of years")[0])
    if counted := _read_counted_years(reader, spec, kind):
        return counted
    record, first, last = _read_dated(reader, spec, kind)
    years = range(first.item().year - start.year, last.item().year - start.year + 1)
    starts = ((start + pd.DateOffset(years=count)).to_datetime64() for count in years)
    seasons = [calendar.restart(one, calendar.steps) for one in starts]
    whole = [one for one in seasons if first <= one.dated("")[0] and one.dated("")[-1] <= last]
    found = _cut_each(reader, record, kind, whole, f"year with all {calendar.steps} steps")
    return {str(one.dated("")[0].item().year): values for one, values in found}


def read_record(reader: Reader, spec: Series, kind: Kind = Kind.FLOW) -> dict[np.datetime64, float]:
    """All of a record, by the start of each of the model's kind of step. Gaps are left out."""
    calendar = reader.calendar
    start, a_year = calendar.dated("a record")[0], max(round(calendar.steps_a_year), 1)
    if counted := _read_counted_years(reader.on(calendar.restart(start, a_year)), spec, kind):
        edges = calendar.restart(start, min(a_year * len(counted), MOST_STEPS)).dated("")[:-1]
        return dict(zip(edges, np.concatenate(list(counted.values())).tolist(), strict=False))
    record, first, last = _read_dated(reader, spec, kind)
    month = (first - np.timedelta64(1, "s")).astype("M8[M]") + np.timedelta64(1, "M")
    most = (last.item().year - first.item().year + 1) * (a_year + 1)
    whole = calendar.restart(month, min(most, MOST_STEPS))
    steps = int((whole.dated("")[1:] <= last).sum())
    years = [whole.window(row, min(a_year, steps - row)) for row in range(0, steps, a_year)]
    found = _cut_each(reader, record, kind, years, "whole year")
    return {
        start: value
        for one, values in found
        for start, value in zip(one.dated(""), values.tolist(), strict=False)
    }


def _read_dated(reader: Reader, spec: Series, kind: Kind) -> tuple[Record, Any, Any]:
    """And its first and last moment."""
    if (record := reader.read_column(reader.request(spec, kind))).timed is None:
        raise ModelError(f"{record.table.name} has no dates, so its years cannot be told.")
    return record, record.timed.clock[0], record.timed.clock[-1]


def _cut_each(
    reader: Reader, record: Record, kind: Kind, years: list[Calendar], needed: str
) -> list[tuple[Calendar, np.ndarray]]:
    """A year that has a fault is left out."""
    found, reasons, name = [], {}, record.table.name
    for year in years:
        try:
            found.append((year, reader.on(year).on_steps(record, kind)[:, 0]))
        except ModelError as error:
            reasons[year.dated("")[0].item().year] = error
    why = f" In {min(reasons)}: {reasons[min(reasons)]}" if reasons else ""
    if not found:
        raise ModelError(f"{name} has no {needed}.{why}")
    if reasons:
        reader.warnings.append(
            f"{name}: the years {', '.join(map(str, reasons))} are left out.{why}"
        )
    return found


def _read_counted_years(reader: Reader, spec: Series, kind: Kind) -> dict[str, np.ndarray]:
    """The model's season in each year, if a generator of streamflow has counted them from 1."""
    table = reader.request(spec, kind).unfold(reader.table(spec))
    roles = words.find_roles(table.header)
    if spec.first_year or "year" not in roles or "date" in roles or not len(table.cells):
        return {}
    if not re.fullmatch(r"[01]|0{2,}[01]", table.cells[0, roles["year"]]):
        return {}
    request = reader.request(spec.model_copy(update={"where": None}), kind, in_time=False)
    record = request.read(*request.find_column(table))
    values, parts = (
        record.take_all().values[:, 0],
        {name: roles[name] for name in _COUNTED if name in roles},
    )
    if not (seasons := _find_seasons(record.table, parts, reader.calendar)):
        return {}
    piece = Piece(np.stack([values[rows] for rows in seasons.values()], 1))
    return dict(
        zip(seasons, spec.scale * reader.resample(piece, record.units[0], kind).T, strict=True)
    )


def _find_seasons(table: Table, columns: dict[str, int], calendar: Calendar) -> dict[str, slice]:
    """For each year, the rows that are the model's steps. Each row must be one step."""
    finest = [name for name in _COUNTED if name in columns][-1]
    start = calendar.dated("a record of years")[0].astype(object)
    if (calendar.step or "").strip().lower().removeprefix("1").strip(" -") != finest:
        raise ModelError(
            f"{table.name} has a row for each {finest} of years that are counted from 1, so the "
            f'model needs time.step = "{finest}".'
        )
    years = parse_integers(table.cells[:, columns["year"]])
    if (wrong := ~np.isin(np.diff(years), (0, 1))).any():
        raise ModelError(
            f"{table.name}, row {table.rows[wrong.argmax() + 1]}: the years must count up by one."
        )
    starts = np.ones(len(years), bool)
    if "month" in columns:
        months = parse_months(table.cells[:, columns["month"]])
        if (wrong := ~np.isin(np.diff(months) % 12, (int(finest == "month"), 1))).any():
            raise ModelError(
                f"{table.name}, row {table.rows[wrong.argmax() + 1]}: a month is missing or out "
                "of order."
            )
        starts &= months == start.month
    if "day" in columns:
        starts &= parse_integers(table.cells[:, columns["day"]]) == start.day
    rows = np.flatnonzero(starts[: max(len(years) - calendar.steps + 1, 0)]).tolist()
    return {str(years[row]): slice(row, row + calendar.steps) for row in rows}


def read_weights(reader: Reader, spec: Series, names: list[str]) -> np.ndarray:
    """Of these traces, from a table whose rows each have a trace's name and its weight."""
    table = reader.table(spec)
    is_total = [
        bool(words.SUMMARY.fullmatch(one)) and one not in names for one in table.cells[:, 0]
    ]
    table, name = table.only(~np.array(is_total, bool)), table.name
    filled = np.flatnonzero((table.cells[:] != "").any(0)).tolist()
    titled = [i for i in filled if _WEIGHT.search(table.header[i])]
    if len(filled) < 2 or (len(filled) > 2 and len(titled) != 1):
        raise ModelError(f'{name} needs a column of traces, and one with the header "weight".')
    filled.remove(column := titled[0] if len(titled) == 1 else filled[-1])
    wanted, lists = (
        set(map(words.key, names)),
        ([*map(words.key, table.cells[:, i])] for i in filled),
    )
    listed = max(lists, key=lambda one: len(wanted & {*one}))
    if odd := set(listed) ^ wanted:
        raise ModelError(f'{name} needs one row for each trace, and no other; see "{min(odd)}".')
    if len(listed) > len(wanted):
        raise ModelError(f"{name} names a trace twice.")
    values = read_columns(table, [column], spec.decimal)[:, 0]
    for row in np.flatnonzero(~(np.isfinite(values) & (values >= 0)))[:1]:
        raise ModelError(
            f'{name}, row {table.rows[row]}: "{table.cells[row, column]}" is no weight. Give a '
            "number that is 0 or more."
        )
    given = dict(zip(listed, values, strict=True))
    return np.array([given[words.key(one)] for one in names])
