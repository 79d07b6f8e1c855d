"""Find a table among the titles, comments and footnotes of a text file or a workbook."""

import copy
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...errors import ModelError, suggestion
from ..files import code_page_of, decode, read_bytes
from ..words import key
from . import plain, workbooks
from .spaced import NUMERIC, aligned

_MEGABYTES = 200
_MOST_CELLS = 50_000_000
_MOST_COLUMNS = 20_000
_HEADER_WITHIN = 100  # rows, comments apart
_SEPARATORS = ("\t", ";", "|", ",", " ")
_BLANKS = " \t\u00a0\u200b\u202f\u3000\ufeff"
_MOST_REMARKS = 200  # lines above a table that are searched for its unit and zone
DATELIKE = re.compile(
    r"(?i)\d{1,4}([-/.])(\d\d?|[a-z]{3,9})\1\d{1,4}(?:\b|(?=t\d))|\d{4}-\d\d$"
    r"|\d\d? ?[a-z]{3} ?\d{4}|(19|20)\d\d[01]\d[0-3]\d\b"
)
_COMMENT = re.compile(r"(?m)^[ \t]*(?:#(?!N/A|VALUE!|REF!|DIV/0!|[,;\t])|//|sep=.$)(.*)")


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    name: str
    header: list[str]
    cells: np.ndarray  # of str: (rows, columns)
    rows: np.ndarray  # the number of each in the file
    separator: str | None
    doubts: tuple[str, ...] = ()
    whole: plain.Plain | None = None  # if given, `cells` and `rows` are only the first few
    preamble: tuple[str, ...] = ()  # the comments and titles above it

    def position(self, column: str) -> int:
        exact = [i for i, name in enumerate(self.header) if name == column]
        found = exact or [i for i, name in enumerate(self.header) if key(name) == key(column)]
        if not found:
            advice = suggestion(column, self.header) if any(self.header) else "It has no header."
            raise ModelError(f'{self.name} has no column "{column}". {advice}')
        if len(found) > 1:
            raise ModelError(
                f'{self.name} has {len(found)} columns named "{column}". Rename all but one.'
            )
        return found[0]

    def only(self, rows: np.ndarray | slice) -> "Table":
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
            return self
        return dataclasses.replace(self, cells=self.cells[rows], rows=self.rows[rows])

    def where(self, wanted: dict[str, str | int | list[str | int]]) -> "Table":
        table = self
        for column, values in wanted.items():
            codes, present = pd.factorize(table.cells[:, self.position(column)])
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
        return (
            f'{self.name}, column "{self.header[position]}"' if self.header[position] else self.name
        )


class _Grid(NamedTuple):
    cells: np.ndarray
    rows: np.ndarray
    doubts: tuple[str, ...] = ()


