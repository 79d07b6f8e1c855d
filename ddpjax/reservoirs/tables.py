"""Find a table among the titles, comments and footnotes of a text file or a workbook."""

import csv
import dataclasses
import functools
import io
import re
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from .errors import ModelError, suggestion
from .files import decode, read_bytes

_MEGABYTES = 200
_MOST_CELLS = 50_000_000
_MOST_COLUMNS = 20_000
_HEADER_WITHIN = 100  # rows, comments apart
_SEPARATORS = ("\t", ";", "|", ",", " ")
_NUMERIC = re.compile(r"[-+−(]?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\)?")


@functools.lru_cache(maxsize=4096)
def key(name: str) -> str:
    """What two spellings of one header share."""
    plain = (
        unicodedata.normalize("NFKC", name).casefold().replace("\u200b", "").replace("\ufeff", "")
    )
    return re.sub(r"[\s_-]+", " ", plain).strip(" #'\"")


@dataclasses.dataclass(frozen=True, eq=False)
class Table:
    name: str
    header: list[str]
    cells: pd.DataFrame  # text, with columns by position and the file's row numbers as index
    separator: str | None

    def position(self, column: str) -> int:
        exact = [i for i, name in enumerate(self.header) if name == column]
        found = exact or [i for i, name in enumerate(self.header) if key(name) == key(column)]
        if not found:
            raise ModelError(
                f'{self.name} has no column "{column}". {suggestion(column, self.header)}'
            )
        if len(found) > 1:
            raise ModelError(
                f'{self.name} has {len(found)} columns named "{column}". Rename all but one.'
            )
        return found[0]


@dataclasses.dataclass(eq=False)
class Source:
    """One file, parsed once however many columns are asked of it."""

    path: Path
    sheet: str | None = None
    encoding: str | None = None
    _grids: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    _tables: dict[tuple[str, int], Table] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        data, name = read_bytes(self.path, _MEGABYTES), self.path.name
        self._text = None
        if data.startswith(b"PK"):
            self._grids = _sheets(data, name, self.sheet)
            self._heads = {
                sheet: grid.head(_HEADER_WITHIN).to_numpy().tolist()
                for sheet, grid in self._grids.items()
            }
            return
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise ModelError(f"{name} is an old or locked Excel file. Save it as .xlsx or .csv.")
        # Comments become empty lines, so that row numbers stay true.
        self._text = re.sub(
            r"(?m)^[ \t]*(#(?!N/A|VALUE!|REF!|DIV/0!|[,;\t])|//|sep=.$).*",
            "",
            decode(data, name, self.encoding),
        )
        lines = [
            match[0]
            for match, _ in zip(
                re.finditer(r"(?m)^.+$", self._text), range(_HEADER_WITHIN), strict=False
            )
        ]
        self._heads = {separator: _split(lines, separator, name) for separator in _SEPARATORS}

    def table(self, column: str | None) -> Table:
        """The table whose header has `column`; with None, the one most like a table."""
        name = self.path.name
        named = {
            way: max(widths)
            for way, rows in self._heads.items()
            if column and (widths := [_width(row) for row in rows if key(column) in map(key, row)])
        }
        if self._text is None and len(named) > 1:
            raise ModelError(
                f'{name} has a column "{column}" in the sheets {", ".join(named)}. Choose one '
                "with `sheet`."
            )
        # Any title has spaces, so they separate only where nothing else does.
        ways = {way: width for way, width in named.items() if way != " "} or named
        way = max(ways, key=ways.__getitem__) if ways else self._likeliest()
        grid = self._grid(way)
        head = grid.head(_HEADER_WITHIN).to_numpy().tolist()
        if not head:
            raise ModelError(f"{name} is empty.")
        separator = None if self._text is None else way
        if ways:
            rows = [i for i, row in enumerate(head) if key(column or "") in map(key, row)] or [0]
        elif all(_NUMERIC.fullmatch(cell) for cell in head[0] if cell) and _width(head[0]) == 1:
            return Table(name, [""] * grid.shape[1], grid, separator)
        else:
            rows = list(range(len(head)))
        # A blank first header, above an index, must not let a row of data look wider.
        top = max(rows, key=lambda i: max((j for j, cell in enumerate(head[i]) if cell), default=0))
        if (way, top) not in self._tables:
            body = grid.iloc[top + 1 :]
            repeated = (body.to_numpy() == np.array(head[top], object)).all(axis=1)
            self._tables[way, top] = Table(name, head[top], body[~repeated], separator)
        return self._tables[way, top]

    def _likeliest(self) -> str:
        def score(way: str) -> tuple[bool, float]:
            width = float(np.median([_width(row) for row in self._heads[way]] or [0]))
            only_numbers = all(
                _NUMERIC.fullmatch(row[0]) for row in self._heads.get("\t", [[""]]) if row
            )
            return width > 1 and way != " " and not only_numbers, 0 if self._text else width

        return max(self._heads, key=score)

    def _grid(self, way: str) -> pd.DataFrame:
        if way not in self._grids:
            self._grids[way] = _parsed(self._text or "", way, self.path.name)
        return self._grids[way]


def _width(row: list[str]) -> int:
    return sum(map(bool, row))


def _split(lines: list[str], separator: str, name: str) -> list[list[str]]:
    try:
        rows = [
            next(csv.reader([line], delimiter=separator, skipinitialspace=True)) for line in lines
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


def _parsed(text: str, separator: str, name: str) -> pd.DataFrame:
    _check_size(text.count("\n"), 1, name)
    lines = text.split("\n")
    width = 1 + max(
        len(line.split()) if separator == " " else line.count(separator) for line in lines
    )
    _check_size(len(lines), width, name)
    try:
        grid = pd.read_csv(
            io.StringIO(separator * (width - 1) + "\n" + text),
            sep=r"\s+" if separator == " " else separator,
            names=range(width),
            index_col=False,
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except ValueError as error:
        raise ModelError(f"{name} is not a table: {str(error).strip()}.") from None
    return _tidied(grid)


def _tidied(grid: pd.DataFrame) -> pd.DataFrame:
    grid = grid.apply(lambda cells: cells.str.strip(" \t\u00a0\u200b\u202f\u3000\ufeff"))
    return grid[(grid != "").any(axis=1)]


def _sheets(data: bytes, name: str, wanted: str | None) -> dict[str, pd.DataFrame]:
    import openpyxl

    try:
        if (
            sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > _MEGABYTES * 1e6
        ):
            raise ModelError(f"{name} unpacks to more than the limit of {_MEGABYTES} MB.")
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        if wanted is not None and wanted not in book.sheetnames:
            raise ModelError(
                f'{name} has no sheet "{wanted}". {suggestion(wanted, book.sheetnames)}'
            )
        grids = {}
        for sheet in book.worksheets:
            if wanted in (None, sheet.title):
                sheet.reset_dimensions()  # Some writers state a size that is too small.
                rows, width = [], 1
                for row in sheet.iter_rows(values_only=True):
                    rows.append(["" if cell is None else str(cell) for cell in row])
                    _check_size(len(rows), width := max(width, len(row)), name)
                padded = [row + [""] * (width - len(row)) for row in rows or [[]]]
                grid = _tidied(pd.DataFrame(padded, index=range(1, len(padded) + 1), dtype=str))
                grids[sheet.title] = grid
        return grids
    except ModelError:
        raise
    except Exception as error:  # A damaged workbook can fail in any of openpyxl's layers.
        raise ModelError(f"{name} is not a readable .xlsx workbook: {error}.") from None
