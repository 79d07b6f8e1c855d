"""Tables of years by months, turned into one row for each month."""

import dataclasses

import numpy as np

from .. import words
from ..cells.tables import Table
from . import dates
from .timeline import YEARS, integers, month_column, years_in


def by_row(table: Table) -> Table:
    """A table of years by months, either way round, as one with a row for each month."""
    header = np.array(table.header, object)
    if len(header) < 3 or not len(table.cells):
        return table

    def is_counted(column: int) -> bool:
        return words.role(header[column]) == "year" and table.cells[0, column] in ("0", "1")

    if len(header) >= 13:
        months = (
            integers(header)
            if words.role(header[0], True) == "year"
            else np.zeros(len(header), int)
        )
        if sorted(months[months > 0]) != list(range(1, 13)):
            months = (
                dates.stamps(header[:20]).in_any_year()[0]
                if not (integers(header) > 0).any()
                else 0 * months
            )
        if sorted(months[months > 0]) == list(range(1, 13)):
            places = np.flatnonzero(months > 0)
            found = (
                i
                for i in range(places[0])
                if (years_in(table.cells[:, i])[0] >= YEARS[0]).mean() > 0.5 or is_counted(i)
            )
            if (year := next(found, None)) is not None:
                others = [
                    i for i in range(places[0]) if i != year and words.role(header[i]) == "series"
                ]
                named = (
                    "water year"
                    if words.is_water_year(header[year]) and words.role(header[year]) == "year"
                    else "year"
                )
                first = 0 if is_counted(year) else YEARS[0]
                body = table.only(years_in(table.cells[:, year])[0] >= first)
                columns = [np.repeat(body.cells[:, i], 12) for i in (*others, year)]
                return _long(
                    body,
                    [*header[others], named],
                    columns,
                    np.tile(months[places], len(body.rows)),
                    body.cells[:, places],
                    np.repeat(body.rows, 12),
                )
    years = years_in(header[1:])[0]
    if 12 <= len(table.cells) <= 16 and (years >= YEARS[0]).sum() > 1:
        months = month_column(table.cells[:, 0])
        if sorted(months[months > 0]) == list(range(1, 13)):
            body, places = table.only(months > 0), 1 + np.flatnonzero(years >= YEARS[0])
            return _long(
                body,
                ["year"],
                [np.repeat(header[places], 12)],
                np.tile(months[months > 0], len(places)),
                body.cells[:, places].T,
                np.tile(body.rows, len(places)),
            )
    return table


def _long(
    table: Table,
    names: list[str],
    columns: list[np.ndarray],
    months: np.ndarray,
    values: np.ndarray,
    rows: np.ndarray,
) -> Table:
    cells = np.stack([*columns, months.astype(str).astype(object), values.ravel()], 1)
    return dataclasses.replace(table, header=[*names, "month", ""], cells=cells, rows=rows)