class Source:
    """One file, parsed once however many columns are asked of it."""

    def __init__(
        self,
        path: Path,
        sheet: str | None,
        encoding: str | None,
        column: str | None,
        warn: Callable[[str], None],
    ):
        data, self.name = read_bytes(path, _MEGABYTES), path.name
        self._text: str | None = None
        self._grids: dict[str, _Grid] = {}
        self._tables: dict[tuple[str, int | None], Table] = {}
        self._dated: dict[str | None, Table | None] = {}
        self._comments: list[str] = []
        if data.startswith(b"PK"):
            for title, rows in workbooks.sheets(
                data, self.name, sheet, _MEGABYTES, _check_size
            ).items():
                self._grids[title] = _tidied(np.array(rows, object), strip=True)
            self._heads = {
                title: grid.cells[:_HEADER_WITHIN].tolist() for title, grid in self._grids.items()
            }
            return
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ModelError(
                f"{self.name} is an old or locked Excel file. Save it as .xlsx or .csv."
            )
        if (
            encoding is None
            and column
            and not column.isascii()
            and (encoding := code_page_of(data, column))
        ):
            warn(
                f"{self.name} is not UTF-8, so it was read as {encoding}. Set encoding = "
                f'"{encoding}".'
            )
        self._text = self._without_comments(decode(data, self.name, encoding))
        lines = [
            match[0]
            for match in itertools.islice(re.finditer(r"(?m)^.+$", self._text), _HEADER_WITHIN)
        ]
        self._heads = {way: _split(lines, way, self.name) for way in _SEPARATORS[:-1]}
        # A wide table's lines are not worth aligning.
        narrow = max(map(len, lines), default=0) < 2000
        self._heads[" "] = (
            aligned(lines, self.name, strict=False)[0]
            if narrow
            else [line.split() for line in lines]
        )

    def _without_comments(self, text: str) -> str:
        """Comments become empty lines, so that row numbers stay true."""
        # A search for one character is thirty times as fast as for two.
        if not any(mark[-1] in text and mark in text for mark in ("#", "//", "sep=")):
            return text
        for line in re.finditer(r"(?m)^.*\S.*$", text):
            if not (comment := _COMMENT.match(line[0])):
                break
            self._comments.append(comment[1].strip("# "))
        return _COMMENT.sub("", text)

    def dated_table(self, column: str | None) -> Table:
        """As `table`, for a series whose rows go by date; by the short cut where it applies."""
        if self._text is None or len(self._text) < plain.LEAST_CHARACTERS:
            return self.table(column)
        for known in self._dated.values():
            if known is not None and column in known.header[1:]:
                return known
        if column not in self._dated:
            self._dated[column] = self._plain_table(self._text, column)
        return self._dated[column] or self.table(column)

    def _plain_table(self, text: str, column: str | None) -> Table | None:
        ends = [
            0,
            *(end.end() for end in itertools.islice(re.finditer("\n", text), _HEADER_WITHIN)),
        ]
        top = copy.copy(self)
        vars(top).update(_text=text[: ends[-1]], _grids={}, _tables={})
        try:
            head = top.table(column)
        except ModelError:
            return None
        if head.separator in (None, " ") or not len(head.rows) or _has(head.header[:1], column):
            return None
        whole = plain.read(
            head.header, head.cells, text[ends[head.rows[0] - 1] :], head.separator or ""
        )
        return whole and dataclasses.replace(head, whole=whole)

    def table(self, column: str | None) -> Table:
        """The table whose header has `column`; with None, the one most like a table."""
        named = {
            way: max(widths)
            for way, rows in self._heads.items()
            if (widths := [_width(row) for row in rows if _has(row, column)])
        }
        if self._text is None and len(named) > 1:
            raise ModelError(
                f'{self.name} has a column "{column}" in the sheets {", ".join(named)}. Choose one '
                "with `sheet`."
            )
        # Any title has spaces, so they separate only where nothing else does.
        ways = {way: width for way, width in named.items() if way != " "} or named
        way = max(ways, key=ways.__getitem__) if ways else self._likeliest()
        if way not in self._grids:
            self._grids[way] = _parsed(self._text or "", way, self.name)
        grid = self._grids[way]
        if not (head := grid.cells[:_HEADER_WITHIN].tolist()):
            raise ModelError(f"{self.name} is empty.")
        top = _header_row(head, column if ways else None)
        if top is not None and column and not _has(head[top], column):
            top = next(
                (i for i in _like_headers(grid.cells, top) if _has(grid.cells[i], column)), top
            )
        if (way, top) not in self._tables:
            table = self._below(way, top, column)
            above = grid.rows < (grid.rows[top] if top is not None else table.rows[0])
            titles = [" ".join(row) for row in grid.cells[above, :_MOST_REMARKS]]
            remarks = tuple([*self._comments, *titles][-_MOST_REMARKS:])
            self._tables[way, top] = dataclasses.replace(table, preamble=remarks)
        return self._tables[way, top]

    def _below(self, way: str, top: int | None, column: str | None) -> Table:
        cells, rows, doubts = self._grids[way]
        separator = None if self._text is None else way
        if top is None:
            first = _first_dated_row(cells[:_HEADER_WITHIN].tolist()) or 0
            header = _split(self._comments[-1:] or [""], way, self.name)[0] if separator else []
            if len(header) != _reach(cells[first]) + 1 or (len(header) == 1 and not column):
                header = []
            header += [""] * (cells.shape[1] - len(header))
            return Table(self.name, header, cells[first:], rows[first:], separator, doubts)
        # A download of several stations has a header for each; others repeat theirs on every page.
        kept, starts = np.zeros(len(cells), bool), [*_like_headers(cells, top), len(cells)]
        for start, stop in itertools.pairwise(starts):
            if (cells[start] == cells[top]).all():
                kept[start + 1 : stop] = True
            elif column is None:
                raise ModelError(
                    f"{self.name} has another table from row {rows[start]}. Choose one by its "
                    "`column`."
                )
        chosen = np.s_[top + 1 :] if len(starts) == 2 else kept
        return Table(self.name, cells[top].tolist(), cells[chosen], rows[chosen], separator, doubts)

    def _likeliest(self) -> str:
        def width(way: str) -> float:
            return float(np.median([_width(row) for row in self._heads[way]] or [0]))

        if self._text is None:
            return max(self._heads, key=width)
        lone = [row[0] for row in self._heads["\t"] if row]
        # One number to a line, such as 1 200,5, is not two columns.
        if (
            width("\t") <= 1
            and all(map(NUMERIC.fullmatch, lone[1:]))
            and (
                NUMERIC.fullmatch(lone[0] if lone else "")
                or not re.search("[,;| ]", "".join(lone[:1]))
            )
        ):
            return "\t"
        spaced = width(" ") > 1 and not all(map(NUMERIC.fullmatch, lone[1:]))
        return next((way for way in _SEPARATORS[:-1] if width(way) > 1), " " if spaced else "\t")


