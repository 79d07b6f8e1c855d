"""Tables with time or members across their columns, and the same with a row for each time."""

import dataclasses
import re

import numpy as np
import pandas as pd

from . import words
from .cells.sheet import Cells
from .dates import spellings, years
from .errors import ModelError
from .layout import Table
from .numbers import parse_integers

_DAY_COLUMN = re.compile(r"(\D*)0?([1-9]|[12]\d|3[01])")


def unfold(table: Table, context: spellings.Context) -> Table:
    """Years by months, either way round, or months by days. Any other table stays as it is."""
    if len(table.header) < 3 or not len(table.cells):
        return table
    return _unfold_months(table) or _unfold_years(table) or _unfold_days(table, context) or table


def _unfold_months(table: Table) -> Table | None:
    header = np.array(table.header[:20], object)
    if len(header) < 13:
        return None
    months = parse_integers(header)
    if not (months > 0).any():
        months = spellings.read_days_of_any_year(header)[0]
    elif words.find_role(header[0], True) != "year":
        return None
    if sorted(months[months > 0]) != list(range(1, 13)):
        return None
    places = np.flatnonzero(months > 0)
    for i in range(places[0]):
        own = years.parse_years(table.cells[:, i])
        is_counted = words.find_role(header[i]) == "year" and own[0] in (0, 1)
        if is_counted or (own >= years.FIRST).mean() > 0.5:
            body = table.only(own >= (0 if is_counted else years.FIRST))
            name = "water year" if words.is_water_year(header[i]) else "year"
            times = {name: body.cells[:, [i]], "month": months[places][None].astype(str)}
            return _stack(body, _find_labels(table, places[0]), times, places)
    return None


def _unfold_years(table: Table) -> Table | None:
    header = np.array(table.header, object)
    places = 1 + np.flatnonzero(years.parse_years(header[1:]) >= years.FIRST)
    if not 12 <= len(table.cells) <= 16 or len(places) < 2:
        return None
    months = years.parse_months(table.cells[:, 0])
    if sorted(months[months > 0]) != list(range(1, 13)):
        return None
    times = {"year": header[places][None], "month": months[months > 0, None].astype(str)}
    stacked = _stack(table.only(months > 0), [], times, places)
    return stacked.only(np.arange(len(stacked.rows)).reshape(12, -1).T.ravel())


def _unfold_days(table: Table, context: spellings.Context) -> Table | None:
    """Each row is a month, and its columns are named like Flow01 to Flow31."""
    named = [_DAY_COLUMN.fullmatch(name) for name in table.header]
    first = next((i for i, match in enumerate(named) if match and match[2] == "1"), None)
    if first is None or (stem := named[first]) is None:
        return None
    places = [i for i, match in enumerate(named) if match and match[1] == stem[1]]
    if [int(table.header[i].removeprefix(stem[1])) for i in places] != list(range(1, 32)):
        return None
    if (months := _read_months(table, first, context)) is None:
        return None
    body, months = table.only(np.isfinite(months)), months[np.isfinite(months)]
    days = months.astype("M8[D]")[:, None] + np.arange(31).astype("m8[D]")[None]
    stacked = _stack(body, _find_labels(table, first), {"date": days.astype(str)}, np.array(places))
    exists = (days.astype("M8[M]") == months[:, None]).ravel()
    # An ensemble of 31 members has values where February has no days.
    is_days = all(re.fullmatch(r"\D*|0|-9+\.?[09]*", text) for text in stacked.cells[~exists, -1])
    return stacked.only(exists) if is_days else None


def _read_months(table: Table, before: int, context: spellings.Context) -> np.ndarray | None:
    roles = words.find_roles(table.header[:before], True)
    if roles.keys() >= {"year", "month"}:
        year = years.read_years(table, roles["year"], context)
        month = years.parse_months(table.cells[:, roles["month"]])
        return spellings.join_days(year, month, 1).astype("M8[M]")
    for i in range(before):
        numeric = i in (roles.get("date"), roles.get("month"))
        for days in spellings.read_stamps(table.cells[:, i], context, numeric).readings.values():
            known = days[np.isfinite(days)]
            if (known == known.astype("M8[M]")).all():
                return days.astype("M8[M]")
    return None


def _find_labels(table: Table, before: int) -> list[int]:
    roles = "station", "place", "unit"
    return [i for i in range(before) if words.find_role(table.header[i]) in roles]


def _stack(
    table: Table, labels: list[int], times: dict[str, np.ndarray], places: np.ndarray
) -> Table:
    """A row for each cell at these `places`. The `times` broadcast to those cells."""
    values = table.cells[:, places]
    columns = [*(table.cells[:, [i]] for i in labels), *times.values(), values]
    cells = np.stack(np.broadcast_arrays(*columns), -1, dtype=object).reshape(values.size, -1)
    subheaders = np.full((len(table.subheaders), cells.shape[1]), "", object)
    subheaders[:, -1] = table.subheaders[:, places[0]]
    return dataclasses.replace(
        table,
        header=[*(table.header[i] for i in labels), *times, "value"],
        cells=Cells(cells),
        rows=np.repeat(table.rows, len(places)),
        subheaders=subheaders,
        remarks=(*table.remarks, *(name for name in table.header[: places[0]] if "(" in name)),
    )


def spread_members(table: Table, keys: list[int], member: int, value: int) -> Table:
    """With a column for each member, and a row for each combination of the columns `keys`."""
    table = table.only(table.cells[:, member] != "")
    rows = pd.factorize(pd.MultiIndex.from_arrays(table.cells[:, keys].T))[0]
    columns, names = pd.factorize(table.cells[:, member])
    if (twice := pd.Index(rows * len(names) + columns).duplicated()).any():
        raise ModelError(
            f"{table.name}, row {table.rows[twice.argmax()]} repeats a time of the member "
            f'"{names[columns[twice.argmax()]]}". If it holds several series, choose with `where`.'
        )
    firsts = np.unique(rows, return_index=True)[1]
    values = np.full((len(firsts), len(names)), "", object)
    values[rows, columns] = table.cells[:, value]
    # The header of the values may show their unit, so it stays above each member.
    above = np.vstack([np.array(table.header, object)[None], table.subheaders])
    above[0, keys] = ""
    return dataclasses.replace(
        table,
        header=[*(table.header[i] for i in keys), *names],
        cells=Cells(np.hstack([table.cells[firsts][:, keys], values])),
        rows=table.rows[firsts],
        subheaders=above[:, [*keys, *[value] * len(names)]],
    )
