"""Find a table among the titles, units and footnotes of a sheet."""

import dataclasses
import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from . import words
from .cells.sheet import DATELIKE, HEAD, NUMERIC, Cells, Sheet
from .errors import ModelError, suggestion
from .units import is_unit
from .words import key

_MOST_REMARKS = 200  # lines above a table, which are searched for its unit and zone
_MOST_HEADERS = 10_000
_DATED_WITHIN = 12  # columns

Row = Sequence[str]


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    name: str
    header: list[str]  # empty names, if it has none
    cells: Cells
    rows: np.ndarray  # the number of each in the file
    subheaders: np.ndarray  # further rows of the header, such as one of units
    remarks: tuple[str, ...] = ()  # the comments and titles above it
    separator: str | None = None
    is_typed: bool = False

    def position(self, column: str) -> int:
        if not any(self.header) and column.isdecimal() and 0 < int(column) <= len(self.header):
            return int(column) - 1
        if len(found := self.positions(column)) > 1:
            raise ModelError(
                f'{self.name} has {len(found)} columns named "{column}". Rename all but one.'
            )
        return found[0]

    def positions(self, column: str) -> list[int]:
        if found := _find_named(self.header, column):
            return found
        advice = suggestion(column, self.header)
        if not any(self.header):
            advice = f"It has no header, so give a number from 1 to {len(self.header)}."
        raise ModelError(f'{self.name} has no column "{column}". {advice}')

    def only(self, rows: np.ndarray | slice) -> "Table":
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
            return self
        return dataclasses.replace(self, cells=Cells(self.cells.stored[rows]), rows=self.rows[rows])

    def where(self, wanted: dict[str, str | int | list[str | int]]) -> "Table":
        table = self
        for column, values in wanted.items():
            codes, present = table.cells.factorize([self.position(column)])
            chosen = []
            for value in values if isinstance(values, list) else [values]:
                # A number in the model file has lost its leading zeros.
                zeros = "0" * isinstance(value, int)
                same = [
                    key(text).lstrip(zeros) == key(str(value)).lstrip(zeros) for text in present
                ]
                if not any(same):
                    advice = suggestion(str(value), present)
                    raise ModelError(
                        f'{self.name} has no row whose {column} is "{value}". {advice}'
                    )
                chosen += list(np.flatnonzero(same))
            table = table.only(np.isin(codes, chosen))
        return table

    def place(self, position: int) -> str:
        name = self.header[position]
        return f'{self.name}, column "{name}"' if name else self.name

    def ask_for_rows(self, position: int, rows: np.ndarray | slice) -> str:
        """Where this column tells several series apart."""
        names = pd.unique(self.cells[rows, position])
        listed = ", ".join(f'"{name[:40]}"' for name in names[:5])
        return (
            f"{self.place(position)} has {listed}. Choose with where = "
            f'{{ "{self.header[position] or position + 1}" = "{names[0]}" }}.'
        )


def _find_named(header: Row, column: str) -> list[int]:
    """Exactly; or in another spelling; or without the unit in its brackets."""
    for spell in (str, key, lambda name: key(words.without_brackets(name))):
        wanted = column if spell is str else key(column)
        if found := [i for i, name in enumerate(header) if name and spell(name) == wanted]:
            return found
    return []


def find_table(sheets: dict[str, Sheet], name: str, column: str | None) -> Table:
    """The one whose header has `column`; or the only one."""
    sheet = _choose_sheet(sheets, name, column)
    cells, is_typed = sheet.cells, bool(sheet.header_rows)
    top, first = (0, sheet.header_rows) if is_typed else _find_header(cells[:HEAD].tolist(), column)
    body: slice | np.ndarray
    if top is None:
        top, header, body = first, _take_comment_as_header(sheet, first, column), np.s_[first:]
    else:
        top, first, body = _choose_block(sheet, name, top, first, column)
        header = cells[top].tolist()
    titles = [" ".join(row).strip() for row in cells[:top][-_MOST_REMARKS:, :_MOST_REMARKS]]
    above = cells[top + 1 : first], (*sheet.comments[-_MOST_REMARKS:], *titles)
    kept = Cells(cells.stored[body]), sheet.rows[body]
    return Table(name, header, *kept, *above, sheet.separator, is_typed)


def _choose_sheet(sheets: dict[str, Sheet], name: str, column: str | None) -> Sheet:
    named, filled = [], []
    for title, sheet in sheets.items():
        head = sheet.cells[:HEAD].tolist()
        headers = head[: sheet.header_rows or None] if column else []
        named += [title] * any(_find_named(row, column or "") for row in headers)
        filled += [title] * (sum(map(_has_number, head)) > 1)
    if not (titles := named or filled or [one for one in sheets if len(sheets[one].cells)][:1]):
        raise ModelError(f"{name} is empty.")
    if len(titles) > 1:
        setting = "column" if sheets[titles[0]].header_rows else "sheet"
        raise ModelError(f"{name} has {', '.join(titles)}. Choose one with `{setting}`.")
    return sheets[titles[0]]


def _has_number(row: Row) -> bool:
    return any(map(NUMERIC.fullmatch, row))


def _count_columns(row: Row) -> int:
    """Up to the last that is filled."""
    return next((i + 1 for i in reversed(range(len(row))) if row[i]), 0)