def _has(row: Sequence[str], column: str | None) -> bool:
    return column is not None and (column in row or key(column) in map(key, row))


def _width(row: Sequence[str]) -> int:
    return sum(map(bool, row))


def _reach(row: Sequence[str]) -> int:
    return next((j for j in reversed(range(len(row))) if row[j]), 0)


def _first_dated_row(head: list[list[str]]) -> int | None:
    """The first row with a date in the column that has most."""
    dated = [[bool(DATELIKE.match(cell)) for cell in row[:6]] for row in head]
    counts = np.sum(dated, 0)
    return int(np.argmax(dated, 0)[counts.argmax()]) if counts.max() >= min(2, len(head)) else None


def _header_row(head: list[list[str]], column: str | None) -> int | None:
    if column is not None:
        rows = [i for i, row in enumerate(head) if _has(row, column)] or [0]
    elif all(NUMERIC.fullmatch(cell) for cell in head[0] if cell) and _width(head[0]) == 1:
        return None
    elif (first := _first_dated_row(head)) is None:
        rows = list(range(len(head)))
    else:
        # Rows of keys and values may stand above the data, and are no header.
        rows = [
            i
            for i in range(first)
            if _reach(head[i]) > 0 and not DATELIKE.match(head[i][_reach(head[i])])
        ]
        rows = [i for i in rows if _reach(head[i]) <= _reach(head[first]) or i >= first - 2]
        if not rows or (
            len(rows) < first and any(DATELIKE.match(cell) for cell in head[first - 1])
        ):
            return (
                None if first == 0 or _reach(head[first - 1]) != _reach(head[first]) else first - 1
            )
    # A blank first header, above an index, must not let a row of data look wider.
    return max(rows, key=lambda i: _reach(head[i]))


def _like_headers(cells: np.ndarray, top: int) -> list[int]:
    """The rows that start as the header does, and have no number."""
    lead = next((j for j, cell in enumerate(cells[top]) if cell), 0)
    same = np.flatnonzero(cells[:, lead] == cells[top, lead])[:10_000].tolist()
    return [
        i
        for i in same
        if i == top
        or (cells[i] == cells[top]).all()
        or (_width(cells[i]) > 1 and not any(map(NUMERIC.fullmatch, cells[i])))
    ]


def _split(lines: list[str], separator: str, name: str) -> list[list[str]]:
    if separator == " ":
        return [line.split() for line in lines]
    try:
        rows = [
            next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            if separator in line
            else [line.strip('" ')]
            for line in lines
        ]
    except csv.Error as error:
        raise ModelError(f"{name} is not a table: {error}.") from None
    return [[cell.strip() for cell in row[: _MOST_COLUMNS + 1]] for row in rows]


def _check_size(rows: int, columns: int, name: str) -> None:
    if columns > _MOST_COLUMNS or rows * columns > _MOST_CELLS:
        raise ModelError(
            f"{name} has {rows:,} rows of up to {columns:,} columns. The limits are "
            f"{_MOST_COLUMNS:,} columns and {_MOST_CELLS:,} cells."
        )


def _parsed(text: str, separator: str, name: str) -> _Grid:
    _check_size(text.count("\n"), 1, name)
    if separator == " ":
        rows, doubts = aligned(text.split("\n"), name, strict=True)
        _check_size(len(rows), width := max(map(len, rows)) or 1, name)
        cells = np.array([row + [""] * (width - len(row)) for row in rows], object)
        return _tidied(cells, strip=False)._replace(doubts=doubts)
    data = text.encode()
    characters = np.frombuffer(data, np.uint8)
    ends = np.r_[0, np.flatnonzero(characters == ord("\n")), len(data)]
    width = 1 + int(
        np.diff(np.searchsorted(np.flatnonzero(characters == ord(separator)), ends)).max()
    )
    _check_size(len(ends), width, name)
    try:
        grid = pd.read_csv(
            io.BytesIO(separator.encode() * (width - 1) + b"\n" + data),
            sep=separator,
            names=range(width),
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except ValueError as error:
        raise ModelError(f"{name} is not a table: {str(error).strip()}.") from None
    padded = (
        not text.isascii()
        or text.endswith(" ")
        or any(
            mark in text
            for mark in (f" {separator}", " \n", ' "', '" ', *"\t" * (separator != "\t"))
        )
    )
    return _tidied(grid.to_numpy()[1:], strip=padded)


def _tidied(cells: np.ndarray, strip: bool) -> _Grid:
    if strip:
        cells = np.frompyfunc(str.strip, 2, 1)(cells, _BLANKS)
    filled = cells[:, 0] != ""
    filled[~filled] = (cells[~filled] != "").any(1)
    rows = np.flatnonzero(filled)
    return _Grid(cells if filled.all() else cells[rows], rows + 1)
