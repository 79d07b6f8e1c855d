"""A table with a row for each item, such as a plant or a line."""

import re
from collections.abc import Iterator, Mapping
from typing import Any, Literal

import numpy as np

from ...tables.errors import ModelError
from ...tables.keys import Section, Series
from ...tables.numbers import read_columns
from ...tables.shown_units import ShownUnits
from ...tables.units import Kind
from .series import Reader

_MOST_ROWS = 20_000
_TOTAL = re.compile(r"(?i)((grand |sub-?)?totals?|sum):?")


class Rows(Section):
    """A subclass adds the keys that name its columns."""

    file: str
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    where: dict[str, str | int | list[str | int]] | None = None


def read_rows(
    reader: Reader, spec: Rows, texts: tuple[str, ...], units: Mapping[str, tuple[Kind, str | None]]
) -> Iterator[dict[str, Any]]:
    """Each row by key: text for `texts`, and a `Series` for `units`. Empty cells are left out."""
    columns = {key: name for key in (*texts, *units) if (name := getattr(spec, key)) is not None}
    if not columns:
        raise ModelError(f"name the columns of {spec.file} that hold {', '.join(units)}.")
    source = Series(
        file=spec.file, sheet=spec.sheet, encoding=spec.encoding, column=[*columns.values()][-1]
    )
    table = reader.table(source).where(spec.where or {})
    table = table.only((table.cells[:] != "").any(1))
    if not 0 < len(table.cells) <= _MOST_ROWS:
        raise ModelError(
            f"{table.name} has {len(table.cells)} rows, but needs 1 to {_MOST_ROWS:,}."
        )
    places = {key: table.position(name) for key, name in columns.items()}
    counted = [key for key in units if key in places]
    values = read_columns(table, [places[key] for key in counted], spec.decimal)
    unit_of = {
        key: unit or ShownUnits(table, source, kind, reader.units).choose(places[key])
        for key, (kind, unit) in units.items()
        if key in places
    }
    for number, cells, figures in zip(table.rows, table.cells[:], values, strict=True):
        row: dict[str, Any] = {key: str(cells[i]) for key, i in places.items() if cells[i] != ""}
        # A footnote would be a plant with no limit and no cost, and a total would double the rest.
        is_note = (cells[1:] == "").all() and (len(cells) > 1) and not np.isfinite(figures).any()
        if is_note or _TOTAL.fullmatch(cells[0]):
            reader.warnings.append(f'{table.name}: row {number}, "{cells[0][:40]}", is left out.')
            continue
        for key, value in zip(counted, figures, strict=True):
            if key in row and np.isnan(value):
                raise ModelError(
                    f'{table.place(places[key])}, row {number}: "{row[key]}" is no number.'
                )
            if key in row:
                row[key] = Series(value=float(value), unit=unit_of[key])
        if missing := [key for key in texts if key in places and key not in row]:
            raise ModelError(f"{table.place(places[missing[0]])} is empty in row {number}.")
        yield row