def _find_header(head: list[list[str]], column: str | None) -> tuple[int | None, int]:
    """The row of the header, if there is one; and the first row of values."""
    if (first := _find_first_dated_row(head)) is not None:
        # Rows of keys and values may stand above the data, and are no header.
        rows = [i for i in range(first) if not any(map(DATELIKE.match, head[i][:2]))]
        return _choose_header(
            head, rows, max(map(_count_columns, head[first:][:10])), column
        ), first
    width = int(np.median([_count_columns(row) for row in head if _has_number(row)] or [1]))
    first = next((i for i in range(len(head)) if _starts_values(head, i, width)), len(head))
    if (top := _choose_header(head, list(range(first)), width, column)) is None:
        return None, first % len(head)
    return top, top + 1 + len(list(itertools.takewhile(_is_subheader, head[top + 1 :])))


def _find_first_dated_row(head: list[list[str]]) -> int | None:
    """In the column that has most dates."""
    dated = np.array([[bool(DATELIKE.match(cell)) for cell in row[:_DATED_WITHIN]] for row in head])
    place = int(dated.sum(0).argmax())
    rows = np.flatnonzero(dated[:, place]).tolist()
    if not rows or (len(rows) < 2 and rows[0] < len(head) - 2):
        return None
    # A title may have a date too, but no value; and the first dates may be spelt in another way.
    starts = (i for i in rows[:-1] if dated[i + 1, place] or _has_number(head[i][place + 1 :]))
    first = next(starts, rows[-1])
    while (
        first and re.search(r"\d\d.*\d\d", head[first - 1][place]) and _has_number(head[first - 1])
    ):
        first -= 1
    return first


def _starts_values(head: list[list[str]], i: int, width: int) -> bool:
    row, following = head[i], head[min(i + 1, len(head) - 1)]
    numbers = [cell for cell in row if NUMERIC.fullmatch(cell)]
    if not numbers or _count_columns(row) < width or width == 1:
        return bool(numbers) and width == 1
    # A header may be of numbers too: years, stations, or the places of its columns.
    if words.find_role(row[0]) is not None:
        return False
    if all(map(str.isdecimal, numbers)) and len(set(numbers)) == len(numbers):
        counts = len(numbers) > 1 and (np.diff(list(map(int, numbers))) == 1).all()
        if not row[0] or (counts and (len(numbers[0]) == 4 or (len(numbers) > 2 and i == 0))):
            return False
    # A word above a number is a name, and a title is followed by such names.
    pairs = zip(row, following, strict=True)
    names = (a for a, b in pairs if NUMERIC.fullmatch(b) and not NUMERIC.fullmatch(a))
    return all(map(words.GAP.fullmatch, names)) and (
        _has_number(following) or not any(following[1:])
    )


def _choose_header(
    head: list[list[str]], rows: list[int], width: int, column: str | None
) -> int | None:
    def rate(i: int) -> tuple[bool | int, ...]:
        row = head[i]
        has_column = column is not None and bool(_find_named(row, column))
        has_time = any(words.find_role(cell) in words.TIMES for cell in row[:_DATED_WITHIN])
        is_mark = width == 1 and bool(words.GAP.fullmatch(row[0]) or words.ZERO.fullmatch(row[0]))
        is_name = not (is_mark or row[0].endswith(":") or _is_subheader(row, is_strict=True))
        return has_column, min(_count_columns(row), width), has_time, is_name, i

    top = max(rows, key=rate, default=None)
    return top if top is not None and (rate(top)[0] or rate(top)[1] >= min(width, 2)) else None


def _is_subheader(row: Row, is_strict: bool = False) -> bool:
    """Whether it holds units or formats. Unless `is_strict`, any words under a blank will do."""
    filled = [cell for cell in row if cell]
    if all(re.fullmatch(r"\d+[sdn]", cell) for cell in filled):  # the USGS's widths
        return True
    has_unit = any(is_unit(cell) or cell[0] + cell[-1] in ("()", "[]") for cell in filled)
    is_under_blank = not row[0] and (not is_strict or len(set(filled)) == 1 < len(filled))
    return (has_unit or is_under_blank) and not _has_number(row)


def _take_comment_as_header(sheet: Sheet, first: int, column: str | None) -> list[str]:
    """The last comment, if it has a name for each column."""
    last, width = "".join(sheet.comments[-1:]), _count_columns(sheet.cells[first])
    names = last.split(None if sheet.separator == " " else sheet.separator)
    names = [name.strip(' "') for name in names]
    is_header = _count_columns(names) == width and (width > 1 or column is not None)
    header = names[:width] if is_header and not last.endswith(":") else []
    return header + [""] * (sheet.cells.shape[1] - len(header))


def _choose_block(
    sheet: Sheet, name: str, top: int, first: int, column: str | None
) -> tuple[int, int, slice | np.ndarray]:
    """A download of several stations has a header for each, and a print repeats its own."""
    cells = sheet.cells
    leading = cells.stored[:, next((i for i, cell in enumerate(cells[top]) if cell), 0)]
    same = first + np.flatnonzero(leading[first:] == leading[top])[:_MOST_HEADERS]
    is_repeat = (cells[same] == cells[top][None]).all(1)
    is_other = [_count_columns(row) > 1 and not _has_number(row) for row in cells[same]]
    tops = [top, *same[is_repeat | np.array(is_other, bool)].tolist()]
    if len(tops) == 1:
        return top, first, np.s_[first:]
    chosen = next((i for i in tops if column and _find_named(cells[i], column)), top)
    kept, depth = np.zeros(len(cells), bool), first - top
    for start, stop in itertools.pairwise([*tops, len(cells)]):
        if (cells[start] == cells[chosen]).all():
            has_subheaders = not any(map(_has_number, cells[start + 1 : start + depth]))
            kept[start + (depth if has_subheaders else 1) : stop] = True
        elif column is None:
            row = sheet.rows[start]
            raise ModelError(
                f"{name} has another table from row {row}. Choose one by its `column`."
            )
    return chosen, chosen + depth, kept
